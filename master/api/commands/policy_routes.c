#include "master/api/commands/policy_routes.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/base/paths.h"
#include "common/base/units.h"
#include "common/env/clock.h"
#include "master/api/commands/policy_setting.h"
#include "master/chunks/census/placement.h"
#include "master/chunks/census/shortfalls.h"
#include "master/chunks/census/zones.h"
#include "master/chunks/encode/compression.h"
#include "master/chunks/encode/encoding.h"
#include "master/state/policies.h"
#include "master/state/reach.h"
#include "master/state/trash.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "master/store/policy_rows.h"
#include "master/store/tree_walk.h"
#include "master/tasks/reviewer.h"

enum {
    WAIT_MAX_MS = 10 * 60 * 1000
};

enum stage {
    STAGE_DONE,
    STAGE_SORTING,
    STAGE_HOSTS,
    STAGE_ROOM,
    STAGE_DELAY,
    STAGE_ENCODING,
    STAGE_COPYING,
    STAGE_DROPPING,
    STAGE_PLACES,
    STAGE_MOVING,
    STAGES
};

static const char *const STAGE_TEXTS[STAGES] = {
    [STAGE_SORTING] = "in chunks of another policy",
    [STAGE_HOSTS] = "waiting for more hosts to be up",
    [STAGE_ROOM] = "waiting for room on more hosts",
    [STAGE_DELAY] = "waiting to be sealed, and unchanged for encode_delay",
    [STAGE_ENCODING] = "being encoded",
    [STAGE_COPYING] = "being copied",
    [STAGE_DROPPING] = "stored as asked, with old copies still to go",
    [STAGE_PLACES] = "elsewhere, while a tier or zone is full or down",
    [STAGE_MOVING] = "being moved to its tier or zone",
};

static const char *const COMPRESSION_TEXTS[COMPRESSION_WAITS] = {
    [COMPRESSION_AWAITS_UPGRADE] = "waiting for chunkservers to be upgraded, to be compressed",
    [COMPRESSION_AWAITS_DELAY] =
        "waiting to be sealed and unchanged, to be compressed or decompressed",
    [COMPRESSION_AWAITS_BACKUP] = "waiting for a backup to end, to be compressed or decompressed",
    [COMPRESSION_AWAITS_ROOM] = "waiting for room to be decompressed",
    [COMPRESSION_AWAITS_HEALTH] = "waiting for repair, to be compressed or decompressed",
    [COMPRESSION_AWAITS_ENCODING] = "waiting for other chunks to be encoded",
    [COMPRESSION_DUE] = "being compressed or decompressed",
};

struct progress {
    struct cluster *cluster;
    struct policy_status *status;
    uint64_t until_ms;
    uint64_t ino; /* the latest file, and its policy */
    bool asks;
    uint32_t policy;
    uint64_t bytes[STAGES];
    uint64_t converting[COMPRESSION_WAITS]; /* these come before any stage but sorting */
};

/* For a chunk that has its copies or fragments. */
static enum stage stage_of_places(const struct census *census, struct chunk *chunk)
{
    const struct stripe *stripe = stripe_find(census, chunk);
    if (chunk->misplaced)
        return shortfalls_explain(census, chunk->policy, NULL) ? STAGE_PLACES : STAGE_MOVING;
    for (unsigned i = 0; stripe && places_named_by(census, chunk->policy) && i < stripe->count; i++)
        if (!health_is_alone(census, stripe->fragments[i]))
            return STAGE_DROPPING;
    return STAGE_DONE;
}

/* A chunk of that age has yet to be given what follows after=, or has been. */
static bool is_sorted(const struct census *census, const struct chunk *chunk, uint32_t policy)
{
    const struct place_list *list = places_of(census, policy);
    if (chunk->mixed || chunk->in_doubt)
        return false;
    if (!list || list->after_ms == 0)
        return chunk->policy == policy;
    return chunk->policy == list->cold ||
           (chunk->policy == policy &&
            (!chunk->sealed || chunk_age_ms(census, chunk) < list->after_ms));
}

