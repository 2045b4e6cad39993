#include "master/fsck/fsck_run.h"

#include <string.h>

#include "master/fsck/check.h"
#include "master/fsck/inspection.h"
#include "master/store/entries.h"
#include "master/store/extents.h"
#include "master/store/tree_walk.h"

enum {
    INSPECTIONS_A_SERVER = 64,
    INSPECTIONS_MAX = 4096,
    IDS_AT_ONCE = 1024,
    FAULTS_LISTED_MAX = 10000,
    FILES_LISTED_MAX = 100000,
};

struct work {
    struct fsck_run *run;
    struct cluster *cluster;
    GArray *inspections;
    struct arena arena;
    GHashTable *seen;     /* ids of chunks, in a walk of a tree */
    GHashTable *verdicts; /* struct verdict: those that are not clean */
    GHashTable *files;    /* ino -> struct fsck_file */
};

/* These need the lock. */

static bool may_go_on(struct work *work)
{
    struct fsck_run *run = work->run;
    const struct cluster *cluster = work->cluster;
    if (run->code == 0 && cluster->behind)
        run->code = error_set(&run->error, -EROFS, "%s", cluster->behind);
    if (run->code == 0 &&
        (cluster->stopping || cluster->census->now - run->polled_at > FSCK_UNPOLLED_MS))
        run->code = error_set(&run->error, -ECANCELED, "the check was interrupted");
    return run->code == 0;
}

static void list_fault(struct fsck_run *run, struct copy_fault fault)
{
    if (++run->report.fault_count <= FAULTS_LISTED_MAX)
        *ARENA_PUSH(&run->arena, run->report.faults) = fault;
    else
        run->report.truncated = true;
}

static void take_verdict(struct work *work, const struct verdict *verdict)
{
    struct fsck_run *run = work->run;
    run->report.chunks++;
    run->report.copies += verdict->copies_read;
    run->report.bytes += verdict->copies_read * verdict->length;
    if (verdict_is_clean(verdict))
        return;
    if (verdict->chunk_fault)
        list_fault(run, (struct copy_fault){.chunk = verdict->chunk, .kind = verdict->chunk_fault});
    for (guint i = 0; verdict->faults && i < verdict->faults->len; i++) {
        const struct fault *fault = &g_array_index(verdict->faults, struct fault, i);
        list_fault(run, run->report.fault_count < FAULTS_LISTED_MAX
                            ? fault_describe(work->cluster->census, fault, &run->arena)
                            : (struct copy_fault){0});
    }
    g_hash_table_add(work->verdicts, g_memdup2(verdict, sizeof *verdict));
}

static void await_inspections(struct work *work, size_t at_most)
{
    GArray *inspections = work->inspections;
    while (may_go_on(work)) {
        for (guint i = inspections->len; i > 0; i--) {
            struct verdict verdict;
            if (inspection_step(work->cluster->census,
                                &g_array_index(inspections, struct inspection, i - 1), &verdict)) {
                take_verdict(work, &verdict);
                g_array_remove_index_fast(inspections, i - 1);
            }
        }
        if (inspections->len <= at_most)
            return;
        cluster_await_progress(work->cluster);
    }
}

/* Copies that a server is about to report are not missing. */
static void await_reports(struct work *work)
{
    const struct census *census = work->cluster->census;
    while (may_go_on(work) && census->loading)
        cluster_await_progress(work->cluster);
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        while (may_go_on(work) && (server->state == SERVER_AWAITED ||
                                   (server->state == SERVER_LIVE && !server->reported)))
            cluster_await_progress(work->cluster);
    }
}

/* The rest are called without the lock. */

static bool inspect(struct work *work, uint64_t chunk)
{
    struct census *census = work->cluster->census;
    struct inspection inspection;
    cluster_lock(work->cluster);
    size_t limit = MIN((census->servers->len + 1) * INSPECTIONS_A_SERVER, INSPECTIONS_MAX);
    if (work->inspections->len >= limit)
        await_inspections(work, limit * 3 / 4);
    bool going = may_go_on(work);
    if (going && inspection_begin(census, chunk, &inspection))
        g_array_append_val(work->inspections, inspection);
    cluster_unlock(work->cluster);
    return going;
}

static bool inspect_extent(void *context, uint64_t ino, const struct extent *extent)
{
    (void)ino;
    struct work *work = context;
    if (g_hash_table_contains(work->seen, &extent->chunk))
        return true;
    g_hash_table_add(work->seen, arena_copy(&work->arena, &extent->chunk, sizeof extent->chunk));
    return inspect(work, extent->chunk);
}

/* Those that exist now: writers must not keep the run going for ever. */
static int inspect_all(struct work *work, struct error *error)
{
    uint64_t ids[IDS_AT_ONCE];
    uint64_t from = 0;
    uint64_t last = 0;
    for (size_t count = IDS_AT_ONCE; count == IDS_AT_ONCE;) {
        struct txn *txn = NULL;
        struct scan scan;
        int code = store_begin_read(work->cluster->store, &txn, error);
        if (code)
            return code;
        if (from == 0) {
            scan_start_before(&scan, txn, TABLE_CHUNKS, KEY(UINT64_MAX), 0);
            last = scan_next(&scan) ? key_number(&scan.key, 0) : 0;
        }
        scan_start(&scan, txn, TABLE_CHUNKS, KEY(from), 0);
        for (count = 0;
             count < IDS_AT_ONCE && scan_next(&scan) && key_number(&scan.key, 0) <= last;)
            ids[count++] = key_number(&scan.key, 0);
        code = store_end(txn, error);
        if (code)
            return code;
        for (size_t i = 0; i < count; i++) {
            if (!inspect(work, ids[i]))
                return 0;
            from = ids[i] + 1;
        }
    }
    return 0;
}

