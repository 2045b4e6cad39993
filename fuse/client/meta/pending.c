#include "fuse/client/meta/pending.h"

#include "fuse/client/core/core.h"
#include "fuse/client/meta/internal.h"

uint64_t pending_last(const struct meta *meta)
{
    return meta->pending.last;
}

uint64_t pending_done(const struct meta *meta)
{
    return meta->pending.done;
}

bool pending_has(const struct meta *meta, const struct node *node)
{
    return node->queued_until > meta->pending.done;
}

static void want(struct meta *meta, uint64_t position)
{
    meta->core->listener.position_wanted(meta->core->listener.context, position);
}

void pending_hurry(struct meta *meta)
{
    want(meta, meta->pending.last);
}

int pending_await(struct meta *meta, const struct caller *caller, uint64_t position)
{
    struct pending *pending = &meta->pending;
    uint64_t checked_ms = 0;
    int code = 0;
    if (pending->done >= position)
        return 0;
    want(meta, position);
    while (code == 0 && pending->done < position)
        code = core_wait(meta->core, caller, &pending->progress, &checked_ms);
    return code;
}

int pending_drain(struct meta *meta, const struct caller *caller)
{
    return pending_await(meta, caller, meta->pending.last);
}

uint64_t pending_add(struct meta *meta)
{
    return ++meta->pending.last;
}

void pending_hold(struct meta *meta, struct node *node, uint64_t position)
{
    node_pin(meta, node->ino);
    node->queued_until = position;
    node->attr.version++;
}

void pending_settle(struct meta *meta, uint64_t position)
{
    meta->pending.done = position;
}

void pending_release(struct meta *meta, struct node *node)
{
    node->installed_at = ++meta->nodes.clock;
    node_unpin(meta, node);
}

void pending_wake(struct meta *meta)
{
    pthread_cond_broadcast(&meta->pending.progress);
}
