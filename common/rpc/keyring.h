/* Finds the credentials for the cluster that a master_link calls, hands them to its HTTP client,
 * and follows their file when it is replaced. Thread-safe. */
#pragma once

#include "common/rpc/http_client.h"

struct keyring_wish {
    /* A file, or a folder to choose from. NULL stands for GFSFS_CREDENTIALS, and "" or the lack
     * of both for ~/.config/gfsfs and /etc/gfsfs. */
    const char *given;
    const char *path; /* in the cluster, which the token's subtree should hold; may be NULL */
    bool server;      /* a chunkserver or a master asks */
    bool session;     /* a new token waits for keyring_adopt_heir, or for the old one's refusal */
};

struct keyring;

/* Fails only if what was given cannot be read. Sends nothing. `http` must outlive the keyring. */
int keyring_new(struct http_client *http, const struct keyring_wish *wish, struct keyring **keyring,
                struct error *error);
void keyring_free(struct keyring *keyring);

/* Hands the credentials in use, if any, to an HTTP client that has been given others since. */
void keyring_reinstate(struct keyring *keyring);

/* Whether there are no credentials at all, for this cluster or any other. */
bool keyring_is_empty(struct keyring *keyring);
/* The file in use, or NULL while none has been chosen. For g_free. */
char *keyring_file(struct keyring *keyring);

/* Before each request. To choose from a folder, it first asks `master` which cluster it is of, with
 * greetings that hold no secret. -E_WRONG_CLUSTER if all that there are belong to others. */
int keyring_prepare(struct keyring *keyring, const struct http_peer *master,
                    const struct caller *caller, uint64_t *turn, struct error *error);
/* After it, with the same `turn`. True if it was refused and other credentials are in use now.
 * Otherwise a refusal's message gains the file's name, or where to put one. */
bool keyring_conclude(struct keyring *keyring, uint64_t turn, int code, struct error *error);

/* The id of a new token that has appeared in the file, or 0. */
uint64_t keyring_heir(struct keyring *keyring);
void keyring_adopt_heir(struct keyring *keyring, uint64_t id);
