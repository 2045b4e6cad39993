/* Gives one inode of a destination the bytes, xattrs and attributes that it has at the source. */
#include <string.h>
#include <sys/stat.h>

#include "master/state/mirror/end.h"
#include "master/state/notes.h"
#include "master/state/policies.h"
#include "master/store/extents.h"
#include "master/store/inodes.h"
#include "master/store/tree/page.h"

enum {
    SHA256_BYTES = 32
};

static int get_inode(struct apply *apply, uint64_t ino, const struct mirror_step *step,
                     struct inode_row *inode)
{
    int code = inodes_get(apply->txn, ino, apply->arena, inode, apply->error);
    if (code == 0 && (inode->attr.mode & S_IFMT) != (step->attr->mode & S_IFMT))
        return error_set(apply->error, -EUCLEAN, "a file has another type than at the source");
    return code;
}

static void cut(struct txn *txn, struct attr *file, uint64_t from, uint64_t to, size_t *budget)
{
    struct extent_walk walk;
    uint64_t reached = from;
    extents_of_file(&walk, txn, file->ino, from);
    for (; from<to && * budget> 0 && extents_next(&walk) && walk.extent.offset < to; (*budget)--)
        reached = MIN(walk.extent.offset + walk.extent.length, to);
    extents_cut(txn, file, from, reached);
}

int mirror_clear_ranges(struct apply *apply, uint64_t ino, const struct mirror_step *step,
                        size_t *budget)
{
    struct inode_row file;
    int code = get_inode(apply, ino, step, &file);
    if (code < 0)
        return code;
    uint64_t allocated = file.attr.allocated;
    cut(apply->txn, &file.attr, step->attr->size, file.attr.size, budget);
    for (const struct changed_range *range = step->ranges;
         range < step->ranges + step->ranges_count; range++)
        cut(apply->txn, &file.attr, range->offset, range->offset + range->length, budget);
    if (file.attr.allocated != allocated)
        inodes_put(apply->txn, &file, INODE_NEW_DATA);
    return 0;
}

/* The file shares the draft's extents, so no byte is written twice. */
static int fill_range(struct apply *apply, struct attr *file, const struct changed_range *range,
                      struct staged_bytes *staged)
{
    if (staged->count == 0 || *staged->offsets > FILE_SIZE_MAX)
        return error_set(apply->error, -EINVAL, "staged: a range has no offset");
    uint64_t from = *staged->offsets++, to = from + range->length, at = from;
    staged->count--;
    struct extent_walk walk;
    extents_of_file(&walk, apply->txn, staged->draft, from);
    while (at < to && extents_next(&walk) && walk.extent.offset <= at) {
        struct extent extent = extents_clip(&walk.extent, at, to);
        at += extent.length;
        extent.offset = extent.offset - from + range->offset;
        extents_put(apply->txn, file, &extent);
        policies_note_chunk(apply->txn, extent.chunk, file->policy);
    }
    return at == to ? 0 : error_set(apply->error, -EIO, "some bytes of a page have not arrived");
}

/* It may have inherited an ACL that the source's inode has since lost. */
static int match_xattrs(struct apply *apply, const struct attr *inode,
                        const struct mirror_step *step)
{
    g_autoptr(GHashTable) lacking = g_hash_table_new(g_str_hash, g_str_equal);
    for (size_t i = 0; i < step->xattrs_count; i++)
        g_hash_table_insert(lacking, (char *)step->xattrs[i].name, &step->xattrs[i].value);
    int code = 0;
    struct scan scan;
    scan_start(&scan, apply->txn, TABLE_XATTRS, KEY(inode->ino), 1);
    while (code == 0 && inode->xattr_count > 0 && scan_next(&scan)) {
        struct xattr_row own;
        scan_row(&scan, apply->arena, &own);
        const char *name = key_name(&scan.key, 1);
        const struct bytes *wanted = g_hash_table_lookup(lacking, name);
        if (wanted && bytes_compare(*wanted, own.value) == 0)
            g_hash_table_remove(lacking, name);
        else
            code = apply_setxattr(
                apply, &(struct op_setxattr){.ino = inode->ino, .name = name, .remove = true});
    }
    for (const struct xattr *xattr = step->xattrs;
         code == 0 && xattr < step->xattrs + step->xattrs_count; xattr++)
        if (g_hash_table_contains(lacking, xattr->name))
            code = apply_setxattr(apply, &(struct op_setxattr){.ino = inode->ino,
                                                               .name = xattr->name,
                                                               .value = xattr->value});
    return code;
}

int mirror_refresh(struct apply *apply, uint64_t ino, const struct mirror_step *step,
                   struct staged_bytes *staged)
{
    const struct attr *wanted = step->attr;
    struct inode_row inode;
    struct attr *attr = &inode.attr;
    int code = get_inode(apply, ino, step, &inode);
    if (code == 0)
        code = match_xattrs(apply, attr, step);
    if (code == 0)
        code = get_inode(apply, ino, step, &inode);
    for (size_t i = 0; code == 0 && i < step->ranges_count; i++)
        code = step->ranges[i].hole ? 0 : fill_range(apply, attr, &step->ranges[i], staged);
    if (code < 0)
        return code;

    bool data = S_ISREG(attr->mode) && (step->ranges_count > 0 || attr->size != wanted->size);
    if (data) {
        extents_cut(apply->txn, attr, wanted->size, attr->size);
        attr->size = wanted->size;
    }
    attr->mode = wanted->mode & (S_IFMT | ALLPERMS);
    attr->uid = wanted->uid;
    attr->gid = wanted->gid;
    attr->atime = wanted->atime;
    attr->mtime = wanted->mtime;
    attr->ctime = wanted->ctime;
    attr->birth = wanted->birth;
    attr->flags = wanted->flags & ATTR_SETTABLE;
    inodes_put(apply->txn, &inode, data ? INODE_NEW_DATA : INODE_CHANGED);
    if (step->whole && step->sha256.length == SHA256_BYTES && S_ISREG(attr->mode)) {
        inode.sha256 = step->sha256;
        inodes_poke(apply->txn, &inode);
    }
    notes_add_inode(apply, data ? "write" : "attrib", &inode);
    return 0;
}
