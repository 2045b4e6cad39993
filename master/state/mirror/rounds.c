/* The life of a destination: runs, rounds, rolling back and promotion.
 *
 * 1. Between rounds its tree is equal to its base, the snapshot that mirrors_find_base gives.
 * 2. During one, it is that and the pages up to `cursor`, less some bytes that the next page is to
 *    replace. A page and the cursor change together.
 * 3. A round becomes complete in the operation that takes its snapshot.
 * 4. Only the latest run changes it, so a command that was thought dead can do no harm. */
#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/wire/mirror_rules.h"
#include "common/wire/names.h"
#include "master/state/mirror/end.h"
#include "master/state/reach.h"
#include "master/state/snapshots.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "master/usage/credits.h"

enum {
    RESTORE_ROWS = 256,
    FORGOTTEN_AT_ONCE = 2048,
    PEER_NAME_MAX = 4096,
};

int mirror_check_round_name(const char *name, struct error *error)
{
    if (!g_str_has_prefix(name, MIRROR_ROUND_PREFIX) || strlen(name) > MIRROR_ROUND_NAME_MAX ||
        strpbrk(name, "./"))
        return error_set(error, -EINVAL, "\"%.100s\" is not the name of a round", name);
    return 0;
}

int mirror_take_snapshot(struct mirror_end *end, const char *name)
{
    return apply_take_snapshot(
        end->apply, &(struct op_take_snapshot){
                        .ino = end->op->ino, .name = name, .id = mirrors_snapshot_id(name)});
}

/* A deletion that is refused has changed nothing. */
static int delete_snapshot(struct mirror_end *end, const char *name)
{
    return apply_delete_snapshot(end->apply,
                                 &(struct op_delete_snapshot){.ino = end->op->ino, .name = name});
}

void mirror_drop_snapshot(struct mirror_end *end, const char *name)
{
    if (mirrors_find_own(end->txn, end->op->ino, name, end->apply->arena,
                         &(struct snapshot_row){0}) &&
        !mirrors_need_snapshot(end->txn, end->op->ino, name))
        delete_snapshot(end, name);
}

static void save(struct mirror_end *end)
{
    store_put(end->txn, TABLE_MIRRORS, KEY(end->op->ino), &end->row);
}

/* False if some are left. */
static bool forget_new_inodes(struct mirror_end *end)
{
    struct scan scan;
    scan_start(&scan, end->txn, TABLE_MIRRORED, KEY(end->op->ino), 1);
    for (size_t left = FORGOTTEN_AT_ONCE; scan_next(&scan); left--) {
        if (left == 0)
            return false;
        store_delete(end->txn, TABLE_MIRRORED, &scan.key);
    }
    return true;
}

static bool is_restoring(struct mirror_end *end, struct restore_row *restore)
{
    return store_get(end->txn, TABLE_RESTORES, KEY(end->op->ino), end->apply->arena, restore) &&
           !restore->progress.done;
}

static int start_rollback(struct mirror_end *end, const char *round)
{
    struct apply *apply = end->apply;
    struct mirror_row *row = &end->row;
    struct restore_row restore;
    struct snapshot_row base;
    bool same = strcmp(round, row->round) == 0;
    if (same && (row->restore != 0 ? is_restoring(end, &restore) : row->pending[0] == '\0'))
        return 0;
    int code = mirrors_find_base(end->txn, end->op->ino, round, apply->arena, &base, apply->error);
    if (code < 0)
        return code;
    uint64_t now_ms = clock_to_ms(apply->master_time), cluster_ms = apply->logged->cluster_ms;
    if (!same)
        row->as_of_ms =
            cluster_ms - MIN(now_ms - MIN(clock_to_ms(base.created), now_ms), cluster_ms);
    row->round = round;
    row->pending = "";
    row->cursor = (struct bytes){0};
    row->at_start = false;
    row->restore = end->op->run;
    return apply_start_restore(
        apply,
        &(struct op_start_restore){.ino = end->op->ino, .name = base.name, .id = row->restore});
}

/* Works on the rollback, if there is one. The master also does that by itself, all but the end. */
static int finish_rollback(struct mirror_end *end)
{
    struct apply *apply = end->apply;
    struct restore_row restore;
    if (end->row.restore == 0)
        return 0;
    int code = apply_continue_restore(
        apply, &(struct op_continue_restore){.ino = end->op->ino, .rows = RESTORE_ROWS});
    if (code < 0)
        return code;
    if (is_restoring(end, &restore) || !forget_new_inodes(end))
        return MIRROR_AGAIN;
    if (restore.id != end->row.restore || restore.failure[0] != '\0')
        return error_set(apply->error, -EIO, "rolling back has stopped halfway: %s",
                         restore.id != end->row.restore ? "its record is lost" : restore.failure);
    if (restore.progress.kept + restore.progress.refused > 0)
        return error_set(apply->error, -ENOTEMPTY,
                         "rolling back has left %" PRIu64 " names, such as directories that have "
                         "snapshots of their own; delete those snapshots, and do it again",
                         restore.progress.kept + restore.progress.refused);
    const char *twin = mirrors_twin_name(end->row.round, apply->arena);
    end->row.restore = 0;
    code = delete_snapshot(end, twin);
    return code < 0 && code != -ENOENT ? code : mirror_take_snapshot(end, twin);
}

