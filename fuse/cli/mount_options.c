#include "fuse/cli/mount_options.h"

#include <glib.h>
#include <string.h>
#include <sys/mount.h>

#define AT(field) offsetof(struct mount_options, field)
#define ATIME_FLAGS (MS_NOATIME | MS_RELATIME | MS_STRICTATIME)

static const struct option_spec own_options[] = {
    {"credentials", OPTION_TEXT, AT(client.credentials), NULL, .value = "FILE",
     .help = "by default the cluster's in ~/.config/gfsfs or /etc/gfsfs"},
    {"soft", OPTION_BOOL, AT(client.soft), "false",
     .help = "fail a call with EIO once the cluster has been away for `timeout`; the default, "
             "hard, waits until it is back"},
    {"timeout", OPTION_DURATION, AT(client.timeout_ms), "30s",
     .help = "for soft, and how long umount waits", .min = 1},
    {"writebehind", OPTION_BOOL, AT(client.writebehind), "false",
     .help = "queue changes for up to 1 s; they are durable at fsync instead of at close"},
    {"direct_io", OPTION_BOOL, AT(direct_io), "false",
     .help = "read and write past the kernel's page cache, so that every descriptor is exact"},
    {"old_kernel", OPTION_BOOL, AT(old_kernel), "false",
     .help = "use no feature of the kernel that Linux 6.1 lacks"},
    {"inner_ids", OPTION_BOOL, AT(inner_ids), "false",
     .help = "in a user namespace, store its own user and group ids, and not those that they have "
             "outside it"},
    {"rack", OPTION_TEXT, AT(client.rack), NULL, .help = "this machine's, to prefer near copies",
     .value = "NAME"},
    {"zone", OPTION_TEXT, AT(client.zone), NULL, .help = "this machine's, to prefer near copies",
     .value = "NAME"},
    {"write_buffer", OPTION_SIZE, AT(client.write_buffer), "64MiB",
     .help = "memory for bytes that are written and not yet committed", .min = 1 << 20},
    {"spill_dir", OPTION_TEXT, AT(spill_dir), "/var/tmp", .value = "DIR",
     .help = "a local folder for the bytes of writes that wait while write_buffer is full"},
    {"read_cache", OPTION_SIZE, AT(client.read_cache), "64MiB",
     .help = "memory for read-ahead and bytes of chunks", .min = 1 << 20},
    {"cache_dir", OPTION_TEXT, AT(client.cache_dir), NULL,
     .help = "keep bytes that are read in this local folder, also across remounts", .value = "DIR"},
    {"cache_size", OPTION_SIZE, AT(client.cache_size), "10GiB",
     .help = "the most that cache_dir takes for this cluster and user", .min = 8 << 20},
    {"metadata_cache", OPTION_SIZE, AT(client.metadata_cache), "128MiB",
     .help = "memory for attributes, names and extents", .min = 64 << 10},
    {"connect_timeout", OPTION_DURATION, AT(connect_timeout_ms), "10s",
     .help = "how long mounting tries to reach the master; 0 for ever"},
    {"bg", OPTION_BOOL, AT(bg), "false",
     .help = "if the master is away, exit 0 and keep trying in the background"},
    {"foreground", OPTION_BOOL, AT(foreground), "false",
     .help = "stay in the foreground and log to standard error", .letter = 'f'},
    {"log_level", OPTION_CHOICE, AT(log_level), "info", .help = "the least that is logged",
     .choices = "error|warning|info|debug", .live = true},
    {"log_file", OPTION_TEXT, AT(log_file), NULL, .help = "log here instead of to syslog",
     .value = "FILE"},
    {"metrics", OPTION_TEXT, AT(metrics), NULL,
     .help = "serve /metrics for Prometheus here, without TLS; beyond loopback, write "
             "http://HOST:PORT to say that you mean it",
     .value = "HOST:PORT"},
    {"options", OPTION_TEXTS, AT(lists), NULL,
     .help = "any of the above, as in soft,write_buffer=1GiB, and the standard options of "
             "mount(8), such as ro, nosuid, allow_other and remount",
     .value = "OPTION,...", .letter = 'o'},
};

static const struct option_table table = {
    .program = "gfsfs mount",
    .usage = "HOST[:PORT][,HOST[:PORT]...]:/PATH DIR [-o OPTION,...]",
    .summary = "Mounts the cluster's directory PATH at DIR, and exits once the mount answers. The "
               "same as\n`mount -t fuse.gfsfs`, but needs no root. Unmount with `umount DIR` or "
               "`fusermount3 -u DIR`.",
    .example = "gfsfs mount 127.0.0.1:7700:/ /mnt/gfsfs -o soft,timeout=10s",
    .options = own_options,
    .option_count = G_N_ELEMENTS(own_options),
    .configurable = true,
};

