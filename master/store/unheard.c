/* A note is an empty file, unheard-SERVER-POSITION, so that a full disk can still take or drop it.
 * Both numbers are hexadecimal.
 *
 * 1. It is durable before the store passes that position without the server.
 * 2. It is durably gone before the server is told a later one.
 *
 * So a server that knows a later position than its note has it from another store. */
#include "master/store/unheard.h"

#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "common/env/folder_flush.h"
#include "master/store/private.h"

#define PREFIX "unheard-"

struct note {
    uint64_t server; /* first, since the table takes the note for it */
    uint64_t position;
    bool heard; /* in this run, and it has no file */
};

struct unheard {
    char *folder;
    uint64_t position;
    GHashTable *notes;
};

static struct note *add(struct unheard *unheard, uint64_t server, uint64_t position)
{
    struct note *note = g_memdup2(&(struct note){server, position, false}, sizeof *note);
    g_hash_table_add(unheard->notes, note);
    return note;
}

static char *path_of(const struct unheard *unheard, const struct note *note)
{
    return g_strdup_printf("%s/" PREFIX "%016" PRIx64 "-%" PRIx64, unheard->folder, note->server,
                           note->position);
}

static struct unheard *load(const char *folder, uint64_t position, struct error *error)
{
    g_autoptr(GError) failure = NULL;
    g_autoptr(GDir) listing = g_dir_open(folder, 0, &failure);
    if (!listing) {
        error_set(error, -EIO, "%s", failure->message);
        return NULL;
    }
    struct unheard *unheard = g_new(struct unheard, 1);
    *unheard = (struct unheard){g_strdup(folder), position,
                                g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL)};
    for (const char *name; (name = g_dir_read_name(listing));) {
        g_auto(GStrv) parts = g_strsplit(name, "-", 0);
        guint64 server, noted;
        if (g_str_has_prefix(name, PREFIX) && g_strv_length(parts) == 3 &&
            g_ascii_string_to_unsigned(parts[1], 16, 0, UINT64_MAX, &server, NULL) &&
            g_ascii_string_to_unsigned(parts[2], 16, 0, UINT64_MAX, &noted, NULL))
            add(unheard, server, noted);
    }
    return unheard;
}

int unheard_open(struct store *store, uint64_t position, struct unheard **unheard,
                 struct error *error)
{
    *unheard = load(store_folder(store), position, error);
    return *unheard ? 0 : -EIO;
}

void unheard_free(struct unheard *unheard)
{
    if (!unheard)
        return;
    g_hash_table_destroy(unheard->notes);
    g_free(unheard->folder);
    g_free(unheard);
}

uint64_t unheard_limit(const struct unheard *unheard, uint64_t server)
{
    const struct note *note = g_hash_table_lookup(unheard->notes, &server);
    return note ? MIN(note->position, unheard->position) : unheard->position;
}

int unheard_note(struct unheard *unheard, const uint64_t *servers, size_t count,
                 struct error *error)
{
    for (size_t i = 0; i < count; i++) {
        if (g_hash_table_contains(unheard->notes, &servers[i]))
            continue;
        g_autofree char *path = path_of(unheard, add(unheard, servers[i], unheard->position));
        int fd = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
        if (fd < 0)
            return error_from_errno(error, "cannot create %s", path);
        close(fd);
    }
    return folder_flush(unheard->folder, error);
}

static int remove_note(const struct unheard *unheard, const struct note *note, struct error *error)
{
    g_autofree char *path = path_of(unheard, note);
    if (unlink(path) != 0 && errno != ENOENT)
        return error_from_errno(error, "cannot remove %s", path);
    return folder_flush(unheard->folder, error);
}

int unheard_hear(struct unheard *unheard, uint64_t server, struct error *error)
{
    struct note *note = g_hash_table_lookup(unheard->notes, &server);
    int code = note && !note->heard ? remove_note(unheard, note, error) : 0;
    if (code == 0 && !(note && note->heard))
        add(unheard, server, unheard->position)->heard = true; /* in place of any other */
    return code;
}

int unheard_discard(const char *folder, struct error *error)
{
    struct unheard *unheard = load(folder, 0, error);
    if (!unheard)
        return -EIO;
    GHashTableIter iter;
    void *note;
    int code = 0;
    g_hash_table_iter_init(&iter, unheard->notes);
    while (code == 0 && g_hash_table_iter_next(&iter, &note, NULL))
        code = remove_note(unheard, note, error);
    unheard_free(unheard);
    return code;
}
