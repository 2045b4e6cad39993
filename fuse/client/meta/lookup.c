#include "fuse/client/meta/lookup.h"

#include <string.h>
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "fuse/client/meta/directory.h"
#include "fuse/client/meta/internal.h"
#include "fuse/client/meta/lookahead.h"
#include "fuse/client/session/session.h"

enum {
    RESTART = 1
};

/* An answer can lead to an inode that has lost the name:
 *   1. The master answers that "a" is the inode.
 *   2. Another mount renames it to "b", or removes it and our poll gives up the orphan.
 *   3. After a rename, another reply brings a new lease on the inode's names.
 *   4. The answer of step 1 arrives, and "a" would be cached under that lease. */
static bool is_overtaken(struct meta *meta, const struct view_query *query, uint64_t ino)
{
    const struct node *node = node_find(meta, ino);
    return recall_saw_orphan(meta, &query->ticket, ino) ||
           (node && (node->lease & LEASE_NAME) &&
            (query->view.term != session_term(meta->session) ||
             node->named_since > query->view.stamp));
}

/* As directory_find, but it knows .snapshots too, which is in no listing. */
static bool find_cached(const struct node *directory, const char *name, uint64_t *ino)
{
    bool known = directory_find(directory->directory, name, ino);
    if (known && !*ino && directory->attr.has_snapshots && strcmp(name, SNAPSHOTS_NAME) == 0)
        *ino = ino_of_shelf(directory->ino);
    return known;
}

/* An answer can leave an inode with attributes that nothing vouches for:
 *   1. We queue a change to it, and our session ends. Other mounts may change it now.
 *   2. A new session looks it up. The answer is not installed, because of the queued change.
 * So the queue must be sent or given up first. */
static int await_doubtful(struct meta *meta, const struct caller *caller, uint64_t ino)
{
    const struct node *node = node_find(meta, ino);
    if (!node || !pending_has(meta, node) || node_is_current(meta, node))
        return 0;
    int code = pending_await(meta, caller, node->queued_until);
    return code < 0 ? code : RESTART;
}

/* RESTART if the inode may have been renamed, given up as an orphan or changed while the answer was
 * on its way. */
static int ask_for_name(struct meta *meta, const struct caller *caller, struct node *directory,
                        const char *name, bool cold, uint64_t *ino)
{
    SCOPED_ARENA(arena);
    struct view_query query = {
        .route = route_lookup(), .request = {.ino = directory->ino, .name = name}, .arena = &arena};
    if (cold)
        lookahead_plan_lookup(meta, directory, &query.request);
    int code = view_fetch(meta, caller, &query);
    if (code < 0)
        return code;
    struct entry entry = query.view.entries_count ? query.view.entries[0] : (struct entry){0};
    entry.name = name;
    *ino = entry.ino;
    /* The master has not seen our queued changes, but they leave every other name as it is. */
    if (pending_has(meta, directory) && !find_cached(directory, name, ino)) {
        *ino = entry.ino;
        if (directory->installed_at <= query.ticket.clock)
            view_set_name(meta, directory, &entry);
    }
    if (*ino != entry.ino || (*ino && is_overtaken(meta, &query, *ino)))
        return RESTART;
    return await_doubtful(meta, caller, *ino);
}

static int try_name(struct meta *meta, const struct caller *caller, struct node *directory,
                    const char *name, uint64_t *ino)
{
    bool current = node_is_current(meta, directory);
    bool known = current && find_cached(directory, name, ino);
    const struct node *child = known && *ino ? node_find(meta, *ino) : NULL;
    /* Without the lease on its name, every path through a directory would come to us. */
    if ((known && !*ino) || (child && node_is_current(meta, child) &&
                             (!S_ISDIR(child->attr.mode) || (child->lease & LEASE_NAME)))) {
        meta->core->counters.metadata.hits++;
        return 0;
    }
    meta->core->counters.metadata.misses++;
    bool cold = !child && (current || !directory->attr.version);
    int code = known || !current ? pending_await(meta, caller, directory->queued_until) : 0;
    return code < 0 ? code : ask_for_name(meta, caller, directory, name, cold, ino);
}

static int find_name(struct meta *meta, const struct caller *caller, struct node *directory,
                     const char *name, uint64_t *ino)
{
    int code = try_name(meta, caller, directory, name, ino);
    /* A master with a new term overtakes every answer until our poll has heard of that term, which
     * takes seconds if the poll went to a machine that has lost power. */
    struct backoff backoff = {0};
    while (code == RESTART && (code = try_name(meta, caller, directory, name, ino)) == RESTART) {
        int gone = core_pause(meta->core, caller, &backoff, 0);
        code = gone < 0 ? gone : RESTART;
    }
    return code;
}

int lookup_name(struct meta *meta, const struct caller *caller, uint64_t parent, const char *name,
                uint64_t *ino)
{
    struct node *directory = node_pin(meta, parent);
    int code = find_name(meta, caller, directory, name, ino);
    node_unpin(meta, directory);
    return code;
}

uint64_t lookup_peek(struct meta *meta, uint64_t parent, const char *name)
{
    const struct node *directory = node_find(meta, parent);
    uint64_t ino = 0;
    if (node_is_current(meta, directory))
        directory_find(directory->directory, name, &ino);
    return ino;
}
