#include "fuse/client/meta/directory.h"

#include <string.h>

#include "common/wire/names.h"

enum {
    PAGE_ENTRIES = 1024,
    TREE_NODE_BYTES = 64
};

struct name {
    uint64_t cookie;
    struct entry entry; /* its text follows this struct */
};

static int compare(const void *left, const void *right, void *unused)
{
    (void)unused;
    const struct name *a = left, *b = right;
    if (a->cookie != b->cookie)
        return a->cookie < b->cookie ? -1 : 1;
    return strcmp(a->entry.name, b->entry.name);
}

static struct name key_for(const struct directory *directory, const char *text)
{
    return (struct name){.cookie = name_cookie(directory->seed, text), .entry.name = text};
}

static bool is_listed(const struct directory *directory, uint64_t cookie)
{
    return cookie > directory->listed_from && cookie <= directory->listed_to;
}

struct directory *directory_new(uint64_t seed, bool empty)
{
    struct directory *directory = g_new(struct directory, 1);
    *directory = (struct directory){.seed = seed,
                                    .names = g_tree_new_full(compare, NULL, g_free, NULL),
                                    .listed_to = empty ? COOKIE_END : 0,
                                    .bytes = sizeof *directory + TREE_NODE_BYTES};
    return directory;
}

void directory_free(struct directory *directory)
{
    if (directory)
        g_tree_destroy(directory->names);
    g_free(directory);
}

bool directory_find(const struct directory *directory, const char *text, uint64_t *ino)
{
    if (!directory)
        return false;
    struct name key = key_for(directory, text);
    const struct name *name = g_tree_lookup(directory->names, &key);
    *ino = name ? name->entry.ino : 0;
    return name || is_listed(directory, key.cookie);
}

static size_t bytes_of(const char *text)
{
    return sizeof(struct name) + strlen(text) + 1 + TREE_NODE_BYTES;
}

void directory_set(struct directory *directory, const struct entry *entry)
{
    struct name key = key_for(directory, entry->name);
    struct name *name = g_tree_lookup(directory->names, &key);
    size_t length = strlen(entry->name) + 1, bytes = bytes_of(entry->name);
    if (!entry->ino && is_listed(directory, key.cookie)) {
        directory->bytes -= g_tree_remove(directory->names, &key) ? bytes : 0;
        return;
    }
    if (!name) {
        name = g_malloc(sizeof *name + length);
        name->cookie = key.cookie;
        name->entry.name = memcpy(name + 1, entry->name, length);
        g_tree_insert(directory->names, name, name);
        directory->bytes += bytes;
    }
    name->entry.ino = entry->ino;
    name->entry.type = entry->type;
}

void directory_add_page(struct directory *directory, uint64_t from, const struct view *page)
{
    for (size_t i = 0; i < page->entries_count; i++)
        directory_set(directory, &page->entries[i]);
    uint64_t to = from;
    if (page->last)
        to = COOKIE_END;
    else if (page->entries_count)
        to = name_cookie(directory->seed, page->entries[page->entries_count - 1].name);
    bool joins = from <= directory->listed_to && to >= directory->listed_from;
    directory->listed_from = joins ? MIN(directory->listed_from, from) : from;
    directory->listed_to = joins ? MAX(directory->listed_to, to) : to;
}

bool directory_is_whole(const struct directory *directory)
{
    return directory && directory->listed_from <= NAME_COOKIE_FIRST &&
           directory->listed_to == COOKIE_END;
}

uint64_t directory_next(const struct directory *directory, uint64_t *cookie)
{
    const struct name key = {.cookie = *cookie + 1, .entry.name = ""};
    for (GTreeNode *at = directory ? g_tree_lower_bound(directory->names, &key) : NULL; at;
         at = g_tree_node_next(at)) {
        const struct name *name = g_tree_node_key(at);
        if (name->entry.ino) {
            *cookie = name->cookie;
            return name->entry.ino;
        }
    }
    return 0;
}

void directory_replay(struct directory *directory, const struct name_changes *changes)
{
    for (size_t i = 0; i < changes->cookies_count; i++) {
        const struct name key = {.cookie = changes->cookies[i], .entry.name = ""};
        for (GTreeNode *at; (at = g_tree_lower_bound(directory->names, &key));) {
            const struct name *name = g_tree_node_key(at);
            if (name->cookie != key.cookie)
                break;
            directory->bytes -= bytes_of(name->entry.name);
            g_tree_remove(directory->names, name);
        }
    }
    for (size_t i = 0; i < changes->entries_count; i++)
        directory_set(directory, &changes->entries[i]);
}

bool directory_get_page(const struct directory *directory, uint64_t from, struct arena *arena,
                        struct view *page)
{
    if (!directory || !is_listed(directory, from + 1))
        return false;
    *page = (struct view){0};
    struct name key = {.cookie = from + 1, .entry.name = ""};
    uint64_t previous = 0;
    for (GTreeNode *at = g_tree_lower_bound(directory->names, &key); at;
         at = g_tree_node_next(at)) {
        const struct name *name = g_tree_node_key(at);
        if (name->cookie > directory->listed_to)
            break;
        if (page->entries_count >= PAGE_ENTRIES && name->cookie != previous)
            return true;
        if (name->entry.ino)
            schema_copy(entry_schema(), &name->entry, arena, ARENA_PUSH(arena, page->entries));
        previous = name->cookie;
    }
    page->last = directory->listed_to == COOKIE_END;
    return page->entries_count || page->last;
}
