/* /v1/change: checks a batch, prepares it, has it committed and grants leases on what it changed.
 */
#include <sys/stat.h>

#include "common/auth/warrant.h"
#include "common/env/clock.h"
#include "common/wire/geometry.h"
#include "common/wire/policy.h"
#include "master/api/api.h"
#include "master/api/write_grants.h"
#include "master/chunks/cluster/room.h"
#include "master/commit/committer.h"
#include "master/leases/leases.h"
#include "master/leases/queues.h"
#include "master/state/guard.h"
#include "master/store/inodes.h"
#include "master/usage/accounts.h"
#include "master/usage/credits.h"

enum {
    ASKED_BYTES_MAX = 1024 * SLICE_PAYLOAD
};

/* No kernel passes such a range on. One that is merely too far out is the operation's EFBIG. */
static bool overflows(uint64_t offset, uint64_t length)
{
    return offset > INT64_MAX || length > INT64_MAX - offset;
}

static bool has_overflow(const struct op *op)
{
    for (size_t i = 0; op->commit && i < op->commit->extents_count; i++) {
        const struct extent *extent = &op->commit->extents[i];
        if (overflows(op->commit->append ? 0 : extent->offset, extent->length) ||
            overflows(extent->chunk_offset, extent->length))
            return true;
    }
    if (op->clone)
        return overflows(op->clone->source_offset, op->clone->length) ||
               overflows(op->clone->offset, op->clone->length);
    return op->fallocate && overflows(op->fallocate->offset, op->fallocate->length);
}

static int check_op(const struct op *op, struct error *error)
{
    unsigned traits;
    unsigned count = apply_classify(op, &traits);
    if (count != 1)
        return error_set(error, -EINVAL, "it must hold exactly one operation, not %u", count);
    if (traits & OPERATION_INTERNAL)
        return error_set(error, -EINVAL, "the operation is internal to the master");
    if (op->commit && op->commit->extents_count > COMMIT_EXTENTS_MAX)
        return error_set(error, -EINVAL, "a commit has at most %d extents", COMMIT_EXTENTS_MAX);
    if (op->commit && op->commit->credit_count > COMMIT_EXTENTS_MAX)
        return error_set(error, -EINVAL, "a commit spends in at most %d accounts",
                         COMMIT_EXTENTS_MAX);
    if (op->credit && MAX(op->credit->need, op->credit->cluster_need) > CREDIT_NEED_MAX)
        return error_set(error, -EINVAL, "a need for credit is at most %d bytes", CREDIT_NEED_MAX);
    if (op->credit && op->credit->need > 0 && op->credit->cluster_need == 0)
        return error_set(error, -EINVAL, "need comes with a cluster_need");
    if (has_overflow(op))
        return error_set(error, -EINVAL, "an offset and its length overflow");
    return op->allocate ? policy_check(op->allocate->policy, error) : 0;
}

static int check_rights(const struct http_exchange *exchange, const struct change_request *request)
{
    for (size_t i = 0; exchange->principal->role == ROLE_READ && i < request->ops_count; i++) {
        if (!guard_suits_readers(&request->ops[i]))
            return error_set(exchange->error, -EROFS,
                             "ops[%zu]: this needs the role write or admin; the credentials have "
                             "the role read",
                             i);
    }
    return api_check_owner(exchange, request->session);
}

static int check_request(const struct change_request *request, struct error *error)
{
    if (request->session == 0)
        return error_set(error, -EINVAL, "session: a change needs one");
    if (request->ops_count > BATCH_OPS_MAX)
        return error_set(error, -EINVAL, "ops: a batch has at most %d operations", BATCH_OPS_MAX);
    for (size_t i = 0; i < request->ops_count; i++) {
        int code = check_op(&request->ops[i], error);
        if (code < 0)
            return error_wrap(error, code, "ops[%zu]", i);
    }
    return 0;
}

/* A session without credit gives no length, and may fill the chunk without asking again. So this is
 * where it slows to the cleaner's pace. If no room is coming, it gets what chain there is. */
static int await_room(const struct api *api, const struct op_allocate *allocate)
{
    const struct room_outlook outlook = room_look(api->cluster, allocate->policy);
    uint64_t bytes = MIN(allocate->first, outlook.chunk_bytes);
    if (!outlook.known || (bytes > 0 && outlook.reported >= bytes))
        return 0;
    uint64_t until_ms = committer_begin_wait(api->committer, clock_ms() + REQUEST_WAIT_MS);
    const struct room_need need = {bytes > 0 ? bytes : 2 * outlook.chunk_bytes, allocate->policy,
                                   .preallocated = true};
    int code = room_await(api->cluster, &need, until_ms);
    committer_end_wait(api->committer);
    return code;
}

