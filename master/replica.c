#include "master/replica.h"

#include <inttypes.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

#include "common/base/address.h"
#include "common/base/log.h"
#include "common/env/clock.h"
#include "common/env/thread.h"
#include "master/api/cluster/metrics.h"
#include "master/api/security/authenticator.h"
#include "master/auth/peer_credentials.h"
#include "master/log/etcd/joining.h"
#include "master/store/health.h"
#include "master/term.h"

enum {
    LOOKS_A_LEASE = 20,
    LOOK_REST_MS_MAX = 100,
    LOOK_TRIES_A_LEASE = 5,
    COPY_RETRY_MS = 500,
    DAMAGE_LOOK_MS = 500,
    MEND_RETRY_MS = 5000,
    QUIET_MS = 5000,
};

struct replica {
    struct master_folder *folder;
    const struct replication_settings *settings;
    struct etcd *etcd;
    struct http_client *http;
    struct self self;
    struct authenticator *authenticator;
    pthread_t thread;
    bool started;
    _Atomic bool stopping; /* set with the mutex */

    pthread_mutex_t mutex; /* guards the next group, which only the thread changes */
    pthread_cond_t stop;
    char address[ADDRESS_MAX];
    struct data_identity identity;
    struct store *store;      /* NULL until the folder has joined the log */
    struct term *term;        /* from the claim on */
    bool serving;             /* the term is open */
    char leader[ADDRESS_MAX]; /* another master whose lease runs, or "" */
    struct error problem;     /* why it could not take over; the message may be empty */
    bool current;             /* it has caught up, and has had no problem since */

    struct master_settings master_settings; /* the main thread changes these, with the mutex */

    /* The thread's: */
    struct follower follower;
    struct peer_credentials credentials;
    bool enrolled;
    struct error logged;          /* the last problem in the log; empty while there is none */
    uint64_t logged_ms, quiet_ms; /* when, and for how long no other follows */
    int copy_failure;             /* the latest */
    uint64_t mend_ms;          /* no copy is made before then for damage that does not hold it up */
    uint64_t seen_revision;    /* of the leader's key */
    uint64_t seen_ms;          /* when that was first seen */
    uint64_t refused_revision; /* of that key, when etcd last failed to take a claim */
    uint64_t own_term;         /* the last that this master has claimed, or tried to */
    uint64_t shy_until_ms;     /* it has failed as the leader, so others should get their turn */
    int failure;               /* not 0 once it cannot go on */
    struct error cause;
};

static bool is_stopping(void *replica)
{
    return ((struct replica *)replica)->stopping;
}

int replica_new(struct master_folder *folder, const struct master_settings *master,
                const struct replication_settings *settings, struct replica **replica,
                struct error *error)
{
    struct address advertised = {0};
    if (settings->advertise &&
        address_parse(settings->advertise, DEFAULT_MASTER_PORT, &advertised, error) < 0)
        return error_wrap(error, -EINVAL, "advertise");
    struct etcd *etcd;
    int code = etcd_new(&settings->etcd, &etcd, error);
    if (code < 0)
        return code;
    struct replica *new = *replica = g_new0(struct replica, 1);
    new->folder = folder;
    new->master_settings = *master;
    new->settings = settings;
    new->etcd = etcd;
    new->http = http_client_new();
    new->follower = (struct follower){.etcd = etcd,
                                      .http = new->http,
                                      .reserve = master->store_reserve,
                                      .caller = {.gone = is_stopping, .context = new}};
    if (settings->advertise)
        address_format(&advertised, new->address);
    error_set(&new->problem, 0, "it has not heard from etcd yet");
    pthread_mutex_init(&new->mutex, NULL);
    pthread_cond_init(&new->stop, NULL);
    code = peer_credentials_init(&new->credentials, new->http, &master->authority,
                                 folder->data.path, settings->credentials, error);
    if (code < 0)
        replica_free(new);
    return code;
}

void replica_free(struct replica *replica)
{
    pthread_cond_destroy(&replica->stop);
    pthread_mutex_destroy(&replica->mutex);
    authenticator_free(replica->authenticator);
    peer_credentials_clear(&replica->credentials);
    http_client_free(replica->http);
    etcd_free(replica->etcd);
    g_free(replica);
}

/* 0 while the term may serve. With the mutex. */
static int check_term(const struct replica *replica, const struct term *term, struct error *error)
{
    struct error cause = replica->problem;
    if (term && leadership_check(term->peers.leadership, &cause) == 0)
        return 0;
    if (*replica->leader) {
        error_set(error, 0, "%s is a standby; the leader is %s", replica->address, replica->leader);
        g_strlcpy(error->server, replica->leader, sizeof error->server);
    } else {
        error_set(error, 0, "%s knows of no leader: %s", replica->address,
                  *cause.message ? cause.message : "none holds the lease in etcd");
    }
    return -E_STANDBY;
}

