#include "fuse/client/write/operation.h"

#include <string.h>

#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/view.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/footprint.h"
#include "fuse/client/write/internal.h"

int operation_send(struct writer *writer, const struct caller *caller, struct change *change,
                   struct ticket *ticket, struct arena *arena)
{
    struct op_credit renewal;
    if (!change->session || change->session != session_id(writer->session))
        return -E_SESSION_ENDED;
    *ticket = recall_ticket(writer->meta);
    if (!credit_begin_renewal(writer, change->ops, change->ops_count, &renewal))
        return checkpoint_send(writer, caller, change, ticket, arena);

    struct change longer = *change;
    longer.ops = ARENA_NEW(arena, struct op, ++longer.ops_count);
    memcpy(longer.ops, change->ops, change->ops_count * sizeof(struct op));
    longer.ops[change->ops_count].credit = &renewal;
    int code = checkpoint_send(writer, caller, &longer, ticket, arena);
    change->reply = longer.reply;
    for (size_t i = 0; i < change->ops_count; i++)
        change->ops[i].seq = longer.ops[i].seq;
    bool answered = code == 0 && change->session == session_id(writer->session);
    credit_end_renewal(writer, &renewal,
                       answered ? longer.reply.results[change->ops_count].credit : NULL);
    return code;
}

/* The inode whose bytes or size it changes, or 0. */
static uint64_t find_rewritten(const struct op *op)
{
    if (op->commit)
        return op->commit->tail && op->commit->extents_count == 0 ? 0 : op->commit->ino;
    if (op->fallocate)
        return op->fallocate->ino;
    if (op->clone)
        return op->clone->ino;
    return op->setattr && (op->setattr->set & SET_SIZE) ? op->setattr->ino : 0;
}

void operation_note_results(struct writer *writer, const struct change *change)
{
    for (size_t i = 0; i < change->ops_count; i++) {
        if (change->session == session_id(writer->session))
            writer->tails.after = MAX(writer->tails.after, change->ops[i].seq);
        if (change->ops[i].unlink && change->reply.results[i].error == 0)
            tails_note_unlink(writer, change->ops[i].unlink, change->reply.results[i].number);
        uint64_t ino = find_rewritten(&change->ops[i]);
        struct write_file *file = g_hash_table_lookup(writer->files, &ino);
        if (ino != 0 && change->reply.results[i].error == 0)
            losses_note_rewrite(&writer->losses, ino, change->ops[i].seq);
        if (file && change->reply.results[i].error == 0)
            file->committed_seq = MAX(file->committed_seq, change->ops[i].seq);
    }
}

static int run_in_order(struct writer *writer, const struct caller *caller, struct op *op,
                        const struct operation_options *options, struct arena *arena,
                        struct result *result)
{
    int code = pending_drain(writer->meta, caller);
    if (code < 0)
        return code;
    if (!op->time.tv_sec)
        op->time = clock_wall();
    bool busy;
    do {
        code = checkpoint_await(writer, caller);
        if (code == 0)
            code = options->guard ? file_await_session(writer, caller, options->guard->file)
                                  : session_await(writer->session, caller);
        if (code == 0 && options->guard)
            code = write_handle_error(options->guard);
        if (code < 0)
            return code;
        struct change change = {.ops = op,
                                .ops_count = 1,
                                .session = options->session ? options->session
                                                            : session_id(writer->session)};
        struct ticket ticket;
        memo_note_sent(writer->session, op, memo_next_id(writer->session, change.session, 0));
        code = operation_send(writer, caller, &change, &ticket, arena);
        busy = code == 0 && change.reply.results[0].error == -E_BUSY;
        if (code == 0) {
            *result = change.reply.results[0];
            memo_note_result(writer->session, op, result);
            code = result->error;
        }
        if (code == 0)
            view_take_result(writer->meta, &change, &ticket, 0);
    } while (busy || (code == -E_SESSION_ENDED && !options->session));
    return code;
}

/* For an operation that a predecessor has had applied: the caller describes this inode next. */
static int refresh_subject(struct writer *writer, const struct caller *caller, const struct op *op)
{
    uint64_t ino = find_rewritten(op);
    if (op->create || op->link || op->setattr)
        ino = op->create ? op->create->ino : op->link ? op->link->ino : op->setattr->ino;
    if (!ino)
        return 0;
    struct node *node = node_pin(writer->meta, ino);
    int code = view_refresh(writer->meta, caller, node);
    node_unpin(writer->meta, node);
    return code;
}

int operation_run(struct writer *writer, const struct caller *caller, struct op *op,
                  const struct operation_options *options, struct arena *arena,
                  struct result *result)
{
    static const struct operation_options plain = {0};
    if (memo_take(writer->session, op, result))
        return refresh_subject(writer, caller, op);
    struct footprint footprint;
    footprint_begin(writer, &footprint, op);
    int code = run_in_order(writer, caller, op, options ? options : &plain, arena, result);
    footprint_end(writer, &footprint);
    return code;
}

int operation_run_after_writes(struct writer *writer, const struct caller *caller,
                               struct node *node, const struct write_handle *guard, struct op *op,
                               uint64_t *number)
{
    SCOPED_ARENA(arena);
    struct result result = {0};
    struct write_file *file = file_of(writer, node);
    int code = file ? file_commit(writer, caller, file) : 0;
    if (code == 0)
        code = operation_run(writer, caller, op, &(struct operation_options){.guard = guard},
                             &arena, &result);
    if (code == 0 && number)
        *number = result.number;
    return code;
}
