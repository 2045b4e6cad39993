#include "common/wire/shares.h"

void shares_end(struct shares *shares)
{
    g_clear_pointer(&shares->places, g_hash_table_destroy);
}

void shares_add(struct shares *shares, const struct usage_share *part)
{
    if (!shares->places)
        shares->places = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, g_free);
    g_autofree char *key = g_strdup_printf("%u %u %s", part->uid, part->gid, part->name);
    const size_t *place = g_hash_table_lookup(shares->places, key);
    if (!place) {
        struct usage_share *first = ARENA_PUSH(shares->arena, shares->items);
        *first = *part;
        first->name = arena_text(shares->arena, part->name);
        g_hash_table_insert(shares->places, g_steal_pointer(&key),
                            g_memdup2(&shares->items_count, sizeof(size_t)));
        return;
    }
    struct usage_share *sum = &shares->items[*place - 1];
    sum->bytes += part->bytes;
    sum->files += part->files;
    sum->directories += part->directories;
    sum->snapshot_bytes += part->snapshot_bytes;
    sum->trash_bytes += part->trash_bytes;
}
