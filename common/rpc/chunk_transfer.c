#include "common/rpc/chunk_transfer.h"

#include <inttypes.h>
#include <string.h>

#include "common/env/clock.h"

enum {
    RECEIPT_REPLY_MAX = 1024,
    BUSY_PATIENCE_MS = 2000,
    STRAGGLER_FACTOR = 4,
};

uint32_t slice_stream_next(struct slice_stream *stream, struct bytes *piece, const uint8_t **slices)
{
    size_t taken, count, size = stream->size;
    if (stream->held == 0 && piece->length >= size) {
        count = piece->length / size;
        taken = count * size;
        *slices = piece->data;
    } else {
        taken = MIN(piece->length, size - stream->held);
        memcpy(stream->partial + stream->held, piece->data, taken);
        count = (stream->held + taken) / size;
        stream->held = (stream->held + taken) % size;
        *slices = stream->partial;
    }
    piece->data += taken;
    piece->length -= taken;
    return (uint32_t)count;
}

static void build_slice(const struct chunk_append *append, size_t index, uint8_t *slice)
{
    struct geometry geometry = geometry_of(append->chunk);
    size_t offset = geometry_bytes(geometry, index);
    geometry_build_slice(geometry, slice, append->chunk, append->first_slice + (uint32_t)index,
                         (const uint8_t *)append->payload + offset,
                         MIN(append->length - offset, geometry.payload));
}

struct sending {
    const struct chunk_append *append;
    char reply[RECEIPT_REPLY_MAX];
    size_t reply_length;
};

/* Builds the slices right in libcurl's buffer, so that the payload is copied once. */
static size_t produce_slices(void *sending, uint64_t offset, uint8_t *buffer, size_t room)
{
    const struct chunk_append *append = ((struct sending *)sending)->append;
    size_t size = geometry_of(append->chunk).size;
    size_t index = offset / size, skip = offset % size;
    if (skip || room < size) {
        uint8_t slice[SLICE_SIZE_MAX];
        build_slice(append, index, slice);
        room = MIN(room, size - skip);
        memcpy(buffer, slice + skip, room);
        return room;
    }
    for (size_t i = 0; i < room / size; i++)
        build_slice(append, index + i, buffer + i * size);
    return room - room % size;
}

static int consume_receipt(void *context, const uint8_t *data, size_t length, struct error *error)
{
    struct sending *sending = context;
    if (length > sizeof sending->reply - sending->reply_length)
        return error_set(error, -EPROTO, "the reply to an append is too long");
    memcpy(sending->reply + sending->reply_length, data, length);
    sending->reply_length += length;
    return 0;
}

static int take_receipt(const struct sending *sending, struct chunk_receipt *receipt,
                        struct error *error)
{
    SCOPED_ARENA(arena);
    struct issued_grant issued;
    if (schema_from_json(issued_grant_schema(), sending->reply, sending->reply_length, &arena,
                         &issued, NULL) ||
        !*issued.text ||
        g_strlcpy(receipt->text, issued.text, sizeof receipt->text) >= sizeof receipt->text)
        return error_set(error, -EPROTO, "%s gave no receipt for an append", sending->append->head);
    receipt->length = issued.to;
    return 0;
}

int chunk_transfer_append(struct http_client *http, const struct chunk_append *append,
                          struct chunk_receipt *receipt, const struct caller *caller,
                          struct error *error)
{
    INVARIANT(append->length > 0);
    g_autofree char *target = g_strdup_printf(
        CHUNK_ROUTE_PREFIX "%016" PRIx64 "?slice=%u&timeout=%" PRIu64 "&grant=%s%s%s",
        append->chunk, append->first_slice, chunk_transfer_next_stall(append->stall_ms),
        append->grant, append->note ? "&note=" : "", append->note ? append->note : "");
    struct geometry geometry = geometry_of(append->chunk);
    uint32_t slices = geometry_slices(geometry, append->length);
    struct sending sending = {.append = append};
    struct http_peer head = {append->head, append->stall_ms};
    struct http_request put = {.method = "PUT",
                               .target = target,
                               .body_length = (uint64_t)slices * geometry.size,
                               .produce = produce_slices,
                               .consume = consume_receipt,
                               .context = &sending};
    g_autofree uint8_t *whole = NULL;
    if (slices <= CHUNK_SHORT_APPEND_SLICES) {
        put.body = whole = g_malloc(put.body_length);
        produce_slices(put.context, 0, whole, put.body_length);
    }