static int gate_enter(void *context, const struct http_server **routes, void **pass,
                      struct error *error)
{
    struct replica *replica = context;
    pthread_mutex_lock(&replica->mutex);
    int code = check_term(replica, replica->serving ? replica->term : NULL, error);
    if (code == 0) {
        *routes = replica->term->routes;
        *pass = term_hold(replica->term);
    }
    pthread_mutex_unlock(&replica->mutex);
    return code;
}

/* The handler has read all that it shows, so if the lease holds now, none of that was stale. */
static int gate_confirm(void *context, void *term, struct error *error)
{
    struct replica *replica = context;
    pthread_mutex_lock(&replica->mutex);
    int code = check_term(replica, term, error);
    pthread_mutex_unlock(&replica->mutex);
    return code < 0 ? code : term_check_store(term, error);
}

static int check_relief(void *context, struct error *error)
{
    struct replica *replica = context;
    pthread_mutex_lock(&replica->mutex);
    int code = replica->serving ? term_check_store(replica->term, error) : -E_STANDBY;
    pthread_mutex_unlock(&replica->mutex);
    return code;
}

static struct store *describe(void *context, struct arena *arena, struct master_status *status)
{
    struct replica *replica = context;
    pthread_mutex_lock(&replica->mutex);
    struct error problem = replica->problem;
    struct leadership *leadership = replica->serving ? replica->term->peers.leadership : NULL;
    bool leads = leadership && leadership_check(leadership, &problem) == 0;
    *status = (struct master_status){
        .address = arena_text(arena, replica->address),
        .role = leads ? "leader" : "standby",
        .problem = arena_text(arena, problem.message),
        .cluster = replica->identity.cluster,
        .id = replica->identity.server,
        .term = leads ? leadership_claim(leadership)->term : 0,
    };
    struct store *store = replica->store;
    pthread_mutex_unlock(&replica->mutex);
    return store;
}

int replica_check_ready(void *context, struct error *obstacle)
{
    struct replica *replica = context;
    pthread_mutex_lock(&replica->mutex);
    int code = 0;
    if (!replica->serving && !(replica->current && *replica->leader))
        code = error_set(obstacle, -E_BUSY, "%s",
                         *replica->problem.message ? replica->problem.message : "no master leads");
    pthread_mutex_unlock(&replica->mutex);
    return code;
}

static void collect(void *replica, struct metrics_page *page)
{
    const struct http_server *routes;
    void *term = NULL;
    struct error error;
    if (gate_enter(replica, &routes, &term, &error) < 0)
        return;
    master_metrics_put_leader(&((struct term *)term)->master->api, page);
    term_release(term);
}

void replica_configure(struct replica *replica, const struct master_settings *settings)
{
    pthread_mutex_lock(&replica->mutex);
    replica->master_settings = *settings;
    if (replica->serving)
        master_configure(replica->term->master, settings);
    pthread_mutex_unlock(&replica->mutex);
}

void replica_add_routes(struct replica *replica, struct http_server *server)
{
    replica->self = (struct self){describe, collect, replica,
                                  .configuration = replica->master_settings.configuration,
                                  .check_relief = check_relief};
    self_add_routes(&replica->self, server);
    replica->authenticator = authenticator_new(&replica->self, server);
    http_server_set_gate(server,
                         &(struct http_gate){gate_enter, gate_confirm, term_release, replica});
}

const struct self *replica_self(const struct replica *replica)
{
    return &replica->self;
}

/* A run of problems is logged ever less often: etcd's members take turns at failing. But its first
 * may be only that etcd has not started, and a later one the cause that lasts. */
static void set_problem(struct replica *replica, const char *problem)
{
    if (!*problem) {
        if (*replica->problem.message)
            log_info("this master is up to date");
        replica->logged.message[0] = '\0';
        replica->quiet_ms = 0;
    } else if (strcmp(problem, replica->logged.message) != 0 &&
               clock_ms() >= replica->logged_ms + replica->quiet_ms) {
        log_warning("this master cannot take over for now: %s", problem);
        error_set(&replica->logged, 0, "%s", problem);
        replica->logged_ms = clock_ms();
        replica->quiet_ms = MAX(2 * replica->quiet_ms, QUIET_MS);
    }
    pthread_mutex_lock(&replica->mutex);
    error_set(&replica->problem, 0, "%s", problem);
    replica->current = !*problem;
    pthread_mutex_unlock(&replica->mutex);
}

