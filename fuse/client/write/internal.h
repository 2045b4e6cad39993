/* Private to this folder. */
#pragma once

#include "fuse/client/meta/recall.h"
#include "fuse/client/session/change.h"
#include "fuse/client/session/memo.h"
#include "fuse/client/write/atimes.h"
#include "fuse/client/write/behind.h"
#include "fuse/client/write/buffer.h"
#include "fuse/client/write/checkpoint.h"
#include "fuse/client/write/commit.h"
#include "fuse/client/write/credit.h"
#include "fuse/client/write/file.h"
#include "fuse/client/write/loss.h"
#include "fuse/client/write/upload.h"
#include "fuse/client/write/writer.h"

struct write_file {
    struct node *node;
    uint32_t references;
    GQueue handles;
    pthread_cond_t progress;

    /* A handle is spoilt by a loss that happens while it is open. */
    uint32_t lock_losses, data_losses;
    int data_error; /* of the latest loss, which may be a predecessor's; or 0 */
    bool locks_in_doubt;
    uint64_t committed_seq; /* of the latest change to its bytes or size */
    uint64_t flags_spell;   /* credits.spell when its flags were last known to be current */

    GQueue buffers; /* in the order written; only the last can still be filling */
    GList link;     /* in buffers.files, while there are any */
    size_t buffer_bytes;
    bool taking;     /* a write is being paid for and buffered; others wait on `progress` */
    GSList *awaited; /* struct intake: writes that wait for their commits */
    bool committing;
    struct piggyback piggyback;
    bool large; /* it has filled a buffer, and so gets chunks of its own */
    struct stream stream;
    struct sync_habit sync_habit;
};

struct write_handle {
    struct write_file *file;
    GList link; /* in the file's `handles` */
    struct open_mode mode;
    struct handle_record *record;
    bool wrote;
    uint32_t lock_losses, data_losses;
    uint64_t behind_losses;
    int earlier_loss; /* that no fsync had reported when it was opened */
};

struct writer {
    struct core *core;
    struct session *session;
    struct chunks *chunks;
    struct meta *meta;

    GHashTable *files; /* inode number to struct write_file */
    struct credits credits;
    struct buffers buffers;
    struct losses losses;
    struct uploads uploads;
    struct behind behind;
    struct atimes atimes;
    struct tails tails;
    GQueue footprints;
};

/* Call after changing what spoils it, or what its next fsync reports. */
void write_handle_update_record(const struct write_handle *handle);
void file_update_records(const struct write_file *file); /* of all its handles */

/* change_send for operations that commit or create. It adds the receipts that they need, and a
 * renewal of credit or a checkpoint may go along: see checkpoint.h. `*ticket` is for
 * view_take_result. */
int operation_send(struct writer *writer, const struct caller *caller, struct change *change,
                   struct ticket *ticket, struct arena *arena);
void operation_note_results(struct writer *writer, const struct change *change);
