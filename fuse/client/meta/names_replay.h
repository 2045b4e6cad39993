/* Keeping the names of a directory that another mount changes. view.def has the rules.
 * Private to this folder. */
#pragma once

#include "fuse/client/meta/view.h"

/* Before the node takes a version that its names are not of. */
void names_outdate(struct meta *meta, struct node *node);
/* Fills in `names_since` and `names_limit`. */
void names_ask_for_replay(struct meta *meta, struct view_request *request);
/* The node is at the version that the query's view shows. */
void names_take_replay(struct meta *meta, struct node *node, const struct view_query *query);
/* A new term or session. Its master may have been restored, and have other versions. */
void names_restart(struct meta *meta);
