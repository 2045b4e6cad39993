/* GLib's calls on files, in terms of the simulated system calls. */
#include <dirent.h>
#include <fcntl.h>
#include <glib.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/env/folder_flush.h"
#include "tests/simulator/system/own.h"

static bool conclude(bool worked, int fd, const char *path, GError **error)
{
    if (!worked)
        g_set_error(error, G_FILE_ERROR, g_file_error_from_errno(errno), "%s: %s", path,
                    g_strerror(errno));
    if (fd >= 0)
        close(fd);
    return worked;
}

gboolean OWN(g_file_test)(const char *path, GFileTest test)
{
    struct stat status;
    return stat(path, &status) == 0 &&
           test & (G_FILE_TEST_EXISTS |
                   (S_ISDIR(status.st_mode) ? G_FILE_TEST_IS_DIR : G_FILE_TEST_IS_REGULAR));
}

gboolean OWN(g_file_get_contents)(const char *path, char **text, gsize *length, GError **error)
{
    struct stat status = {0};
    int fd = open(path, O_RDONLY);
    *text = fd >= 0 && fstat(fd, &status) == 0 ? g_malloc0((size_t)status.st_size + 1) : NULL;
    if (*text && read(fd, *text, (size_t)status.st_size) < 0)
        g_clear_pointer(text, g_free);
    if (length)
        *length = (gsize)status.st_size;
    return conclude(*text, fd, path, error);
}

gboolean OWN(g_file_set_contents_full)(const char *path, const char *text, gssize length,
                                       GFileSetContentsFlags flags, int mode, GError **error)
{
    g_autofree char *draft = g_strconcat(path, ".draft", NULL);
    int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC, mode);
    bool worked = fd >= 0 && write(fd, text, length < 0 ? strlen(text) : (size_t)length) >= 0 &&
                  fsync(fd) == 0 && renameat(AT_FDCWD, draft, AT_FDCWD, path) == 0;
    if (worked && flags & G_FILE_SET_CONTENTS_DURABLE)
        folder_flush_parent(path, NULL); /* GLib ignores a failure here too */
    return conclude(worked, fd, path, error);
}

DIR *OWN(g_dir_open)(const char *path, guint flags, GError **error)
{
    DIR *folder = opendir(path);
    conclude(folder, -1, path, error);
    return folder;
}

const char *OWN(g_dir_read_name)(DIR *folder)
{
    const struct dirent *entry = readdir(folder);
    return entry ? entry->d_name : NULL;
}

void OWN(g_dir_close)(DIR *folder)
{
    closedir(folder);
}
