#include "master/store/booking.h"

#include "master/store/inodes.h"

enum {
    LEVELS_MAX = 64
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

static struct stop *stop_at(struct booking *booking, uint64_t directory)
{
    struct stop *stop = g_hash_table_lookup(booking->by_directory, &directory);
    if (stop || directory == 0)
        return stop;
    stop = g_new(struct stop, 1);
    *stop = (struct stop){directory, booking_parent(booking->txn, directory),
                          .carries = usage_is_carried_at(booking->txn, directory)};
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
        add_to_row(booking->txn, TABLE_CARRIES, carrier->directory, &charge->change);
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
        if (stop->change.bytes != 0 || stop->change.files != 0 || stop->change.directories != 0)
            add_to_row(txn, TABLE_USAGE, stop->directory, &stop->change);
    }
}
