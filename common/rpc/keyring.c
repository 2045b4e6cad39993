#include "common/rpc/keyring.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "common/auth/credentials_search.h"
#include "common/auth/token.h"
#include "common/env/clock.h"
#include "common/rpc/keyring_shelf.h"

enum {
    REREAD_MS = 1000
};

struct keyring {
    struct http_client *http;
    char **folders; /* NULL if a file was given */
    char *path;
    bool server, session;

    _Atomic uint64_t turn;      /* counts the tokens that have been in use */
    _Atomic uint64_t reread_ms; /* when the file is next looked at */
    _Atomic bool proven;        /* a master has accepted one: the file and the cluster now stay */
    _Atomic uint64_t heir_id;

    pthread_mutex_t mutex; /* guards the rest, and changes to the above */
    struct candidate current;
    bool rereadable; /* it did not come from a pipe */
    struct candidate heir;
    GHashTable *refused;         /* tokens from the folders */
    struct keyring_shelf *shelf; /* may be NULL */
};

static void forget_heir(struct keyring *ring)
{
    credentials_clear(&ring->heir.credentials);
    ring->heir_id = 0;
}

static void copy(const struct candidate *from, struct candidate *to)
{
    credentials_clear(&to->credentials);
    *to = *from;
    credentials_copy(&from->credentials, &to->credentials);
}

static void publish(struct keyring *ring)
{
    if (ring->shelf)
        keyring_shelf_store(ring->shelf, &ring->current, ring->rereadable);
    http_client_set_credentials(ring->http, &ring->current.credentials);
}

static void use(struct keyring *ring, const struct candidate *candidate)
{
    copy(candidate, &ring->current);
    forget_heir(ring);
    ring->rereadable |= g_file_test(ring->current.credentials.path, G_FILE_TEST_IS_REGULAR);
    publish(ring);
    ring->reread_ms = clock_ms() + REREAD_MS;
    ring->turn++;
}

int keyring_new(struct http_client *http, const struct keyring_wish *wish, struct keyring **keyring,
                struct error *error)
{
    const char *given = wish->given ? wish->given : getenv("GFSFS_CREDENTIALS");
    given = given && *given ? given : NULL;
    bool is_file = given && !g_file_test(given, G_FILE_TEST_IS_DIR);
    struct candidate candidate = {0};
    int code = is_file ? candidate_load(given, &candidate, error) : 0;
    if (code < 0)
        return code;

    struct keyring *ring = *keyring = g_new0(struct keyring, 1);
    ring->http = http;
    ring->path = g_strdup(wish->path);
    ring->server = wish->server;
    ring->session = wish->session;
    ring->refused = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    pthread_mutex_init(&ring->mutex, NULL);
    if (is_file)
        use(ring, &candidate);
    else
        ring->folders =
            given ? g_strdupv((char *[]){(char *)given, NULL}) : credentials_usual_folders();
    credentials_clear(&candidate.credentials);
    return 0;
}

void keyring_free(struct keyring *ring)
{
    if (!ring)
        return;
    credentials_clear(&ring->current.credentials);
    forget_heir(ring);
    g_hash_table_destroy(ring->refused);
    g_strfreev(ring->folders);
    g_free(ring->path);
    pthread_mutex_destroy(&ring->mutex);
    g_free(ring);
}

void keyring_inherit(struct keyring *ring, const struct keyring_shelf *shelf)
{
    if (keyring_shelf_is_empty(shelf))
        return;
    INVARIANT(ring->turn == 0);
    ring->rereadable = keyring_shelf_load(shelf, &ring->current);
    ring->proven = true;
    publish(ring);
    ring->turn++;
}

void keyring_keep(struct keyring *ring, struct keyring_shelf *shelf)
{
    pthread_mutex_lock(&ring->mutex);
    ring->shelf = shelf;
    if (ring->turn != 0)
        keyring_shelf_store(shelf, &ring->current, ring->rereadable);
    pthread_mutex_unlock(&ring->mutex);
}

void keyring_reinstate(struct keyring *ring)
{
    pthread_mutex_lock(&ring->mutex);
    if (ring->turn != 0)
        publish(ring);
    pthread_mutex_unlock(&ring->mutex);
}

static GArray *search(const struct keyring *ring)
{
    return credentials_search(ring->folders, ring->path, ring->server);
}

bool keyring_is_empty(struct keyring *ring)
{
    g_autoptr(GArray) found = ring->turn == 0 ? search(ring) : NULL;
    return found && found->len == 0;
}

char *keyring_file(struct keyring *ring)
{
    pthread_mutex_lock(&ring->mutex);
    char *file = g_strdup(ring->current.credentials.path);
    pthread_mutex_unlock(&ring->mutex);
    return file;
}

/* 0 if the master is of the candidate's cluster. Beyond loopback it must also prove that, with a
 * certificate from the candidate's authority. */
static int greet(const struct candidate *candidate, const struct http_peer *master,
                 const struct caller *caller, struct error *error)
{
    SCOPED_ARENA(arena);
    g_autofree char *greeting = token_greeting(candidate->cluster);
    struct credentials harmless = candidate->credentials;
    harmless.token = greeting;
    struct http_client *http = http_client_new();
    http_client_set_credentials(http, &harmless);
    int code = http_client_call(http, master, route_master_role(), &(struct nothing){0}, &arena,
                                &(struct master_status){0}, caller, error);
    http_client_free(http);
    return code == -E_BAD_TOKEN ? 0 : code;
}

static int advise(const struct keyring *ring, int code, const char *problem, struct error *error)
{
    g_autofree char *places = g_strjoinv(" or ", ring->folders);
    return error_set(error, code,
                     "%s in %s; put the cluster's credentials file there, or name it with "
                     "--credentials FILE (for a mount, -o credentials=FILE)",
                     problem, places);
}

