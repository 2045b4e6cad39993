/* What checking a token adds to the cheapest request that a master serves. One master answers at
 * two addresses, of which only one asks for tokens, and the two take turns. The figures are CPU
 * time of client and server together, so other work on the machine disturbs them little. */
#include <glib/gstdio.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "common/base/log.h"
#include "common/rpc/http_client.h"
#include "master/api/security/authenticator.h"
#include "master/auth/keys.h"
#include "master/master.h"

enum {
    ROUNDS = 101,
    REQUESTS_A_ROUND = 300
};

struct side {
    struct http_server *server;
    struct http_client *http;
    double us[ROUNDS];
};

static struct store *describe(void *master, struct arena *arena, struct master_status *status)
{
    (void)arena;
    *status = (struct master_status){.role = "leader"};
    return ((struct master *)master)->api.store;
}

static struct master *open_master(const char *folder, struct arena *arena)
{
    static const struct option_spec options[] = {CLUSTER_OPTIONS(struct master_settings)};
    const struct option_table table = {.options = options, .option_count = G_N_ELEMENTS(options)};
    struct master_settings settings = {.session_timeout_ms = 30000};
    options_set_defaults(&table, arena, &settings);
    struct master *master;
    struct error error;
    INVARIANT(master_open(folder, 1, &settings, &master, &error) == 0);
    return master;
}

static void give_admin(struct master *master, struct http_client *http, struct arena *arena)
{
    struct txn *txn;
    struct keys_row keys;
    struct signing_key key;
    struct token_row row;
    INVARIANT(store_begin_read(master->api.store, &txn, NULL) == 0);
    INVARIANT(keys_get(txn, arena, &keys) && keys_get_signing(txn, arena, &key) &&
              store_get(txn, TABLE_TOKENS, KEY(keys.first_admin), arena, &row));
    store_end(txn, NULL);
    SCOPED_CREDENTIALS(admin);
    keys_issue(&key, keys.first_admin, &row, &admin);
    http_client_set_credentials(http, &admin);
}

static double cpu_us(void)
{
    struct timespec now;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &now);
    return (double)now.tv_sec * 1e6 + (double)now.tv_nsec / 1e3;
}

static double time_round(const struct side *side)
{
    const struct http_peer peer = {.address = http_server_address(side->server), .stall_ms = 60000};
    double start = cpu_us();
    for (int i = 0; i < REQUESTS_A_ROUND; i++) {
        SCOPED_ARENA(arena);
        INVARIANT(http_client_call(side->http, &peer, route_getattr(),
                                   &(struct view_request){.ino = ROOT_INO}, &arena,
                                   &(struct view){0}, NULL, NULL) == 0);
    }
    return (cpu_us() - start) / REQUESTS_A_ROUND;
}

static int ascending(const void *a, const void *b)
{
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static double median(double *values)
{
    qsort(values, ROUNDS, sizeof *values, ascending);
    return values[ROUNDS / 2];
}

static void remove_folder(const char *folder)
{
    g_autoptr(GDir) files = g_dir_open(folder, 0, NULL);
    for (const char *name; (name = g_dir_read_name(files));) {
        g_autofree char *path = g_build_filename(folder, name, NULL);
        g_remove(path);
    }
    g_remove(folder);
}

/* Else the cost of waking another core, which is ten times a token's, falls on one side by chance.
 */
static void keep_to_one_core(void)
{
    cpu_set_t cores;
    CPU_ZERO(&cores);
    CPU_SET((size_t)sched_getcpu(), &cores);
    INVARIANT(sched_setaffinity(0, sizeof cores, &cores) == 0);
}

int main(void)
{
    keep_to_one_core();
    SCOPED_ARENA(arena);
    log_open("token_cost", LOG_LEVEL_WARNING, LOG_TARGET_STDERR);
    g_autofree char *folder = g_dir_make_tmp("gfsfs-bench-XXXXXX", NULL);
    struct master *master = open_master(folder, &arena);
    struct side sides[2];
    for (size_t i = 0; i < 2; i++) {
        sides[i] = (struct side){.server = http_server_new(), .http = http_client_new()};
        master_add_routes(master, sides[i].server);
    }
    const struct self self = {.describe = describe, .context = master};
    struct authenticator *authenticator = authenticator_new(&self, sides[1].server);
    give_admin(master, sides[1].http, &arena);
    for (size_t i = 0; i < 2; i++)
        INVARIANT(http_server_start(sides[i].server, "127.0.0.1:0", NULL) == 0);

    double ratios[ROUNDS];
    for (size_t round = 0; round < ROUNDS; round++) {
        for (size_t turn = 0; turn < 2; turn++)
            sides[(round + turn) % 2].us[round] = time_round(&sides[(round + turn) % 2]);
        ratios[round] = sides[1].us[round] / sides[0].us[round];
    }
    printf(
        "getattr: %.1f us of CPU without a token, %.1f us with one; median of %d pairs %+.1f%%\n",
        median(sides[0].us), median(sides[1].us), ROUNDS, (median(ratios) - 1) * 100);

    master_stop(master);
    for (size_t i = 0; i < 2; i++) {
        http_client_free(sides[i].http);
        http_server_free(sides[i].server);
    }
    authenticator_free(authenticator);
    master_free(master);
    remove_folder(folder);
    return 0;
}