    /* Only the head says BUSY, and only before it has stored or forwarded anything. */
    uint64_t until_ms = clock_ms() + BUSY_PATIENCE_MS;
    struct backoff backoff = {0};
    struct error cause;
    int code;
    while ((code = http_client_request(http, &head, &put, caller, &cause)) == -E_BUSY &&
           clock_ms() < until_ms) {
        code = backoff_wait(&backoff, cause.retry_after_ms, caller);
        if (code)
            break;
    }
    if (code == 0)
        code = take_receipt(&sending, receipt, &cause);
    if (code && error) {
        *error = cause;
        if (!*error->server)
            g_strlcpy(error->server, head.address, sizeof error->server);
    }
    return code;
}

struct reception {
    struct chunk_read *read;
    struct geometry geometry;
    uint32_t first, next, end; /* counted from the read's first slice */
    uint64_t began_ms, heard_ms;
    char *target;
    struct http_request get;
    struct http_transfer *transfer; /* NULL if nothing is wanted */
    struct slice_stream stream;     /* has no size until the body begins */
    uint8_t *checksums;             /* from the reply's header; NULL if each follows its payload */
    size_t checksums_count;
    struct frame_unpacker *unpacker; /* if frames come, and once they do */
    size_t held;                     /* of the next frame, in its `packed` */
};

static bool wants_frames(const struct chunk_read *read)
{
    return read->unpackers && !read->recut && chunk_is_compressed(read->chunk);
}

static void note_arrival(struct reception *reception)
{
    uint64_t now_ms = clock_ms();
    reception->read->waited_ms = MAX(reception->read->waited_ms, now_ms - reception->heard_ms);
    reception->heard_ms = now_ms;
}

static void note_copies(struct reception *reception)
{
    const char *copies = http_transfer_header(reception->transfer, CHUNK_COPIES_HEADER);
    if (copies)
        reception->read->copies = (uint32_t)g_ascii_strtoull(copies, NULL, 10);
}

static void begin_body(struct reception *reception)
{
    const char *text = reception->geometry.sum_blocks
                           ? http_transfer_header(reception->transfer, CHUNK_CHECKSUMS_HEADER)
                           : NULL;
    note_copies(reception);
    gsize length = 0;
    reception->checksums = text ? g_base64_decode(text, &length) : NULL;
    reception->checksums_count = length / SLICE_CHECKSUM_SIZE;
    reception->stream.size = text ? reception->geometry.payload : reception->geometry.size;
}

static bool arrived_intact(const struct reception *reception, const uint8_t *slice, uint32_t i)
{
    const uint8_t *checksum = slice + reception->geometry.payload;
    size_t nth = i - reception->first;
    if (reception->stream.size != reception->geometry.size) {
        if (nth >= reception->checksums_count)
            return false;
        checksum = reception->checksums + nth * SLICE_CHECKSUM_SIZE;
    }
    return geometry_payload_is_intact(reception->geometry, slice, checksum, reception->read->chunk,
                                      reception->read->first_slice + i);
}

static int consume_slices(void *context, const uint8_t *data, size_t length, struct error *error)
{
    struct reception *reception = context;
    struct chunk_read *read = reception->read;
    struct bytes piece = {data, length};
    const uint8_t *slice;
    note_arrival(reception);
    if (reception->stream.size == 0)
        begin_body(reception);
    for (uint32_t count; (count = slice_stream_next(&reception->stream, &piece, &slice));) {
        if (count > reception->end - reception->next)
            return error_set(error, -EPROTO, "%s sent more slices than were asked for",
                             read->address);
        for (; count > 0; count--, slice += reception->stream.size) {
            uint32_t i = reception->next++;
            if (read->have[i] || !arrived_intact(reception, slice, i))
                continue;
            memcpy(read->places ? read->places[i]
                                : read->payload + geometry_bytes(reception->geometry, i),
                   slice, reception->geometry.payload);
            read->have[i] = true;
        }
    }
    return 0;
}

/* It holds the next slice. A damaged one leaves its slices for another copy to give. */
static void take_frame(struct reception *reception, struct frame frame, const uint8_t *bytes)
{
    struct chunk_read *read = reception->read;
    uint32_t from = reception->next, skip = read->first_slice + from - frame.first;
    uint32_t count = MIN(frame.count - skip, reception->end - from);
    uint8_t *place = read->payload + geometry_bytes(reception->geometry, from);
    bool in_place = count == frame.count && !memchr(read->have + from, true, count);
    uint8_t *plain = in_place ? place : reception->unpacker->plain;
    reception->next += count;
    if (!frame_unpack(reception->unpacker, read->chunk, frame, bytes, plain))
        return;
    if (!in_place)
        memcpy(place, plain + geometry_bytes(reception->geometry, skip),
               geometry_bytes(reception->geometry, count));
    memset(read->have + from, true, count);
}

