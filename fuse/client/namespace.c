/* Finding, making, removing and moving names. */
#include <sys/stat.h>

#include "common/wire/names.h"
#include "fuse/client/internal.h"
#include "fuse/client/meta/lookup.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/session/change.h"
#include "fuse/client/session/session.h"
#include "fuse/client/write/ahead.h"
#include "fuse/client/write/operation.h"
#include "fuse/client/write/overlay.h"
#include "fuse/client/write/unnamed.h"
#include "fuse/client/write/writer.h"

static int describe_found(struct client *client, const struct caller *caller, uint64_t parent,
                          uint64_t ino, struct client_stat *stat)
{
    struct node *node = node_pin(client->meta, ino);
    bool waits = file_has_appends(client->writer, node) || file_is_overtaken(client->writer, node);
    int code = file_place_appends(client->writer, caller, node);
    /* Between the lookup and the end of that wait, another mount may have removed the name. */
    file_describe(client->writer, node, waits ? 0 : parent, stat);
    node_unpin(client->meta, node);
    return code;
}

int client_lookup(struct client *client, const struct caller *caller, uint64_t parent,
                  const char *name, struct client_stat *stat)
{
    int code = name_check(name, NULL);
    if (code < 0)
        return code;
    client_enter(client);
    struct node *directory = node_pin(client->meta, parent);
    uint64_t ino = 0;
    code = lookup_name(client->meta, caller, parent, name, &ino);
    directory->looked_into = true;
    if (code == 0)
        code = ino ? describe_found(client, caller, parent, ino, stat) : -ENOENT;
    node_unpin(client->meta, directory);
    return client_leave(client, code);
}

uint64_t client_peek_name(struct client *client, uint64_t parent, const char *name)
{
    client_enter(client);
    uint64_t ino = lookup_peek(client->meta, parent, name);
    client_leave(client, 0);
    return ino;
}

/* For a name that we have made, which may be gone already:
 *   1. The master makes the name, and answers.
 *   2. Another mount moves or removes it.
 *   3. Another reply brings a new lease on the inode's names.
 *   4. The answer of step 1 arrives.
 * So the inode's lease does not vouch for the name. Only the directory can. */
static void describe_named(struct client *client, const struct node *node, uint64_t parent,
                           const char *name, struct client_stat *stat)
{
    file_describe(client->writer, node,
                  lookup_peek(client->meta, parent, name) == node->ino ? parent : 0, stat);
}

static int create_numbered(struct client *client, const struct caller *caller,
                           struct op_create *create, struct client_stat *stat,
                           const struct open_mode *mode, struct handle **handle)
{
    SCOPED_ARENA(arena);
    struct result result;
    struct op op = {.create = create};
    struct operation_options options = {.session = session_id(client->session)};
    struct node *node = node_pin(client->meta, create->ino);
    /* It is opened before it exists. Otherwise:
     *   1. The master makes the file, and another mount removes it.
     *   2. Our poll hears of the orphan, finds it closed, and lets the master destroy it.
     *   3. The answer of step 1 arrives, and we open a file that is gone. */
    struct handle *opened = mode ? handle_open(client, node, mode) : NULL;
    int code = create->draft ? AHEAD_DECLINED
                             : ahead_create(client->writer, caller, options.session, create);
    if (code == AHEAD_DECLINED)
        code = operation_run(client->writer, caller, &op, &options, &arena, &result);
    if (code == 0)
        describe_named(client, node, create->parent, create->name, stat);
    if (opened && code == 0) {
        write_handle_record(opened->writes)->unnamed = create->unnamed;
        *handle = opened;
    } else if (opened) {
        handle_close(client, opened);
    }
    node_unpin(client->meta, node);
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
        code = change_take_ino(client->session, caller, &numbered.ino);
        if (code == 0 && create->unnamed)
            code = writer_require_new_master(client->writer, caller, -EOPNOTSUPP);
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
    struct node *node = node_pin(client->meta, link->ino);
    int code = unnamed_check_whole(client->writer, caller, node);
    if (code == 0)
        code = ahead_link(client->writer, caller, node, &copy);
    if (code == AHEAD_DECLINED)
        code = operation_run_after_writes(client->writer, caller, node, NULL,
                                          &(struct op){.link = &copy}, NULL);
    if (code == 0)
        describe_named(client, node, link->parent, link->name, stat);
    node_unpin(client->meta, node);
    return client_leave(client, code);
}

int client_unlink(struct client *client, const struct caller *caller,
                  const struct op_unlink *unlink)
{
    SCOPED_ARENA(arena);
    struct result result;
    struct op_unlink copy = *unlink;
    client_enter(client);
    int code = ahead_unlink(client->writer, caller, &copy);
    if (code == AHEAD_DECLINED)
        code = operation_run(client->writer, caller, &(struct op){.unlink = &copy}, NULL, &arena,
                             &result);
    return client_leave(client, code);
}

static struct renamed describe_renamed(struct client *client, uint64_t ino)
{
    const struct node *node = node_find(client->meta, ino);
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
    code = rename->whiteout ? AHEAD_DECLINED
                            : ahead_rename(client->writer, caller, &copy, &result.number);
    if (code == AHEAD_DECLINED)
        code = writer_rename(client->writer, caller, rename, &arena, &result);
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
    return client_leave(client, lookup_name(client->meta, caller, parent, name, ino));
}

void client_forget(struct client *client, uint64_t ino)
{
    client_enter(client);
    struct node *node = node_find(client->meta, ino);
    if (node)
        node_evict(client->meta, node);
    client_leave(client, 0);
}
