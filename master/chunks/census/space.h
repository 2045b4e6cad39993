/* How much room there is for new copies: on one server, on how many hosts, and in the cluster.
 * Plain functions on the census. placement.h chooses among the servers that have some. */
#pragma once

#include "master/chunks/census/chunk_table.h"

/* The part of its free bytes that is promised to no writer. */
uint64_t space_kept_bytes(const struct server *server);
uint64_t space_room(const struct server *server); /* for writers and repair */
uint64_t space_room_with_reserve(const struct server *server);
/* For work that will free `returned` bytes on the server. If those are fewer than it takes, it must
 * leave enough of the reserve to clean a chunk. */
bool space_fits_with_reserve(const struct census *census, const struct server *server,
                             uint64_t bytes, uint64_t returned);
uint64_t space_in_one_piece(const struct server *server); /* free on its roomiest disk */
bool space_tier_has_room(const struct census *census, const struct server *server, unsigned tier);

/* Hosts with a server that is neither draining nor written off, leaving `except` aside. */
unsigned space_count_hosts(const struct census *census, const struct server *except);

unsigned space_count_live_hosts(const struct census *census);        /* that take copies */
unsigned space_count_hosts_with_a_disk(const struct census *census); /* among those */
unsigned space_count_awaited_hosts(const struct census *census);
/* That have so many bytes in one piece, or have not told this master yet. */
unsigned space_count_hosts_that_may_fit(const struct census *census, uint64_t bytes);
/* The fewest hosts that a write under this policy needs. */
unsigned space_shortest_chain(const struct census *census, uint32_t policy);

/* How much fits in the room of these hosts if every byte needs `copies` of them. Sorts them. */
uint64_t space_usable_bytes(double *hosts, size_t count, uint64_t copies);

/* Of default chains, or shorter ones as far as the policy allows. With `cautious`, less what has
 * been committed and may not have been reported yet. */
uint64_t space_free_bytes(const struct census *census, uint32_t policy, bool cautious);
/* False while there may be no room only because chunkservers are away. */
bool space_is_room_known(const struct census *census, uint32_t policy);

void space_measure(const struct census *census, struct space *space);
