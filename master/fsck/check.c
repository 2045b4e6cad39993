/* Each row is checked from the inode or chunk that it belongs to. A row that belongs to nothing
 * shows as a difference between the rows so reached and the size of its table. */
#include "master/fsck/check.h"

#include "common/wire/geometry.h"
#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/names.h"
#include "master/fsck/check_private.h"
#include "master/store/entries.h"
#include "master/store/extents.h"
#include "master/store/health.h"
#include "master/store/history.h"
#include "master/store/inodes.h"
#include "master/usage/usage.h"

enum {
    PROBLEMS_MAX = 100
};

void check_fault(struct check *check, uint64_t ino, const char *format, ...)
{
    if (check->report->faults++ >= PROBLEMS_MAX)
        return;
    g_autoptr(GString) text = g_string_new(NULL);
    if (ino != 0) {
        name_print(text, entries_path(check->txn, ino, &check->scratch));
        g_string_append_printf(text, " (inode %" PRIu64 ") ", ino);
    }
    va_list arguments;
    va_start(arguments, format);
    g_string_append_vprintf(text, format, arguments);
    va_end(arguments);
    *ARENA_PUSH(check->arena, check->report->problems) = arena_text(check->arena, text->str);
}

void check_expect(struct check *check, uint64_t ino, const char *what, uint64_t recorded,
                  uint64_t found)
{
    if (recorded != found)
        check_fault(check, ino, "records %" PRIu64 " %s, but has %" PRIu64, recorded, what, found);
}

/* Counts the rows whose keys start with `first` as reached, and returns how many there are. */
static uint64_t check_count_rows(struct check *check, enum table table, uint64_t first)
{
    uint64_t count = 0;
    struct scan scan;
    for (scan_start(&scan, check->txn, table, KEY(first), 1); scan_next(&scan);)
        count++;
    check->reached[table] += count;
    return count;
}

/* Brent's way to find a circle without remembering the path. */
static uint64_t *rooted_slot(struct check *check, uint64_t ino)
{
    return &check->rooted[ino % G_N_ELEMENTS(check->rooted)];
}

static bool reaches_root(struct check *check, const struct inode_row *directory)
{
    struct inode_row at = *directory;
    uint64_t mark = 0;
    for (uint64_t step = 1;
         at.attr.ino != ROOT_INO && *rooted_slot(check, at.attr.ino) != at.attr.ino; step++) {
        if (at.attr.nlink == 0 || at.attr.ino == mark)
            return false;
        if ((step & (step - 1)) == 0)
            mark = at.attr.ino;
        if (!inodes_peek(check->txn, at.link_parent, &check->scratch, &at))
            return false;
    }
    *rooted_slot(check, directory->attr.ino) = directory->attr.ino;
    return true;
}

static void check_directory(struct check *check, const struct inode_row *directory)
{
    const struct attr *attr = &directory->attr;
    uint64_t entries = 0;
    uint64_t links = 2;
    struct usage_row usage = {0};
    struct scan scan;
    struct entry entry;
    uint64_t cookie;
    for (entries_start(&scan, check->txn, attr->ino, 0); entries_next(&scan, &entry, &cookie);) {
        SCOPED_ARENA(arena);
        struct inode_row child = {0};
        entries++;
        links += S_ISDIR(entry.type) ? 1 : 0;
        if (!inodes_peek(check->txn, entry.ino, &arena, &child))
            check_fault(check, attr->ino, "has an entry for the missing inode %" PRIu64, entry.ino);
        else if ((child.attr.mode & S_IFMT) != entry.type)
            check_fault(check, entry.ino, "has another type than its entry");
        const struct usage_row part = usage_of_name(check->txn, attr->ino, &child.attr);
        usage_add(&usage, &part);
        if (name_check(entry.name, NULL) < 0 ||
            cookie != name_cookie(store_header(check->txn)->cluster, entry.name))
            check_fault(check, entry.ino, "has an entry that no lookup finds");
    }
    check->reached[TABLE_ENTRIES] += entries;
    check_expect(check, attr->ino, "entries", attr->size, entries);
    if (attr->nlink == 0) {
        check_expect(check, attr->ino, "entries as an orphan", 0, entries);
        return;
    }
    check_expect(check, attr->ino, "links", attr->nlink, links);
    check_usage(check, attr, &usage);
    if (attr->ino != ROOT_INO && attr->parent != directory->link_parent)
        check_fault(check, attr->ino, "is not in its parent");
    if (!reaches_root(check, directory))
        check_fault(check, attr->ino, "cannot be reached from the root");
}

