/* Syncing without the master. common/messages/tails.def has the rules.
 *
 * A file that is synced again and again gets a tail. Its short buffers are then *noted*: the append
 * says where they belong, and they are durable once they are stored. They stay in memory until a
 * *checkpoint* commits them all, and renews or returns the tails. That goes along with the mount's
 * next operation, and ahead of it, so the master's log has the order that programs saw.
 *
 * 1. A file's noted buffers are its first, and lie in the chunk of its tail.
 * 2. One checkpoint is under way at a time, and nothing is noted meanwhile. It waits for no other
 *    mount, so neither does the answer to a recall.
 * 3. If one fails, or the session ends, stored buffers that are noted are the master's to replay.
 *    They are never sent again, and stay only until a view shows the file after that.
 * 4. A noted buffer that was not stored by then may be replayed or not. The master says which when
 *    it is committed.
 * 5. A file with a tail is not changed ahead (behind.h). Nothing is noted before the changes that
 *    were queued earlier are done, and no batch of those is sent while anything is noted. */
#pragma once

#include "fuse/client/meta/recall.h"
#include "fuse/client/session/change.h"

struct open_chunk;
struct write_buffer;
struct write_file;
struct writer;

enum {
    TAILS_MAX = 16,
    JOURNALS_KEPT = 8,
};

struct tail {
    uint64_t ino;
    uint64_t chunk; /* 0 until it is granted */
    uint64_t used_ms;
    uint64_t noted_ms;     /* when this round's first buffer was; else 0 */
    uint64_t data_version; /* of the file, when the latest checkpoint began */
    bool unwanted;
    bool of_create;      /* it came with the file's creation */
    struct event recall; /* `ino` is 0 if there is none */
    uint64_t recall_term;
};

/* A name under which a file was synced and soon removed, as a database's rollback journal is. */
struct journal_name {
    uint64_t parent;
    guint hash;
    uint64_t until_ms;
};

struct tails {
    struct tail all[TAILS_MAX];
    size_t count;
    uint64_t round;
    uint64_t after;       /* as in tail_note */
    bool busy;            /* with a checkpoint, or with giving up after one */
    uint64_t checkpoints; /* that have ended */
    bool hurried, sending;
    pthread_cond_t idle;
    struct journal_name journals[JOURNALS_KEPT];
    uint32_t new_files; /* that were written and closed in a row, as by cp -r */
    uint64_t new_file_ms;
    uint64_t creates_quiet_until_ms;
};

/* What a file remembers of its syncs. */
struct sync_habit {
    uint32_t streak;
    uint64_t quiet_until_ms;
};

void tails_init(struct writer *writer);
void tails_tick(struct writer *writer);
void tails_end_session(struct writer *writer);
struct tail *tails_find(struct writer *writer, uint64_t ino);
struct tail *tails_add(struct writer *writer, uint64_t ino); /* NULL if there are too many */
/* `refused` if the master or another mount is against it. Answers its recall, if it has one. */
void tails_remove(struct writer *writer, struct tail *tail, bool refused);

/* The file's last buffers have just been closed for someone who waits until they are durable. */
void tails_note_sync(struct writer *writer, struct write_file *file);
void tails_note_unlink(struct writer *writer, const struct op_unlink *unlink, uint64_t ino);
bool tails_suit_create(struct writer *writer, const struct op_create *create);

/* For buffers that have just been placed in one append. Notes those that can be, and then returns
 * the append's note, for g_free; else NULL. */
char *tails_note(struct writer *writer, struct open_chunk *chunk, GPtrArray *buffers);
void tails_note_stored(struct writer *writer, struct write_buffer *buffer); /* any buffer */

/* For rule 3. The first is for all that the file has, and the second for a buffer of rule 4. */
void tails_leave_to_master(struct writer *writer, struct write_file *file);
void tails_note_replayed(struct writer *writer, struct write_buffer *buffer);
bool file_awaits_replay(const struct write_file *file); /* which may be NULL */
