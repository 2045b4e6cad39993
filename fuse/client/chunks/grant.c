#include "fuse/client/chunks/grant.h"

#include <string.h>

#include "fuse/client/chunks/internal.h"

struct read_grant *read_grant_ref(struct read_grant *grant)
{
    return grant ? g_rc_box_acquire(grant) : NULL;
}

void read_grant_unref(struct read_grant *grant)
{
    if (grant)
        g_rc_box_release(grant);
}

uint64_t grant_use_until(const struct issued_grant *issued)
{
    return clock_ms() + issued->life_ms - issued->life_ms / 4;
}

struct read_grant *read_grant_new(const struct issued_grant *issued, struct extent extent)
{
    size_t size = strlen(issued->text) + 1;
    struct read_grant *grant = g_rc_box_alloc(sizeof *grant + size);
    *grant = (struct read_grant){.extent = extent,
                                 .renew_ms = clock_ms() + issued->life_ms / 4,
                                 .until_ms = grant_use_until(issued)};
    memcpy(grant->text, issued->text, size);
    return grant;
}

void grant_take_all(struct chunks *chunks, const struct issued_grant *issued)
{
    if (!*issued->text)
        return;
    read_grant_unref(chunks->grants.all);
    chunks->grants.all = read_grant_new(issued, (struct extent){0});
}

bool grant_wants_renewal(const struct chunks *chunks)
{
    return chunks->grants.all && clock_ms() >= chunks->grants.all->renew_ms;
}

void grant_drop_all(struct chunks *chunks)
{
    g_clear_pointer(&chunks->grants.all, read_grant_unref);
}

bool grant_covers_all(const struct chunks *chunks)
{
    return chunks->grants.all != NULL;
}
