#include "common/base/arena.h"

#include <glib.h>
#include <stdalign.h>
#include <stdarg.h>
#include <string.h>

enum {
    FIRST_BLOCK = 2048,
    LARGEST_BLOCK = 64 << 10,
    FIRST_ITEMS = 2
};

struct arena_block {
    struct arena_block *next;
    size_t size;
    alignas(max_align_t) unsigned char data[];
};

static void *take(struct arena *arena, size_t size)
{
    size = (size + alignof(max_align_t) - 1) & ~(alignof(max_align_t) - 1);
    struct arena_block *block = arena->blocks;
    if (!block || size > block->size - arena->used) {
        size_t room = MAX(size, block ? MIN(block->size * 2, LARGEST_BLOCK) : FIRST_BLOCK);
        block = g_malloc(sizeof *block + room);
        block->next = arena->blocks;
        block->size = room;
        arena->blocks = block;
        arena->used = 0;
    }
    void *start = block->data + arena->used;
    arena->used += size;
    return start;
}

void *arena_alloc(struct arena *arena, size_t size)
{
    return memset(take(arena, size), 0, size);
}

void *arena_copy(struct arena *arena, const void *data, size_t size)
{
    void *copy = take(arena, size);
    return size ? memcpy(copy, data, size) : copy;
}

char *arena_text(struct arena *arena, const char *text)
{
    return text ? arena_copy(arena, text, strlen(text) + 1) : NULL;
}

char *arena_printf(struct arena *arena, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    char *text = g_strdup_vprintf(format, arguments);
    va_end(arguments);
    char *copy = arena_text(arena, text);
    g_free(text);
    return copy;
}

void arena_free(struct arena *arena)
{
    while (arena->blocks) {
        struct arena_block *next = arena->blocks->next;
        g_free(arena->blocks);
        arena->blocks = next;
    }
    arena->used = 0;
}

/* A list's room is its count rounded up to a power of two, so it need not be stored. */
void *arena_grow(struct arena *arena, void *items, size_t count, size_t item_size)
{
    if (count == 0 || (count >= FIRST_ITEMS && (count & (count - 1)) == 0)) {
        void *larger = take(arena, MAX(count * 2, FIRST_ITEMS) * item_size);
        items = count ? memcpy(larger, items, count * item_size) : larger;
    }
    memset((char *)items + count * item_size, 0, item_size);
    return items;
}
