/* Goes through the cached tree in the order of programs such as find and grep -r: each directory as
 * it is listed, and a subdirectory before the next name. It asks the master nothing. */
#pragma once

#include "fuse/client/meta/node.h"

struct walk {
    struct meta *meta;
    uint64_t directory, cookie; /* it goes on after this entry */
    size_t depth;               /* below the directories that a program has listed */
    size_t steps;               /* that are left */
    bool flat;                  /* it stays in the one directory */
};

/* From a node that a listing has shown; otherwise the walk is empty. */
struct walk walk_after(struct meta *meta, const struct node *node, size_t steps);
struct walk walk_beside(struct meta *meta, const struct node *node, size_t steps); /* flat */
/* The next inode that is current; NULL at the end. The mutex must not be dropped in between. */
struct node *walk_next(struct walk *walk);

bool walk_can_enter(const struct node *directory); /* all its names are cached */
/* Records where the entries' inodes are in the directory's listing. */
void walk_note_entries(struct meta *meta, const struct node *directory, const struct view *page);
