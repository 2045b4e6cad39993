/* Several programs on each mount change a few names and inodes in every way at once, mostly in a
 * tree that no other mount is using. So changes that write-behind queues cross those that it sends
 * at once. Now and then they stop, and the mount must describe its tree as the observer does. */
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "common/wire/acl.h"
#include "common/wire/attr_rules.h"
#include "tests/simulator/cluster/admin.h"
#include "tests/simulator/workloads/workload.h"

enum {
    BURST_MAX = 10,
    SIZE_MAX_BYTES = 9000
};

enum kind {
    DIRECTORY = 'd',
    REGULAR = 'f',
    SYMLINK = 's'
};

static struct tree {
    char root[24];
    struct mount *mount; /* the one that it is meant for */
    unsigned meddlers;   /* on that mount, in any tree */
    bool quiet;
    GString *description; /* the mount's, while it is making one */
    int code;
} trees[NODES_MAX];

static void prepare(struct mount *observer)
{
    MUST(fs_mkdir(observer, FICKLE_FOLDER));
}

/* A name starts with the letter of its kind, and a directory stays at its depth. So a call can fail
 * only because a name is absent, taken or not empty. */
static char *draw_path(const struct tree *tree, unsigned depth, enum kind kind)
{
    GString *path = g_string_new(tree->root);
    for (unsigned i = 0; i < depth; i++)
        g_string_append_printf(path, "/%c%d", DIRECTORY, dice_chance(0.3));
    g_string_append_printf(path, "/%c%u", kind, (unsigned)dice_below(kind == REGULAR ? 3 : 2));
    return g_string_free(path, false);
}

static void copy_into(struct file *file, const char *path)
{
    struct file *source;
    if (fs_open(file->mount, path, O_RDONLY, &source) < 0)
        return;
    if (source->ino != file->ino)
        fs_clone(source, file, dice_below(SIZE_MAX_BYTES), SIZE_MAX_BYTES);
    fs_close(source);
}

static void use(struct file *file, const char *other)
{
    char bytes[SIZE_MAX_BYTES];
    size_t length = dice_spread(PATTERN_MIN, sizeof bytes);
    uint64_t offset = dice_below(2) * dice_below(sizeof bytes), choice = dice_below(20);
    if (choice == 0) {
        (length % 2 ? fs_punch : fs_preallocate)(file, offset, length);
    } else if (choice == 1) {
        copy_into(file, other);
    } else if (choice == 2) {
        fs_fsync(file);
    } else if (choice < 6) {
        fiber_sleep(dice_spread(10 * US, 20 * MS));
    } else {
        pattern_fill(bytes, length, pattern_new_value(), 0);
        fs_write(file, offset, bytes, length);
    }
}

static void write_to(struct mount *mount, const char *path, const char *other)
{
    struct file *file;
    int flags = O_RDWR | (dice_chance(0.1) ? O_APPEND : 0);
    if (fs_open(mount, path, flags, &file) == -ENOENT)
        fs_open(mount, path, flags | O_CREAT, &file);
    if (!file)
        return;
    do
        use(file, other);
    while (dice_chance(0.4));
    fs_close(file);
}

static void make(struct mount *mount, const char *path, const char *other, enum kind kind)
{
    if (kind == DIRECTORY)
        fs_mkdir(mount, path);
    else if (kind == SYMLINK)
        fs_symlink(mount, path, "elsewhere");
    else
        write_to(mount, path, other);
}

/* ACLs change the mode, and default ones what is made in a directory. */
static void mark(struct mount *mount, const char *path, enum kind kind)
{
    static const char *const names[] = {"trusted.mark", "security.mark", CAPABILITY_XATTR,
                                        ACL_ACCESS_XATTR, ACL_DEFAULT_XATTR};
    static const uint16_t tags[] = {ACL_USER_OBJ, ACL_GROUP_OBJ, ACL_MASK, ACL_OTHER};
    struct {
        struct posix_acl_xattr_header header;
        struct posix_acl_xattr_entry entries[G_N_ELEMENTS(tags)];
    } acl = {.header = {GUINT32_TO_LE(POSIX_ACL_XATTR_VERSION)}};
    size_t count = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(tags); i++)
        if (tags[i] != ACL_MASK || dice_chance(0.7))
            acl.entries[count++] = (struct posix_acl_xattr_entry){
                GUINT16_TO_LE(tags[i]), GUINT16_TO_LE((uint16_t)dice_below(8)), UINT32_MAX};
    struct op_setxattr op = {.name = names[dice_below(kind == DIRECTORY ? 5
                                                      : kind == REGULAR ? 4
                                                                        : 2)],
                             .remove = dice_chance(0.3)};
    if (!op.remove)
        op.value = (struct bytes){(uint8_t *)&acl, sizeof acl.header + count * sizeof *acl.entries};
    fs_setxattr(mount, path, op);
}