/* A word with none of the fields is meant for mount(8) or systemd, or asks for what is so anyway.
 * A name that ends in '=' or '-' is a prefix. */
static const struct standard_option {
    const char *name;
    unsigned long sets, clears;
    bool forwarded;
    const char *means; /* one of gfsfs's own */
} standard_options[] = {
    {"ro", .sets = MS_RDONLY},
    {"rw", .clears = MS_RDONLY},
    {"nosuid", .sets = MS_NOSUID},
    {"suid", .clears = MS_NOSUID},
    {"nodev", .sets = MS_NODEV},
    {"dev", .clears = MS_NODEV},
    {"noexec", .sets = MS_NOEXEC},
    {"exec", .clears = MS_NOEXEC},
    {"sync", .sets = MS_SYNCHRONOUS},
    {"async", .clears = MS_SYNCHRONOUS},
    {"dirsync", .sets = MS_DIRSYNC},
    {"noatime", .sets = MS_NOATIME, .clears = ATIME_FLAGS},
    {"atime", .clears = MS_NOATIME},
    {"relatime", .sets = MS_RELATIME, .clears = ATIME_FLAGS},
    {"norelatime", .clears = MS_RELATIME},
    {"strictatime", .sets = MS_STRICTATIME, .clears = ATIME_FLAGS},
    {"nostrictatime", .clears = MS_STRICTATIME},
    {"nodiratime", .sets = MS_NODIRATIME},
    {"diratime", .clears = MS_NODIRATIME},
    {"remount", .sets = MS_REMOUNT},
    {"user", .sets = MS_NOSUID | MS_NODEV | MS_NOEXEC},
    {"users", .sets = MS_NOSUID | MS_NODEV | MS_NOEXEC},
    {"owner", .sets = MS_NOSUID | MS_NODEV},
    {"group", .sets = MS_NOSUID | MS_NODEV},
    {"allow_other", .forwarded = true},
    {"allow_root", .forwarded = true},
    {"auto_unmount", .forwarded = true},
    {"context=", .forwarded = true},
    {"fscontext=", .forwarded = true},
    {"defcontext=", .forwarded = true},
    {"rootcontext=", .forwarded = true},
    {"hard", .means = "soft=false"},
    {"fg", .means = "bg=false"},
    {"debug", .means = "log_level=debug"},
    {.name = "defaults"},
    {.name = "auto"},
    {.name = "noauto"},
    {.name = "nofail"},
    {.name = "_netdev"},
    {.name = "nouser"},
    {.name = "nousers"},
    {.name = "noowner"},
    {.name = "nogroup"},
    {.name = "lazytime"},
    {.name = "nolazytime"},
    {.name = "iversion"},
    {.name = "noiversion"},
    {.name = "nomand"},
    {.name = "silent"},
    {.name = "loud"},
    {.name = "acl"},
    {.name = "user_xattr"},
    {.name = "intr"},
    {.name = "nonempty"},
    {.name = "default_permissions"},
    {.name = "seclabel"},
    {.name = "user="},
    {.name = "comment="},
    {.name = "helper="},
    {.name = "uhelper="},
    {.name = "x-"},
    {.name = "X-"},
    /* mount(8) copies these from the mount table for a remount. */
    {.name = "user_id="},
    {.name = "group_id="},
    {.name = "max_read="},
};

const struct option_table *mount_options_table(void)
{
    return &table;
}

static const struct standard_option *find_standard(const char *word)
{
    for (size_t i = 0; i < G_N_ELEMENTS(standard_options); i++) {
        const char *name = standard_options[i].name;
        bool is_prefix = strchr("=-", name[strlen(name) - 1]);
        if (is_prefix ? g_str_has_prefix(word, name) : strcmp(word, name) == 0)
            return &standard_options[i];
    }
    return NULL;
}

static int refuse_unknown(const char *name, struct arena *arena, struct error *error)
{
    if (find_standard(name))
        return error_set(error, -EINVAL, "the mount option \"%s\" takes no value", name);
    struct option_texts known = {0};
    for (size_t i = 0; i < G_N_ELEMENTS(own_options); i++)
        *ARENA_PUSH(arena, known.items) = own_options[i].name;
    for (size_t i = 0; i < G_N_ELEMENTS(standard_options); i++)
        *ARENA_PUSH(arena, known.items) = standard_options[i].name;
    return error_set(error, -EINVAL, "unknown mount option \"%.100s\"%s", name,
                     options_suggest(name, known.items, known.items_count, "", arena));
}

