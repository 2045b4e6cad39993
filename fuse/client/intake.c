#include "fuse/client/intake.h"

#include "fuse/client/state.h"

/* Nothing that is paid for may queue behind a parcel that is not: the master may hold that one's
 * commit until our credit is back, or refuse it. */
static int await_turn(struct client *client, const struct caller *caller, struct file *file)
{
    uint64_t checked_ms = 0;
    int code = 0;
    while (code == 0 && (file->taking || (file->parcels.tail &&
                                          ((struct parcel *)file->parcels.tail->data)->over_quota)))
        code = caller_wait(caller, &file->progress, &client->mutex, &checked_ms);
    return code;
}

static int pay(struct client *client, const struct caller *caller, struct file *file,
               struct intake *intake)
{
    struct write_request *request = &intake->rest;
    const struct node *node = file->node;
    if (upload_is_starved(client))
        return -ENOSPC;
    bool inside = !request->append && request->offset + request->length <= node->attr.size;
    int code = credit_pay(client, caller, node, request->length, inside, &intake->payment);
    if (code != CREDIT_OVER_QUOTA)
        return code;
    code = request->append ? -EDQUOT : parcels_commit(client, caller, file);
    if (code == 0 && !inside && node_is_current(client, node) && request->offset >= node->attr.size)
        code = -EDQUOT;
    intake->over_quota = request->sync = true;
    return code;
}

static int buffer(struct client *client, const struct caller *caller, struct handle *handle,
                  struct intake *intake)
{
    struct file *file = handle->file;
    file->taking = true;
    int code = pay(client, caller, file, intake);
    if (intake->rest.sync)
        file->awaited = g_slist_prepend(file->awaited, intake);
    handle->wrote |= code == 0;
    while (code == 0 && intake->rest.length)
        code = parcels_add(client, caller, handle, intake);
    if (intake->rest.sync || credit_is_recalled(client, &intake->payment))
        parcels_close(client, file);
    credit_refund(client, &intake->payment);
    file->taking = false;
    pthread_cond_broadcast(&file->progress);
    return code;
}

int intake_write(struct client *client, const struct caller *caller, struct handle *handle,
                 const struct write_request *request)
{
    struct file *file = handle->file;
    struct intake intake = {.rest = *request};
    int code = await_turn(client, caller, file);
    if (code == 0)
        code = buffer(client, caller, handle, &intake);
    if (code == 0 && intake.rest.sync)
        code = parcels_commit(client, caller, file);
    file->awaited = g_slist_remove(file->awaited, &intake);
    return code < 0 ? code : intake.failure;
}
