#include "common/auth/warrant.h"

struct warrant *warrant_of(const struct principal *principal, struct arena *arena)
{
    if (principal->role != ROLE_READ && principal_is_unconfined(principal))
        return NULL;
    const struct warrant warrant = {
        .token = principal->token,
        .subtree = principal->subtree,
        .read_only = principal->role == ROLE_READ,
        .mapping = principal->mapping,
        .uid = principal->uid,
        .gid = principal->gid,
    };
    return arena_copy(arena, &warrant, sizeof warrant);
}

struct actor warrant_actor(const struct warrant *warrant, const struct actor *claimed,
                           struct arena *arena)
{
    if (!warrant || warrant->mapping == MAP_NONE)
        return *claimed;
    struct actor actor = {.uid = claimed->uid, .mapped = true};
    if (warrant->mapping == MAP_ALL || claimed->uid == 0) {
        actor.uid = warrant->uid;
        *ARENA_PUSH(arena, actor.groups) = warrant->gid;
        return actor;
    }
    for (size_t i = 0; i < claimed->groups_count; i++)
        *ARENA_PUSH(arena, actor.groups) = claimed->groups[i] ? claimed->groups[i] : warrant->gid;
    return actor;
}

int warrant_redact(const struct warrant *warrant, int code, struct error *error)
{
    if (code == -E_BUSY && warrant_confines(warrant) && error)
        g_strlcpy(error->message, "the master is waiting for other mounts, or for its store",
                  sizeof error->message);
    return code;
}