static void alter(struct mount *mount, const char *path, const char *other, enum kind kind)
{
    uint64_t choice = dice_below(kind == DIRECTORY ? 12 : kind == SYMLINK ? 14 : 15);
    uint64_t way = dice_below(8); /* of renaming */
    if (choice < 4)
        fs_remove(mount, dice_chance(0.7) ? path : other, kind == DIRECTORY);
    else if (choice < 7)
        fs_rename_as(mount, path, other,
                     (struct op_rename){.exchange = way == 0, .no_replace = way == 1});
    else if (choice < 10)
        fs_setattr(mount, path,
                   &(struct op_setattr){.set = dice_chance(0.5) ? SET_MODE : SET_MTIME,
                                        .mode = S_IRWXU | (uint32_t)dice_below(S_IXUSR),
                                        .mtime.tv_sec = (time_t)pattern_new_value()});
    else if (choice < 12)
        mark(mount, path, kind);
    else if (choice < 14)
        fs_link(mount, path, other);
    else
        fs_setattr(mount, path,
                   &(struct op_setattr){.set = SET_SIZE,
                                        .size = dice_below(2) * dice_below(SIZE_MAX_BYTES)});
}

static void meddle(struct mount *mount, const struct tree *tree)
{
    enum kind kind = dice_chance(0.25) ? DIRECTORY : dice_chance(0.1) ? SYMLINK : REGULAR;
    unsigned depth = dice_chance(kind == DIRECTORY ? 0.2 : 0.5);
    g_autofree char *path = draw_path(tree, depth, kind);
    g_autofree char *other = draw_path(tree, kind == DIRECTORY ? depth : dice_below(3), kind);
    /* As the kernel does, it mostly looks first. A call that is bound to fail is never queued. */
    bool absent = dice_chance(0.9) && fs_attr(mount, path, &(struct attr){0}) == -ENOENT;
    /* Never in haste, or bytes might still be on their way during a comparison. */
    if (absent || dice_chance(kind == REGULAR ? 0.2 : 0.05)) {
        make(mount, path, other, kind);
        return;
    }
    struct mount hasty = mount_in_haste(mount, dice_spread(MS, SECOND));
    bool hurries = dice_chance((double)knob_number("haste_percent", "0|5|30") / 100);
    alter(hurries ? &hasty : mount, path, other, kind);
}

static void step(struct worker *worker)
{
    struct mount *mount = worker->mount;
    struct tree *own = &trees[node_current()->index];
    if (own->mount != mount) {
        g_snprintf(own->root, sizeof own->root, FICKLE_FOLDER "/%s", node_current()->name);
        own->mount = mount;
        own->meddlers = 0;
    }
    const struct tree *tree = dice_chance(0.02) ? &trees[node_draw(NODE_MOUNT)->index] : own;
    if (own->quiet || !tree->mount)
        return;
    own->meddlers++;
    if (fs_attr(mount, tree->root, &(struct attr){0}) == -ENOENT)
        fs_mkdir(mount, tree->root);
    for (uint64_t left = dice_spread(1, BURST_MAX); left > 0; left--)
        meddle(mount, tree);
    own->meddlers--;
}

static int describe_bytes(struct mount *mount, const char *path, uint64_t size, GString *text)
{
    struct file *file;
    int code = fs_open(mount, path, O_RDONLY, &file);
    if (code)
        return code;
    g_autoptr(GString) bytes = g_string_new(NULL);
    code = fs_read(file, 0, size + 1, bytes);
    fs_close(file);
    g_string_append_printf(text, ", %zu bytes with the hash %x", bytes->len, g_string_hash(bytes));
    return code;
}

