/* Which snapshots reach an inode: a search upwards, through the directories that it has been in.
 *
 * A row says since which epoch its inode has had the same names. So the search takes one step for
 * each directory and each move, however many layers those directories have. */
#include "master/store/history_private.h"

enum {
    KEEPER_STEPS = 128,
    DEPTH_AT_ONCE = 16
};

/* An inode, and the epochs (after, until] in which the one that is sought was below it. */
struct span {
    uint64_t ino;
    uint64_t after;
    uint64_t until;
    uint64_t links_from; /* if not 0, only its further names are left: from this directory on */
};

struct search {
    struct txn *txn;
    GArray *spans; /* a stack, with the newest epochs on top */
    uint64_t newest;
    size_t steps;
};

static void push(struct search *search, struct span span)
{
    if (span.after < span.until)
        g_array_append_val(search->spans, span);
}

static void follow_link(struct search *search, struct span span)
{
    struct scan links;
    scan_start(&links, search->txn, TABLE_LINKS, KEY(ino_in_snapshot(span.ino, 1), span.links_from),
               1);
    links.epoch = span.until;
    if (!scan_next(&links))
        return;
    uint64_t directory = key_number(&links.key, 1);
    push(search, (struct span){span.ino, span.after, span.until, directory + 1});
    push(search, (struct span){directory, span.after, span.until, 0});
}

/* Deals with the newest part of the span in which the inode stayed where it was. */
static void climb(struct search *search, struct span span)
{
    SCOPED_ARENA(arena);
    struct txn *txn = search->txn;
    struct inode_row row;
    if (!history_row_at(txn, span.ino, span.until, &arena, &row) ||
        history_placed(&row) >= span.until) {
        span.until = history_layer_before(txn, span.ino, span.until).epoch;
        push(search, span);
        return;
    }
    uint64_t since = MAX(span.after, history_placed(&row));
    uint64_t own = history_highest(txn, TABLE_DIRECTORY_SNAPSHOTS, span.ino, span.until);
    if (own > since)
        search->newest = own;
    push(search, (struct span){span.ino, span.after, since, 0});
    if (row.attr.nlink > 1 && row.attr.parent == 0)
        push(search, (struct span){span.ino, since, span.until, ROOT_INO});
    if (row.link_hint != 0)
        push(search, (struct span){row.link_parent, since, span.until, 0});
}

/* False if it has used up `most` steps before it knew the answer. */
static bool run(struct search *search, struct span whole, size_t most)
{
    g_autoptr(GArray) spans = g_array_sized_new(false, false, sizeof(struct span), DEPTH_AT_ONCE);
    search->spans = spans;
    push(search, whole);
    while (spans->len > 0) {
        struct span span = g_array_index(spans, struct span, spans->len - 1);
        g_array_set_size(spans, spans->len - 1);
        span.after = MAX(span.after, search->newest);
        if (span.after >= span.until)
            continue;
        if (search->steps++ == most)
            return false;
        (span.links_from != 0 ? follow_link : climb)(search, span);
    }
    return true;
}

uint64_t history_newest_reaching(struct txn *txn, uint64_t ino, uint64_t after, uint64_t until)
{
    struct search search = {.txn = txn};
    run(&search, (struct span){ino, after, until, 0}, SIZE_MAX);
    return search.newest;
}

bool history_holds(struct txn *txn, uint64_t ino)
{
    uint64_t epoch = history_epoch(txn, ino);
    return epoch != 0 && history_newest_reaching(txn, ino_origin(ino), epoch - 1, epoch) != 0;
}

/* The newest snapshot in (after, until], of whatever directory; or 0. Slots go round, so a slot may
 * hold a snapshot from another lap. */
static uint64_t newest_of_all(struct txn *txn, uint64_t after, uint64_t until)
{
    while (until > after) {
        SCOPED_ARENA(arena);
        struct snapshot_row row;
        struct scan scan;
        uint64_t slot = until % INO_SLOTS, lap = until - slot;
        scan_start_before(&scan, txn, TABLE_SNAPSHOTS, KEY(slot), 0);
        if (!scan_next(&scan) || key_number(&scan.key, 0) > slot) {
            until = lap > 0 ? lap - 1 : 0;
            continue;
        }
        scan_row(&scan, &arena, &row);
        until = lap + key_number(&scan.key, 0);
        if (row.epoch == until && !row.deleted && until > after)
            return until;
        until--;
    }
    return 0;
}

uint64_t history_keeper(struct txn *txn, uint64_t ino, uint64_t after, uint64_t until,
                        size_t *steps)
{
    *steps = 0;
    if (store_follows_format1(txn))
        return history_newest_reaching(txn, ino, after, until);
    struct search search = {.txn = txn};
    bool exact = run(&search, (struct span){ino, after, until, 0}, KEEPER_STEPS);
    *steps = search.steps;
    return exact ? search.newest : newest_of_all(txn, after, until);
}
