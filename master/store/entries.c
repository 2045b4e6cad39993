/* Most inodes have one name, so the way back to it is in the inode's own row, as the start of
 * the entry's key. Only further names cost a row in TABLE_LINKS. */
#include "master/store/entries.h"

#include <inttypes.h>
#include <string.h>

#include "common/wire/names.h"
#include "master/store/anchors.h"
#include "master/store/history.h"
#include "master/store/inodes.h"

enum {
    TYPE_SHIFT = 12,
    HINT_SHIFT = 35,
    PATH_DEPTH_MAX = 4096
};

static uint64_t cookie_of(struct txn *txn, const char *name)
{
    return name_cookie(store_header(txn)->cluster, name);
}

uint32_t entries_hint_of(uint64_t cookie)
{
    return (uint32_t)(cookie >> HINT_SHIFT) + 1;
}

uint32_t entries_hint(struct txn *txn, const char *name)
{
    return entries_hint_of(cookie_of(txn, name));
}

/* The rows of a snapshot have the live numbers. */
static struct entry entry_of(uint64_t directory, const char *name, const struct entry_row *row)
{
    bool old = row->ino != 0 && ino_is_in_snapshot(directory);
    return (struct entry){name, old ? ino_in_snapshot(row->ino, ino_slot(directory)) : row->ino,
                          row->type << TYPE_SHIFT};
}

bool entries_get(struct txn *txn, uint64_t directory, const char *name, struct entry *entry)
{
    struct entry_row row;
    store_get(txn, TABLE_ENTRIES, key_add_name(KEY(directory, cookie_of(txn, name)), name), NULL,
              &row);
    *entry = entry_of(directory, name, &row);
    return row.ino != 0;
}

uint64_t entries_find(struct txn *txn, uint64_t directory, const char *name)
{
    struct entry entry;
    entries_get(txn, directory, name, &entry);
    return entry.ino;
}

static void note_name(struct txn *txn, uint64_t directory, uint64_t cookie)
{
    struct touch *touch = store_touch(txn, directory);
    if (touch->names < G_N_ELEMENTS(touch->cookies))
        touch->cookies[touch->names] = cookie;
    touch->names++;
}

void entries_add(struct txn *txn, uint64_t directory, const char *name, struct inode_row *inode)
{
    uint64_t cookie = cookie_of(txn, name);
    const struct entry_row row = {inode->attr.ino, inode->attr.mode >> TYPE_SHIFT};
    store_put(txn, TABLE_ENTRIES, key_add_name(KEY(directory, cookie), name), &row);
    note_name(txn, directory, cookie);
    history_note_move(txn, inode);
    if (inode->link_hint != 0) {
        store_put(txn, TABLE_LINKS, key_add_name(KEY(row.ino, directory), name), NULL);
    } else {
        inode->link_parent = directory;
        inode->link_hint = entries_hint_of(cookie);
    }
}

void entries_remove(struct txn *txn, uint64_t directory, const char *name, struct inode_row *inode)
{
    uint64_t ino = inode->attr.ino, cookie = cookie_of(txn, name);
    store_delete(txn, TABLE_ENTRIES, key_add_name(KEY(directory, cookie), name));
    note_name(txn, directory, cookie);
    history_note_move(txn, inode);
    if (store_delete(txn, TABLE_LINKS, key_add_name(KEY(ino, directory), name)))
        return;
    inode->link_hint = 0;
    struct scan others;
    scan_start(&others, txn, TABLE_LINKS, KEY(ino), 1);
    if (scan_next(&others)) {
        inode->link_parent = key_number(&others.key, 1);
        inode->link_hint = entries_hint_of(cookie_of(txn, key_name(&others.key, 2)));
        store_delete(txn, TABLE_LINKS, &others.key);
    }
}

void entries_start(struct scan *scan, struct txn *txn, uint64_t directory, uint64_t cookie)
{
    scan_start(scan, txn, TABLE_ENTRIES, KEY(directory, cookie + 1), 1);
}

void entries_start_at_hint(struct scan *scan, struct txn *txn, uint64_t directory, uint32_t hint)
{
    scan_start(scan, txn, TABLE_ENTRIES, KEY(directory, (uint64_t)(hint - 1) << HINT_SHIFT), 1);
}

bool entries_next(struct scan *scan, struct entry *entry, uint64_t *cookie)
{
    if (!scan_next(scan))
        return false;
    struct entry_row row;
    scan_row(scan, NULL, &row);
    *entry = entry_of(key_number(&scan->key, 0), key_name(&scan->key, 2), &row);
    *cookie = key_number(&scan->key, 1);
    return true;
}

