/* The note, beside a store, that chunkservers have shown it to be an old copy.
 *
 * Such a store may have taken changes before they called, and so have passed the position that they
 * remember. After a restart nothing else would tell it from the true one, and it would have every
 * chunk that it lacks deleted. */
#pragma once

#include "master/store/store.h"

int outdated_note(struct store *store, const char *reason, struct error *error); /* durably */
/* What to tell the operator, for g_free; NULL if there is no note. */
char *outdated_reason(struct store *store);
