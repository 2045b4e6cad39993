/* What an inode number says about itself.
 *
 *   bit 62     it is in a snapshot, or is the .snapshots of a directory
 *   bit 61     it names something inside the master, and no inode
 *   42 to 60   the snapshot's slot; 0 for .snapshots
 *   0 to 41    the live inode that it comes from */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#define SNAPSHOTS_NAME ".snapshots"

#define INO_LIVE_END (UINT64_C(1) << 42)
#define INO_SLOTS (UINT64_C(1) << 19)
#define INO_INTERNAL (UINT64_C(1) << 61)
#define INO_SNAPSHOT (UINT64_C(1) << 62)

static inline bool ino_is_live(uint64_t ino)
{
    return ino < INO_LIVE_END;
}

static inline uint64_t ino_origin(uint64_t ino)
{
    return ino % INO_LIVE_END;
}

static inline uint64_t ino_slot(uint64_t ino)
{
    return ino / INO_LIVE_END % INO_SLOTS;
}

/* The live inode `ino` as the snapshot with this epoch, or slot, has it. */
static inline uint64_t ino_in_snapshot(uint64_t ino, uint64_t epoch)
{
    return INO_SNAPSHOT | epoch % INO_SLOTS * INO_LIVE_END | ino;
}

static inline bool ino_is_in_snapshot(uint64_t ino)
{
    return ino / INO_INTERNAL == INO_SNAPSHOT / INO_INTERNAL && ino_slot(ino) != 0;
}

/* What a recall names to ask for the delegated locks of a live inode. */
static inline uint64_t ino_of_locks(uint64_t ino)
{
    return INO_SNAPSHOT | INO_INTERNAL | INO_LIVE_END | ino;
}

/* Likewise for its tail. */
static inline uint64_t ino_of_tail(uint64_t ino)
{
    return INO_SNAPSHOT | INO_INTERNAL | 2 * INO_LIVE_END | ino;
}

/* The .snapshots of a live directory. */
static inline uint64_t ino_of_shelf(uint64_t directory)
{
    return INO_SNAPSHOT | directory;
}

static inline bool ino_is_shelf(uint64_t ino)
{
    return ino == ino_of_shelf(ino_origin(ino));
}
