#include "fuse/mirror/carrier.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/env/pool.h"
#include "common/wire/inode_numbers.h"
#include "fuse/client/client.h"
#include "fuse/mirror/round.h"

enum {
    READERS = 32,
    READ_BYTES = 1 << 20,
    WRITE_BYTES = 1 << 20,
    WRITES_A_SECOND = 10, /* under a rate limit */
    FILE_PAGE = 4096,
    ALIGNED_FROM = 64 << 10,
    PAGE_BYTES_MAX = 64 << 20,
    CLIENT_MEMORY = 64 << 20,
};

struct carrier {
    const struct mirror_order *order;
    struct pool *readers;
    atomic_bool stopped;

    pthread_mutex_t mutex;  /* guards the rest, and each cargo's `unread` and `code` */
    pthread_cond_t changed; /* a piece has been read, or the clients are there */
    bool connecting;
    struct client *source, *destination;
    uint64_t paid_until_us; /* the rate limit has let bytes go up to this time */
};

/* The bytes of one page. */
struct cargo {
    struct carrier *carrier;
    uint8_t *bytes;
    uint64_t length, payload; /* with and without the padding */
    struct piece *pieces;
    size_t pieces_count;
    size_t unread;
    int code;
    uint64_t failed_ino;
};

struct piece {
    struct cargo *cargo;
    uint64_t ino, offset, length;
    uint64_t staged;
};

static bool is_gone(void *context)
{
    struct carrier *carrier = context;
    const struct caller *patience = &carrier->order->patience;
    return carrier->stopped || (patience->gone && patience->gone(patience->context));
}

static struct caller caller_of(struct carrier *carrier)
{
    return (struct caller){round_caller(carrier->order).deadline_ms, is_gone, carrier};
}
#define CALLER(carrier) ((const struct caller[]){caller_of(carrier)})

struct delivery {
    uint8_t *bytes;
    size_t length;
};

static void deliver(void *context, const struct read_result *result)
{
    struct delivery *delivery = context;
    for (int i = 0; i < result->count; i++) {
        memcpy(delivery->bytes + delivery->length, result->parts[i].iov_base,
               result->parts[i].iov_len);
        delivery->length += result->parts[i].iov_len;
    }
}

static int read_exactly(struct carrier *carrier, struct client *client, struct handle *handle,
                        uint64_t offset, struct delivery wanted)
{
    struct delivery delivery = {wanted.bytes, 0};
    const struct read_request request = {offset, wanted.length, .once = true, .deliver = deliver,
                                         .context = &delivery};
    int code = client_read(client, CALLER(carrier), handle, &request);
    return code == 0 && delivery.length != wanted.length ? -EIO : code;
}

static void read_piece(void *task, void *context)
{
    const struct piece *piece = task;
    struct carrier *carrier = context;
    struct cargo *cargo = piece->cargo;
    struct handle *handle;
    int code = is_gone(carrier) ? -EINTR
                                : client_open(carrier->source, CALLER(carrier), piece->ino,
                                              &(struct open_mode){0}, &handle);
    if (code == 0) {
        code = read_exactly(carrier, carrier->source, handle, piece->offset,
                            (struct delivery){cargo->bytes + piece->staged, piece->length});
        client_release(carrier->source, handle);
    }
    pthread_mutex_lock(&carrier->mutex);
    if (code < 0 && cargo->code == 0) {
        cargo->code = code;
        cargo->failed_ino = ino_origin(piece->ino);
    }
    if (--cargo->unread == 0 || code < 0)
        pthread_cond_broadcast(&carrier->changed);
    pthread_mutex_unlock(&carrier->mutex);
}

struct carrier *carrier_new(const struct mirror_order *order)
{
    struct carrier *carrier = g_new(struct carrier, 1);
    *carrier = (struct carrier){
        .order = order, .mutex = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};
    carrier->readers = pool_new(read_piece, carrier, (struct pool_size){.usual = READERS});
    return carrier;
}

void carrier_stop(struct carrier *carrier)
{
    carrier->stopped = true;
}

