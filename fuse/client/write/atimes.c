#include "fuse/client/write/atimes.h"

#include <sys/stat.h>

#include "common/auth/warrant.h"
#include "common/wire/attr_rules.h"
#include "common/wire/inode_numbers.h"
#include "fuse/client/core/jobs.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/internal.h"
#include "fuse/client/write/operation.h"
#include "fuse/client/write/overlay.h"

enum {
    GATHER_MS = 500,
    FLUSH_MS = 10000,
    READS_KEPT = 64 * NOTED_READS_MAX, /* while the master is away */
    DAY_SECONDS = 24 * 3600,
};

void atimes_init(struct writer *writer)
{
    writer->atimes.reads = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    pthread_cond_init(&writer->atimes.sent, NULL);
}

void atimes_free(struct writer *writer)
{
    pthread_cond_destroy(&writer->atimes.sent);
    g_hash_table_destroy(writer->atimes.reads);
}

bool atimes_are_due(struct writer *writer, const struct node *node)
{
    const struct client_settings *settings = &writer->core->settings;
    struct client_stat stat;
    file_describe(writer, node, 0, &stat);
    const struct attr *attr = &stat.attr;
    if (settings->atime == ATIME_NEVER || !attr->mode || !ino_is_live(attr->ino) ||
        (attr->flags & ATTR_NOATIME) || (settings->nodiratime && S_ISDIR(attr->mode)) ||
        warrant_is_read_only(session_warrant(writer->session)))
        return false;
    return settings->atime == ATIME_STRICT || clock_compare(attr->atime, attr->mtime) <= 0 ||
           clock_compare(attr->atime, attr->ctime) <= 0 ||
           attr->atime.tv_sec <= clock_wall().tv_sec - DAY_SECONDS;
}

void atimes_overlay(const struct writer *writer, struct attr *attr)
{
    GHashTable *reads = writer->atimes.reads;
    const struct noted_read *read =
        g_hash_table_size(reads) > 0 ? g_hash_table_lookup(reads, &attr->ino) : NULL;
    if (read)
        attr_note_read(attr, read, clock_wall());
}

void atimes_note_read(struct writer *writer, const struct node *node)
{
    struct atimes *atimes = &writer->atimes;
    if (!atimes_are_due(writer, node) || g_hash_table_size(atimes->reads) >= READS_KEPT)
        return;
    if (g_hash_table_size(atimes->reads) == 0)
        atimes->due_ms = clock_ms() + GATHER_MS;
    const struct noted_read read = {node->ino, node->attr.atime_sets, clock_wall()};
    g_hash_table_add(atimes->reads, g_memdup2(&read, sizeof read));
    atimes_tick(writer);
}

static bool is_time(const struct atimes *atimes)
{
    guint count = g_hash_table_size(atimes->reads);
    return count >= NOTED_READS_MAX || (count > 0 && clock_ms() >= atimes->due_ms);
}

/* The result shows no inode, so a cached one is given what the master has made of the read. */
static void settle(struct writer *writer, const struct noted_read *sent, bool stored)
{
    struct node *node = node_find(writer->meta, sent->ino);
    if (stored && node)
        attr_note_read(&node->attr, sent, clock_wall());
    const struct noted_read *latest = g_hash_table_lookup(writer->atimes.reads, &sent->ino);
    if (latest->atime_sets == sent->atime_sets && clock_compare(latest->time, sent->time) == 0)
        g_hash_table_remove(writer->atimes.reads, &sent->ino);
}

/* All that are there when it starts, so that no inode is passed over for ever. */
static void send_job(void *context, const struct caller *caller, void *unused)
{
    (void)unused;
    struct writer *writer = context;
    struct atimes *atimes = &writer->atimes;
    SCOPED_ARENA(list);
    struct op_note_reads all = {0};
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, atimes->reads);
    for (void *read; g_hash_table_iter_next(&iterator, &read, NULL);)
        *ARENA_PUSH(&list, all.reads) = *(struct noted_read *)read;
    atimes->due_ms = clock_ms() + GATHER_MS;

    for (size_t done = 0; done < all.reads_count; done += NOTED_READS_MAX) {
        SCOPED_ARENA(arena);
        struct op_note_reads part = {all.reads + done,
                                     MIN(all.reads_count - done, (size_t)NOTED_READS_MAX)};
        int code = operation_run(writer, caller, &(struct op){.note_reads = &part}, NULL, &arena,
                                 &(struct result){0});
        for (size_t i = 0; i < part.reads_count; i++)
            settle(writer, &part.reads[i], code == 0);
    }
    atimes->sending = false;
    atimes->batches++;
    pthread_cond_broadcast(&atimes->sent);
    atimes_tick(writer);
}

void atimes_tick(struct writer *writer)
{
    struct atimes *atimes = &writer->atimes;
    if (atimes->sending || g_hash_table_size(atimes->reads) == 0 || core_is_stopping(writer->core))
        return;
    atimes->sending = is_time(atimes);
    if (atimes->sending)
        jobs_run(writer->core, JOB_COMMIT, send_job, writer, NULL);
    else
        jobs_tick_at(writer->core, atimes->due_ms);
}

/* The batch that is on its way may lack the latest reads, and the next one has them all. */
void atimes_flush(struct writer *writer, const struct caller *caller)
{
    struct atimes *atimes = &writer->atimes;
    struct caller brief = *caller;
    if (!brief.deadline_ms || brief.deadline_ms > clock_ms() + FLUSH_MS)
        brief.deadline_ms = clock_ms() + FLUSH_MS;
    uint64_t checked_ms = 0, last = atimes->batches + (atimes->sending ? 2 : 1);
    int code = 0;
    while (code == 0 && g_hash_table_size(atimes->reads) > 0 && atimes->batches < last &&
           session_trust_ms(writer->session) > 0) {
        atimes->due_ms = 0;
        atimes_tick(writer);
        code = core_wait(writer->core, &brief, &atimes->sent, &checked_ms);
    }
}
