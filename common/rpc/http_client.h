/* Blocking HTTP calls, on connections that are kept and reused. Thread-safe. */
#pragma once

#include "common/auth/credentials.h"
#include "common/env/caller.h"
#include "common/wire/messages.h"

struct http_client *http_client_new(void);
void http_client_free(struct http_client *http);
/* Copies them, at any time. The token goes with JSON calls and with requests `to_master`. */
void http_client_set_credentials(struct http_client *http, const struct credentials *credentials);
bool http_client_is_tls_off(struct http_client *http); /* as the credentials say */

/* The network's least round trip to a peer so far, without any time that the peer has taken. 0 if
 * no connection to it has been made. */
uint32_t http_client_round_trip_us(struct http_client *http, const char *address);

struct http_peer {
    const char *address; /* HOST:PORT */
    uint64_t stall_ms;   /* give up after this long without a byte moving, connecting included */
};

/* One try. `reply` is the route's reply struct, and points into `arena` afterwards. Returns the
 * code in the server's failure reply, -E_UNREACHABLE, -E_TLS, -E_UNTRUSTED, or what caller_check
 * returned. libcurl may send a request twice, so every route must bear that. */
int http_client_call(struct http_client *http, const struct http_peer *peer,
                     const struct route *route, const void *request, struct arena *arena,
                     void *reply, const struct caller *caller, struct error *error);

/* A request with raw bodies. The request's body is `body`, or else comes from `produce`, or else
 * from http_transfer_send. */
struct http_request {
    const char *method;
    const char *target; /* path and query, already escaped */
    bool json;          /* the body's type */
    bool to_master;     /* it carries the token, so no chunkserver may answer; any body is JSON */
    uint64_t body_length;
    const void *body;
    /* Puts up to `room` bytes from `offset` in `buffer` and returns how many, which is not 0. It
     * may be asked for the same bytes again. */
    size_t (*produce)(void *context, uint64_t offset, uint8_t *buffer, size_t room);
    /* Gets the body of a 2xx reply, piece by piece. A negative code ends the call with it. */
    int (*consume)(void *context, const uint8_t *data, size_t length, struct error *error);
    void (*moving)(
        void *context); /* may be NULL; called often, while the transfer is not stalled */
    void *context;
};

/* One try, which returns as http_client_call does. After a failure, error->server is the one that
 * the reply named; it is the peer if there was no reply. */
int http_client_request(struct http_client *http, const struct http_peer *peer,
                        const struct http_request *request, const struct caller *caller,
                        struct error *error);

/* The same in steps, for a body that is still arriving. One thread at a time. Every transfer ends
 * with one call of finish or abort, and `request` must last until then. */
struct http_transfer *http_transfer_begin(struct http_client *http, const struct http_peer *peer,
                                          const struct http_request *request,
                                          const struct caller *caller);
/* Returns once the kernel has the bytes; false if the transfer is over, and finish tells why. */
bool http_transfer_send(struct http_transfer *transfer, const void *data, size_t length);
/* Returns once the kernel has all of a `body` or produced body; false as above. */
bool http_transfer_flush(struct http_transfer *transfer);
/* From `consume`: a header of the reply, valid until that returns; NULL if there is none. */
const char *http_transfer_header(struct http_transfer *transfer, const char *name);
/* Drives several at once. Returns the index of one that is over, for which finish then returns at
 * once; or `count` when clock_ms reaches `until_ms`. */
#define HTTP_TRANSFERS_MAX 32
size_t http_transfers_await(struct http_transfer *const *transfers, size_t count,
                            uint64_t until_ms);
int http_transfer_finish(struct http_transfer *transfer, struct error *error);
void http_transfer_abort(struct http_transfer *transfer);
