#include "fuse/cli/mount_description.h"

#include <string.h>

#include "common/base/options_internal.h"

/* NULL if it is not set. */
static const char *value_of(const struct option_spec *spec, const struct mount_options *options,
                            struct arena *arena)
{
    if (spec->kind == OPTION_TEXTS)
        return NULL;
    if (spec->kind == OPTION_TEXT)
        return *(const char *const *)((const char *)options + spec->offset);
    return option_value_text(spec, options, arena);
}

const char *mount_describe(const struct mount_options *options, struct arena *arena)
{
    const struct option_table *table = mount_options_table();
    g_autoptr(GString) text = g_string_new(GFSFS_VERSION);
    for (size_t i = 0; i < table->option_count; i++) {
        const char *value = value_of(&table->options[i], options, arena);
        g_autofree char *escaped = value ? g_strescape(value, NULL) : NULL;
        if (escaped)
            g_string_append_printf(text, "\n%s=%s", table->options[i].name, escaped);
    }
    return arena_text(arena, text->str);
}

int mount_read_description(const char *description, struct arena *arena,
                           struct mount_options *options, struct error *error)
{
    const struct option_table *table = mount_options_table();
    g_auto(GStrv) lines = g_strsplit(description, "\n", 0);
    int code = 0;
    options_set_defaults(table, arena, options);
    for (char **line = lines; code == 0 && *line; line++) {
        g_auto(GStrv) parts = g_strsplit(*line, "=", 2);
        if (!parts[0] || !parts[1] || !options_find(table, parts[0]))
            continue;
        g_autofree char *value = g_strcompress(parts[1]);
        code = options_set(table, parts[0], arena_text(arena, value), arena, options, error);
    }
    return code;
}

int mount_check_change(const struct mount_options *before, const struct mount_options *after,
                       const char *lists, struct error *error)
{
    static const char *const fixed[] = {"credentials", "old_kernel", "inner_ids", "spill_dir",
                                        "foreground"};
    SCOPED_ARENA(arena);
    for (size_t i = 0; i < G_N_ELEMENTS(fixed); i++) {
        const struct option_spec *spec = options_find(mount_options_table(), fixed[i]);
        if (g_strcmp0(value_of(spec, before, &arena), value_of(spec, after, &arena)) != 0)
            return error_set(error, -EINVAL,
                             "a restart cannot change %s; unmount it and mount it again", fixed[i]);
    }
    /* An option may set flags, or clear them. */
    struct mount_options none = {0}, all = {.flags = ULONG_MAX};
    mount_options_apply(&none, lists, true, &arena, NULL);
    mount_options_apply(&all, lists, true, &arena, NULL);
    if (none.flags != 0 || all.flags != ULONG_MAX || none.forwarded.items_count > 0)
        return error_set(error, -EINVAL,
                         "a restart changes only the options of gfsfs itself; for ro, nosuid and "
                         "their like, use `mount -o remount`");
    return 0;
}
