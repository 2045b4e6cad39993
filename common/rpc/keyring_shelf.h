/* The credentials that a keyring has in use, in memory that outlives its process. */
#pragma once

#include <limits.h>
#include <stdint.h>

#include "common/auth/credentials.h"

struct candidate;
struct keyring;

/* A zeroed one is empty. It has one writer, who may die at any point. Builds share its layout. */
struct keyring_shelf {
    _Atomic uint32_t stores; /* its lowest bit says which of `places` is whole */
    struct shelf_place {
        uint64_t id, cluster;
        uint32_t role;
        bool tls_off, rereadable;
        char path[PATH_MAX];
        char token[CREDENTIALS_SIZE_MAX];
        char authority[CREDENTIALS_SIZE_MAX];
    } places[2];
};

bool keyring_shelf_is_empty(const struct keyring_shelf *shelf);
/* It leaves the recovery key out. */
void keyring_shelf_store(struct keyring_shelf *shelf, const struct candidate *candidate,
                         bool rereadable);
/* Overwrites `candidate`, and returns `rereadable`. The writer may be at work. */
bool keyring_shelf_load(const struct keyring_shelf *shelf, struct candidate *candidate);

/* What a keyring that will inherit from `shelf` is to be given, so that it needs no file. */
const char *keyring_shelf_given(const struct keyring_shelf *shelf, const char *given);
/* Before the first request: goes on with any credentials on `shelf`, and follows their file. */
void keyring_inherit(struct keyring *keyring, const struct keyring_shelf *shelf);
/* From now on, credentials are on `shelf` before they are used. */
void keyring_keep(struct keyring *keyring, struct keyring_shelf *shelf);
