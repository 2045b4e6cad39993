/* The -o list of a mount, and what of it reaches the kernel. */
#include "fuse/cli/mount_options.h"

#include <string.h>
#include <sys/mount.h>

#include "common/base/options_internal.h"
#include "tests/fuzz/fuzz.h"

static bool apply(struct mount_options *options, const char *list, bool sloppy, struct arena *arena)
{
    struct error error = {0};
    return fuzz_check_outcome(mount_options_apply(options, list, sloppy, arena, &error), -EINVAL,
                              &error);
}

static struct mount_options *defaults(struct arena *arena)
{
    struct mount_options *options = ARENA_NEW(arena, struct mount_options, 1);
    options_set_defaults(mount_options_table(), arena, options);
    return options;
}

static bool are_alike(const struct mount_options *a, const struct mount_options *b)
{
    SCOPED_ARENA(arena);
    const struct option_table *table = mount_options_table();
    for (size_t i = 0; i < table->option_count; i++)
        if (g_strcmp0(option_value_text(&table->options[i], a, &arena),
                      option_value_text(&table->options[i], b, &arena)) != 0)
            return false;
    return a->flags == b->flags;
}

/* Split as libfuse does, the list has only words that it knows; and a user gets no favours. */
static void check_kernel_list(const struct mount_options *options, bool as_root)
{
    static const char *const known[] = {
        "ro",           "rw",       "suid",       "nosuid",      "dev",          "nodev",
        "noexec",       "sync",     "dirsync",    "noatime",     "allow_other",  "allow_root",
        "auto_unmount", "context=", "fscontext=", "defcontext=", "rootcontext=", NULL};
    SCOPED_ARENA(arena);
    const char *at = mount_options_for_kernel(options, as_root, &arena);
    CHECK(g_str_has_prefix(at, options->flags & MS_RDONLY ? "ro," : "rw,"));
    for (bool more = true; more; more = *at++ == ',') {
        size_t length = strcspn(at, ",=");
        g_autofree char *name = g_strndup(at, length + (at[length] == '='));
        CHECK(g_strv_contains(known, name));
        CHECK(as_root || (strcmp(name, "suid") != 0 && strcmp(name, "dev") != 0));
        for (; *at && *at != ','; at += *at == '\\' ? 2 : 1)
            CHECK(*at != '\\' || at[1] == ',' || at[1] == '\\');
    }
}

static bool check_list(struct bytes input)
{
    SCOPED_ARENA(arena);
    g_autofree char *list = fuzz_text(input);
    struct mount_options *strict = defaults(&arena), *sloppy = defaults(&arena);
    bool accepted = apply(strict, list, false, &arena);
    if (!apply(sloppy, list, true, &arena)) {
        CHECK(!accepted);
        return false;
    }
    check_kernel_list(sloppy, true);
    check_kernel_list(sloppy, false);
    CHECK(sloppy->client.write_buffer >= 1 << 20 && sloppy->client.timeout_ms > 0);
    if (!accepted)
        return false;
    CHECK(are_alike(strict, sloppy));

    /* mount(8) repeats the words of fstab for a remount, and later words beat earlier ones. */
    CHECK(apply(sloppy, list, false, &arena) && are_alike(strict, sloppy));
    struct mount_options *overruled = defaults(&arena);
    CHECK(apply(overruled, arena_printf(&arena, "%s,ro,hard", list), false, &arena));
    CHECK(overruled->flags == (strict->flags | MS_RDONLY) && !overruled->client.soft);
    return true;
}

static void generate_list(GRand *random, GString *out)
{
    SCOPED_ARENA(arena);
    for (uint32_t count = fuzz_below(random, 8); count > 0; count--) {
        g_string_append(
            out,
            fuzz_pick(
                random,
                "ro|rw|suid|nosuid|dev|noexec|sync|dirsync|noatime|relatime|atime|user|remount|"
                "allow_other|allow_root|auto_unmount|context=\"a,suid\\\"|defaults|_netdev|x-a=b|"
                "soft|hard|soft=no|timeout=2s|writebehind|write-buffer=1GiB|rack=a "
                "b|log_level=debug",
                &arena));
        g_string_append(out, count > 1 ? fuzz_pick(random, ",|,|, |,,", &arena) : "");
    }
}

static const struct fuzz_form forms[] = {{"list", check_list, generate_list}};

static const char *const words[] = {
    ",",        "=",        "\"",    "\\",   " ",       "\n",   "-", "0",
    "options=", "context=", ",fd=3", ",dev", ",blkdev", "\xff", NULL};

const struct fuzz_target fuzz_target = {forms, G_N_ELEMENTS(forms), words, 400};
