/* A store is overwritten with a peer's only while its folder names the very log that the peer
 * follows, for only then is everything in it known to have gone through that log. */
#include "master/log/etcd/joining.h"

#include <inttypes.h>

#include "common/base/log.h"
#include "common/env/clock.h"
#include "master/log/etcd/replay.h"
#include "master/store/unsettled.h"

/* With an unsettled commit, it has no mark, and so is no point of any log. */
static int own_point(struct master_folder *folder, struct log_point *point, struct error *error)
{
    *point = (struct log_point){0};
    if (!folder->store)
        return 0;
    if (unsettled_exists(folder->store))
        return master_folder_position(folder, &point->position, error);
    return replay_read_point(folder->store, point, error);
}

static int found(struct master_folder *folder, struct etcd *etcd, struct error *error)
{
    struct log_point point;
    int code = own_point(folder, &point, error);
    if (code < 0)
        return code;
    if (master_folder_log(folder) != 0)
        return error_set(
            error, -ENOENT,
            "etcd holds no log for this cluster: check --etcd and --etcd-prefix. If "
            "etcd has lost its data, follow \"Losing etcd\" in docs/reference/failover.md. This "
            "store is at position %" PRIu64,
            point.position);
    uint64_t cluster = folder->data.identity.cluster;
    const struct log_charter charter = {SHARED_LOG_FORMAT, cluster ? cluster : random_id(),
                                        random_id()};
    code = shared_log_found(etcd, &charter, &point, error);
    return code < 0 ? code : error_set(error, -EAGAIN, "it is founding the log in etcd");
}

int joining_settle(struct master_folder *folder, struct etcd *etcd, const struct log_state *state,
                   struct error *error)
{
    if (!state->founded)
        return found(folder, etcd, error);
    const struct log_charter *charter = &state->charter;
    if (data_folder_check_cluster(&folder->data, charter->cluster, error) < 0)
        return error_wrap(error, -E_WRONG_CLUSTER,
                          "this master and its etcd do not match; check --data, --etcd and "
                          "--etcd-prefix");
    if (folder->store && master_folder_log(folder) == charter->log)
        return 0;

    struct log_point point;
    int code = own_point(folder, &point, error);
    if (code < 0)
        return code;
    if (point.position > 0 && !replay_same_point(&point, &state->head))
        return error_set(error, -EXDEV,
                         "this store, at position %" PRIu64 ", has not followed the log that is in "
                         "etcd, at %" PRIu64
                         ", and may have changes that it lacks. " JOINING_ADVICE,
                         point.position, state->head.position);
    code = master_folder_adopt(folder, charter->cluster, charter->log, error);
    if (code == 0)
        log_info("joined the log of cluster %016" PRIx64 " in etcd", charter->cluster);
    return code;
}
