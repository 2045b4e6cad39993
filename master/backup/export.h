/* Turns one instant of a store into an image, a block at a time. One thread at a time. */
#pragma once

#include "master/store/store.h"

struct export;

/* It takes the read transaction, and ends it. The start of the image is added to `out`. */
struct export *export_begin(struct txn *txn, bool with_log, GString *out);
/* Adds some more, which may be nothing. After a failure the image must not be used. */
int export_more(struct export *export, GString *out, struct error *error);
bool export_is_done(const struct export *export);
void export_free(struct export *export); /* may be NULL */
