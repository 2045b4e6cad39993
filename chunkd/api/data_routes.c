#include "chunkd/api/data_routes.h"

#include <string.h>

#include "chunkd/api/admission.h"
#include "chunkd/api/compressed_read.h"
#include "chunkd/api/rebuilt_read.h"
#include "chunkd/store/chunk_writer.h"
#include "common/env/clock.h"

enum {
    CONNECTION_BUFFER = 256 << 10,
    SHORT_APPEND_MAX = CHUNK_SHORT_APPEND_SLICES * SLICE_SIZE_MAX,
    DEFAULT_TIMEOUT_MS = 5000,
    TIMEOUT_MS_MAX = 24 * 3600 * 1000,
};

struct put {
    uint64_t chunk;
    bool is_head;
    struct transfer_place place;
    struct chunk_writer writer;
    struct http_peer next; /* the address is NULL at the end of the chain */
    struct http_request forward;
    struct http_transfer *transfer;
    struct counter *received;
    uint64_t forwarded;
    uint64_t reassured_ms;
    struct caller caller;
};

/* An absent argument leaves `*value` alone, unless it is required. */
static int read_number(struct http_exchange *exchange, const char *name, bool required,
                       uint64_t max, uint64_t *value)
{
    const char *text = http_exchange_argument(exchange, name);
    guint64 number;
    if (!text && !required)
        return 0;
    if (!text || !g_ascii_string_to_unsigned(text, 10, 0, max, &number, NULL))
        return error_set(exchange->error, -EINVAL, "\"%s\" must be a number from 0 to %" PRIu64,
                         name, max);
    *value = number;
    return 0;
}

static int read_id(struct http_exchange *exchange, uint64_t *id)
{
    const char *text = exchange->path + strlen(CHUNK_ROUTE_PREFIX);
    if (strlen(text) != 16 || strspn(text, "0123456789abcdefABCDEF") != 16 ||
        !(*id = g_ascii_strtoull(text, NULL, 16)))
        return error_set(exchange->error, -EINVAL,
                         "a chunk's id is 16 hexadecimal digits, and not 0");
    return 0;
}

/* The first of `count` slices, of which there are `most`. */
static int read_first(struct http_exchange *exchange, uint64_t count, uint32_t most,
                      uint64_t *first)
{
    int code = read_number(exchange, "slice", true, most, first);
    if (code == 0 && *first + count > most)
        return error_set(exchange->error, -EINVAL, "a chunk has at most %u slices", most);
    return code;
}

/* Only after the grant has been checked, so that strangers take up no place. A request has a
 * `state` from then on, and its route's `end` takes it off the count. */
static int admit(struct http_exchange *exchange, void *state, uint64_t chunk,
                 enum transfer_kind kind, struct transfer_place *place)
{
    struct chunkd *chunkd = exchange->context;
    int code =
        transfers_admit(chunkd->transfers, exchange->peer, chunk, kind, place, exchange->error);
    if (code == 0)
        exchange->state = state;
    return code;
}

static int get_begin(struct http_exchange *exchange)
{
    uint64_t id = 0, format = 1, first = 0, count = 0, frames = 0;
    int code;
    if ((code = read_id(exchange, &id)) ||
        (code = read_number(exchange, "format", false, UINT32_MAX, &format)) ||
        (code = read_number(exchange, "frames", false, 1, &frames)))
        return code;
    if (frames && (format != 2 || !chunk_is_compressed(id)))
        return error_set(exchange->error, -EINVAL,
                         "frames are of format 2, and only compressed chunks have them");
    struct geometry own = geometry_of(id), asked = geometry_of_format((uint32_t)format);
    if (format != 1 && format != own.format)
        return error_set(exchange->error, -EINVAL, CHUNK_FORMAT " has format %u, not %" PRIu64, id,
                         own.format, format);
    uint32_t most = geometry_slices(asked, geometry_bytes(own, CHUNK_SLICES_MAX));
    if ((code = read_number(exchange, "count", true, most, &count)) ||
        (code = read_first(exchange, count, most, &first)))
        return code;
    struct slice_read *read = ARENA_NEW(exchange->arena, struct slice_read, 1);
    read->geometry = asked;
    read->unpacks = chunk_is_compressed(id) && (frames || format == 1);
    read->first = (uint32_t)first;
    read->count = (uint32_t)count;
    code = admission_check_read(exchange, id, read);
    return code ? code : admit(exchange, read, id, TRANSFER_READ, &read->place);
}

