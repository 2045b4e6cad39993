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
#include "master/usage/usage.h"

#include <sys/stat.h>

#include "common/wire/attr_rules.h"
#include "common/wire/inode_numbers.h"
#include "master/store/ancestors.h"
#include "master/store/entries.h"
#include "master/store/history_private.h"
#include "master/store/inodes.h"
#include "master/usage/accounts.h"
#include "master/usage/booking.h"
#include "master/usage/credits.h"
#include "master/usage/ledger.h"
#include "master/usage/spread.h"

enum {
    PENDING_MAX = 48
};

void usage_add(struct usage_row *sum, const struct usage_row *part)
{
    sum->bytes += part->bytes;
    sum->files += part->files;
    sum->directories += part->directories;
}

bool usage_is_nothing(const struct usage_row *change)
{
    return change->bytes == 0 && change->files == 0 && change->directories == 0;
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
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(usage_row_schema(), &row, packed);
    rows_write(txn, TABLE_HEADER, KEY(directory),
               (struct bytes){(const uint8_t *)packed->str, packed->len});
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
    if (last && last->directory == directory)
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

static void charge_revision(struct txn *txn, const struct revision *revision)
{
    const struct inode_row *file = &revision->after;
    uint64_t before = attr_used_bytes(&revision->before);
    uint64_t growth = attr_used_bytes(&file->attr) - before;
    bool spread = growth != 0 && spread_growth(txn, &file->attr, before);
    ledger_note_revision(txn, revision, spread);
    credits_note_new_owner(txn, revision);
    if (growth == 0 || spread)
        return;
    struct parent_walk walk;
    for (entries_start_parents(&walk, txn, file, 0); entries_next_parent(&walk);)
        usage_charge_bytes(txn, walk.directory, walk.names * growth);
}

/* They go by the names that their inodes had, so this comes before any name changes. */
static void charge_revisions(struct txn *txn)
{
    GArray *revisions = store_effects(txn)->revisions;
    for (guint i = 0; i < revisions->len; i++)
        charge_revision(txn, &g_array_index(revisions, struct revision, i));
    g_array_set_size(revisions, 0);
}

void usage_charge_name(struct txn *txn, uint64_t directory, const char *name,
                       const struct inode_row *inode, int sign)
{
    const struct attr *attr = &inode->attr;
    charge_revisions(txn);
    struct usage_row usage = usage_of_name(txn, directory, attr);
    if (sign < 0 && S_ISDIR(attr->mode) && attr->size == 0)
        delete_totals(txn, attr->ino, directory, &usage);
    ledger_note_name(txn, inode, directory, name, sign);
    charge(txn, directory,
           sign > 0 ? usage : (struct usage_row){-usage.bytes, -usage.files, -usage.directories});
}

void usage_charge_bytes(struct txn *txn, uint64_t directory, uint64_t bytes)
{
    charge(txn, directory, (struct usage_row){.bytes = bytes});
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

/* What an operation has added to each account. */
struct nets {
    struct arena *arena;
    struct posting *items;
    size_t items_count;
};

static void add_to_net(struct nets *nets, uint64_t account, const struct usage_row *change)
{
    size_t i = 0;
    while (i < nets->items_count && nets->items[i].account != account)
        i++;
    if (i == nets->items_count)
        ARENA_PUSH(nets->arena, nets->items)->account = account;
    usage_add(&nets->items[i].change, change);
}

/* False if no quota covers the charge. */
static bool add_to_nets(struct txn *txn, const struct charge *charge, struct nets *nets)
{
    bool covered = false;
    struct quota_row quota;
    uint64_t at = charge->directory;
    for (uint64_t top; (top = usage_next_quota(txn, &at, &quota)) != 0; covered = true)
        add_to_net(nets, top, &charge->change);
    return covered;
}

static void book_charges(struct txn *txn, struct nets *nets)
{
    GArray *charges = store_effects(txn)->charges;
    if (charges->len == 0)
        return;
    guint covered = 0;
    for (guint i = 0; i < charges->len; i++) {
        const struct charge *next = &g_array_index(charges, struct charge, i);
        if (add_to_nets(txn, next, nets))
            g_array_index(charges, struct charge, covered++) = *next;
        else
            add_pending(txn, next->directory, &next->change);
    }
    g_array_set_size(charges, covered);
    booking_run(txn, charges, false);
    g_array_set_size(charges, 0);
    if (store_count(txn, TABLE_HEADER) > PENDING_MAX)
        book_pending(txn, false);
}

int usage_settle(struct txn *txn, bool enforce, struct error *error)
{
    SCOPED_ARENA(arena);
    struct nets nets = {.arena = &arena};
    charge_revisions(txn);
    book_charges(txn, &nets);
    GArray *postings = store_effects(txn)->postings;
    for (guint i = 0; i < postings->len; i++) {
        const struct posting *posting = &g_array_index(postings, struct posting, i);
        ledger_book(txn, posting);
        if (!posting->unjudged)
            add_to_net(&nets, posting->account, &posting->change);
    }
    g_array_set_size(postings, 0);
    int code = 0;
    for (size_t i = 0; code == 0 && i < nets.items_count; i++)
        code = accounts_judge(txn, nets.items[i].account, &nets.items[i].change, enforce, error);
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

void usage_set_quota(struct txn *txn, uint64_t directory, const struct quota_row *quota)
{
    if (quota && !store_get(txn, TABLE_QUOTAS, KEY(directory), NULL, NULL))
        book_pending(txn, true);
    if (quota)
        store_put(txn, TABLE_QUOTAS, KEY(directory), quota);
    else
        store_delete(txn, TABLE_QUOTAS, KEY(directory));
}
