/* The file `disks` is a CRC32C in 4 bytes, little-endian, and then the packed disk_roster that it
 * covers. A server that has never had an order has no such file.
 *
 * 1. A start reads it from the listed folders, and from every folder that any of those names. Of
 *    each server's, the highest serial number counts. So it need not reach every disk.
 * 2. A disk gets chunks only after the roster that names it is stored.
 * 3. The paths in another host's say nothing of this one, unless the folder has come along.
 * 4. Once `data` agrees with an entry, the entry goes. From then on `data` alone decides. */
#include "chunkd/store/disk_roster.h"

#include <string.h>

#include "chunkd/store/disk_start.h"
#include "common/base/log.h"
#include "common/env/clock.h"

#define ROSTER_NAME "disks"

struct finding {
    const char *path;
    struct disk_roster roster; /* zeroed if it has none that can be read */
};

struct search {
    struct disk_set *set;
    struct arena arena;
    struct finding *findings;
    size_t findings_count;
};

/* -ENOENT if there is none. */
static int read_roster(const char *folder, struct arena *arena, struct disk_roster *roster,
                       struct error *error)
{
    g_autofree char *path = g_build_filename(folder, ROSTER_NAME, NULL), *bytes = NULL;
    g_autoptr(GError) failure = NULL;
    gsize length = 0;
    uint32_t crc = 0;
    if (!g_file_get_contents(path, &bytes, &length, &failure))
        return error_set(error, failure->code == G_FILE_ERROR_NOENT ? -ENOENT : -EIO, "%s",
                         failure->message);
    size_t skip = MIN(length, sizeof crc);
    memcpy(&crc, bytes, skip);
    const struct bytes packed = {arena_copy(arena, bytes + skip, length - skip + 1), length - skip};
    if (packed.length > 0 && GUINT32_FROM_LE(crc) == crc32c(packed.data, packed.length) &&
        schema_unpack(disk_roster_schema(), packed, arena, roster) == 0)
        return 0;
    return error_set(error, -E_DAMAGED,
                     "%s is damaged, or of a newer gfsfs. List all of the server's folders in "
                     "`data`, remove that file and restart",
                     path);
}

static struct disk_roster look_into(struct search *search, const char *path)
{
    for (size_t i = 0; i < search->findings_count; i++)
        if (strcmp(search->findings[i].path, path) == 0)
            return search->findings[i].roster;
    struct finding finding = {.path = path};
    if (!disk_start_answers(search->set, path) ||
        read_roster(path, &search->arena, &finding.roster, NULL))
        finding.roster = (struct disk_roster){0};
    *ARENA_PUSH(&search->arena, search->findings) = finding;
    return finding.roster;
}

static bool is_outdated(const struct search *search, const struct disk_roster *roster)
{
    for (size_t i = 0; i < search->findings_count; i++)
        if (search->findings[i].roster.server == roster->server &&
            search->findings[i].roster.serial > roster->serial)
            return true;
    return false;
}

static void apply(struct disk_set *set, const struct chunkd_settings *settings,
                  const struct roster_entry *entry)
{
    struct disk *disk = disk_set_find(set, entry->path);
    if (!disk && entry->added && set->count < DISKS_MAX) {
        disk = &set->disks[set->count++];
        disk_init(disk, entry->path, settings->capacity, settings->reserve);
        disk->added = true;
    }
    if (disk) {
        disk->draining = entry->draining;
        g_strlcpy(disk->ordered_label, entry->label, sizeof disk->ordered_label);
        disk->excluded = entry->excluded && disk->listed;
    }
}

/* A server without any disk could not start, and so could not be given one. */
static void leave_out_excluded(struct disk_set *set)
{
    bool any_left = false;
    for (size_t i = 0; i < set->count; i++)
        any_left |= !set->disks[i].excluded;
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
        disk->excluded &= any_left;
        if (!disk->excluded)
            continue;
        log_warning("disk %s has been removed, and is not used. Take it out of `data`, or bring it "
                    "back with `gfsfs disk add`",
                    disk->path);
        disk->state = DISK_REMOVED;
        disk->closed = true;
    }
}

static void take_if_latest(struct disk_set *set, const struct disk_roster *roster)
{
    if (roster->serial <= set->roster_serial)
        return;
    set->roster_serial = roster->serial;
    schema_pack(disk_roster_schema(), roster, g_string_truncate(set->roster, 0));
}

