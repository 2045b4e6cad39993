#include "fuse/mount/notify.h"

#include <inttypes.h>
#include <linux/fuse.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

#include "common/base/log.h"
#include "fuse/mount/mapping.h"

/* Debian 12's headers lack these. */
enum {
    MINOR_WITH_PRUNE = 45,
    NOTIFY_PRUNE = 9,
    ENTRY_EXPIRE_ONLY = 1,
};

static fuse_ino_t nodeid_of(const struct daemon *daemon, uint64_t ino)
{
    return ino == daemon->root ? FUSE_ROOT_ID : ino;
}

/* Counted before `finishing` is read, so notify_finish sees every one that goes ahead. */
static bool begin(struct daemon *daemon)
{
    daemon->notifying++;
    return !daemon->finishing;
}

static int drop_range(struct daemon *daemon, uint64_t ino, off_t offset, off_t length)
{
    int code = 0;
    if (begin(daemon))
        code = fuse_lowlevel_notify_inval_inode(daemon->session, nodeid_of(daemon, ino), offset,
                                                length);
    daemon->notifying--;
    return code;
}

static int drop_attr(void *daemon, uint64_t ino)
{
    return drop_range(daemon, ino, -1, 0);
}

static void drop_pages(void *daemon, uint64_t ino, uint64_t offset, uint64_t length)
{
    drop_range(daemon, ino, (off_t)offset, (off_t)length);
}

static void drop_name(void *context, uint64_t parent, const char *name)
{
    struct daemon *daemon = context;
    if (begin(daemon))
        fuse_lowlevel_notify_inval_entry(daemon->session, nodeid_of(daemon, parent), name,
                                         strlen(name));
    daemon->notifying--;
}

/* For those that libfuse 3.14 cannot send. Returns 0 or a negative errno. */
static int notify(struct daemon *daemon, int kind, struct iovec fixed, struct iovec rest)
{
    struct fuse_out_header header = {(uint32_t)(sizeof header + fixed.iov_len + rest.iov_len), kind,
                                     0};
    struct iovec parts[] = {{&header, sizeof header}, fixed, rest};
    int code = 0;
    if (begin(daemon) && writev(fuse_session_fd(daemon->session), parts, G_N_ELEMENTS(parts)) < 0)
        code = -errno;
    daemon->notifying--;
    return code;
}

static bool can_bar_names(void *context)
{
    const struct daemon *daemon = context;
    struct fuse_init_in init;
    memcpy(&init, (const char *)daemon->request->state->init + sizeof(struct fuse_in_header),
           sizeof init);
    return init.minor >= MINOR_WITH_PRUNE && !daemon->request->old_kernel &&
           !mapping_replaces_kernel(daemon);
}

static void expire_name(void *daemon, uint64_t parent, const char *name)
{
    struct fuse_notify_inval_entry_out entry = {nodeid_of(daemon, parent), (uint32_t)strlen(name),
                                                ENTRY_EXPIRE_ONLY};
    notify(daemon, FUSE_NOTIFY_INVAL_ENTRY, (struct iovec){&entry, sizeof entry},
           (struct iovec){(char *)name, entry.namelen + 1});
}

static void prune(void *daemon, uint64_t ino)
{
    struct {
        uint32_t count, padding;
        uint64_t spare;
    } list = {.count = 1};
    uint64_t nodeid = nodeid_of(daemon, ino);
    notify(daemon, NOTIFY_PRUNE, (struct iovec){&list, sizeof list},
           (struct iovec){&nodeid, sizeof nodeid});
}

/* NOTIFY_STORE is the only notification that moves i_size. It does that first, and then copies the
 * bytes into the page, over whatever a write or a mapping may have put there. So it gets no byte to
 * copy, and stops with EFAULT. */
static void raise_size(void *context, uint64_t ino, uint64_t size)
{
    struct daemon *daemon = context;
    struct fuse_notify_store_out store = {nodeid_of(daemon, ino), .offset = size - 1, .size = 1};
    int code = notify(daemon, FUSE_NOTIFY_STORE, (struct iovec){&store, sizeof store},
                      (struct iovec){NULL, 1});
    if (code < 0 && code != -EFAULT)
        log_debug("raising the size of inode %" PRIu64 ": %s", ino, g_strerror(-code));
}

static bool maps_direct_io(void *daemon)
{
    return ((struct daemon *)daemon)->request->state->maps_direct_io;
}

struct kernel notify_kernel(struct daemon *daemon)
{
    return (struct kernel){daemon,    drop_attr,     drop_pages,
                           drop_name, can_bar_names, expire_name,
                           prune,     raise_size,    .maps_direct_io = maps_direct_io};
}

bool notify_finish(struct daemon *daemon)
{
    daemon->finishing = true;
    return daemon->notifying == 0;
}
