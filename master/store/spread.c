#include "master/store/spread.h"

#include "common/wire/inode_numbers.h"
#include "master/store/credits.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "master/store/usage.h"

enum {
    FEW_NAMES = 32
};

static bool find(struct txn *txn, enum table table, uint64_t ino, struct arena *arena, void *row)
{
    return store_count(txn, table) > 0 && store_get(txn, table, KEY(ino), arena, row);
}

static uint64_t charged_in(const struct spread_row *spread, uint64_t directory)
{
    return directory < spread->cursor ? spread->to : spread->from;
}

uint64_t spread_charged(struct txn *txn, const struct attr *file, uint64_t directory)
{
    struct spread_row spread;
    return find(txn, TABLE_SPREADS, file->ino, NULL, &spread) ? charged_in(&spread, directory)
                                                              : file->allocated;
}

static void add_unbooked(struct txn *txn, uint64_t account, uint64_t bytes)
{
    struct quota_row quota;
    if (bytes == 0 || !store_get(txn, TABLE_QUOTAS, KEY(account), NULL, &quota))
        return;
    quota.unbooked += bytes;
    store_put(txn, TABLE_QUOTAS, KEY(account), &quota);
}

/* Adds to each byte quota on or above the directory. Both numbers are modulo 2^64. */
static void tally(struct txn *txn, uint64_t directory, uint64_t names, uint64_t unbooked,
                  struct arena *arena, struct name_counts *counts)
{
    for (uint64_t account; (account = credits_next_account(txn, &directory)) != 0;) {
        size_t i = 0;
        while (i < counts->quotas_count && counts->quotas[i].directory != account)
            i++;
        if (i == counts->quotas_count)
            ARENA_PUSH(arena, counts->quotas)->directory = account;
        counts->quotas[i].names += names;
        if (counts->quotas[i].names == 0)
            counts->quotas[i] = counts->quotas[--counts->quotas_count];
        add_unbooked(txn, account, unbooked);
    }
}

/* An array that has been unpacked cannot grow. */
static bool get_counts(struct txn *txn, uint64_t ino, struct arena *arena,
                       struct name_counts *counts)
{
    struct name_counts stored;
    *counts = (struct name_counts){0};
    if (!find(txn, TABLE_NAME_COUNTS, ino, arena, &stored))
        return false;
    for (size_t i = 0; i < stored.quotas_count; i++)
        *ARENA_PUSH(arena, counts->quotas) = stored.quotas[i];
    return true;
}

void spread_note_name(struct txn *txn, const struct attr *file, uint64_t directory, int sign)
{
    SCOPED_ARENA(arena);
    struct name_counts counts;
    if (!get_counts(txn, file->ino, &arena, &counts))
        return;
    uint64_t unbooked = file->allocated - spread_charged(txn, file, directory);
    tally(txn, directory, (uint64_t)sign, (uint64_t)sign * unbooked, &arena, &counts);
    if (sign < 0 && file->nlink == 1)
        store_delete(txn, TABLE_NAME_COUNTS, KEY(file->ino));
    else
        store_put(txn, TABLE_NAME_COUNTS, KEY(file->ino), &counts);
}

struct name_counts spread_count_names(struct txn *txn, const struct inode_row *file,
                                      uint64_t stored, struct arena *arena)
{
    uint64_t ino = file->attr.ino;
    struct name_counts counts = {0};
    struct spread_row spread;
    if (store_count(txn, TABLE_QUOTAS) == 0 || get_counts(txn, ino, arena, &counts))
        return counts;
    bool spreading = find(txn, TABLE_SPREADS, ino, NULL, &spread);
    struct parent_walk walk;
    for (entries_start_parents(&walk, txn, file, 0); entries_next_parent(&walk);)
        tally(txn, walk.directory, walk.names,
              spreading ? walk.names * (stored - charged_in(&spread, walk.directory)) : 0, arena,
              &counts);
    if (spreading || (file->attr.nlink > FEW_NAMES && ino_is_live(ino)))
        store_put(txn, TABLE_NAME_COUNTS, KEY(ino), &counts);
    return counts;
}

