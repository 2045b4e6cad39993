/* The totals of directories.
 *
 * Booking every change up to the root would dirty several more pages in each commit. So a charge
 * first goes to a pending row. Those few rows are in TABLE_HEADER, under the number of their
 * directory, since each commit writes that page anyway. All are booked when there are too many.
 *
 * In a very deep tree even that would take long. There a charge stops on the way, in a carry row of
 * TABLE_CARRIES. Those are taken further in the background, many charges at a time.
 *
 * 1. A directory's total is its row in TABLE_USAGE, plus the pending and carry rows of itself and
 *    of the directories below it. So a directory that moves takes along only its booked row.
 * 2. Nothing is pending in or below a directory with a quota, and its quota's row has the sum of
 *    the carry rows there.
 * 3. Only directories that have a name have rows. */
#include "master/store/usage.h"

#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "master/store/ancestors.h"
#include "master/store/booking.h"
#include "master/store/credits.h"
#include "master/store/entries.h"
#include "master/store/history_private.h"
#include "master/store/inodes.h"
#include "master/store/private.h"
#include "master/store/spread.h"

enum {
    PENDING_MAX = 48,
    /* About twice what a mount queues at most. */
    CRAMPED_BYTES = 512 << 20,
    CRAMPED_FILES = 8192,
};

void usage_add(struct usage_row *sum, const struct usage_row *part)
{
    sum->bytes += part->bytes;
    sum->files += part->files;
    sum->directories += part->directories;
}

static struct usage_row get_pending(struct txn *txn, uint64_t directory)
{
    struct usage_row row = {0};
    struct bytes packed;
    if (rows_find(txn, TABLE_HEADER, KEY(directory), &packed) &&
        schema_unpack(usage_row_schema(), packed, NULL, &row) < 0)
        store_damaged(txn, "the pending usage does not decode of directory", directory);
    return row;
}

struct usage_row usage_pending(struct txn *txn, uint64_t directory)
{
    struct usage_row sum = get_pending(txn, directory), carried;
    store_get(txn, TABLE_CARRIES, KEY(directory), NULL, &carried);
    usage_add(&sum, &carried);
    return sum;
}

static void add_pending(struct txn *txn, uint64_t directory, const struct usage_row *change)
{
    struct usage_row row = get_pending(txn, directory);
    usage_add(&row, change);
    g_string_truncate(txn->packed, 0);
    schema_pack(usage_row_schema(), &row, txn->packed);
    rows_write(txn, TABLE_HEADER, KEY(directory),
               (struct bytes){(const uint8_t *)txn->packed->str, txn->packed->len});
}

/* The pending rows, and if asked the carry rows too. */
static GArray *list_pending(struct txn *txn, bool carried)
{
    GArray *charges = g_array_new(false, false, sizeof(struct charge));
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_HEADER, KEY(ROOT_INO), 0); scan_next(&scan);) {
        uint64_t directory = key_number(&scan.key, 0);
        g_array_append_vals(charges,
                            &(struct charge){directory, .change = get_pending(txn, directory)}, 1);
    }
    for (scan_start(&scan, txn, TABLE_CARRIES, NULL, 0); carried && scan_next(&scan);) {
        struct charge charge = {.directory = key_number(&scan.key, 0)};
        scan_row(&scan, NULL, &charge.change);
        g_array_append_val(charges, charge);
    }
    return charges;
}

static void book_pending(struct txn *txn, bool whole)
{
    g_autoptr(GArray) charges = list_pending(txn, whole);
    for (guint i = 0; i < charges->len; i++) {
        const struct key *key = KEY(g_array_index(charges, struct charge, i).directory);
        store_delete(txn, TABLE_HEADER, key);
        if (whole)
            booking_take_carry(txn, key_number(key, 0));
    }
    booking_run(txn, charges, whole);
}

struct usage_row usage_of_name(struct txn *txn, uint64_t directory, const struct attr *inode)
{
    struct usage_row usage;
    if (!S_ISDIR(inode->mode))
        return (struct usage_row){.bytes = spread_charged(txn, inode, directory), .files = 1};
    store_get(txn, TABLE_USAGE, KEY(inode->ino), NULL, &usage);
    usage.directories++;
    return usage;
}

static void charge(struct txn *txn, uint64_t directory, struct usage_row change)
{
    GArray *charges = store_effects(txn)->charges;
    struct charge *last =
        charges->len > 0 ? &g_array_index(charges, struct charge, charges->len - 1) : NULL;
    if (last && last->directory == directory && !last->unbooked)
        usage_add(&last->change, &change);
    else
        g_array_append_vals(charges, &(struct charge){directory, .change = change}, 1);
}

/* Those of an empty directory add up to nothing. Its carry row passes to its parent outside any
 * charge, or a quota would take that for growth. */
