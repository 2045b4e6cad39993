#include "master/log/etcd/follower.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/disk/image.h"
#include "common/env/clock.h"
#include "master/backup/import.h"
#include "master/log/etcd/replay.h"
#include "master/store/cluster_time.h"
#include "master/store/health.h"
#include "master/store/unsettled.h"

enum {
    PARTS_A_READ = 1024,
    SHRINKINGS_MAX = 5, /* each to a quarter, so down to one part */
    COPY_STALL_MS = 10000,
};

/* Where a catch-up stands. A batch may span several reads. */
struct cursor {
    uint64_t position;
    GString *records; /* the parts so far of the batch after `position` */
};

static int refuse_gap(const struct cursor *cursor, struct error *error)
{
    return error_set(error, -ENODATA, "the log in etcd no longer reaches back to position %" PRIu64,
                     cursor->position);
}

static int take_part(struct txn *txn, struct cursor *cursor, const struct log_batch *part,
                     struct error *error)
{
    if (part->before.position < cursor->position)
        return 0; /* left by a leader that fell in the middle of a longer batch */
    GString *records = cursor->records;
    if (part->before.position > cursor->position || part->offset != records->len)
        return refuse_gap(cursor, error);
    g_string_append_len(records, (const char *)part->records.data, (gssize)part->records.length);
    if (records->len < part->length)
        return 0;
    struct log_batch batch = *part;
    batch.records = (struct bytes){(const uint8_t *)records->str, records->len};
    bool was_format1 = cursor->position > 0 && store_follows_format1(txn);
    int code = replay_apply(txn, &batch, error);
    if (was_format1 && !store_follows_format1(txn))
        store_header(txn)->origin = random_id();
    cursor->position = batch.after.position;
    g_string_truncate(records, 0);
    return code;
}

static int apply_parts(struct follower *follower, struct cursor *cursor,
                       const struct log_parts *parts, struct error *error)
{
    struct txn *txn;
    int code = store_begin_write(follower->store, &txn, error);
    if (code < 0)
        return code;
    store_keep_reserve(txn, follower->reserve);
    for (size_t i = 0; code == 0 && i < parts->items_count; i++)
        code = take_part(txn, cursor, &parts->items[i], error);
    if (code == 0)
        return store_commit(txn, error);
    /* A store that fails also gives other results, and then that is the cause to tell. */
    int failure = store_end(txn, error);
    return failure < 0 ? failure : code;
}

static int replay_one_read(struct follower *follower, struct cursor *cursor, uint64_t head,
                           struct error *error)
{
    SCOPED_ARENA(arena);
    struct log_parts parts;
    int code = shared_log_read(follower->etcd, cursor->position, cursor->records->len, head,
                               PARTS_A_READ >> (2 * follower->shrinkings), &arena, &parts, error);
    if (code < 0) {
        follower->shrinkings = MIN(follower->shrinkings + 1, SHRINKINGS_MAX);
        return code;
    }
    follower->shrinkings -= follower->shrinkings > 0;
    return parts.items_count > 0 ? apply_parts(follower, cursor, &parts, error)
                                 : refuse_gap(cursor, error);
}

/* Replaying the commit would not always do: the log may have been trimmed just behind it. */
static int keep_unsettled_if_logged(struct follower *follower, const struct log_point *head,
                                    struct error *error)
{
    if (!unsettled_exists(follower->store))
        return 0;
    if (follower->unsettled.position == 0) {
        struct txn *txn;
        int code = unsettled_preview(follower->store, &txn, error);
        if (code < 0)
            return code;
        follower->unsettled = replay_point(txn);
        store_end(txn, NULL); /* after a failure, the point matches none */
    }
    bool logged;
    int code = shared_log_has(follower->etcd, &follower->unsettled, head, &logged, error);
    if (logged) {
        unsettled_keep(follower->store);
        cluster_time_follow(follower->store, false);
    }
    return code;
}

static int replay_to(struct follower *follower, const struct log_point *head, struct error *error)
{
    struct log_point point;
    int code = replay_read_point(follower->store, &point, error);
    bool was_in_step = follower->in_step;
    follower->in_step = code == 0 && replay_same_point(&point, head);
    if (code < 0 || follower->in_step)
        return code;
    g_autoptr(GString) records = g_string_new(NULL);
    struct cursor cursor = {point.position, records};
    while (code == 0 && cursor.position < head->position) {
        code = caller_check(&follower->caller);
        code = code < 0 ? error_set(error, code, "the master is stopping")
                        : replay_one_read(follower, &cursor, head->position, error);
    }
    if (cursor.position != point.position)
        cluster_time_follow(follower->store, was_in_step);
    follower->in_step = code == 0;
    if (code == 0)
        code = replay_read_point(follower->store, &point, error);
    if (code == 0 && !replay_same_point(&point, head))
        return error_set(error, -EXDEV,
                         "this store has changes that the log in etcd lacks: it is at position "
                         "%" PRIu64 ", and the log at %" PRIu64,
                         point.position, head->position);
    return code;
}

/* An unsettled commit stays for as long as the store cannot follow the log: that may have lost it.
 */
int follower_catch_up(struct follower *follower, const struct log_point *head, struct error *error)
{
    int code = keep_unsettled_if_logged(follower, head, error);
    if (code == 0)
        code = replay_to(follower, head, error);
    if (code == 0)
        unsettled_drop(follower->store);
    return code == -EBADMSG ? -ENODATA : code;
}

int follower_read_origin(struct follower *follower, uint64_t *origin, struct error *error)
{
    struct txn *txn;
    int code = store_begin_read(follower->store, &txn, error);
    if (code < 0)
        return code;
    *origin = store_header(txn)->origin;
    return store_end(txn, error);
}

int follower_check_store(struct follower *follower, const struct log_leader *leader,
                         struct error *error)
{
    uint64_t origin;
    int code = health_check_intact(follower->store, error);
    if (code == 0 && follower_read_origin(follower, &origin, NULL) == 0 && origin != leader->origin)
        return error_set(error, -ENODATA,
                         "its store went over from format 1 apart from the leader's, and may "
                         "differ from that");
    return code;
}

static int consume(void *import, const uint8_t *data, size_t length, struct error *error)
{
    return import_feed(import, data, length, error);
}

int follower_copy(struct follower *follower, const char *address, struct error *error)
{
    struct import *import = import_begin(follower->store);
    const struct http_request request = {.method = "GET",
                                         .target = IMAGE_PATH "?hold=no",
                                         .to_master = true,
                                         .consume = consume,
                                         .context = import};
    int code = http_client_request(follower->http, &(struct http_peer){address, COPY_STALL_MS},
                                   &request, &follower->caller, error);
    struct txn *txn = NULL;
    if (code == 0)
        code = import_check(import, &txn, error);
    if (code < 0) {
        import_abandon(import);
        return error_wrap(error, code, "cannot copy the store of %s", address);
    }
    uint64_t position = store_header(txn)->position;
    code = import_commit(import, error);
    if (code < 0)
        return code;
    cluster_time_follow(follower->store, true);
    log_info("copied the store of %s, at position %" PRIu64, address, position);
    return 0;
}
