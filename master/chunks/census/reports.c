#include "master/chunks/census/reports.h"

#include <string.h>

#include "common/base/log.h"
#include "common/wire/disk_states.h"
#include "common/wire/geometry.h"
#include "master/chunks/census/compressed.h"
#include "master/chunks/census/faults.h"
#include "master/chunks/census/health.h"
#include "master/chunks/census/heat.h"
#include "master/chunks/census/jobs.h"
#include "master/chunks/census/standing.h"
#include "master/chunks/census/tiers.h"

enum {
    DIGESTS_QUEUED_MAX = 65536
};

static void take_restart(struct census *census, struct server *server, uint64_t boot)
{
    if (server->boot) {
        log_info("chunkserver %s has restarted", server->info.address);
        chunks_break_chains(census, server);
    }
    jobs_cancel(census, server, true);
    server->previous_boot = server->boot;
    server->boot = boot;
    server->reported = server->reporting = false;
    standing_note_return(census, server);
}

static void take_disks(struct server *server, const struct heartbeat *heartbeat)
{
    struct arena arena = {0};
    struct disk_report *disks = ARENA_NEW(&arena, struct disk_report, heartbeat->disks_count + 1);
    server->disk_ends = server->roomiest_disk = 0;
    for (size_t i = 0; i < heartbeat->disks_count; i++) {
        const struct disk_report *disk = &heartbeat->disks[i];
        const struct disk_report *before =
            disk_report_find(server->disks, server->disks_count, disk->path);
        if (!disk_report_is(disk, before ? before->state : "ok"))
            log_warning("disk %s of chunkserver %s is %s%s%s", disk->path, server->info.address,
                        disk->state, *disk->message ? ": " : "", disk->message);
        schema_copy(disk_report_schema(), disk, &arena, &disks[i]);
        server->disk_ends += MIN(disk->free_bytes, (uint64_t)WRITER_ROOM);
        server->roomiest_disk = MAX(server->roomiest_disk, disk->free_bytes);
    }
    arena_free(&server->disks_arena);
    server->disks_arena = arena;
    server->disks = disks;
    server->disks_count = heartbeat->disks_count;
}

static bool is_read_only(const struct server *server)
{
    bool read_only = false;
    for (size_t i = 0; i < server->disks_count; i++) {
        if (server->disks[i].total_bytes > 0)
            return false;
        read_only |= disk_report_is_leaving(&server->disks[i]);
    }
    return read_only;
}

bool reports_begin(struct census *census, struct server *server, const struct heartbeat *heartbeat)
{
    if (heartbeat->boot != server->boot)
        take_restart(census, server, heartbeat->boot);
    else if (heartbeat->sequence < server->sequence)
        return false;
    server->sequence = heartbeat->sequence;
    server->chunk_format = heartbeat->chunk_format;
    server->heard_at = census->now;
    server->load = heartbeat->load;
    server->appended_before = server->appended;
    server->appended = server->freeing = 0;
    server->has_deleted = false;
    census->most_free = MAX(census->most_free, server->load.free_bytes);
    take_disks(server, heartbeat);
    tiers_take_heartbeat(census, server, heartbeat);
    server_set_state(census, server, heartbeat->leaving ? SERVER_DEAD : SERVER_LIVE);
    server_set_read_only(census, server, is_read_only(server));
    standing_note_heartbeat(census, server);
    heat_take_heartbeat(census, heartbeat);

    if (heartbeat->page && heartbeat->page_from == 0) {
        /* Numbers must not come round to those of copies that are still there. */
        if ((uint8_t)(server->report - server->finished_report) < UINT8_MAX / 2) {
            server->report++;
            server->mentioned = 0;
        }
        server->reporting = true;
    } else if (heartbeat->page && heartbeat->page_from > server->next_page) {
        server->reporting = false; /* a page is missing */
    }
    return true;
}

static void set_state(struct census *census, struct chunk *chunk, struct copy *copy,
                      enum copy_state state, const struct chunk_report *report)
{
    enum copy_state before = copy->state;
    copy->state = state & 7U;
    /* A copy that is being deleted, or that nobody needs, is no news in any state. Nor is one that
     * is being made, unless it is made with gaps. */
    if (copy_is_whole(copy) || copy->deleting || chunk->live == 0 ||
        (copy->busy && before == COPY_ABSENT && state != COPY_DAMAGED))
        return;
    /* A reader stops at the first copy that completes its bytes, so the others may be hurt too. */
    if (state == COPY_DAMAGED && before != COPY_DAMAGED)
        chunk_doubt_copies(chunk);
    uint64_t first_missing = report ? report->slices : 0;
    if (state == COPY_DAMAGED && report)
        fault_note(census, chunk, copy, report->damaged, report->damaged_count);
    else if (state != before)
        fault_note(census, chunk, copy, &first_missing, state == COPY_STALE);
}

