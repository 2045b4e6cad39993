#include "fuse/mount/supervision/state.h"

#include <glib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

/* Makes the file long enough first. */
static void *map(int fd, off_t offset, size_t length)
{
    struct stat status;
    off_t end = offset + (off_t)length;
    if (fstat(fd, &status) < 0 || (status.st_size < end && ftruncate(fd, end) < 0))
        return NULL;
    void *bytes = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, offset);
    return bytes == MAP_FAILED ? NULL : bytes;
}

struct mount_state *mount_state_map(int fd, struct error *error)
{
    struct mount_state *state = map(fd, 0, sizeof *state);
    if (!state)
        error_from_errno(error, "the memory that a mount's daemons share");
    return state;
}

void mount_state_unmap(struct mount_state *state)
{
    if (state)
        munmap(state, sizeof *state);
}

const char *mount_state_description(const struct mount_state *state)
{
    return state->descriptions[state->described];
}

void mount_state_describe(struct mount_state *state, const char *description)
{
    uint32_t next = !state->described;
    g_strlcpy(state->descriptions[next], description, sizeof state->descriptions[next]);
    state->described = next;
}

static void *map_segment(void *fd, uint32_t segment)
{
    void *bytes = map(GPOINTER_TO_INT(fd), (off_t)segment * LEDGER_SEGMENT, LEDGER_SEGMENT);
    INVARIANT(bytes); /* as for any other memory */
    return bytes;
}

static void discard(void *fd, void *bytes, size_t length)
{
    (void)fd;
    if (length % (size_t)getpagesize() == 0)
        madvise(bytes, length, MADV_REMOVE);
}

struct ledger_memory mount_state_ledger(enum state_fd fd)
{
    // NOLINTNEXTLINE(performance-no-int-to-ptr)
    return (struct ledger_memory){map_segment, discard, GINT_TO_POINTER(fd)};
}
