#include "master/chunks/cluster/server_rows.h"

#include "common/env/clock.h"

static uint64_t to_ms(struct timespec time)
{
    return (uint64_t)time.tv_sec * 1000 + (uint64_t)time.tv_nsec / 1000000;
}

struct timespec server_rows_deadline(uint64_t duration_ms)
{
    uint64_t ms = duration_ms ? to_ms(clock_wall()) + duration_ms : 0;
    return (struct timespec){(time_t)(ms / 1000), (long)(ms % 1000) * 1000000};
}

struct server_row server_rows_make(const struct census *census, const struct server *server,
                                   struct arena *arena)
{
    struct server_row row = {.draining = server->draining};
    schema_copy(server_info_schema(), &server->info, arena, &row.server);
    row.server.suspect = false;
    if (server->maintenance_until > census->now)
        row.maintenance_until = server_rows_deadline(server->maintenance_until - census->now);
    return row;
}

void server_rows_take(struct census *census, const struct server_row *row)
{
    struct server *server = server_put(census, &row->server);
    if (!server)
        return;
    uint64_t now = to_ms(clock_wall());
    uint64_t until = to_ms(row->maintenance_until);
    server_set_draining(census, server, row->draining);
    server_set_maintenance(census, server, until > now ? until - now : 0);
}
