#include "fuse/cli/base/scope.h"

#include <glib.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <systemd/sd-bus.h>
#include <systemd/sd-daemon.h>
#include <systemd/sd-login.h>
#include <unistd.h>

#include "common/env/caller.h"
#include "common/env/clock.h"

/* As systemctl does for root: D-Bus may not be installed, or not be running yet. */
#define MANAGER_ADDRESS "unix:path=/run/systemd/private"
#define SYSTEMD "org.freedesktop.systemd1"
#define MANAGER_PATH "/org/freedesktop/systemd1"

enum {
    MOVE_MS = 5000
};

/* In a service's private mount namespace, a process has to end with that service. */
static bool shares_mounts_with_systemd(void)
{
    struct stat ours, theirs;
    return stat("/proc/self/ns/mnt", &ours) == 0 && stat("/proc/1/ns/mnt", &theirs) == 0 &&
           ours.st_ino == theirs.st_ino;
}

static char *unit_path(const char *unit)
{
    char *path = NULL;
    INVARIANT(sd_bus_path_encode(MANAGER_PATH "/unit", unit, &path) >= 0);
    return path;
}

static bool property_is(sd_bus *bus, const char *unit, const char *interface, const char *name,
                        const char *wanted)
{
    g_autofree char *path = unit_path(unit);
    g_autofree char *value = NULL;
    return sd_bus_get_property_string(bus, SYSTEMD, path, interface, name, NULL, &value) >= 0 &&
           strcmp(value, wanted) == 0;
}

/* Ordering the scope before a service that comes early in the boot would close a circle. */
static bool is_ordinary_service(sd_bus *bus, const char *unit, const char *const *needed)
{
    g_autofree char *path = unit_path(unit);
    g_auto(GStrv) before = NULL;
    int has_defaults = false;
    if (!g_str_has_suffix(unit, ".service") ||
        sd_bus_get_property_trivial(bus, SYSTEMD, path, SYSTEMD ".Unit", "DefaultDependencies",
                                    NULL, 'b', &has_defaults) < 0 ||
        sd_bus_get_property_strv(bus, SYSTEMD, path, SYSTEMD ".Unit", "Before", NULL, &before) < 0)
        return false;
    for (char **later = before; later && *later; later++)
        if (g_strv_contains(needed, *later) || strcmp(*later, "network-pre.target") == 0)
            return false;
    return has_defaults && !g_strv_contains(needed, unit);
}

static int add_order(sd_bus_message *request, const char *relation, const char *const *units)
{
    int code = 0;
    for (; code >= 0 && *units; units++)
        code = sd_bus_message_append(request, "(sv)", relation, "as", 1, *units);
    return code;
}

/* From systemd 253 on, one such kill would stop the whole scope. */
static bool knows_oom_policy(sd_bus *bus)
{
    g_autofree char *path = unit_path("init.scope");
    g_autofree char *policy = NULL;
    return sd_bus_get_property_string(bus, SYSTEMD, path, SYSTEMD ".Scope", "OOMPolicy", NULL,
                                      &policy) >= 0;
}

static int describe_scope(sd_bus *bus, sd_bus_message *request, const struct scope *scope,
                          const char *origin)
{
    g_autofree char *description = g_utf8_make_valid(scope->description, -1);
    int code = sd_bus_message_append(
        request, "(sv)(sv)(sv)(sv)", "Description", "s", description, "PIDs", "au", 2,
        (uint32_t)getpid(), (uint32_t)(scope->child ? scope->child : getpid()), "TimeoutStopUSec",
        "t", scope->stop_ms * 1000, "CollectMode", "s", "inactive-or-failed");
    /* Each call that waits holds a thread. */
    if (code >= 0 && scope->child)
        code = sd_bus_message_append(request, "(sv)", "TasksMax", "t", UINT64_MAX);
    if (code >= 0 && scope->child && knows_oom_policy(bus))
        code = sd_bus_message_append(request, "(sv)", "OOMPolicy", "s", "continue");
    if (code >= 0)
        code = add_order(request, "After", scope->after);
    if (code >= 0)
        code = add_order(request, "Before", scope->before);
    if (code >= 0 && is_ordinary_service(bus, origin, scope->after))
        code = add_order(request, "Before", (const char *[]){origin, NULL});
    return code;
}

/* The order is for stopping. The start must not wait for a server that is still loading. */
static int start_scope(sd_bus *bus, const char *name, const struct scope *scope, const char *origin,
                       sd_bus_error *failure)
{
    __attribute__((cleanup(sd_bus_message_unrefp))) sd_bus_message *request = NULL;
    int code = sd_bus_message_new_method_call(bus, &request, SYSTEMD, MANAGER_PATH,
                                              SYSTEMD ".Manager", "StartTransientUnit");
    if (code >= 0)
        code = sd_bus_message_append(request, "ss", name, "ignore-dependencies");
    if (code >= 0)
        code = sd_bus_message_open_container(request, 'a', "(sv)");
    if (code >= 0)
        code = describe_scope(bus, request, scope, origin);
    if (code >= 0)
        code = sd_bus_message_close_container(request);
    if (code >= 0)
        code = sd_bus_message_append(request, "a(sa(sv))", 0);
    return code < 0 ? code : sd_bus_call(bus, request, 0, failure, NULL);
}

static int move(sd_bus *bus, const struct scope *scope, const char *origin, sd_bus_error *failure)
{
    /* Such a service would count as ended, and run its ExecStop. */
    if (property_is(bus, origin, SYSTEMD ".Service", "Type", "forking"))
        return 0;
    g_autofree char *name = g_strdup_printf("gfsfs-%s-%d.scope", scope->kind, getpid());
    struct caller caller = {.deadline_ms = clock_ms() + MOVE_MS};
    struct backoff backoff = {0};
    int code = start_scope(bus, name, scope, origin, failure);
    while (code >= 0 && !property_is(bus, name, SYSTEMD ".Unit", "ActiveState", "active"))
        code = backoff_wait(&backoff, 0, &caller);
    return code;
}

int scope_enter(const struct scope *scope, struct error *error)
{
    g_autofree char *origin = NULL;
    if (geteuid() != 0 || sd_booted() <= 0 || !shares_mounts_with_systemd() ||
        sd_pid_get_unit(0, &origin) < 0 ||
        (!scope->leaves_service && g_str_has_suffix(origin, ".service")))
        return 0;
    __attribute__((cleanup(sd_bus_close_unrefp))) sd_bus *bus = NULL;
    __attribute__((cleanup(sd_bus_error_free))) sd_bus_error failure = SD_BUS_ERROR_NULL;
    int code = sd_bus_new(&bus);
    if (code >= 0)
        code = sd_bus_set_address(bus, MANAGER_ADDRESS);
    if (code >= 0)
        code = sd_bus_set_method_call_timeout(bus, (uint64_t)MOVE_MS * 1000);
    if (code >= 0)
        code = sd_bus_start(bus);
    if (code >= 0)
        code = move(bus, scope, origin, &failure);
    if (code < 0)
        return error_set(error, code, "systemd gave it no scope: %s",
                         failure.message ? failure.message : g_strerror(-code));
    return 0;
}
