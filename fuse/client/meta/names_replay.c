#include "fuse/client/meta/names_replay.h"

#include "fuse/client/meta/internal.h"
#include "fuse/client/session/session.h"

enum {
    BYTES_A_CHANGE = 128 /* so about one changed name is worth hearing of for each that is known */
};

/* Whether the node's present names are the ones to bring up to date. */
static bool are_the_best(const struct meta *meta, const struct node *node)
{
    return node->directory && node->installed_at > meta->nodes.term_began &&
           (!node->outdated || node->directory->bytes >= node->outdated->bytes);
}

void names_outdate(struct meta *meta, struct node *node)
{
    if (are_the_best(meta, node)) {
        directory_free(node->outdated);
        node->outdated = g_steal_pointer(&node->directory);
        node->outdated_version = node->attr.version;
    }
    g_clear_pointer(&node->directory, directory_free);
}

void names_ask_for_replay(struct meta *meta, struct view_request *request)
{
    const struct node *node = node_find(meta, request->ino);
    request->names_since = request->names_limit = 0;
    if (!node || pending_has(meta, node))
        return;
    bool present = are_the_best(meta, node);
    const struct directory *names = present ? node->directory : node->outdated;
    if (!names)
        return;
    request->names_since = present ? node->attr.version : node->outdated_version;
    request->names_limit = (uint32_t)MIN(names->bytes / BYTES_A_CHANGE, UINT32_MAX);
}

void names_take_replay(struct meta *meta, struct node *node, const struct view_query *query)
{
    uint64_t since = query->request.names_since;
    if (!node->outdated || since == 0 || node->outdated_version < since)
        return;
    struct directory *names = g_steal_pointer(&node->outdated);
    if (query->view.names && query->view.term == session_term(meta->session) &&
        node->outdated_version <= node->attr.version && node->attr.size > 0) {
        directory_replay(names, query->view.names);
        directory_free(node->directory);
        node->directory = names;
    } else {
        directory_free(names);
    }
}

void names_restart(struct meta *meta)
{
    meta->nodes.term_began = meta->nodes.clock;
    GHashTableIter iterator;
    g_hash_table_iter_init(&iterator, meta->nodes.table);
    for (void *value; g_hash_table_iter_next(&iterator, NULL, &value);) {
        struct node *node = value;
        if (node->outdated) {
            g_clear_pointer(&node->outdated, directory_free);
            node_account(meta, node);
        }
    }
}
