/* Reading. A value that does not fit into one cell is cut into numbered pieces under one key. */
#include <string.h>

#include "master/store/tree/cursor.h"

struct place bookmark_place(const struct bookmark *bookmark)
{
    return (struct place){{bookmark->key, bookmark->length}, bookmark->piece};
}

void bookmark_set(struct bookmark *bookmark, unsigned tree, struct place place)
{
    INVARIANT(place.key.length <= CELL_KEY_MAX);
    bookmark->tree = tree;
    bookmark->length = place.key.length;
    bookmark->piece = place.piece;
    if (place.key.length > 0)
        memmove(bookmark->key, place.key.data, place.key.length);
}

void forest_open(struct forest *forest, struct pager *pager, struct version *version)
{
    *forest = (struct forest){.pager = pager, .version = version, .roots = version->roots};
}

void forest_close(struct forest *forest)
{
    for (size_t tree = 0; tree < forest->pager->trees; tree++) {
        struct cursor *cursor = forest->cursors[tree];
        for (size_t depth = 0; cursor && depth < HEIGHT_MAX && cursor->pages[depth]; depth++)
            page_release(cursor->pages[depth]);
        if (cursor)
            g_free(cursor);
    }
    for (size_t i = 0; i < MIN(forest->pinned, FOREST_PINS); i++)
        page_release(forest->pins[i]);
    forest->version->readers--;
}

static void pin(struct forest *forest, struct page *page)
{
    struct page **slot = &forest->pins[forest->pinned++ % FOREST_PINS];
    page_release(*slot);
    *slot = page;
}

void forest_keep(struct forest *forest, struct bytes *bytes)
{
    pin(forest, page_new_holder(bytes));
}

struct cursor *cursor_of(struct forest *forest, unsigned tree)
{
    if (!forest->cursors[tree]) {
        forest->cursors[tree] = g_new0(struct cursor, 1);
        forest->cursors[tree]->tree = tree;
    }
    return forest->cursors[tree];
}

int forest_load(struct forest *forest, struct link link, unsigned level, struct page **page)
{
    if (link.number == LINK_DIRTY) {
        *page = page_hold(forest->edits->dirty->pdata[link.birth]);
        return 0;
    }
    int code = pager_load(forest->pager, link, page);
    if (code < 0 || page_level(*page) == level)
        return code;
    page_release(g_steal_pointer(page));
    return -E_DAMAGED;
}

struct link cursor_link(const struct forest *forest, const struct cursor *cursor, unsigned depth)
{
    return depth == 0 ? forest->roots[cursor->tree].link
                      : page_link(cursor->pages[depth - 1], cursor->at[depth - 1]);
}

void cursor_set_page(struct forest *forest, struct cursor *cursor, unsigned depth,
                     struct page *page)
{
    struct page *last = cursor->pages[depth];
    cursor->pages[depth] = page;
    if (last && page_level(last) == 0)
        pin(forest, last);
    else
        page_release(last);
}

void cursor_find_next(const struct cursor *cursor, unsigned depth, struct bookmark *next)
{
    while (depth > 0 && cursor->at[depth - 1] + 1 == page_count(cursor->pages[depth - 1]))
        depth--;
    if (depth == 0)
        bookmark_set(next, cursor->tree + 1, (struct place){0});
    else
        bookmark_set(next, cursor->tree,
                     page_cell(cursor->pages[depth - 1], cursor->at[depth - 1] + 1).place);
}

/* Adds one page to the path. */
static int deepen(struct forest *forest, struct cursor *cursor, const struct place *sought)
{
    struct link link = cursor_link(forest, cursor, cursor->depth);
    struct page *page = cursor->pages[cursor->depth];
    if (!page || !link_equal(page->link, link)) {
        unsigned level = forest->roots[cursor->tree].height - cursor->depth - 1;
        int code = forest_load(forest, link, level, &page);
        if (code < 0) {
            forest->faulty = link;
            bookmark_set(&forest->fault, cursor->tree, *sought);
            cursor_find_next(cursor, cursor->depth, &forest->after_fault);
            return code;
        }
        cursor_set_page(forest, cursor, cursor->depth, page);
    }
    cursor->depth++;
    return 0;
}