static bool is_plain_no(int code)
{
    return code == -E_WRONG_CLUSTER || code == -E_UNTRUSTED;
}

static bool was_greeted(const GArray *found, guint index)
{
    const struct candidate *all = (const struct candidate *)found->data, *one = &all[index];
    for (guint i = 0; i < index; i++)
        if (all[i].cluster == one->cluster &&
            all[i].credentials.tls_off == one->credentials.tls_off &&
            g_strcmp0(all[i].credentials.authority, one->credentials.authority) == 0)
            return true;
    return false;
}

static int choose(struct keyring *ring, const struct http_peer *master, const struct caller *caller,
                  struct error *error)
{
    g_autoptr(GArray) found = search(ring);
    int outcome = 0;
    for (guint i = 0; i < found->len; i++) {
        const struct candidate *candidate = &g_array_index(found, struct candidate, i);
        if (was_greeted(found, i))
            continue;
        struct error cause;
        int code = greet(candidate, master, caller, &cause);
        if (code == 0) {
            use(ring, candidate);
            return 0;
        }
        /* Silence may hide the right cluster, so it outranks a plain no. */
        if (code == -E_WRONG_CLUSTER && outcome == 0) {
            outcome = advise(ring, code, "there are only credentials for other clusters", error);
        } else if (code == -E_UNTRUSTED && outcome == 0) {
            outcome = advise(ring, code,
                             "there are only credentials for other clusters, or without the "
                             "authority of this master's certificate,",
                             error);
        } else if (outcome == 0 || (is_plain_no(outcome) && !is_plain_no(code))) {
            outcome = code;
            *error = cause;
        }
        if (code == -ETIMEDOUT || code == -EINTR)
            return code;
    }
    return outcome;
}

/* A new authority counts at once, since the servers may have changed theirs. */
static void reread(struct keyring *ring)
{
    const struct credentials *old = &ring->current.credentials;
    struct candidate new;
    ring->reread_ms = clock_ms() + REREAD_MS;
    if (!ring->rereadable || candidate_load(old->path, &new, NULL) < 0)
        return;
    bool fits = new.cluster == ring->current.cluster || (!ring->proven && !ring->folders);
    if (fits && (old->tls_off != new.credentials.tls_off ||
                 g_strcmp0(old->authority, new.credentials.authority) != 0)) {
        g_free(ring->current.credentials.authority);
        ring->current.credentials.authority = g_strdup(new.credentials.authority);
        ring->current.credentials.tls_off = new.credentials.tls_off;
        publish(ring);
    }
    if (!fits || strcmp(old->token, new.credentials.token) == 0) {
        forget_heir(ring);
    } else if (ring->session) {
        copy(&new, &ring->heir);
        ring->heir_id = new.id;
    } else {
        use(ring, &new);
    }
    credentials_clear(&new.credentials);
}

int keyring_prepare(struct keyring *ring, const struct http_peer *master,
                    const struct caller *caller, uint64_t *turn, struct error *error)
{
    int code = 0;
    if (ring->turn == 0) {
        pthread_mutex_lock(&ring->mutex);
        code = ring->turn == 0 ? choose(ring, master, caller, error) : 0;
        pthread_mutex_unlock(&ring->mutex);
    } else if (clock_ms() >= ring->reread_ms && pthread_mutex_trylock(&ring->mutex) == 0) {
        reread(ring);
        pthread_mutex_unlock(&ring->mutex);
    }
    *turn = ring->turn;
    return code;
}

static void use_heir(struct keyring *ring)
{
    struct candidate heir = ring->heir;
    ring->heir = (struct candidate){0};
    use(ring, &heir);
    credentials_clear(&heir.credentials);
}

static void use_next_best(struct keyring *ring)
{
    g_hash_table_add(ring->refused, g_strdup(ring->current.credentials.token));
    g_autoptr(GArray) found = search(ring);
    for (guint i = 0; i < found->len; i++) {
        const struct candidate *next = &g_array_index(found, struct candidate, i);
        if (next->cluster == ring->current.cluster &&
            (next->role == ROLE_SERVER ? ring->server
                                       : !ring->server || next->role == ROLE_ADMIN) &&
            !g_hash_table_contains(ring->refused, next->credentials.token)) {
            use(ring, next);
            return;
        }
    }
}

bool keyring_conclude(struct keyring *ring, uint64_t turn, int code, struct error *error)
{
    if (code == 0 && turn != 0 && !ring->proven)
        ring->proven = true;
    if (code != -E_BAD_TOKEN && code != -E_WRONG_CLUSTER)
        return false;
    if (turn == 0) {
        advise(ring, code, "the cluster asks for credentials, and there are none", error);
        return false;
    }
    pthread_mutex_lock(&ring->mutex);
    if (turn == ring->turn)
        reread(ring);
    if (turn == ring->turn && ring->heir_id != 0)
        use_heir(ring);
    if (turn == ring->turn && ring->folders && !ring->proven && code == -E_BAD_TOKEN)
        use_next_best(ring);
    bool again = turn != ring->turn;
    if (!again)
        error_wrap(error, code, "with the credentials in %s", ring->current.credentials.path);
    pthread_mutex_unlock(&ring->mutex);
    return again;
}

uint64_t keyring_heir(struct keyring *ring)
{
    return ring->heir_id;
}

void keyring_adopt_heir(struct keyring *ring, uint64_t id)
{
    pthread_mutex_lock(&ring->mutex);
    if (ring->heir_id == id)
        use_heir(ring);
    pthread_mutex_unlock(&ring->mutex);
}
