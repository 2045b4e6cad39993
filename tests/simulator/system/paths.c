/* The calls that take the name of a file. */
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#include "tests/simulator/system/descriptors.h"
#include "tests/simulator/system/own.h"
#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/node.h"
#include "tests/simulator/world/trace.h"

struct place {
    struct inode *folder;
    char name[NAME_MAX + 1];
    struct inode *inode; /* NULL if the name is free */
};

static int find(int at, const char *path, struct place *place)
{
    bool absolute = *path == '/' || at == AT_FDCWD;
    *place =
        (struct place){.inode = absolute ? node_current()->drive->root : descriptor_get(at)->inode};
    for (size_t length; (length = strcspn(path += strspn(path, "/"), "/")); path += length) {
        if (!place->inode || !place->inode->names)
            return place->inode ? -ENOTDIR : -ENOENT;
        if (length == 1 && *path == '.')
            continue;
        g_strlcpy(place->name, path, MIN(length + 1, sizeof place->name));
        place->folder = place->inode;
        place->inode = g_tree_lookup(place->folder->names, place->name);
    }
    return 0;
}

static int find_existing(int at, const char *path, struct place *place)
{
    int code = find(at, path, place);
    return code == 0 && !place->inode ? -ENOENT : code;
}

static int make(int at, const char *path, bool folder, struct place *place)
{
    struct drive *drive = node_current()->drive;
    int failure = drive_access(drive, false), code = find(at, path, place);
    if (code || place->inode)
        return code ? code : -EEXIST;
    if (failure || drive_free_bytes(drive) == 0)
        return failure ? failure : -ENOSPC;
    place->inode = inode_new(drive, folder);
    folder_change(place->folder, NULL, place->name, place->inode);
    return 0;
}

int OWN(openat64)(int at, const char *path, int flags)
{
    struct place place;
    fiber_preempt();
    int code = flags & O_CREAT ? make(at, path, false, &place) : find_existing(at, path, &place);
    if (code == -EEXIST && !(flags & O_EXCL))
        code = 0;
    if (code == 0 && flags & O_DIRECTORY && !place.inode->names)
        code = -ENOTDIR;
    if (code)
        return (int)own_result(code);
    if (flags & O_TRUNC)
        file_resize(place.inode, 0);
    return descriptor_new(place.inode, flags);
}

int OWN(open64)(const char *path, int flags)
{
    return OWN(openat64)(AT_FDCWD, path, flags);
}
OWN_ALSO(open, open64);

int OWN(mkdirat)(int at, const char *path)
{
    return (int)own_result(make(at, path, true, &(struct place){0}));
}

int OWN(mkdir)(const char *path)
{
    return OWN(mkdirat)(AT_FDCWD, path);
}

int OWN(g_mkdir_with_parents)(const char *path)
{
    g_autofree char *prefix = g_strdup(path);
    int code = 0;
    for (size_t end = 0; (code == 0 || code == -EEXIST) && path[end];) {
        end += strspn(path + end, "/");
        end += strcspn(path + end, "/");
        g_strlcpy(prefix, path, end + 1);
        code = make(AT_FDCWD, prefix, true, &(struct place){0});
    }
    return (int)own_result(code == -EEXIST ? 0 : code);
}

int OWN(unlinkat)(int at, const char *path)
{
    struct place place;
    int code = drive_access(node_current()->drive, false);
    if (code == 0 && (code = find_existing(at, path, &place)) == 0)
        folder_change(place.folder, place.name, NULL, NULL);
    return (int)own_result(code);
}

int OWN(unlink)(const char *path)
{
    return OWN(unlinkat)(AT_FDCWD, path);
}

int OWN(renameat)(int from_at, const char *from_path, int to_at, const char *to_path)
{
    struct place from, to;
    int code = drive_access(node_current()->drive, false);
    if (code || (code = find_existing(from_at, from_path, &from)) ||
        (code = find(to_at, to_path, &to)))
        return (int)own_result(code);
    REQUIRE(from.folder == to.folder, "unsupported", "renaming %s into another folder", from_path);
    folder_change(to.folder, from.name, to.name, from.inode);
    return 0;
}

int OWN(fstatat64)(int at, const char *path, struct stat *status)
{
    struct place place;
    fiber_preempt();
    int code = find_existing(at, path, &place);
    if (code == 0)
        inode_describe(place.inode, status);
    return (int)own_result(code);
}

int OWN(stat64)(const char *path, struct stat *status)
{
    return OWN(fstatat64)(AT_FDCWD, path, status);
}
OWN_ALSO(lstat64, stat64);

int OWN(statx)(int at, const char *path, int flags, unsigned mask, struct statx *status)
{
    struct place place;
    int code = find_existing(at, path, &place);
    if (code == 0)
        *status = (struct statx){.stx_mask = STATX_INO, .stx_ino = place.inode->number};
    return (int)own_result(code);
}

int OWN(faccessat)(int at, const char *path)
{
    return OWN(fstatat64)(at, path, &(struct stat){0});
}

int OWN(access)(const char *path)
{
    return OWN(faccessat)(AT_FDCWD, path);
}

struct listing {
    GPtrArray *names; /* that are yet to be read, in no order */
    struct dirent entry;
};

struct listing *OWN(opendir)(const char *path)
{
    struct place place;
    int code = find_existing(AT_FDCWD, path, &place);
    if (code || !place.inode->names) {
        own_result(code ? code : -ENOTDIR);
        return NULL;
    }
    struct listing *listing = g_new0(struct listing, 1);
    listing->names = g_ptr_array_new_with_free_func(g_free);
    for (GTreeNode *at = g_tree_node_first(place.inode->names); at; at = g_tree_node_next(at))
        g_ptr_array_add(listing->names, g_strdup(g_tree_node_key(at)));
    return listing;
}

struct dirent *OWN(readdir64)(struct listing *listing)
{
    if (listing->names->len == 0)
        return NULL;
    guint index = (guint)dice_below(listing->names->len);
    g_strlcpy(listing->entry.d_name, listing->names->pdata[index], sizeof listing->entry.d_name);
    g_ptr_array_remove_index_fast(listing->names, index);
    return &listing->entry;
}

int OWN(closedir)(struct listing *listing)
{
    g_ptr_array_unref(listing->names);
    g_free(listing);
    return 0;
}

void *OWN(fopen64)(const char *path)
{
    const char *text = node_current()->configuration;
    REQUIRE(text && strcmp(path, CONFIGURATION_PATH) == 0, "unsupported",
            "%s is opened as a stream", path);
    return fmemopen((char *)text, strlen(text), "r");
}