static void check_names(struct check *check, const struct inode_row *inode)
{
    const struct attr *attr = &inode->attr;
    uint64_t names = entries_name(check->txn, inode, &check->scratch) ? 1 : 0;
    struct scan scan;
    for (scan_start(&scan, check->txn, TABLE_LINKS, KEY(attr->ino), 1); scan_next(&scan);)
        if (entries_find(check->txn, key_number(&scan.key, 1), key_name(&scan.key, 2)) ==
            attr->ino) {
            check->reached[TABLE_LINKS]++;
            names++;
        }
    check->names += names;
    uint64_t of_directory = attr->nlink != 0 && attr->ino != ROOT_INO ? 1 : 0;
    check_expect(check, attr->ino, "names", S_ISDIR(attr->mode) ? of_directory : attr->nlink,
                 names);
    if (inode->trash != 0 || inode->draft)
        check_keeper(check, inode);
    else if (attr->nlink == 0)
        check_expect(check, attr->ino, "places among the orphans", 1,
                     check_count_rows(check, TABLE_ORPHANS, attr->ino));
}

static void check_extents(struct check *check, const struct attr *file)
{
    uint64_t allocated = 0, preallocated = 0;
    struct extent last = {0};
    struct extent_walk walk;
    for (extents_with_preallocated(&walk, check->txn, file->ino, 0); extents_next(&walk);) {
        const struct extent *extent = &walk.extent;
        uint64_t last_end = last.offset + last.length;
        if (extent->offset < last_end ||
            (extent->chunk != 0 && extent->offset + extent->length > file->size))
            check_fault(check, file->ino,
                        "has an extent at %" PRIu64 " that overlaps or passes its end",
                        extent->offset);
        if (last.length > 0 && extent->offset == last_end && extent->chunk == last.chunk &&
            extent->chunk_offset == last.chunk_offset + last.length)
            check_fault(check, file->ino, "has an unmerged extent at %" PRIu64, extent->offset);
        check->reached[TABLE_EXTENTS]++;
        last = *extent;
        *(extent->chunk != 0 ? &allocated : &preallocated) += extent->length;
        if (extent->chunk == 0)
            continue;
        if (!store_get(check->txn, TABLE_CHUNKS, KEY(extent->chunk), NULL, NULL))
            check_fault(check, file->ino, "uses the missing chunk %016" PRIx64, extent->chunk);
        if (!store_get(check->txn, TABLE_CHUNK_EXTENTS,
                       KEY(extent->chunk, file->ino, extent->offset), NULL, NULL))
            check_fault(check, file->ino,
                        "has an extent at %" PRIu64 " that is not in the chunk index",
                        extent->offset);
    }
    check_expect(check, file->ino, "allocated bytes", file->allocated, allocated);
    check_expect(check, file->ino, "preallocated bytes", file->preallocated, preallocated);
}

static bool session_lives(struct check *check, uint64_t session)
{
    struct session_row row;
    return store_get(check->txn, TABLE_SESSIONS, KEY(session), &check->scratch, &row) && !row.ended;
}

static void check_locks(struct check *check, uint64_t ino)
{
    struct file_lock last = {0};
    struct scan scan;
    for (scan_start(&scan, check->txn, TABLE_LOCKS, KEY(ino), 1); scan_next(&scan);) {
        struct file_lock lock;
        scan_row(&scan, NULL, &lock);
        check->reached[TABLE_LOCKS]++;
        if (lock.session != last.session) {
            if (store_get(check->txn, TABLE_SESSION_LOCKS, KEY(lock.session, ino), NULL, NULL))
                check->reached[TABLE_SESSION_LOCKS]++;
            else
                check_fault(check, ino, "has a lock that its session does not list");
            if (!session_lives(check, lock.session))
                check_fault(check, ino, "has a lock of a session that is over");
        } else if (lock.owner == last.owner && lock.flock == last.flock &&
                   lock.start <= last.last + (lock.type == last.type ? 1 : 0)) {
            check_fault(check, ino, "has locks of one owner that overlap or are not merged");
        }
        last = lock;
    }
}

