/* The write part's share of open files. Every descriptor has a write_handle, even one that only
 * reads, since losses are reported through it. */
#pragma once

#include "fuse/client/write/writer.h"

/* There is one while an inode is open or has uncommitted bytes. Handles, buffers and jobs each hold
 * a reference. It pins the node. */
struct write_file;
struct write_handle;

/* Without a reference. NULL if there is none, or `node` is NULL. */
struct write_file *file_of(const struct writer *writer, const struct node *node);
struct node *file_node(const struct write_file *file);
struct write_file *file_ref(struct write_file *file);
void file_unref(struct writer *writer, struct write_file *file);

/* Waits until all that was written so far is committed or lost: see write_handle_error. */
int file_commit(struct writer *writer, const struct caller *caller, struct write_file *file);
/* The same, but what is noted will do: it survives any crash, and other mounts see it. */
int file_make_durable(struct writer *writer, const struct caller *caller, struct write_file *file);
/* Commits the file's writes, as file_commit does. `*done` says whether `setattr`, which must not
 * change the size, was applied after them. */
int file_commit_with_setattr(struct writer *writer, const struct caller *caller,
                             struct write_file *file, const struct op_setattr *setattr, bool *done);
/* The session that had its locks is over. Nothing is committed until file_settle_locks. Unless they
 * are `kept`, that throws its buffers away, and spoils every handle. */
void file_doubt_locks(struct write_file *file);
void file_settle_locks(struct writer *writer, struct write_file *file, bool kept);
bool file_has_locks_in_doubt(const struct write_file *file);
/* These wait until that is settled, and the second also until there is a session. The caller must
 * have a reference. */
int file_await_locks(struct writer *writer, const struct caller *caller, struct write_file *file);
int file_await_session(struct writer *writer, const struct caller *caller, struct write_file *file);
/* Nobody wants the inode: throws away its buffers, and the record of what it has lost. */
void file_discard(struct writer *writer, uint64_t ino);

struct write_handle *write_handle_new(struct writer *writer, struct node *node,
                                      const struct open_mode *mode);
void write_handle_free(struct writer *writer, struct write_handle *handle);
struct write_file *write_handle_file(const struct write_handle *handle);
struct handle_record *write_handle_record(const struct write_handle *handle);
struct open_mode write_handle_mode(const struct write_handle *handle);
/* 0, or why the handle is of no more use. */
int write_handle_error(const struct write_handle *handle);

int write_handle_write(struct writer *writer, const struct caller *caller,
                       struct write_handle *handle, const struct write_request *request);
/* Makes the file durable if the handle has written, unless the write-behind queue takes that over.
 */
int write_handle_flush(struct writer *writer, const struct caller *caller,
                       struct write_handle *handle);
/* Waits for all that was written to the file, and reports what was lost. */
int write_handle_sync(struct writer *writer, const struct caller *caller,
                      struct write_handle *handle);
