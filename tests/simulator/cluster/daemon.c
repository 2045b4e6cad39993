#include "tests/simulator/cluster/daemon.h"

#include <string.h>

#include "common/env/clock.h"
#include "common/rpc/keyring_shelf.h"
#include "fuse/client/backlog.h"
#include "fuse/client/credentials.h"
#include "fuse/client/inherit.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/network.h"
#include "tests/simulator/world/trace.h"

enum {
    GIVEN = 1,
    LEAVING_MS = 10000,
};

struct daemon {
    struct witness *witness;
    struct client_settings settings;
    const char *path;
    struct outer_cache outer;
    struct client_hooks hooks;
    GHashTable *abandoned;

    /* The supervisor's. */
    struct ledger_memory ledger;
    GPtrArray *segments;
    struct keyring_shelf credentials;
    struct warrant warrant;
    GQueue calls; /* that have no answer yet */

    struct client *client; /* NULL between two daemons */
    bool takes_calls, leaving, crashed;
    bool resuming; /* no session of this daemon has been seen yet */
    struct waiters programs;
    uint64_t former_losses, losses, session; /* the last two as last seen */
};

static struct daemon *daemons[NODES_MAX]; /* the latest on each machine */

static struct revocation *revoke_nothing(void *context, const struct lease_loss *loss)
{
    return NULL;
}

static void distrust_nothing(void *context, uint64_t ino)
{
}

static bool abandon(void *daemon, uint64_t ino)
{
    g_hash_table_add(((struct daemon *)daemon)->abandoned, g_memdup2(&ino, sizeof ino));
    return true;
}

static void revive(void *daemon)
{
    g_hash_table_remove_all(((struct daemon *)daemon)->abandoned);
}

static void *map_segment(void *segments, uint32_t number)
{
    while (((GPtrArray *)segments)->len <= number)
        g_ptr_array_add(segments, g_malloc0(LEDGER_SEGMENT));
    return ((GPtrArray *)segments)->pdata[number];
}

static void discard(void *segments, void *bytes, size_t length)
{
    memset(bytes, 0, length);
}

static struct call_memo *find_memo(void *unused)
{
    const struct served_call *call = (const struct served_call *)fiber_call();
    return call ? call->memo : NULL;
}

struct daemon *daemon_new(struct witness *witness, const struct client_settings *settings,
                          const char *path)
{
    struct daemon *daemon = g_new0(struct daemon, 1);
    daemon->witness = witness;
    daemon->settings = *settings;
    daemon->path = g_strdup(path);
    daemon->abandoned = g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL);
    daemon->outer = (struct outer_cache){daemon, revoke_nothing,  NULL, distrust_nothing, abandon,
                                         revive, distrust_nothing};
    daemon->segments = g_ptr_array_new_with_free_func(g_free);
    daemon->ledger = (struct ledger_memory){map_segment, discard, daemon->segments};
    daemon->hooks = (struct client_hooks){
        .outer = &daemon->outer, .ledger = &daemon->ledger, .memo = find_memo};
    return daemon;
}

static void take_calls(struct daemon *daemon)
{
    daemon->takes_calls = true;
    fiber_wake_all(&daemon->programs);
}

int daemon_start(struct daemon *daemon, uint64_t *root)
{
    g_ptr_array_set_size(daemon->segments, 0);
    int code = client_new(&daemon->settings, &daemon->hooks, daemon->path, &(struct caller){0},
                          &daemon->client, root, &(struct error){0});
    if (code < 0)
        return code;
    client_keep_credentials(daemon->client, &daemon->credentials);
    daemon->warrant = client_warrant(daemon->client);
    take_calls(daemon);
    daemons[daemon->witness->node->index] = daemon;
    return 0;
}

int daemon_stop(struct daemon *daemon)
{
    daemons[daemon->witness->node->index] = NULL;
    return client_free(g_steal_pointer(&daemon->client), &(struct caller){0}, NULL);
}

void daemon_begin_call(struct daemon *daemon, struct served_call *call)
{
    *call = (struct served_call){
        .daemon = daemon, .memo = g_new0(struct call_memo, 1), .link.data = call};
    g_queue_push_tail_link(&daemon->calls, &call->link);
    fiber_set_call(&call->again);
}

int daemon_admit_call(struct served_call *call, const struct caller *caller)
{
    struct daemon *daemon = call->daemon;
    while (!daemon->takes_calls)
        fiber_wait(&daemon->programs, NEVER);
    int code = client_await_inheritance(daemon->client, caller);
    if (code < 0)
        call->memo = NULL; /* the client has yet to write to it */
    return code == 0 && call->memo->state == MEMO_UNKNOWN ? -EIO : code;
}

int daemon_end_call(struct served_call *call, int code)
{
    fiber_set_call(NULL);
    g_queue_unlink(&call->daemon->calls, &call->link);
    g_free(call->memo);
    return code;
}

struct client *daemon_client(const struct daemon *daemon)
{
    return daemon->client;
}

uint64_t daemon_give_handle(struct handle *handle)
{
    return client_give_handle(handle, GIVEN, handle);
}

