/* Finding, making, removing and moving names. */
#include <string.h>
#include <sys/stat.h>

#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "fuse/client/ahead.h"
#include "fuse/client/state.h"

enum {
    RESTART = 1
};

/* A lease on the inode's names that began after the answer may be for other names. */
static bool is_overtaken(struct client *client, const struct view_query *query, uint64_t ino)
{
    const struct node *node = node_find(client, ino);
    return recall_saw_orphan(client, &query->ticket, ino) ||
           (node && (node->lease & LEASE_NAME) &&
            (query->view.term != client->session.term || node->named_since > query->view.stamp));
}

/* As directory_find, but it knows .snapshots too, which is in no listing. */
static bool find_cached(const struct node *directory, const char *name, uint64_t *ino)
{
    bool known = directory_find(directory->directory, name, ino);
    if (known && !*ino && directory->attr.has_snapshots && strcmp(name, SNAPSHOTS_NAME) == 0)
        *ino = ino_of_shelf(directory->ino);
    return known;
}

/* RESTART if the inode may have been renamed, or given up as an orphan, while the answer was on its
 * way. */
static int ask_for_name(struct client *client, const struct caller *caller, struct node *directory,
                        const char *name, uint64_t *ino)
{
    SCOPED_ARENA(arena);
    struct view_query query = {
        .route = route_lookup(), .request = {.ino = directory->ino, .name = name}, .arena = &arena};
    int code = view_fetch(client, caller, &query);
    if (code < 0)
        return code;
    struct entry entry = query.view.entries_count ? query.view.entries[0] : (struct entry){0};
    entry.name = name;
    *ino = entry.ino;
    /* The master has not seen our queued changes, but they leave every other name as it is. */
    if (behind_has(client, directory) && !find_cached(directory, name, ino)) {
        *ino = entry.ino;
        if (directory->installed_at <= query.ticket.clock)
            view_set_name(client, directory, &entry);
    }
    return *ino != entry.ino || (*ino && is_overtaken(client, &query, *ino)) ? RESTART : 0;
}

static int try_name(struct client *client, const struct caller *caller, struct node *directory,
                    const char *name, uint64_t *ino)
{
    bool current = node_is_current(client, directory);
    bool known = current && find_cached(directory, name, ino);
    const struct node *child = known && *ino ? node_find(client, *ino) : NULL;
    /* Without the lease on its name, every path through a directory would come to us. */
    if ((known && !*ino) || (child && node_is_current(client, child) &&
                             (!S_ISDIR(child->attr.mode) || (child->lease & LEASE_NAME)))) {
        client->counters.metadata.hits++;
        return 0;
    }
    client->counters.metadata.misses++;
    int code = known || !current ? behind_await(client, caller, directory->queued_until) : 0;
    return code < 0 ? code : ask_for_name(client, caller, directory, name, ino);
}

static int find_name(struct client *client, const struct caller *caller, struct node *directory,
                     const char *name, uint64_t *ino)
{
    int code;
    do
        code = try_name(client, caller, directory, name, ino);
    while (code == RESTART);
    return code;
}

/* The size is not known until buffered appends have their place. */
static int describe_found(struct client *client, const struct caller *caller, uint64_t parent,
                          uint64_t ino, struct client_stat *stat)
{
    struct node *node = node_pin(client, ino);
    bool appending = parcels_have_appends(node);
    int code = appending ? parcels_commit(client, caller, node->file) : 0;
    /* The name may have gone while we waited. */
    node_describe(client, node, appending ? 0 : parent, stat);
    node_unpin(client, node);
    return code;
}

int client_lookup(struct client *client, const struct caller *caller, uint64_t parent,
                  const char *name, struct client_stat *stat)
{
    int code = name_check(name, NULL);
    if (code < 0)
        return code;
    client_enter(client);
    struct node *directory = node_pin(client, parent);
    uint64_t ino = 0;
    code = find_name(client, caller, directory, name, &ino);
    directory->looked_into = true;
    if (code == 0)
        code = ino ? describe_found(client, caller, parent, ino, stat) : -ENOENT;
    node_unpin(client, directory);
    return client_leave(client, code);
}

static uint64_t peek_name(struct client *client, uint64_t parent, const char *name)
{
    const struct node *directory = node_find(client, parent);
    uint64_t ino = 0;
    if (node_is_current(client, directory))
        directory_find(directory->directory, name, &ino);
    return ino;
}

uint64_t client_peek_name(struct client *client, uint64_t parent, const char *name)
{
    client_enter(client);
    uint64_t ino = peek_name(client, parent, name);
    client_leave(client, 0);
    return ino;
}

/* For a name that we have made. Another mount may have moved or removed it while the answer was on
 * its way, and a lease on the inode's names may be newer than that: only the directory can tell. */
static void describe_named(struct client *client, const struct node *node, uint64_t parent,
                           const char *name, struct client_stat *stat)
{
    node_describe(client, node, peek_name(client, parent, name) == node->ino ? parent : 0, stat);
}

