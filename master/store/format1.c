/* The file is LMDB 0.9's. That library maps it and follows its offsets unchecked, so one bad page
 * would end the master at every start. Here it is read with pread, and every offset is checked.
 *
 * It is an array of pages, in the machine's own byte order and word size. The first two each have a
 * `meta`, and the later one counts. Its main tree has a `tree` for each table, under its name.
 *
 *   branch, leaf:   | page_head | for each node, its offset, 2 | ... | the nodes |
 *   node:           | node_head | key | in a leaf: the value, or the number of its first page |
 *   long value:     | page_head | the value, through as many pages as it takes |
 *
 * A branch's first key is not looked at. The generation is the number of LMDB's last commit. The
 * file does not change, so its readers need no lock. */
#include "master/store/format1.h"

#include <fcntl.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define META_MAGIC 0xBEEFC0DEU

enum {
    KIND_BRANCH = 1,
    KIND_LEAF = 2,
    NODE_LONG = 1,
    SMALLEST_PAGE = 512,
    LARGEST_PAGE = 64 << 10,
    DEPTH_MAX = 32,
    CACHED_PAGES = 32,
};

struct page_head {
    size_t number;
    uint16_t unused, kind, offsets_end, nodes_start;
};

struct node_head {
    uint32_t size; /* of the value; in a branch, the child's number, whose high bits are `flags` */
    uint16_t flags, key_length;
};

struct tree {
    uint32_t page_bytes; /* only in a meta's `free` */
    uint16_t flags, depth;
    size_t branches, leaves, long_pages, rows, root;
};

struct meta {
    struct page_head head;
    uint32_t magic, version;
    size_t address, map_bytes;
    struct tree free, main;
    size_t last_page, generation;
};

struct format1 {
    int fd;
    uint64_t size;
    size_t page_bytes;
    uint64_t generation, bytes;
    struct tree tables[TABLE_COUNT];
};

struct format1_reader {
    struct format1 *file;
    struct page_head *pages[CACHED_PAGES]; /* by number; one with the number 0 holds nothing */
    GString *row;                          /* the latest: its key, and then its value */
    size_t key_length;
};

struct node {
    struct node_head head;
    struct bytes key;
    size_t left; /* of the page, after the key */
};

static bool read_meta(int fd, size_t number, size_t page_bytes, struct meta *meta)
{
    return pread(fd, meta, sizeof *meta, (off_t)(number * page_bytes)) == sizeof *meta &&
           meta->head.number == number && meta->magic == META_MAGIC;
}

bool format1_recognises(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;
    bool known = read_meta(fd, 0, 0, &(struct meta){0});
    close(fd);
    return known;
}

void format1_give_up_claim(const char *path)
{
    struct stat status;
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0)
        return;
    /* A failure shows as a lack of room later. */
    if (fstat(fd, &status) == 0 && ftruncate(fd, status.st_size) == 0)
        fdatasync(fd);
    close(fd);
}

static bool read_at(const struct format1 *file, uint64_t page, size_t skipped, void *bytes,
                    size_t length)
{
    return page < file->size / file->page_bytes &&
           pread(file->fd, bytes, length, (off_t)(page * file->page_bytes + skipped)) ==
               (ssize_t)length;
}

static size_t count_nodes(const struct page_head *page)
{
    return (page->offsets_end - sizeof *page) / sizeof(uint16_t);
}

/* NULL if it is not such a page, or has no node. It lasts until the next call. */
static const struct page_head *load(struct format1_reader *reader, uint64_t number, uint16_t kind)
{
    size_t bytes = reader->file->page_bytes;
    struct page_head **slot = &reader->pages[number % CACHED_PAGES];
    struct page_head *page = *slot ? *slot : (*slot = g_malloc0(bytes));
    if (number == 0 || (page->number != number && (!read_at(reader->file, number, 0, page, bytes) ||
                                                   page->number != number))) {
        page->number = 0;
        return NULL;
    }
    bool sound = (page->kind & (KIND_BRANCH | KIND_LEAF)) == kind &&
                 page->offsets_end >= sizeof *page + sizeof(uint16_t) && page->offsets_end <= bytes;
    return sound ? page : NULL;
}

