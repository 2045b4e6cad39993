#include "fuse/cli/mounts/contact.h"

#include <glib.h>
#include <poll.h>
#include <unistd.h>

#include "fuse/supervisor/address.h"

enum {
    STATUS_MS = 15000
};

int contact_select(const char *const *points, size_t count, struct arena *arena,
                   struct mount_table *mounts, struct error *error)
{
    struct mount_table all;
    int code = mount_table_read(arena, &all, error);
    *mounts = (struct mount_table){0};
    for (size_t i = 0; code == 0 && count == 0 && i < all.entries_count; i++)
        if (all.entries[i].is_gfsfs && !mount_table_of(mounts, all.entries[i].device))
            *ARENA_PUSH(arena, mounts->entries) = all.entries[i];
    for (size_t i = 0; code == 0 && i < count; i++) {
        const char *point;
        code = mount_table_canonical(points[i], arena, &point, error);
        const struct mount_entry *entry = code == 0 ? mount_table_at(&all, point) : NULL;
        if (entry)
            *ARENA_PUSH(arena, mounts->entries) = *entry;
        else if (code == 0)
            code = error_set(error, -EINVAL, "gfsfs is not mounted at %s", point);
    }
    return code;
}

int contact_receive(int socket, int timeout_ms, struct note *note, struct error *error)
{
    if (poll(&(struct pollfd){.fd = socket, .events = POLLIN}, 1, timeout_ms) == 0)
        return error_set(error, -ETIMEDOUT, "its supervisor does not answer");
    return note_receive(socket, note, NULL)
               ? 0
               : error_set(error, -ENOTCONN, "its supervisor has gone");
}

int contact_open(const struct mount_entry *mount, struct note *status, struct error *error)
{
    int socket = supervisor_connect(mount->device);
    if (socket == -ECONNREFUSED)
        return error_set(error, -EOPNOTSUPP,
                         "it has no supervisor here: it was mounted by release 0.1.0 or in another "
                         "network namespace, or it is dead");
    if (socket < 0)
        return error_set(error, socket, "cannot reach its supervisor: %s", g_strerror(-socket));
    int code = contact_receive(socket, STATUS_MS, status, error);
    if (code < 0)
        close(socket);
    return code < 0 ? code : socket;
}
