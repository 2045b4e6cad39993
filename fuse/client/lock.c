/* The calls for locks. */
#include "fuse/client/internal.h"

void client_lock(struct client *client, const struct caller *caller, struct lock_request *request)
{
    client_enter(client);
    locks_request(client->locks, caller, request->handle->locks, request);
    client_leave(client, 0);
}

void client_lock_interrupt(struct client *client, struct lock_request *request)
{
    client_enter(client);
    locks_interrupt(client->locks, request);
    client_leave(client, 0);
}

int client_lock_test(struct client *client, const struct caller *caller, struct handle *handle,
                     struct file_lock *lock)
{
    client_enter(client);
    return client_leave(client, locks_test(client->locks, caller, handle->locks, lock));
}
