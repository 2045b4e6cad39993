/* The ranges in which a file differs: those that its layers have a word on, and all past its old
 * end. Each is told apart into bytes and holes as the new instant has them. */
#include "master/diff/diff.h"

enum {
    CUT_AT = 4096 /* a range that a page has no room for is cut between two pages of the file */
};

struct range_walk {
    struct diff *diff;
    uint64_t ino;
    uint64_t common, size; /* the shorter of its two sizes, and the new one */
    struct changed_bytes layers;
};

/* The first range from `from` on that differs, and that is all bytes or all hole. */
static bool next_range(struct range_walk *walk, uint64_t from, struct changed_range *range)
{
    uint64_t start, end;
    if (from >= walk->common || !history_next_bytes(&walk->layers, from, &start, &end) ||
        start >= walk->common) {
        start = MAX(from, walk->common);
        end = walk->size;
    }
    end = MIN(end, walk->size);
    if (start >= end)
        return false;
    const struct side *side = &walk->diff->new;
    struct extent_walk extents;
    extents_of_file(&extents, side->txn, side_number(side, walk->ino), start);
    const struct extent *extent = extents_next(&extents) ? &extents.extent : NULL;
    bool hole = !extent || extent->offset > start;
    if (extent)
        end = MIN(end, hole ? extent->offset : extent->offset + extent->length);
    *range = (struct changed_range){start, end - start, hole};
    return true;
}

static void start_walk(struct range_walk *walk, const struct diff_event *event, uint64_t from)
{
    SCOPED_ARENA(arena);
    struct diff *diff = walk->diff;
    struct inode_row old, new;
    if (!side_inode(&diff->new, event->ino, &arena, &new))
        return;
    walk->size = new.attr.size;
    if (!event->kept || !side_inode(&diff->old, event->ino, &arena, &old))
        return;
    walk->common = MIN(old.attr.size, new.attr.size);
    history_changed_bytes(&walk->layers, diff->new.txn, diff->epochs, event->ino, from,
                          diff->arena);
}

bool diff_ranges(struct diff *diff, const struct diff_event *event, struct diff_room *room,
                 struct changed_range **ranges, size_t *count)
{
    struct range_walk walk = {.diff = diff, .ino = event->ino};
    struct changed_range range, *found = NULL;
    size_t found_count = 0;
    uint64_t at = event->kind == DIFF_CONTINUED ? diff->cursor.offset : 0;
    start_walk(&walk, event, at);
    bool more;
    while ((more = next_range(&walk, at, &range))) {
        struct changed_range *last = found_count > 0 ? &found[found_count - 1] : NULL;
        bool joins =
            last && last->hole == range.hole && last->offset + last->length == range.offset;
        if (!range.hole && range.length > room->bytes)
            range.length = room->bytes - MIN((range.offset + room->bytes) % CUT_AT, room->bytes);
        if (diff->work == 0 || range.length == 0 || (!joins && room->ranges == 0))
            break;
        diff->work--;
        room->bytes -= range.hole ? 0 : range.length;
        room->ranges -= !joins;
        if (joins)
            last->length += range.length;
        else
            *ARENA_PUSH(diff->arena, found) = range;
        at = range.offset + range.length;
    }
    diff->cursor.file = more ? event->ino : 0;
    diff->cursor.offset = more ? at : 0;
    *ranges = found;
    *count = found_count;
    return !more;
}