static enum stage stage_of(struct census *census, struct chunk *chunk, uint32_t policy)
{
    zones_visit(census, chunk); /* the planner may not have come by since its policy changed */
    if (!is_sorted(census, chunk, policy))
        return STAGE_SORTING;
    const struct stripe *stripe = stripe_find(census, chunk);
    uint32_t coding = stripe_wanted_coding(chunk);
    struct tally tally = health_tally(census, chunk);
    unsigned copies = chunk_wanted_copies(census, chunk);
    if (stripe && stripe->coding == coding)
        return (tally.present > 0 && !chunk->erasure.copies_held) || tally.deleting > 0
                   ? STAGE_DROPPING
                   : stage_of_places(census, chunk);
    if (!stripe && !coding && tally.whole >= copies)
        return tally.present > chunk_most_copies(census, chunk) || tally.deleting > 0
                   ? STAGE_DROPPING
                   : stage_of_places(census, chunk);
    if (census->hosts < (coding ? policy_fragments(coding) : copies))
        return STAGE_HOSTS;
    if (coding ? chunk->erasure.cramped
               : !placement_has_room(census, chunk, chunk_disk_bytes(chunk->id, chunk->length),
                                     copies))
        return STAGE_ROOM;
    if (!coding)
        return STAGE_COPYING;
    return chunk->erasure.has_draft || (chunk->sealed && encoding_delay_is_over(census, chunk))
               ? STAGE_ENCODING
               : STAGE_DELAY;
}

static void learn_file(struct progress *progress, uint64_t ino)
{
    struct txn *txn = NULL;
    progress->ino = ino;
    if (store_begin_read(progress->cluster->store, &txn, NULL) == 0) {
        progress->asks = policies_of_owner(txn, ino, &progress->policy);
        store_end(txn, NULL);
    }
}

static bool count_extent(void *context, uint64_t ino, const struct extent *extent)
{
    struct progress *progress = context;
    struct cluster *cluster = progress->cluster;
    if (ino != progress->ino)
        learn_file(progress, ino);
    cluster_lock(cluster);
    struct chunk *chunk = chunk_find(cluster->census, extent->chunk);
    uint32_t policy = chunk && !progress->asks ? chunk->policy : progress->policy;
    enum stage stage = chunk ? stage_of(cluster->census, chunk, policy) : STAGE_SORTING;
    enum compression_wait wait =
        stage == STAGE_SORTING ? COMPRESSION_DONE : compression_judge(cluster->census, chunk);
    *(wait == COMPRESSION_DONE ? &progress->bytes[stage] : &progress->converting[wait]) +=
        extent->length;
    if (chunk && compressed_of(chunk)) {
        progress->status->compressed_bytes += extent->length;
        progress->status->saved_bytes += chunk_saving(chunk, extent->length);
    }
    progress->status->encoded_bytes += chunk && chunk->erasure.striped ? extent->length : 0;
    progress->status->counted = !cluster->stopping && clock_ms() < progress->until_ms;
    cluster_unlock(cluster);
    return progress->status->counted;
}

/* `why` is NULL for those that are done. */
static void add_bytes(struct policy_status *status, uint64_t bytes, const char *why,
                      struct arena *arena)
{
    status->bytes += bytes;
    if (why && bytes > 0)
        *ARENA_PUSH(arena, status->waiting) =
            arena_printf(arena, "%s: %s", units_size_rounded(bytes).text, why);
}

static int count_bytes(struct http_exchange *exchange, const struct policy_request *request,
                       struct policy_status *status)
{
    const struct api *api = exchange->context;
    struct cluster *cluster = api->cluster;
    struct progress progress = {.cluster = cluster,
                                .status = status,
                                .until_ms = clock_ms() + MIN(request->wait_ms, WAIT_MAX_MS)};
    /* A change of policy could pass for done:
     *   1. The walk finds a file stored as its old policy asks.
     *   2. The last sweep gives that file the new policy.
     *   3. This thread finds no sweeps.
     * So sweeps are looked for first: once there are none, every file has its policy. */
    if (reviewer_has_sweeps(cluster))
        *ARENA_PUSH(exchange->arena, status->waiting) =
            "a change of policy is still being handed down to files";
    if (request->wait_ms == 0)
        return 0;
    status->counted = true;
    int code =
        tree_walk_extents(cluster->store, request->ino, count_extent, &progress, exchange->error);
    for (enum stage stage = 0; stage < STAGES; stage++)
        add_bytes(status, progress.bytes[stage], STAGE_TEXTS[stage], exchange->arena);
    for (enum compression_wait wait = 0; wait < COMPRESSION_WAITS; wait++)
        add_bytes(status, progress.converting[wait], COMPRESSION_TEXTS[wait], exchange->arena);
    status->done_bytes = progress.bytes[STAGE_DONE];
    status->done = status->counted && status->waiting_count == 0;
    return code;
}

