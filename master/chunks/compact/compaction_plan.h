/* What to compact, and how to lay it out. Plain functions, which touch no store.
 *
 * Compaction comes to an end because each plan either takes less disk or fewer chunks than what it
 * empties, or merges extents; and none ever splits an extent or unshares a range. Only parting
 * policies does that, and it leaves fewer mixed chunks. */
#pragma once

#include "master/chunks/census/jobs.h"

enum {
    LAYOUT_RANGES_MAX = 16384
};

struct file_extent {
    uint64_t ino;
    struct extent extent;
    uint32_t policy;
};

/* A live range of a chunk, which moves as one. Extents that overlap in the chunk share a segment.
 */
struct segment {
    struct chunk_range range;
    uint64_t ino; /* the first inode and offset that it holds bytes of */
    uint64_t file_offset;
    uint64_t new_offset; /* set by layout_finish */
    bool shared;
};

/* Both arrays go by chunk and offset in the chunk. Sorts `extents`, of struct file_extent. */
GArray *segments_of(GArray *extents);
/* The segment that holds all of `extent`, or NULL. */
const struct segment *segments_find(const GArray *segments, const struct extent *extent);
uint64_t segments_length(const GArray *segments);

/* One new chunk. */
struct layout {
    GArray *segments;
    uint32_t policy;
    uint64_t length;
    uint64_t
        emptied_bytes; /* of disk, for each copy, by the chunks that it takes everything from */
    size_t emptied_chunks;
    bool needed;    /* whatever it saves */
    GArray *ranges; /* struct chunk_range, as the job writes them; set by layout_finish */
};

void layout_init(struct layout *layout);
void layout_clear(struct layout *layout);
bool layout_has_room(const struct layout *layout, const GArray *segments, uint64_t capacity);
/* Adds as many as fit. True if that was all of them. */
bool layout_add(struct layout *layout, const GArray *segments, uint64_t capacity);
bool layout_is_worthwhile(const struct layout *layout);
/* Orders the bytes by inode and offset, so that neighbours in a file merge into one extent. */
void layout_finish(struct layout *layout);

/* Of `pieces`, the segments of consecutive extents of one file, those worth rewriting because they
 * would merge; none if that would save too few extents for the bytes. A piece that is `shared`
 * stays where it is: to suit one of its files could undo what was done for another. */
GArray *compaction_choose_fragments(const GArray *pieces, uint64_t capacity);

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
};

/* What a walk through the census finds. */
struct candidates {
    GArray *wasteful;            /* struct candidate */
    GArray *small[SIZE_CLASSES]; /* likewise; each class is up to 8 times as long as the last */
    GArray *unencoded;           /* likewise: see encoding_awaits_compaction */
    GArray *mixed;               /* uint64_t */
    GArray *unexamined;          /* uint64_t */
};

void candidates_init(struct candidates *candidates);
void candidates_clear(struct candidates *candidates);
void candidates_gather(struct candidates *candidates, const struct census *census, size_t shard);
/* The chunks to empty, as struct candidate, the most rewarding first; some perhaps twice. */
GArray *candidates_choose(struct candidates *candidates);

/* So much is dead that compaction may not wait for things to be quiet. */
bool compaction_is_pressing(const struct census *census);
