#include "master/diff/diff.h"

#include <string.h>
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "master/store/entries.h"

enum {
    STAGE_LOSSES,
    STAGE_GAINS,
    STAGE_DONE
};

enum {
    PAGE_WORK = 10000 /* inodes, names and extents that are looked at */
};

static bool has_old(const struct diff *diff)
{
    return diff->old.epoch != 0;
}

/* The instant whose names this stage goes through, and the one that it compares them with. */
static struct side *walked(struct diff *diff)
{
    return diff->cursor.stage == STAGE_LOSSES ? &diff->old : &diff->new;
}

static struct side *other(struct diff *diff)
{
    return diff->cursor.stage == STAGE_LOSSES ? &diff->new : &diff->old;
}

static bool is_kept(struct diff *diff, uint64_t ino)
{
    return has_old(diff) && side_holds(other(diff), ino);
}

static void start_inodes(struct diff *diff)
{
    if (has_old(diff))
        history_changed_inodes(&diff->inodes, diff->new.txn, diff->epochs, diff->cursor.ino,
                               diff->arena);
}

static void start_names(struct diff *diff)
{
    const struct find_mark *mark = diff->cursor.marks;
    if (has_old(diff))
        history_changed_names(&diff->names, diff->new.txn, diff->epochs, mark->ino, mark->name,
                              diff->arena);
}

static void push(struct diff *diff, uint64_t directory)
{
    *ARENA_PUSH(diff->arena, diff->cursor.marks) = (struct find_mark){directory, ""};
}

/* Takes the marks as far as the actor could still follow them: the live tree may have changed. */
static int resume(struct diff *diff, struct bytes packed, struct error *error)
{
    struct diff_cursor from;
    bool valid = schema_unpack(diff_cursor_schema(), packed, diff->arena, &from) == 0 &&
                 from.stage < STAGE_DONE && ino_is_live(from.ino) &&
                 (from.stage == STAGE_GAINS || has_old(diff));
    for (size_t i = 0; valid && i < from.marks_count; i++)
        valid = strlen(from.marks[i].name) <= NAME_LENGTH_MAX;
    if (!valid)
        return error_set(error, -EINVAL, "from: this is not the `next` of a page");
    diff->cursor = (struct diff_cursor){
        .stage = from.stage, .ino = from.ino, .file = from.file, .offset = from.offset};
    for (size_t i = 0; i < from.marks_count && side_spot(walked(diff), from.marks[i].ino)->open;
         i++)
        *ARENA_PUSH(diff->arena, diff->cursor.marks) = from.marks[i];
    if (diff->cursor.marks_count > 0)
        start_names(diff);
    diff->continued = from.file != 0;
    return 0;
}

int diff_begin(struct diff *diff, struct txn *txn, const struct diff_order *order,
               struct arena *arena, struct error *error)
{
    *diff = (struct diff){
        .old = {txn, order->actor, arena, order->top, order->old, NULL},
        .new = {txn, order->actor, arena, order->top, order->new, NULL},
        .cursor.stage = order->old != 0 ? STAGE_LOSSES : STAGE_GAINS,
        .arena = arena,
        .epochs = {MIN(order->old, order->new), MAX(order->old, order->new)},
        .work = PAGE_WORK,
    };
    int code = order->from.length > 0 ? resume(diff, order->from, error) : 0;
    if (code == 0)
        start_inodes(diff);
    return code;
}

/* Takes up the next changed inode. True if that is an event already. */
static bool take_inode(struct diff *diff, struct diff_event *event)
{
    struct diff_cursor *cursor = &diff->cursor;
    uint64_t first = cursor->ino == 0 ? diff->new.top : 0;
    uint64_t ino = cursor->ino = has_old(diff) ? history_next_inode(&diff->inodes) : first;
    if (ino == 0) {
        if (++cursor->stage == STAGE_GAINS)
            start_inodes(diff);
        return false;
    }
    SCOPED_ARENA(arena);
    struct inode_row row, counterpart;
    if (!side_inode(walked(diff), ino, &arena, &row) ||
        (cursor->stage == STAGE_LOSSES && !S_ISDIR(row.attr.mode)))
        return false;
    if (has_old(diff) && (!side_inode(other(diff), ino, &arena, &counterpart) ||
                          counterpart.attr.version == row.attr.version ||
                          !side_holds(walked(diff), ino) || !is_kept(diff, ino)))
        return false;
    *event = (struct diff_event){.kind = DIFF_CHANGED, .ino = ino, .kept = true};
    if (!S_ISDIR(row.attr.mode))
        return true;
    if (!side_spot(walked(diff), ino)->open ||
        (has_old(diff) && !side_spot(other(diff), ino)->open)) {
        diff->unreadable += cursor->stage == STAGE_GAINS;
        return cursor->stage == STAGE_GAINS;
    }
    push(diff, ino);
    start_names(diff);
    return false;
}

