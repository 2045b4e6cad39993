#include "fuse/client/credentials.h"

#include "common/rpc/keyring_shelf.h"
#include "fuse/client/internal.h"

void client_inherit_credentials(struct client *client, const struct keyring_shelf *shelf)
{
    keyring_inherit(master_link_keyring(client->core->link), shelf);
}

void client_keep_credentials(struct client *client, struct keyring_shelf *shelf)
{
    keyring_keep(master_link_keyring(client->core->link), shelf);
}

char *client_credentials_file(struct client *client)
{
    return keyring_file(master_link_keyring(client->core->link));
}

int client_call_master(struct client *client, const struct caller *caller,
                       const struct master_call *call, struct error *error)
{
    return master_link_call(client->core->link, call, caller, error);
}
