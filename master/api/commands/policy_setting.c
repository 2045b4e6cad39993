#include "master/api/commands/policy_setting.h"

#include "common/auth/warrant.h"
#include "common/base/units.h"
#include "master/chunks/census/shortfalls.h"
#include "master/chunks/cluster/cluster_state.h"
#include "master/state/policies.h"
#include "master/state/reach.h"
#include "master/store/inodes.h"
#include "master/store/policy_rows.h"

/* An inode that the caller cannot reach is left for the operation to refuse. */
static int read_present(struct http_exchange *exchange, const struct policy_request *request,
                        struct policy_spec *spec)
{
    const struct api *api = exchange->context;
    struct txn *txn;
    struct inode_row inode;
    int code = store_begin_read(api->store, &txn, exchange->error);
    if (code < 0)
        return code;
    if (reach_inode(txn, warrant_of(exchange->principal, exchange->arena), request->ino) &&
        inodes_peek(txn, request->ino, exchange->arena, &inode))
        *spec = policy_rows_get(txn, policies_find_present(txn, &inode, request->match),
                                exchange->arena);
    return store_end(txn, exchange->error);
}

int policy_setting_prepare(struct http_exchange *exchange, const struct policy_request *request,
                           struct op_set_policy *op)
{
    struct cluster *cluster = ((const struct api *)exchange->context)->cluster;
    struct error *error = exchange->error;
    struct policy_spec *spec = ARENA_NEW(exchange->arena, struct policy_spec, 2), *cold = spec + 1;
    int code = read_present(exchange, request, spec);
    if (code == 0)
        code = policy_words_apply(request->policy, spec, exchange->arena, error);
    if (code == 0)
        code = policy_words_check(spec, cluster->census->settings.copies, error);
    if (code < 0)
        return code;
    if (spec->row.after_ms > 0) {
        *cold = policy_words_cold(spec, exchange->arena);
        op->cold_row = &cold->row;
    }
    spec->row.cold = cold->bits;
    op->policy = spec->bits;
    op->row = &spec->row;
    op->own = true;

    cluster_lock(cluster);
    code = shortfalls_check(cluster->census, spec->bits, op->row, error);
    if (code == 0 && op->cold_row &&
        (code = shortfalls_check(cluster->census, cold->bits, op->cold_row, error)) < 0)
        error_wrap(error, code, "after=%s", units_duration_text(spec->row.after_ms).text);
    cluster_unlock(cluster);
    return code;
}
