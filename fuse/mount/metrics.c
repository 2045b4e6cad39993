#include "fuse/mount/metrics.h"

#include <string.h>

#include "common/base/address.h"
#include "common/base/log.h"
#include "common/rpc/http_server.h"
#include "fuse/mount/load.h"

#define PLAIN_PREFIX "http://"

enum {
    ERRNO_END = 256
};

struct mount_metrics {
    struct fuse_lowlevel_ops untimed;
    struct http_server *server;
    struct {
#define TIMED(name, parameters, arguments) struct histogram name;
#include "fuse/mount/timed.def"
    } durations;
    struct counter errors[ERRNO_END];
    struct counter read_bytes, written_bytes;
};

static uint64_t ino_of(const struct daemon *daemon, fuse_ino_t nodeid)
{
    return nodeid == FUSE_ROOT_ID ? daemon->root : nodeid;
}

static void count_call(struct daemon *daemon, struct histogram *durations, uid_t uid,
                       fuse_ino_t nodeid, uint64_t began_us)
{
    uint64_t took_us = metrics_now_us() - began_us;
    histogram_add(durations, took_us);
    load_add(daemon->load, uid, ino_of(daemon, nodeid),
             (struct load_count){.calls = 1, .busy_us = took_us, .slowest_us = took_us});
}

/* The reply frees `req`, so nothing is asked of it afterwards. */
#define SPREAD(...) __VA_ARGS__
#define TIMED(name, parameters, arguments)                                                         \
    static void timed_##name(fuse_req_t req, SPREAD parameters)                                    \
    {                                                                                              \
        struct daemon *daemon = fuse_req_userdata(req);                                            \
        uid_t uid = fuse_req_ctx(req)->uid;                                                        \
        uint64_t began_us = metrics_now_us();                                                      \
        daemon->metrics->untimed.name(req, SPREAD arguments);                                      \
        count_call(daemon, &daemon->metrics->durations.name, uid, ino, began_us);                  \
    }
#include "fuse/mount/timed.def"

struct mount_metrics *mount_metrics_new(void)
{
    return g_new0(struct mount_metrics, 1);
}

void mount_metrics_time(struct mount_metrics *metrics, struct fuse_lowlevel_ops *ops)
{
    metrics->untimed = *ops;
#define TIMED(name, parameters, arguments) ops->name = timed_##name;
#include "fuse/mount/timed.def"
}

void mount_metrics_free(struct mount_metrics *metrics)
{
    g_free(metrics);
}

void mount_metrics_count_error(struct mount_metrics *metrics, int number)
{
    if (number > 0 && number < ERRNO_END)
        counter_add(&metrics->errors[number], 1);
}

void mount_metrics_count_bytes(fuse_req_t req, fuse_ino_t nodeid, size_t read, size_t written)
{
    struct daemon *daemon = fuse_req_userdata(req);
    counter_add(&daemon->metrics->read_bytes, read);
    counter_add(&daemon->metrics->written_bytes, written);
    load_add(daemon->load, fuse_req_ctx(req)->uid, nodeid,
             (struct load_count){.read_bytes = read, .written_bytes = written});
}

