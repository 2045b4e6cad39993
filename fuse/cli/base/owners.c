#include "fuse/cli/base/owners.h"

#include <grp.h>
#include <pwd.h>
#include <stdbool.h>
#include <string.h>

#include "common/base/units.h"

static bool is_group(const char *kind)
{
    return strcmp(kind, "group") == 0;
}

int owners_parse(const char *kind, const char *text, uint32_t *id, struct error *error)
{
    const struct passwd *user = is_group(kind) ? NULL : getpwnam(text);
    const struct group *group = is_group(kind) ? getgrnam(text) : NULL;
    uint64_t number = user ? user->pw_uid : group ? group->gr_gid : UINT64_MAX;
    if (!user && !group && (units_parse_number(text, &number, NULL) < 0 || number >= UINT32_MAX))
        return error_set(error, -EINVAL, "this machine knows no %s '%s'; give a name or a number",
                         kind, text);
    *id = (uint32_t)number;
    return 0;
}

const char *owners_name(const char *kind, uint32_t id, struct arena *arena)
{
    const struct passwd *user = is_group(kind) ? NULL : getpwuid(id);
    const struct group *group = is_group(kind) ? getgrgid(id) : NULL;
    return user || group ? arena_text(arena, user ? user->pw_name : group->gr_name)
                         : arena_printf(arena, "%u", id);
}