static bool get_node(const struct page_head *page, size_t bytes, size_t index, struct node *node)
{
    size_t start = ((const uint16_t *)(page + 1))[index], key = start + sizeof node->head;
    if (start < page->offsets_end || key > bytes)
        return false;
    memcpy(&node->head, (const uint8_t *)page + start, sizeof node->head);
    node->key = (struct bytes){(const uint8_t *)page + key, node->head.key_length};
    node->left = bytes - key - node->key.length;
    return key + node->key.length <= bytes;
}

/* How many nodes come before `from`, or with `equal_too` not after it; -1 for a bad node. */
static long count_before(const struct page_head *page, size_t bytes, struct bytes from,
                         bool equal_too)
{
    size_t low = page->kind & KIND_BRANCH ? 1 : 0;
    for (size_t high = count_nodes(page); low < high;) {
        struct node node;
        size_t middle = (low + high) / 2;
        if (!get_node(page, bytes, middle, &node))
            return -1;
        if (bytes_compare(node.key, from) < (equal_too ? 1 : 0))
            low = middle + 1;
        else
            high = middle;
    }
    return (long)low;
}

static int take_row(struct format1_reader *reader, const struct node *node)
{
    const uint8_t *value = node->key.data + node->key.length;
    size_t first = 0, length = node->head.size;
    bool is_long = node->head.flags & NODE_LONG;
    if ((is_long ? sizeof first : length) > node->left || length > reader->file->size)
        return -E_DAMAGED;
    reader->key_length = node->key.length;
    char *row = g_string_set_size(reader->row, node->key.length + length)->str;
    memcpy(row, node->key.data, node->key.length + (is_long ? 0 : length));
    if (!is_long)
        return 0;
    memcpy(&first, value, sizeof first);
    struct page_head head;
    bool whole = read_at(reader->file, first, 0, &head, sizeof head) && head.number == first &&
                 read_at(reader->file, first, sizeof head, row + node->key.length, length);
    return whole ? 0 : -E_DAMAGED;
}

static uint64_t child_of(const struct node *node)
{
    return node->head.size | (sizeof(size_t) > 4 ? (uint64_t)node->head.flags << 32 : 0);
}

/* In the subtree at the page `number`, which has so many levels. */
static int seek(struct format1_reader *reader, uint64_t number, unsigned depth,
                enum direction direction, struct bytes from)
{
    size_t bytes = reader->file->page_bytes;
    bool forwards = direction == AT_OR_AFTER || direction == AFTER;
    const struct page_head *page = load(reader, number, depth > 1 ? KIND_BRANCH : KIND_LEAF);
    bool equal_too = depth > 1 || direction == AFTER || direction == AT_OR_BEFORE;
    long before = page ? count_before(page, bytes, from, equal_too) : -1;
    if (before < 0)
        return -E_DAMAGED;
    struct node node, neighbour;
    size_t at = (size_t)before - (depth > 1 || !forwards), next = forwards ? at + 1 : at - 1;
    if (at >= count_nodes(page))
        return -ENOENT;
    if (!get_node(page, bytes, at, &node))
        return -E_DAMAGED;
    if (depth == 1)
        return take_row(reader, &node);
    bool is_last = next >= count_nodes(page);
    bool has_neighbour = !is_last && get_node(page, bytes, next, &neighbour);
    int code = seek(reader, child_of(&node), depth - 1, direction, from);
    if (code != -ENOENT || is_last)
        return code;
    /* All of its rows lie that way, and it has some. */
    code = has_neighbour ? seek(reader, child_of(&neighbour), depth - 1, direction, from) : code;
    return code == -ENOENT ? -E_DAMAGED : code;
}

/* A damaged key that leads the wrong way would make a walk go round in a circle. */
static bool is_plausible(enum direction direction, struct bytes from, struct bytes found)
{
    if (found.length == 0 || found.length >= KEY_LENGTH_MAX)
        return false;
    int order = bytes_compare(found, from);
    return direction == AT_OR_AFTER ? order >= 0
           : direction == AFTER     ? order > 0
           : direction == BEFORE    ? order < 0
                                    : order <= 0;
}

