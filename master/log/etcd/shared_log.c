/* The keys, below the prefix:
 *
 *   charter            log_charter, as JSON: the format, the cluster's id and the log's own
 *   leader             log_leader, as JSON; the leader writes it again to renew its lease
 *   head               log_point, as JSON: the end of the last batch
 *   log/AFTER/OFFSET   log_batch, packed: a part of the batch that follows the position AFTER
 *   masters/ADDRESS    log_member, as JSON
 *
 * 1. A change has happened exactly when the head has passed it. A leader commits to its own store
 *    only afterwards, so no store is ever ahead of the head. master/log/journal.h tells what
 *    becomes of a crash in between.
 * 2. Every write of a leader is conditional on `leader` still holding its term, and every append on
 *    the head being where the batch starts. So a request that was delayed or repeated does nothing.
 * 3. The last part of a batch is stored together with the new head, and nobody reads past the head.
 *    Parts that a fallen leader has left are overwritten by the next batch, or lie beyond its end.
 * 4. A claim is conditional on the head as well, so a new leader's store has every change.
 * 5. A standby claims only after the revision of `leader` has stood for the lease that it names.
 *    The leader counts that lease from before it sent the renewal, so it has stopped by then.
 * 6. A claim raises the charter's format to its master's own. An older master, which could not
 *    replay what follows, then exits and says why. */
#include "master/log/etcd/shared_log.h"

#include <inttypes.h>
#include <string.h>

#include "master/log/etcd/replay.h"

#define CHARTER "charter"
#define LEADER "leader"
#define HEAD "head"
#define MASTERS "masters/"
#define MASTERS_END "masters0" /* '0' follows '/' */

enum {
    WRITE_MS = 1000,
    READ_MS = 2000,
};

static struct bytes keep(const GString *text, struct arena *arena)
{
    return (struct bytes){arena_copy(arena, text->str, text->len), text->len};
}

static struct bytes as_json(const struct schema *schema, const void *value, struct arena *arena)
{
    g_autoptr(GString) text = g_string_new(NULL);
    schema_to_json(schema, value, JSON_STYLE_FULL, text);
    return keep(text, arena);
}

static int parse(const struct etcd_row *row, const struct schema *schema, struct arena *arena,
                 void *value, struct error *error)
{
    if (!row)
        return error_set(error, -E_DAMAGED, "etcd has lost the cluster's %s", schema->name);
    if (schema_from_json(schema, (const char *)row->value.data, row->value.length, arena, value,
                         error) < 0)
        return error_wrap(error, -E_DAMAGED, "the key %s in etcd", row->key);
    return 0;
}

static const char *part_key(uint64_t after, uint64_t offset, struct arena *arena)
{
    return arena_printf(arena, "log/%016" PRIx64 "/%010" PRIx64, after, offset);
}

int shared_log_look(struct etcd *etcd, uint64_t patience_ms, struct arena *arena,
                    struct log_state *state, struct error *error)
{
    *state = (struct log_state){0};
    struct etcd_txn txn = etcd_begin(etcd);
    etcd_get(&txn, CHARTER, NULL, 0);
    etcd_get(&txn, LEADER, NULL, 0);
    etcd_get(&txn, HEAD, NULL, 0);
    struct etcd_reply reply;
    int code = etcd_commit(&txn, patience_ms, arena, &reply, error);
    if (code < 0 || reply.rows_count == 0)
        return code;

    state->founded = true;
    code = parse(etcd_find(&reply, CHARTER), log_charter_schema(), arena, &state->charter, error);
    if (code == 0 && (state->charter.format == 0 || state->charter.format > SHARED_LOG_FORMAT))
        return error_set(error, -EPROTONOSUPPORT,
                         "the log in etcd has format %u; this release knows %d",
                         state->charter.format, SHARED_LOG_FORMAT);
    const struct etcd_row *leader = etcd_find(&reply, LEADER);
    state->leader_revision = leader ? leader->revision : 0;
    if (code == 0)
        code = parse(leader, log_leader_schema(), arena, &state->leader, error);
    if (code == 0)
        code = parse(etcd_find(&reply, HEAD), log_point_schema(), arena, &state->head, error);
    return code;
}

static int commit(struct etcd_txn *txn, uint64_t patience_ms, struct arena *arena,
                  struct etcd_reply *reply, struct error *error)
{
    int code = etcd_commit(txn, patience_ms, arena, reply, error);
    if (code == 0 && !reply->succeeded)
        return error_set(error, -ESTALE, "another master has taken over");
    return code;
}

static struct etcd_txn begin_fenced(struct etcd *etcd, const struct log_leader *own,
                                    struct arena *arena)
{
    struct etcd_txn txn = etcd_begin(etcd);
    etcd_if_value(&txn, LEADER, as_json(log_leader_schema(), own, arena));
    return txn;
}

int shared_log_found(struct etcd *etcd, const struct log_charter *charter,
                     const struct log_point *head, struct error *error)
{
    SCOPED_ARENA(arena);
    struct etcd_txn txn = etcd_begin(etcd);
    etcd_if_revision(&txn, CHARTER, 0);
    etcd_put(&txn, CHARTER, as_json(log_charter_schema(), charter, &arena));
    etcd_put(&txn, LEADER, as_json(log_leader_schema(), &(struct log_leader){0}, &arena));
    etcd_put(&txn, HEAD, as_json(log_point_schema(), head, &arena));
    etcd_delete(&txn, "log/", "log0");
    etcd_delete(&txn, MASTERS, MASTERS_END);
    return etcd_commit(&txn, WRITE_MS, &arena, &(struct etcd_reply){0}, error);
}

