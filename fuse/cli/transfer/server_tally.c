#include "fuse/cli/transfer/server_tally.h"

#include <inttypes.h>
#include <string.h>

#include "common/base/units.h"

struct server_counts {
    uint64_t stored, read, failures;
    char *last_failure;
};

struct server_tally {
    struct transfer *transfer;
    pthread_mutex_t mutex;
    GTree *servers;           /* address to struct server_counts */
    const char *last_failure; /* one of theirs */
};

static int compare_addresses(const void *a, const void *b, void *unused)
{
    (void)unused;
    return strcmp(a, b);
}

static void free_counts(void *counts)
{
    g_free(((struct server_counts *)counts)->last_failure);
    g_free(counts);
}

struct server_tally *server_tally_new(struct transfer *transfer)
{
    struct server_tally *tally = g_new(struct server_tally, 1);
    *tally =
        (struct server_tally){transfer, PTHREAD_MUTEX_INITIALIZER,
                              g_tree_new_full(compare_addresses, NULL, g_free, free_counts), NULL};
    return tally;
}

void server_tally_free(struct server_tally *tally)
{
    g_tree_destroy(tally->servers);
    g_free(tally);
}

static void add_failure(struct server_tally *tally, struct server_counts *counts,
                        const struct server_use *use)
{
    char *failure = g_strdup_printf("%s failed %s chunk %016" PRIx64 ": %s", use->address,
                                    use->append ? "to store" : "to give", use->chunk, use->failure);
    if (g_strcmp0(failure, counts->last_failure) != 0)
        transfer_note(tally->transfer, "%s", failure);
    g_free(counts->last_failure);
    tally->last_failure = counts->last_failure = failure;
    counts->failures++;
}

void server_tally_add(void *context, const struct server_use *use)
{
    struct server_tally *tally = context;
    pthread_mutex_lock(&tally->mutex);
    struct server_counts *counts = g_tree_lookup(tally->servers, use->address);
    if (!counts) {
        counts = g_new0(struct server_counts, 1);
        g_tree_insert(tally->servers, g_strdup(use->address), counts);
    }
    if (use->failure)
        add_failure(tally, counts, use);
    else
        *(use->append ? &counts->stored : &counts->read) += use->bytes;
    pthread_mutex_unlock(&tally->mutex);
}

char *server_tally_last_failure(struct server_tally *tally)
{
    pthread_mutex_lock(&tally->mutex);
    char *failure = g_strdup(tally->last_failure);
    pthread_mutex_unlock(&tally->mutex);
    return failure;
}

void server_tally_report(struct server_tally *tally)
{
    pthread_mutex_lock(&tally->mutex);
    for (GTreeNode *at = g_tree_node_first(tally->servers); at; at = g_tree_node_next(at)) {
        const struct server_counts *counts = g_tree_node_value(at);
        transfer_note(tally->transfer, "server %s: stored %s, read %s, failures: %" PRIu64,
                      (const char *)g_tree_node_key(at), units_size_rounded(counts->stored).text,
                      units_size_rounded(counts->read).text, counts->failures);
    }
    pthread_mutex_unlock(&tally->mutex);
}