static int seek_in_tree(struct format1_reader *reader, const struct tree *tree,
                        enum direction direction, struct bytes *key, struct bytes *value)
{
    if (tree->rows == 0)
        return -ENOENT;
    if (tree->depth == 0 || tree->depth > DEPTH_MAX)
        return -E_DAMAGED;
    struct bookmark from; /* `key` may point into the latest row */
    bookmark_set(&from, 0, (struct place){*key, 0});
    int code = seek(reader, tree->root, tree->depth, direction, bookmark_place(&from).key);
    if (code < 0)
        return code;
    const struct bytes found = {(const uint8_t *)reader->row->str, reader->key_length};
    if (!is_plausible(direction, bookmark_place(&from).key, found))
        return -E_DAMAGED;
    *key = found;
    *value = (struct bytes){found.data + found.length, reader->row->len - found.length};
    return 0;
}

int format1_seek(struct format1_reader *reader, enum table table, enum direction direction,
                 struct bytes *key, struct bytes *value)
{
    return seek_in_tree(reader, &reader->file->tables[table], direction, key, value);
}

/* -EPROTONOSUPPORT for a table that tables.def lacks. */
static int read_tables(struct format1 *file, const struct tree *main)
{
    struct format1_reader *reader = format1_reader_new(file);
    struct bytes name = {0}, value;
    size_t count = 0;
    int code;
    for (; (code = seek_in_tree(reader, main, AFTER, &name, &value)) == 0; count++) {
        enum table table = 0;
        while (table < TABLE_COUNT &&
               (strlen(store_table_name(table)) != name.length ||
                memcmp(store_table_name(table), name.data, name.length) != 0))
            table++;
        if (table == TABLE_COUNT || value.length != sizeof(struct tree)) {
            code = table == TABLE_COUNT ? -EPROTONOSUPPORT : -E_DAMAGED;
            break;
        }
        const struct tree *tree = memcpy(&file->tables[table], value.data, value.length);
        file->bytes += (tree->branches + tree->leaves + tree->long_pages) * file->page_bytes;
    }
    file->bytes = MIN(file->bytes, file->size);
    format1_reader_free(reader);
    return code != -ENOENT ? code : count == main->rows ? 0 : -E_DAMAGED;
}

static int read_latest(struct format1 *file)
{
    struct meta first, second;
    if (!read_meta(file->fd, 0, 0, &first))
        return -E_DAMAGED;
    file->page_bytes = first.free.page_bytes;
    if (file->page_bytes < SMALLEST_PAGE || file->page_bytes > LARGEST_PAGE ||
        !read_meta(file->fd, 1, file->page_bytes, &second))
        return -E_DAMAGED;
    const struct meta *latest = second.generation > first.generation ? &second : &first;
    file->generation = latest->generation;
    return read_tables(file, &latest->main);
}

int format1_open(const char *path, struct format1 **file, struct error *error)
{
    struct stat status;
    *file = g_atomic_rc_box_new0(struct format1);
    (*file)->fd = open(path, O_RDONLY | O_CLOEXEC);
    int code;
    if ((*file)->fd < 0 || fstat((*file)->fd, &status) != 0) {
        code = error_set(error, -EIO, "cannot read %s: %s", path, g_strerror(errno));
    } else {
        (*file)->size = (uint64_t)status.st_size;
        code = read_latest(*file);
        if (code < 0)
            error_set(error, code, "%s %s", path,
                      code == -E_DAMAGED ? "is damaged in its list of tables"
                                         : "has tables that this release does not know");
    }
    if (code < 0)
        format1_release(g_steal_pointer(file));
    return code;
}

static void close_file(void *box)
{
    struct format1 *file = box;
    if (file->fd >= 0)
        close(file->fd);
}

void format1_release(struct format1 *file)
{
    if (file)
        g_atomic_rc_box_release_full(file, close_file);
}

uint64_t format1_generation(const struct format1 *file)
{
    return file->generation;
}

uint64_t format1_rows(const struct format1 *file, enum table table)
{
    return file->tables[table].rows;
}

uint64_t format1_bytes(const struct format1 *file)
{
    return file->bytes;
}

struct format1_reader *format1_reader_new(struct format1 *file)
{
    struct format1_reader *reader = g_new0(struct format1_reader, 1);
    reader->file = g_atomic_rc_box_acquire(file);
    reader->row = g_string_new(NULL);
    return reader;
}

void format1_reader_free(struct format1_reader *reader)
{
    if (!reader)
        return;
    for (size_t i = 0; i < CACHED_PAGES; i++)
        g_free(reader->pages[i]);
    g_string_free(reader->row, true);
    format1_release(reader->file);
    g_free(reader);
}
