/* When chunks are compressed, and decompressed. Plain functions on the census.
 *
 * Mounts write plain chunks. Compaction converts them: it moves their live bytes to a new chunk, as
 * it does for any other reason. So snapshots and clones go on sharing their bytes, and a crash at
 * any point leaves at worst a chunk that nothing points to. */
#pragma once

#include "master/chunks/census/compressed.h"

/* What a chunk that is not stored as its policy's `compress` says is waiting for. */
enum compression_wait {
    COMPRESSION_DONE, /* or nothing is asked of it */
    COMPRESSION_AWAITS_UPGRADE,
    COMPRESSION_AWAITS_DELAY,
    COMPRESSION_AWAITS_BACKUP,
    COMPRESSION_AWAITS_ROOM,
    COMPRESSION_AWAITS_HEALTH,
    COMPRESSION_AWAITS_ENCODING,
    COMPRESSION_DUE,
    COMPRESSION_WAITS
};

enum compression_wait compression_judge(const struct census *census, const struct chunk *chunk);

uint64_t compression_delay_ms(const struct census *census); /* it gives way when room is short */

/* Its fragments would be thrown away again. */
bool compression_precedes_encoding(const struct census *census, const struct chunk *chunk);

enum packing {
    PACKING_PLAIN,
    PACKING_PROBE, /* compressed, unless the bytes turn out not to shrink */
    PACKING_COMPRESSED,
};

struct move_request;

/* How the new chunk of a move is to be stored. */
enum packing compression_choose(const struct census *census, const struct move_request *request);
