#include "fuse/mount/flags.h"

#include <linux/fs.h>
#include <string.h>

#include "fuse/mount/mapping.h"

enum notation {
    AS_STORED,
    AS_FLAGS,  /* of FS_IOC_GETFLAGS */
    AS_XFLAGS, /* of FS_IOC_FSGETXATTR */
    NOTATIONS,
};

static const uint32_t known[][NOTATIONS] = {
    {ATTR_IMMUTABLE, FS_IMMUTABLE_FL, FS_XFLAG_IMMUTABLE},
    {ATTR_APPEND, FS_APPEND_FL, FS_XFLAG_APPEND},
    {ATTR_NODUMP, FS_NODUMP_FL, FS_XFLAG_NODUMP},
    {ATTR_NOATIME, FS_NOATIME_FL, FS_XFLAG_NOATIME},
};

/* Leaves out those that are not known. */
static uint32_t convert(uint32_t flags, enum notation from, enum notation to)
{
    uint32_t converted = 0;
    for (size_t i = 0; i < G_N_ELEMENTS(known); i++)
        converted |= flags & known[i][from] ? known[i][to] : 0;
    return converted;
}

/* Both kinds of argument begin with 32 bits of flags. */
static size_t size_of(enum notation notation)
{
    return notation == AS_FLAGS ? sizeof(uint32_t) : sizeof(struct fsxattr);
}

static void give(struct call *call, uint64_t ino, enum notation notation)
{
    struct client_stat stat;
    int code = client_getattr(call->client, &call->caller, ino, &stat);
    if (code < 0) {
        reply_code(call, code);
        return;
    }
    const struct fsxattr answer = {.fsx_xflags = convert(stat.attr.flags, AS_STORED, notation)};
    fuse_reply_ioctl(call->req, 0, &answer, size_of(notation));
}

/* The kernel has checked that the caller owns the inode, and may change i and a. */
static int set(struct call *call, uint64_t ino, enum notation notation, struct bytes argument)
{
    struct fsxattr wanted = {0};
    if (argument.length < size_of(notation))
        return -EINVAL;
    memcpy(&wanted, argument.data, size_of(notation));
    struct op_setattr setattr = {ino, SET_FLAGS,
                                 .flags = convert(wanted.fsx_xflags, notation, AS_STORED)};
    if (convert(setattr.flags, AS_STORED, notation) != wanted.fsx_xflags || wanted.fsx_projid != 0)
        return -EOPNOTSUPP;
    int code = mapping_judge(call, &(struct op){.setattr = &setattr});
    return code < 0 ? code : kernel_cache_set_flags(&call->kernel, &setattr);
}

bool flags_handle(struct call *call, uint64_t ino, unsigned command, struct bytes argument)
{
    enum notation notation =
        command == FS_IOC_GETFLAGS || command == FS_IOC_SETFLAGS ? AS_FLAGS : AS_XFLAGS;
    if (command == FS_IOC_GETFLAGS || command == FS_IOC_FSGETXATTR) {
        give(call, ino, notation);
        return true;
    }
    if (command != FS_IOC_SETFLAGS && command != FS_IOC_FSSETXATTR)
        return false;
    int code = set(call, ino, notation, argument);
    if (code < 0)
        reply_code(call, code);
    else
        fuse_reply_ioctl(call->req, 0, NULL, 0);
    return true;
}
