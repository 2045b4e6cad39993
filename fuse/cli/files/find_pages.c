#include "fuse/cli/files/find_pages.h"

#include <inttypes.h>

int find_pages_next(struct place *place, struct find_request *request, struct arena *arena,
                    struct find_page *page)
{
    struct arena fresh = {0};
    int code = place_call(place, route_find(), request, &fresh, page);
    arena_free(arena);
    *arena = fresh;
    request->from = page->next;
    request->from_count = page->next_count;
    if (code == 0 && !page->knows_owners && (request->owners_count > 0 || request->tally))
        return error_set(&place->target.cli->error, -EOPNOTSUPP,
                         "the master must be upgraded before it can search by owner");
    return code;
}

void find_pages_note_unreadable(const struct cli *cli, uint64_t count)
{
    if (count > 0)
        cli_say(cli->table->program,
                "directories that you may not list were left out (%" PRIu64 ")", count);
}
