/* What `gfsfs disk` has changed about a server's list of disks, stored so that it outlasts a
 * restart. One thread at a time. */
#pragma once

#include "chunkd/store/disk_set.h"

/* For a set that has the listed disks, yet unopened. It gets the added ones, and all their flags.
 */
void disk_roster_load(struct disk_set *set, const struct chunkd_settings *settings);
/* Fails if that found no roster although this disk has one. */
int disk_roster_check(const struct disk_set *set, const struct disk *disk, struct error *error);

/* After joining. Makes a roster of the disks' flags, and writes it to each disk that lacks it and
 * will not keep the caller waiting. `also` may be NULL, or one more disk: one that is prepared, or
 * removed and held. It fails if none of the set has the roster and one could not be written, or if
 * the prepared one could not. */
int disk_roster_store(struct disk_set *set, struct disk *also, struct error *error);
