#include "fuse/kernel_cache/inherit.h"

#include <sys/stat.h>

#include "fuse/client/inherit.h"
#include "fuse/kernel_cache/state.h"

#define VERSION_UNKNOWN UINT64_MAX

enum {
    LONGEST_ATTR_MS = 24 * 3600 * 1000,
};

/* Its layout is part of LEDGER_FORMAT, and so are these flags. */
struct inode_record {
    uint64_t ino, lookups, low, high;
    uint32_t mode, uid, gid;
    uint8_t shared_memory;
};

enum {
    GIVEN = 1,
    READABLE = 2,
    WRITABLE = 4,
    APPENDING = 8,
    DIRECT = 16,
};

void inode_learn_version(struct cached_inode *inode, uint64_t version)
{
    if (inode->version == VERSION_UNKNOWN)
        inode->version = version;
}

void inode_note_lookups(struct kernel_cache *cache, struct cached_inode *inode)
{
    struct inode_record **record = &inode->names.record;
    if (!*record && inode->lookups > 0)
        *record =
            LEDGER_ADD(cache->kernel.ledger, RECORD_INODE, struct inode_record, .ino = inode->ino);
    if (*record && inode->lookups == 0)
        ledger_remove(cache->kernel.ledger, g_steal_pointer(record));
    inode_update_record(inode);
}

void inode_update_record(const struct cached_inode *inode)
{
    struct inode_record *record = inode->names.record;
    if (!record)
        return;
    record->high = inode->size.high;
    record->low = inode->size.low;
    record->mode = inode->attr.mode;
    record->uid = inode->attr.uid;
    record->gid = inode->attr.gid;
    record->shared_memory = inode->shared_memory;
    LEDGER_ORDER();
    record->lookups = inode->lookups;
}

static void inherit_inode(struct kernel_cache *cache, struct inode_record *record)
{
    struct cached_inode *inode = g_new(struct cached_inode, 1);
    *inode = (struct cached_inode){
        .ino = record->ino,
        .lookups = record->lookups,
        .version = VERSION_UNKNOWN,
        .attr = {.until_ms = clock_awake_ms() + LONGEST_ATTR_MS,
                 .size = record->high,
                 .mode = record->mode,
                 .uid = record->uid,
                 .gid = record->gid},
        .size = {.low = MIN(record->low, record->high), .high = record->high, .last = record->high},
        .pages.padded_from = OFFSET_END,
        .shared_memory = record->shared_memory,
        .names.record = record};
    if (S_ISREG(record->mode))
        inode->pages = (struct cached_pages){.end = OFFSET_END, .spoilt = true};
    names_assume_cached(inode);
    g_hash_table_insert(cache->inodes, &inode->ino, inode);
}

static void inherit_descriptor(struct kernel_cache *cache, const struct inherited_handle *handle)
{
    struct descriptor *descriptor = g_new(struct descriptor, 1);
    cache_lock(cache);
    struct cached_inode *inode =
        inode_find_or_add(cache, &(struct client_stat){.attr = {handle->ino, .mode = S_IFREG}});
    *descriptor = (struct descriptor){.link.data = descriptor,
                                      .inode = inode_hold(inode),
                                      .handle = handle->handle,
                                      .readable = handle->flags & READABLE,
                                      .writable = handle->flags & WRITABLE,
                                      .appending = handle->flags & APPENDING,
                                      .direct = handle->flags & DIRECT};
    g_queue_push_tail_link(&inode->use->descriptors, &descriptor->link);
    inode->use->readers += descriptor->readable;
    pages_note_kernel_drop(inode); /* the predecessor may have dropped some under a write */
    cache_unlock(cache, 0);
    descriptor_give(descriptor);
}

void kernel_cache_inherit(struct kernel_cache *cache, struct client *client, uint64_t root)
{
    struct inode_record *record;
    cache_lock(cache);
    for (uint32_t at = 0; (record = ledger_next(cache->kernel.ledger, RECORD_INODE, &at));) {
        if (record->lookups > 0)
            inherit_inode(cache, record);
        else
            ledger_remove(cache->kernel.ledger, record);
    }
    lasting_inherit(cache);
    cache_unlock(cache, 0);
    kernel_cache_start(cache, client, root);
    cache_lock(cache);
    inode_find(cache, root)->attr.until_ms = clock_awake_ms() + LONGEST_ATTR_MS;
    cache_unlock(cache, 0);
    struct inherited_handle handle;
    for (uint32_t at = 0; client_next_handle(client, &at, &handle);)
        inherit_descriptor(cache, &handle);
}

uint64_t descriptor_give(struct descriptor *descriptor)
{
    uint32_t flags = GIVEN | (descriptor->readable ? READABLE : 0) |
                     (descriptor->writable ? WRITABLE : 0) |
                     (descriptor->appending ? APPENDING : 0) | (descriptor->direct ? DIRECT : 0);
    return client_give_handle(descriptor->handle, flags, descriptor);
}

struct descriptor *kernel_cache_find_descriptor(struct kernel_cache *cache, uint64_t number)
{
    struct descriptor *descriptor = client_find_handle(cache->client, number);
    if (descriptor && descriptor->unused_creator)
        descriptor->unused_creator = false;
    return descriptor;
}
