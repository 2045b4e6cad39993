#include "master/diff/side.h"

#include <string.h>
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "master/state/access.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"

void side_free(struct side *side)
{
    if (side->spots)
        g_hash_table_destroy(side->spots);
}

uint64_t side_number(const struct side *side, uint64_t ino)
{
    return side->epoch == UINT64_MAX ? ino : ino_in_snapshot(ino, side->epoch);
}

bool side_inode(const struct side *side, uint64_t ino, struct arena *arena, struct inode_row *row)
{
    return ino != 0 && ino_is_live(ino) &&
           inodes_peek(side->txn, side_number(side, ino), arena, row);
}

uint64_t side_find(const struct side *side, uint64_t directory, const char *name)
{
    return ino_origin(entries_find(side->txn, side_number(side, directory), name));
}

struct climb {
    struct spot *spot;
    struct inode_row row;
};

static void enter(struct side *side, const struct climb *step, const struct spot *parent)
{
    struct spot *spot = step->spot;
    spot->parent = parent;
    spot->name = parent ? entries_name(side->txn, &step->row, side->arena) : "";
    spot->inside = spot->name != NULL;
    spot->open = spot->inside && (!parent || parent->open) &&
                 access_allows(side->txn, side->actor, &step->row.attr, R_OK | X_OK);
    if (!spot->inside)
        store_damaged(side->txn, "no entry leads to directory", spot->ino);
}

/* Each directory counts as outside until the way up has reached the top, so a circle ends too. */
const struct spot *side_spot(struct side *side, uint64_t directory)
{
    SCOPED_ARENA(arena);
    struct climb *way = NULL;
    size_t way_count = 0;
    const struct spot *above;
    if (!side->spots)
        side->spots = g_hash_table_new(g_int64_hash, g_int64_equal);
    for (uint64_t at = directory; !(above = g_hash_table_lookup(side->spots, &at));) {
        struct climb step = {.spot = ARENA_NEW(side->arena, struct spot, 1)};
        step.spot->ino = at;
        g_hash_table_add(side->spots, step.spot);
        if (!side_inode(side, at, &arena, &step.row) || !S_ISDIR(step.row.attr.mode))
            continue;
        if (at == side->top) {
            enter(side, &step, NULL);
        } else if (step.row.link_hint != 0) {
            *ARENA_PUSH(&arena, way) = step;
            at = ino_origin(step.row.link_parent);
        }
    }
    for (; way_count > 0 && above->inside; above = way[way_count].spot)
        enter(side, &way[--way_count], above);
    return g_hash_table_lookup(side->spots, &directory);
}

void side_start_edges(struct edge_walk *walk, struct side *side, uint64_t ino, struct arena *arena)
{
    *walk = (struct edge_walk){.side = side, .arena = arena};
    walk->own = side_inode(side, ino, arena, &walk->inode) && walk->inode.attr.nlink != 0;
    scan_start(&walk->links, side->txn, TABLE_LINKS, KEY(walk->inode.attr.ino), 1);
}

static bool find_own_edge(struct edge_walk *walk)
{
    const struct inode_row *inode = &walk->inode;
    if (S_ISDIR(inode->attr.mode)) {
        const struct spot *spot = side_spot(walk->side, ino_origin(inode->attr.ino));
        walk->edge = (struct edge){spot->parent, spot->name};
        return spot->inside;
    }
    walk->edge.directory = side_spot(walk->side, ino_origin(inode->link_parent));
    return walk->edge.directory->inside &&
           (walk->edge.name = entries_name(walk->side->txn, inode, walk->arena)) != NULL;
}

bool side_next_edge(struct edge_walk *walk)
{
    bool own = walk->own;
    walk->own = false;
    if (own && find_own_edge(walk))
        return true;
    if (walk->inode.attr.nlink < 2 || S_ISDIR(walk->inode.attr.mode))
        return false;
    while (scan_next(&walk->links)) {
        walk->edge = (struct edge){side_spot(walk->side, key_number(&walk->links.key, 1)),
                                   key_name(&walk->links.key, 2)};
        if (walk->edge.directory->inside)
            return true;
    }
    return false;
}

bool side_holds(struct side *side, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct edge_walk walk;
    side_start_edges(&walk, side, ino, &arena);
    return side_next_edge(&walk);
}

const char *side_path(const struct edge *edge, struct arena *arena)
{
    size_t start = 0;
    for (const struct spot *at = edge->directory; at && at->parent; at = at->parent)
        start += strlen(at->name) + 1;
    char *path = arena_alloc(arena, start + strlen(edge->name) + 1);
    memcpy(path + start, edge->name, strlen(edge->name) + 1);
    for (const struct spot *at = edge->directory; at && at->parent; at = at->parent) {
        path[--start] = '/';
        start -= strlen(at->name);
        memcpy(path + start, at->name, strlen(at->name));
    }
    return path;
}