/* The event for the name that the last mark is at. */
static struct diff_event name_event(struct diff *diff, uint64_t ino, bool kept)
{
    const struct find_mark *mark = &diff->cursor.marks[diff->cursor.marks_count - 1];
    return (struct diff_event){diff->cursor.stage == STAGE_LOSSES ? DIFF_LOST : DIFF_GAINED,
                               {side_spot(walked(diff), mark->ino), mark->name},
                               ino,
                               kept};
}

static bool leave_directory(struct diff *diff, struct diff_event *event)
{
    struct diff_cursor *cursor = &diff->cursor;
    uint64_t ino = cursor->marks[--cursor->marks_count].ino;
    bool first = cursor->marks_count == 0;
    if (cursor->stage == STAGE_GAINS)
        *event = (struct diff_event){.kind = DIFF_CHANGED, .ino = ino, .kept = first};
    else if (!first)
        *event = name_event(diff, ino, false);
    return cursor->stage == STAGE_GAINS || !first;
}

/* Moves the last mark on. The entry has no inode if that name is not lost, or not gained. */
static bool next_entry(struct diff *diff, struct entry *entry)
{
    struct side *side = walked(diff);
    struct find_mark *mark = &diff->cursor.marks[diff->cursor.marks_count - 1];
    uint64_t directory = side_number(side, mark->ino);
    if (diff->cursor.marks_count > 1 || !has_old(diff)) {
        if (!entries_after(side->txn, directory, mark->name, diff->arena, entry))
            return false;
    } else {
        const char *name = history_next_name(&diff->names);
        if (!name)
            return false;
        entries_get(side->txn, directory, arena_text(diff->arena, name), entry);
        if (ino_origin(entry->ino) == side_find(other(diff), mark->ino, name))
            entry->ino = 0;
    }
    mark->name = entry->name;
    entry->ino = ino_origin(entry->ino);
    return true;
}

static bool take_name(struct diff *diff, struct diff_event *event)
{
    struct entry entry;
    if (!next_entry(diff, &entry))
        return leave_directory(diff, event);
    if (entry.ino == 0)
        return false;
    *event = name_event(diff, entry.ino, is_kept(diff, entry.ino));
    if (!S_ISDIR(entry.type) || event->kept)
        return true;
    if (!side_spot(walked(diff), entry.ino)->open) {
        diff->unreadable++;
        return true;
    }
    push(diff, entry.ino);
    return diff->cursor.stage == STAGE_GAINS;
}

bool diff_next(struct diff *diff, struct diff_event *event)
{
    struct diff_cursor *cursor = &diff->cursor;
    if (diff->continued) {
        uint64_t file = cursor->file;
        diff->continued = false;
        cursor->file = 0;
        *event =
            (struct diff_event){.kind = DIFF_CONTINUED, .ino = file, .kept = is_kept(diff, file)};
        if (side_holds(&diff->new, file))
            return true;
    }
    while (diff->work > 0 && cursor->stage != STAGE_DONE && cursor->file == 0) {
        diff->work--;
        if (cursor->marks_count > 0 ? take_name(diff, event) : take_inode(diff, event))
            return true;
    }
    return false;
}

struct bytes diff_end(struct diff *diff)
{
    side_free(&diff->old);
    side_free(&diff->new);
    if (diff->cursor.stage == STAGE_DONE)
        return (struct bytes){0};
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(diff_cursor_schema(), &diff->cursor, packed);
    return (struct bytes){arena_copy(diff->arena, packed->str, packed->len), packed->len};
}
