#include "master/chunks/census/space.h"

#include "common/base/counts.h"
#include "common/wire/disk_states.h"
#include "master/chunks/census/tiers.h"

enum {
    DEAD_SHARE = 64 /* of a server */
};

/* Of one server */

/* An append goes to one disk, so the end of each may be too short for it. */
uint64_t space_kept_bytes(const struct server *server)
{
    return MAX(server->disk_ends, (uint64_t)WRITER_ROOM);
}

uint64_t space_in_one_piece(const struct server *server)
{
    return server->disks_count > 1 ? server->roomiest_disk : server->load.free_bytes;
}

uint64_t space_room(const struct server *server)
{
    uint64_t lent =
        MIN(server->reserve_job_bytes, server->load.lendable_bytes + server->load.borrowed_bytes);
    return less(server->load.free_bytes, less(server->incoming, lent));
}

/* A chunkserver of release 0.1.0 does not say what its reserve is. */
uint64_t space_room_with_reserve(const struct server *server)
{
    return less(MAX(server->load.room_bytes, server->load.free_bytes),
                server->incoming + server->appended);
}

bool space_fits_with_reserve(const struct census *census, const struct server *server,
                             uint64_t bytes, uint64_t returned)
{
    bool settles = space_room(server) + returned >= bytes;
    return space_room_with_reserve(server) >= bytes + (settles ? 0 : census->chunk_bytes);
}

bool space_tier_has_room(const struct census *census, const struct server *server, unsigned tier)
{
    uint64_t room = space_room(server);
    return (server->tiers_count > 1 ? MIN(room, tier_room(server, tier)) : room) >=
           2 * census->chunk_bytes;
}

/* Hosts */

static unsigned count_hosts(const struct census *census, bool (*counts)(const struct server *),
                            const struct server *except)
{
    g_autofree bool *seen = g_new0(bool, g_hash_table_size(census->domains) + 1);
    unsigned hosts = 0;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server != except && counts(server) && !seen[server->host]) {
            seen[server->host] = true;
            hosts++;
        }
    }
    return hosts;
}

static bool is_awaited(const struct server *server)
{
    return server->state == SERVER_AWAITED && !server->draining;
}

unsigned space_count_hosts_that_may_fit(const struct census *census, uint64_t bytes)
{
    g_autofree bool *seen = g_new0(bool, g_hash_table_size(census->domains) + 1);
    unsigned hosts = 0;
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server_is_member(server) && server->state != SERVER_DEAD && !seen[server->host] &&
            (server->boot == 0 || space_in_one_piece(server) >= bytes)) {
            seen[server->host] = true;
            hosts++;
        }
    }
    return hosts;
}

/* One whose disks have all failed has no room either, but is as good as down, and not full. */
static bool is_up_with_a_disk(const struct server *server)
{
    bool has_disk = server->disks_count == 0;
    for (size_t i = 0; i < server->disks_count; i++)
        has_disk |= disk_report_is_in_use(&server->disks[i]);
    return server_takes_copies(server) && has_disk;
}

unsigned space_count_hosts(const struct census *census, const struct server *except)
{
    return count_hosts(census, server_is_member, except);
}

unsigned space_count_live_hosts(const struct census *census)
{
    return count_hosts(census, server_takes_copies, NULL);
}

unsigned space_count_hosts_with_a_disk(const struct census *census)
{
    return count_hosts(census, is_up_with_a_disk, NULL);
}

unsigned space_count_awaited_hosts(const struct census *census)
{
    return count_hosts(census, is_awaited, NULL);
}

unsigned space_shortest_chain(const struct census *census, uint32_t policy)
{
    return MIN((unsigned)census->settings.min_copies,
               policy_copies(policy, census->settings.copies));
}

bool space_is_room_known(const struct census *census, uint32_t policy)
{
    return space_count_hosts_with_a_disk(census) >= space_shortest_chain(census, policy) &&
           space_count_awaited_hosts(census) == 0;
}

/* Of the cluster */

static int compare_descending(const void *a, const void *b)
{
    double x = *(const double *)a;
    double y = *(const double *)b;
    return (x < y) - (x > y);
}

/* A host that has more than all the rest can match holds one copy of everything, and the remainder
 * of its space is of no use. */
uint64_t space_usable_bytes(double *hosts, size_t count, uint64_t copies)
{
    double sum = 0;
    qsort(hosts, count, sizeof *hosts, compare_descending);
    for (size_t i = count; i > 0; i--)
        sum += hosts[i - 1];
    for (size_t i = 0; i < count && copies > 1 && hosts[i] > sum / (double)copies; i++, copies--)
        sum -= hosts[i];
    return sum > 0 ? (uint64_t)MIN(sum / (double)copies, (double)FILE_SIZE_MAX) : 0;
}

/* Chains get shorter when there are too few hosts. */
static uint64_t chain_length(const struct census *census, uint32_t policy, const double *hosts,
                             size_t count)
{
    uint64_t with_room = 0;
    for (size_t i = 0; i < count; i++)
        with_room += hosts[i] > 0;
    return CLAMP(with_room, space_shortest_chain(census, policy), census->settings.copies);
}

/* If it is full, writers wait for the cleaner rather than go on without it. One whose disks
 * have failed has no bytes at all, and is not full. */
static bool is_worth_waiting_for(const struct census *census, const struct server *server)
{
    return server->state == SERVER_LIVE && server->load.total_bytes > 0 &&
           census->now >= census->pressure.stuck_until &&
           server->dead + server->to_free + server->freeing > server->load.total_bytes / DEAD_SHARE;
}

uint64_t space_free_bytes(const struct census *census, uint32_t policy, bool cautious)
{
    size_t count = g_hash_table_size(census->domains) + 1;
    g_autofree double *room = g_new0(double, count);
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        uint64_t taken =
            space_kept_bytes(server) + (cautious ? server->appended + server->appended_before : 0);
        if (!server_is_member(server) || server->state == SERVER_DEAD)
            continue;
        /* A token amount keeps the host in the count. */
        room[server->host] += MAX((double)less(server->load.free_bytes, taken),
                                  is_worth_waiting_for(census, server) ? 0.5 : 0);
    }
    /* Once a host is full, the others still take shorter chains. */
    return space_usable_bytes(room, count, chain_length(census, policy, room, count));
}

void space_measure(const struct census *census, struct space *space)
{
    size_t count = g_hash_table_size(census->domains) + 1;
    g_autofree double *total = g_new0(double, count);
    for (size_t i = 0; i < census->servers->len; i++) {
        const struct server *server = server_at(census, i);
        if (server_is_member(server))
            total[server->host] += (double)server->load.total_bytes;
    }
    space->total_bytes =
        space_usable_bytes(total, count, chain_length(census, POLICY_DEFAULT, total, count));
    space->free_bytes = MIN(space_free_bytes(census, POLICY_DEFAULT, false), space->total_bytes);
}
