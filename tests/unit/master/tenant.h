/* The holder of a limited token, at the master of a rig. */
#pragma once

#include "common/auth/warrant.h"
#include "tests/unit/master/rig.h"

enum {
    TENANT_UID = 1001,
    TENANT_GID = 2001,
};

struct tenant {
    struct rig *rig;
    struct principal principal;
    uint64_t session;
    uint64_t received;
    struct error error; /* of the latest call */
};

/* Opens the session, whose id is also the token's unless the principal has one. Any mapping is to
 * TENANT_UID and TENANT_GID. */
struct tenant tenant_open(struct rig *rig, uint64_t session, struct principal principal);

/* Past the route's rule, so that the handler's own checks show. */
int tenant_call(struct tenant *tenant, api_handler *handler, const void *request, void *reply);
/* With the session, so it grants leases. */
struct view tenant_view(struct tenant *tenant, api_handler *handler, uint64_t ino);
/* Straight to the committer: it needs no receipts, and grants no leases. */
struct result tenant_do(struct tenant *tenant, struct op op);
int tenant_poll(struct tenant *tenant, struct poll_reply *reply);

/* For setting the scene, as the master itself. Each asserts success. */
uint64_t scene_do(struct rig *rig, struct op op);
uint64_t scene_make(struct rig *rig, uint64_t parent, const char *name, uint32_t mode, uint32_t uid,
                    uint32_t gid);
/* Appends a byte, in a chunk of its own, and returns that. */
uint64_t scene_fill(struct rig *rig, uint64_t file);
