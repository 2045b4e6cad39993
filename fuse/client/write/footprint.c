#include "fuse/client/write/footprint.h"

#include <sys/stat.h>

#include "fuse/client/meta/node.h"
#include "fuse/client/meta/pending.h"
#include "fuse/client/write/internal.h"

/* 0 unless it is the master's too. One with queued changes may be lost, and then used again. */
static uint64_t current_version(const struct writer *writer, const struct node *node)
{
    bool stored = node_is_current(writer->meta, node) && !pending_has(writer->meta, node);
    return stored ? node->attr.version : 0;
}

static struct footprint_name name_in(const struct writer *writer, uint64_t directory,
                                     const char *name)
{
    return (struct footprint_name){directory, name,
                                   current_version(writer, node_find(writer->meta, directory))};
}

/* The inode that it changes by number, or 0. Commits are not here: see `committing`. */
static uint64_t subject_of(const struct op *op)
{
    if (op->create)
        return op->create->ino;
    if (op->link)
        return op->link->ino;
    if (op->publish)
        return op->publish->ino;
    if (op->drop_draft)
        return op->drop_draft->ino;
    if (op->setattr)
        return op->setattr->ino;
    if (op->setxattr)
        return op->setxattr->ino;
    if (op->fallocate)
        return op->fallocate->ino;
    if (op->clone)
        return op->clone->ino;
    if (op->reserve_file)
        return op->reserve_file->ino;
    INVARIANT(op->unlink || op->rename || op->lock || op->note_reads);
    return 0;
}

void footprint_begin(struct writer *writer, struct footprint *footprint, const struct op *op)
{
    *footprint = (struct footprint){.link.data = footprint, .ino = subject_of(op)};
    struct footprint_name *names = footprint->names;
    if (op->create)
        names[0].directory = op->create->parent;
    if (op->link)
        names[0].directory = op->link->parent;
    if (op->publish)
        names[0] = name_in(writer, op->publish->parent, op->publish->name);
    if (op->unlink)
        names[0] = name_in(writer, op->unlink->parent, op->unlink->name);
    if (op->rename) {
        names[0] = name_in(writer, op->rename->parent, op->rename->name);
        names[1] = name_in(writer, op->rename->new_parent, op->rename->new_name);
    }
    g_queue_push_tail_link(&writer->footprints, &footprint->link);
}

void footprint_end(struct writer *writer, struct footprint *footprint)
{
    g_queue_unlink(&writer->footprints, &footprint->link);
}

/* Another mount can give the node that name only after a recall, which empties the queue. But only
 * the version of the directory from the start says who has the name, since a later one may show the
 * operation done, while the node does not. */
static bool may_have_name(const struct writer *writer, const struct node *node,
                          const struct footprint_name *name)
{
    if (S_ISDIR(node->attr.mode) && node->attr.parent != name->directory)
        return false;
    const struct node *directory = node_find(writer->meta, name->directory);
    uint64_t ino;
    return !name->version || name->version != current_version(writer, directory) ||
           !directory_find(directory->directory, name->name, &ino) || ino == node->ino;
}

static bool covers(const struct writer *writer, const struct footprint *footprint,
                   const struct node *node)
{
    for (size_t i = 0; i < G_N_ELEMENTS(footprint->names); i++) {
        const struct footprint_name *name = &footprint->names[i];
        if (name->directory == node->ino || (name->name && may_have_name(writer, node, name)))
            return true;
    }
    return footprint->ino == node->ino;
}

bool footprints_cover(const struct writer *writer, const struct node *node)
{
    for (const GList *link = writer->footprints.head; link; link = link->next)
        if (covers(writer, link->data, node))
            return true;
    return false;
}
