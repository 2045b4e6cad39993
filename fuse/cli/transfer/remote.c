/* Permissions, directories and listings. remote_path.c has the rest of remote.h. */
#include "fuse/cli/transfer/remote.h"

#include <inttypes.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/wire/acl.h"
#include "common/wire/names.h"

int remote_lookup(struct transfer *transfer, uint64_t parent, const char *name, struct attr *attr)
{
    struct client_stat stat;
    int code = client_lookup(transfer->client, CALLER(transfer), parent, name, &stat);
    *attr = code == 0 ? stat.attr : (struct attr){0};
    return code == -ENOENT ? 0 : code;
}

static const char *describe_access(const struct attr *inode, uint32_t wanted)
{
    if (!S_ISDIR(inode->mode))
        return wanted & W_OK ? "write to the file" : "read the file";
    if (wanted & W_OK)
        return "write to the directory";
    return wanted & R_OK ? "list the directory" : "enter a directory on the way";
}

int remote_check_access(struct transfer *transfer, const struct attr *inode, uint32_t wanted,
                        struct error *error)
{
    if (transfer->actor.uid == 0)
        return 0;
    g_autoptr(GString) value = g_string_new(NULL);
    int code = inode->xattr_count == 0 ? 0
                                       : client_getxattr(transfer->client, CALLER(transfer),
                                                         inode->ino, ACL_ACCESS_XATTR, value);
    if (code < 0 && code != -ENODATA)
        return code;
    const struct bytes acl = {(const uint8_t *)value->str, value->len};
    if ((acl.length == 0 || acl_check(acl, NULL) == 0) &&
        acl_allows(acl, inode, &transfer->actor, wanted))
        return 0;
    return error_set(error, -EACCES,
                     "permission denied: user %u may not %s, which has mode %03o; ask its owner, "
                     "user %u",
                     transfer->actor.uid, describe_access(inode, wanted), inode->mode & ALLPERMS,
                     inode->uid);
}

int remote_check_name(struct transfer *transfer, const struct attr *directory,
                      const struct attr *occupant, struct error *error)
{
    uint32_t uid = transfer->actor.uid;
    int code = remote_check_access(transfer, directory, W_OK | X_OK, error);
    if (code < 0 || !occupant || !occupant->ino || !(directory->mode & S_ISVTX) || uid == 0 ||
        uid == directory->uid || uid == occupant->uid)
        return code;
    return error_set(error, -EPERM,
                     "permission denied: it is in a sticky directory; ask its owner, user %u",
                     occupant->uid);
}

int remote_make_directory(struct transfer *transfer, const struct attr *parent, const char *name,
                          uint32_t mode, struct attr *made, struct error *error)
{
    const struct op_create create = {.parent = parent->ino,
                                     .name = name,
                                     .mode = S_IFDIR | mode,
                                     .umask = transfer->umask & ~(uint32_t)S_IRWXU,
                                     .uid = transfer->actor.uid,
                                     .gid = (uint32_t)transfer->actor.groups[0]};
    struct client_stat stat;
    int code = remote_check_name(transfer, parent, NULL, error);
    if (code == 0)
        code = client_create(transfer->client, CALLER(transfer), &create, &stat, NULL, NULL);
    if (code == 0)
        *made = stat.attr;
    return code;
}

struct page_entry {
    const char *name;
    struct attr attr; /* its `ino` is 0 if the client did not have it at hand */
};

struct page {
    struct arena arena;
    struct page_entry *entries;
    size_t entries_count;
    uint64_t cookie;
};

static bool take_entry(void *context, const struct entry *entry, uint64_t cookie,
                       const struct client_stat *stat)
{
    struct page *page = context;
    *ARENA_PUSH(&page->arena, page->entries) = (struct page_entry){
        arena_text(&page->arena, entry->name), stat ? stat->attr : (struct attr){0}};
    page->cookie = MAX(page->cookie, cookie);
    return true;
}

static int visit_page(struct transfer *transfer, uint64_t directory, struct page *page,
                      remote_visitor visit, void *context, struct error *error)
{
    for (size_t i = 0; i < page->entries_count; i++)
        if (name_check(page->entries[i].name, NULL) < 0)
            return error_set(
                error, -EPROTO,
                "the master lists the impossible name \"%.100s\" in it; run `gfsfs fsck`",
                page->entries[i].name);
    for (size_t i = 0; i < page->entries_count; i++) {
        struct page_entry *entry = &page->entries[i];
        int code = transfer_is_stopping(transfer) ? -EINTR : 0;
        if (code == 0 && !entry->attr.ino)
            code = remote_lookup(transfer, directory, entry->name, &entry->attr);
        if (code < 0)
            return code;
        if (entry->attr.ino) /* or else it has just been removed */
            visit(context, entry->name, &entry->attr);
    }
    return 0;
}

int remote_list(struct transfer *transfer, const struct attr *directory, remote_visitor visit,
                void *context, struct error *error)
{
    int code = remote_check_access(transfer, directory, R_OK | X_OK, error);
    struct listing *listing = client_listing_open(transfer->client, directory->ino);
    for (uint64_t from = NAME_COOKIE_FIRST; code == 0;) {
        struct page page = {0};
        code = client_list(transfer->client, CALLER(transfer), listing, from,
                           &(struct listing_reader){true, take_entry, &page});
        if (code == 0)
            code = visit_page(transfer, directory->ino, &page, visit, context, error);
        arena_free(&page.arena);
        if (page.entries_count == 0)
            break;
        from = page.cookie;
    }
    client_listing_close(transfer->client, listing);
    return code;
}
