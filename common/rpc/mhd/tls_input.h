/* Makes the input of a TLS connection as cheap as a plain one's, but for the cipher.
 *
 * GnuTLS reads each record of 16 KiB with two system calls, and libmicrohttpd hands on each record
 * by itself. A chunkserver would then also write and forward 16 KiB at a time. So the socket is
 * read in larger pieces, and so is a body passed on. Neither buffer is kept between requests. */
#pragma once

#include <gnutls/gnutls.h>

#include "common/rpc/server_transport.h"

struct tls_input {
    int fd;
    bool starved; /* the last read found nothing; the owner may clear this */

    uint8_t *raw; /* from the socket */
    size_t raw_from, raw_to;
    uint8_t *body; /* decrypted, and not yet passed on */
    size_t body_length;
};

void tls_input_attach(struct tls_input *input, gnutls_session_t session, int fd);
void tls_input_clear(struct tls_input *input);

/* As http_request_receive, but the bytes may be held back until the next tls_input_flush. */
bool tls_input_receive(struct tls_input *input, struct connection *connection, const char *data,
                       size_t length);
/* At the end of a body, and before each wait for more: the next server of a chain times its caller.
 */
bool tls_input_flush(struct tls_input *input, struct connection *connection);
void tls_input_rest(struct tls_input *input); /* frees the buffers that are empty */