/* The first `wanted` bytes of the next frame, or NULL until they have come. They are copied only if
 * they straddle two pieces. */
static const uint8_t *gather(struct reception *reception, struct bytes *piece, size_t wanted)
{
    if (reception->held == 0 && piece->length >= wanted)
        return piece->data;
    size_t part = MIN(piece->length, wanted - MIN(reception->held, wanted));
    memcpy(reception->unpacker->packed + reception->held, piece->data, part);
    reception->held += part;
    *piece = (struct bytes){piece->data + part, piece->length - part};
    return reception->held >= wanted ? reception->unpacker->packed : NULL;
}

static int consume_frames(void *context, const uint8_t *data, size_t length, struct error *error)
{
    struct reception *reception = context;
    const struct chunk_read *read = reception->read;
    struct bytes piece = {data, length};
    note_arrival(reception);
    if (!reception->unpacker) {
        reception->unpacker = frame_unpackers_take(read->unpackers);
        note_copies(reception);
    }
    for (const uint8_t *bytes; (bytes = gather(reception, &piece, FRAME_HEADER_SIZE));) {
        struct frame frame;
        uint32_t next = read->first_slice + reception->next;
        if (!frame_parse(bytes, &frame) || reception->next == reception->end ||
            next - frame.first >= frame.count)
            return error_set(error, -E_DAMAGED,
                             "%s sent no frame for slice %u of chunk %016" PRIx64, read->address,
                             next, read->chunk);
        if (!(bytes = gather(reception, &piece, frame.size)))
            break;
        take_frame(reception, frame, bytes);
        if (reception->held == 0)
            piece = (struct bytes){piece.data + frame.size, piece.length - frame.size};
        reception->held = 0;
    }
    return 0;
}

static void clear_reception(struct reception *reception)
{
    g_clear_pointer(&reception->target, g_free);
    g_clear_pointer(&reception->checksums, g_free);
    if (reception->unpacker)
        frame_unpackers_return(reception->read->unpackers, g_steal_pointer(&reception->unpacker));
}

static void begin_read(struct http_client *http, struct chunk_read *read, uint32_t first,
                       uint32_t end, const struct caller *caller, struct reception *reception)
{
    while (first < end && read->have[first])
        first++;
    while (first < end && read->have[end - 1])
        end--;
    *reception = (struct reception){.read = read,
                                    .geometry = read->recut ? geometry_of_format(1)
                                                            : geometry_of(read->chunk),
                                    .first = first,
                                    .next = first,
                                    .end = end,
                                    .began_ms = clock_ms()};
    reception->heard_ms = reception->began_ms;
    if (first == end)
        return;
    char extra[40] = "";
    if (read->rebuild)
        g_snprintf(extra, sizeof extra, "&rebuild=%u", read->doubtful);
    else if (read->reader)
        g_snprintf(extra, sizeof extra, "&reader=%u", read->reader);
    if (wants_frames(read))
        g_strlcat(extra, "&frames=1", sizeof extra);
    reception->target = g_strdup_printf(
        CHUNK_ROUTE_PREFIX "%016" PRIx64 "?slice=%u&count=%u&format=%u&grant=%s%s", read->chunk,
        read->first_slice + first, end - first, reception->geometry.format, read->grant, extra);
    reception->get =
        (struct http_request){.method = "GET",
                              .target = reception->target,
                              .consume = wants_frames(read) ? consume_frames : consume_slices,
                              .context = reception};
    struct http_peer peer = {read->address, read->stall_ms};
    reception->transfer = http_transfer_begin(http, &peer, &reception->get, caller);
}

static int finish_read(struct reception *reception, struct error *error)
{
    struct chunk_read *read = reception->read;
    int code = reception->transfer ? http_transfer_finish(reception->transfer, error) : 0;
    clear_reception(reception);
    for (uint32_t i = 0; code == 0 && i < reception->end; i++) {
        if (read->have[i])
            continue;
        read->bad_slice = read->first_slice + i;
        code = error_set(error, -E_DAMAGED, "slice %u of chunk %016" PRIx64 " on %s %s",
                         read->bad_slice, read->chunk, read->address,
                         i < reception->next ? "fails its checksum" : "is missing");
    }
    if (code && error)
        g_strlcpy(error->server, read->address, sizeof error->server);
    return code;
}

