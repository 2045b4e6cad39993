/* Going through the pages of /v1/find. */
#pragma once

#include "fuse/cli/base/place.h"

/* Fetches a page into `arena`, in place of the one before, and makes `request` ask for the next.
 * After the last, its `from_count` is 0. */
int find_pages_next(struct place *place, struct find_request *request, struct arena *arena,
                    struct find_page *page);
/* `count` is the sum over all pages. */
void find_pages_note_unreadable(const struct cli *cli, uint64_t count);
