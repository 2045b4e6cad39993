#pragma once

/* In some runs with several masters, once the cluster has healed: they all lose power under load,
 * and etcd its data. The manual's steps for that must bring back every acknowledged change. */
void lost_etcd_play(void);
