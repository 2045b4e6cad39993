/* A master that is paused or cut off looks like one that is holding a long poll. So while any call
 * drags on, a scout asks the masters who leads, and a call to another one is broken off. */
#include "common/rpc/master_link.h"

#include <signal.h>
#include <string.h>

#include "common/base/address.h"
#include "common/env/clock.h"

enum {
    STALL_MS = 8000,          /* a master answers, or says that it is busy, well within this */
    GREETING_STALL_MS = 1000, /* while there are other masters to greet */
    LEARNED_MAX = 8,
    SCOUT_STALL_MS = 400,
    SCOUT_REST_MS = 500,
    SCOUT_HURRY_MS = 50, /* its rest while nobody leads */
    STRANDED_MS = 10000, /* without the leader, before the standbys are told */
    STRANDED_PAUSE_MS = 2000,
    ELECTION_TRIES_MAX = 6, /* keeps the pauses short while a new leader may appear */
};

struct contact {
    char address[ADDRESS_MAX];
    _Atomic uint64_t
        led_ms; /* when the scout last asked, if the answer was that it leads; else 0 */
};

struct master_link {
    struct http_client *http;
    struct keyring *keyring;  /* may be NULL */
    struct contact *contacts; /* those given, then those that standbys have named */
    unsigned room;
    _Atomic unsigned count;
    _Atomic bool answered;    /* some master has, at some time */
    _Atomic unsigned current; /* the one to ask first */
    _Atomic uint64_t busy;

    /* Of the calls that keep a member in touch, which are heartbeats and a session's polls: */
    uint64_t id;
    _Atomic uint64_t tell_ms; /* when to tell a standby that they fail; 0 while they do not */

    pthread_mutex_t mutex; /* guards the rest, and adding a contact */
    pthread_cond_t stirred;
    pthread_t scout;
    bool has_scout, wanted, stopping;
};

int master_link_new(struct http_client *http, const char *masters, struct master_link **link,
                    struct error *error)
{
    g_auto(GStrv) addresses = NULL;
    int code = address_parse_list(masters, DEFAULT_MASTER_PORT, &addresses, error);
    if (code)
        return code;
    struct master_link *new = *link = g_new0(struct master_link, 1);
    new->http = http;
    new->id = random_id();
    new->count = g_strv_length(addresses);
    new->room = new->count + LEARNED_MAX;
    new->contacts = g_new0(struct contact, new->room);
    for (unsigned i = 0; i < new->count; i++)
        g_strlcpy(new->contacts[i].address, addresses[i], ADDRESS_MAX);
    pthread_mutex_init(&new->mutex, NULL);
    pthread_cond_init(&new->stirred, NULL);
    return 0;
}

void master_link_free(struct master_link *link)
{
    if (!link)
        return;
    pthread_mutex_lock(&link->mutex);
    link->stopping = true;
    pthread_cond_signal(&link->stirred);
    pthread_mutex_unlock(&link->mutex);
    if (link->has_scout)
        pthread_join(link->scout, NULL);
    pthread_cond_destroy(&link->stirred);
    pthread_mutex_destroy(&link->mutex);
    keyring_free(link->keyring);
    g_free(link->contacts);
    g_free(link);
}

int master_link_use_credentials(struct master_link *link, const struct keyring_wish *wish,
                                struct error *error)
{
    INVARIANT(!link->keyring);
    return keyring_new(link->http, wish, &link->keyring, error);
}

struct keyring *master_link_keyring(const struct master_link *link)
{
    return link->keyring;
}

const char *master_link_address(const struct master_link *link)
{
    return link->contacts[link->current].address;
}

uint64_t master_link_count_busy(const struct master_link *link)
{
    return link->busy;
}

/* Whether anyone leads. */
static bool ask_everyone(struct master_link *link)
{
    bool found = false;
    for (unsigned i = 0; i < link->count; i++) {
        SCOPED_ARENA(arena);
        struct master_status status;
        struct http_peer peer = {link->contacts[i].address, SCOUT_STALL_MS};
        uint64_t asked_ms = clock_ms();
        bool leads = http_client_call(link->http, &peer, route_master_role(), &(struct nothing){0},
                                      &arena, &status, NULL, NULL) == 0 &&
                     strcmp(status.role, "leader") == 0;
        link->contacts[i].led_ms = leads ? asked_ms : 0;
        found = found || leads;
    }
    return found;
}

