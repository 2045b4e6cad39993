/* What is fetched ahead is paid for by reads, and a read that was foreseen pays more. So the lead
 * grows quickly for a program that follows the listings, and one that does not wastes little. */
#include "fuse/client/read/small_files.h"

#include <sys/stat.h>

#include "fuse/client/chunks/piece.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/meta/walk.h"
#include "fuse/client/read/grants.h"
#include "fuse/client/read/internal.h"
#include "fuse/client/read/scatter.h"

enum {
    FILE_OVERHEAD = 8 << 10, /* the rest of its first and last slice */
    FORESEEN_FACTOR = 3,
    FOR_A_DISTANT_READ = 256 << 10,
    WINDOW_BYTES = 16 << 20,
    WINDOW_STEPS = 1024,
    SMALL_DIRECTORY = 128, /* its files may be read in any order */
    GRANTS_KEPT = 2 * WINDOW_STEPS,
    GRANTED_FETCH_MS = 5000,
};

struct file_grants {
    uint64_t ino;
    GTree *tree;
};

static void free_grants(void *item)
{
    g_autofree struct file_grants *grants = item;
    g_tree_unref(grants->tree);
}

void small_files_free(struct small_files *files)
{
    g_queue_clear_full(&files->grants, free_grants);
}

GTree *small_files_take_grants(struct small_files *files, uint64_t ino)
{
    for (GList *link = files->grants.head; link; link = link->next) {
        if (((struct file_grants *)link->data)->ino != ino)
            continue;
        g_autofree struct file_grants *grants = link->data;
        g_queue_delete_link(&files->grants, link);
        return grants->tree;
    }
    return NULL;
}

static bool is_fetchable(struct reader *reader, const struct node *node)
{
    return node_is_current(reader->meta, node) && S_ISREG(node->attr.mode) &&
           node->attr.allocated > 0 && node->attr.size <= SMALL_FILE && mapping_is_whole(node) &&
           !pending_has(reader->meta, node);
}

/* A confined mount needs a grant for each file first. */
static void fetch_granted_job(void *context, const struct caller *caller, void *argument)
{
    struct reader *reader = context;
    g_autofree uint64_t *ino = argument;
    struct read_file file = {.node = node_find(reader->meta, *ino)};
    if (core_is_stopping(reader->core) || !is_fetchable(reader, file.node) ||
        !file.node->trail.foreseen)
        return;
    struct caller brief = *caller;
    brief.deadline_ms = clock_ms() + GRANTED_FETCH_MS;
    node_pin(reader->meta, *ino);
    struct extent extent;
    struct piece *piece;
    if (mapping_find(file.node, 0, &extent) && extent.chunk &&
        grants_get_piece(reader, &brief, &file, &extent, PIECE_USE_AGAIN, &piece) == 0)
        piece_put(reader->chunks, piece, 0);
    node_unpin(reader->meta, file.node);
    GQueue *kept = &reader->small_files.grants;
    if (file.grants)
        g_queue_push_tail(
            kept, g_memdup2(&(struct file_grants){*ino, file.grants}, sizeof(struct file_grants)));
    if (kept->length > GRANTS_KEPT)
        free_grants(g_queue_pop_head(kept));
}

static uint64_t cost_of(const struct node *node)
{
    return node->attr.size + FILE_OVERHEAD;
}

/* Whether its bytes may still be in the cache. */
static bool is_recent(const struct reader *reader, const struct node *node)
{
    return node->trail.fetched_at != 0 &&
           reader->small_files.clock - node->trail.fetched_at < reader->core->settings.read_cache;
}

static void stamp(struct small_files *files, struct node *node, bool foreseen)
{
    node->trail.fetched_at = files->clock += cost_of(node);
    node->trail.foreseen = foreseen;
}

static void fetch(struct reader *reader, const struct node *node, GArray *extents)
{
    if (!grant_covers_all(reader->chunks)) {
        jobs_run(reader->core, JOB_DISTANT_FETCH, fetch_granted_job, reader,
                 g_memdup2(&node->ino, sizeof node->ino));
        return;
    }
    struct extent extent;
    for (uint64_t at = 0; at < node->attr.size && mapping_find(node, at, &extent);
         at += extent.length)
        if (extent.chunk)
            g_array_append_val(extents, extent);
}

/* Returns how many of the walk's files are now fetched or on their way, from the first on. */
static size_t fetch_along(struct reader *reader, struct walk walk, uint64_t window, GArray *extents)
{
    struct small_files *files = &reader->small_files;
    size_t count = 0;
    for (struct node *node; (node = walk_next(&walk));) {
        if (!is_fetchable(reader, node))
            continue;
        bool recent = is_recent(reader, node);
        if (cost_of(node) > (recent ? window : MIN(window, files->earned)))
            break;
        window -= cost_of(node);
        count++;
        if (recent)
            continue;
        files->earned -= cost_of(node);
        stamp(files, node, true);
        fetch(reader, node, extents);
    }
    return count;
}

static bool is_distant(struct reader *reader, const struct node *node)
{
    struct extent first;
    return (mapping_find(node, 0, &first) && copies_are_distant(reader->chunks, first.chunk)) ||
           (!grant_covers_all(reader->chunks) && core_master_is_distant(reader->core));
}

void small_files_note_read(struct reader *reader, struct node *node)
{
    struct small_files *files = &reader->small_files;
    bool recent = is_recent(reader, node), foreseen = recent && node->trail.foreseen;
    const struct node *directory = node_find(reader->meta, node->trail.directory);
    if (!directory || !directory->trail.listed || (recent && !foreseen))
        return;
    bool distant = is_distant(reader, node);
    if (!distant && !grant_covers_all(reader->chunks))
        return;
    uint64_t window = MIN(reader->core->settings.read_cache / 4, WINDOW_BYTES);
    uint64_t pay = foreseen  ? FORESEEN_FACTOR * cost_of(node)
                   : distant ? FOR_A_DISTANT_READ
                             : cost_of(node) / 2;
    files->earned = MIN(files->earned + pay, window);
    node->trail.foreseen = false;
    if (foreseen && files->quiet > 0) {
        files->quiet--;
        return;
    }
    g_autoptr(GArray) extents = g_array_new(FALSE, FALSE, sizeof(struct extent));
    if (!foreseen)
        stamp(files, node, false);
    if (!foreseen && directory->attr.size <= SMALL_DIRECTORY)
        fetch_along(reader, walk_beside(reader->meta, node, SMALL_DIRECTORY), window, extents);
    files->quiet =
        fetch_along(reader, walk_after(reader->meta, node, WINDOW_STEPS), window, extents) / 2;
    scatter_prefetch(reader, NULL, extents, 2 * window);
}
