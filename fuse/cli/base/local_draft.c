#include "fuse/cli/base/local_draft.h"

#include <fcntl.h>
#include <glib.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/env/clock.h"

static void choose_name(struct local_draft *draft)
{
    snprintf(draft->name, sizeof draft->name, ".gfsfs-%016" PRIx64, random_id());
}

int local_draft_begin(struct local_draft *draft, int directory)
{
    *draft = (struct local_draft){.fd = -1, .directory = directory};
    if (access("/proc/self/fd", X_OK) == 0) /* or it could not be linked */
        draft->fd = openat(directory, ".", O_TMPFILE | O_WRONLY | O_CLOEXEC, S_IRUSR | S_IWUSR);
    if (draft->fd >= 0)
        return 0;
    choose_name(draft);
    draft->fd =
        openat(directory, draft->name, O_CREAT | O_EXCL | O_WRONLY | O_CLOEXEC, S_IRUSR | S_IWUSR);
    return draft->fd < 0 ? -1 : 0;
}

static int link_as(const struct local_draft *draft, const char *name)
{
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", draft->fd);
    return linkat(AT_FDCWD, path, draft->directory, name, AT_SYMLINK_FOLLOW);
}

int local_draft_install(struct local_draft *draft, const char *name)
{
    if (fsync(draft->fd) < 0)
        return -1;
    if (!*draft->name) {
        if (link_as(draft, name) == 0)
            return 0;
        /* Only a rename can replace a file. */
        choose_name(draft);
        if (errno != EEXIST || link_as(draft, draft->name) < 0)
            return -1;
    }
    if (renameat(draft->directory, draft->name, draft->directory, name) < 0)
        return -1;
    *draft->name = '\0';
    return 0;
}

void local_draft_end(struct local_draft *draft)
{
    close(draft->fd);
    if (*draft->name)
        unlinkat(draft->directory, draft->name, 0);
}

int local_draft_open_directory(const char *path, struct arena *arena, const char **name)
{
    g_autofree char *real = realpath(path, NULL);
    g_autofree char *directory = g_path_get_dirname(real ? real : path);
    g_autofree char *base = g_path_get_basename(real ? real : path);
    *name = arena_text(arena, base);
    return open(directory, O_PATH | O_DIRECTORY | O_CLOEXEC);
}

int local_draft_flush_directory(int directory)
{
    int fd = openat(directory, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return errno == EACCES ? 0 : -1;
    int failure = fsync(fd) < 0 && errno != EINVAL ? errno : 0;
    close(fd);
    errno = failure;
    return failure ? -1 : 0;
}