static void forget_counts(struct txn *txn)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_NAME_COUNTS, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct name_counts counts;
        scan_row(&scan, &arena, &counts);
        for (size_t i = 0; i < counts.quotas_count; i++) {
            struct quota_row quota;
            store_get(txn, TABLE_QUOTAS, KEY(counts.quotas[i].directory), NULL, &quota);
            add_unbooked(txn, counts.quotas[i].directory, -quota.unbooked);
        }
        store_delete(txn, TABLE_NAME_COUNTS, &scan.key);
    }
}

void spread_recount(struct txn *txn)
{
    forget_counts(txn);
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SPREADS, NULL, 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct inode_row file;
        if (inodes_peek(txn, key_number(&scan.key, 0), &arena, &file) && file.link_hint != 0)
            spread_count_names(txn, &file, file.attr.allocated, &arena);
    }
}

bool spread_growth(struct txn *txn, const struct inode_row *file, uint64_t before)
{
    if (!find(txn, TABLE_SPREADS, file->attr.ino, NULL, NULL)) {
        if (file->attr.nlink <= FEW_NAMES || store_follows_format1(txn))
            return false;
        store_put(txn, TABLE_SPREADS, KEY(file->attr.ino), &(struct spread_row){.from = before});
    }
    SCOPED_ARENA(arena);
    const struct name_counts counts = spread_count_names(txn, file, before, &arena);
    for (size_t i = 0; i < counts.quotas_count; i++) {
        uint64_t bytes = counts.quotas[i].names * (file->attr.allocated - before);
        add_unbooked(txn, counts.quotas[i].directory, bytes);
        usage_note_unbooked(txn, counts.quotas[i].directory, bytes);
    }
    return true;
}

static void charge_name(struct txn *txn, uint64_t directory, uint64_t bytes, bool counted)
{
    usage_charge_bytes(txn, directory, bytes);
    for (uint64_t account; counted && (account = credits_next_account(txn, &directory)) != 0;)
        add_unbooked(txn, account, -bytes);
}

/* The cursor can only stand between two directories. True at the end of the pass. */
static bool pass(struct txn *txn, const struct inode_row *file, struct spread_row *spread,
                 size_t *budget)
{
    bool counted = find(txn, TABLE_NAME_COUNTS, file->attr.ino, NULL, NULL);
    if (spread->cursor == 0)
        spread->to = file->attr.allocated;
    uint64_t change = spread->to - spread->from;
    struct parent_walk walk;
    entries_start_parents(&walk, txn, file, spread->cursor);
    for (; change != 0 && *budget > 0 && entries_next_parent(&walk); (*budget)--) {
        charge_name(txn, walk.directory, walk.names * change, counted);
        spread->cursor = walk.directory + 1;
    }
    if (change != 0 && (walk.more || walk.own != 0))
        return false;
    *spread = (struct spread_row){.from = spread->to};
    return true;
}

uint64_t spread_advance(struct txn *txn, uint64_t ino, size_t names)
{
    struct scan scan;
    for (scan_start(&scan, txn, TABLE_SPREADS, KEY(ino), 0); scan_next(&scan);) {
        SCOPED_ARENA(arena);
        struct spread_row spread;
        struct inode_row file;
        ino = key_number(&scan.key, 0);
        if (names == 0)
            return ino;
        scan_row(&scan, NULL, &spread);
        bool named = inodes_peek(txn, ino, &arena, &file) && file.link_hint != 0;
        bool ended = !named || pass(txn, &file, &spread, &names);
        if (!named || (ended && spread.from == file.attr.allocated))
            store_delete(txn, TABLE_SPREADS, &scan.key);
        else
            store_put(txn, TABLE_SPREADS, &scan.key, &spread);
        if (!ended)
            return ino;
        names -= names > 0;
    }
    return 0;
}
