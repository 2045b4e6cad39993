/* The file `identity` is text, so that an operator can read it:
 *
 *   gfsfs ROLE format N
 *   cluster 16-hex-digits
 *   server 16-hex-digits
 *   value 16-hex-digits          DATA_IDENTITY_VALUES times
 *   crc32c 8-hex-digits          of all the lines above
 *
 * 1. The first line has this shape in every format, so any release can name what it refuses.
 * 2. The file is only ever replaced by renaming a flushed draft over it, so a crash leaves the old
 *    identity or the new one. A draft that is left behind means nothing.
 * 3. The lock is a flock on the folder itself: it needs no file, and ends with the process. */
#include "common/disk/data_folder.h"

#include <dirent.h>
#include <fcntl.h>
#include <glib.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/env/caller.h"
#include "common/env/clock.h"
#include "common/env/folder_flush.h"
#include "common/wire/slice.h"

#define IDENTITY_NAME "identity"
#define DRAFT_NAME "identity.new"

enum {
    IDENTITY_SIZE_MAX = 1024,
    LOCK_WAIT_MS = 1000, /* a server that was just killed holds its lock until it is torn down */
};

static char *identity_text(const char *role, uint32_t format, const struct data_identity *identity)
{
    GString *text = g_string_new(NULL);
    g_string_printf(text, "gfsfs %s format %u\ncluster %016" PRIx64 "\nserver %016" PRIx64 "\n",
                    role, format, identity->cluster, identity->server);
    for (size_t i = 0; i < DATA_IDENTITY_VALUES; i++)
        g_string_append_printf(text, "value %016" PRIx64 "\n", identity->values[i]);
    g_string_append_printf(text, "crc32c %08x\n", crc32c(text->str, text->len));
    return g_string_free(text, false);
}

static int refuse_damaged(const struct data_folder *folder, struct error *error)
{
    return error_set(error, -E_DAMAGED, "%s/" IDENTITY_NAME " is damaged", folder->path);
}

/* The known format whose identity, in this role, goes on after its first line as `text` does; or 0.
 * The checksum there covers the first line too. */
static uint32_t match_rest(const struct data_folder *folder, const char *text, size_t length,
                           const struct data_identity *identity)
{
    const char *rest = strchr(text, '\n');
    for (uint32_t format = folder->format; rest && strlen(text) == length && format > 0; format--) {
        g_autofree char *expected = identity_text(folder->role, format, identity);
        if (strcmp(strchr(expected, '\n'), rest) == 0)
            return format;
    }
    return 0;
}

static int parse_identity(struct data_folder *folder, const char *text, size_t length,
                          struct error *error)
{
    g_auto(GStrv) words = g_strsplit_set(text, " \n", 0);
    guint count = g_strv_length(words);
    guint64 format;
    if (count < 4 || strcmp(words[0], "gfsfs") != 0 || strcmp(words[2], "format") != 0 ||
        !g_ascii_string_to_unsigned(words[3], 10, 1, UINT32_MAX, &format, NULL))
        return refuse_damaged(folder, error);
    struct data_identity identity = {0};
    if (count >= 8 + 2 * DATA_IDENTITY_VALUES) {
        identity.cluster = g_ascii_strtoull(words[5], NULL, 16);
        identity.server = g_ascii_strtoull(words[7], NULL, 16);
        for (size_t i = 0; i < DATA_IDENTITY_VALUES; i++)
            identity.values[i] = g_ascii_strtoull(words[9 + 2 * i], NULL, 16);
    }
    uint32_t own_format = match_rest(folder, text, length, &identity);
    if (own_format == 0 && strcmp(words[1], folder->role) != 0)
        return error_set(error, -EMEDIUMTYPE,
                         "%s belongs to a %.32s, not to a %s; give each server a folder of its own",
                         folder->path, words[1], folder->role);
    if (own_format == 0 && format > folder->format)
        return error_set(error, -EPROTONOSUPPORT,
                         "%s has format %" PRIu64 ", which is newer than this release's format %u; "
                         "upgrade gfsfs",
                         folder->path, format, folder->format);
    g_autofree char *expected = identity_text(folder->role, own_format, &identity);
    if (own_format == 0 || strcmp(expected, text) != 0)
        return refuse_damaged(folder, error);

    folder->identity = identity;
    folder->format = own_format;
    folder->state = DATA_FOLDER_OWNED;
    return 0;
}

/* `*name` becomes a file that makes the folder foreign, or NULL. The caller frees it. */
static int find_foreign_file(const struct data_folder *folder, char **name, struct error *error)
{
    *name = NULL;
    DIR *dir = opendir(folder->path);
    if (!dir)
        return error_from_errno(error, "cannot list %s", folder->path);
    static const char *const ignored[] = {".", "..", "lost+found", DRAFT_NAME, NULL};
    const struct dirent *entry;
    do {
        errno = 0;
        entry = readdir(dir);
    } while (entry && g_strv_contains(ignored, entry->d_name));
    int code = !entry && errno ? error_from_errno(error, "cannot list %s", folder->path) : 0;
    if (entry)
        *name = g_strdup(entry->d_name);
    closedir(dir);
    return code;
}

