/* Takes backups while the other work goes on. For as long as the master calls one whole, every
 * chunk and fragment that it would read from must be on a chunkserver's disk. */
#include <string.h>

#include "common/disk/image.h"
#include "master/store/store.h"
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/cluster/settings.h"
#include "tests/simulator/workloads/workload.h"
#include "tests/simulator/world/drive.h"

enum {
    SLOTS = 2
};

static struct backup {
    uint64_t position;
    GArray *chunks; /* NULL if the slot is free */
    uint64_t until; /* when `backup_time` is over, on a clock that may run 2.4% fast */
} backups[SLOTS];

static void prepare(struct mount *observer)
{
}

static int take_block(void *context, const struct image_block *block, struct error *error)
{
    GArray *chunks = context;
    if (block->head || strcmp(block->table, store_table_name(TABLE_CHUNKS)) != 0)
        return 0;
    for (size_t i = 0; i < block->rows_count; i++) {
        SCOPED_ARENA(arena);
        struct chunk_row row;
        struct key key = {block->rows[i].key.length};
        memcpy(key.bytes, block->rows[i].key.data, key.length);
        INVARIANT(schema_unpack(chunk_row_schema(), block->rows[i].value, &arena, &row) == 0);
        if (row.live > 0 && row.fragments_count > 0)
            g_array_append_vals(chunks, row.fragments, (guint)row.fragments_count);
        else if (row.live > 0)
            g_array_append_vals(chunks, &(uint64_t){key_number(&key, 0)}, 1);
    }
    return 0;
}

static int consume(void *reader, const uint8_t *data, size_t length, struct error *error)
{
    return image_read(reader, data, length, error);
}

static bool take(struct backup *slot)
{
    g_autoptr(GArray) chunks = g_array_new(false, false, sizeof(uint64_t));
    struct image_reader *reader = image_reader_new(take_block, chunks);
    struct image_head head;
    struct error error;
    const struct http_request request = {.method = "GET",
                                         .target = IMAGE_PATH,
                                         .to_master = true,
                                         .consume = consume,
                                         .context = reader};
    uint64_t began = now(), until = began + settings_backup_time() / 100 * 97;
    bool whole = admin_request(&request, &error) == 0 && image_read_end(reader, &head, &error) == 0;
    image_reader_free(reader);
    if (trouble_since(TROUBLE_MASTER_DISK, began)) /* the command then says that nothing is kept */
        until = 0;
    if (whole)
        *slot = (struct backup){head.position, g_steal_pointer(&chunks), until};
    return whole;
}

static bool is_on_disk(const struct node *server, const char *disk, const char *stem)
{
    const struct inode *data = g_tree_lookup(server->drive->root->names, disk);
    const struct inode *chunks = data ? g_tree_lookup(data->names, "chunks") : NULL;
    GTreeNode *next = chunks ? g_tree_lower_bound(chunks->names, stem) : NULL;
    return next && g_str_has_prefix(g_tree_node_key(next), stem);
}

static bool is_stored(uint64_t chunk)
{
    char stem[20];
    g_snprintf(stem, sizeof stem, "%016" PRIx64 ".", chunk);
    FOR_EACH_NODE (server, NODE_CHUNKSERVER)
        if (is_on_disk(server, "data", stem) || is_on_disk(server, "data2", stem))
            return true;
    return false;
}

/* The disks come first: a hold that stands afterwards has stood all along. */
static void check(struct backup *backup)
{
    SCOPED_ARENA(arena);
    uint64_t missing = 0;
    for (guint i = 0; i < backup->chunks->len; i++)
        if (!is_stored(g_array_index(backup->chunks, uint64_t, i)))
            missing = g_array_index(backup->chunks, uint64_t, i);
    struct backup_list list;
    if (admin_call(route_backup_list(), &(struct nothing){0}, &list, &arena) != 0)
        return;
    for (size_t i = 0; i < list.backups_count; i++) {
        const struct backup_status *status = &list.backups[i];
        if (status->position != backup->position)
            continue;
        REQUIRE(status->cut ? trouble_since(TROUBLE_ROOM, 0)
                            : missing == 0 || trouble_since(TROUBLE_DAMAGE, 0),
                "stale-backup", "the backup at %" PRIu64 " %s chunk %016" PRIx64, backup->position,
                status->cut ? "is cut short without need; it lacks" : "has lost", missing);
        REQUIRE(status->cut || now() + status->whole_ms * MS >= backup->until, "expired-early",
                "the backup at %" PRIu64 " is promised too short a time", backup->position);
        if (!status->cut)
            return;
        backup->until = 0;
    }
    REQUIRE(now() >= backup->until, "expired-early", "the backup at %" PRIu64 " is held no more",
            backup->position);
    g_clear_pointer(&backup->chunks, g_array_unref);
}

static void administer(struct mount *observer)
{
    struct backup *slot = &backups[dice_below(SLOTS)];
    if (slot->chunks || (dice_chance(0.3) && take(slot)))
        check(slot);
}

/* A backup that was cut short keeps the cluster from being healthy, until there is a newer one. */
static void wind_up(struct mount *observer)
{
    SCOPED_ARENA(arena);
    for (struct backup_list list;; fiber_sleep(SECOND)) {
        admin_require(route_backup_list(), &(struct nothing){0}, &list, &arena);
        if (list.backups_count == 0 || !list.backups[list.backups_count - 1].cut)
            return;
        take(&backups[0]);
    }
}

static void conclude(struct mount *observer)
{
    for (size_t i = 0; i < SLOTS; i++)
        if (backups[i].chunks)
            check(&backups[i]);
}

const struct workload workload_backups = {prepare, .administer = administer, .wind_up = wind_up,
                                          .conclude = conclude};