void disk_roster_load(struct disk_set *set, const struct chunkd_settings *settings)
{
    struct search search = {.set = set};
    set->roster = g_string_new(NULL);
    for (size_t i = 0; i < set->count; i++)
        look_into(&search, set->disks[i].path);
    for (size_t i = 0; i < search.findings_count; i++) {
        const struct disk_roster roster = search.findings[i].roster;
        for (size_t j = 0; j < roster.entries_count; j++)
            if (roster.entries[j].added)
                look_into(&search, roster.entries[j].path);
    }
    for (size_t i = 0; i < search.findings_count; i++) {
        const struct disk_roster roster = search.findings[i].roster;
        if (is_outdated(&search, &roster))
            continue;
        take_if_latest(set, &roster);
        for (size_t j = 0; j < roster.entries_count; j++)
            if (roster.host == set->host ||
                look_into(&search, roster.entries[j].path).server == roster.server)
                apply(set, settings, &roster.entries[j]);
    }
    leave_out_excluded(set);
    arena_free(&search.arena);
}

int disk_roster_check(const struct disk_set *set, const struct disk *disk, struct error *error)
{
    SCOPED_ARENA(arena);
    int code = set->roster_serial
                   ? -ENOENT
                   : read_roster(disk->path, &arena, &(struct disk_roster){0}, error);
    if (code == 0)
        return error_set(error, -EIO, "%s/" ROSTER_NAME " cannot always be read", disk->path);
    return code == -ENOENT ? 0 : code;
}

static void add_entry(struct disk_roster *roster, const struct disk *disk, struct arena *arena)
{
    bool stays = disk->state != DISK_REMOVED;
    const struct roster_entry entry = {disk->path, stays && disk->added, disk->excluded,
                                       stays && disk->draining, stays ? disk->ordered_label : ""};
    if (entry.added || entry.excluded || entry.draining || *entry.label)
        *ARENA_PUSH(arena, roster->entries) = entry;
}

/* The serial number rises only with a change, so that a start which has missed the latest roster
 * does not overrule it. It follows the clock, so that such a start's own orders do. */
static void revise(struct disk_set *set, const struct disk *newcomer)
{
    SCOPED_ARENA(arena);
    struct disk_roster roster = {
        .serial = set->roster_serial, .server = set->server, .host = set->host};
    for (size_t i = 0; i < set->count; i++)
        if (!newcomer || strcmp(newcomer->path, set->disks[i].path) != 0)
            add_entry(&roster, &set->disks[i], &arena);
    if (newcomer)
        add_entry(&roster, newcomer, &arena);
    g_autoptr(GString) packed = g_string_new(NULL);
    schema_pack(disk_roster_schema(), &roster, packed);
    if (roster.serial ? g_string_equal(packed, set->roster) : !roster.entries_count && !newcomer)
        return;
    roster.serial = MAX(roster.serial + 1, clock_to_ms(clock_wall()));
    take_if_latest(set, &roster);
}

static int write_roster(const struct disk_set *set, struct disk *disk, struct error *error)
{
    uint32_t crc = GUINT32_TO_LE(crc32c(set->roster->str, set->roster->len));
    g_autoptr(GString) bytes = g_string_new_len((const char *)&crc, sizeof crc);
    g_string_append_len(bytes, set->roster->str, (gssize)set->roster->len);
    struct disk_call call;
    disk_call_begin(&disk->timing, &call);
    int code = data_folder_write_file(&disk->folder, ROSTER_NAME, bytes->str, bytes->len, error);
    disk_call_end(&call, 0);
    if (code == 0)
        disk->roster_serial = set->roster_serial;
    return code;
}

int disk_roster_store(struct disk_set *set, struct disk *also, struct error *error)
{
    struct disk *newcomer = also == set->disks + set->count ? also : NULL;
    revise(set, newcomer);
    int code = 0;
    bool stored = false;
    for (struct disk *disk = set->disks; disk < set->disks + set->count; disk++) {
        bool takes =
            !disk->read_only && (disk == also || (disk->state == DISK_SERVING && !disk->shunned));
        if (takes && disk->roster_serial != set->roster_serial)
            code = write_roster(set, disk, error);
        stored |= disk->roster_serial == set->roster_serial;
    }
    if (code && !stored)
        return code;
    return newcomer && !newcomer->read_only ? write_roster(set, newcomer, error) : 0;
}