static int apply_word(struct mount_options *options, const char *word, bool sloppy,
                      struct arena *arena, struct error *error)
{
    const struct standard_option *standard = find_standard(word);
    if (standard && !standard->means) {
        options->flags = (options->flags & ~standard->clears) | standard->sets;
        if (standard->forwarded)
            *ARENA_PUSH(arena, options->forwarded.items) = arena_text(arena, word);
        return 0;
    }

    g_auto(GStrv) parts = g_strsplit(standard ? standard->means : word, "=", 2);
    const struct option_spec *spec = options_find(&table, parts[0]);
    if (!spec || spec->offset == AT(lists))
        return sloppy ? 0 : refuse_unknown(parts[0], arena, error);
    *ARENA_PUSH(arena, options->own.items) = spec->name;
    int code = options_set(&table, spec->name, parts[1], arena, options, error);
    return code < 0 ? error_wrap(error, code, "bad mount option") : 0;
}

int mount_options_apply(struct mount_options *options, const char *list, bool sloppy,
                        struct arena *arena, struct error *error)
{
    g_autoptr(GString) word = g_string_new(NULL);
    bool quoted = false; /* as in context="a,b" */
    for (const char *at = list;; at++) {
        if (*at == '"')
            quoted = !quoted;
        if (*at && (quoted || *at != ',')) {
            g_string_append_c(word, *at);
            continue;
        }
        if (quoted)
            return error_set(error, -EINVAL, "the mount option %s lacks a closing quote",
                             word->str);
        const char *trimmed = g_strstrip(word->str);
        int code = *trimmed ? apply_word(options, trimmed, sloppy, arena, error) : 0;
        if (code < 0 || !*at)
            return code;
        g_string_truncate(word, 0);
    }
}

const char *mount_options_for_kernel(const struct mount_options *options, bool as_root,
                                     struct arena *arena)
{
    unsigned long flags = options->flags | (as_root ? 0 : MS_NOSUID | MS_NODEV);
    g_autoptr(GString) text = g_string_new(flags & MS_RDONLY ? "ro" : "rw");
    g_string_append(text, flags & MS_NOSUID ? ",nosuid" : ",suid");
    g_string_append(text, flags & MS_NODEV ? ",nodev" : ",dev");
    g_string_append(text, flags & MS_NOEXEC ? ",noexec" : "");
    g_string_append(text, flags & MS_SYNCHRONOUS ? ",sync" : "");
    g_string_append(text, flags & MS_DIRSYNC ? ",dirsync" : "");
    g_string_append(text, flags & MS_NOATIME ? ",noatime" : "");

    bool access_chosen = false;
    for (size_t i = 0; i < options->forwarded.items_count; i++) {
        const char *word = options->forwarded.items[i];
        access_chosen |= g_str_has_prefix(word, "allow_");
        g_string_append_c(text, ',');
        for (; *word; word++)
            g_string_append_printf(text, strchr(",\\", *word) ? "\\%c" : "%c", *word);
    }
    if (as_root && !access_chosen)
        g_string_append(text, ",allow_other");
    return arena_text(arena, text->str);
}

struct client_settings mount_options_for_client(const struct mount_options *options)
{
    struct client_settings client = options->client;
    unsigned long flags = options->flags;
    if ((flags & (MS_RELATIME | MS_STRICTATIME)) && !(flags & MS_RDONLY))
        client.atime = flags & MS_STRICTATIME ? ATIME_STRICT : ATIME_RELATIVE;
    client.nodiratime = flags & MS_NODIRATIME;
    return client;
}

const char *mount_options_credentials(const struct mount_options *options, const char *folder,
                                      struct arena *arena)
{
    const char *given = options->client.credentials;
    given = given ? given : g_getenv("GFSFS_CREDENTIALS");
    g_autofree char *absolute = given && *given ? g_canonicalize_filename(given, folder) : NULL;
    return arena_text(arena, absolute ? absolute : "");
}

void mount_options_open_log(const struct mount_options *options)
{
    bool to_syslog = !options->foreground && !options->log_file;
    log_open("gfsfs", options->log_level, to_syslog ? LOG_TARGET_SYSLOG : LOG_TARGET_STDERR);
}
