/* Decides when a lookup or a listing also asks for directories that nobody has wanted yet.
 *
 * A lease that is never used still makes another mount's change wait for a recall. So near its
 * master, a mount asks only in proportion to what a program has just used. At a distance, where a
 * round trip costs more than a few hundred inodes, it always asks for that many. */
#pragma once

#include "fuse/client/meta/view.h"

/* Before a lookup of a name, or of an inode, that is not cached at all. */
void lookahead_plan_lookup(struct meta *meta, struct node *directory, struct view_request *request);
/* Before a page is fetched. */
void lookahead_plan_page(struct meta *meta, const struct node *directory, struct view_query *query);
/* A program has been given a page, from the master or from the cache. */
void lookahead_note_page(struct meta *meta, struct node *directory, const struct view *page);
void lookahead_note_view(struct meta *meta, const struct view_query *query);