static int create_numbered(struct client *client, const struct caller *caller,
                           struct op_create *create, struct client_stat *stat,
                           const struct open_mode *mode, struct handle **handle)
{
    SCOPED_ARENA(arena);
    struct result result;
    struct op op = {.create = create};
    struct change_options options = {.session = client->session.id};
    struct node *node = node_pin(client, create->ino);
    /* Open before it exists, so that no other mount can have it destroyed before we hear back. */
    struct handle *opened = mode ? handle_new(client, node, mode) : NULL;
    int code = ahead_create(client, caller, options.session, create);
    if (code == AHEAD_DECLINED)
        code = change_run(client, caller, &op, &options, &arena, &result);
    if (code == 0)
        describe_named(client, node, create->parent, create->name, stat);
    if (opened && code == 0)
        *handle = opened;
    else if (opened)
        handle_free(client, opened);
    node_unpin(client, node);
    return code;
}

int client_create(struct client *client, const struct caller *caller,
                  const struct op_create *create, struct client_stat *stat,
                  const struct open_mode *mode, struct handle **handle)
{
    struct op_create numbered = *create;
    int code = name_check(create->name, NULL);
    if (code < 0)
        return code;
    client_enter(client);
    do {
        code = change_take_ino(client, caller, &numbered.ino);
        if (code == 0)
            code = create_numbered(client, caller, &numbered, stat, mode, handle);
    } while (code == -E_SESSION_ENDED);
    return client_leave(client, code);
}

int client_link(struct client *client, const struct caller *caller, const struct op_link *link,
                struct client_stat *stat)
{
    struct op_link copy = *link;
    client_enter(client);
    struct node *node = node_pin(client, link->ino);
    int code =
        change_run_after_writes(client, caller, node, NULL, &(struct op){.link = &copy}, NULL);
    if (code == 0)
        describe_named(client, node, link->parent, link->name, stat);
    node_unpin(client, node);
    return client_leave(client, code);
}

int client_unlink(struct client *client, const struct caller *caller,
                  const struct op_unlink *unlink)
{
    SCOPED_ARENA(arena);
    struct result result;
    struct op_unlink copy = *unlink;
    client_enter(client);
    int code = ahead_unlink(client, caller, &copy);
    if (code == AHEAD_DECLINED)
        code = change_run(client, caller, &(struct op){.unlink = &copy}, NULL, &arena, &result);
    return client_leave(client, code);
}

static int find_in(struct client *client, const struct caller *caller, uint64_t parent,
                   const char *name, uint64_t *ino)
{
    struct node *directory = node_pin(client, parent);
    int code = find_name(client, caller, directory, name, ino);
    node_unpin(client, directory);
    return code;
}

static bool has_spoilt_writer(const struct client *client, const struct file *file)
{
    for (GList *link = file->data_losses ? client->handles.head : NULL; link; link = link->next) {
        const struct handle *handle = link->data;
        if (handle->file == file && handle->mode.writable &&
            handle->data_losses != file->data_losses)
            return true;
    }
    return false;
}

/* Programs that replace a file often rename the new one before they close it. Its bytes go first,
 * so that the name never leads to an empty file, on another mount or after a crash. If they are
 * lost, the old file stays. */
static int commit_before_rename(struct client *client, const struct caller *caller,
                                const struct op_rename *rename)
{
    uint64_t ino = 0;
    if (!client->parcels.files.head && !client->parcels.losses)
        return 0;
    int code = find_in(client, caller, rename->parent, rename->name, &ino);
    const struct node *node = node_find(client, ino);
    int spoilt = 0;
    if (code == 0 && node && node->file) {
        struct file *file = file_ref(node->file);
        code = parcels_commit(client, caller, file);
        spoilt = has_spoilt_writer(client, file) ? file->data_error : 0;
        file_unref(client, file);
    }
    /* Bytes that were left behind may have outlived their descriptor. */
    if (code == 0)
        code = behind_drain(client, caller);
    if (code < 0 || (!spoilt && !losses_peek_for_rename(&client->losses, ino)))
        return code;
    uint64_t replaced = 0;
    code = find_in(client, caller, rename->new_parent, rename->new_name, &replaced);
    if (code < 0 || !replaced)
        return code;
    code = losses_report_to_rename(&client->losses, ino);
    return spoilt ? spoilt : code;
}

static struct renamed describe_renamed(struct client *client, uint64_t ino)
{
    const struct node *node = node_find(client, ino);
    return (struct renamed){ino, node && (S_ISDIR(node->attr.mode) || node->attr.nlink == 1)};
}

int client_rename(struct client *client, const struct caller *caller,
                  const struct op_rename *rename, struct renamed moved[2])
{
    SCOPED_ARENA(arena);
    struct result result = {0};
    struct op_rename copy = *rename;
    int code = name_check(rename->new_name, NULL);
    if (code < 0)
        return code;
    client_enter(client);
    code = ahead_rename(client, caller, &copy, &result.number);
    if (code == AHEAD_DECLINED) {
        code = commit_before_rename(client, caller, rename);
        if (code == 0)
            code = change_run(client, caller, &(struct op){.rename = &copy}, NULL, &arena, &result);
    }
    if (code == 0 && moved) {
        moved[0] = describe_renamed(client, result.number);
        moved[1] = describe_renamed(client, result.other);
    }
    return client_leave(client, code);
}

int client_find(struct client *client, const struct caller *caller, uint64_t parent,
                const char *name, uint64_t *ino)
{
    client_enter(client);
    return client_leave(client, find_in(client, caller, parent, name, ino));
}