static int describe_xattrs(struct mount *mount, const char *path, GString *text)
{
    g_autoptr(GString) names = g_string_new(NULL);
    int code = fs_getxattr(mount, path, NULL, names);
    for (size_t at = 0; code == 0 && at < names->len; at += strlen(names->str + at) + 1) {
        g_autoptr(GString) value = g_string_new(NULL);
        code = fs_getxattr(mount, path, names->str + at, value);
        g_string_append_printf(text, ", %s with the hash %x", names->str + at,
                               g_string_hash(value));
    }
    return code;
}

static int describe(struct mount *mount, const char *path, GString *text)
{
    struct attr attr;
    int code = fs_attr(mount, path, &attr);
    if (code)
        return code;
    g_string_append_printf(
        text,
        "\n  %s: inode %" PRIu64 " version %" PRIu64 ", mode %o, %u links, "
        "size %" PRIu64 ", %" PRIu64 " allocated, %u xattrs, policy %u, parent %" PRIu64
        ", mtime %ld.%09ld, ctime %ld.%09ld",
        path, attr.ino, attr.version, attr.mode, attr.nlink, attr.size, attr_used_bytes(&attr),
        attr.xattr_count, attr.policy, attr.parent, attr.mtime.tv_sec, attr.mtime.tv_nsec,
        attr.ctime.tv_sec, attr.ctime.tv_nsec);
    if (attr.xattr_count > 0 && (code = describe_xattrs(mount, path, text)) < 0)
        return code;
    if (!S_ISDIR(attr.mode))
        return S_ISREG(attr.mode) ? describe_bytes(mount, path, attr.size, text) : 0;
    g_autoptr(GPtrArray) names = g_ptr_array_new_with_free_func(g_free);
    code = fs_list(mount, path, names);
    for (guint i = 0; code == 0 && i < names->len; i++) {
        g_autofree char *below = g_build_filename(path, names->pdata[i], NULL);
        code = describe(mount, below, text);
    }
    return code;
}

static void describe_own(void *context)
{
    struct tree *tree = context;
    tree->code = describe(tree->mount, tree->root, tree->description);
    tree->description = NULL;
}

/* Versions only rise, so if the observer sees the same before and after, nothing has changed. */
static void compare(struct tree *tree, struct mount *observer)
{
    const struct witness *witness = tree->mount->witness;
    g_autoptr(GString) before = g_string_new(NULL), after = g_string_new(NULL);
    g_autoptr(GString) own = g_string_new(NULL);
    while (witness_is_alive(witness) && tree->meddlers)
        fiber_sleep(20 * MS);
    if (describe(observer, tree->root, before) < 0 || !witness_is_alive(witness))
        return;
    tree->description = own;
    fiber_start(witness->node, describe_own, tree);
    while (witness_is_alive(witness) && tree->description)
        fiber_sleep(20 * MS);
    if (!witness_is_alive(witness) || call_is_in_doubt(tree->code) ||
        describe(observer, tree->root, after) < 0 || !g_string_equal(before, after))
        return;
    REQUIRE(g_string_equal(own, after), "stale-read", "%s sees%s\nand the observer%s",
            witness->node->name, own->str, after->str);
}

/* A restore is the master's own doing, and crosses the mount's changes in yet another way. */
static void turn_back(const struct tree *tree, struct mount *observer)
{
    SCOPED_ARENA(arena);
    struct attr root;
    if (fs_attr(observer, tree->root, &root) < 0)
        return;
    const struct route *route = !root.has_snapshots ? route_snapshot_create()
                                : dice_chance(0.6)  ? route_snapshot_restore()
                                                    : route_snapshot_delete();
    admin_call(route, &(struct snapshot_request){.ino = root.ino, .name = "old", .id = random_id()},
               arena_alloc(&arena, route->reply()->size), &arena);
}

static void administer(struct mount *observer)
{
    struct tree *tree = &trees[node_draw(NODE_MOUNT)->index];
    if (tree->mount && dice_chance(0.1))
        turn_back(tree, observer);
    if (!tree->mount || dice_chance(0.6))
        return;
    tree->quiet = true;
    compare(tree, observer);
    tree->quiet = false;
}

static void wind_up(struct mount *observer)
{
    FOR_EACH_NODE (node, NODE_MOUNT)
        if (trees[node->index].mount)
            compare(&trees[node->index], observer);
}

const struct workload workload_meddling = {prepare, step, .workers = 4, .administer = administer,
                                           .wind_up = wind_up};