struct handle *daemon_find_handle(const struct daemon *daemon, uint64_t number)
{
    return client_find_handle(daemon->client, number);
}

bool daemon_has_abandoned(const struct daemon *daemon, uint64_t ino)
{
    return g_hash_table_contains(daemon->abandoned, &ino);
}

/* Unlike a call, this does not wait for a successor to learn what has become of the changes. */
static uint64_t count(struct daemon *daemon)
{
    struct served_call call = {0};
    struct client_counters counters;
    fiber_set_call(&call.again);
    (void)_setjmp(call.again);
    while (!daemon->client)
        fiber_wait(&daemon->programs, NEVER);
    client_count(daemon->client, &counters);
    fiber_set_call(NULL);
    daemon->losses = MAX(daemon->losses, counters.losses);
    return counters.session;
}

uint64_t daemon_losses(struct daemon *daemon)
{
    count(daemon);
    return daemon->former_losses + daemon->losses;
}

uint64_t daemon_session(struct daemon *daemon, int code)
{
    uint64_t session = count(daemon);
    daemon->resuming &= session == 0;
    if (!daemon->resuming || call_is_in_doubt(code))
        daemon->session = session;
    return daemon->session;
}

/* What a crash has lost fails calls, as a lapse of the session does. */
static void excuse_losses(struct daemon *daemon)
{
    if (daemon->crashed)
        daemon->witness->session_changed = now();
}

static void take_over(void *context)
{
    struct daemon *daemon = context;
    struct client *client;
    fiber_sleep(dice_spread(MS, 300 * MS));
    daemon->settings.credentials =
        keyring_shelf_given(&daemon->credentials, daemon->settings.credentials);
    struct error error;
    REQUIRE(client_inherit(&daemon->settings, &daemon->hooks, daemon->path, &daemon->warrant,
                           &client, &error) == 0,
            "successor", "%s", error.message);
    client_inherit_credentials(client, &daemon->credentials);
    client_keep_credentials(client, &daemon->credentials);
    struct inherited_handle handle;
    for (uint32_t at = 0; client_next_handle(client, &at, &handle);)
        daemon_give_handle(handle.handle);

    g_autoptr(GPtrArray) memos = g_ptr_array_new();
    for (GList *link = daemon->calls.head; link; link = link->next)
        g_ptr_array_add(memos, ((struct served_call *)link->data)->memo);
    client_resume(client, (struct call_memo *const *)memos->pdata, memos->len);
    daemon->client = client;
    take_calls(daemon);
    client_await_inheritance(client, &(struct caller){0});
    excuse_losses(daemon);
    daemon->crashed = false;
    trace(TRACE_FAULT, "%s has a new daemon", daemon->witness->node->name);
}

static void replace(struct daemon *daemon)
{
    struct node *node = daemon->witness->node;
    fibers_kill_threads(node);
    network_close_all(node);
    drive_close_all(node->drive);
    daemon->client = NULL;
    daemon->takes_calls = daemon->leaving = false;
    daemon->resuming = true;
    daemon->former_losses += daemon->losses + daemon->crashed;
    daemon->losses = 0;
    excuse_losses(daemon);
    fiber_start_thread(node, take_over, daemon);
}

/* As leave_for_successor. */
static void leave(void *context)
{
    struct daemon *daemon = context;
    const struct caller caller = {.deadline_ms = clock_ms() + LEAVING_MS};
    struct backlog left;
    int code = client_await_inheritance(daemon->client, &caller);
    if (code == 0)
        code = client_store_backlog(daemon->client, &caller, &left);
    daemon->takes_calls = false;
    if (code == 0 && client_freeze(daemon->client, &caller, &left) == 0) {
        daemon->former_losses += left.losses;
        replace(daemon);
        return;
    }
    trace(TRACE_FAULT, "the daemon of %s stays", daemon->witness->node->name);
    daemon->leaving = false;
    take_calls(daemon);
}

static struct daemon *daemon_on(const struct node *node)
{
    struct daemon *daemon = daemons[node->index];
    return daemon && witness_is_alive(daemon->witness) ? daemon : NULL;
}

static void await_service(const struct node *node)
{
    for (const struct daemon *daemon;
         (daemon = daemon_on(node)) && (daemon->leaving || !daemon->takes_calls);)
        fiber_sleep(10 * MS);
}

void daemon_crash(struct node *mount)
{
    struct daemon *daemon = daemon_on(mount);
    if (!daemon)
        return;
    trace(TRACE_FAULT, "the daemon of %s crashes", mount->name);
    daemon->crashed = true;
    replace(daemon);
    await_service(mount);
}

void daemon_restart(struct node *mount)
{
    struct daemon *daemon = daemon_on(mount);
    if (!daemon || daemon->leaving || !daemon->takes_calls)
        return;
    trace(TRACE_FAULT, "the daemon of %s is told to make way", mount->name);
    daemon->leaving = true;
    fiber_start_thread(mount, leave, daemon);
    await_service(mount);
}