void carrier_free(struct carrier *carrier)
{
    pool_free(carrier->readers);
    /* What is still buffered belongs to a page that has failed, so it is not waited for. */
    if (carrier->source)
        client_free(carrier->source, &(struct caller){.deadline_ms = 1}, NULL);
    if (carrier->destination)
        client_free(carrier->destination, &(struct caller){.deadline_ms = 1}, NULL);
    g_free(carrier);
}

static int open_client(struct carrier *carrier, const struct mirror_site *site,
                       struct client **client, struct error *error)
{
    const struct client_settings settings = {.masters = site->masters,
                                             .credentials = site->credentials,
                                             .mountpoint = "(gfsfs mirror)",
                                             .brief = true,
                                             .write_buffer = CLIENT_MEMORY,
                                             .read_cache = CLIENT_MEMORY,
                                             .metadata_cache = CLIENT_MEMORY};
    int code = *client ? 0
                       : client_new(&settings, &(struct client_hooks){0}, site->root,
                                    CALLER(carrier), client, &(uint64_t){0}, error);
    return code < 0 ? error_wrap(error, code, "%s", site->name) : 0;
}

static int connect_once(struct carrier *carrier, struct error *error)
{
    pthread_mutex_lock(&carrier->mutex);
    while (carrier->connecting)
        pthread_cond_wait(&carrier->changed, &carrier->mutex);
    carrier->connecting = true;
    pthread_mutex_unlock(&carrier->mutex);
    int code = open_client(carrier, &carrier->order->source, &carrier->source, error);
    if (code == 0)
        code = open_client(carrier, &carrier->order->destination, &carrier->destination, error);
    pthread_mutex_lock(&carrier->mutex);
    carrier->connecting = false;
    pthread_cond_broadcast(&carrier->changed);
    pthread_mutex_unlock(&carrier->mutex);
    return code;
}

/* Whole pages of a file keep their place within a slice, so that a read of one takes one. */
static void add_range(struct cargo *cargo, uint64_t ino, const struct changed_range *range,
                      struct mirror_page *page, struct arena *arena)
{
    if (range->length % FILE_PAGE == 0 || range->length >= ALIGNED_FROM)
        cargo->length += (range->offset - cargo->length) % FILE_PAGE;
    *ARENA_PUSH(arena, page->staged) = cargo->length;
    for (uint64_t done = 0; done < range->length; done += READ_BYTES)
        *ARENA_PUSH(arena, cargo->pieces) =
            (struct piece){cargo, ino, range->offset + done, MIN(range->length - done, READ_BYTES),
                           cargo->length + done};
    cargo->length += range->length;
    cargo->payload += range->length;
}

static int lay_out(struct cargo *cargo, struct mirror_page *page, struct arena *arena,
                   struct error *error)
{
    for (const struct mirror_step *step = page->steps; step < page->steps + page->steps_count;
         step++) {
        for (size_t i = 0; i < step->ranges_count; i++) {
            const struct changed_range *range = &step->ranges[i];
            if (range->hole)
                continue;
            if (!step->attr || cargo->length + range->length > PAGE_BYTES_MAX)
                return error_set(error, -EPROTO, "the source's master has sent a malformed page");
            add_range(cargo, step->attr->ino, range, page, arena);
        }
    }
    return 0;
}

static const char *explain(int code)
{
    if (code == -ETIMEDOUT)
        return "no progress within the timeout";
    return code == -E_DAMAGED ? "they differ when they are read back"
                              : g_strerror(error_to_errno(code));
}

static int read_cargo(struct cargo *cargo, struct error *error)
{
    struct carrier *carrier = cargo->carrier;
    cargo->unread = cargo->pieces_count;
    for (size_t i = 0; i < cargo->pieces_count; i++)
        pool_push(carrier->readers, &cargo->pieces[i]);
    pthread_mutex_lock(&carrier->mutex);
    while (cargo->unread > 0) {
        /* Or each of the other pieces might wait for the whole timeout in its turn. */
        if (cargo->code < 0)
            carrier_stop(carrier);
        pthread_cond_wait(&carrier->changed, &carrier->mutex);
    }
    pthread_mutex_unlock(&carrier->mutex);
    if (cargo->code == 0)
        return 0;
    return error_set(error, cargo->code,
                     "%s: cannot read inode %" PRIu64 ": %s; see `gfsfs status` and `gfsfs fsck`",
                     carrier->order->source.name, cargo->failed_ino, explain(cargo->code));
}