static void *run_scout(void *context)
{
    struct master_link *link = context;
    sigset_t signals;
    sigfillset(&signals);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
    pthread_mutex_lock(&link->mutex);
    while (!link->stopping) {
        if (!link->wanted) {
            pthread_cond_wait(&link->stirred, &link->mutex);
            continue;
        }
        link->wanted = false;
        pthread_mutex_unlock(&link->mutex);
        uint64_t rest_ms = ask_everyone(link) ? SCOUT_REST_MS : SCOUT_HURRY_MS;
        uint64_t until_ms = clock_ms() + rest_ms;
        pthread_mutex_lock(&link->mutex);
        while (!link->stopping && clock_wait_until(&link->stirred, &link->mutex, until_ms))
            continue;
    }
    pthread_mutex_unlock(&link->mutex);
    return NULL;
}

/* One request to one master. */
struct attempt {
    struct master_link *link;
    const struct caller *caller;
    unsigned index;
    uint64_t sent_ms;
    bool superseded;
    unsigned leader; /* if superseded */
};

static bool should_break_off(void *context)
{
    struct attempt *attempt = context;
    struct master_link *link = attempt->link;
    if (caller_check(attempt->caller) < 0)
        return true;
    pthread_mutex_lock(&link->mutex);
    if (!link->has_scout)
        link->has_scout = pthread_create(&link->scout, NULL, run_scout, link) == 0;
    link->wanted = true;
    pthread_cond_signal(&link->stirred);
    pthread_mutex_unlock(&link->mutex);

    /* One master may have two addresses, and then both lead. */
    for (unsigned i = 0; i < link->count && link->contacts[attempt->index].led_ms == 0; i++) {
        if (i != attempt->index && link->contacts[i].led_ms > attempt->sent_ms) {
            attempt->leader = i;
            attempt->superseded = true;
        }
    }
    return attempt->superseded;
}

static int send_attempt(struct attempt *attempt, const struct master_call *call,
                        struct error *error)
{
    struct master_link *link = attempt->link;
    const struct caller *caller = attempt->caller;
    const struct caller watched = {caller ? caller->deadline_ms : 0, should_break_off, attempt};
    if (link->count > 1) {
        attempt->sent_ms = clock_ms();
        caller = &watched;
    }
    struct http_peer peer = {link->contacts[attempt->index].address, STALL_MS + call->wait_ms};
    int code = http_client_call(link->http, &peer, call->route, call->request, call->arena,
                                call->reply, caller, error);
    return attempt->superseded ? -E_UNREACHABLE : code;
}

/* Again for as long as a refusal brings other credentials into use. */
static int send_with_credentials(struct attempt *attempt, const struct master_call *call,
                                 struct error *error)
{
    struct master_link *link = attempt->link;
    if (!link->keyring)
        return send_attempt(attempt, call, error);
    const struct http_peer peer = {link->contacts[attempt->index].address,
                                   link->count > 1 ? GREETING_STALL_MS : STALL_MS};
    uint64_t turn;
    int code;
    do {
        code = keyring_prepare(link->keyring, &peer, attempt->caller, &turn, error);
        if (code < 0)
            return code;
        code = send_attempt(attempt, call, error);
    } while (keyring_conclude(link->keyring, turn, code, error));
    return code;
}

/* The index of the master that a standby has named, or else `fallback`. */
static unsigned learn(struct master_link *link, const char *address, unsigned fallback)
{
    if (address_parse(address, ADDRESS_PORT_REQUIRED, &(struct address){0}, NULL) < 0)
        return fallback;
    pthread_mutex_lock(&link->mutex);
    unsigned index = 0;
    while (index < link->count && strcmp(link->contacts[index].address, address) != 0)
        index++;
    if (index == link->count && index < link->room) {
        g_strlcpy(link->contacts[index].address, address, ADDRESS_MAX);
        link->count++;
    }
    pthread_mutex_unlock(&link->mutex);
    return index < link->room ? index : fallback;
}