static void check_lapses(struct check *check, uint64_t ino)
{
    struct scan scan;
    for (scan_start(&scan, check->txn, TABLE_LAPSES, KEY(ino), 1); scan_next(&scan);) {
        uint64_t id = key_number(&scan.key, 1);
        struct session_row session;
        struct scan locks;
        store_get(check->txn, TABLE_SESSIONS, KEY(id), &check->scratch, &session);
        if (!session.lapsed)
            check_fault(check, ino, "is kept for a session that has not lapsed");
        check->reached[TABLE_LAPSES]++;
        for (scan_start(&locks, check->txn, TABLE_LAPSED_LOCKS, KEY(ino, id), 2);
             scan_next(&locks);)
            check->reached[TABLE_LAPSED_LOCKS]++;
    }
}

static void check_inode(struct check *check, const struct inode_row *inode)
{
    const struct attr *attr = &inode->attr;
    uint64_t ino = attr->ino;
    if (ino_is_shelf(ino)) {
        check_shelf(check, inode);
        return;
    }
    if (ino >= store_header(check->txn)->next_ino)
        check_fault(check, ino, "has a number that is yet to be given out");
    check_names(check, inode);
    if (S_ISDIR(attr->mode))
        check_directory(check, inode);
    if (S_ISREG(attr->mode))
        check_extents(check, attr);
    check->preallocated += inodes_preallocated(inode);
    check_locks(check, ino);
    check_lapses(check, ino);
    check_expect(check, ino, "xattrs", attr->xattr_count,
                 check_count_rows(check, TABLE_XATTRS, ino));
    check_tags(check, attr);

    struct reservation_row reservation;
    if (store_get(check->txn, TABLE_RESERVATIONS, KEY(ino), NULL, &reservation))
        check->reached[TABLE_RESERVATIONS]++;
    if (reservation.session != attr->reserved_by)
        check_fault(check, ino, "disagrees with its reservation");
}

static void check_fragments(struct check *check, uint64_t chunk, const struct chunk_row *row)
{
    for (size_t i = 0; i < row->fragments_count; i++) {
        struct chunk_row fragment;
        store_get(check->txn, TABLE_CHUNKS, KEY(row->fragments[i]), &check->scratch, &fragment);
        if (fragment.whole != chunk || fragment.index != i || fragment.coding != row->coding)
            check_fault(check, 0, "fragment %zu of chunk %016" PRIx64 " has no row, or another's",
                        i, chunk);
    }
}

static void check_chunk(struct check *check, uint64_t chunk, const struct chunk_row *row)
{
    uint64_t live = 0;
    struct extent_walk walk;
    for (extents_of_chunk(&walk, check->txn, chunk); extents_next(&walk);) {
        if (walk.extent.chunk != chunk)
            continue;
        check->reached[TABLE_CHUNK_EXTENTS]++;
        live += walk.extent.length;
        if (walk.extent.chunk_offset + walk.extent.length > row->length)
            check_fault(check, walk.ino, "reaches past the end of chunk %016" PRIx64, chunk);
    }
    if (live != row->live)
        check_fault(check, 0,
                    "chunk %016" PRIx64 " records %" PRIu64 " live bytes, but has %" PRIu64, chunk,
                    row->live, live);
    check->reached[TABLE_TAILS] += row->tails;
    if (chunk_is_compressed(chunk) ? live > 0 && row->stored == 0 : row->stored != 0)
        check_fault(check, 0, "chunk %016" PRIx64 " has the wrong stored length", chunk);
    if (row->sealed)
        return;
    if (store_get(check->txn, TABLE_OPEN_CHUNKS, KEY(row->writer, chunk), NULL, NULL))
        check->reached[TABLE_OPEN_CHUNKS]++;
    else
        check_fault(check, 0, "chunk %016" PRIx64 " is open, but not listed as such", chunk);
    if (row->writer != 0 && row->tails == 0 && !session_lives(check, row->writer))
        check_fault(check, 0, "chunk %016" PRIx64 " is open for a session that is over", chunk);
}

