#include "tests/simulator/cluster/servers.h"

#include <string.h>

#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/etcd.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/cluster/store_ageing.h"
#include "tests/simulator/world/drive.h"
#include "tests/simulator/world/knobs.h"
#include "tests/simulator/world/trace.h"

#define START_TIME (2 * MINUTE)

/* The build gives these names to the two functions `main`. */
int master_main(int argc, char **argv);
int chunkd_main(int argc, char **argv);

static int run_server(struct node *node)
{
    const GPtrArray *flags = node->program;
    g_auto(GStrv) argv = g_new0(char *, flags->len + 1);
    for (guint i = 0; i < flags->len; i++)
        argv[i] = g_strdup(flags->pdata[i]);
    if (node->role == NODE_MASTER)
        store_ageing_carry_out("/data");
    return (node->role == NODE_MASTER ? master_main : chunkd_main)((int)flags->len, argv);
}

static char *list_addresses(enum node_role role, const char *scheme, int port)
{
    GString *list = g_string_new(NULL);
    FOR_EACH_NODE (node, role)
        g_string_append_printf(list, "%s%s%s:%d", list->len ? "," : "", scheme, node->name, port);
    return g_string_free(list, false);
}

const char *servers_masters(void)
{
    static char *masters;
    return masters ? masters : (masters = list_addresses(NODE_MASTER, "", DEFAULT_MASTER_PORT));
}

static GPtrArray *server_new(const char *kind, enum node_role role, int port)
{
    GPtrArray *flags = g_ptr_array_new();
    struct node *node = node_new(kind, role, run_server, flags);
    node->configuration = "# Nothing yet\n";
    g_ptr_array_add(flags, node->name);
    g_ptr_array_add(flags, "--config=" CONFIGURATION_PATH);
    g_ptr_array_add(flags, "--data=/data");
    g_ptr_array_add(flags, "--tls=off");
    g_ptr_array_add(flags, g_strdup_printf("--listen=%s:%d", node->name, port));
    return flags;
}

static void make_masters(void)
{
    uint64_t count = knob_at_least("masters", settings_are_cramped() ? "1" : "1|1|3", 1);
    if (count > 1)
        etcd_start();
    for (uint64_t i = 0; i < count; i++) {
        GPtrArray *flags = server_new("master", NODE_MASTER, DEFAULT_MASTER_PORT);
        settings_for_master(flags);
        g_autofree char *members = list_addresses(NODE_ETCD, "http://", ETCD_PORT);
        if (count > 1)
            g_ptr_array_add(flags, g_strconcat("--etcd=", members, NULL));
        if (i > 0)
            g_ptr_array_add(flags, "--credentials=/credentials");
    }
}

static void make_chunkservers(void)
{
    for (uint64_t left = knob_at_least("chunkservers", "3|4|4|5|6", 3); left > 0; left--) {
        GPtrArray *flags = server_new("chunkd", NODE_CHUNKSERVER, DEFAULT_MASTER_PORT + 1);
        settings_for_chunkserver(flags);
        g_ptr_array_add(flags, g_strconcat("--master=", servers_masters(), NULL));
        g_ptr_array_add(flags, "--credentials=/credentials");
        enum tier_layout layout = settings_tier_layout();
        if (strcmp(knob_word("disks", "1|1|2"), "2") == 0 || layout == TIERS_BY_DISK)
            g_ptr_array_add(flags, "--data=/data2");
        if (layout == TIERS_BY_DISK) {
            g_ptr_array_add(flags, "--disk-label=/data=ssd");
            g_ptr_array_add(flags, "--disk-label=/data2=hdd");
        } else if (layout != TIERS_NONE) {
            g_ptr_array_add(flags, left % 3 == 1 ? "--label=ssd" : "--label=hdd");
        }
        if (layout == TIERS_BY_ZONE)
            g_ptr_array_add(flags, left % 3 == 1 ? "--zone=west" : "--zone=east");
    }
}

static void fill(char room[DRIVE_BLOCK], const char *text)
{
    INVARIANT(strlen(text) < DRIVE_BLOCK);
    memset(room, '\n', DRIVE_BLOCK);
    *g_stpcpy(room, text) = '\n';
}

void servers_reinstall(struct node *node, const char *name, const char *text)
{
    const struct inode *file = g_tree_lookup(node->drive->root->names, name);
    fill(file->data, text);
}

void servers_install(struct node *node, const char *name, const char *text)
{
    char padded[DRIVE_BLOCK];
    fill(padded, text);
    struct inode *file = inode_new(node->drive, false);
    folder_change(node->drive->root, NULL, name, file);
    INVARIANT(file_write(file, 0, padded, sizeof padded, true) == 0);
    INVARIANT(file_flush(file) == 0); /* or a power cut would write this text over a later one */
    INVARIANT(folder_sync(node->drive->root) == 0);
}

static void pause_starting(const char *obstacle)
{
    REQUIRE(now() < START_TIME, "start", "%s", obstacle);
    fiber_sleep(50 * MS);
}

char *servers_admin_credentials(const struct node *master)
{
    const struct inode *folder = g_tree_lookup(master->drive->root->names, "data");
    const struct inode *file = folder ? g_tree_lookup(folder->names, "credentials") : NULL;
    return file ? g_strndup(file->data, file->size) : NULL;
}

static void await_health(void)
{
    for (;; pause_starting("the cluster does not become healthy")) {
        SCOPED_ARENA(arena);
        struct cluster_status status;
        admin_require(route_status(), &(struct nothing){0}, &status, &arena);
        if (status.healthy && status.writable &&
            status.servers_count == node_count(NODE_CHUNKSERVER) &&
            MAX(status.masters_count, 1) == node_count(NODE_MASTER))
            return;
    }
}

void servers_start(void)
{
    make_masters();
    make_chunkservers();
    struct node *founder = node_next(NULL, NODE_MASTER);
    node_release(founder);
    g_autofree char *admin = NULL;
    while (!(admin = servers_admin_credentials(founder)))
        pause_starting("the first master writes no credentials");
    admin_connect(servers_masters(), admin);
    g_autofree char *credentials = admin_issue("server", 0);
    FOR_EACH_NODE (node, NODE_MASTER | NODE_CHUNKSERVER) {
        servers_install(node, "credentials", credentials);
        if (node != founder)
            node_release(node);
        else if (node_count(NODE_MASTER) > 1) /* in case it misses a change of keys */
            g_ptr_array_add(founder->program, "--credentials=/credentials");
    }
    await_health();
}