static int read_identity(struct data_folder *folder, struct error *error)
{
    int fd = openat(folder->fd, IDENTITY_NAME, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0 && errno == ENOENT) {
        g_autofree char *foreign = NULL;
        int code = find_foreign_file(folder, &foreign, error);
        folder->state = foreign ? DATA_FOLDER_FOREIGN : DATA_FOLDER_EMPTY;
        return code;
    }
    if (fd < 0)
        return error_from_errno(error, "cannot open %s/" IDENTITY_NAME, folder->path);
    char text[IDENTITY_SIZE_MAX + 1] = {0};
    ssize_t length = read(fd, text, IDENTITY_SIZE_MAX);
    int code = length < 0 ? error_from_errno(error, "cannot read %s/" IDENTITY_NAME, folder->path)
                          : parse_identity(folder, text, (size_t)length, error);
    close(fd);
    return code;
}

/* Flushes each new name, or a power cut could take the whole folder away. */
static int make_folder(const char *path, mode_t mode, struct error *error)
{
    if (access(path, F_OK) == 0)
        return 0;
    if (errno != ENOENT)
        return error_from_errno(error, "cannot reach %s", path);
    g_autofree char *parent = g_path_get_dirname(path);
    int code = strcmp(parent, path) != 0 ? make_folder(parent, 0755, error) : 0;
    if (code < 0)
        return code;
    if (mkdir(path, mode) < 0 && errno != EEXIST)
        return error_from_errno(error, "cannot create %s", path);
    return folder_flush(parent, error);
}

static int lock_folder(const struct data_folder *folder, struct error *error)
{
    struct caller caller = {.deadline_ms = clock_ms() + LOCK_WAIT_MS};
    struct backoff backoff = {0};
    while (flock(folder->fd, LOCK_EX | LOCK_NB) < 0) {
        if (errno != EWOULDBLOCK)
            return error_from_errno(error, "cannot lock %s", folder->path);
        if (backoff_wait(&backoff, 0, &caller) < 0)
            return error_set(error, -EBUSY,
                             "%s is in use by another server; stop that one, or use another folder",
                             folder->path);
    }
    return 0;
}

int data_folder_open(const struct data_folder_request *request, struct data_folder *folder,
                     struct error *error)
{
    *folder = (struct data_folder){
        .path = g_strdup(request->path),
        .fd = -1,
        .role = request->role,
        .format = request->format,
    };
    for (size_t end = strlen(folder->path); end > 1 && folder->path[end - 1] == '/'; end--)
        folder->path[end - 1] = '\0';

    int code = request->create ? make_folder(folder->path, 0700, error) : 0;
    if (code == 0) {
        folder->fd = open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
        code = folder->fd < 0 ? error_from_errno(error, "cannot open the folder %s", folder->path)
                              : lock_folder(folder, error);
    }
    if (code == 0)
        code = read_identity(folder, error);
    if (code < 0)
        data_folder_close(folder);
    return code;
}

void data_folder_close(struct data_folder *folder)
{
    if (folder->path && folder->fd >= 0)
        close(folder->fd);
    g_free(folder->path);
    *folder = (struct data_folder){.fd = -1};
}

static bool write_whole(int fd, const char *bytes, size_t left)
{
    while (left > 0) {
        ssize_t written = write(fd, bytes, left);
        if (written < 0)
            return false;
        bytes += written;
        left -= (size_t)written;
    }
    return true;
}

int data_folder_write_file(const struct data_folder *folder, const char *name, const char *bytes,
                           size_t length, struct error *error)
{
    g_autofree char *draft = g_strconcat(name, ".new", NULL);
    int fd = openat(folder->fd, draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    int code = 0;
    if (fd < 0 || !write_whole(fd, bytes, length) || fsync(fd) < 0 ||
        renameat(folder->fd, draft, folder->fd, name) < 0 || fsync(folder->fd) < 0)
        code = error_from_errno(error, "cannot write %s/%s", folder->path, name);
    if (fd >= 0)
        close(fd);
    return code;
}

int data_folder_write_identity(struct data_folder *folder, const struct data_identity *identity,
                               struct error *error)
{
    g_autofree char *text = identity_text(folder->role, folder->format, identity);
    int code = data_folder_write_file(folder, IDENTITY_NAME, text, strlen(text), error);
    if (code == 0) {
        folder->identity = *identity;
        folder->state = DATA_FOLDER_OWNED;
    }
    return code;
}

int data_folder_check_cluster(const struct data_folder *folder, uint64_t cluster,
                              struct error *error)
{
    uint64_t own = folder->identity.cluster;
    if (own == 0 || cluster == 0 || own == cluster)
        return 0;
    return error_set(error, -E_WRONG_CLUSTER,
                     "%s belongs to another cluster: %016" PRIx64 ", not %016" PRIx64, folder->path,
                     own, cluster);
}

int data_folder_refuse_foreign(const struct data_folder *folder, struct error *error)
{
    if (folder->state != DATA_FOLDER_FOREIGN)
        return 0;
    g_autofree char *name = NULL;
    int code = find_foreign_file(folder, &name, error);
    if (code < 0)
        return code;
    return error_set(error, -ENOTEMPTY,
                     "%s is not empty (it holds \"%s\") and has no file \"" IDENTITY_NAME
                     "\", so it is not a %s's data folder; use an empty folder",
                     folder->path, name ? name : "files", folder->role);
}