/* A long reply that broke off, and did not stall, may have met a sector that cannot be read. Short
 * reads tell that from a server that has gone, and get the slices beyond it. */
static int finish_or_salvage(struct http_client *http, struct reception *reception,
                             const struct caller *caller, struct error *error)
{
    struct chunk_read *read = reception->read;
    int code = finish_read(reception, error);
    bool stalled = read->stall_ms && clock_ms() - reception->began_ms >= read->stall_ms;
    if (code != -E_UNREACHABLE || stalled || read->count <= CHUNK_SHORT_READ_SLICES ||
        wants_frames(read))
        return code;
    for (uint32_t at = reception->next; at < reception->end; at += CHUNK_SHORT_READ_SLICES) {
        struct reception part;
        begin_read(http, read, at, MIN(at + CHUNK_SHORT_READ_SLICES, reception->end), caller,
                   &part);
        code = finish_read(&part, error);
        if (code && code != -E_DAMAGED)
            return code;
    }
    reception->transfer = NULL;
    reception->next = reception->end;
    return finish_read(reception, error);
}

int chunk_transfer_read(struct http_client *http, struct chunk_read *read,
                        const struct caller *caller, struct error *error)
{
    struct reception reception;
    begin_read(http, read, 0, read->count, caller, &reception);
    return finish_or_salvage(http, &reception, caller, error);
}

struct reception *chunk_read_begin(struct http_client *http, struct chunk_read *read,
                                   const struct caller *caller)
{
    struct reception *reception = g_new(struct reception, 1);
    begin_read(http, read, 0, read->count, caller, reception);
    return reception;
}

static uint64_t last_heard_ms(struct reception *const *receptions, size_t count)
{
    uint64_t heard_ms = 0;
    for (size_t i = 0; i < count; i++)
        heard_ms = MAX(heard_ms, receptions[i]->heard_ms);
    return heard_ms;
}

size_t chunk_reads_await(struct reception *const *receptions, size_t count, uint64_t silence_ms)
{
    INVARIANT(count > 0 && count <= HTTP_TRANSFERS_MAX);
    struct http_transfer *transfers[HTTP_TRANSFERS_MAX];
    for (size_t i = 0; i < count; i++)
        if (!(transfers[i] = receptions[i]->transfer))
            return i;
    for (;;) {
        uint64_t heard_ms = last_heard_ms(receptions, count);
        size_t over =
            http_transfers_await(transfers, count, silence_ms ? heard_ms + silence_ms : UINT64_MAX);
        if (over < count || last_heard_ms(receptions, count) == heard_ms)
            return over;
    }
}

int chunk_read_finish(struct http_client *http, struct reception *reception,
                      const struct caller *caller, struct error *error)
{
    int code = finish_or_salvage(http, reception, caller, error);
    g_free(reception);
    return code;
}

void chunk_read_abort(struct reception *reception)
{
    if (reception->transfer)
        http_transfer_abort(reception->transfer);
    clear_reception(reception);
    g_free(reception);
}

void chunk_transfer_read_all(struct http_client *http, struct chunk_read *reads,
                             struct chunk_outcome *outcomes, size_t count,
                             const struct chunk_impatience *impatience, const struct caller *caller)
{
    INVARIANT(count <= HTTP_TRANSFERS_MAX);
    struct reception *all[HTTP_TRANSFERS_MAX]; /* those that are over go to the end */
    for (size_t i = 0; i < count; i++)
        all[i] = chunk_read_begin(http, &reads[i], caller);
    uint64_t after_ms = impatience ? impatience->after_ms : 0;
    size_t going = count;
    while (going > 0) {
        bool dispensable = impatience && going <= impatience->most;
        size_t over = chunk_reads_await(all, going, dispensable ? after_ms : 0);
        if (over == going)
            break;
        struct reception *reception = all[over];
        after_ms = MAX(after_ms, reception->read->waited_ms * STRAGGLER_FACTOR);
        all[over] = all[--going];
        all[going] = reception;
    }
    for (size_t i = 0; i < count; i++) {
        const struct chunk_read *read = all[i]->read;
        struct chunk_outcome *outcome = &outcomes[read - reads];
        if (i < going)
            chunk_read_abort(all[i]);
        outcome->code = i < going
                            ? error_set(&outcome->error, -ECANCELED, "%s is slow", read->address)
                            : chunk_read_finish(http, all[i], caller, &outcome->error);
    }
}
