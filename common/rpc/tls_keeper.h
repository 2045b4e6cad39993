/* Keeps a server's certificate current. It is either in the operator's files, which are read again
 * when they change, or from an issuer, which is asked again when half its life is over or the
 * machine's addresses change. In that case the key never leaves memory. Thread-safe. */
#pragma once

#include "common/rpc/http_server.h"

struct tls_settings {
    enum tls_mode mode;
    struct option_texts names;
    const char *certificate; /* these two are files, and both NULL for an issued certificate */
    const char *key;
};

/* The rows for a `struct tls_settings tls` in the settings struct `type`. */
// clang-format off
#define TLS_OPTIONS(type) \
    {"tls", OPTION_CHOICE, offsetof(type, tls.mode), "auto", .choices = "auto|on|off", \
     .help = "auto is on, unless the server listens on loopback only"}, \
    {"tls_name", OPTION_TEXTS, offsetof(type, tls.names), NULL, .value = "HOST", \
     .help = "a further name or IP address by which callers reach this server"}, \
    {"tls_cert", OPTION_TEXT, offsetof(type, tls.certificate), NULL, .value = "FILE", \
     .help = "show this certificate, in place of one that the master issues"}, \
    {"tls_key", OPTION_TEXT, offsetof(type, tls.key), NULL, .value = "FILE", \
     .help = "the key of --tls-cert"}
// clang-format on

/* Its functions are called by one thread at a time. */
struct tls_issuer {
    /* `names` ends with NULL. `*certificate` is for g_free. */
    int (*issue)(void *context, const char *request, const char *const *names, char **certificate,
                 uint64_t *lifetime_ms, struct error *error);
    /* May be NULL. Whether it would now sign with another authority than at the last `issue`. */
    bool (*has_changed)(void *context);
    /* May be NULL. After `issue`: whether it has turned out that the cluster goes without TLS. */
    bool (*is_tls_off)(void *context);
    void *context;
};

struct tls_keeper;

/* Checks the settings, and reads the operator's files. `settings` must outlive the keeper, and the
 * keeper `server`, which has not started. `advertised` is HOST[:PORT] or NULL. */
int tls_keeper_new(const struct tls_settings *settings, const char *advertised,
                   struct http_server *server, struct tls_keeper **keeper, struct error *error);
/* Once the server has started. `issuer` is copied, and is in use until tls_keeper_stop. */
void tls_keeper_start(struct tls_keeper *keeper, const struct tls_issuer *issuer);
/* 0 if the server has a certificate, or needs none. Otherwise it tries for one now. */
int tls_keeper_ensure(struct tls_keeper *keeper, struct error *error);
void tls_keeper_stop(struct tls_keeper *keeper); /* waits for the issuer; may be repeated */
void tls_keeper_free(struct tls_keeper *keeper); /* takes NULL too */

/* An operator's PEM file, for g_free. */
int tls_read_file(const char *path, char **text, struct error *error);
