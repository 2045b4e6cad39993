#pragma once

/* In some runs with a single master, once the cluster has healed: its disk is lost under load, or
 * rots, and its store comes back from the metalog. */
void lost_master_play(void);