/* Makes the choices that `apply` cannot. A failure becomes the operation's result. */
static void prepare_allocate(const struct api *api, struct op *op, struct arena *arena,
                             struct result *refusal)
{
    struct op_allocate *allocate = ARENA_NEW(arena, struct op_allocate, 1);
    allocate->avoid = op->allocate->avoid;
    allocate->avoid_count = op->allocate->avoid_count;
    allocate->avoid_ages_ms = op->allocate->avoid_ages_ms;
    allocate->avoid_ages_ms_count = op->allocate->avoid_ages_ms_count;
    allocate->policy = op->allocate->policy;
    allocate->first = MIN(op->allocate->first, ASKED_BYTES_MAX);
    allocate->chain_cut = op->allocate->chain_cut;
    allocate->format = op->allocate->format;
    allocate->zone = op->allocate->zone;
    allocate->salt = cluster_chunk_salt(api->cluster);
    uint64_t least = MIN(op->allocate->capacity, ASKED_BYTES_MAX);
    op->allocate = allocate;
    struct error error;
    refusal->error = cluster_choose_chain(api->cluster, allocate, arena, &error);
    allocate->zone = NULL; /* the log has no use for it */
    allocate->capacity =
        MAX(allocate->capacity, geometry_padded(geometry_of_format(allocate->format), least));
    if (refusal->error < 0)
        refusal->message = arena_text(arena, error.message);
}

/* Dead bytes and the trash count as room. So this refuses only what could never fit, before the
 * credit gate would have the trash discarded for it. False if the room is not known yet. */
static bool prepare_fallocate(const struct api *api, struct op *op, struct arena *arena)
{
    op->fallocate = arena_copy(arena, op->fallocate, sizeof *op->fallocate);
    struct space *room = op->fallocate->room = ARENA_NEW(arena, struct space, 1);
    bool all_there = room_measure(api->cluster, room, NULL);
    if (op->fallocate->preallocate)
        return op->fallocate->length <= room->free_bytes ||
               room_look(api->cluster, POLICY_DEFAULT).known;
    if (!all_there)
        room->free_bytes = MAX(room->free_bytes, room->total_bytes);
    if (room->total_bytes == 0) /* no chunkserver has called yet */
        room->free_bytes = FILE_SIZE_MAX;
    return true;
}

/* An error for the whole request tells the mount that nothing was done, so it must be true. */
static bool any_has_result(const struct api *api, const struct change_request *request)
{
    struct txn *txn;
    if (store_begin_read(api->store, &txn, NULL) < 0)
        return true;
    bool found = false;
    for (size_t i = 0; i < request->ops_count && !found; i++)
        found =
            store_get(txn, TABLE_RESULTS, KEY(request->session, request->ops[i].seq), NULL, NULL);
    return store_end(txn, NULL) < 0 || found;
}

static uint64_t grant_on_results(const struct api *api, const struct batch *batch)
{
    const struct change_request *request = batch->request;
    struct grant *grants = NULL;
    size_t grants_count = 0;
    for (size_t i = 0; i < request->ops_count; i++) {
        const struct result *result = &batch->results[i];
        for (size_t j = 0; j < result->inodes_count; j++) {
            uint64_t ino = result->inodes[j].attr.ino;
            uint32_t name = request->ops[i].create && ino == result->number ? LEASE_NAME : 0;
            /* Which instant a repeat shows is not known. */
            uint32_t lease = batch->positions[i] != 0 ? LEASE_READ | name : 0;
            *ARENA_PUSH(batch->arena, grants) = (struct grant){
                ino, batch->positions[i], lease, .directory = S_ISDIR(result->inodes[j].attr.mode)};
        }
    }
    uint64_t stamp = leases_grant(api->sessions, request->session, grants, grants_count);
    size_t next = 0;
    for (size_t i = 0; i < request->ops_count; i++)
        for (size_t j = 0; j < batch->results[i].inodes_count && next < grants_count; j++)
            batch->results[i].inodes[j].lease = grants[next++].lease;
    return stamp;
}