static void delete_totals(struct txn *txn, uint64_t directory, uint64_t parent,
                          struct usage_row *booked)
{
    const struct usage_row carried = booking_take_carry(txn, directory);
    usage_add(booked, &carried);
    booking_carry(txn, parent, &carried);
    store_delete(txn, TABLE_USAGE, KEY(directory));
    store_delete(txn, TABLE_HEADER, KEY(directory));
}

void usage_charge_name(struct txn *txn, uint64_t directory, const struct attr *inode, int sign)
{
    if (!ino_is_live(directory))
        return;
    struct usage_row usage = usage_of_name(txn, directory, inode);
    if (sign < 0 && S_ISDIR(inode->mode) && inode->size == 0)
        delete_totals(txn, inode->ino, directory, &usage);
    spread_note_name(txn, inode, directory, sign);
    charge(txn, directory,
           sign > 0 ? usage : (struct usage_row){-usage.bytes, -usage.files, -usage.directories});
}

void usage_charge_growth(struct txn *txn, const struct inode_row *file)
{
    SCOPED_ARENA(arena);
    struct inode_row old;
    if (file->link_hint == 0 || !inodes_peek(txn, file->attr.ino, &arena, &old) ||
        old.attr.allocated == file->attr.allocated || spread_growth(txn, file, old.attr.allocated))
        return;
    struct parent_walk walk;
    for (entries_start_parents(&walk, txn, file, 0); entries_next_parent(&walk);)
        usage_charge_bytes(txn, walk.directory,
                           walk.names * (file->attr.allocated - old.attr.allocated));
}

void usage_charge_bytes(struct txn *txn, uint64_t directory, uint64_t bytes)
{
    charge(txn, directory, (struct usage_row){.bytes = bytes});
}

void usage_note_unbooked(struct txn *txn, uint64_t directory, uint64_t bytes)
{
    g_array_append_vals(store_effects(txn)->charges,
                        &(struct charge){directory, {.bytes = bytes}, true}, 1);
}

struct usage_row usage_of_quota(struct txn *txn, uint64_t directory, struct quota_row *quota)
{
    struct usage_row used;
    store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, quota);
    store_get(txn, TABLE_USAGE, KEY(directory), NULL, &used);
    usage_add(&used, &quota->carried);
    used.bytes += quota->unbooked;
    return used;
}

static bool has_quota(struct txn *txn, const struct warrant *warrant,
                      const struct inode_row *directory)
{
    (void)warrant;
    return store_get(txn, TABLE_QUOTAS, KEY(directory->attr.ino), NULL, NULL);
}

uint64_t usage_next_quota(struct txn *txn, uint64_t *directory, struct quota_row *quota)
{
    SCOPED_ARENA(arena);
    struct inode_row top;
    if (*directory == 0 || store_count(txn, TABLE_QUOTAS) == 0 ||
        !ancestors_find(txn, *directory, &(struct ancestor_query){.test = has_quota}, &arena, &top))
        return *directory = 0;
    *directory = top.attr.ino != ROOT_INO ? top.link_parent : 0;
    store_get(txn, TABLE_QUOTAS, KEY(top.attr.ino), NULL, quota);
    return top.attr.ino;
}

void usage_prepare_move(struct txn *txn, const struct attr *inode, uint64_t from, uint64_t to)
{
    struct quota_row quota;
    if (S_ISDIR(inode->mode) && inode->size > 0 && from != to &&
        usage_next_quota(txn, &from, &quota) != usage_next_quota(txn, &to, &quota))
        book_pending(txn, true);
}

static bool passes(uint64_t used, uint64_t limit)
{
    return limit != 0 && used > limit;
}

static bool has_few_files_left(uint64_t used, const struct quota_row *quota)
{
    return passes(used + CRAMPED_FILES, quota->files);
}

bool usage_is_cramped(struct txn *txn, const struct inode_row *inode, bool on_credit)
{
    uint64_t at = S_ISDIR(inode->attr.mode) ? inode->attr.ino : inode->link_parent;
    struct quota_row quota;
    for (uint64_t top; (top = usage_next_quota(txn, &at, &quota)) != 0;) {
        const struct usage_row used = usage_of_quota(txn, top, &quota);
        if (has_few_files_left(used.files + used.directories, &quota) ||
            (!on_credit &&
             passes(used.bytes + credits_promised(txn, top) + CRAMPED_BYTES, quota.bytes)))
            return true;
    }
    return false;
}

/* `net` is what the operation has added below a directory with a quota. */
static int check_quota(struct txn *txn, const struct charge *net, struct error *error)
{
    struct quota_row quota;
    const struct usage_row used = usage_of_quota(txn, net->directory, &quota);
    bool unpaid = (int64_t)net->change.bytes > (int64_t)credits_spent(txn, net->directory);
    bool bytes = unpaid && passes(used.bytes + credits_promised(txn, net->directory), quota.bytes);
    bool files = (int64_t)(net->change.files + net->change.directories) > 0 &&
                 passes(used.files + used.directories, quota.files);
    if (!bytes && !files)
        return 0;
    if (!files && !passes(used.bytes, quota.bytes))
        credits_note_conflict(txn, net->directory, false);
    SCOPED_ARENA(arena);
    return error_set(error, -EDQUOT, "%s has a quota of %" PRIu64 " %s",
                     entries_path(txn, net->directory, &arena), bytes ? quota.bytes : quota.files,
                     bytes ? "bytes" : "files");
}

