#include "common/rpc/keyring_shelf.h"

#include <glib.h>
#include <stdatomic.h>
#include <string.h>

#include "common/auth/credentials_search.h"

/* The copy has an end even if the field changes meanwhile. */
#define TEXT_OF(field) g_strndup(field, strnlen(field, sizeof(field)))

bool keyring_shelf_is_empty(const struct keyring_shelf *shelf)
{
    return shelf->stores == 0;
}

const char *keyring_shelf_given(const struct keyring_shelf *shelf, const char *given)
{
    return keyring_shelf_is_empty(shelf) ? given : "";
}

void keyring_shelf_store(struct keyring_shelf *shelf, const struct candidate *candidate,
                         bool rereadable)
{
    const struct credentials *credentials = &candidate->credentials;
    struct shelf_place *place = &shelf->places[(shelf->stores + 1) % 2];
    place->id = candidate->id;
    place->cluster = candidate->cluster;
    place->role = candidate->role;
    place->tls_off = credentials->tls_off;
    place->rereadable = rereadable;
    g_strlcpy(place->path, credentials->path, sizeof place->path);
    g_strlcpy(place->token, credentials->token, sizeof place->token);
    g_strlcpy(place->authority, credentials->authority ? credentials->authority : "",
              sizeof place->authority);
    shelf->stores++;
}

bool keyring_shelf_load(const struct keyring_shelf *shelf, struct candidate *candidate)
{
    for (;;) {
        uint32_t stores = shelf->stores;
        const struct shelf_place *place = &shelf->places[stores % 2];
        bool rereadable = place->rereadable;
        *candidate = (struct candidate){
            .credentials = {.token = TEXT_OF(place->token),
                            .tls_off = place->tls_off,
                            .authority = *place->authority ? TEXT_OF(place->authority) : NULL,
                            .path = TEXT_OF(place->path)},
            .id = place->id,
            .cluster = place->cluster,
            .role = (enum role)place->role};
        atomic_thread_fence(memory_order_acquire);
        if (stores == shelf->stores)
            return rereadable;
        credentials_clear(&candidate->credentials);
    }
}
