/* A thread that asks the same thing over and over, without a pause, floods its server. */
#pragma once

#include <stddef.h>

/* For each JSON request. */
void spin_check(const char *target, const void *body, size_t length);
/* This thread's call has returned. Its next one may have to walk the same path again. */
void spin_note_return(void);