int shared_log_claim(struct etcd *etcd, const struct log_state *seen, const struct log_leader *own,
                     struct error *error)
{
    SCOPED_ARENA(arena);
    struct etcd_txn txn = etcd_begin(etcd);
    etcd_if_revision(&txn, LEADER, seen->leader_revision);
    etcd_if_value(&txn, HEAD, as_json(log_point_schema(), &seen->head, &arena));
    struct log_charter charter = seen->charter;
    charter.format = SHARED_LOG_FORMAT;
    if (seen->charter.format != charter.format)
        etcd_put(&txn, CHARTER, as_json(log_charter_schema(), &charter, &arena));
    etcd_put(&txn, LEADER, as_json(log_leader_schema(), own, &arena));
    return commit(&txn, own->lease_ms, &arena, &(struct etcd_reply){0}, error);
}

int shared_log_set_leader(struct etcd *etcd, const struct log_leader *own,
                          const struct log_leader *next, uint64_t patience_ms, struct error *error)
{
    SCOPED_ARENA(arena);
    struct etcd_txn txn = begin_fenced(etcd, own, &arena);
    etcd_put(&txn, LEADER, as_json(log_leader_schema(), next, &arena));
    return commit(&txn, patience_ms, &arena, &(struct etcd_reply){0}, error);
}

int shared_log_append(struct etcd *etcd, const struct log_leader *own, const struct log_batch *part,
                      uint64_t patience_ms, struct meanwhile *meanwhile, struct error *error)
{
    SCOPED_ARENA(arena);
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(log_batch_schema(), part, packed);
    struct bytes after = as_json(log_point_schema(), &part->after, &arena);
    struct etcd_txn txn = begin_fenced(etcd, own, &arena);
    etcd_if_value(&txn, HEAD, as_json(log_point_schema(), &part->before, &arena));
    etcd_put(&txn, part_key(part->before.position, part->offset, &arena),
             (struct bytes){(const uint8_t *)packed->str, packed->len});
    if (part->offset + part->records.length == part->length)
        etcd_put(&txn, HEAD, after);
    etcd_get(&txn, HEAD, NULL, 0);
    txn.meanwhile = meanwhile;
    struct etcd_reply reply;
    int code = commit(&txn, patience_ms, &arena, &reply, error);

    /* An earlier try, whose answer never came, may have got through. */
    const struct etcd_row *head = etcd_find(&reply, HEAD);
    bool arrived = head && head->value.length == after.length &&
                   memcmp(head->value.data, after.data, after.length) == 0;
    return arrived ? 0 : code;
}

int shared_log_trim(struct etcd *etcd, const struct log_leader *own, uint64_t position,
                    uint64_t *revision, struct error *error)
{
    SCOPED_ARENA(arena);
    struct etcd_txn txn = begin_fenced(etcd, own, &arena);
    etcd_delete(&txn, "log/", part_key(position, 0, &arena));
    struct etcd_reply reply;
    int code = commit(&txn, READ_MS, &arena, &reply, error);
    *revision = reply.revision;
    return code;
}

int shared_log_read(struct etcd *etcd, uint64_t after, uint64_t offset, uint64_t head,
                    unsigned limit, struct arena *arena, struct log_parts *parts,
                    struct error *error)
{
    *parts = (struct log_parts){0};
    struct etcd_txn txn = etcd_begin(etcd);
    etcd_get(&txn, part_key(after, offset, arena), part_key(head, 0, arena), limit);
    struct etcd_reply reply;
    int code = etcd_commit(&txn, READ_MS, arena, &reply, error);
    for (size_t i = 0; code == 0 && i < reply.rows_count; i++) {
        code = schema_unpack(log_batch_schema(), reply.rows[i].value, arena,
                             ARENA_PUSH(arena, parts->items));
        if (code < 0)
            code =
                error_set(error, -EBADMSG, "the key %s in etcd %s", reply.rows[i].key,
                          code == -E_DAMAGED ? "does not decode" : "was written by a newer gfsfs");
    }
    return code;
}

int shared_log_has(struct etcd *etcd, const struct log_point *point, const struct log_point *head,
                   bool *has, struct error *error)
{
    SCOPED_ARENA(arena);
    struct log_parts next = {0};
    int code = 0;
    if (point->position < head->position)
        code = shared_log_read(etcd, point->position, 0, head->position, 1, &arena, &next, error);
    *has = code == 0 && replay_same_point(point, next.items_count > 0 ? &next.items->before : head);
    return code;
}

int shared_log_members(struct etcd *etcd, struct arena *arena, struct master_list *list,
                       struct error *error)
{
    *list = (struct master_list){0};
    struct etcd_txn txn = etcd_begin(etcd);
    etcd_get(&txn, MASTERS, MASTERS_END, 0);
    struct etcd_reply reply;
    int code = etcd_commit(&txn, WRITE_MS, arena, &reply, error);
    for (size_t i = 0; code == 0 && i < reply.rows_count; i++) {
        struct log_member member = {0};
        code = parse(&reply.rows[i], log_member_schema(), arena, &member, error);
        *ARENA_PUSH(arena, list->masters) =
            (struct master_status){.address = reply.rows[i].key + strlen(MASTERS), .id = member.id};
    }
    return code;
}

int shared_log_set_member(struct etcd *etcd, const char *address, uint64_t id, struct error *error)
{
    SCOPED_ARENA(arena);
    const char *key = arena_printf(&arena, MASTERS "%s", address);
    struct etcd_txn txn = etcd_begin(etcd);
    if (id != 0)
        etcd_put(&txn, key, as_json(log_member_schema(), &(struct log_member){id}, &arena));
    else
        etcd_delete(&txn, key, NULL);
    return etcd_commit(&txn, WRITE_MS, &arena, &(struct etcd_reply){0}, error);
}
