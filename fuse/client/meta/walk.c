#include "fuse/client/meta/walk.h"

#include <sys/stat.h>

#include "common/wire/names.h"
#include "fuse/client/meta/internal.h"
#include "fuse/client/session/session.h"

struct walk walk_after(struct meta *meta, const struct node *node, size_t steps)
{
    return (struct walk){meta, node->trail.directory, node->trail.cookie, .steps = steps};
}

struct walk walk_beside(struct meta *meta, const struct node *node, size_t steps)
{
    return (struct walk){meta, node->trail.directory, .steps = steps, .flat = true};
}

bool walk_can_enter(const struct node *directory)
{
    return directory_is_whole(directory->directory);
}

/* A trail may be out of date, and even lead in a circle. That only wastes steps. */
struct node *walk_next(struct walk *walk)
{
    while (walk->steps > 0) {
        walk->steps--;
        const struct node *directory = node_find(walk->meta, walk->directory);
        if (!directory || (walk->depth == 0 && !directory->trail.listed))
            return NULL;
        uint64_t ino = directory_next(directory->directory, &walk->cookie);
        if (ino == 0) {
            walk->directory = walk->flat ? 0 : directory->trail.directory;
            walk->cookie = directory->trail.cookie;
            walk->depth -= walk->depth > 0;
            continue;
        }
        struct node *node = node_find(walk->meta, ino);
        if (!node_is_current(walk->meta, node))
            continue;
        node->trail.directory = walk->directory;
        node->trail.cookie = walk->cookie;
        if (S_ISDIR(node->attr.mode) && !walk->flat && walk_can_enter(node)) {
            walk->directory = ino;
            walk->cookie = 0;
            walk->depth++;
        }
        return node;
    }
    return NULL;
}

void walk_note_entries(struct meta *meta, const struct node *directory, const struct view *page)
{
    for (size_t i = 0; i < page->entries_count; i++) {
        struct node *node = node_find(meta, page->entries[i].ino);
        if (!node)
            continue;
        node->trail.directory = directory->ino;
        node->trail.cookie = name_cookie(session_cluster(meta->session), page->entries[i].name);
    }
}