static void set_leader(struct replica *replica, const char *leader)
{
    if (*leader && strcmp(leader, replica->leader) != 0)
        log_info("%s leads", leader);
    pthread_mutex_lock(&replica->mutex);
    g_strlcpy(replica->leader, leader, sizeof replica->leader);
    pthread_mutex_unlock(&replica->mutex);
}

static void set_term(struct replica *replica, struct term *term, bool serving)
{
    pthread_mutex_lock(&replica->mutex);
    replica->term = term;
    replica->serving = serving;
    if (serving) /* a reload may have come while the term was opened */
        master_configure(term->master, &replica->master_settings);
    if (term && replica->stopping)
        leadership_end(term->peers.leadership, "it is stopping", NULL);
    pthread_mutex_unlock(&replica->mutex);
}

static void rest(struct replica *replica, uint64_t until_ms)
{
    pthread_mutex_lock(&replica->mutex);
    while (!replica->stopping && clock_wait_until(&replica->stop, &replica->mutex, until_ms))
        continue;
    pthread_mutex_unlock(&replica->mutex);
}

/* Returns when the term is over. */
static void lead(struct replica *replica, struct leadership *leadership)
{
    struct term *term = term_new(
        &(struct peers){replica->etcd, replica->http, leadership, replica->identity.cluster});
    set_term(replica, term, false);
    pthread_mutex_lock(&replica->mutex);
    const struct master_settings settings = replica->master_settings;
    pthread_mutex_unlock(&replica->mutex);
    struct error error;
    term->callers = &replica->self.stranded;
    if (term_open(term, replica->store, &settings, replica->settings, &error) < 0) {
        leadership_end(leadership, error.message, NULL);
    } else {
        peer_credentials_renew(&replica->credentials, replica->store);
        authenticator_invalidate(replica->authenticator);
        set_term(replica, term, true);
        log_info("this master leads, from position %" PRIu64, leadership_head(leadership).position);
    }
    while (leadership_rest(leadership, DAMAGE_LOOK_MS)) {
        peer_credentials_renew(&replica->credentials, replica->store);
        term_leave_if_damaged(term);
        if (master_wants_new_term(term->master))
            leadership_end(leadership, "the keys are changing, which takes a new term",
                           replica->address);
    }
    set_term(replica, NULL, false);
    term_close(term);
    if (!term->master || journal_check_writable(term->master->api.journal, NULL) < 0)
        replica->shy_until_ms = clock_ms() + replica->settings->lease_ms;
    term_release(term);
}

static int claim(struct replica *replica, const struct log_state *state, struct error *error)
{
    struct log_leader own = {random_id(), replica->address, replica->settings->lease_ms, "", 0};
    int code = follower_read_origin(&replica->follower, &own.origin, error);
    if (code < 0)
        return code;
    replica->own_term = own.term;
    uint64_t sent_ms = clock_ms();
    code = shared_log_claim(replica->etcd, state, &own, error);
    if (code == 0 || code == -ESTALE)
        set_problem(replica, "");
    else
        replica->refused_revision = state->leader_revision;
    if (code == 0)
        lead(replica, leadership_begin(replica->etcd, &own, &state->head, sent_ms));
    return code == -ESTALE ? 0 : code;
}

/* From when on this master may claim, if the leader's key stays as it is. */
static uint64_t watch_leader(struct replica *replica, const struct log_state *state)
{
    const struct log_leader *leader = &state->leader;
    if (state->leader_revision != replica->seen_revision) {
        replica->seen_revision = state->leader_revision;
        replica->seen_ms = clock_ms();
    }
    bool held = leader->term != 0 && leader->term != replica->own_term;
    bool promised = *leader->successor && strcmp(leader->successor, replica->address) != 0;
    uint64_t free_ms = held || promised ? replica->seen_ms + leader->lease_ms : 0;
    bool another = held && strcmp(leader->address, replica->address) != 0;
    set_leader(replica, another && clock_ms() < free_ms ? leader->address : "");
    return free_ms;
}

static int give_up(struct replica *replica, int code)
{
    replica->failure = code;
    return code;
}

static int join(struct replica *replica, const struct log_state *state, struct error *error)
{
    int code = joining_settle(replica->folder, replica->etcd, state, error);
    if (code < 0)
        return code == -EAGAIN || code == -E_UNREACHABLE ? code : give_up(replica, code);
    pthread_mutex_lock(&replica->mutex);
    replica->identity = replica->folder->data.identity;
    replica->store = replica->follower.store = replica->folder->store;
    pthread_mutex_unlock(&replica->mutex);
    peer_credentials_renew(&replica->credentials, replica->store);
    if (!replica->enrolled)
        code = peers_enrol(replica->etcd, replica->http, replica->address, replica->identity.server,
                           error);
    replica->enrolled = code == 0;
    return code;
}

