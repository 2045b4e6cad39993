#include "master/log/etcd/trimmer.h"

#include <string.h>

#include "common/base/log.h"

enum {
    ROUND_MS = 500,
    ROUNDS_A_SEARCH = 20, /* for the leader of etcd */
    STRETCH = 16,         /* how far the log grows for a standby that is running but behind */
    REVISIONS_WORTH_COMPACTING = 128,
};

/* Takes the batches to be of one size. The next round makes up for what this leaves. */
static uint64_t cut_to(const struct log_point *tail, const struct log_point *head, uint64_t size)
{
    uint64_t weight = head->weight - tail->weight;
    if (weight <= size)
        return tail->position;
    double share = (double)(weight - size) / (double)weight;
    return tail->position + MAX((uint64_t)(share * (double)(head->position - tail->position)), 1);
}

uint64_t trimmer_plan(const struct log_point *tail, const struct log_point *head, uint64_t needed,
                      uint64_t size)
{
    return MAX(MIN(cut_to(tail, head, size), needed), cut_to(tail, head, size * STRETCH));
}

static int find_cut(struct peers *peers, uint64_t size, uint64_t *cut, struct error *error)
{
    SCOPED_ARENA(arena);
    struct log_point head = leadership_head(peers->leadership);
    struct log_parts oldest;
    *cut = 0;
    int code = shared_log_read(peers->etcd, 0, 0, head.position, 1, &arena, &oldest, error);
    if (code < 0 || oldest.items_count == 0 || head.weight - oldest.items->before.weight <= size)
        return code;
    struct master_list list;
    code = peers_survey(peers, &arena, &list, error);
    if (code < 0)
        return code;
    uint64_t needed = head.position;
    for (size_t i = 0; i < list.masters_count; i++)
        if (strcmp(list.masters[i].role, "standby") == 0)
            needed = MIN(needed, list.masters[i].position);
    *cut = trimmer_plan(&oldest.items->before, &head, needed, size);
    return 0;
}

void trimmer_run(struct peers *peers, const struct replication_settings *settings)
{
    uint64_t compacted = 0;
    for (unsigned round = 0; leadership_rest(peers->leadership, ROUND_MS); round++) {
        if (round % ROUNDS_A_SEARCH == 0)
            etcd_seek_leader(peers->etcd);
        struct error error;
        uint64_t cut, revision = 0;
        int code = find_cut(peers, settings->log_size, &cut, &error);
        if (code == 0)
            code = shared_log_trim(peers->etcd, leadership_claim(peers->leadership), cut, &revision,
                                   &error);
        /* Renewals leave old revisions too, so this goes on while nothing changes. */
        bool worthwhile = cut > 0 || revision >= compacted + REVISIONS_WORTH_COMPACTING;
        if (code == 0 && settings->compaction && revision > compacted && worthwhile) {
            code = etcd_compact(peers->etcd, revision, &error);
            compacted = revision;
        }
        if (code < 0)
            log_debug("cannot trim the log: %s", error.message);
    }
}