int cursor_descend(struct forest *forest, struct cursor *cursor, const struct place *place,
                   unsigned depth)
{
    for (cursor->depth = 0; cursor->depth < depth;) {
        int code = deepen(forest, cursor, place);
        if (code < 0)
            return code;
        const struct page *page = cursor->pages[cursor->depth - 1];
        cursor->at[cursor->depth - 1] =
            page_level(page) > 0 ? page_route(page, place) : page_search(page, place);
    }
    return 0;
}

static struct page *leaf_of(const struct cursor *cursor)
{
    return cursor->pages[cursor->depth - 1];
}

static struct cell cell_of(const struct cursor *cursor)
{
    return page_cell(leaf_of(cursor), cursor->at[cursor->depth - 1]);
}

static bool is_on_cell(const struct forest *forest, const struct cursor *cursor)
{
    return cursor->depth == forest->roots[cursor->tree].height &&
           cursor->at[cursor->depth - 1] < page_count(leaf_of(cursor));
}

static bool is_on_last_leaf(const struct cursor *cursor)
{
    for (unsigned depth = 0; depth + 1 < cursor->depth; depth++)
        if (cursor->at[depth] + 1 < page_count(cursor->pages[depth]))
            return false;
    return true;
}

int cursor_place(struct forest *forest, struct cursor *cursor, const struct place *place)
{
    unsigned height = forest->roots[cursor->tree].height;
    bool near = cursor->depth == height &&
                page_search_near(leaf_of(cursor), place, &cursor->at[height - 1]) &&
                (is_on_cell(forest, cursor) || is_on_last_leaf(cursor));
    return near ? 0 : cursor_descend(forest, cursor, place, height);
}

/* To the nearest cell of the neighbouring leaf, unless that leaf starts beyond the prefix. */
static int cross(struct forest *forest, struct cursor *cursor, bool forwards, struct bytes prefix)
{
    unsigned height = cursor->depth, depth = height - 1;
    while (depth > 0 &&
           cursor->at[depth - 1] == (forwards ? page_count(cursor->pages[depth - 1]) - 1 : 0))
        depth--;
    if (depth == 0)
        return -ENOENT;
    unsigned *at = &cursor->at[depth - 1];
    const struct place border = page_cell(cursor->pages[depth - 1], *at + forwards).place;
    if (!bytes_start_with(border.key, prefix))
        return -ENOENT;
    *at = forwards ? *at + 1 : *at - 1;
    for (cursor->depth = depth; cursor->depth < height;) {
        int code = deepen(forest, cursor, &border);
        if (code < 0)
            return code;
        cursor->at[cursor->depth - 1] = forwards ? 0 : page_count(leaf_of(cursor)) - 1;
    }
    return 0;
}

static int step_forwards(struct forest *forest, struct cursor *cursor, struct bytes prefix)
{
    cursor->at[cursor->depth - 1]++;
    return is_on_cell(forest, cursor) ? 0 : cross(forest, cursor, true, prefix);
}

/* Joins the pieces of the row whose first one the cursor is on, with its key in front. However many
 * leaves that takes, it costs the forest two pins. */
