#include "master/api/cluster/export.h"

#include <string.h>

#include "common/base/log.h"
#include "common/disk/image.h"
#include "master/api/cluster/backups.h"
#include "master/backup/export.h"

struct sending {
    struct export *export;
    uint64_t hold; /* on its chunks; or 0 */
    bool failed;
    GString *out;
    size_t sent; /* of `out` */
};

static long produce(struct http_exchange *exchange, uint8_t *buffer, size_t room)
{
    struct sending *sending = exchange->state;
    while (sending->sent == sending->out->len && !export_is_done(sending->export)) {
        g_string_truncate(sending->out, 0);
        sending->sent = 0;
        sending->failed = export_more(sending->export, sending->out, exchange->error) < 0;
        if (sending->failed) {
            log_error("cannot send a copy of the store: %s", exchange->error->message);
            return -EIO;
        }
    }
    size_t length = MIN(room, sending->out->len - sending->sent);
    memcpy(buffer, sending->out->str + sending->sent, length);
    sending->sent += length;
    return (long)length;
}

static int begin_image(struct http_exchange *exchange, struct http_body *reply)
{
    struct sending *sending = ARENA_NEW(exchange->arena, struct sending, 1);
    const struct api *api = exchange->context;
    struct txn *txn;
    int code = principal_check_current(exchange->principal, "copy the store", exchange->error);
    if (code < 0)
        return code;
    code = g_strcmp0(http_exchange_argument(exchange, "hold"), "no") == 0
               ? store_begin_read(api->store, &txn, exchange->error)
               : backups_begin(api, &txn, &sending->hold, exchange->error);
    if (code < 0)
        return code;
    sending->out = g_string_new(NULL);
    sending->export = export_begin(txn, true, sending->out);
    exchange->state = sending;
    reply->content_type = "application/octet-stream";
    reply->produce = produce;
    return 0;
}

static void end_image(struct http_exchange *exchange)
{
    struct sending *sending = exchange->state;
    if (!sending)
        return;
    bool whole =
        export_is_done(sending->export) && !sending->failed && sending->sent == sending->out->len;
    export_free(sending->export);
    if (sending->hold != 0 && !whole)
        backups_abandon(exchange->context, sending->hold);
    g_string_free(sending->out, true);
}

void export_add_routes(struct api *api, struct http_server *server)
{
    static const struct http_raw_route route = {"GET", IMAGE_PATH, .finish = begin_image,
                                                .end = end_image, .access = ACCESS_SERVER};
    http_server_add_raw(server, &route, api);
}
