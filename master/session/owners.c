/* The store decides who owns a session. The copy in memory only spares the owner a look at it. */
#include "master/session/owners.h"

#include <inttypes.h>

#include "common/auth/token.h"
#include "common/base/log.h"
#include "master/session/private.h"

int owners_check(const struct http_exchange *exchange, uint64_t id)
{
    if (id == 0)
        return 0;
    const struct master *master = exchange->context;
    uint64_t token = exchange->principal->token;
    pthread_mutex_lock(&master->sessions->mutex);
    const struct session *session = session_find(master->sessions, id);
    bool owns = session && session->token == token;
    pthread_mutex_unlock(&master->sessions->mutex);
    if (owns)
        return 0;

    struct txn *txn;
    struct session_row row;
    int code = store_begin_read(master->store, &txn, exchange->error);
    if (code < 0)
        return code;
    bool known = store_get(txn, TABLE_SESSIONS, KEY(id), exchange->arena, &row);
    code = store_end(txn, exchange->error);
    if (code < 0 || !known || row.token == token || row.former_token == token)
        return code;
    return error_set(exchange->error, -E_SESSION_UNKNOWN,
                     "session %016" PRIx64 " belongs to another token", id);
}

int owners_pass(struct master *master, struct op_pass_session *op, struct error *error)
{
    SCOPED_ARENA(arena);
    int code = master_submit(master, &(struct op){.pass_session = op}, &arena, NULL, error);
    pthread_mutex_lock(&master->sessions->mutex);
    struct session *session = session_find(master->sessions, op->session);
    if (session && code == 0)
        session->token = op->heir;
    pthread_mutex_unlock(&master->sessions->mutex);
    return code;
}

/* A token without a row is a direct one. Its sessions lapse once its polls are refused. */
static bool is_orphaned(struct txn *txn, uint64_t id)
{
    SCOPED_ARENA(arena);
    struct session_row session;
    struct token_row token;
    return store_get(txn, TABLE_SESSIONS, KEY(id), &arena, &session) &&
           store_get(txn, TABLE_TOKENS, KEY(session.token), &arena, &token) &&
           (token.revoked || token_has_expired(token.expires));
}

static GArray *list_ids(struct sessions *sessions)
{
    GArray *ids = g_array_new(false, false, sizeof(uint64_t));
    GHashTableIter all;
    void *id;
    pthread_mutex_lock(&sessions->mutex);
    for (g_hash_table_iter_init(&all, sessions->by_id); g_hash_table_iter_next(&all, &id, NULL);)
        g_array_append_vals(ids, id, 1);
    pthread_mutex_unlock(&sessions->mutex);
    return ids;
}

int owners_end_orphaned(struct master *master, struct error *error)
{
    g_autoptr(GArray) ids = list_ids(master->sessions);
    struct txn *txn;
    int code = store_begin_read(master->store, &txn, error);
    if (code < 0)
        return code;
    for (guint i = ids->len; i-- > 0;)
        if (!is_orphaned(txn, g_array_index(ids, uint64_t, i)))
            g_array_remove_index_fast(ids, i);
    code = store_end(txn, error);

    for (guint i = 0; code == 0 && i < ids->len; i++) {
        SCOPED_ARENA(arena);
        struct op_end_session end = {.session = g_array_index(ids, uint64_t, i)};
        code = master_submit(master, &(struct op){.end_session = &end}, &arena, NULL, error);
        if (code == 0)
            log_info("session %016" PRIx64 " has ended with its token", end.session);
    }
    return code;
}
