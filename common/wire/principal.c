#include "common/wire/principal.h"

#include <string.h>

#include "common/wire/messages.h"

static const char *const role_names[] = {"none", "read", "write", "admin", "server"};

bool principal_is_unconfined(const struct principal *principal)
{
    return principal->subtree == ROOT_INO && principal->mapping == MAP_NONE;
}

bool access_needs_token(enum access access)
{
    return access != ACCESS_OPEN && access != ACCESS_GRANT;
}

static int require(const struct principal *principal, bool met, const char *needed,
                   struct error *error)
{
    if (met)
        return 0;
    return error_set(
        error, -EACCES,
        "this needs %s; the credentials have the role %s%s; name others with --credentials FILE",
        needed, role_name(principal->role),
        principal_is_unconfined(principal) ? "" : ", and are confined");
}

int principal_check(const struct principal *principal, enum access access, struct error *error)
{
    enum role role = principal->role;
    bool admin = role == ROLE_ADMIN;
    bool supreme = admin && principal_is_unconfined(principal);
    switch (access) {
    case ACCESS_OPEN:
    case ACCESS_GRANT:
        return 0;
    case ACCESS_ANY:
        return require(principal, role != ROLE_NONE, "a token", error);
    case ACCESS_READ:
        return require(principal, admin || role == ROLE_WRITE || role == ROLE_READ,
                       "the role read, write or admin", error);
    case ACCESS_WRITE:
        return require(principal, admin || role == ROLE_WRITE, "the role write or admin", error);
    case ACCESS_ADMIN:
        return require(principal, admin, "the role admin", error);
    case ACCESS_CLUSTER:
        return require(principal, supreme, "an admin of the whole cluster", error);
    case ACCESS_SERVER:
        return require(principal, supreme || role == ROLE_SERVER,
                       "the role server, or an admin of the whole cluster", error);
    case ACCESS_NOBODY:
        break;
    }
    return error_set(error, -EACCES, "this route is closed to everyone");
}

const char *role_name(enum role role)
{
    return role_names[role < G_N_ELEMENTS(role_names) ? role : ROLE_NONE];
}

enum role role_from_name(const char *name)
{
    for (enum role role = ROLE_READ; role < G_N_ELEMENTS(role_names); role++)
        if (strcmp(name, role_names[role]) == 0)
            return role;
    return ROLE_NONE;
}

int principal_check_current(const struct principal *principal, const char *deed,
                            struct error *error)
{
    if (!principal->outgoing)
        return 0;
    return error_set(error, -EACCES,
                     "the keys are being replaced, and a token of the old ones cannot %s; the new "
                     "admin's credentials are in the master's data folder",
                     deed);
}