static void get_end(struct http_exchange *exchange)
{
    struct slice_read *read = exchange->state;
    if (!read)
        return;
    chunk_handle_release(read->handle);
    g_free(read->frames);
    transfers_release(((struct chunkd *)exchange->context)->transfers, &read->place);
}

/* A mount that knows of fewer copies of a hot chunk than it has asks the master again. */
static void count_reader(struct http_exchange *exchange, uint64_t chunk, uint64_t reader,
                         struct http_body *reply)
{
    const struct chunkd *chunkd = exchange->context;
    uint32_t copies = popularity_note_read(chunkd->popularity, chunk, reader);
    size_t count = 0;
    if (copies == 0)
        return;
    while (reply->headers && reply->headers[count])
        count++;
    const char **headers = ARENA_NEW(exchange->arena, const char *, count + 3);
    for (size_t i = 0; i < count; i++)
        headers[i] = reply->headers[i];
    headers[count] = CHUNK_COPIES_HEADER;
    headers[count + 1] = arena_printf(exchange->arena, "%u", copies);
    reply->headers = headers;
}

static int get_finish(struct http_exchange *exchange, struct http_body *reply)
{
    struct chunkd *chunkd = exchange->context;
    const struct slice_read *read = exchange->state;
    uint64_t doubtful = UINT64_MAX, reader = 0;
    int code = read_number(exchange, "rebuild", false, UINT32_MAX, &doubtful);
    if (code == 0)
        code = read_number(exchange, "reader", false, UINT32_MAX, &reader);
    if (code == 0 && read->unpacks)
        code = compressed_read_serve(exchange, reply);
    else if (code == 0)
        code = doubtful == UINT64_MAX ? slice_read_serve(exchange, reply)
                                      : rebuilt_read_serve(exchange, (uint32_t)doubtful, reply);
    if (code == 0 && reader && read->handle)
        count_reader(exchange, read->handle->id, reader, reply);
    if (code == 0)
        counter_add(&chunkd->traffic.read,
                    reply->produce ? (uint64_t)read->count * read->geometry.size : reply->length);
    return code;
}

/* The caller's last byte may be here long before it has crossed a slow link further down. The pause
 * is well under the margin between the caller's timeout and ours, so we still notice a stall first.
 */
static void reassure_caller(void *context)
{
    struct http_exchange *exchange = context;
    struct put *put = exchange->state;
    uint64_t now_ms = clock_ms();
    if (now_ms - put->reassured_ms > put->next.stall_ms / 16) {
        http_exchange_reassure(exchange);
        put->reassured_ms = now_ms;
    }
}

static int plan_forward(struct http_exchange *exchange, struct put *put, const char *next,
                        uint64_t first)
{
    uint64_t timeout = DEFAULT_TIMEOUT_MS;
    int code = read_number(exchange, "timeout", false, TIMEOUT_MS_MAX, &timeout);
    timeout = timeout ? timeout : DEFAULT_TIMEOUT_MS;
    if (code || !next)
        return code;
    const char *note = http_exchange_argument(exchange, "note");
    put->next = (struct http_peer){next, timeout};
    put->forward = (struct http_request){
        .method = "PUT",
        .target = arena_printf(
            exchange->arena,
            CHUNK_ROUTE_PREFIX "%016" PRIx64 "?slice=%" PRIu64 "&timeout=%" PRIu64 "&grant=%s%s%s",
            put->chunk, first, chunk_transfer_next_stall(timeout),
            http_exchange_argument(exchange, "grant"), note ? "&note=" : "", note ? note : ""),
        .body_length = exchange->body_length,
        .moving = reassure_caller,
        .context = exchange};
    put->reassured_ms = clock_ms();
    put->caller = wakeup_caller(&((struct chunkd *)exchange->context)->stopping);
    return 0;
}

