/* One fault that lasts, while every mount that it does not concern must go on working. */
#pragma once

#include <stdbool.h>

bool lasting_begin(void);     /* false if the run has none */
void lasting_aggravate(void); /* in some runs, the leader is killed meanwhile */
void lasting_end(void);
