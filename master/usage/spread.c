#include "master/usage/spread.h"

#include "common/wire/attr_rules.h"
#include "master/store/inodes.h"
#include "master/usage/ledger.h"
#include "master/usage/usage.h"

static bool find(struct txn *txn, uint64_t ino, struct spread_row *spread)
{
    return store_count(txn, TABLE_SPREADS) > 0 &&
           store_get(txn, TABLE_SPREADS, KEY(ino), NULL, spread);
}

uint64_t spread_charged(struct txn *txn, const struct attr *file, uint64_t directory)
{
    struct spread_row spread;
    if (!find(txn, file->ino, &spread))
        return attr_used_bytes(file);
    return directory < spread.cursor ? spread.to : spread.from;
}

bool spread_growth(struct txn *txn, const struct attr *file, uint64_t before)
{
    if (find(txn, file->ino, NULL))
        return true;
    if (file->nlink <= FEW_NAMES || store_follows_format1(txn))
        return false;
    store_put(txn, TABLE_SPREADS, KEY(file->ino), &(struct spread_row){.from = before});
    return true;
}

/* The cursor can only stand between two directories. True at the end of the pass. */
static bool pass(struct txn *txn, const struct inode_row *file, struct spread_row *spread,
                 size_t *budget)
{
    if (spread->cursor == 0)
        spread->to = attr_used_bytes(&file->attr);
    uint64_t change = spread->to - spread->from;
    struct parent_walk walk;
    entries_start_parents(&walk, txn, file, spread->cursor);
    for (; change != 0 && *budget > 0 && entries_next_parent(&walk); (*budget)--) {
        usage_charge_bytes(txn, walk.directory, walk.names * change);
        ledger_note_spread(txn, file, &walk, change);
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
        if (!named || (ended && spread.from == attr_used_bytes(&file.attr)))
            store_delete(txn, TABLE_SPREADS, &scan.key);
        else
            store_put(txn, TABLE_SPREADS, &scan.key, &spread);
        if (!ended)
            return ino;
        names -= names > 0;
    }
    return 0;
}
