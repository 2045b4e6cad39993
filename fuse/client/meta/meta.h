/* The part that caches metadata. It owns the nodes with their names and extents (node.h), fills
 * them from the master (view.h, lookup.h), and gives their leases back (recall.h). Of writes it
 * knows only how far the write-behind queue has got (pending.h). */
#pragma once

#include "fuse/client/chunks/chunks.h"

struct meta;

struct meta *meta_new(struct core *core, struct session *session, struct chunks *chunks);
void meta_free(struct meta *meta);
void meta_count(const struct meta *meta, struct client_counters *counters);
