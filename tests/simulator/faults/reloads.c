/* SIGHUP, with new settings or with a bad file. */
#include <string.h>

#include "tests/simulator/checks/health.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/faults/fault.h"

static const char BAD_FILE[] = "log_level: error\nno_such_setting: 1\n";
static bool reloaded;

void fault_reload(void)
{
    struct node *server = fault_victim(NODE_MASTER | NODE_CHUNKSERVER);
    fault_aim(server);
    if (server->configuration == BAD_FILE)
        return;
    reloaded = true;
    /* One that is still starting would read the bad file, and rightly end. */
    if (server->awaits_signals && dice_chance(0.3)) {
        node_hold(server);
        server->configuration = BAD_FILE;
        node_hang_up(server);
        fault_last("%s is told to reload a bad file", server->name);
        server->configuration = settings_draw_file(server->role);
        node_release(server);
    } else {
        server->configuration = settings_draw_file(server->role);
        trace(TRACE_FAULT, "%s is told to reload", server->name);
    }
    node_hang_up(server);
}

static bool has_flag(const struct node *server, const char *name)
{
    g_autofree char *flag = g_strdelimit(g_strdup_printf("--%s=", name), "_", '-');
    const GPtrArray *flags = server->program;
    for (guint i = 0; i < flags->len; i++)
        if (g_str_has_prefix(flags->pdata[i], flag))
            return true;
    return false;
}

static bool are_in_force(GString *obstacle)
{
    SCOPED_ARENA(arena);
    struct member_list list;
    admin_require(route_member_list(), &(struct nothing){0}, &list, &arena);
    for (size_t i = 0; i < list.members_count; i++) {
        const struct member_status *member = &list.members[i];
        const struct node *server = *member->name ? node_named(member->name) : admin_leader();
        if (strcmp(member->kind, "mount") == 0)
            continue;
        if (!member->config || *member->config->problem)
            g_string_append_printf(obstacle, " %s has not reloaded", server->name);
        for (size_t j = 0; member->config && j < member->config->settings_count; j++) {
            const struct setting *setting = &member->config->settings[j];
            const char *key = arena_printf(&arena, "\n%s: ", setting->name);
            const char *line = arena_printf(&arena, "%s%s\n", key, setting->value);
            if (strstr(server->configuration, key) && !strstr(server->configuration, line) &&
                !has_flag(server, setting->name))
                g_string_append_printf(obstacle, " %s has%s", server->name, line);
        }
    }
    return obstacle->len == 0;
}

void reloads_conclude(void)
{
    if (reloaded)
        health_await("reload", are_in_force);
}
