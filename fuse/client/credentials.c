#include "fuse/client/credentials.h"

#include "fuse/client/internal.h"

char *client_credentials_file(struct client *client)
{
    return keyring_file(master_link_keyring(client->core->link));
}

int client_call_master(struct client *client, const struct caller *caller,
                       const struct master_call *call, struct error *error)
{
    return master_link_call(client->core->link, call, caller, error);
}
