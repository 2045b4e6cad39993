#include "fuse/cli/mount_scope.h"

#include <string.h>

#include "fuse/cli/base/scope.h"

enum {
    EXIT_MS = 60000 /* for ending, on top of the time that the daemon takes to store */
};

/* systemd learns of _netdev from mount(8). Any other mount counts as local, and so comes early. */
static bool counts_as_remote(const struct mount_job *job)
{
    const struct option_texts *lists = &job->options->lists;
    bool found = false;
    for (size_t i = 0; i < lists->items_count; i++) {
        g_auto(GStrv) words = g_strsplit(lists->items[i], ",", 0);
        found |= g_strv_contains((const char *const *)words, "_netdev");
    }
    return found && g_str_has_prefix(job->program, "mount.");
}

/* As `systemd-escape --path --suffix=mount`. NULL if it is too long to be a unit's name. */
static char *mount_unit_of(const char *mountpoint)
{
    GString *name = g_string_new(NULL);
    for (const char *at = mountpoint + 1; *at; at++) {
        if (*at == '/')
            g_string_append_c(name, '-');
        else if (g_ascii_isalnum(*at) || strchr(name->len ? ":_." : ":_", *at))
            g_string_append_c(name, *at);
        else
            g_string_append_printf(name, "\\x%02x", (unsigned char)*at);
    }
    g_string_append(name, ".mount");
    return g_string_free(name, name->len > NAME_MAX);
}

void mount_scope_enter(const struct mount_job *job, pid_t daemon)
{
    g_autofree char *description = g_strconcat("gfsfs daemon of ", job->mountpoint, NULL);
    g_autofree char *mount_unit = counts_as_remote(job) ? mount_unit_of(job->mountpoint) : NULL;
    const char *after[] = {"network.target",
                           "network-online.target",
                           "nss-lookup.target",
                           "gfsfs-master.service",
                           "gfsfs-chunkd.service",
                           "local-fs.target",
                           NULL};
    const char *before[] = {"remote-fs.target", "systemd-user-sessions.service", mount_unit, NULL};
    struct scope scope = {.kind = "mount",
                          .description = description,
                          .stop_ms = job->options->client.timeout_ms + EXIT_MS,
                          .after = after,
                          .before = before,
                          .child = daemon,
                          .leaves_service = true};
    struct error error;
    if (!job->options->foreground && scope_enter(&scope, &error) < 0)
        log_warning("%s: unmount it before a shutdown: %s", job->mountpoint, error.message);
}
