#include "fuse/mount/mount_table.h"

#include <glib.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>

#define MOUNTINFO "/proc/self/mountinfo"

enum {
    FIELD_DEVICE = 2,
    FIELD_POINT = 4,
    FIELD_OPTIONS = 5
};

/* The kernel writes blanks and backslashes as three octal digits. */
static const char *unescape(const char *field, struct arena *arena)
{
    g_autofree char *plain = g_strcompress(field);
    return arena_text(arena, plain);
}

static void add_line(const char *line, struct arena *arena, struct mount_table *table)
{
    g_auto(GStrv) fields = g_strsplit(line, " ", 0);
    size_t count = g_strv_length(fields);
    size_t dash = FIELD_OPTIONS + 1;
    while (dash < count && strcmp(fields[dash], "-") != 0)
        dash++;
    if (dash + 2 >= count)
        return;
    char *colon;
    unsigned major = (unsigned)strtoul(fields[FIELD_DEVICE], &colon, 10);
    unsigned minor = *colon ? (unsigned)strtoul(colon + 1, NULL, 10) : 0;
    *ARENA_PUSH(arena, table->entries) = (struct mount_entry){
        .device = makedev(major, minor),
        .point = unescape(fields[FIELD_POINT], arena),
        .source = unescape(fields[dash + 2], arena),
        .options = arena_text(arena, fields[FIELD_OPTIONS]),
        .is_gfsfs = strcmp(fields[dash + 1], "fuse.gfsfs") == 0,
    };
}

void mount_table_parse(const char *text, struct arena *arena, struct mount_table *table)
{
    *table = (struct mount_table){0};
    g_auto(GStrv) lines = g_strsplit(text, "\n", 0);
    for (char **line = lines; *line; line++)
        add_line(*line, arena, table);
}

int mount_table_read(struct arena *arena, struct mount_table *table, struct error *error)
{
    g_autofree char *text = NULL;
    g_autoptr(GError) failure = NULL;
    *table = (struct mount_table){0};
    if (!g_file_get_contents(MOUNTINFO, &text, NULL, &failure))
        return error_set(error, -EIO, "cannot read the mount table: %s", failure->message);
    mount_table_parse(text, arena, table);
    return 0;
}

const struct mount_entry *mount_table_at(const struct mount_table *table, const char *point)
{
    for (size_t i = table->entries_count; i-- > 0;)
        if (strcmp(table->entries[i].point, point) == 0)
            return table->entries[i].is_gfsfs ? &table->entries[i] : NULL;
    return NULL;
}

const struct mount_entry *mount_table_of(const struct mount_table *table, dev_t device)
{
    for (size_t i = 0; i < table->entries_count; i++)
        if (table->entries[i].is_gfsfs && table->entries[i].device == device)
            return &table->entries[i];
    return NULL;
}

int mount_table_canonical(const char *path, struct arena *arena, const char **canonical,
                          struct error *error)
{
    /* After a trailing slash, realpath would check the directory itself. */
    char *trimmed = arena_text(arena, path);
    for (size_t end = strlen(trimmed); end > 1 && trimmed[end - 1] == '/'; end--)
        trimmed[end - 1] = '\0';
    char *resolved = realpath(trimmed, NULL);
    if (!resolved)
        return error_from_errno(error, "%s", path);
    *canonical = arena_text(arena, resolved);
    free(resolved);
    return 0;
}