/* A mount that goes on ahead near a quota would lose all that it has queued to one EDQUOT. */
static void recall_near_quota(const struct api *api, const struct change_request *request)
{
    struct txn *txn;
    if (store_begin_read(api->store, &txn, NULL) < 0)
        return;
    bool on_credit = credits_are_used_by(txn, request->session);
    for (size_t i = 0; i < request->ops_count && store_count(txn, TABLE_QUOTAS) > 0; i++) {
        const struct op *op = &request->ops[i];
        const uint64_t grown[] = {op->create ? op->create->parent : 0,
                                  op->create ? op->create->ino : 0,
                                  op->commit ? op->commit->ino : 0};
        for (size_t j = 0; j < G_N_ELEMENTS(grown); j++) {
            SCOPED_ARENA(arena);
            struct inode_row inode;
            if (grown[j] != 0 && inodes_peek(txn, grown[j], &arena, &inode) &&
                accounts_are_cramped(txn, &inode, on_credit))
                queues_end_exclusive(api->sessions, request->session, grown[j]);
        }
    }
    store_end(txn, NULL);
}

/* A request from when it is prepared. It is parked while it waits for leases. */
struct change {
    struct waiter waiter; /* first, so that it leads back here */
    struct change_request prepared;
    struct batch batch;
    struct submission *submission;
    uint64_t until_ms;
};

static bool may_advance(struct waiter *waiter)
{
    return committer_may_advance(((struct change *)waiter)->submission);
}

static void release_change(struct http_exchange *exchange)
{
    struct change *change = exchange->state;
    waiting_leave(((const struct api *)exchange->context)->waiting, &change->waiter);
    committer_end(change->submission);
}

static int begin_change(struct http_exchange *exchange, const struct change_request *request)
{
    const struct api *api = exchange->context;
    struct arena *arena = exchange->arena;
    int code = check_request(request, exchange->error);
    if (code == 0)
        code = check_rights(exchange, request);
    if (code < 0)
        return code;

    /* Without operations, an empty one carries the floor. */
    struct change_request prepared = *request;
    prepared.behind = request->behind && exchange->principal->role != ROLE_READ;
    prepared.ops_count = MAX(request->ops_count, 1);
    prepared.ops = ARENA_NEW(arena, struct op, prepared.ops_count);
    struct change *change = ARENA_NEW(arena, struct change, 1);
    const struct batch batch = {
        .request = &change->prepared,
        .arena = arena,
        .results = ARENA_NEW(arena, struct result, prepared.ops_count),
        .positions = ARENA_NEW(arena, uint64_t, prepared.ops_count),
        .warrant = warrant_of(exchange->principal, arena),
        .of_request = true,
    };
    for (size_t i = 0; i < request->ops_count; i++) {
        prepared.ops[i] = request->ops[i];
        if (prepared.ops[i].fallocate && !prepare_fallocate(api, &prepared.ops[i], arena))
            return error_set(exchange->error, -E_BUSY, "the master is waiting for chunkservers");
        if (!prepared.ops[i].allocate)
            continue;
        if (await_room(api, prepared.ops[i].allocate) == -E_BUSY)
            return error_set(exchange->error, -E_BUSY,
                             "the master is waiting for room on the chunkservers");
        prepare_allocate(api, &prepared.ops[i], arena, &batch.results[i]);
    }
    grants_check_commits(exchange, request, batch.results);

    *change = (struct change){
        {.may_go_on = may_advance}, prepared, batch, .until_ms = clock_ms() + REQUEST_WAIT_MS};
    change->submission = committer_begin(api->committer, &change->batch, exchange->error);
    exchange->state = change;
    exchange->release = release_change;
    return 0;
}

int api_change(struct http_exchange *exchange, const void *request_in, void *reply_out)
{
    const struct api *api = exchange->context;
    const struct change_request *request = request_in;
    int code = exchange->state ? 0 : begin_change(exchange, request);
    struct change *change = exchange->state;
    if (!change)
        return code;
    const struct batch batch = change->batch;
    waiting_leave(api->waiting, &change->waiter);
    code = committer_advance(change->submission, change->until_ms);
    if (code == -EINPROGRESS)
        return waiting_park(api->waiting, &change->waiter, exchange, change->until_ms);
    if (code < 0)
        return code != -E_BUSY && any_has_result(api, request) ? -E_BUSY : code;
    if (request->ops_count == 0 && batch.results->error < 0)
        return error_set(exchange->error, batch.results->error, "%s", batch.results->message);

    if (request->behind)
        recall_near_quota(api, request);
    grants_for_results(exchange, request->session, batch.results, request->ops_count);
    *(struct change_reply *)reply_out = (struct change_reply){
        .term = api->term,
        .stamp = grant_on_results(api, &batch),
        .results = batch.results,
        .results_count = request->ops_count,
    };
    return 0;
}
