#include "fuse/client/backlog.h"

#include "fuse/client/internal.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/write/atimes.h"
#include "fuse/client/write/writer.h"

int client_store_backlog(struct client *client, const struct caller *caller, struct backlog *left)
{
    client_enter(client);
    int code = writer_commit_all(client->writer, caller);
    if (code == 0)
        code = pending_drain(client->meta, caller);
    if (code == 0)
        atimes_flush(client->writer, caller);
    *left = writer_backlog(client->writer);
    return client_leave(client, code);
}
