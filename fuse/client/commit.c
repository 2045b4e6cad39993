#include "fuse/client/state.h"

enum {
    MOST_IN_PLACE = 32
};

static bool is_ready(const GList *link)
{
    const struct parcel *parcel = link ? link->data : NULL;
    return parcel && parcel->state == PARCEL_STORED && !parcel->behind;
}

struct file *commit_claim(struct file *file)
{
    if (file->committing || !is_ready(file->parcels.head))
        return NULL;
    file->committing = true;
    return file_ref(file);
}

static void gather(struct file *file, GPtrArray *parcels, struct op_commit *commit,
                   struct arena *arena)
{
    const struct parcel *first = file->parcels.head->data;
    for (GList *link = file->parcels.head; is_ready(link); link = link->next) {
        struct parcel *parcel = link->data;
        if (parcel->append != first->append || parcel->after != first->after ||
            parcel->chunk->session != first->chunk->session ||
            commit->extents_count + parcel->runs->len > COMMIT_EXTENTS_MAX)
            break;
        parcel_describe(parcel, commit, arena);
        g_ptr_array_add(parcels, parcel_ref(parcel));
    }
}

static void commit_once(struct client *client, struct file *file)
{
    SCOPED_ARENA(arena);
    g_autoptr(GPtrArray) parcels = g_ptr_array_new();
    struct op_commit commit = {0};
    gather(file, parcels, &commit, &arena);
    const struct parcel *first = parcels->pdata[0];
    /* The ctime that `stat` has been showing. */
    struct timespec ctime = file->node->attr.ctime;
    struct rider rider = file->rider;
    const struct parcel *last = parcels->pdata[parcels->len - 1];
    bool riding = rider.serial && !rider.done && last->serial >= rider.serial;
    struct op ops[] = {
        {.commit = &commit, .time = clock_compare(commit.mtime, ctime) > 0 ? commit.mtime : ctime},
        {.setattr = &rider.setattr, .time = clock_wall()}};
    struct change change = {
        .ops = ops, .ops_count = riding ? 2 : 1, .session = first->chunk->session};
    int code = change_send(client, &client->background, &change, &arena);
    bool ridden = code == 0 && riding && change.reply.results[1].error == 0;
    if (code == 0)
        code = change.reply.results[0].error;
    if (code == 0) {
        view_take_result(client, &change, 0);
        copies_learn_extents(client, &commit);
    }
    if (ridden)
        view_take_result(client, &change, 1);
    /* If the bytes have to be sent again, so has the rider. */
    if (ridden && code == 0 && file->rider.serial == rider.serial)
        file->rider.done = true;
    bool refused = code == -E_SEALED || code == -E_SESSION_ENDED;
    if (code < 0 && !refused && !first->finished)
        parcels_lose(client, file, code);
    for (guint i = 0; i < parcels->len; i++) {
        if (refused)
            upload_again(client, parcels->pdata[i]);
        else
            parcel_finish(client, parcels->pdata[i], true);
        parcel_unref(client, parcels->pdata[i]);
    }
}

static void commit_all(struct client *client, void *claimed)
{
    struct file *file = claimed;
    while (is_ready(file->parcels.head)) {
        uint64_t after = ((struct parcel *)file->parcels.head->data)->after;
        if (after <= client->behind.done)
            commit_once(client, file);
        else if (behind_await(client, &client->background, after) < 0)
            parcels_lose(client, file, -EIO);
    }
    file->committing = false;
    file_unref(client, file);
}

/* This may be a thread that uploads. A commit can wait for a write-behind queue, which waits for
 * uploads, so commits must never hold all of those threads. */
void commit_job(struct client *client, void *claimed)
{
    if (client->parcels.commits_in_place == MOST_IN_PLACE) {
        jobs_run(client, JOB_COMMIT, commit_all, claimed);
        return;
    }
    client->parcels.commits_in_place++;
    commit_all(client, claimed);
    client->parcels.commits_in_place--;
}

int commit_with_setattr(struct client *client, const struct caller *caller, struct file *file,
                        const struct op_setattr *setattr, bool *done)
{
    const struct parcel *last = g_queue_peek_tail(&file->parcels);
    *done = false;
    /* A new parcel has a serial that no earlier rider had, and no commit is under way for it. */
    if (!last || last->state != PARCEL_FILLING || file->rider.serial ||
        client->behind.done < client->behind.last)
        return parcels_commit(client, caller, file);
    file_ref(file)->rider = (struct rider){.serial = last->serial, .setattr = *setattr};
    int code = parcels_commit(client, caller, file);
    *done = file->rider.done;
    file->rider.serial = 0;
    file_unref(client, file);
    return code;
}
