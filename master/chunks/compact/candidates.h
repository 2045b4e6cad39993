/* Which chunks are worth compacting when there is no hurry. Plain functions on the census. */
#pragma once

#include "master/chunks/census/chunk_table.h"

enum {
    CANDIDATES_MAX = 4096,
    SIZE_CLASSES = 8,
    SMALL_CHUNKS_MERGED = 8
};

struct candidate {
    uint64_t chunk;
    double share; /* of its disk that is live */
    uint32_t policy;
    bool urgent; /* its encoding waits for compaction */
    bool needed; /* whatever it saves */
};

/* What a walk through the census finds. */
struct candidates {
    GArray *wasteful;            /* struct candidate */
    GArray *small[SIZE_CLASSES]; /* likewise; each class is up to 8 times as long as the last */
    GArray *unencoded;           /* likewise: see encoding_awaits_compaction */
    GArray *misfits;             /* likewise: to be compressed or decompressed */
    GArray *mixed;               /* uint64_t */
    GArray *unexamined;          /* uint64_t */
};

void candidates_init(struct candidates *candidates);
void candidates_clear(struct candidates *candidates);
/* `context` is a struct candidates. */
void candidates_gather(void *context, const struct census *census, size_t shard);
/* The chunks to empty, as struct candidate, the most rewarding first; some perhaps twice. */
GArray *candidates_choose(struct candidates *candidates);

/* So much is dead that compaction may not wait for things to be quiet. */
bool compaction_is_pressing(const struct census *census);
