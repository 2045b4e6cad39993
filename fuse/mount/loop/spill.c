#include "fuse/mount/loop/spill.h"

#include <fcntl.h>
#include <glib.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common/base/log.h"

enum {
    PLACE_BYTES = 2 * REQUEST_BYTES /* a multiple of any page size */
};

struct spill {
    int fd;
    atomic_bool failing;
};

int spill_open(const char *folder, int *fd, struct error *error)
{
    *fd = open(folder, O_TMPFILE | O_EXCL | O_RDWR | O_CLOEXEC, 0600);
    if (*fd < 0 && errno == EOPNOTSUPP) {
        g_autofree char *path = g_build_filename(folder, "gfsfs-spill-XXXXXX", NULL);
        *fd = mkostemp(path, O_CLOEXEC);
        if (*fd >= 0)
            unlink(path);
    }
    return *fd < 0 ? error_from_errno(error, "cannot make a file in %s", folder) : 0;
}

struct spill *spill_new(int fd)
{
    struct spill *spill = g_new(struct spill, 1);
    *spill = (struct spill){.fd = fd};
    signal(SIGXFSZ, SIG_IGN);
    return spill;
}

void spill_free(struct spill *spill)
{
    g_free(spill);
}

static off_t place_of(const struct slot *slot)
{
    return (off_t)slot->number * PLACE_BYTES;
}

static void empty_place(const struct spill *spill, const struct slot *slot)
{
    fallocate(spill->fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, place_of(slot), PLACE_BYTES);
}

void *spill_find(struct spill *spill, const struct slot *slot)
{
    void *copy = mmap(NULL, slot->request->len, PROT_READ, MAP_SHARED, spill->fd, place_of(slot));
    return copy == MAP_FAILED ? NULL : copy;
}

void *spill_store(struct spill *spill, const struct slot *slot)
{
    if (spill->fd < 0)
        return NULL;
    size_t length = slot->request->len;
    void *copy = NULL;
    errno = ENOSPC; /* of a short write */
    if (pwrite(spill->fd, slot->request, length, place_of(slot)) == (ssize_t)length)
        copy = spill_find(spill, slot);
    if (copy) {
        spill->failing = false;
        return copy;
    }
    if (!atomic_exchange(&spill->failing, true))
        log_warning("waiting writes stay in memory, beyond write_buffer: spill_dir: %s",
                    g_strerror(errno));
    empty_place(spill, slot);
    return NULL;
}

void spill_discard(struct spill *spill, const struct slot *slot, void *copy)
{
    munmap(copy, slot->request->len);
    empty_place(spill, slot);
}
