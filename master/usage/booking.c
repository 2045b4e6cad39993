#include "master/usage/booking.h"

#include "master/store/inodes.h"

enum {
    LEVELS_MAX = 64,
    LEVELS_A_STEP = 512,
};

/* A directory on the way up. */
struct stop {
    uint64_t directory, parent;
    bool carries;
    struct usage_row change;
};

struct booking {
    struct txn *txn;
    GHashTable *by_directory;
    GPtrArray *stops; /* in the order in which they were met, which is the same on every master */
};

uint64_t booking_parent(struct txn *txn, uint64_t directory)
{
    SCOPED_ARENA(arena);
    struct inode_row row;
    return directory != ROOT_INO && inodes_peek(txn, directory, &arena, &row) ? row.attr.parent : 0;
}

static bool get_carry(struct txn *txn, uint64_t directory, struct usage_row *row)
{
    *row = (struct usage_row){0};
    return store_count(txn, TABLE_CARRIES) > 0 &&
           store_get(txn, TABLE_CARRIES, KEY(directory), NULL, row);
}

static struct stop *stop_at(struct booking *booking, uint64_t directory)
{
    struct stop *stop = g_hash_table_lookup(booking->by_directory, &directory);
    if (stop || directory == 0)
        return stop;
    stop = g_new(struct stop, 1);
    *stop = (struct stop){directory, booking_parent(booking->txn, directory),
                          .carries = get_carry(booking->txn, directory, &(struct usage_row){0})};
    g_hash_table_insert(booking->by_directory, stop, stop);
    g_ptr_array_add(booking->stops, stop);
    return stop;
}

/* The directory whose carry row takes a charge from here, or NULL if the root is near. A new one
 * is halfway, so that those above and below this directory find it too. */
static struct stop *find_carrier(struct booking *booking, struct stop *stop)
{
    struct stop *halfway = NULL;
    for (size_t level = 0; stop && !stop->carries; level++) {
        if (level == LEVELS_MAX / 2)
            halfway = stop;
        if (level == LEVELS_MAX && halfway) {
            halfway->carries = true;
            return halfway;
        }
        stop = stop_at(booking, stop->parent);
    }
    return stop;
}

static void add_to_row(struct txn *txn, enum table table, uint64_t directory,
                       const struct usage_row *change)
{
    struct usage_row row;
    store_get(txn, table, KEY(directory), NULL, &row);
    usage_add(&row, change);
    store_put(txn, table, KEY(directory), &row);
}

static void add_to_total(struct txn *txn, uint64_t directory, const struct usage_row *change)
{
    if (!usage_is_nothing(change))
        add_to_row(txn, TABLE_USAGE, directory, change);
}

static void add_to_quotas(struct txn *txn, uint64_t directory, const struct usage_row *carried)
{
    struct quota_row quota;
    for (uint64_t top; (top = usage_next_quota(txn, &directory, &quota)) != 0;) {
        usage_add(&quota.carried, carried);
        store_put(txn, TABLE_QUOTAS, KEY(top), &quota);
    }
}

void booking_carry(struct txn *txn, uint64_t directory, const struct usage_row *change)
{
    if (usage_is_nothing(change))
        return;
    add_to_row(txn, TABLE_CARRIES, directory, change);
    add_to_quotas(txn, directory, change);
}

struct usage_row booking_take_carry(struct txn *txn, uint64_t directory)
{
    struct usage_row row;
    if (get_carry(txn, directory, &row)) {
        store_delete(txn, TABLE_CARRIES, KEY(directory));
        add_to_quotas(txn, directory,
                      &(struct usage_row){-row.bytes, -row.files, -row.directories});
    }
    return row;
}

static void send_up(struct booking *booking, const struct charge *charge, bool whole)
{
    struct stop *stop = stop_at(booking, charge->directory);
    const struct stop *carrier =
        whole || store_follows_format1(booking->txn) ? NULL : find_carrier(booking, stop);
    for (uint64_t left = store_header(booking->txn)->inodes; stop != carrier && left > 0; left--) {
        usage_add(&stop->change, &charge->change);
        stop = stop_at(booking, stop->parent);
    }
    if (carrier)
        booking_carry(booking->txn, carrier->directory, &charge->change);
}

void booking_run(struct txn *txn, const GArray *charges, bool whole)
{
    if (charges->len == 0)
        return;
    g_autoptr(GHashTable) by_directory = g_hash_table_new(g_int64_hash, g_int64_equal);
    g_autoptr(GPtrArray) stops = g_ptr_array_new_with_free_func(g_free);
    struct booking booking = {txn, by_directory, stops};
    for (guint i = 0; i < charges->len; i++)
        send_up(&booking, &g_array_index(charges, struct charge, i), whole);
    for (guint i = 0; i < stops->len; i++) {
        const struct stop *stop = stops->pdata[i];
        add_to_total(txn, stop->directory, &stop->change);
    }
}

/* Directories mostly have higher numbers than their parents, so one sweep downwards takes all. */
uint64_t booking_advance(struct txn *txn, uint64_t below)
{
    struct scan scan;
    scan_start_before(&scan, txn, TABLE_CARRIES, KEY(below - 1), 0);
    if (!scan_next(&scan) || key_number(&scan.key, 0) > below - 1)
        return 0;
    uint64_t first = key_number(&scan.key, 0), at = first;
    struct usage_row sum = {0};
    for (size_t level = 0; at != 0 && level < LEVELS_A_STEP; level++) {
        const struct usage_row carried = booking_take_carry(txn, at);
        usage_add(&sum, &carried);
        add_to_total(txn, at, &sum);
        at = booking_parent(txn, at);
    }
    if (at != 0)
        booking_carry(txn, at, &sum);
    return first;
}
