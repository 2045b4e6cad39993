/* A thread that asks the same thing over and over, without a pause, floods its server. */
#pragma once

#include <stddef.h>

/* For each JSON request. */
void spin_check(const char *target, const void *body, size_t length);
