/* In format 2, two blocks come before each group of 512 slices, and each has room for all of the
 * group's checksums:
 *
 *   | 512 checksums of 4 bytes | a note, or zeros: 2,044 bytes | its own checksum |
 *
 * Such a block is a slice of format 1, with the index 2^32 - 2 less the number of the group. A
 * checksum that has not been written is zero.
 *
 * 1. A checksum never changes, so a later state of a block holds all that an earlier one did.
 * 2. The first flush of a group writes both blocks. Each later one writes only the block that the
 *    flush before it did not, with every checksum so far.
 * 3. A reader takes each checksum from whichever block has it, and from an intact block first.
 *    Nothing else trusts a block: a wrong checksum only fails its slice.
 * 4. In a sealed file the two are the same, so copies are equal byte for byte, and losing one block
 *    loses no slice. They have no note.
 * 5. Each block that is written has the note of the furthest append that has begun with one. So a
 *    flush that covers a slice covers its note, or a later one.
 *
 * A power cut may tear the block that is being written. The other one was flushed before, has the
 * checksum of every slice that was acknowledged (1), and is not being written (2). So an append
 * needs one flush, and no order between its slices and its checksums. */
#include "chunkd/store/checksum_blocks.h"

#include <string.h>
#include <unistd.h>

#include "chunkd/store/chunk_file.h"

union block {
    struct {
        uint32_t checksums[GROUP_SLICES];
        struct stored_note note; /* little-endian */
    };
    uint8_t bytes[DISK_BLOCK];
};

_Static_assert(offsetof(union block, note) + sizeof(struct stored_note) == SLICE_PAYLOAD,
               "a note takes what the checksums leave");

struct pair {
    _Alignas(DISK_BLOCK) union block blocks[2]; /* the scrub reads past the page cache */
    bool readable;                              /* or else zeros stand for what is not */
};

struct table_group {
    uint32_t checksums[GROUP_SLICES];
    uint32_t writes;
    bool changed;
};

static uint32_t index_of(uint32_t group)
{
    return UINT32_MAX - 1 - group;
}

static uint64_t offset_of(uint64_t id, uint32_t group, unsigned which)
{
    return chunk_file_size(id, group * GROUP_SLICES) + (uint64_t)which * DISK_BLOCK;
}

static void read_pair(int fd, uint64_t id, uint32_t group, struct pair *pair)
{
    bool unreadable[2] = {0};
    uint32_t count =
        chunk_file_read_blocks(fd, pair->blocks[0].bytes, 2, offset_of(id, group, 0), unreadable);
    memset(pair->blocks + count, 0, (2 - count) * sizeof *pair->blocks);
    pair->readable = !unreadable[0] && !unreadable[1];
}

static bool is_intact(const union block *block, uint64_t id, uint32_t group)
{
    return slice_is_intact(block, id, index_of(group));
}

static void merge(const struct pair *pair, uint64_t id, uint32_t first, uint32_t count,
                  uint32_t *checksums)
{
    const uint32_t *one = pair->blocks[0].checksums + first % GROUP_SLICES;
    const uint32_t *other = pair->blocks[1].checksums + first % GROUP_SLICES;
    bool swap = memcmp(one, other, count * sizeof *one) != 0 &&
                !is_intact(&pair->blocks[0], id, first / GROUP_SLICES);
    const uint32_t *better = swap ? other : one, *worse = swap ? one : other;
    for (uint32_t i = 0; i < count; i++)
        checksums[i] = better[i] ? better[i] : worse[i];
}

/* A read that overlaps a write may find a block half old and half new. The checksums of slices that
 * were acknowledged are the same in both halves, so this needs no lock. */
bool checksum_blocks_read(int fd, uint64_t id, uint32_t first, uint32_t count, uint32_t *checksums)
{
    INVARIANT(first % GROUP_SLICES + count <= GROUP_SLICES);
    struct pair pair;
    read_pair(fd, id, first / GROUP_SLICES, &pair);
    merge(&pair, id, first, count, checksums);
    return pair.readable;
}

bool checksum_blocks_are_settled(int fd, uint64_t id, uint32_t slice)
{
    if (!geometry_of(id).sum_blocks)
        return true;
    struct pair pair;
    read_pair(fd, id, slice / GROUP_SLICES, &pair);
    return is_intact(&pair.blocks[0], id, slice / GROUP_SLICES) &&
           memcmp(pair.blocks[0].bytes, pair.blocks[1].bytes, DISK_BLOCK) == 0;
}

bool checksum_blocks_find_note(int fd, uint64_t id, uint32_t slices, struct stored_note *note)
{
    bool readable = true;
    *note = (struct stored_note){0};
    for (uint32_t group = 0; geometry_of(id).sum_blocks && group * GROUP_SLICES < slices; group++) {
        struct pair pair;
        read_pair(fd, id, group, &pair);
        readable &= pair.readable;
        for (const union block *block = pair.blocks; block < pair.blocks + 2; block++) {
            uint32_t end = GUINT32_FROM_LE(block->note.end);
            uint32_t length = GUINT32_FROM_LE(block->note.length);
            if (end <= note->end || length > NOTE_BYTES_MAX || !is_intact(block, id, group))
                continue;
            *note = block->note;
            note->end = end;
            note->length = length;
        }
    }
    return readable;
}