static int check_new(struct mirror_end *end, const struct mirror_begin *begin)
{
    struct error *error = end->apply->error;
    struct restore_row restore;
    if (mirrors_around(end->txn, end->op->ino) != 0)
        return error_set(error, -EROFS, "it is inside the destination of another mirror");
    if (begin->source.cluster == store_header(end->txn)->cluster &&
        reach_inode(end->txn, &(struct warrant){.subtree = begin->source.ino}, end->op->ino))
        return error_set(error, -EINVAL, "it is the source, or inside the source");
    if (is_restoring(end, &restore))
        return error_set(error, -EBUSY, "a snapshot of it is being restored");
    if (begin->rollback[0] == '\0' && end->directory.attr.size != 0)
        return error_set(error, -ENOTEMPTY,
                         "it is not empty, and a mirror would destroy what is in it");
    return 0;
}

/* What the directory sent to its new source stays, as its first rounds. */
static int become_destination(struct mirror_end *end, const struct mirror_begin *begin)
{
    const struct op_mirror *op = end->op;
    int code = check_new(end, begin);
    if (code == 0 && begin->rollback[0] != '\0') {
        /* Writes that mounts have accepted belong in the snapshot, and would be refused later. */
        credits_note_conflict(end->txn, ACCOUNT_CLUSTER, true);
        code = apply_take_snapshot(
            end->apply,
            &(struct op_take_snapshot){.ino = op->ino, .name = begin->keep_as, .id = op->run});
    }
    store_delete(end->txn, TABLE_MIRROR_SOURCES,
                 KEY(op->ino, begin->source.cluster, begin->source.ino));
    end->row =
        (struct mirror_row){.round = "", .pending = "", .as_of_ms = end->apply->logged->cluster_ms};
    return code;
}

static int check_source(struct mirror_end *end, const struct mirror_peer *source)
{
    struct error *error = end->apply->error;
    const struct mirror_peer *known = &end->row.peer;
    if (end->row.promoting)
        return error_set(error, -EBUSY, "it is being promoted; `gfsfs mirror promote` ends that");
    if (source->cluster != known->cluster)
        return error_set(error, -EXDEV,
                         "it is the mirror of %.120s in cluster %016" PRIx64
                         ", and the source is another cluster, %016" PRIx64,
                         known->name, known->cluster, source->cluster);
    if (source->ino != known->ino)
        return error_set(error, -EXDEV,
                         "it is the mirror of what was %.120s, and the source is another directory",
                         known->name);
    return 0;
}

static int begin(struct mirror_end *end, const struct mirror_begin *begin)
{
    struct mirror_row *row = &end->row;
    int code = end->exists ? check_source(end, &begin->source) : become_destination(end, begin);
    if (code == 0 && row->run != end->op->run) {
        row->peer = begin->source;
        row->max_lag_ms = begin->max_lag_ms != 0 ? begin->max_lag_ms : row->max_lag_ms;
        row->run = end->op->run;
        row->turn = MAX(row->turn, store_header(end->txn)->position) + 1;
        row->pages = 0;
        if (begin->rollback[0] != '\0')
            code = start_rollback(end, begin->rollback);
        save(end); /* the restore goes by it */
    }
    if (code == 0)
        code = finish_rollback(end);
    save(end);
    return code;
}

static int check_run(struct mirror_end *end, const char *round)
{
    const struct mirror_row *row = &end->row;
    struct error *error = end->apply->error;
    if (!end->exists || row->promoting)
        return error_set(error, -EBUSY, "it has been promoted, and is no mirror any more");
    if (row->run != end->op->run)
        return error_set(error, -EBUSY, "another `gfsfs mirror` has taken over");
    if (row->restore != 0 || (row->pending[0] != '\0' && strcmp(row->pending, round) != 0))
        return error_set(error, -EINVAL, "it is not ready for this round");
    return mirror_check_round_name(round, error);
}

static int take_page(struct mirror_end *end, const struct mirror_page *page)
{
    struct mirror_row *row = &end->row;
    int code = check_run(end, page->round);
    if (code < 0 || page->number <= row->pages)
        return code;
    if (page->number != row->pages + 1)
        return error_set(end->apply->error, -EINVAL, "page %" PRIu64 " is missing", row->pages + 1);
    row->at_start |= row->pending[0] == '\0';
    row->pending = page->round;
    code = mirror_replay(end, page);
    if (code == 0) {
        row->pages++;
        row->cursor = page->cursor;
        row->at_start = false;
    }
    save(end);
    return code;
}

