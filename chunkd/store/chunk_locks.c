#include "chunkd/store/chunk_locks.h"

struct chunk_lock {
    uint64_t id;
    unsigned users; /* the holder, and those who wait */
    bool held;
    pthread_cond_t released;
    struct disk *disk;
    struct disk_call call; /* if there is a disk */
};

struct chunk_locks {
    pthread_mutex_t mutex; /* guards the table, and all in it */
    GHashTable *in_use;    /* of struct chunk_lock */
};

struct chunk_locks *chunk_locks_new(void)
{
    struct chunk_locks *locks = g_new(struct chunk_locks, 1);
    *locks = (struct chunk_locks){PTHREAD_MUTEX_INITIALIZER,
                                  g_hash_table_new_full(g_int64_hash, g_int64_equal, g_free, NULL)};
    return locks;
}

void chunk_locks_free(struct chunk_locks *locks)
{
    g_hash_table_destroy(locks->in_use);
    pthread_mutex_destroy(&locks->mutex);
    g_free(locks);
}

bool chunk_locks_take(struct chunk_locks *locks, uint64_t id, bool wait)
{
    pthread_mutex_lock(&locks->mutex);
    struct chunk_lock *lock = g_hash_table_lookup(locks->in_use, &id);
    bool takes = wait || !lock;
    if (!lock) {
        lock = g_new(struct chunk_lock, 1);
        *lock = (struct chunk_lock){.id = id, .released = PTHREAD_COND_INITIALIZER};
        g_hash_table_add(locks->in_use, lock);
    }
    if (takes) {
        lock->users++;
        while (lock->held)
            pthread_cond_wait(&lock->released, &locks->mutex);
        lock->held = true;
    }
    pthread_mutex_unlock(&locks->mutex);
    return takes;
}

static struct chunk_lock *turn(struct chunk_locks *locks, uint64_t id, struct disk *disk)
{
    struct chunk_lock *lock = g_hash_table_lookup(locks->in_use, &id);
    INVARIANT(lock && lock->held);
    if (lock->disk)
        disk_call_end(&lock->call, 0);
    lock->disk = disk;
    if (disk)
        disk_call_begin(&disk->timing, &lock->call);
    return lock;
}

void chunk_locks_turn_to(struct chunk_locks *locks, uint64_t id, struct disk *disk)
{
    pthread_mutex_lock(&locks->mutex);
    turn(locks, id, disk);
    pthread_mutex_unlock(&locks->mutex);
}

void chunk_locks_give_back(struct chunk_locks *locks, uint64_t id)
{
    pthread_mutex_lock(&locks->mutex);
    struct chunk_lock *lock = turn(locks, id, NULL);
    lock->held = false;
    if (--lock->users > 0) {
        pthread_cond_signal(&lock->released);
    } else {
        pthread_cond_destroy(&lock->released);
        g_hash_table_remove(locks->in_use, &id);
    }
    pthread_mutex_unlock(&locks->mutex);
}

struct disk *chunk_locks_disk(struct chunk_locks *locks, uint64_t id)
{
    pthread_mutex_lock(&locks->mutex);
    const struct chunk_lock *lock = g_hash_table_lookup(locks->in_use, &id);
    struct disk *disk = lock ? lock->disk : NULL;
    pthread_mutex_unlock(&locks->mutex);
    return disk;
}
