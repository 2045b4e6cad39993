#include "common/wire/trouble_text.h"

#include <inttypes.h>
#include <string.h>

bool mount_trouble_is_problem(const struct mount_trouble *trouble)
{
    return !trouble->ended && (trouble->holdup_ms > 0 || trouble->stalled_ms > 0);
}

static const char *awaited_text(const struct mount_trouble *trouble, struct arena *arena)
{
    if (strcmp(trouble->awaited, "lease") == 0)
        return *trouble->path ? arena_printf(arena, "give up its lease on %s", trouble->path)
                              : "give up a lease";
    if (strcmp(trouble->awaited, "flush") == 0)
        return "store its queued changes";
    return strcmp(trouble->awaited, "credit") == 0 ? "return its credit" : "find the new master";
}

static void add_clause(GString *clauses, const char *what, uint64_t ms)
{
    if (ms > 0)
        g_string_append_printf(clauses, "%s%s for %" PRIu64 " s", clauses->len ? ", and " : "",
                               what, (ms + 500) / 1000);
}

const char *mount_trouble_text(const struct mount_trouble *trouble, struct arena *arena)
{
    const char *name = arena_printf(arena, "session %016" PRIx64, trouble->session);
    if (*trouble->host)
        name = arena_printf(arena, "mount %s:%s (%s)", trouble->host, trouble->mountpoint, name);
    g_autoptr(GString) clauses = g_string_new(NULL);
    add_clause(clauses, "been silent", trouble->silent_ms);
    add_clause(clauses, "failed to write to the chunkservers", trouble->stalled_ms);
    add_clause(clauses, "kept others waiting", trouble->holdup_ms);
    if (trouble->holdup_ms > 0)
        g_string_append_printf(clauses, ": they %s it to %s", trouble->ended ? "needed" : "need",
                               awaited_text(trouble, arena));
    if (!trouble->ended)
        return arena_printf(arena, "%s has %s", name, clauses->str);
    return arena_printf(arena, "%s lost its session %" PRIu64 " s ago. It had %s", name,
                        trouble->ended_ms / 1000, clauses->str);
}
