/* Files that get their name once they are whole, and the digests that they are given. */
#include "fuse/client/internal.h"
#include "fuse/client/meta/node.h"
#include "fuse/client/write/file.h"
#include "fuse/client/write/operation.h"

int client_publish(struct client *client, const struct caller *caller, struct handle *handle,
                   const struct op_publish *publish)
{
    struct op_publish copy = *publish;
    client_enter(client);
    struct node *node = node_pin(client->meta, publish->ino);
    int code = operation_run_after_writes(client->writer, caller, node, handle_guard(handle),
                                          &(struct op){.publish = &copy}, NULL);
    node_unpin(client->meta, node);
    return client_leave(client, code);
}

int client_drop_draft(struct client *client, const struct caller *caller, uint64_t ino)
{
    SCOPED_ARENA(arena);
    struct result result;
    struct op op = {.drop_draft = &(struct op_drop_draft){ino}};
    client_enter(client);
    file_discard(client->writer, ino);
    return client_leave(client, operation_run(client->writer, caller, &op, NULL, &arena, &result));
}

bool client_digest(struct client *client, const struct attr *attr, struct file_digest *digest)
{
    client_enter(client);
    const struct node *node = node_find(client->meta, attr->ino);
    bool known = node && node->digest && node->attr.data_version == attr->data_version;
    if (known)
        *digest = *node->digest;
    client_leave(client, 0);
    return known;
}