static bool keeps_in_touch(const struct master_call *call)
{
    return call->route == route_heartbeat() || call->route == route_session_poll() ||
           call->route == route_session_open();
}

/* What a round of tries has found of one master. */
struct finding {
    bool tried, silent;
    bool named; /* it is a standby, and says that `leader` leads */
    unsigned leader;
};

/* After a round in which nobody served. See stranded_request. */
static void note_stranded(struct master_link *link, const struct finding *found,
                          const struct caller *caller)
{
    uint64_t now_ms = clock_ms(), tell_ms = link->tell_ms;
    bool stranded = false;
    for (unsigned i = 0; i < link->room && now_ms >= tell_ms; i++) {
        if (!found[i].named || !found[found[i].leader].silent)
            continue;
        stranded = true;
        SCOPED_ARENA(arena);
        const struct stranded_request request = {link->contacts[found[i].leader].address, link->id};
        const struct http_peer standby = {link->contacts[i].address, GREETING_STALL_MS};
        if (tell_ms != 0)
            http_client_call(link->http, &standby, route_stranded(), &request, &arena,
                             &(struct stranded_counts){0}, caller, NULL);
    }
    if (stranded)
        link->tell_ms = now_ms + (tell_ms != 0 ? STRANDED_PAUSE_MS : STRANDED_MS);
}

int master_link_try(struct master_link *link, const struct master_call *call,
                    const struct caller *caller, struct error *error)
{
    struct finding *found = g_newa(struct finding, link->room);
    memset(found, 0, link->room * sizeof *found);
    bool silence = false, told = false;
    int mismatch = 0; /* the code of a master that could not be verified */
    unsigned index = link->current;
    for (;;) {
        struct attempt attempt = {.link = link, .caller = caller, .index = index};
        struct error cause;
        int code = send_with_credentials(&attempt, call, &cause);
        bool unverified = code == -E_TLS || code == -E_UNTRUSTED;
        /* A standby knows more of why nobody serves than a broken connection does. */
        if (code && error && !(told && code == -E_UNREACHABLE))
            *error = cause;
        told = told || code == -E_STANDBY || unverified;
        silence = silence || code == -E_UNREACHABLE;
        mismatch = unverified ? code : mismatch;
        if (!link->answered && (code == 0 || code == -E_STANDBY || code == -E_BUSY))
            link->answered = true;
        if (code != -E_UNREACHABLE && code != -E_STANDBY && !unverified) {
            /* A caller with little patience must not spend it on the same silent master again. */
            bool gave_up = code == -ETIMEDOUT || code == -EINTR;
            link->current = (index + gave_up) % link->count;
            if (!gave_up && keeps_in_touch(call))
                link->tell_ms = 0;
            if (code != -E_BUSY)
                return code;
            link->busy++;
            break;
        }

        struct finding *finding = &found[index];
        *finding = (struct finding){true, .silent = code == -E_UNREACHABLE};
        if (attempt.superseded) {
            link->current = index = attempt.leader;
            continue;
        }
        if (code == -E_STANDBY) {
            finding->named = true;
            finding->leader = index = learn(link, cause.server, index);
        }
        for (unsigned left = link->count; left > 0 && found[index].tried; left--)
            index = (index + 1) % link->count;
        if (found[index].tried)
            break;
    }
    if (silence && keeps_in_touch(call))
        note_stranded(link, found, caller);
    /* A newcomer is told at once. A caller that has been served waits until it is put right. */
    if (mismatch && !silence && !link->answered)
        return mismatch;
    /* BUSY would say that every request was answered, so silence outranks it. */
    return silence || mismatch ? -E_UNREACHABLE : -E_BUSY;
}

int master_link_call(struct master_link *link, const struct master_call *call,
                     const struct caller *caller, struct error *error)
{
    struct backoff backoff = {0};
    for (;;) {
        struct error cause;
        int code = master_link_try(link, call, caller, &cause);
        if (code && error)
            *error = cause;
        if (code != -E_UNREACHABLE && code != -E_BUSY)
            return code;
        if (link->count > 1)
            backoff.tries = MIN(backoff.tries, ELECTION_TRIES_MAX);
        code = backoff_wait(&backoff, cause.retry_after_ms, caller);
        if (code)
            return code;
    }
}