static int read_note(struct http_exchange *exchange, uint64_t id, struct bytes *note)
{
    const char *text = http_exchange_argument(exchange, "note");
    if (text && !geometry_of(id).sum_blocks)
        return error_set(exchange->error, -EINVAL, "a chunk of format 1 takes no note");
    return text ? note_from_text(text, exchange->arena, note, exchange->error) : 0;
}

static int put_begin(struct http_exchange *exchange)
{
    struct put *put = ARENA_NEW(exchange->arena, struct put, 1);
    int code = read_id(exchange, &put->chunk);
    if (code)
        return code;
    uint32_t size = geometry_of(put->chunk).size;
    uint64_t first = 0, count = exchange->body_length / size;
    if (count == 0 || exchange->body_length % size ||
        http_exchange_header(exchange, "Transfer-Encoding"))
        return error_set(exchange->error, -EINVAL,
                         "the body must be whole slices of %u bytes, with a Content-Length", size);
    struct chain_place place;
    struct bytes note = {0};
    /* The head has stored what it forwards, so BUSY further down would break the chain. */
    if ((code = read_first(exchange, count, CHUNK_SLICES_MAX, &first)) ||
        (code = admission_check_append(exchange, put->chunk, first + count, &place)) ||
        (code = read_note(exchange, put->chunk, &note)) ||
        (code = plan_forward(exchange, put, place.next, first)) ||
        (code = admit(exchange, put, put->chunk, place.is_head ? TRANSFER_APPEND : TRANSFER_RELAY,
                      &put->place)))
        return code;
    struct chunkd *chunkd = exchange->context;
    put->is_head = place.is_head;
    put->writer.tier = place.tier;
    put->received = place.is_head ? &chunkd->traffic.written : &chunkd->traffic.relayed;
    code =
        chunk_writer_begin(&put->writer, chunkd->store, put->chunk, (uint32_t)first,
                           (uint32_t)count, terms_longest_life_ms(chunkd->terms), exchange->error);
    if (code == 0 && note.length > 0)
        chunk_writer_note(&put->writer, note);
    return code;
}

/* Waits for the rest of the chain, and lays any failure at the door of the member at fault. */
static int finish_forward(struct put *put, struct error *error)
{
    int code = http_transfer_finish(g_steal_pointer(&put->transfer), error);
    if (code == -EINTR)
        return error_set(error, -EIO, "the chunkserver is shutting down");
    if (code && !*error->server)
        g_strlcpy(error->server, put->next.address, sizeof error->server);
    return code == -E_BUSY ? -EIO : code; /* BUSY would say that nothing was stored */
}

static int forward(struct http_exchange *exchange, struct put *put, const uint8_t *data,
                   size_t length)
{
    struct chunkd *chunkd = exchange->context;
    counter_add(&chunkd->traffic.forwarded, length);
    put->forwarded += length;
    bool whole = length == exchange->body_length && length <= SHORT_APPEND_MAX;
    if (whole)
        put->forward.body = arena_copy(exchange->arena, data, length);
    if (!put->transfer)
        put->transfer = http_transfer_begin(chunkd->http, &put->next, &put->forward, &put->caller);
    if (whole ? http_transfer_flush(put->transfer)
              : http_transfer_send(put->transfer, data, length))
        return 0;
    /* A transfer that has ended here need not have failed:
     *   1. This thread sends the last piece, and is descheduled.
     *   2. The next member stores it and answers.
     *   3. This thread finds the transfer over.
     * So an answer is early only if some bytes have not been forwarded. */
    int code = finish_forward(put, exchange->error);
    if (code || put->forwarded == exchange->body_length)
        return code;
    code = error_set(exchange->error, -EPROTO, "%s answered before it had the slices",
                     put->next.address);
    g_strlcpy(exchange->error->server, put->next.address, ADDRESS_MAX);
    return code;
}

