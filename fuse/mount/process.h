/* Telling whether the process behind a request is being killed.
 *
 * The kernel's INTERRUPT does not say: harmless signals send it too, it comes only for the first
 * signal, and never for the flush of a process that is already dying. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

bool process_is_dying(pid_t thread, uint64_t waited_ms);