bool entries_after(struct txn *txn, uint64_t directory, const char *name, struct arena *arena,
                   struct entry *entry)
{
    struct scan scan;
    uint64_t cookie = name[0] != '\0' ? cookie_of(txn, name) : 0;
    scan_start(&scan, txn, TABLE_ENTRIES, key_add_name(KEY(directory, cookie), name), 1);
    while (entries_next(&scan, entry, &cookie)) {
        if (strcmp(entry->name, name) != 0) {
            entry->name = arena_text(arena, entry->name);
            return true;
        }
    }
    return false;
}

void entries_start_parents(struct parent_walk *walk, struct txn *txn, const struct inode_row *inode,
                           uint64_t from)
{
    walk->own = inode->link_hint != 0 && inode->link_parent >= from ? inode->link_parent : 0;
    walk->more = inode->attr.nlink > 1;
    if (!walk->more)
        return;
    scan_start(&walk->links, txn, TABLE_LINKS, KEY(inode->attr.ino, from), 1);
    walk->more = scan_next(&walk->links);
}

bool entries_next_parent(struct parent_walk *walk)
{
    uint64_t linked = walk->more ? key_number(&walk->links.key, 1) : UINT64_MAX;
    bool own = walk->own != 0 && walk->own <= linked;
    walk->directory = own ? walk->own : linked;
    walk->own = own ? 0 : walk->own;
    for (walk->names = own; walk->more && key_number(&walk->links.key, 1) == walk->directory;
         walk->more = scan_next(&walk->links))
        walk->names++;
    return walk->names > 0;
}

uint64_t entries_count_before(struct txn *txn, const struct inode_row *inode, uint64_t directory,
                              uint32_t hint)
{
    uint64_t count = inode->link_parent == directory && inode->link_hint < hint;
    struct scan links;
    for (scan_start(&links, txn, TABLE_LINKS, KEY(inode->attr.ino, directory), 2);
         scan_next(&links);)
        count += entries_hint(txn, key_name(&links.key, 2)) < hint;
    return count;
}

const char *entries_name(struct txn *txn, const struct inode_row *inode, struct arena *arena)
{
    struct scan scan;
    struct entry entry;
    uint64_t cookie;
    if (ino_is_shelf(inode->attr.ino))
        return SNAPSHOTS_NAME;
    if (inode->link_hint == 0)
        return NULL;
    entries_start_at_hint(&scan, txn, inode->link_parent, inode->link_hint);
    while (entries_next(&scan, &entry, &cookie) && entries_hint_of(cookie) == inode->link_hint)
        if (entry.ino == inode->attr.ino)
            return arena_text(arena, entry.name);
    return NULL;
}

size_t entries_lineage(struct txn *txn, uint64_t directory, struct arena *arena, uint64_t **lineage)
{
    uint64_t *found = NULL;
    size_t found_count = 0;
    struct inode_row at = {.link_parent = directory};
    while (at.link_parent != ROOT_INO && found_count <= store_header(txn)->inodes) {
        *ARENA_PUSH(arena, found) = at.link_parent;
        if (!inodes_peek(txn, at.link_parent, arena, &at))
            break;
    }
    *ARENA_PUSH(arena, found) = ROOT_INO;
    for (size_t i = 0, j = found_count - 1; i < j; i++, j--) {
        uint64_t swapped = found[i];
        found[i] = found[j];
        found[j] = swapped;
    }
    *lineage = found;
    return found_count;
}

const char *entries_path(struct txn *txn, uint64_t ino, struct arena *arena)
{
    if (ino == ROOT_INO)
        return "/";
    g_autoptr(GString) path = g_string_new(NULL);
    for (unsigned depth = 0; ino != ROOT_INO; depth++) {
        struct inode_row inode = {0};
        struct orphan_row orphan;
        struct trash_row item;
        const char *name = NULL;
        if (depth < PATH_DEPTH_MAX && inodes_peek(txn, ino, arena, &inode))
            name = entries_name(txn, &inode, arena);
        if (!name && inode.trash != 0 &&
            store_get(txn, TABLE_TRASH, KEY(inode.trash), arena, &item)) {
            anchors_complete_item(txn, &item, arena);
            return arena_printf(arena, "%s%s", item.path, depth == 0 ? " (deleted)" : path->str);
        }
        if (!name && depth < PATH_DEPTH_MAX &&
            store_get(txn, TABLE_ORPHANS, KEY(ino), arena, &orphan))
            name = depth == 0 ? arena_printf(arena, "%s (deleted)", orphan.name) : orphan.name;
        if (!name)
            return arena_printf(arena, "<inode %" PRIu64 ">%s", ino, path->str);
        g_string_prepend_c(g_string_prepend(path, name), '/');
        ino = inode.link_parent;
    }
    return arena_text(arena, path->str);
}
