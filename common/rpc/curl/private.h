/* The client's transport, on libcurl: client.c (its life), pool.c (idle connections), handle.c
 * (libcurl's handle and callbacks), transfer.c (driving one request), outcome.c (what became of
 * it), speech.c (TLS or not), round_trips.c and credentials.c. */
#pragma once

#include <curl/curl.h>
#include <poll.h>

#include "common/auth/tls_trust.h"
#include "common/rpc/client_transport.h"
#include "common/rpc/curl/port_owner.h"

enum {
    HTTP_POOL_IDLE_MS =
        60000,            /* well under the servers' timeout, so that reuse does not race with it */
    HTTP_SOCKETS_MAX = 4, /* the resolver's, and one for each address family while connecting */
};

struct http_client {
    struct curl_slist *json_headers, *raw_headers, *wary_headers;
    pthread_mutex_t lock;    /* guards the rest */
    GHashTable *idle;        /* address -> GQueue of struct http_transfer, the latest first */
    GHashTable *round_trips; /* address -> microseconds */
    uint64_t swept_ms;
    uint64_t quiet_until_ms; /* about a lack of descriptors */
    struct credentials credentials;
    _Atomic uint64_t credentials_version; /* may be read without the lock */
    struct tls_trust *trust;              /* the credentials' authorities */
    uid_t master_uid, file_uid;           /* as the token claims, and the owner of its file */
    GHashTable *speech; /* address on loopback -> whether it spoke TLS when last called */
    _Atomic uint64_t speech_version; /* moves when a connection would be set up differently */
};

/* How one connection is protected: see speech.c. */
struct speech {
    uint64_t version;
    struct tls_trust *trust;
    bool has_token, has_authority, tls_off; /* of the credentials */
    bool tls;
    bool guessed;     /* the server may yet say otherwise */
    bool on_loopback; /* by the address that the host resolved to */
    bool forbidden;   /* the latest socket would have carried plain HTTP beyond loopback */
    struct tls_check check;
};

/* What is reset for each request. */
struct progress {
    const struct http_request *request;
    struct http_watchdog watchdog;
    uint64_t offset;      /* of the next byte that libcurl gets */
    const uint8_t *piece; /* what is left of http_transfer_send's bytes */
    size_t piece_length;
    bool started; /* until then, libcurl's counters are those of the previous request */
    bool paused;
    bool switched;    /* to TLS or from it, and begun again */
    uint64_t moved;   /* bytes in both directions, at the last check */
    int unsent;       /* in the kernel at the last look, or -1 */
    int socket_error; /* the errno with which no socket could be had */
    bool over;
    CURLcode result;
    int code; /* not 0 if this side ended the transfer; the message is in the transfer's `error` */
};

struct http_transfer {
    struct http_client *http;
    char address[ADDRESS_MAX];
    CURL *easy;
    CURLM *multi;
    struct pollfd sockets[HTTP_SOCKETS_MAX];
    nfds_t socket_count;
    struct speech speech;
    GString *url;
    GString *failure;
    struct curl_slist *master_headers; /* NULL until they are needed */
    uint64_t headers_version;
    bool vetted; /* the other end of the socket may be sent those headers */
    GList link;  /* in the idle queue */
    uint64_t idle_since_ms;
    uint64_t next_sample_ms; /* of its round trip */
    struct progress now;
    struct error error;
};

struct http_transfer *http_handle_new(struct http_client *http, const char *address,
                                      bool to_master);
void http_handle_free(struct http_transfer *transfer);
long http_handle_status(const struct http_transfer *transfer); /* of the reply; 0 without one */

/* For a request to a master. They last until the transfer's next request. */
struct curl_slist *http_credentials_headers(struct http_transfer *transfer);
/* Once it is connected. -E_TLS, in the transfer's `error`, if the token must not go there. */
int http_credentials_vet(struct http_transfer *transfer, struct port_end ours,
                         struct port_end theirs);

void http_speech_init(struct http_transfer *transfer, bool to_master);
bool http_speech_is_current(const struct http_transfer *transfer, bool to_master); /* for reuse */
void http_speech_aim(struct http_transfer *transfer); /* sets the URL of the current request */
bool http_speech_may_connect(struct http_transfer *transfer, const struct sockaddr *to);
/* When libcurl is done. True if the request must be sent again, the other way. */
bool http_speech_reconsider(struct http_transfer *transfer);
/* 0 unless the request has failed over TLS, or for the lack of it. */
int http_speech_explain(const struct http_transfer *transfer, struct error *error);

void http_pool_init(struct http_client *http);
void http_pool_destroy(struct http_client *http);
struct http_transfer *http_pool_take(struct http_client *http, const char *address, bool to_master);
void http_pool_return(struct http_transfer *transfer);
/* For when the process has no descriptor left: closes the idle connections, and logs it. */
void http_pool_give_back(struct http_client *http);

void http_round_trip_sample(struct http_transfer *transfer, int fd); /* of any of its sockets */

/* Of a transfer that is over. `error` is not NULL. */
int http_outcome(struct http_transfer *transfer, struct error *error);
