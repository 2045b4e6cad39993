/* The note is the file `outdated`. Only its presence counts; its text is for the operator. */
#include "master/store/outdated.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "master/store/private.h"

#define NOTE_NAME "outdated"

int outdated_note(struct store *store, const char *reason, struct error *error)
{
    int folder = open(store_folder(store), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int fd = folder < 0 ? -1 : openat(folder, NOTE_NAME, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
    int code = 0;
    if (fd < 0 || fsync(folder) < 0 || write(fd, reason, strlen(reason)) < 0 || fsync(fd) < 0)
        code = error_from_errno(error, "cannot write %s/" NOTE_NAME, store_folder(store));
    if (fd >= 0)
        close(fd);
    if (folder >= 0)
        close(folder);
    return code;
}

char *outdated_reason(struct store *store)
{
    g_autofree char *path = g_build_filename(store_folder(store), NOTE_NAME, NULL);
    if (access(path, F_OK) < 0 && errno == ENOENT)
        return NULL;
    return g_strdup_printf(
        "this master's store is an old one, as an earlier run noted in %s. The master changes and "
        "deletes nothing. Stop it, and start it on the cluster's newest data folder, or on an "
        "empty one with --recover, or on one made from a backup with --restore",
        path);
}
