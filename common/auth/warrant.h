/* What a token's holder is limited to, in the form that the log and sessions keep.
 *
 * Wherever a warrant is passed, NULL means no limit. That is the fast path. */
#pragma once

#include "common/wire/messages.h"
#include "common/wire/principal.h"

/* NULL for an unconfined principal that may write. */
struct warrant *warrant_of(const struct principal *principal, struct arena *arena);

static inline bool warrant_is_read_only(const struct warrant *warrant)
{
    return warrant && warrant->read_only;
}

/* Whether permissions limit it. They do not limit one that maps users to root. */
static inline bool warrant_is_squashed(const struct warrant *warrant)
{
    return warrant && warrant->mapping != MAP_NONE && warrant->uid != 0;
}

/* Whether some inodes may be out of its reach. */
static inline bool warrant_confines(const struct warrant *warrant)
{
    return warrant && (warrant->subtree != ROOT_INO || warrant_is_squashed(warrant));
}

/* Who acts when a command says that it acts for `claimed`. */
struct actor warrant_actor(const struct warrant *warrant, const struct actor *claimed,
                           struct arena *arena);

/* Returns `code`, after taking what it says of other mounts out of a BUSY's message. */
int warrant_redact(const struct warrant *warrant, int code, struct error *error);
