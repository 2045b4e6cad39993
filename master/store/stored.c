#include "master/store/stored.h"

#include "master/store/conversion.h"
#include "master/store/health_private.h"
#include "master/store/tree/edit.h"
#include "master/store/tree/walk.h"

static void note_unreadable(struct txn *txn, int code)
{
    struct error cause;
    health_note_page(txn->store, txn->forest.faulty, &txn->forest.fault, code, &cause);
    if (txn->damage.message[0] == '\0')
        txn->damage = cause;
    txn->unreadable++;
    txn->unreadable_code = code;
}

static bool was_read(struct txn *txn, int code)
{
    if (code == 0 || code == -ENOENT)
        return code == 0;
    if (txn->forest.version->revoked)
        txn->failure = -E_BUSY;
    else
        note_unreadable(txn, code);
    return false;
}

void stored_note_change(struct txn *txn, int code)
{
    if (code == 0 || code == -ENOENT)
        return;
    if (txn->forest.faulty.number != 0)
        note_unreadable(txn, code);
    txn->failure = code;
}

static bool may_change(struct txn *txn)
{
    if (txn->unreadable == 0)
        txn->forest.faulty = (struct link){0};
    return txn->failure == 0;
}

bool stored_find(struct txn *txn, enum table table, struct bytes key, struct bytes *value)
{
    *value = (struct bytes){0};
    if (txn->failure != 0)
        return false;
    int code = forest_find(&txn->forest, tree_of(table), key, value);
    if (code == -ENOENT && txn->format1 && (code = conversion_find(txn, table, key, value)) == 0)
        forest_keep(&txn->forest, value);
    return was_read(txn, code);
}

/* No key is in both places. */
static int seek_in_both(struct txn *txn, enum table table, enum direction direction, size_t prefix,
                        struct bytes *key, struct bytes *value)
{
    struct bookmark from;
    bookmark_set(&from, 0, (struct place){*key, 0});
    struct bytes old_key = bookmark_place(&from).key, new_key = old_key, old_value;
    int old = conversion_seek(txn, table, direction, prefix, &old_key, &old_value);
    if (old < 0 && old != -ENOENT)
        return old;
    int code = forest_seek(&txn->forest, tree_of(table), direction, prefix, &new_key, value);
    bool forwards = direction == AT_OR_AFTER || direction == AFTER;
    if (old == 0 &&
        (code == -ENOENT || (code == 0 && (bytes_compare(old_key, new_key) < 0) == forwards))) {
        *key = old_key;
        *value = old_value;
        forest_keep(&txn->forest, key);
        forest_keep(&txn->forest, value);
        return 0;
    }
    if (code == 0)
        *key = new_key;
    return code;
}

bool stored_seek(struct txn *txn, enum table table, enum direction direction, size_t prefix,
                 struct bytes *key, struct bytes *value)
{
    if (txn->failure != 0)
        return false;
    return was_read(txn, txn->format1 ? seek_in_both(txn, table, direction, prefix, key, value)
                                      : forest_seek(&txn->forest, tree_of(table), direction, prefix,
                                                    key, value));
}

uint64_t stored_count(struct txn *txn, enum table table)
{
    uint64_t old = 0;
    if (txn->format1 && txn->failure == 0)
        was_read(txn, conversion_count(txn, table, &old));
    return txn->forest.roots[tree_of(table)].rows + old;
}

void stored_put(struct txn *txn, enum table table, struct bytes key, struct bytes value,
                bool insist)
{
    if (txn->format1 && may_change(txn))
        stored_note_change(txn, conversion_supersede(txn, table, key));
    if (may_change(txn))
        stored_note_change(txn, edit_put(&txn->forest, tree_of(table), key, value, insist));
}

void stored_erase(struct txn *txn, enum table table, struct bytes key, bool insist)
{
    if (txn->format1 && may_change(txn))
        stored_note_change(txn, conversion_supersede(txn, table, key));
    if (may_change(txn))
        stored_note_change(txn, edit_erase(&txn->forest, tree_of(table), key, insist));
}

void stored_clear(struct txn *txn, enum table table)
{
    if (txn->format1 && may_change(txn))
        stored_note_change(txn, conversion_forget(txn, table));
    if (may_change(txn))
        walk_clear(&txn->forest, tree_of(table));
}
