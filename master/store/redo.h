/* The file that makes the recent rows durable. redo.c has its format. One thread at a time. */
#pragma once

#include "master/store/recent.h"

#define REDO_FILE "redo"

enum {
    REDO_BYTES = 2 << 20,
    REDO_RECORD_MAX = 64 << 10 /* bytes of the file, in each copy */
};

struct redo;

/* Gets the records in order, each as the rows of one commit. */
typedef void (*redo_reader)(void *context, const struct recent_row *rows, size_t count);

/* Makes the empty file of a new store in `folder`. The caller flushes the folder. */
int redo_create(const char *folder, struct error *error);
/* Reads the records that follow that generation of the trees, but for a last one that is tentative.
 * The file then takes no more until redo_restart. */
int redo_open(const char *folder, uint64_t cluster, uint64_t generation, redo_reader read,
              void *context, struct redo **redo, struct error *error);
void redo_close(struct redo *redo);

/* That last record, until redo_settle or redo_restart. Any thread may call the first two. */
bool redo_is_unsettled(const struct redo *redo);
void redo_settle(struct redo *redo);
void redo_read_unsettled(const struct redo *redo, redo_reader read, void *context);

/* The trees have durably reached that generation, which holds every record so far. */
void redo_restart(struct redo *redo, uint64_t generation);
int redo_check_whereabouts(const struct redo *redo, struct error *error);
/* Whether it may be worth drafting so many bytes of rows. */
bool redo_has_room(const struct redo *redo, size_t bytes);

enum redo_outcome {
    REDO_DURABLE,
    REDO_REFUSED, /* no start will find the record */
    REDO_IN_DOUBT /* a start may find it, unless the trees commit first */
};

/* Adds the view's draft as one record. After a failure the file takes no more until a restart. */
enum redo_outcome redo_append(struct redo *redo, const struct recent_view *view, bool tentative);
/* The last record, which is tentative, is not to count. The file takes no more until a restart. */
void redo_abandon(struct redo *redo);
