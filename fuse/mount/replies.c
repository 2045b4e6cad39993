/* From the client's answers to replies. */
#include <sys/sysmacros.h>

#include "common/wire/attr_rules.h"
#include "fuse/mount/daemon.h"
#include "fuse/mount/mapping.h"
#include "fuse/mount/metrics.h"

enum {
    PREFERRED_IO_BYTES = 128 << 10
};

void reply_code(const struct call *call, int code)
{
    int number = code < 0 ? error_to_errno(code) : 0;
    mount_metrics_count_error(call->daemon->metrics, number);
    fuse_reply_err(call->req, number);
}

static struct stat stat_from_attr(const struct call *call, struct attr attr)
{
    mapping_show_owner(call->daemon, &attr);
    return (struct stat){.st_ino = call_shown_ino(call, attr.ino),
                         .st_mode = attr.mode,
                         .st_nlink = attr.nlink,
                         .st_uid = attr.uid,
                         .st_gid = attr.gid,
                         .st_rdev = attr.rdev,
                         .st_size = (off_t)attr.size,
                         .st_blksize = PREFERRED_IO_BYTES,
                         .st_blocks = (blkcnt_t)((attr_used_bytes(&attr) + 511) / 512),
                         .st_atim = attr.atime,
                         .st_mtim = attr.mtime,
                         .st_ctim = attr.ctime};
}

static struct statx_timestamp timestamp_of(struct timespec time)
{
    return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = (uint32_t)time.tv_nsec};
}

static void reply_statx(const struct call *call, const struct stat *basic,
                        const struct client_stat *stat)
{
    const struct timespec birth = stat->attr.birth;
    /* The kernel's struct fuse_statx_out, whose last part is laid out as statx(2) has it. */
    const struct {
        uint64_t valid_seconds;
        uint32_t valid_nanoseconds, flags;
        uint64_t spare[2];
        struct statx statx;
    } reply = {
        .valid_seconds = stat->attr_ms / 1000,
        .valid_nanoseconds = (uint32_t)(stat->attr_ms % 1000 * 1000000),
        .statx = {.stx_mask = STATX_BASIC_STATS | (birth.tv_sec != 0 ? STATX_BTIME : 0),
                  .stx_blksize = (uint32_t)basic->st_blksize,
                  .stx_nlink = (uint32_t)basic->st_nlink,
                  .stx_uid = basic->st_uid,
                  .stx_gid = basic->st_gid,
                  .stx_mode = (uint16_t)basic->st_mode,
                  .stx_ino = basic->st_ino,
                  .stx_size = (uint64_t)basic->st_size,
                  .stx_blocks = (uint64_t)basic->st_blocks,
                  .stx_atime = timestamp_of(basic->st_atim),
                  .stx_btime = timestamp_of(birth),
                  .stx_ctime = timestamp_of(basic->st_ctim),
                  .stx_mtime = timestamp_of(basic->st_mtim),
                  .stx_rdev_major = major(basic->st_rdev),
                  .stx_rdev_minor = minor(basic->st_rdev)},
    };
    fuse_reply_buf(call->req, (const char *)&reply, sizeof reply);
}

void reply_attr(const struct call *call, int code, const struct client_stat *stat)
{
    if (code < 0) {
        reply_code(call, code);
        return;
    }
    struct stat converted = stat_from_attr(call, stat->attr);
    if (call->opcode == OPCODE_STATX)
        reply_statx(call, &converted, stat);
    else
        fuse_reply_attr(call->req, &converted, (double)stat->attr_ms / 1000);
}

struct fuse_entry_param entry_from_stat(const struct call *call, const struct client_stat *stat)
{
    return (struct fuse_entry_param){.ino = stat->attr.ino,
                                     .generation = call->daemon->generation + stat->attr.generation,
                                     .attr = stat_from_attr(call, stat->attr),
                                     .attr_timeout = (double)stat->attr_ms / 1000,
                                     .entry_timeout = (double)stat->name_ms / 1000};
}

void reply_entry(const struct call *call, int code, const struct client_stat *stat)
{
    if (code < 0) {
        reply_code(call, code);
        return;
    }
    struct fuse_entry_param entry = entry_from_stat(call, stat);
    if (fuse_reply_entry(call->req, &entry) < 0)
        kernel_cache_forget(call->daemon->cache, entry.ino, 1);
}
