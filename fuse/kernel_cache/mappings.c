/* Files that databases use as shared memory.
 *
 * Each kernel has its own copy of a mapped page, so two mounts cannot share such a file, and the
 * database would lose commits without noticing. FUSE does not tell us of mmap. But these databases
 * hold a lock on one byte for as long as they use the file, and that lock can be kept to one mount.
 */
#include <string.h>

#include "fuse/kernel_cache/state.h"

static const struct {
    const char *suffix;
    uint64_t byte;
} databases[] = {
    {"-shm", 128},    /* SQLite in WAL mode */
    {"lock.mdb", 0},  /* LMDB */
    {".mdb-lock", 0}, /* LMDB with MDB_NOSUBDIR */
};

void mappings_note_name(struct cached_inode *inode, const char *name)
{
    for (size_t i = 0; i < G_N_ELEMENTS(databases); i++)
        if (g_str_has_suffix(name, databases[i].suffix))
            inode->shared_memory = (uint8_t)(i + 1);
}

bool kernel_cache_lock_needs_one_mount(struct kernel_cache *cache,
                                       const struct descriptor *descriptor,
                                       const struct file_lock *lock)
{
    cache_lock(cache);
    size_t kind = descriptor->inode->shared_memory;
    cache_unlock(cache, 0);
    return kind && !lock->flock && lock->type == LOCK_TYPE_SHARED && lock->start == lock->last &&
           lock->start == databases[kind - 1].byte;
}
