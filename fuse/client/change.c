#include <string.h>

#include "fuse/client/state.h"

enum {
    RESERVED_INODES = 4096
};

struct flight {
    GList link;
    uint64_t first_seq;
};

void changes_restart(struct client *client)
{
    client->changes.unsettled_below = 0;
    client->changes.next_ino = client->changes.end_ino = 0;
}

/* Every request carries the floor, so any one that is answered can settle the others. */
static void settle(struct client *client, void *unused)
{
    (void)unused;
    struct backoff backoff = {0};
    while (client->changes.unsettled_below && !atomic_load(&client->stopping)) {
        SCOPED_ARENA(arena);
        struct op op = {.noop = &(struct nothing){0}};
        struct change change = {.ops = &op, .ops_count = 1, .session = client->session.id};
        change_send(client, &client->background, &change, &arena);
        client_pause(client, &backoff, 0, &client->background);
    }
    client->changes.settling = false;
}

static void give_up(struct client *client, const struct change *change)
{
    struct changes *changes = &client->changes;
    if (change->session != client->session.id || change->ops[0].noop)
        return;
    changes->unsettled_below =
        MAX(changes->unsettled_below, change->ops[change->ops_count - 1].seq + 1);
    recall_everything(client);
    if (!changes->settling)
        jobs_run(client, JOB_CHORE, settle, NULL);
    changes->settling = true;
}

int changes_await_settled(struct client *client, const struct caller *caller)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && client->changes.unsettled_below)
        code = caller_wait(caller, &client->session.opened, &client->mutex, &checked_ms);
    return code;
}

static int send_ops(struct client *client, const struct caller *caller, struct change *change,
                    struct arena *arena)
{
    struct changes *changes = &client->changes;
    struct flight flight = {.link.data = &flight, .first_seq = changes->last_seq + 1};
    for (size_t i = 0; i < change->ops_count; i++)
        change->ops[i].seq = ++changes->last_seq;
    g_queue_push_tail_link(&changes->in_flight, &flight.link);
    struct change_request request = {
        .session = change->session,
        .floor = ((struct flight *)changes->in_flight.head->data)->first_seq,
        .quiet = change->behind,
        .behind = change->behind,
        .ops = change->ops,
        .ops_count = change->ops_count};
    upload_add_receipts(client, &request, arena);
    change->ticket = recall_ticket(client);
    struct master_call call = {route_change(), &request, &change->reply, arena, 0};
    int code = session_call(client, caller, &call);
    g_queue_unlink(&changes->in_flight, &flight.link);

    if (code == 0 && change->reply.results_count != change->ops_count)
        code = -EPROTO;
    /* Whatever else went wrong, an earlier try may have got through. */
    if (code < 0 && !session_notice_end(client, change->session, code))
        give_up(client, change);
    if (code < 0)
        return code;
    session_notice_end(client, change->session, change->reply.results[change->ops_count - 1].error);
    if (changes->unsettled_below && request.floor >= changes->unsettled_below &&
        change->session == client->session.id) {
        changes->unsettled_below = 0;
        recall_everything(client); /* for the sake of grants that are on their way */
        pthread_cond_broadcast(&client->session.opened);
    }
    return 0;
}

int change_send(struct client *client, const struct caller *caller, struct change *change,
                struct arena *arena)
{
    struct op_credit renewal;
    if (!change->session || change->session != client->session.id)
        return -E_SESSION_ENDED;
    if (!credit_begin_renewal(client, change->ops, change->ops_count, &renewal))
        return send_ops(client, caller, change, arena);

    struct change longer = *change;
    longer.ops = ARENA_NEW(arena, struct op, ++longer.ops_count);
    memcpy(longer.ops, change->ops, change->ops_count * sizeof(struct op));
    longer.ops[change->ops_count].credit = &renewal;
    int code = send_ops(client, caller, &longer, arena);
    change->ticket = longer.ticket;
    change->reply = longer.reply;
    bool answered = code == 0 && change->session == client->session.id;
    credit_end_renewal(client, &renewal,
                       answered ? longer.reply.results[change->ops_count].credit : NULL);
    return code;
}

int change_run(struct client *client, const struct caller *caller, struct op *op,
               const struct change_options *options, struct arena *arena, struct result *result)
{
    static const struct change_options plain = {0};
    options = options ? options : &plain;
    int code = behind_drain(client, caller);
    if (code < 0)
        return code;
    if (!op->time.tv_sec)
        op->time = clock_wall();
    do {
        code = session_await(client, caller);
        if (code == 0 && options->guard)
            code = handle_error(options->guard);
        if (code < 0)
            return code;
        struct change change = {.ops = op,
                                .ops_count = 1,
                                .session =
                                    options->session ? options->session : client->session.id};
        code = change_send(client, caller, &change, arena);
        if (code == 0) {
            *result = change.reply.results[0];
            code = result->error;
        }
        if (code == 0)
            view_take_result(client, &change, 0);
    } while (code == -E_SESSION_ENDED && !options->session);
    return code;
}

int change_run_after_writes(struct client *client, const struct caller *caller, struct node *node,
                            const struct handle *guard, struct op *op, uint64_t *number)
{
    SCOPED_ARENA(arena);
    struct result result = {0};
    int code = node->file ? parcels_commit(client, caller, node->file) : 0;
    if (code == 0)
        code = change_run(client, caller, op, &(struct change_options){.guard = guard}, &arena,
                          &result);
    if (code == 0 && number)
        *number = result.number;
    return code;
}

int change_take_ino(struct client *client, const struct caller *caller, uint64_t *ino)
{
    struct changes *changes = &client->changes;
    while (changes->next_ino == changes->end_ino) {
        SCOPED_ARENA(arena);
        /* What a session leaves unused is lost, and commands may come by the million. */
        uint32_t count = client->settings.brief
                             ? MIN(2 * changes->last_reserved + 1, RESERVED_INODES)
                             : RESERVED_INODES;
        struct op op = {.reserve_inodes = &(struct op_reserve_inodes){.count = count}};
        int code = session_await(client, caller);
        struct change change = {.ops = &op, .ops_count = 1, .session = client->session.id};
        if (code == 0)
            code = change_send(client, caller, &change, &arena);
        if (code == 0)
            code = change.reply.results[0].error;
        if (code < 0 && code != -E_SESSION_ENDED)
            return code;
        if (code == 0 && change.session == client->session.id &&
            changes->next_ino == changes->end_ino) {
            changes->next_ino = change.reply.results[0].number;
            changes->end_ino = changes->next_ino + count;
            changes->last_reserved = count;
        }
    }
    *ino = changes->next_ino++;
    return 0;
}