/* -EAGAIN after a copy, which may be ahead of `state`. */
static int catch_up(struct replica *replica, const struct log_state *state, struct error *error)
{
    int code = follower_catch_up(&replica->follower, &state->head, error);
    if (code == -EXDEV)
        return give_up(replica, error_set(error, code, "%s. " JOINING_ADVICE, error->message));
    /* With an unfit store it can still lead, if no other master does. */
    bool unfit = *replica->leader && follower_check_store(&replica->follower, &state->leader,
                                                          code == 0 ? error : NULL) < 0;
    if (code == 0 && unfit && clock_ms() < replica->mend_ms)
        return -E_DAMAGED;
    if (code != -ENODATA && !(unfit && (code == 0 || code == -EIO)))
        return code;
    if (!*replica->leader)
        return error_wrap(error, code, "it needs a copy of the store, and no master leads");
    error_wrap(error, code, "it is copying the leader's store");
    set_problem(replica, error->message);
    code = peer_credentials_copy_store(&replica->credentials, &replica->follower, replica->leader,
                                       error);
    if (code == 0)
        return -EAGAIN;
    /* Over TLS, a master without keys cannot be asked, so only the log can tell. */
    if (code != replica->copy_failure && !replica->stopping)
        log_warning("cannot copy the leader's store: %s", error->message);
    replica->copy_failure = code;
    replica->mend_ms = clock_ms() + MEND_RETRY_MS;
    set_problem(replica, error->message);
    rest(replica, clock_ms() + COPY_RETRY_MS);
    return code;
}

/* One look at etcd, and all that follows from it. `*next_ms` may be brought forward. */
static int step(struct replica *replica, uint64_t *next_ms, struct error *error)
{
    SCOPED_ARENA(arena);
    struct log_state state;
    int code = shared_log_look(replica->etcd, replica->settings->lease_ms / LOOK_TRIES_A_LEASE,
                               &arena, &state, error);
    if (code < 0) {
        set_leader(replica, "");
        return code == -E_UNREACHABLE ? code : give_up(replica, code);
    }
    code = join(replica, &state, error);
    if (code < 0)
        return code;
    uint64_t free_ms = watch_leader(replica, &state);
    if (health_check_intact(replica->store, NULL) < 0)
        free_ms = MAX(free_ms, replica->seen_ms) + replica->settings->lease_ms; /* others first */
    free_ms = MAX(free_ms, replica->shy_until_ms);
    bool free = clock_ms() >= free_ms;
    code = catch_up(replica, &state, error);
    if (code < 0)
        return code;
    peer_credentials_renew(&replica->credentials, replica->store);
    if (free) /* etcd may allow reads and yet refuse the claim */
        return claim(replica, &state, error);
    if (state.leader_revision != replica->refused_revision)
        set_problem(replica, "");
    *next_ms = MIN(*next_ms, free_ms);
    return 0;
}

static void *run(void *context)
{
    struct replica *replica = context;
    uint64_t rest_ms = MIN(replica->settings->lease_ms / LOOKS_A_LEASE, LOOK_REST_MS_MAX);
    while (!replica->stopping) {
        struct error error;
        uint64_t next_ms = clock_ms() + rest_ms;
        int code = step(replica, &next_ms, &error);
        if (replica->failure < 0) {
            replica->cause = error;
            kill(getpid(), SIGTERM);
            break;
        }
        if (code < 0 && code != -EAGAIN && !replica->stopping)
            set_problem(replica, error.message);
        if (code != -EAGAIN)
            rest(replica, next_ms);
    }
    return NULL;
}

void replica_start(struct replica *replica, const char *listening)
{
    struct address address;
    INVARIANT(address_parse(listening, ADDRESS_PORT_REQUIRED, &address, NULL) == 0);
    if (address_is_wildcard(&address))
        g_strlcpy(address.host, g_get_host_name(), sizeof address.host);
    pthread_mutex_lock(&replica->mutex);
    if (!*replica->address)
        address_format(&address, replica->address);
    pthread_mutex_unlock(&replica->mutex);
    thread_start(&replica->thread, run, replica);
    replica->started = true;
}

int replica_stop(struct replica *replica, struct error *error)
{
    pthread_mutex_lock(&replica->mutex);
    replica->stopping = true;
    if (replica->term)
        leadership_end(replica->term->peers.leadership, "it is stopping", NULL);
    pthread_cond_signal(&replica->stop);
    pthread_mutex_unlock(&replica->mutex);
    if (replica->started)
        pthread_join(replica->thread, NULL);
    return replica->failure < 0 ? error_set(error, replica->failure, "%s", replica->cause.message)
                                : 0;
}
