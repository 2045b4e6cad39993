/* Replies that carry attributes, and taking those back. */
#pragma once

#include "fuse/client/client.h"

struct cached_inode;
struct kernel_cache;
struct kernel_call;

struct cached_attr {
    uint64_t until_ms;       /* by when the kernel's copy has expired, on clock_awake_ms */
    uint32_t changes;        /* to tell whether a drop was the last word */
    uint32_t mode, uid, gid; /* as last told */
    uint64_t size, version;  /* likewise; `version` is a foreign_version */
    bool blockless;          /* told of a size and no blocks */
    bool acl_unleased;       /* an ACL was given without a lease, and is kept with the attributes */
    uint64_t moment_ms;      /* by when that of REPLY_CREATED is over; 0 if nobody has had to ask */
    bool acl_is_last;        /* since an ACL was given, there has been no open and no other reply */
};

enum attr_reply {
    REPLY_PLAIN,    /* the kernel ignores it if the inode was disturbed (size.h) */
    REPLY_FOR_SIZE, /* the same, and a read or a seek is waiting for i_size */
    REPLY_FORCED,   /* the kernel takes it regardless, so it may not cache it */
    REPLY_CREATED,  /* the same, but for a moment it may: see attributes_drop */
};

/* Whether the reply can be sent as it is. */
bool attributes_are_safe(struct kernel_cache *cache, const struct cached_inode *inode,
                         const struct client_stat *stat, enum attr_reply reply);
/* Makes it so, and may put newer attributes in `stat`. May unlock. */
int attributes_prepare(const struct kernel_call *call, struct cached_inode *inode,
                       struct client_stat *stat, enum attr_reply reply);
/* Records the reply, and cuts `attr_ms` to what the kernel may be told. */
void attributes_tell(const struct kernel_call *call, struct cached_inode *inode,
                     struct client_stat *stat, enum attr_reply reply);

bool attributes_bring_permissions(const struct cached_inode *inode, const struct attr *attr);
/* Whether a lease says that the kernel's pages and i_size are the file's. May unlock. */
bool attributes_are_in_step(struct kernel_cache *cache, struct cached_inode *inode);

bool attributes_are_cached(const struct cached_inode *inode);
/* False if it has to be tried again. May unlock. */
bool attributes_drop(struct kernel_cache *cache, struct cached_inode *inode);
/* After a write that has cleared setuid and setgid behind the kernel's back. May unlock. */
void attributes_drop_privileged(struct kernel_cache *cache, struct cached_inode *inode);