static bool note_file(void *context, uint64_t ino, const struct extent *extent)
{
    struct work *work = context;
    const struct verdict *verdict = g_hash_table_lookup(work->verdicts, &extent->chunk);
    if (!verdict || !verdict_affects(verdict, extent))
        return true;
    bool lost = verdict_loses(verdict, extent);
    struct fsck_file *file = g_hash_table_lookup(work->files, &ino);
    /* Half of the list is kept for the files that have lost bytes. */
    if (!file && g_hash_table_size(work->files) >= FILES_LISTED_MAX / (lost ? 1 : 2)) {
        work->run->report.truncated = true;
        return true;
    }
    if (!file) {
        file = ARENA_NEW(&work->arena, struct fsck_file, 1);
        file->ino = ino;
        g_hash_table_insert(work->files, &file->ino, file);
    }
    file->lost |= lost;
    return true;
}

/* By the index from chunks to extents, which also finds files that are unlinked but open. */
static int note_all_files(struct work *work, struct error *error)
{
    GHashTableIter iter;
    void *verdict = NULL;
    int code = 0;
    g_hash_table_iter_init(&iter, work->verdicts);
    while (code == 0 && g_hash_table_iter_next(&iter, &verdict, NULL)) {
        struct txn *txn = NULL;
        struct extent_walk walk;
        code = store_begin_read(work->cluster->store, &txn, error);
        if (code)
            break;
        extents_of_chunk(&walk, txn, ((const struct verdict *)verdict)->chunk);
        while (extents_next(&walk))
            note_file(work, walk.ino, &walk.extent);
        code = store_end(txn, error);
    }
    return code;
}

static int compare_files(const void *left, const void *right)
{
    const struct fsck_file *a = left;
    const struct fsck_file *b = right;
    return a->lost != b->lost ? b->lost - a->lost : strcmp(a->path, b->path);
}

static int list_files(struct work *work, struct error *error)
{
    struct fsck_run *run = work->run;
    struct store *store = work->cluster->store;
    struct txn *txn = NULL;
    int code = run->ino == ROOT_INO ? note_all_files(work, error)
                                    : tree_walk_extents(store, run->ino, note_file, work, error);
    if (code == 0)
        code = store_begin_read(store, &txn, error);
    if (code)
        return code;
    GHashTableIter iter;
    void *value = NULL;
    g_hash_table_iter_init(&iter, work->files);
    while (g_hash_table_iter_next(&iter, NULL, &value)) {
        SCOPED_ARENA(arena);
        struct fsck_file file = *(const struct fsck_file *)value;
        file.path = arena_text(&run->arena, entries_path(txn, file.ino, &arena));
        *ARENA_PUSH(&run->arena, run->report.files) = file;
    }
    if (run->report.files_count > 1)
        qsort(run->report.files, run->report.files_count, sizeof *run->report.files, compare_files);
    return store_end(txn, error);
}

static int check_store(struct work *work, struct error *error)
{
    struct metadata_report *report = &work->run->report.metadata;
    struct txn *txn = NULL;
    int code = store_begin_read(work->cluster->store, &txn, error);
    if (code)
        return code;
    check_metadata(txn, &work->run->arena, report);
    if (store_end(txn, error) != 0) {
        const char **problems =
            ARENA_NEW(&work->run->arena, const char *, report->problems_count + 1);
        for (size_t i = 0; i < report->problems_count; i++)
            problems[i] = report->problems[i];
        problems[report->problems_count++] = arena_text(&work->run->arena, error->message);
        report->problems = problems;
        report->faults++;
    }
    return 0;
}

static int check(struct work *work, struct error *error)
{
    struct cluster *cluster = work->cluster;
    uint64_t top = work->run->ino;
    int code = check_store(work, error);
    if (code)
        return code;
    cluster_lock(cluster);
    await_reports(work);
    cluster_unlock(cluster);
    code = top == ROOT_INO ? inspect_all(work, error)
                           : tree_walk_extents(cluster->store, top, inspect_extent, work, error);
    cluster_lock(cluster);
    if (code == 0)
        await_inspections(work, 0);
    for (guint i = 0; i < work->inspections->len; i++)
        inspection_abandon(cluster->census,
                           &g_array_index(work->inspections, struct inspection, i));
    bool going = may_go_on(work);
    cluster_unlock(cluster);
    if (code == 0 && going && g_hash_table_size(work->verdicts) > 0)
        code = list_files(work, error);
    return code;
}

static void verdict_free(void *pointer)
{
    struct verdict *verdict = pointer;
    if (verdict->faults)
        g_array_unref(verdict->faults);
    g_free(verdict);
}

void *fsck_run_work(void *argument)
{
    struct fsck_run *run = argument;
    struct work work = {
        .run = run,
        .cluster = run->cluster,
        .inspections = g_array_new(false, false, sizeof(struct inspection)),
        .seen = g_hash_table_new(census_hash_id, g_int64_equal),
        .verdicts = g_hash_table_new_full(census_hash_id, g_int64_equal, verdict_free, NULL),
        .files = g_hash_table_new(census_hash_id, g_int64_equal),
    };
    struct error error;
    int code = check(&work, &error);
    g_array_unref(work.inspections);
    g_hash_table_destroy(work.seen);
    g_hash_table_destroy(work.verdicts);
    g_hash_table_destroy(work.files);
    arena_free(&work.arena);

    cluster_lock(work.cluster);
    if (code && run->code == 0) {
        run->code = code;
        run->error = error;
    }
    run->report.clean = run->report.fault_count == 0 && run->report.metadata.faults == 0;
    run->report.done = true;
    pthread_cond_broadcast(&work.cluster->progress);
    cluster_unlock(work.cluster);
    return NULL;
}
