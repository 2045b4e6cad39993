#include "chunkd/grants/terms.h"

#include <openssl/crypto.h>
#include <string.h>

#include "common/env/clock.h"

enum {
    TERMS_KEPT = 4,
    REMEMBERED = 256,
    REMEMBERED_TEXT_MAX = 80,
};

struct known_term {
    struct term_key key; /* its term is 0 in an unused place */
    uint64_t ahead_ms;   /* its clock less ours, modulo 2^64 */
    uint64_t life_ms;
    uint64_t dropped_ms; /* on our clock: when its last grant is over; 0 for the latest term */
};

/* A mount shows the same GRANT_READ_ALL with every read, and comparing is quicker than an HMAC. */
struct remembered {
    char text[REMEMBERED_TEXT_MAX];
    uint64_t expires_ms;
};

struct terms {
    pthread_mutex_t lock;                /* guards the rest */
    struct known_term known[TERMS_KEPT]; /* the latest first */
    struct remembered remembered[REMEMBERED];
};

struct terms *terms_new(void)
{
    struct terms *terms = g_new0(struct terms, 1);
    pthread_mutex_init(&terms->lock, NULL);
    return terms;
}

void terms_free(struct terms *terms)
{
    pthread_mutex_destroy(&terms->lock);
    OPENSSL_cleanse(terms, sizeof *terms);
    g_free(terms);
}

int terms_learn(struct terms *terms, uint64_t term, const struct grant_key *key, uint64_t sent_ms,
                struct error *error)
{
    if (term == 0 || key->secret.length != GRANT_SECRET_SIZE)
        return error_set(error, -EPROTO, "the master's reply has no key for grants");
    pthread_mutex_lock(&terms->lock);
    struct known_term *latest = terms->known;
    if (latest->key.term != term) {
        latest->dropped_ms = clock_ms() + latest->life_ms;
        memmove(latest + 1, latest, (TERMS_KEPT - 1) * sizeof *latest);
    }
    *latest = (struct known_term){
        .key.term = term, .ahead_ms = key->now_ms - sent_ms, .life_ms = key->life_ms};
    memcpy(latest->key.secret, key->secret.data, GRANT_SECRET_SIZE);
    pthread_mutex_unlock(&terms->lock);
    return 0;
}

static bool find_term(const struct terms *terms, uint64_t term, uint64_t now_ms,
                      struct known_term *found)
{
    for (const struct known_term *each = terms->known; each < terms->known + TERMS_KEPT; each++) {
        if (each->key.term == term && (!each->dropped_ms || now_ms < each->dropped_ms)) {
            *found = *each;
            return true;
        }
    }
    return false;
}

int terms_check_grant(struct terms *terms, const char *text, struct arena *arena,
                      struct chunk_grant *grant, struct error *error)
{
    if (!text || !*text)
        return error_set(error, -EACCES, "the request needs a grant from the master");
    uint64_t term = chunk_grant_term(text), now_ms = clock_ms();
    if (term == 0)
        return error_set(error, -EACCES, "the grant is malformed");
    size_t size = strlen(text) + 1;
    bool fits = size <= REMEMBERED_TEXT_MAX;
    struct remembered *place = &terms->remembered[fits ? g_str_hash(text) % REMEMBERED : 0];
    struct known_term known;

    pthread_mutex_lock(&terms->lock);
    bool is_known = find_term(terms, term, now_ms, &known);
    bool seen = fits && CRYPTO_memcmp(place->text, text, size) == 0;
    *grant = (struct chunk_grant){.kind = GRANT_READ_ALL, .expires_ms = place->expires_ms};
    pthread_mutex_unlock(&terms->lock);
    if (!is_known)
        return error_set(error, -E_GRANT_EXPIRED,
                         "the grant is of a master that this chunkserver does not hear from");
    int code = seen ? 0 : chunk_grant_open(&known.key, text, arena, grant, error);
    if (code)
        return code;
    if (now_ms + known.ahead_ms >= grant->expires_ms)
        return error_set(error, -E_GRANT_EXPIRED, "the grant has expired");
    if (!seen && fits && grant->kind == GRANT_READ_ALL) {
        pthread_mutex_lock(&terms->lock);
        memcpy(place->text, text, size);
        place->expires_ms = grant->expires_ms;
        pthread_mutex_unlock(&terms->lock);
    }
    return 0;
}

const char *terms_sign(struct terms *terms, struct chunk_grant grant, struct arena *arena)
{
    pthread_mutex_lock(&terms->lock);
    struct known_term latest = terms->known[0];
    pthread_mutex_unlock(&terms->lock);
    INVARIANT(latest.key.term != 0);
    grant.expires_ms = clock_ms() + latest.ahead_ms + latest.life_ms;
    return chunk_grant_sign(&latest.key, &grant, arena);
}

uint64_t terms_longest_life_ms(struct terms *terms)
{
    uint64_t life_ms = 0;
    pthread_mutex_lock(&terms->lock);
    for (size_t i = 0; i < TERMS_KEPT; i++)
        life_ms = MAX(life_ms, terms->known[i].life_ms);
    pthread_mutex_unlock(&terms->lock);
    return life_ms;
}