static void note_cramping(struct txn *txn, const struct charge *net)
{
    struct quota_row quota;
    uint64_t added = net->change.files + net->change.directories;
    if ((int64_t)added <= 0)
        return;
    const struct usage_row used = usage_of_quota(txn, net->directory, &quota);
    uint64_t count = used.files + used.directories;
    if (!has_few_files_left(count, &quota))
        return;
    struct effects *effects = store_effects(txn);
    effects->cramps |= !has_few_files_left(count - added, &quota);
    effects->adds_to_cramped |= (int64_t)net->change.directories > 0;
}

struct nets {
    struct charge *items; /* one for each directory with a quota that is concerned */
    size_t items_count;
};

/* False if no quota covers the charge. */
static bool add_to_nets(struct txn *txn, const struct charge *charge, struct arena *arena,
                        struct nets *nets)
{
    bool covered = false;
    struct quota_row quota;
    uint64_t at = charge->directory;
    for (uint64_t top; (top = usage_next_quota(txn, &at, &quota)) != 0; covered = true) {
        size_t i = 0;
        while (i < nets->items_count && nets->items[i].directory != top)
            i++;
        if (i == nets->items_count)
            ARENA_PUSH(arena, nets->items)->directory = top;
        usage_add(&nets->items[i].change, &charge->change);
        at = charge->unbooked ? 0 : at;
    }
    return covered;
}

int usage_settle(struct txn *txn, bool enforce, struct error *error)
{
    GArray *charges = store_effects(txn)->charges;
    if (charges->len == 0)
        return 0;
    SCOPED_ARENA(arena);
    struct nets nets = {0};
    guint covered = 0;
    for (guint i = 0; i < charges->len; i++) {
        const struct charge *next = &g_array_index(charges, struct charge, i);
        if (!add_to_nets(txn, next, &arena, &nets))
            add_pending(txn, next->directory, &next->change);
        else if (!next->unbooked)
            g_array_index(charges, struct charge, covered++) = *next;
    }
    g_array_set_size(charges, covered);
    booking_run(txn, charges, false);
    g_array_set_size(charges, 0);
    if (store_count(txn, TABLE_HEADER) > PENDING_MAX)
        book_pending(txn, false);
    for (size_t i = 0; i < nets.items_count; i++)
        note_cramping(txn, &nets.items[i]);
    int code = 0;
    for (size_t i = 0; enforce && code == 0 && i < nets.items_count; i++)
        code = check_quota(txn, &nets.items[i], error);
    return code;
}

/* `known` has the answers so far, by directory. */
static bool is_within(struct txn *txn, uint64_t directory, GHashTable *known)
{
    void *answer = NULL;
    g_autoptr(GArray) way = g_array_new(false, false, sizeof directory);
    for (; directory != 0 && !g_hash_table_lookup_extended(known, &directory, NULL, &answer);
         directory = booking_parent(txn, directory))
        g_array_append_val(way, directory);
    for (guint i = 0; i < way->len; i++)
        g_hash_table_insert(known, g_memdup2(&g_array_index(way, uint64_t, i), sizeof directory),
                            answer);
    return answer != NULL;
}

struct usage_row usage_total(struct txn *txn, uint64_t directory)
{
    struct usage_row total;
    struct quota_row quota;
    store_get(txn, TABLE_USAGE, KEY(directory), NULL, &total);
    if (store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, &quota)) {
        usage_add(&total, &quota.carried);
        return total;
    }
    g_autoptr(GArray) charges = list_pending(txn, true);
    g_autoptr(GHashTable) known = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    g_hash_table_add(known, g_memdup2(&directory, sizeof directory));
    for (guint i = 0; i < charges->len; i++) {
        const struct charge *charge = &g_array_index(charges, struct charge, i);
        if (directory == ROOT_INO || is_within(txn, charge->directory, known))
            usage_add(&total, &charge->change);
    }
    return total;
}

void usage_set_quota(struct txn *txn, uint64_t directory, uint64_t bytes, uint64_t files)
{
    struct quota_row quota;
    bool wanted = bytes != 0 || files != 0;
    if (!store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, &quota) && wanted)
        book_pending(txn, true);
    bool redrawn = (quota.bytes != 0) != (bytes != 0);
    quota.bytes = bytes;
    quota.files = files;
    if (wanted)
        store_put(txn, TABLE_QUOTAS, KEY(directory), &quota);
    else
        store_delete(txn, TABLE_QUOTAS, KEY(directory));
    if (redrawn)
        spread_recount(txn);
}
