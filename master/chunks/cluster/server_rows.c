#include "master/chunks/cluster/server_rows.h"

#include "common/env/clock.h"
#include "master/store/cluster_time.h"

struct timespec server_rows_deadline(const struct cluster *cluster, uint64_t duration_ms)
{
    return clock_from_ms(duration_ms ? cluster_time_read(cluster->store) + duration_ms : 0);
}

struct server_row server_rows_make(const struct cluster *cluster, const struct server *server,
                                   struct arena *arena)
{
    const struct census *census = cluster->census;
    struct server_row row = {.draining = server->drain_ordered};
    schema_copy(server_info_schema(), &server->info, arena, &row.server);
    row.server.suspect = false;
    if (server->maintenance_until > census->now)
        row.maintenance_until =
            server_rows_deadline(cluster, server->maintenance_until - census->now);
    return row;
}

void server_rows_take(struct cluster *cluster, const struct server_row *row)
{
    struct census *census = cluster->census;
    struct server *server = server_put(census, &row->server);
    if (!server)
        return;
    uint64_t now = cluster_time_read(cluster->store);
    uint64_t until = clock_to_ms(row->maintenance_until);
    server_set_draining(census, server, row->draining);
    server_set_maintenance(census, server, until > now ? until - now : 0);
}