static int gather(struct forest *forest, struct cursor *cursor, struct bytes *key,
                  struct bytes *value)
{
    struct cell cell = cell_of(cursor);
    size_t key_length = cell.place.key.length;
    g_autoptr(GByteArray) row = g_byte_array_new();
    g_byte_array_append(row, cell.place.key.data, (guint)(key_length + cell.value.length));
    struct forest aside = {.pager = forest->pager, .roots = forest->roots, .edits = forest->edits};
    pin(forest, page_hold(leaf_of(cursor)));
    int code = 0;
    while (code == 0 && cell.more) {
        code = step_forwards(&aside, cursor, (struct bytes){0});
        if (code == 0) {
            cell = cell_of(cursor);
            g_byte_array_append(row, cell.value.data, (guint)cell.value.length);
        }
    }
    for (size_t i = 0; i < MIN(aside.pinned, FOREST_PINS); i++)
        page_release(aside.pins[i]);
    if (code < 0) {
        forest->faulty = aside.faulty;
        forest->fault = aside.fault;
        forest->after_fault = aside.after_fault;
        return code == -ENOENT ? -E_DAMAGED : code;
    }
    struct bytes whole = {row->data, row->len};
    forest_keep(forest, &whole);
    *key = (struct bytes){whole.data, key_length};
    *value = (struct bytes){whole.data + key_length, row->len - key_length};
    return 0;
}

static int yield(struct forest *forest, struct cursor *cursor, struct bytes *key,
                 struct bytes *value)
{
    const struct cell cell = cell_of(cursor);
    if (cell.more)
        return gather(forest, cursor, key, value);
    *key = cell.place.key;
    *value = cell.value;
    return 0;
}

int forest_find(struct forest *forest, unsigned tree, struct bytes key, struct bytes *value)
{
    if (forest->roots[tree].height == 0)
        return -ENOENT;
    struct cursor *cursor = cursor_of(forest, tree);
    const struct place place = {{key.data, key.length}, 0};
    int code = cursor_place(forest, cursor, &place);
    if (code < 0)
        return code;
    bool more;
    if (!page_match(leaf_of(cursor), cursor->at[cursor->depth - 1], &place, value, &more))
        return -ENOENT;
    return more ? gather(forest, cursor, &(struct bytes){0}, value) : 0;
}

static int seek_forwards(struct forest *forest, struct cursor *cursor, struct place from,
                         struct bytes prefix)
{
    /* A walk goes on from the row that it has just been given. */
    if (from.piece == PIECE_BEYOND && is_on_cell(forest, cursor) && !cell_of(cursor).more &&
        bytes_compare(cell_of(cursor).place.key, from.key) == 0)
        return step_forwards(forest, cursor, prefix);
    int code = cursor_place(forest, cursor, &from);
    return code < 0 || is_on_cell(forest, cursor) ? code : cross(forest, cursor, true, prefix);
}

static int seek_backwards(struct forest *forest, struct cursor *cursor, struct place from,
                          struct bytes prefix)
{
    int code = cursor_place(forest, cursor, &from);
    if (code == 0 && cursor->at[cursor->depth - 1] > 0)
        cursor->at[cursor->depth - 1]--;
    else if (code == 0)
        code = cross(forest, cursor, false, prefix);
    if (code < 0 || cell_of(cursor).place.piece == 0)
        return code;
    struct bookmark start;
    bookmark_set(&start, cursor->tree, (struct place){cell_of(cursor).place.key, 0});
    from = bookmark_place(&start);
    code = cursor_place(forest, cursor, &from);
    return code == 0 && !is_on_cell(forest, cursor) ? -E_DAMAGED : code;
}

int forest_seek(struct forest *forest, unsigned tree, enum direction direction, size_t prefix,
                struct bytes *key, struct bytes *value)
{
    if (forest->roots[tree].height == 0)
        return -ENOENT;
    struct cursor *cursor = cursor_of(forest, tree);
    const struct place from = {*key,
                               direction == AFTER || direction == AT_OR_BEFORE ? PIECE_BEYOND : 0};
    const struct bytes shared = {key->data, prefix};
    int code = direction == AT_OR_AFTER || direction == AFTER
                   ? seek_forwards(forest, cursor, from, shared)
                   : seek_backwards(forest, cursor, from, shared);
    if (code == 0 && !bytes_start_with(cell_of(cursor).place.key, shared))
        code = -ENOENT;
    return code < 0 ? code : yield(forest, cursor, key, value);
}
