#include "tests/unit/master/namespace_model.h"

#include <string.h>
#include <sys/stat.h>

void model_start(struct model *model)
{
    *model = (struct model){{{ROOT_INO, S_IFDIR, .version = 1}}, ROOT_INO + 1};
}

struct model_node *model_find(struct model *model, uint64_t ino)
{
    for (size_t i = 0; i < MODEL_NODES; i++)
        if (model->nodes[i].ino == ino)
            return &model->nodes[i];
    return NULL;
}

uint32_t model_links(struct model *model, const struct model_node *node)
{
    uint32_t names = node->ino == ROOT_INO;
    for (size_t i = 0; i < MODEL_NODES; i++)
        for (size_t name = 0; name < MODEL_NAMES; name++)
            names += model->nodes[i].entries[name] == node->ino;
    if (!S_ISDIR(node->type) || names == 0)
        return names;
    uint32_t links = 2;
    for (size_t name = 0; name < MODEL_NAMES; name++)
        links += node->entries[name] && S_ISDIR(model_find(model, node->entries[name])->type);
    return links;
}

static bool is_within(struct model *model, uint64_t inner, uint64_t outer)
{
    bool found = inner == outer;
    for (size_t name = 0; outer && name < MODEL_NAMES; name++)
        found = found || is_within(model, inner, model_find(model, outer)->entries[name]);
    return found;
}

/* Raises the version of each distinct inode. */
static int changed(struct model *model, uint64_t a, uint64_t b, uint64_t c, uint64_t d)
{
    for (size_t i = 0; i < MODEL_NODES; i++) {
        uint64_t ino = model->nodes[i].ino;
        model->nodes[i].version += ino == a || ino == b || ino == c || ino == d;
    }
    return 0;
}

static int find_cell(struct model *model, uint64_t parent, const char *name, uint64_t **cell)
{
    struct model_node *directory = model_find(model, parent);
    if (!directory)
        return -ESTALE;
    if (!S_ISDIR(directory->type))
        return -ENOTDIR;
    *cell = &directory->entries[name[0] - 'a'];
    return model_links(model, directory) == 0 ? -ENOENT : 0;
}

static int create(struct model *model, const struct op_create *op)
{
    uint64_t *cell;
    int code = find_cell(model, op->parent, op->name, &cell);
    if (code < 0 || *cell)
        return code < 0 ? code : -EEXIST;
    *cell = model->next_ino++;
    *model_find(model, 0) = (struct model_node){*cell, op->mode & S_IFMT};
    return changed(model, op->parent, *cell, 0, 0);
}

static int add_link(struct model *model, const struct op_link *op)
{
    uint64_t *cell;
    int code = find_cell(model, op->parent, op->name, &cell);
    const struct model_node *node = model_find(model, op->ino);
    if (code < 0 || !node)
        return code < 0 ? code : -ESTALE;
    if (*cell || S_ISDIR(node->type))
        return *cell ? -EEXIST : -EPERM;
    if (model_links(model, node) == 0)
        return -ENOENT;
    *cell = op->ino;
    return changed(model, op->parent, op->ino, 0, 0);
}

static int check_victim(const struct model_node *victim, bool directory)
{
    if (directory != S_ISDIR(victim->type))
        return directory ? -ENOTDIR : -EISDIR;
    for (size_t name = 0; name < MODEL_NAMES; name++)
        if (victim->entries[name])
            return -ENOTEMPTY;
    return victim->has_snapshots ? -ENOTEMPTY : 0;
}

static int remove_link(struct model *model, const struct op_unlink *op)
{
    uint64_t *cell;
    int code = find_cell(model, op->parent, op->name, &cell);
    if (code == 0)
        code = *cell ? check_victim(model_find(model, *cell), op->directory) : -ENOENT;
    if (code < 0)
        return code;
    changed(model, op->parent, *cell, 0, 0);
    *cell = 0;
    return 0;
}

static int move(struct model *model, const struct op_rename *op)
{
    uint64_t *from;
    uint64_t *to;
    int code = find_cell(model, op->parent, op->name, &from);
    if (code == 0)
        code = find_cell(model, op->new_parent, op->new_name, &to);
    if (code < 0)
        return code;
    if (!*from || (op->exchange && !*to))
        return -ENOENT;
    if (op->no_replace && *to)
        return -EEXIST;
    if (is_within(model, op->new_parent, *from))
        return -EINVAL;
    if (is_within(model, op->parent, *to))
        return op->exchange ? -EINVAL : -ENOTEMPTY;
    if (*from == *to)
        return 0;
    if (*to && !op->exchange)
        code = check_victim(model_find(model, *to), S_ISDIR(model_find(model, *from)->type));
    if (code < 0)
        return code;
    uint64_t moved = *from;
    changed(model, op->parent, op->new_parent, moved, *to);
    *from = op->exchange ? *to : 0;
    *to = moved;
    return 0;
}

