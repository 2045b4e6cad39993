/* Memory that is freed all at once: everything that one request decodes or builds. */
#pragma once

#include <stddef.h>

/* Zeroed, it is ready for use. One thread at a time. */
struct arena {
    struct arena_block *blocks;
    size_t used; /* of the first block */
};

void *arena_alloc(struct arena *arena, size_t size); /* zeroed; aborts when out of memory */
void *arena_copy(struct arena *arena, const void *data, size_t size);
char *arena_text(struct arena *arena, const char *text);
char *arena_printf(struct arena *arena, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
void arena_free(struct arena *arena); /* leaves it ready for use again */

#define ARENA_NEW(arena, type, count) ((type *)arena_alloc(arena, sizeof(type) * (count)))

/* Declares an arena that is freed when it goes out of scope. */
#define SCOPED_ARENA(name) struct arena name __attribute__((cleanup(arena_free))) = {0}

/* Adds a zeroed item to a list that only ARENA_PUSH has grown, and yields a pointer to it. Earlier
 * items may move. For the list `view.inodes`: ARENA_PUSH(arena, view.inodes)->lease = 1. */
#define ARENA_PUSH(arena, list)                                                                    \
    ((list) = arena_grow(arena, list, list##_count, sizeof *(list)), &(list)[list##_count++])
void *arena_grow(struct arena *arena, void *items, size_t count, size_t item_size);
