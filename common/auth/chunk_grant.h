/* Signing and opening grants. messages/grants.def has their fields.
 *
 *   1.TERM.FIELDS.MAC
 *
 * All but the version is hexadecimal: the term that signed it, the packed chunk_grant, and the
 * first half of the HMAC-SHA256, under that term's secret, of all that comes before the last dot.
 * A term's secret comes from the cluster's key, so no grant is good in another cluster. */
#pragma once

#include "common/wire/messages.h"

enum grant_kind {
    GRANT_READ_ALL = 1,
    GRANT_READ_RANGE,
    GRANT_WRITE,
    /* No permission, but a chunkserver's word that the whole chain has stored [from, to). */
    GRANT_RECEIPT,
};

enum {
    GRANT_SECRET_SIZE = 32,
    GRANT_SOURCES_MAX = 2, /* of one fragment */
    GRANT_TEXT_MAX = 32 << 10,
};

struct term_key {
    uint64_t term;
    uint8_t secret[GRANT_SECRET_SIZE];
};

void term_key_derive(struct bytes cluster_key, uint64_t term, struct term_key *key);

const char *chunk_grant_sign(const struct term_key *key, const struct chunk_grant *grant,
                             struct arena *arena);

/* The term whose key may open it; 0 if it is no grant. */
uint64_t chunk_grant_term(const char *text);

/* -EACCES unless `key` signed it and its fields agree with each other. The time is not checked. */
int chunk_grant_open(const struct term_key *key, const char *text, struct arena *arena,
                     struct chunk_grant *grant, struct error *error);