/* The chunk's SHA-256 is the first that two copies agree on. From then on it judges every copy. */
static void take_digest(struct census *census, struct chunk *chunk, struct copy *copy,
                        struct bytes sha256)
{
    copy->digest = chunk_digest_of(sha256) & CHUNK_DIGEST_MASK;
    unsigned votes = 0;
    FOR_EACH_COPY (other, chunk)
        votes += other->state == COPY_GOOD && other->digest == copy->digest;
    if (!chunk->digest && votes >= MIN(2, chunk_wanted_copies(census, chunk)))
        chunk->digest = copy->digest;
    if (chunk->digest == copy->digest && !chunk->digest_stored &&
        census->to_record->len < DIGESTS_QUEUED_MAX) {
        struct agreed_digest agreed = {.chunk = chunk->id};
        memcpy(agreed.sha256, sha256.data, sizeof agreed.sha256);
        g_array_append_val(census->to_record, agreed);
        chunk->digest_stored = true;
    }
    FOR_EACH_COPY (other, chunk) {
        if (chunk->digest && other->state == COPY_GOOD && other->digest &&
            other->digest != chunk->digest) {
            set_state(census, chunk, other, COPY_DIFFERENT, NULL);
            other->doubted = true; /* verifying it has its server keep the verdict */
        }
    }
}

static enum copy_state judge(const struct chunk *chunk, const struct copy *copy, bool is_new,
                             const struct chunk_report *report)
{
    uint32_t needed = geometry_slices(geometry_of(chunk->id), chunk->length);
    bool read_through = chunk_digest_of(report->sha256) != 0;
    bool damaged = false; /* a seal cuts off whatever follows the committed length */
    for (size_t i = 0; i < report->damaged_count; i++)
        damaged |= report->sealed || report->damaged[i] < needed;

    if (copy->state == COPY_UNCONFIRMED && !is_new && !report->sealed)
        return COPY_UNCONFIRMED;
    if (report->different || (copy->state == COPY_DIFFERENT && !read_through))
        return COPY_DIFFERENT;
    /* A copy that takes appends may have grown since its report:
     *   1. A heartbeat says that it has one slice, and is held up.
     *   2. More are appended, the chunk is sealed, and another master takes over.
     *   3. The heartbeat is the first that this one hears of the copy. */
    if (report->slices < needed)
        return is_new && !report->sealed && !report->inherited ? COPY_UNCONFIRMED : COPY_STALE;
    if (damaged)
        return COPY_DAMAGED;
    if (!report->sealed || report->slices > needed)
        return COPY_UNCONFIRMED;
    /* A server that has restarted has forgotten the damage, and takes a sealed copy's length from
     * its name. */
    bool was_in_doubt = copy->state == COPY_DAMAGED || copy->state == COPY_STALE ||
                        (copy->state == COPY_UNCONFIRMED && !is_new);
    return was_in_doubt && !read_through ? COPY_UNCONFIRMED : COPY_GOOD;
}

static void take_loss(struct census *census, struct chunk *chunk, struct copy *copy)
{
    /* The server may since have made the copy anew, for an append. */
    if (copy->state == COPY_UNCONFIRMED && !copy->deleting) {
        chunk->repair.chain_broken = !chunk->sealed;
        return;
    }
    set_state(census, chunk, copy, COPY_ABSENT, NULL);
    if (!copy->busy)
        copy_remove(census, chunk, copy);
}

