/* Every message and route, declared once for both sides. schema.h explains the notation.
 *
 * MESSAGE(x) gives `struct x` and `x_schema()`. ROUTE(x, ...) gives `route_x()`; its last
 * argument says who may call it: see `enum access`. */
#pragma once

#include "common/wire/principal.h"
#include "common/wire/schema.h"

#define PROTOCOL_VERSION 1
#define DEFAULT_MASTER_PORT 7700

#define ROOT_INO UINT64_C(1)
#define NAME_LENGTH_MAX 255
#define TARGET_LENGTH_MAX 4095
#define FILE_SIZE_MAX (UINT64_C(1) << 62)
#define XATTR_VALUE_MAX 65536
#define XATTR_TOTAL_MAX (1 << 20) /* names and values of one inode; the names alone fit 64 KiB */
#define POSITION_LEAP (UINT64_C(1) << 32) /* of the log, at least, in a store that is rebuilt */
#define CHAIN_MAX 8
#define DAMAGED_SLICES_MAX 8 /* in a chunk_report; a list this long may leave later ones out */
#define BATCH_OPS_MAX 4096
#define COMMIT_EXTENTS_MAX 16384
#define NOTED_READS_MAX 1024

#define ACCOUNT_CLUSTER UINT64_C(0)
#define CREDIT_MAX (512 << 20)     /* that a session gets in an account ahead of need */
#define CREDIT_NEED_MAX (64 << 20) /* in one request */

/* What a lease covers. */
enum {
    LEASE_READ = 1,      /* attributes, extents, xattrs, and the names in a directory */
    LEASE_NAME = 2,      /* that no name which leads to this inode goes away */
    LEASE_EXCLUSIVE = 4, /* that no other session reads or changes the inode */
    LEASE_ALL = 7,
};

enum {
    SET_MODE = 1,
    SET_UID = 2,
    SET_GID = 4,
    SET_SIZE = 8,
    SET_ATIME = 16,
    SET_MTIME = 32,
    SET_FLAGS = 64 /* only by itself */
};

/* attr.flags. The first four are i, a, d and A of chattr(1). */
enum {
    ATTR_IMMUTABLE = 1,
    ATTR_APPEND = 2,
    ATTR_NODUMP = 4,
    ATTR_NOATIME = 8,
    ATTR_UNNAMED = 16,  /* made with O_TMPFILE, and never given a name */
    ATTR_MIRRORED = 32, /* never stored: a view shows it of a file in the destination of a mirror */
};
#define ATTR_PROTECTED ((uint32_t)(ATTR_IMMUTABLE | ATTR_APPEND))
#define ATTR_INHERITED ((uint32_t)(ATTR_NODUMP | ATTR_NOATIME))
#define ATTR_SETTABLE (ATTR_PROTECTED | ATTR_INHERITED)

/* A replay needs two sound copies to go by. With a shorter chain it would have to wait whenever one
 * machine dies with both a mount and a chunkserver. */
enum {
    TAIL_CHAIN_MIN = 3
};

enum {
    LOCK_TYPE_NONE,
    LOCK_TYPE_SHARED,
    LOCK_TYPE_EXCLUSIVE
};

/* A POST of one JSON message that is answered with another. */
struct route {
    const char *path;
    const struct schema *(*request)(void);
    const struct schema *(*reply)(void);
    enum json_style style; /* of the reply */
    enum access access;
};

// clang-format off
#define MESSAGE(name) const struct schema *name##_schema(void); struct name {
#define END(name) };
#define BOOL(x) bool x;
#define U32(x) uint32_t x;
#define U64(x) uint64_t x;
#define ID(x) uint64_t x;
#define REAL(x) double x;
#define CODE(x) int x;
#define TIME(x) struct timespec x;
#define TEXT(x) const char *x;
#define BYTES(x) struct bytes x;
#define ONE(type, x) struct type x;
#define OPT(type, x) struct type *x;
#define LIST(type, x) struct type *x; size_t x##_count;
#define U64S(x) uint64_t *x; size_t x##_count;
#define IDS(x) uint64_t *x; size_t x##_count;
#define TEXTS(x) const char **x; size_t x##_count;
#define ROUTE(name, path, request, reply, style, access) const struct route *route_##name(void);
#include "common/messages/all.def"
// clang-format on
