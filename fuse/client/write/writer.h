/* The part that changes things. It owns the write buffers, uploads and open chunks, commits, the
 * write-behind queue, credit, and the record of losses.
 *
 * Other folders use this header, file.h, overlay.h, operation.h, ahead.h, atimes.h and
 * protection.h. The rest is private. */
#pragma once

#include "fuse/client/meta/node.h"

struct writer;

struct writer *writer_new(struct core *core, struct session *session, struct chunks *chunks,
                          struct meta *meta);
void writer_free(struct writer *writer);
void writer_count(const struct writer *writer, struct client_counters *counters);
struct backlog writer_backlog(const struct writer *writer);
/* `otherwise` for one of release 0.1.0, which would pass over the fields that it does not know. */
int writer_require_new_master(struct writer *writer, const struct caller *caller, int otherwise);

/* Events. */

void writer_tick(struct writer *writer);
void writer_open_session(struct writer *writer, const struct session_reply *reply);
void writer_end_session(struct writer *writer);
void writer_recall_credit(struct writer *writer, uint64_t account);
/* False unless it is for a tail that the mount has. It is then answered once that is returned. */
bool writer_take_recall(struct writer *writer, const struct event *event);
/* Sends the write-behind queue up to this position, without waiting for more. */
void writer_want_position(struct writer *writer, uint64_t position);
/* Loses all that is not stored. No job may be running. */
void writer_abandon(struct writer *writer);

/* Waiting. */

int writer_commit_all(struct writer *writer, const struct caller *caller); /* file_commit for all */
/* As client_sync_directory. */
int writer_sync_directory(struct writer *writer, const struct caller *caller, uint64_t ino,
                          bool whole_mount);
/* Stores everything at the end of a mount. Fails for a loss meanwhile, or one of the queue that
 * nobody has been told of. */
int writer_sync_last(struct writer *writer, const struct caller *caller);
/* Commits the file first. One that has lost bytes replaces no other, and with write-behind, its
 * first rename reports the loss. */
int writer_rename(struct writer *writer, const struct caller *caller,
                  const struct op_rename *rename, struct arena *arena, struct result *result);
