#include "master/chunks/compact/chunk_users.h"

#include "master/state/policies.h"
#include "master/store/chunks.h"
#include "master/store/cluster_time.h"
#include "master/store/extents.h"
#include "master/store/policy_rows.h"

#define NO_FILE UINT32_MAX

/* The one that survives the most losses. Among equals, `present` spares the chunk a change. */
static uint32_t find_safest(const GArray *extents, uint32_t present, uint64_t default_copies)
{
    uint32_t safest = present;
    unsigned best = 0;
    for (guint i = 0; i < extents->len; i++) {
        uint32_t policy = g_array_index(extents, struct file_extent, i).policy;
        bool is_file = policy != NO_FILE;
        policy = is_file ? policy : present;
        unsigned merit =
            policy_copies(policy, default_copies) * 4 + is_file * 2U + (policy == present);
        if (merit > best) {
            safest = policy;
            best = merit;
        }
    }
    return safest;
}

static void read_users(struct txn *txn, uint64_t default_copies, struct chunk_users *users)
{
    SCOPED_ARENA(arena);
    struct chunk_review *review = &users->review;
    struct chunk_row row;
    struct extent_walk walk;
    chunks_get(txn, review->chunk, &arena, &row);
    uint64_t now_ms = cluster_time_now(txn);
    uint32_t present = policy_rows_in_force(txn, row.policy, &row, now_ms), asked = 0;
    struct file_extent next = {.policy = present};
    for (extents_of_chunk(&walk, txn, review->chunk); extents_next(&walk);) {
        if ((row.doubts || row.mixed) && walk.ino != next.ino)
            next.policy = policies_of_owner(txn, walk.ino, &asked)
                              ? policy_rows_in_force(txn, asked, &row, now_ms)
                              : NO_FILE;
        next.ino = walk.ino;
        next.extent = walk.extent;
        g_array_append_val(users->extents, next);
    }
    review->doubts = row.doubts;
    review->policy = find_safest(users->extents, present, default_copies);
    for (guint i = 0; i < users->extents->len; i++) {
        uint32_t *policy = &g_array_index(users->extents, struct file_extent, i).policy;
        *policy = *policy == NO_FILE ? review->policy : *policy;
        review->mixed |= *policy != review->policy;
    }
    users->settled = row.doubts == 0 && row.policy == review->policy && row.mixed == review->mixed;
}

int chunk_users_read(struct store *store, uint64_t chunk, uint64_t default_copies,
                     struct chunk_users *users, struct error *error)
{
    struct txn *txn = NULL;
    *users = (struct chunk_users){.extents = g_array_new(false, false, sizeof(struct file_extent)),
                                  .review.chunk = chunk};
    int code = store_begin_read(store, &txn, error);
    if (code)
        return code;
    read_users(txn, default_copies, users);
    code = store_end(txn, error);
    if (code)
        g_array_set_size(users->extents, 0);
    return code;
}
