#include "master/chunks/census/balance.h"

#include "master/chunks/census/jobs.h"
#include "master/chunks/census/pressure.h"
#include "master/chunks/census/space.h"
#include "master/chunks/census/standing.h"

/* The room that it will have once the cleaner and the moves under way are done. */
static double slack_of(const struct census *census, const struct server *server)
{
    bool cleans = census->settings.compaction && census->now >= census->pressure.stuck_until;
    uint64_t room = server->load.free_bytes + server->to_free + server->freeing + server->outgoing +
                    (cleans ? server->dead : 0);
    return (double)room - (double)server->incoming;
}

void balance_review(struct census *census)
{
    size_t count = g_hash_table_size(census->domains) + 1;
    census->balance.roomy_hosts = 0;
    if (!pressure_is_on(census) || census->settings.rebalance_percent == 0)
        return;
    g_autofree double *hosts = g_new0(double, count);
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server_takes_copies(server) && standing_of(census, server) != STANDING_FAILING)
            hosts[server->host] +=
                MAX(slack_of(census, server) - (double)space_kept_bytes(server), 0);
    }
    g_autofree double *sorted = g_memdup2(hosts, count * sizeof *hosts);
    uint64_t usable = space_usable_bytes(sorted, count, census->settings.copies);
    /* Twice what writes can use: nothing is moved for room that is merely uneven. */
    double ample = 2 * (double)usable + (double)census->chunk_bytes;
    for (size_t i = 0; i < census->servers->len; i++)
        server_at(census, i)->roomy = hosts[server_at(census, i)->host] > ample;
    for (size_t i = 0; i < count; i++)
        census->balance.roomy_hosts += hosts[i] > ample;
}

static bool is_stranded(const struct census *census)
{
    return census->balance.roomy_hosts > 0;
}

bool balance_concerns(const struct census *census, const struct chunk *chunk)
{
    /* Much that is written is soon deleted. */
    return is_stranded(census) ||
           (census->unbalanced && census->away == 0 && census->unknown == 0 &&
            census->now - chunk->changed_at >= census->settings.gc_delay_ms);
}

int balance_find_source(const struct census *census, const struct holders *holders)
{
    bool stranded = is_stranded(census);
    double most = stranded ? -G_MAXDOUBLE : 0;
    unsigned roomy = 0;
    int found = -1;
    for (size_t i = 0; i < holders->count; i++) {
        const struct server *server = holders->servers[i];
        double excess = stranded ? -slack_of(census, server) : server_excess(server);
        if (stranded && server->roomy) {
            roomy++;
        } else if (excess > most) {
            most = excess;
            found = (int)i;
        }
    }
    return stranded && roomy >= census->balance.roomy_hosts ? -1 : found;
}

bool balance_evens_out(const struct census *census, const struct server *from,
                       const struct server *to, uint64_t bytes)
{
    if (is_stranded(census))
        return to->roomy && slack_of(census, to) - slack_of(census, from) > 2 * (double)bytes;
    double over = server_excess(from);
    double under = -server_excess(to);
    return from->peers == to->peers && over > 0 && under > 0 && over + under > 2 * (double)bytes &&
           (over > server_margin(census, from) || under > server_margin(census, to));
}

/* Only confirmed copies are moved, and only to a server that has listed its own. */
static bool is_getting_ready(const struct server *server)
{
    for (const GList *link = server->jobs.head; link; link = link->next)
        if (((const struct pending_job *)link->data)->kind == JOB_SEAL)
            return true;
    return !server->reported;
}

bool balance_promises_room(struct census *census, uint64_t surveys)
{
    struct balance *balance = &census->balance;
    balance_review(census);
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server->state == SERVER_LIVE &&
            (server->outgoing > 0 || (is_stranded(census) && is_getting_ready(server))))
            return true;
    }
    if (!is_stranded(census))
        return false;
    if (balance->shards_left == 0 && balance->surveys == surveys &&
        balance->surveyed_at != census->changes) {
        census_survey(census, false);
        balance->shards_left = CENSUS_SHARDS;
        balance->surveys++;
        balance->surveyed_at = census->changes;
    }
    return (balance->shards_left > 0 && balance->surveys <= surveys + 1) ||
           census->touched.count > 0 || census->waiting[URGENCY_MOVE].count > 0;
}