static void put_abandon(struct put *put)
{
    if (put->transfer)
        http_transfer_abort(g_steal_pointer(&put->transfer));
    chunk_writer_end(&put->writer);
}

/* Forwarding comes first, so that the next member works while this one does. */
static int put_receive(struct http_exchange *exchange, const uint8_t *data, size_t length)
{
    struct put *put = exchange->state;
    counter_add(put->received, length);
    int code = put->next.address ? forward(exchange, put, data, length) : 0;
    /* The next member is not to blame for damage that came here, though it may find it first. */
    if (code == 0 || code == -E_DAMAGED) {
        int own = chunk_writer_write(&put->writer, (struct bytes){data, length}, exchange->error);
        code = own ? own : code;
    }
    if (code)
        put_abandon(put);
    return code;
}

/* Only the head gives one. No member takes a slice twice, so all have the bytes that it got. */
static void give_receipt(struct http_exchange *exchange, struct put *put, struct http_body *reply)
{
    struct chunkd *chunkd = exchange->context;
    struct chunk_grant receipt = {
        .kind = GRANT_RECEIPT,
        .chunk = put->chunk,
        .to = geometry_bytes(geometry_of(put->chunk), chunk_writer_confirm(&put->writer))};
    struct issued_grant issued = {.text = terms_sign(chunkd->terms, receipt, exchange->arena),
                                  .chunk = receipt.chunk,
                                  .to = receipt.to};
    g_autoptr(GString) json = g_string_sized_new(200);
    schema_to_json(issued_grant_schema(), &issued, JSON_STYLE_SPARSE, json);
    reply->content_type = "application/json";
    reply->data = arena_text(exchange->arena, json->str);
    reply->length = json->len;
}

static void put_end(struct http_exchange *exchange)
{
    struct put *put = g_steal_pointer(&exchange->state);
    if (!put)
        return;
    put_abandon(put);
    transfers_release(((struct chunkd *)exchange->context)->transfers, &put->place);
}

/* A writer could be refused for its own last append:
 *   1. The reply is sent.
 *   2. The writer's next append arrives, and finds max_transfers under way.
 *   3. The first one is cleaned up, and gives up its place.
 * So the transfer ends before the reply. */
static int put_finish(struct http_exchange *exchange, struct http_body *reply)
{
    struct put *put = exchange->state;
    int code = chunk_writer_flush(&put->writer, exchange->error);
    if (code == 0 && put->transfer)
        code = finish_forward(put, exchange->error);
    if (code == 0 && put->is_head)
        give_receipt(exchange, put, reply);
    put_end(exchange);
    return code;
}

void data_routes_add(struct http_server *server, struct chunkd *chunkd)
{
    static const struct http_raw_route get = {
        "GET",          CHUNK_ROUTE_PREFIX "*", .begin = get_begin, .finish = get_finish,
        .end = get_end, .access = ACCESS_GRANT};
    static const struct http_raw_route put = {"PUT",
                                              CHUNK_ROUTE_PREFIX "*",
                                              .body_max =
                                                  (uint64_t)CHUNK_SLICES_MAX * SLICE_SIZE_MAX,
                                              .begin = put_begin,
                                              .receive = put_receive,
                                              .finish = put_finish,
                                              .end = put_end,
                                              .access = ACCESS_GRANT};
    http_server_add_raw(server, &get, chunkd);
    http_server_add_raw(server, &put, chunkd);
    http_server_set_buffer(server, CONNECTION_BUFFER);
}