/* Waits until the bytes before these, and these too, have had their time. */
static int keep_to_rate(struct carrier *carrier, size_t bytes)
{
    uint64_t rate = carrier->order->rate;
    if (rate == 0)
        return 0;
    pthread_mutex_lock(&carrier->mutex);
    uint64_t now_us = clock_ms() * 1000, slack_us = 1000000 / WRITES_A_SECOND;
    carrier->paid_until_us =
        MAX(carrier->paid_until_us, now_us - MIN(slack_us, now_us)) + bytes * 1000000 / rate;
    uint64_t until_ms = carrier->paid_until_us / 1000;
    while (clock_ms() < until_ms && !is_gone(carrier))
        clock_wait_until(&carrier->changed, &carrier->mutex,
                         MIN(until_ms, clock_ms() + CALLER_CHECK_MS));
    pthread_mutex_unlock(&carrier->mutex);
    return is_gone(carrier) ? -EINTR : 0;
}

static int write_cargo(const struct cargo *cargo, struct stage *stage)
{
    struct carrier *carrier = cargo->carrier;
    const struct mirror_order *order = carrier->order;
    int code = 0;
    if (!stage->handle) {
        struct client_stat stat = {0};
        /* An unnamed draft need not fit in a quota. Only the files that get its bytes must. */
        const struct op_create create = {.parent = order->destination.ino,
                                         .name = "(gfsfs mirror)",
                                         .mode = S_IFREG | S_IRUSR | S_IWUSR,
                                         .draft = true,
                                         .unnamed = true};
        code = client_create(carrier->destination, CALLER(carrier), &create, &stat,
                             &(struct open_mode){.writable = true}, &stage->handle);
        stage->ino = stat.attr.ino;
    }
    uint64_t most = order->rate == 0 ? WRITE_BYTES
                                     : CLAMP(order->rate / WRITES_A_SECOND / FILE_PAGE * FILE_PAGE,
                                             FILE_PAGE, WRITE_BYTES);
    for (uint64_t at = 0; code == 0 && at < cargo->length; at += most) {
        const struct write_request request = {
            .offset = at, .data = cargo->bytes + at, .length = MIN(cargo->length - at, most)};
        code = keep_to_rate(carrier, request.length);
        if (code == 0)
            code = client_write(carrier->destination, CALLER(carrier), stage->handle, &request);
    }
    return code < 0 ? code : client_fsync(carrier->destination, CALLER(carrier), stage->handle);
}

static int read_back(const struct cargo *cargo, const struct stage *stage)
{
    struct carrier *carrier = cargo->carrier;
    g_autofree uint8_t *block = g_malloc(READ_BYTES);
    int code = 0;
    for (uint64_t at = 0; code == 0 && at < cargo->length; at += READ_BYTES) {
        size_t length = MIN(cargo->length - at, READ_BYTES);
        code = read_exactly(carrier, carrier->destination, stage->handle, at,
                            (struct delivery){block, length});
        if (code == 0 && memcmp(block, cargo->bytes + at, length) != 0)
            code = -E_DAMAGED;
    }
    return code;
}

int carrier_stage(struct carrier *carrier, struct stage *stage, struct mirror_page *page,
                  struct arena *arena, uint64_t *bytes, struct error *error)
{
    struct cargo cargo = {.carrier = carrier};
    int code = lay_out(&cargo, page, arena, error);
    *bytes = cargo.payload;
    if (code < 0 || cargo.length == 0)
        return code;
    cargo.bytes = arena_alloc(arena, cargo.length);
    code = connect_once(carrier, error);
    if (code == 0)
        code = read_cargo(&cargo, error);
    if (code < 0)
        return code;
    code = write_cargo(&cargo, stage);
    if (code == 0 && carrier->order->verify)
        code = read_back(&cargo, stage);
    page->draft = stage->ino;
    if (code == 0)
        return 0;
    return error_set(error, code, "%s: cannot store bytes: %s; see `gfsfs status`",
                     carrier->order->destination.name, explain(code));
}
