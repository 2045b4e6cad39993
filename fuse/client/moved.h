/* Directories that another mount has moved to a new parent.
 *
 * The kernel keeps one entry for a directory, even after its name has expired. To move that entry
 * it only tries for two locks, and the lookup fails with ESTALE if a rename or a change in the old
 * parent is under way. So the old entry is dropped before the new name is told. */
#pragma once

#include "fuse/client/client.h"

/* Where the layer above has a directory's entry. */
struct home {
    uint64_t parent;
    char *name;     /* NULL if it has none */
    uint32_t drops; /* under way: of its old entry, or of one inside it */
};

void moved_note_home(struct home *home, uint64_t parent, const char *name);
/* Whether the layer above may have the inode's entry in a directory other than `parent`, or a drop
 * waits for the inode's lock, which the caller might take first. */
bool moved_from_elsewhere(struct client *client, uint64_t ino, uint64_t parent);
/* Drops that entry, and waits for it a bounded time. May unlock. */
void moved_leave_home(struct client *client, const struct caller *caller, uint64_t ino,
                      uint64_t parent);
