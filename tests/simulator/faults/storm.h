/* Faults at random, of the kinds that the run's knobs allow. */
#pragma once

#include <stdint.h>

void storm_prepare(void);
void storm_rage(uint64_t duration); /* those that it has begun may last longer */
void storm_calm(void);              /* ends them all */
