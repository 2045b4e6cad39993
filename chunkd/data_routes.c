#include "chunkd/data_routes.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "chunkd/store/chunk_writer.h"
#include "common/address.h"
#include "common/clock.h"

enum {
    CONNECTION_BUFFER = 256 << 10,
    SHORT_APPEND_MAX = 60 << 10, /* libcurl sends this much along with the header */
    DEFAULT_TIMEOUT_MS = 5000,
    TIMEOUT_MS_MAX = 24 * 3600 * 1000,
    BUSY_PAUSE_MS = 10,
};

struct put {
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

/* The chunk and the first of `count` slices. */
static int read_place(struct http_exchange *exchange, uint64_t count, uint64_t *id, uint64_t *first)
{
    const char *text = exchange->path + strlen(CHUNK_ROUTE_PREFIX);
    if (strlen(text) != 16 || strspn(text, "0123456789abcdefABCDEF") != 16 ||
        !(*id = g_ascii_strtoull(text, NULL, 16)))
        return error_set(exchange->error, -EINVAL,
                         "a chunk's id is 16 hexadecimal digits, and not 0");
    int code = read_number(exchange, "slice", true, CHUNK_SLICES_MAX, first);
    if (code == 0 && *first + count > CHUNK_SLICES_MAX)
        return error_set(exchange->error, -EINVAL, "a chunk has at most %d slices",
                         CHUNK_SLICES_MAX);
    return code;
}

/* Each route's `end` takes the transfer off the count, admitted or not. */
static int admit(struct http_exchange *exchange, bool always)
{
    struct chunkd *chunkd = exchange->context;
    uint64_t limit = chunkd->settings->max_transfers;
    if (++chunkd->transfers <= limit || always)
        return 0;
    error_set(exchange->error, -E_BUSY, "the chunkserver is busy with %" PRIu64 " transfers",
              limit);
    exchange->error->retry_after_ms = BUSY_PAUSE_MS;
    return -E_BUSY;
}

static int get_begin(struct http_exchange *exchange)
{
    return admit(exchange, false);
}

static void get_end(struct http_exchange *exchange)
{
    ((struct chunkd *)exchange->context)->transfers--;
}

/* Zeros stand for a slice that cannot be read, so it fails its checksum at the reader. */
static uint64_t read_slice_by_slice(int fd, uint8_t *data, uint64_t length, uint64_t offset)
{
    uint64_t done = 0;
    for (; done < length; done += SLICE_SIZE) {
        ssize_t count = chunk_file_read(fd, data + done, SLICE_SIZE, offset + done);
        if (count < 0)
            memset(data + done, 0, SLICE_SIZE);
        else if (count < SLICE_SIZE)
            break;
    }
    return done;
}

/* A file that is too short yields what it has. */
static int serve_slices(struct arena *arena, int fd, uint64_t offset, uint64_t length,
                        struct http_body *reply)
{
    /* These are cheaper to copy and send with the header than to sendfile. */
    if (length <= CHUNK_SHORT_READ_SLICES * SLICE_SIZE) {
        void *data = arena_alloc(arena, length);
        bool whole = chunk_file_read(fd, data, length, offset) == (ssize_t)length;
        reply->data = data;
        reply->length = whole ? length : read_slice_by_slice(fd, data, length, offset);
        return 0;
    }
    struct stat status;
    if (fstat(fd, &status) < 0)
        return -errno;
    uint64_t size = chunk_file_offset(chunk_file_slices_in((uint64_t)status.st_size));
    if (size <= offset)
        return 0;
    reply->offset = offset;
    reply->length = MIN(length, size - offset);
    reply->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    return reply->fd < 0 ? -errno : 0;
}

static int get_finish(struct http_exchange *exchange, struct http_body *reply)
{
    struct chunkd *chunkd = exchange->context;
    uint64_t id = 0, first = 0, count = 0;
    struct chunk_handle *handle;
    int code;
    if ((code = read_number(exchange, "count", true, CHUNK_SLICES_MAX, &count)) ||
        (code = read_place(exchange, count, &id, &first)) ||
        (code = chunk_store_find(chunkd->store, id, &handle, exchange->error)))
        return code;
    code = serve_slices(exchange->arena, handle->fd, chunk_file_offset((uint32_t)first),
                        count * SLICE_SIZE, reply);
    chunk_handle_release(handle);
    if (code)
        return error_set(exchange->error, -EIO, "cannot read " CHUNK_FORMAT ": %s", id,
                         g_strerror(-code));
    counter_add(&chunkd->traffic.read, reply->length);
    return 0;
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

static int plan_forward(struct http_exchange *exchange, struct put *put, uint64_t id,
                        uint64_t first)
{
    uint64_t timeout = DEFAULT_TIMEOUT_MS;
    int code = read_number(exchange, "timeout", false, TIMEOUT_MS_MAX, &timeout);
    timeout = timeout ? timeout : DEFAULT_TIMEOUT_MS;
    const char *chain = http_exchange_argument(exchange, "chain");
    if (code || !chain || !*chain)
        return code;
    g_auto(GStrv) members = NULL;
    if (address_parse_list(chain, ADDRESS_PORT_REQUIRED, &members, exchange->error))
        return error_wrap(exchange->error, -EINVAL, "chain");
    if (g_strv_length(members) >= CHAIN_MAX)
        return error_set(exchange->error, -EINVAL, "a chain has at most %d members", CHAIN_MAX);
    g_autofree char *rest = g_strjoinv(",", members + 1);
    put->next = (struct http_peer){arena_text(exchange->arena, members[0]), timeout};
    put->forward = (struct http_request){
        .method = "PUT",
        .target = arena_printf(exchange->arena,
                               CHUNK_ROUTE_PREFIX "%016" PRIx64 "?slice=%" PRIu64
                                                  "&timeout=%" PRIu64 "&forwarded=1&chain=%s",
                               id, first, chunk_transfer_next_stall(timeout), rest),
        .body_length = exchange->body_length,
        .moving = reassure_caller,
        .context = exchange};
    put->reassured_ms = clock_ms();
    put->caller = bell_caller(&((struct chunkd *)exchange->context)->stopping);
    return 0;
}

static int put_begin(struct http_exchange *exchange)
{
    /* The head has stored what it forwards, so a refusal further down would break the chain. */
    bool relayed = http_exchange_argument(exchange, "forwarded") != NULL;
    int code = admit(exchange, relayed);
    if (code)
        return code;
    uint64_t id = 0, first = 0, count = exchange->body_length / SLICE_SIZE;
    if (count == 0 || exchange->body_length % SLICE_SIZE ||
        http_exchange_header(exchange, "Transfer-Encoding"))
        return error_set(exchange->error, -EINVAL,
                         "the body must be whole slices of %d bytes, with a Content-Length",
                         SLICE_SIZE);
    struct put *put = exchange->state = ARENA_NEW(exchange->arena, struct put, 1);
    struct chunkd *chunkd = exchange->context;
    put->received = relayed ? &chunkd->traffic.relayed : &chunkd->traffic.written;
    if ((code = read_place(exchange, count, &id, &first)) ||
        (code = plan_forward(exchange, put, id, first)))
        return code;
    return chunk_writer_begin(&put->writer, chunkd->store, id, (uint32_t)first, (uint32_t)count,
                              exchange->error);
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
    /* On a busy machine, the answer to the last piece can overtake us. */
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
    if (code == 0)
        code = chunk_writer_write(&put->writer, (struct bytes){data, length}, exchange->error);
    if (code)
        put_abandon(put);
    return code;
}

static int put_finish(struct http_exchange *exchange, struct http_body *reply)
{
    (void)reply;
    struct put *put = exchange->state;
    int code = chunk_writer_flush(&put->writer, exchange->error);
    chunk_writer_end(&put->writer);
    return code == 0 && put->transfer ? finish_forward(put, exchange->error) : code;
}

static void put_end(struct http_exchange *exchange)
{
    if (exchange->state)
        put_abandon(exchange->state);
    get_end(exchange);
}

void data_routes_add(struct http_server *server, struct chunkd *chunkd)
{
    static const struct http_raw_route get = {
        "GET",          CHUNK_ROUTE_PREFIX "*", .begin = get_begin, .finish = get_finish,
        .end = get_end, .access = ACCESS_GRANT};
    static const struct http_raw_route put = {"PUT",
                                              CHUNK_ROUTE_PREFIX "*",
                                              .body_max = (uint64_t)CHUNK_SLICES_MAX * SLICE_SIZE,
                                              .begin = put_begin,
                                              .receive = put_receive,
                                              .finish = put_finish,
                                              .end = put_end,
                                              .access = ACCESS_GRANT};
    http_server_add_raw(server, &get, chunkd);
    http_server_add_raw(server, &put, chunkd);
    http_server_set_buffer(server, CONNECTION_BUFFER);
}
