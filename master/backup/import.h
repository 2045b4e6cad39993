/* Replaces all that a store holds with an image of the same cluster's. It is one transaction, so
 * readers and the next start see the old store or the whole new one. All on one thread. */
#pragma once

#include "master/store/store.h"

struct import;

struct import *import_begin(struct store *store);
int import_feed(struct import *import, const uint8_t *data, size_t length, struct error *error);
/* After the last byte: whether the image was whole. Yields the transaction, for further changes. */
int import_check(struct import *import, struct txn **txn, struct error *error);

/* Once the transaction can no longer commit: why. Only import_abandon may follow. */
int import_fail(struct import *import, struct error *error);

/* One of these ends it. */
int import_commit(struct import *import, struct error *error);
void import_abandon(struct import *import);

/* Whether this release can load an image with that head. */
int import_check_format(const struct image_head *head, struct error *error);