static void put_calls(const struct mount_metrics *metrics, struct metrics_page *page)
{
    metrics_family(page, "gfsfs_mount_call_duration_seconds",
                   "Calls of the kernel; what its own caches answer never gets here.");
#define TIMED(name, parameters, arguments)                                                         \
    metrics_histogram(page, LABELS("call", #name), &metrics->durations.name);
#include "fuse/mount/timed.def"

    metrics_family(page, "gfsfs_mount_errors_total", "Calls that were answered with an errno.");
    for (int number = 1; number < ERRNO_END; number++) {
        uint64_t count = counter_get(&metrics->errors[number]);
        /* Those worth an alert start at 0, so that the first one shows as an increase. */
        bool always = number == EIO || number == ENOSPC || number == EDQUOT;
        if ((count > 0 || always) && strerrorname_np(number))
            metrics_sample(page, LABELS("errno", strerrorname_np(number)), count);
    }
    metrics_put(page, "gfsfs_mount_read_bytes_total", "Bytes that were given to the kernel.",
                counter_get(&metrics->read_bytes));
    metrics_put(page, "gfsfs_mount_written_bytes_total", "Bytes that were taken from the kernel.",
                counter_get(&metrics->written_bytes));
}

static void put_caches(const struct client_counters *counted, struct metrics_page *page)
{
    metrics_family(page, "gfsfs_mount_cache_lookups_total",
                   "Whether a cache of the mount had the answer, or a server was asked.");
    metrics_sample(page, LABELS("cache", "metadata", "result", "hit"), counted->metadata.hits);
    metrics_sample(page, LABELS("cache", "metadata", "result", "miss"), counted->metadata.misses);
    metrics_sample(page, LABELS("cache", "data", "result", "hit"), counted->data.hits);
    metrics_sample(page, LABELS("cache", "data", "result", "miss"), counted->data.misses);
    metrics_family(page, "gfsfs_mount_cache_bytes", "The memory that each cache takes.");
    metrics_sample(page, LABELS("cache", "metadata"), counted->cached_bytes);
    metrics_sample(page, LABELS("cache", "data"), counted->data_bytes);
    metrics_family(page, "gfsfs_mount_disk_cache_read_bytes_total",
                   "Bytes that the disk cache had, or that had to be fetched.");
    metrics_sample(page, LABELS("result", "hit"), counted->disk.hit_bytes);
    metrics_sample(page, LABELS("result", "miss"), counted->disk.miss_bytes);
    metrics_put(page, "gfsfs_mount_disk_cache_bytes", "What the disk cache takes.",
                counted->disk.bytes);
    metrics_put(page, "gfsfs_mount_disk_cache_faults_total",
                "Damaged slices in the disk cache, and calls to it that failed or were too slow.",
                counted->disk.faults);
    metrics_put(page, "gfsfs_mount_write_buffer_bytes",
                "The memory of writes that are not committed yet.", counted->buffered_bytes);
}

static void collect(void *context, struct metrics_page *page)
{
    const struct daemon *daemon = context;
    struct client_counters counted;
    client_count(daemon->client, &counted);
    metrics_put(page, "gfsfs_mount_connected", "1 while its session is being renewed in time.",
                counted.connected);
    put_calls(daemon->metrics, page);
    put_caches(&counted, page);
    metrics_family(page, "gfsfs_mount_requests_total", "Requests that were sent to servers.");
    metrics_sample(page, LABELS("kind", "master"), counted.master_requests);
    metrics_sample(page, LABELS("kind", "read"), counted.chunk_reads);
    metrics_sample(page, LABELS("kind", "hedge"), counted.hedged_reads);
    metrics_sample(page, LABELS("kind", "append"), counted.chunk_appends);
    metrics_family(page, "gfsfs_mount_request_failures_total",
                   "Requests to chunkservers that failed, and were tried elsewhere if possible.");
    metrics_sample(page, LABELS("kind", "read"), counted.failed_reads);
    metrics_sample(page, LABELS("kind", "append"), counted.failed_appends);
    metrics_put(page, "gfsfs_mount_write_losses_total",
                "Times that buffered writes or queued changes had to be given up.", counted.losses);
}

static const char *address_in(const char *option)
{
    return option + (g_str_has_prefix(option, PLAIN_PREFIX) ? strlen(PLAIN_PREFIX) : 0);
}

static int check_option(const char *option, struct error *error)
{
    const char *listen = address_in(option);
    bool plain_is_meant = listen != option;
    struct address address;
    if (address_parse(listen, ADDRESS_PORT_REQUIRED, &address, error) < 0)
        return error_wrap(error, -EINVAL, "the mount option metrics");
    if (!plain_is_meant && !address_is_loopback(&address))
        return error_set(error, -EINVAL,
                         "a mount has no certificate, so its metrics would leave the machine "
                         "without TLS; to allow that, write metrics=" PLAIN_PREFIX "%s",
                         listen);
    return 0;
}

static bool have_same_port(const char *one, const char *other)
{
    return g_strcmp0(strrchr(one, ':'), strrchr(other, ':')) == 0;
}

int mount_metrics_check_change(const char *before, const char *option, struct error *error)
{
    if (check_option(option, error) < 0)
        return -EINVAL;
    struct http_server *trial = http_server_new();
    int code = http_server_start(trial, address_in(option), error);
    http_server_free(trial);
    if (code == 0 || (code == -EADDRINUSE && before && have_same_port(before, option)))
        return 0;
    return error_wrap(error, code, "the mount option metrics");
}

int mount_metrics_start(struct daemon *daemon, struct error *error)
{
    const char *listen = address_in(daemon->request->metrics);
    if (check_option(daemon->request->metrics, error) < 0)
        return -EINVAL;
    struct http_server *server = daemon->metrics->server = http_server_new();
    http_server_add_metrics(server, "gfsfs-mount", (struct metrics_source){collect, daemon});
    int code = http_server_start(server, listen, error);
    if (code < 0)
        return error_wrap(error, code, "the mount option metrics");
    log_info("serving metrics at http://%s/metrics", http_server_address(server));
    return 0;
}

void mount_metrics_stop(struct mount_metrics *metrics)
{
    http_server_free(g_steal_pointer(&metrics->server));
}
