#include "master/store/tree_walk.h"

#include <sys/stat.h>

#include "master/store/entries.h"
#include "master/store/extents.h"

enum {
    ROWS_AT_ONCE = 1024
};

/* An inode, and how far it has been read. */
struct place {
    uint64_t ino;
    bool directory;
    uint64_t from; /* a cookie or an offset */
};

static void read_directory(struct txn *txn, struct place place, GArray *stack)
{
    struct scan scan;
    struct entry entry;
    uint64_t cookie = 0;
    size_t count = 0;
    entries_start(&scan, txn, place.ino, place.from);
    guint bottom = stack->len;
    while (entries_next(&scan, &entry, &cookie)) {
        /* The rest goes under its children, which keeps the stack as small as the tree is deep. */
        if (count++ >= ROWS_AT_ONCE && cookie != place.from) {
            g_array_insert_val(stack, bottom, place);
            return;
        }
        place.from = cookie;
        struct place child = {entry.ino, S_ISDIR(entry.type), 0};
        if (child.directory || S_ISREG(entry.type))
            g_array_append_val(stack, child);
    }
}

static size_t read_file(struct txn *txn, struct place place, GArray *stack, struct extent *extents)
{
    struct extent_walk walk;
    size_t count = 0;
    extents_of_file(&walk, txn, place.ino, place.from);
    while (count < ROWS_AT_ONCE && extents_next(&walk))
        extents[count++] = walk.extent;
    if (count == ROWS_AT_ONCE) {
        place.from = walk.extent.offset + walk.extent.length;
        g_array_append_val(stack, place);
    }
    return count;
}

int tree_walk_extents(struct store *store, uint64_t top, extent_visitor visit, void *context,
                      struct error *error)
{
    /* A file has no entries and a directory no extents, so the top may be taken for both. */
    const struct place tops[] = {{top, false, 0}, {top, true, 0}};
    g_autoptr(GArray) stack = g_array_new(false, false, sizeof(struct place));
    g_autofree struct extent *extents = g_new(struct extent, ROWS_AT_ONCE);
    g_array_append_vals(stack, tops, G_N_ELEMENTS(tops));
    while (stack->len > 0) {
        struct place place = g_array_index(stack, struct place, stack->len - 1);
        g_array_set_size(stack, stack->len - 1);
        struct txn *txn = NULL;
        size_t count = 0;
        int code = store_begin_read(store, &txn, error);
        if (code)
            return code;
        if (place.directory)
            read_directory(txn, place, stack);
        else
            count = read_file(txn, place, stack, extents);
        code = store_end(txn, error);
        if (code)
            return code;
        for (size_t i = 0; i < count; i++)
            if (!visit(context, place.ino, &extents[i]))
                return 0;
    }
    return 0;
}
