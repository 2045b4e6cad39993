#include "tests/simulator/cluster/settings.h"

#include <string.h>

#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/knobs.h"

struct drawn_setting {
    const char *name;
    const char *choices; /* "default" leaves the flag out */
    const char *cramped; /* the choices in a cramped cluster, if they differ */
};

/* The knob `timers` leaves all of these at their defaults, or draws each. */
static const struct drawn_setting master_timers[] = {
    {"heartbeat_interval", "default|300ms|1s"}, {"dead_time", "default|5s|1m"},
    {"repair_delay", "default|1s|10s"},         {"scrub_interval", "default|1m|1h"},
    {"gc_delay", "default|500ms|5s"},           {"seal_time", "default|1s|10s"},
    {"grant_time", "default|5s|30s"},           {"encode_delay", "default|1s|1s|20s"},
    {"slow_time", "default|default|50ms"},      {"leader_lease", "default|1s|5s"},
};

static const struct drawn_setting master_settings[] = {
    {"chunk_size", "default|1MiB|4MiB"},     {"copies", "default|default|2"},
    {"store_cache", "default|0|64KiB"},      {"etcd_log_size", "default|16KiB"},
    {"rebalance_percent", "default|5"},      {"repair_rate", "default|1MiB"},
    {"max_leases", "default|default|16|64"}, {"max_threads", "default|16"},
    {"census_batch", "default|1"},           {"zone_rate", "default|512KiB"},
    {"hot_readers", "default|default|1"},    {"hot_time", "default|4s"},
};

static const struct drawn_setting chunkserver_settings[] = {
    {"capacity", "default", "24MiB|40MiB"},
    {"reserve", "default", "default|2MiB|16MiB"},
    {"max_transfers", "default|default|8"},
    {"disk_timeout", "default|15s"},
};

/* As `gfsfs config` spells them. A flag beats these. */
static const struct drawn_setting master_reloads[] = {
    {"dead_time", "5s|15s|1m"},   {"repair_delay", "1s|10s|2m"}, {"gc_delay", "500ms|5s|1m"},
    {"seal_time", "1s|10s|5m"},   {"repair_rate", "1MiB|64MiB"}, {"scrub_interval", "1m|1h|14d"},
    {"max_leases", "16|64|1000"}, {"weight_cpu", "0|0.25|1"},    {NULL},
};

static const struct drawn_setting chunkserver_reloads[] = {
    {"max_transfers", "8|512"}, {"disk_timeout", "15s|1m"}, {NULL}};

const char *settings_draw_file(enum node_role role)
{
    GString *text = g_string_new("\n");
    for (const struct drawn_setting *each = role == NODE_MASTER ? master_reloads
                                                                : chunkserver_reloads;
         each->name; each++) {
        g_auto(GStrv) choices = g_strsplit(each->choices, "|", 0);
        g_string_append_printf(text, "%s: %s\n", each->name,
                               choices[dice_below(g_strv_length(choices))]);
    }
    return g_string_free(text, false);
}

static bool timers_are_default(void)
{
    return strcmp(knob_word("timers", "default|drawn|drawn"), "default") == 0;
}

static void add(GPtrArray *flags, const char *name, const char *choices)
{
    const char *value = knob(name, choices);
    if (strcmp(value, "default") != 0)
        g_ptr_array_add(flags, g_strdelimit(g_strdup_printf("--%s=%s", name, value), "_", '-'));
}

static void add_all(GPtrArray *flags, const struct drawn_setting *settings, size_t count)
{
    for (const struct drawn_setting *each = settings; each < settings + count; each++)
        add(flags, each->name,
            each->cramped && settings_are_cramped() ? each->cramped : each->choices);
}

uint64_t settings_session_timeout(void)
{
    return knob_duration("session_timeout", timers_are_default() ? "30s" : "3s|8s|30s");
}

bool settings_are_cramped(void)
{
    return knob_is_on("work.room", "on|off|off|off|off|off|off|off|off|off");
}

/* A tier of a cramped cluster could stay full for ever. */
enum tier_layout settings_tier_layout(void)
{
    if (!knob_is_on("work.tiers", settings_are_cramped() ? "off" : "on|off|off|off"))
        return TIERS_NONE;
    const char *layout = knob_word("tiers", "servers|disks|zones|zones");
    if (strcmp(layout, "zones") == 0)
        return TIERS_BY_ZONE;
    return strcmp(layout, "disks") == 0 ? TIERS_BY_DISK : TIERS_BY_SERVER;
}

uint64_t settings_trash_time(void)
{
    return knob_duration("trash_time", "1d|0|20s");
}

/* Short, so that what is held has gone by the end. */
uint64_t settings_backup_time(void)
{
    return knob_duration("backup_time", "1m|10m");
}

void settings_for_master(GPtrArray *flags)
{
    g_ptr_array_add(flags, g_strdup_printf("--trash-time=%" G_GUINT64_FORMAT "ms",
                                           settings_trash_time() / 1000000));
    g_ptr_array_add(flags, g_strdup_printf("--session-timeout=%" G_GUINT64_FORMAT "ms",
                                           settings_session_timeout() / 1000000));
    g_ptr_array_add(flags, g_strdup_printf("--backup-time=%" G_GUINT64_FORMAT "ms",
                                           settings_backup_time() / 1000000));
    if (!timers_are_default())
        add_all(flags, master_timers, G_N_ELEMENTS(master_timers));
    add_all(flags, master_settings, G_N_ELEMENTS(master_settings));
}

void settings_for_chunkserver(GPtrArray *flags)
{
    add_all(flags, chunkserver_settings, G_N_ELEMENTS(chunkserver_settings));
}
