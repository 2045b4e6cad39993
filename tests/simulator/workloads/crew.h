/* The mounts, and the workers that do the run's workloads on them. For a fiber of the observer. */
#pragma once

#include "tests/simulator/world/node.h"

void crew_start(void); /* the workers rest at first */
void crew_work(void);
void crew_rest(void);              /* after the steps that are under way; their files stay open */
bool crew_renew_credentials(void); /* false if the master makes none */
bool crew_writes_behind(const struct node *mount);

/* In this order, once the faults have stopped. */
void crew_stop(void);     /* the workers close their files, and the mounts sync */
void crew_verify(void);   /* the old mounts read everything, and are unmounted */
void crew_conclude(void); /* so does a new one */