static int find_file(struct model *model, uint64_t ino, struct model_node **file)
{
    *file = model_find(model, ino);
    if (!*file)
        return -ESTALE;
    if (S_ISDIR((*file)->type))
        return -EISDIR;
    return S_ISREG((*file)->type) ? 0 : -EINVAL;
}

static int written(struct model_node *file, uint64_t size, bool data)
{
    file->version++;
    file->data_version += data || size != file->size;
    file->size = size;
    memset(file->bytes + size, 0, (MODEL_BYTES - size) * sizeof *file->bytes);
    for (size_t i = 0; i < MODEL_BYTES; i++)
        file->preallocated[i] &= file->bytes[i].chunk == 0;
    return 0;
}

static int commit(struct model_node *file, const struct op_commit *op)
{
    uint64_t size = file->size;
    for (const struct extent *at = op->extents; at < op->extents + op->extents_count; at++) {
        uint64_t offset = op->append ? size : at->offset;
        for (uint64_t i = 0; i < at->length; i++)
            file->bytes[offset + i] = (struct model_byte){at->chunk, at->chunk_offset + i};
        size = MAX(size, offset + at->length);
    }
    return written(file, size, true);
}

static int allocate_range(struct model_node *file, const struct op_fallocate *op)
{
    if (op->punch)
        memset(file->bytes + op->offset, 0, op->length * sizeof *file->bytes);
    if (op->punch || op->preallocate)
        memset(file->preallocated + op->offset, op->preallocate, op->length);
    return written(file, MAX(file->size, op->keep_size ? 0 : op->offset + op->length), op->punch);
}

static int clone_range(struct model *model, const struct op_clone *op)
{
    struct model_node *source;
    struct model_node *file;
    int code = find_file(model, op->source, &source);
    if (code == 0)
        code = find_file(model, op->ino, &file);
    if (code < 0 || op->source_offset >= source->size)
        return code;
    uint64_t length = MIN(op->length, source->size - op->source_offset);
    if (source == file &&
        MAX(op->offset, op->source_offset) - MIN(op->offset, op->source_offset) < length)
        return -EINVAL;
    memcpy(file->bytes + op->offset, source->bytes + op->source_offset,
           length * sizeof *file->bytes);
    memset(file->preallocated + op->offset, 0, length);
    return written(file, MAX(file->size, op->offset + length), true);
}

static int set_xattr(struct model_node *node, const struct op_setxattr *op)
{
    if (!node)
        return -ESTALE;
    if (!S_ISREG(node->type) && !S_ISDIR(node->type))
        return -EPERM;
    bool *present = &node->xattrs[op->name[strlen("user.")] - 'a'];
    if (op->remove && !*present)
        return -ENODATA;
    *present = !op->remove;
    node->version++;
    return 0;
}

static int set_lock(struct model_node *node, const struct file_lock *lock)
{
    if (!node)
        return -ESTALE;
    for (size_t owner = 0; owner < MODEL_OWNERS; owner++)
        for (uint64_t i = lock->start; owner != lock->owner && i <= lock->last; i++)
            if (node->locks[owner][i] + lock->type > 2 * LOCK_TYPE_SHARED)
                return -EAGAIN;
    memset(&node->locks[lock->owner][lock->start], (int)lock->type, lock->last + 1 - lock->start);
    return 0;
}

static int change_file(struct model *model, uint64_t ino, const struct op *op)
{
    struct model_node *file;
    int code = find_file(model, ino, &file);
    if (code < 0)
        return code;
    if (op->setattr && op->setattr->size <= file->size)
        memset(file->preallocated + op->setattr->size, 0, MODEL_BYTES - op->setattr->size);
    if (op->setattr)
        return written(file, op->setattr->size, false);
    return op->commit ? commit(file, op->commit) : allocate_range(file, op->fallocate);
}

int model_apply(struct model *model, const struct op *op)
{
    if (op->create)
        return create(model, op->create);
    if (op->link)
        return add_link(model, op->link);
    if (op->unlink)
        return remove_link(model, op->unlink);
    if (op->rename)
        return move(model, op->rename);
    if (op->setattr)
        return change_file(model, op->setattr->ino, op);
    if (op->commit)
        return change_file(model, op->commit->ino, op);
    if (op->fallocate)
        return change_file(model, op->fallocate->ino, op);
    if (op->clone)
        return clone_range(model, op->clone);
    if (op->setxattr)
        return set_xattr(model_find(model, op->setxattr->ino), op->setxattr);
    if (op->lock)
        return set_lock(model_find(model, op->lock->ino), &op->lock->lock);
    for (size_t i = 0; op->reap && i < op->reap->inodes_count; i++) {
        struct model_node *node = model_find(model, op->reap->inodes[i]);
        if (node && model_links(model, node) == 0)
            *node = (struct model_node){0};
    }
    return 0;
}