/* How much a power cut could take from us while this block is being written. */
static uint32_t worth(const union block *block, const union block *settled, uint64_t id,
                      uint32_t group)
{
    if (memcmp(block->bytes, settled->bytes, DISK_BLOCK) == 0)
        return UINT32_MAX;
    if (!is_intact(block, id, group))
        return 0;
    uint32_t count = 1;
    for (size_t i = 0; i < GROUP_SLICES; i++)
        count += block->checksums[i] != 0;
    return count;
}

/* Returns how many blocks of the group differ from `*settled`; `*which` is to be written first. A
 * block that cannot be read now may have checksums that the other lacks, so it is left to the
 * check that follows a seal. */
static unsigned plan_group(int fd, uint64_t id, uint32_t group, uint32_t slices,
                           union block *settled, unsigned *which)
{
    struct pair pair;
    read_pair(fd, id, group, &pair);
    if (!pair.readable)
        return 0;
    uint32_t first = group * GROUP_SLICES, count = MIN(slices - first, GROUP_SLICES);
    merge(&pair, id, first, count, settled->checksums);
    slice_build(settled, id, index_of(group), settled, count * sizeof *settled->checksums);
    uint32_t one = worth(&pair.blocks[0], settled, id, group);
    uint32_t other = worth(&pair.blocks[1], settled, id, group);
    *which = other < one;
    return (unsigned)(one != UINT32_MAX) + (other != UINT32_MAX);
}

/* Settles one block of each group. Returns 1 if some have a second to go, 0, or a negative errno.
 *
 * Acknowledged checksums could be lost:
 *   1. An append writes block B, and the server is killed before the flush.
 *   2. The seal finds B the better one, in the page cache, and writes over A.
 *   3. A power cut tears both.
 * So the file is also flushed before the first write. */
static int settle_once(int fd, uint64_t id, uint32_t slices)
{
    bool wrote = false, more = false;
    for (uint32_t group = 0; group * GROUP_SLICES < slices; group++) {
        union block settled;
        unsigned which = 0, differing = plan_group(fd, id, group, slices, &settled, &which);
        if (differing == 0)
            continue;
        if (!wrote && fdatasync(fd) < 0)
            return -errno;
        int code = chunk_file_write(fd, &settled, DISK_BLOCK, offset_of(id, group, which));
        if (code)
            return code;
        wrote = true;
        more |= differing > 1;
    }
    return wrote && fdatasync(fd) < 0 ? -errno : more;
}

int checksum_blocks_settle(int fd, uint64_t id, uint32_t slices)
{
    int code = geometry_of(id).sum_blocks ? settle_once(fd, id, slices) : 0;
    if (code > 0)
        code = settle_once(fd, id, slices);
    return MIN(code, 0);
}

void checksum_table_add(struct checksum_table *table, uint64_t id, const uint8_t *slices,
                        uint32_t first, uint32_t count)
{
    struct geometry geometry = geometry_of(id);
    if (!geometry.sum_blocks)
        return;
    if (!table->groups)
        table->groups = g_array_new(false, true, sizeof(struct table_group));
    for (uint32_t i = first; i < first + count; i++, slices += geometry.size) {
        if (i / GROUP_SLICES >= table->groups->len)
            g_array_set_size(table->groups, i / GROUP_SLICES + 1);
        struct table_group *group =
            &g_array_index(table->groups, struct table_group, i / GROUP_SLICES);
        memcpy(&group->checksums[i % GROUP_SLICES], slices + geometry.payload, SLICE_CHECKSUM_SIZE);
        group->changed = true;
    }
}

void checksum_table_note(struct checksum_table *table, uint32_t end, struct bytes note)
{
    INVARIANT(note.length <= NOTE_BYTES_MAX);
    if (table->note && table->note->end > end)
        return;
    table->note = table->note ? table->note : g_new(struct stored_note, 1);
    *table->note = (struct stored_note){.end = end, .length = (uint32_t)note.length};
    memcpy(table->note->bytes, note.data, note.length);
}

int checksum_table_write(struct checksum_table *table, int fd, uint64_t id)
{
    for (uint32_t number = 0; table->groups && number < table->groups->len; number++) {
        struct table_group *group = &g_array_index(table->groups, struct table_group, number);
        if (!group->changed)
            continue;
        union block block;
        memcpy(block.checksums, group->checksums, sizeof block.checksums);
        block.note = table->note ? *table->note : (struct stored_note){0};
        block.note.end = GUINT32_TO_LE(block.note.end);
        block.note.length = GUINT32_TO_LE(block.note.length);
        slice_build(&block, id, index_of(number), &block, SLICE_PAYLOAD);
        /* One at a time, or the kernel may cache the two in one page, and write them out as one. */
        do {
            int code =
                chunk_file_write(fd, &block, DISK_BLOCK, offset_of(id, number, group->writes % 2));
            if (code)
                return code;
        } while (++group->writes < 2);
        group->changed = false;
    }
    return 0;
}

void checksum_table_clear(struct checksum_table *table)
{
    if (table->groups)
        g_array_free(table->groups, true);
    g_free(table->note);
    *table = (struct checksum_table){0};
}
