#include "master/leases/lease_table.h"

struct block {
    uint64_t ino;
    unsigned count;
};

struct lease_table *lease_table_new(uint64_t position)
{
    struct lease_table *table = g_new0(struct lease_table, 1);
    table->leases = g_hash_table_new(g_int64_hash, g_int64_equal);
    table->blocks = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    table->durable = position;
    return table;
}

void lease_table_free(struct lease_table *table)
{
    g_hash_table_destroy(table->leases);
    g_hash_table_destroy(table->blocks);
    g_free(table);
}

/* Fibonacci hashing, so that ranges of inode numbers which start at round numbers do not collide.
 */
static size_t slot_of(uint64_t ino)
{
    return (size_t)(ino * UINT64_C(0x9e3779b97f4a7c15) >> (64 - HISTORY_BITS));
}

struct history *lease_table_history(struct lease_table *table, uint64_t ino)
{
    return &table->history[slot_of(ino)];
}

struct contest *lease_table_contest(struct lease_table *table, uint64_t ino)
{
    return &table->contests[slot_of(ino)];
}

struct lease *lease_table_first(struct lease_table *table, uint64_t ino)
{
    return g_hash_table_lookup(table->leases, &ino);
}

struct lease *lease_table_find(struct lease_table *table, const struct session *session,
                               uint64_t ino)
{
    struct lease *first = lease_table_first(table, ino), *lease = first, *before = NULL;
    for (; lease && lease_holder(lease) != session; lease = lease->next)
        before = lease;
    if (lease && before) {
        before->next = lease->next;
        lease->next = first;
        g_hash_table_add(table->leases, lease);
    }
    return lease;
}

void lease_table_refresh(struct lease *lease)
{
    g_queue_unlink(&lease_holder(lease)->leases, &lease->of_session);
    g_queue_push_tail_link(&lease_holder(lease)->leases, &lease->of_session);
}

struct lease *lease_table_grant(struct lease_table *table, struct session *session, uint64_t ino,
                                uint32_t bits, uint64_t stamp)
{
    struct lease *lease = lease_table_find(table, session, ino);
    if (lease) {
        lease_table_refresh(lease);
    } else {
        lease = g_new(struct lease, 1);
        *lease = (struct lease){ino, lease_table_first(table, ino), .of_session.data = session};
        g_hash_table_add(table->leases, lease);
        g_queue_push_tail_link(&session->leases, &lease->of_session);
        table->lease_count++;
    }
    session->exclusive += (bits & ~(uint32_t)lease->bits & LEASE_EXCLUSIVE) != 0;
    lease->bits |= (uint8_t)bits;
    for (unsigned bit = 0; bit < LEASE_BITS; bit++)
        if (bits >> bit & 1)
            lease->granted[bit] = stamp;
    return lease;
}

static void remove_lease(struct lease_table *table, struct lease *lease)
{
    struct lease *before = lease_table_first(table, lease->ino);
    if (before != lease) {
        while (before->next != lease)
            before = before->next;
        before->next = lease->next;
    } else if (lease->next) {
        g_hash_table_add(table->leases, lease->next);
    } else {
        g_hash_table_remove(table->leases, lease);
    }
    g_queue_unlink(&lease_holder(lease)->leases, &lease->of_session);
    table->lease_count--;
    g_free(lease);
}

void lease_table_take(struct lease_table *table, struct lease *lease, uint32_t bits)
{
    lease_holder(lease)->exclusive -= (bits & lease->bits & LEASE_EXCLUSIVE) != 0;
    lease->bits &= (uint8_t)~bits;
    lease->recalled &= lease->bits;
    if (lease->recalled == 0) {
        lease->recalled_data = false;
        lease->debt = 0;
    }
    if (lease->bits == 0)
        remove_lease(table, lease);
}

void lease_table_block(struct lease_table *table, uint64_t ino)
{
    struct block *block = g_hash_table_lookup(table->blocks, &ino);
    if (!block) {
        block = g_new0(struct block, 1);
        block->ino = ino;
        g_hash_table_add(table->blocks, block);
    }
    block->count++;
}

void lease_table_unblock(struct lease_table *table, uint64_t ino)
{
    struct block *block = g_hash_table_lookup(table->blocks, &ino);
    INVARIANT(block);
    if (--block->count == 0)
        g_hash_table_remove(table->blocks, block);
}

bool lease_table_is_blocked(struct lease_table *table, uint64_t ino)
{
    return g_hash_table_contains(table->blocks, &ino);
}