static void check_totals(struct check *check)
{
    static const enum table owned[] = {
        TABLE_ENTRIES,
        TABLE_LINKS,
        TABLE_XATTRS,
        TABLE_ORPHANS,
        TABLE_EXTENTS,
        TABLE_LOCKS,
        TABLE_CHUNK_EXTENTS,
        TABLE_SESSION_LOCKS,
        TABLE_OPEN_CHUNKS,
        TABLE_RESERVATIONS,
        TABLE_OLD_INODES,
        TABLE_LAYERS,
        TABLE_OLD_ENTRIES,
        TABLE_OLD_LINKS,
        TABLE_OLD_XATTRS,
        TABLE_SNAPSHOTS,
        TABLE_DIRECTORY_SNAPSHOTS,
        TABLE_SCHEDULES,
        TABLE_RESTORES,
        TABLE_USAGE,
        TABLE_CARRIES,
        TABLE_QUOTAS,
        TABLE_REALMS,
        TABLE_RECOUNTS,
        TABLE_NAME_COUNTS,
        TABLE_LIMITS,
        TABLE_TAGS,
        TABLE_DRAFTS,
        TABLE_LAPSES,
        TABLE_LAPSED_LOCKS,
        TABLE_TAILS,
    };
    for (size_t i = 0; i < G_N_ELEMENTS(owned); i++) {
        uint64_t rows = store_count(check->txn, owned[i]);
        if (rows != check->reached[owned[i]])
            check_fault(check, 0, "table %s has %" PRIu64 " rows, of which %" PRIu64 " are in use",
                        store_table_name(owned[i]), rows, check->reached[owned[i]]);
    }
    const struct store_header *header = store_header(check->txn);
    if (check->names != check->report->entries)
        check_fault(check, 0, "inodes know of %" PRIu64 " names, but there are %" PRIu64,
                    check->names, check->report->entries);
    if (header->inodes != check->report->inodes)
        check_fault(check, 0, "the store counts %" PRIu64 " inodes, but has %" PRIu64,
                    header->inodes, check->report->inodes);
    if (header->preallocated != check->preallocated)
        check_fault(check, 0, "the store counts %" PRIu64 " preallocated bytes, but has %" PRIu64,
                    header->preallocated, check->preallocated);
    if (store_count(check->txn, TABLE_LOG) != header->position + 1 - header->log_first)
        check_fault(check, 0, "the operation log has gaps");
    if (!store_get(check->txn, TABLE_INODES, KEY(ROOT_INO), NULL, NULL))
        check_fault(check, 0, "the root directory is missing");
}

void check_next_row(struct check *check)
{
    struct error damage;
    if (store_take_damage(check->txn, &damage) < 0)
        check_fault(check, 0, "%s", damage.message);
    arena_free(&check->scratch);
}

static void report_page(void *check, const char *problem)
{
    check_fault(check, 0, "%s", problem);
}

void check_metadata(struct txn *txn, struct arena *arena, struct metadata_report *report)
{
    *report = (struct metadata_report){
        .position = store_header(txn)->position,
        .inodes = store_count(txn, TABLE_INODES),
        .entries = store_count(txn, TABLE_ENTRIES),
        .extents = store_count(txn, TABLE_EXTENTS),
        .chunks = store_count(txn, TABLE_CHUNKS),
        .orphans = store_count(txn, TABLE_ORPHANS),
    };
    struct check check = {.txn = txn, .arena = arena, .report = report};
    health_verify(txn, report_page, &check);
    struct scan scan;
    struct inode_row inode;
    scan_start(&scan, txn, TABLE_INODES, NULL, 0);
    for (; inodes_next(&scan, &check.scratch, &inode); check_next_row(&check))
        check_inode(&check, &inode);
    for (scan_start(&scan, txn, TABLE_CHUNKS, NULL, 0); scan_next_intact(&scan);
         check_next_row(&check)) {
        struct chunk_row chunk;
        scan_row(&scan, &check.scratch, &chunk);
        check_chunk(&check, key_number(&scan.key, 0), &chunk);
        check_fragments(&check, key_number(&scan.key, 0), &chunk);
    }
    check_history(&check);
    check_anchors(&check);
    check_carried(&check);
    check_ledger(&check);
    check_totals(&check);
    check_next_row(&check);
}