static void drop_oldest(struct mirror_end *end, bool twins, size_t keep)
{
    const char **names;
    size_t count = mirrors_list_snapshots(end->txn, end->op->ino, twins, end->apply->arena, &names);
    for (size_t i = 0; i + keep < count; i++)
        mirror_drop_snapshot(end, names[i]);
}

static int finish(struct mirror_end *end, const struct mirror_finish *finish)
{
    struct mirror_row *row = &end->row;
    int code = check_run(end, finish->round);
    if (code < 0)
        return code;
    if (finish->keep > MIRROR_KEEP_MAX)
        return error_set(end->apply->error, -EINVAL, "keep: at most %d rounds", MIRROR_KEEP_MAX);
    if (row->cursor.length > 0 || row->at_start)
        return error_set(end->apply->error, -EINVAL, "the round has not had all its pages");
    if (!forget_new_inodes(end))
        return MIRROR_AGAIN;
    size_t had = mirrors_list_snapshots(end->txn, end->op->ino, false, end->apply->arena,
                                        &(const char **){0});
    if (row->pending[0] != '\0') {
        code = mirror_remove_holding(end);
        if (code == 0)
            code = mirror_take_snapshot(end, row->pending);
        row->round = row->pending;
        row->pending = "";
    }
    uint64_t now_ms = end->apply->logged->cluster_ms;
    row->as_of_ms = now_ms - MIN(finish->age_ms, now_ms);
    save(end);
    if (code < 0)
        return code;
    drop_oldest(end, true, 0);
    drop_oldest(end, false, finish->keep != 0 ? finish->keep : MAX(had, MIRROR_KEEP_USUAL));
    return 0;
}

static int release(struct mirror_end *end)
{
    if (!forget_new_inodes(end)) {
        end->row.promoting = true;
        save(end);
        return MIRROR_AGAIN;
    }
    store_delete(end->txn, TABLE_MIRRORS, KEY(end->op->ino));
    return 0;
}

static int promote(struct mirror_end *end)
{
    struct mirror_row *row = &end->row;
    if (!end->exists)
        return 0;
    if (row->round[0] == '\0')
        return error_set(end->apply->error, -ENOENT,
                         "its first round is not complete; `gfsfs mirror forget` makes what has "
                         "arrived writable");
    int code = row->run != end->op->run ? start_rollback(end, row->round) : 0;
    row->run = end->op->run;
    row->promoting = true;
    if (code == 0)
        code = finish_rollback(end);
    save(end);
    return code != 0 ? code : release(end);
}

static int forget(struct mirror_end *end, const struct mirror_peer *peer)
{
    mirror_forget_destinations(end, peer);
    return end->exists && mirror_is_with(&end->row, peer) ? release(end) : 0;
}

static int make(struct mirror_end *end, const struct op_create *create)
{
    int code = name_check(create->name, end->apply->error);
    if (code < 0 || entries_find(end->txn, end->op->ino, create->name) != 0)
        return code;
    return apply_create(end->apply, &(struct op_create){.parent = end->op->ino,
                                                        .name = create->name,
                                                        .mode = S_IFDIR | S_IRWXU,
                                                        .uid = create->uid,
                                                        .gid = create->gid});
}

static int dispatch(struct mirror_end *end)
{
    const struct op_mirror *op = end->op;
    if (op->make)
        return make(end, op->make);
    if (op->begin)
        return begin(end, op->begin);
    if (op->page)
        return take_page(end, op->page);
    if (op->finish)
        return finish(end, op->finish);
    if (op->offer)
        return mirror_offer(end, op->offer);
    return op->promote ? promote(end) : forget(end, op->forget);
}

int apply_mirror(struct apply *apply, const struct op_mirror *op)
{
    struct mirror_end end = {.apply = apply, .txn = apply->txn, .op = op};
    int actions = !!op->make + !!op->begin + !!op->page + !!op->finish + !!op->offer +
                  !!op->promote + !!op->forget;
    if (actions != 1 || op->run == 0)
        return error_set(apply->error, -EINVAL, "op: it needs a run, and exactly one action");
    if ((op->begin && strlen(op->begin->source.name) > PEER_NAME_MAX) ||
        (op->offer && strlen(op->offer->destination.name) > PEER_NAME_MAX))
        return error_set(apply->error, -ENAMETOOLONG, "a TARGET has at most %d bytes",
                         PEER_NAME_MAX);
    int code = inodes_get(end.txn, op->ino, apply->arena, &end.directory, apply->error);
    if (code == 0 && (!S_ISDIR(end.directory.attr.mode) || end.directory.attr.nlink == 0))
        return error_set(apply->error, -ENOTDIR, "it is not a directory, or has been removed");
    end.exists = store_get(end.txn, TABLE_MIRRORS, KEY(op->ino), apply->arena, &end.row);
    apply->mirroring = !op->make;
    if (code == 0)
        code = dispatch(&end);
    apply->result->number = code == MIRROR_AGAIN;
    return MIN(code, 0);
}