struct lookup {
    struct txn *txn;
    struct arena *arena;
    const struct warrant *warrant;
    struct policy_status *status;
    uint64_t default_copies;
    const char *name; /* of a file; NULL for a directory */
};

static const char *format_policy(const struct lookup *lookup, uint32_t policy)
{
    const struct policy_spec spec = policy_rows_get(lookup->txn, policy, lookup->arena);
    return policy_words_format(&spec, lookup->default_copies, lookup->arena);
}

static bool list_rule(void *context, uint64_t directory, const struct policy_rule *rule)
{
    struct lookup *lookup = context;
    struct arena *arena = lookup->arena;
    if (lookup->name && !policy_pattern_matches(rule->pattern, lookup->name))
        return false;
    *ARENA_PUSH(arena, lookup->status->rules) =
        (struct rule_status){arena_text(arena, rule->pattern), format_policy(lookup, rule->policy),
                             entries_path(lookup->txn, directory, arena)};
    return lookup->name != NULL;
}

static int check_type(const struct attr *attr, struct error *error)
{
    if (!S_ISREG(attr->mode) && !S_ISDIR(attr->mode))
        return error_set(error, -EINVAL, "only files and directories have a policy");
    return 0;
}

static int describe(struct lookup *lookup, uint64_t ino, struct error *error)
{
    struct arena *arena = lookup->arena;
    struct inode_row inode, directory;
    if (!reach_inode(lookup->txn, lookup->warrant, ino) ||
        !inodes_find(lookup->txn, ino, arena, &inode))
        return error_set(error, -ESTALE, "inode %" PRIu64 " does not exist", ino);
    int code = check_type(&inode.attr, error);
    if (code < 0)
        return code;
    const char *path = reach_path(lookup->txn, lookup->warrant, &inode, arena);
    if (!path)
        return error_set(error, -ENOENT, "it has been removed");
    uint64_t origin = inode.attr.policy_own ? ino : 0;
    if (S_ISDIR(inode.attr.mode)) {
        origin = policies_walk_rules(lookup->txn, &inode.attr, list_rule, lookup);
    } else if (!origin && (lookup->name = entries_name(lookup->txn, &inode, arena)) &&
               inodes_peek(lookup->txn, inode.link_parent, arena, &directory)) {
        origin = policies_walk_rules(lookup->txn, &directory.attr, list_rule, lookup);
    }
    lookup->status->path = path;
    lookup->status->policy = format_policy(lookup, inode.attr.policy);
    lookup->status->set_on =
        origin == ino ? path : (origin ? entries_path(lookup->txn, origin, arena) : "");
    const struct trash_time trash = trash_time_of(lookup->txn, &inode, inode.link_parent);
    lookup->status->trash_time_ms = trash.ms;
    lookup->status->trash_set_on =
        trash.set_on ? entries_path(lookup->txn, trash.set_on, arena) : "";
    return 0;
}

static int handle_show(struct http_exchange *exchange, const void *message, void *reply)
{
    const struct api *api = exchange->context;
    const struct cluster *cluster = api->cluster;
    const struct policy_request *request = message;
    struct lookup lookup = {.arena = exchange->arena,
                            .warrant = warrant_of(exchange->principal, exchange->arena),
                            .status = reply,
                            .default_copies = cluster->census->settings.copies};
    int code = store_begin_read(cluster->store, &lookup.txn, exchange->error);
    if (code)
        return code;
    code = describe(&lookup, request->ino, exchange->error);
    int failure = store_end(lookup.txn, exchange->error);
    if (failure || code)
        return failure ? failure : code;
    return count_bytes(exchange, request, reply);
}

static int handle_set(struct http_exchange *exchange, const void *message, void *reply)
{
    const struct policy_request *request = message;
    struct op_set_policy op = {.ino = request->ino, .pattern = request->match};
    struct trash_setting trash;
    int code = 0;
    if (policy_names_trash(request->policy)) {
        op.trash = &trash;
        code = policy_parse_trash(request->policy, request->match, &trash, exchange->error);
    } else if (strcmp(request->policy, "inherit") != 0) {
        code = policy_setting_prepare(exchange, request, &op);
    }
    if (code == 0 && *request->match)
        code = policy_check_pattern(request->match, exchange->error);
    if (code == 0)
        code = api_apply(exchange, &(struct op){.set_policy = &op});
    return code ? code : handle_show(exchange, request, reply);
}

void policy_routes_add(struct api *api, struct http_server *server)
{
    http_server_add(server, route_policy(), handle_show, api);
    http_server_add(server, route_policy_set(), handle_set, api);
}