static void take_chunk(struct census *census, struct server *server,
                       const struct chunk_report *report)
{
    struct chunk *chunk = chunk_find(census, report->chunk);
    if (!chunk) {
        if (!report->gone && census->now >= census->orphans_kept_until) {
            id_queue_push(&server->orphans, census->now + census->settings.gc_delay_ms);
            id_queue_push(&server->orphans, report->chunk);
        }
        return;
    }
    struct copy *copy = copy_find(chunk, server);
    bool is_new = !copy;
    if (is_new && !report->gone && chunk->sealed)
        copy = copy_add(chunk, server, COPY_UNCONFIRMED);
    /* Its disk has come from a member of the chain. Such a copy counts once the chunk is sealed. */
    if (is_new && !chunk->sealed && report->inherited) {
        chunk->repair.chain_broken = true;
        chunk_touch(census, chunk);
        server->report_again_at = census->now + census->settings.heartbeat_interval_ms;
    }
    if (!copy)
        return;
    copy_mention(server, copy);
    if (chunk_sizing(chunk) == SIZING_RUNNING && report->sealed && report->slices > 0 &&
        report->slices <= geometry_slices(geometry_of(chunk->id), chunk->length) &&
        chunk_digest_of(report->sha256))
        chunk_set_stored(census, chunk,
                         (uint32_t)geometry_bytes(geometry_of(chunk->id), report->slices));

    if (!report->gone && report->tier < SERVER_TIERS_MAX && copy->tier != report->tier + 1) {
        copy->tier = (report->tier + 1) & 7U;
        if (server->tiers_count > 1)
            chunk_touch(census, chunk);
    }

    enum copy_state before = copy->state;
    if (report->gone) {
        take_loss(census, chunk, copy);
    } else if (!chunk->sealed) {
        chunk->repair.chain_broken |= report->damaged_count > 0 || report->sealed ||
                                      report->inherited || (report->unwanted && chunk->length > 0);
    } else {
        copy->looks_short = report->slices < geometry_slices(geometry_of(chunk->id), chunk->length);
        set_state(census, chunk, copy, judge(chunk, copy, is_new, report), report);
        bool was_unwanted = copy->unwanted;
        copy->unwanted = report->unwanted && report->sealed;
        copy->condemned = false;
        if (report->condemned)
            copy_condemn(copy);
        bool has_digest = copy->state == COPY_GOOD && chunk_digest_of(report->sha256);
        if (has_digest)
            take_digest(census, chunk, copy, report->sha256);
        /* A marked copy that now reads right loses its mark by being verified. */
        bool cleared =
            report->different && chunk->digest && chunk_digest_of(report->sha256) == chunk->digest;
        copy->doubted |= cleared;
        if (!is_new && !has_digest && !cleared && copy->state == before &&
            copy->unwanted == was_unwanted)
            return;
    }
    chunk_touch(census, chunk);
}

void reports_take_chunks(struct census *census, struct server *server,
                         const struct chunk_report *reports, size_t count)
{
    for (size_t i = 0; i < count; i++)
        take_chunk(census, server, &reports[i]);
}

static void finish_report(struct census *census, struct server *server)
{
    bool joined = !server->reported;
    if (joined) {
        log_info("chunkserver %s has reported %" G_GUINT64_FORMAT " chunks", server->info.address,
                 server->mentioned);
        census->joined_at = census->now;
    }
    server->known = server->reported = true;
    server->reporting = false;
    server->finished_report = server->report;
    if (joined || server->mentioned != server->copies)
        census_survey(census, true);
    if (joined)
        servers_review(census);
}

void reports_end(struct census *census, struct server *server, const struct heartbeat *heartbeat)
{
    for (size_t i = 0; i < heartbeat->outcomes_count; i++)
        jobs_settle(census, server, &heartbeat->outcomes[i]);
    if (!heartbeat->page || !server->reporting)
        return;
    if (heartbeat->page_to == UINT64_MAX)
        finish_report(census, server);
    else
        server->next_page = heartbeat->page_to + 1;
}

void reports_take_complaint(struct census *census, const struct damage_report *report)
{
    struct chunk *chunk = chunk_find(census, report->chunk);
    const struct server *server = server_find(census, report->server);
    struct copy *copy = chunk && server ? copy_find(chunk, server) : NULL;
    if (!copy || !copy_is_whole(copy) || copy->doubted)
        return;
    if (faults_may_log(census))
        log_warning("a reader could not get slice %" G_GUINT64_FORMAT " of chunk " CHUNK_FORMAT
                    " from %s",
                    report->slice, chunk->id, server->info.address);
    copy->doubted = true;
    chunk->repair.chain_broken = !chunk->sealed;
    chunk_touch(census, chunk);
}

bool reports_want_full(const struct census *census, struct server *server)
{
    bool again =
        !server->reporting && server->report_again_at && census->now >= server->report_again_at;
    if (again)
        server->report_again_at = 0;
    return again || (!server->reported && !server->reporting);
}
