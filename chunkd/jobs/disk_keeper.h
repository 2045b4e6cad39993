/* The thread that carries out `gfsfs disk`: it adds, drains and removes disks. It also takes back
 * a disk that was not mounted at the start, or hung, once it is there. */
#pragma once

#include "chunkd/jobs/disk_monitor.h"

/* After disk_monitor_start, and stop it before disk_monitor_join. */
struct disk_keeper *disk_keeper_start(struct disk_monitor *monitor);
void disk_keeper_stop(struct disk_keeper *keeper);

/* Neither waits for a disk. An order is dropped while another is under way, as it comes again. */
void disk_keeper_obey(struct disk_keeper *keeper, const struct disk_order *order);
struct job_outcome *disk_keeper_outcome(struct disk_keeper *keeper, struct arena *arena);
