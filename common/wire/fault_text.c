#include "common/wire/fault_text.h"

#include <inttypes.h>

const char *fault_text(const struct copy_fault *fault, struct arena *arena)
{
    g_autoptr(GString) text = g_string_new(NULL);
    g_string_printf(text, "chunk %016" PRIx64, fault->chunk);
    if (fault->whole)
        g_string_append_printf(text, " (fragment %u of %016" PRIx64 ")", fault->fragment,
                               fault->whole);
    if (fault->server && *fault->server)
        g_string_append_printf(text, " on %s", fault->server);
    g_string_append_printf(text, " is %s", fault->kind);
    for (size_t i = 0; i < fault->slices_count; i++)
        g_string_append_printf(text, "%s %" PRIu64, i == 0 ? " at slice" : ",", fault->slices[i]);
    return arena_text(arena, text->str);
}
