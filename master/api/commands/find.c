/* /v1/find: a page of a search. With a tag it reads the index of tags, and otherwise it walks the
 * tree. The master remembers nothing between pages: the marks say where to go on. */
#include <fnmatch.h>
#include <string.h>
#include <sys/stat.h>

#include "common/base/mime.h"
#include "common/env/clock.h"
#include "common/wire/attr_rules.h"
#include "common/wire/inode_numbers.h"
#include "common/wire/names.h"
#include "common/wire/shares.h"
#include "master/api/commands/command.h"
#include "master/store/entries.h"
#include "master/store/inodes.h"
#include "master/store/xattr_rows.h"

enum {
    PAGE_MATCHES = 1024,
    PAGE_NAMES = 20000,
    PATTERN_MAX = 1024,
    TAGS_MAX = 16,
};

struct tag {
    const char *xattr;
    const char *value; /* NULL for any */
};

struct search {
    struct reading *reading;
    struct txn *txn;
    const struct find_request *request;
    struct find_page *page;
    struct tag tags[TAGS_MAX];
    struct timespec now;
    struct shares *shares;
};

static bool page_is_full(const struct search *search)
{
    uint32_t limit = search->request->limit;
    return search->page->examined >= PAGE_NAMES ||
           search->page->matches_count >= (limit == 0 ? PAGE_MATCHES : MIN(limit, PAGE_MATCHES));
}

static bool may_list(const struct search *search, const struct attr *directory)
{
    return access_allows(search->txn, search->reading->actor, directory, R_OK | X_OK);
}

/* Without case, and with accents composed, as Linux writes them and macOS does not. */
static char *folded(const char *text)
{
    g_autofree char *plain = g_utf8_casefold(text, -1);
    return g_utf8_normalize(plain, -1, G_NORMALIZE_NFC);
}

static bool name_matches(const struct find_request *request, const char *name)
{
    if (fnmatch(request->name, name, request->ignore_case ? FNM_CASEFOLD : 0) == 0)
        return true;
    if (!request->ignore_case || (g_str_is_ascii(name) && g_str_is_ascii(request->name)) ||
        !g_utf8_validate(name, -1, NULL) || !g_utf8_validate(request->name, -1, NULL))
        return false;
    g_autofree char *pattern = folded(request->name), *text = folded(name);
    return fnmatch(pattern, text, 0) == 0;
}

/* The conditions that need no look at the inode. */
static bool name_fits(const struct find_request *request, const char *name, uint32_t mode)
{
    return (request->type[0] == '\0' || strcmp(request->type, command_type_name(mode)) == 0) &&
           (request->name[0] == '\0' || name_matches(request, name)) &&
           (request->mime[0] == '\0' || (S_ISREG(mode) && mime_matches(request->mime, name)));
}

static bool has_tag(const struct search *search, const struct attr *inode, const struct tag *tag)
{
    SCOPED_ARENA(arena);
    struct xattr_row row;
    if (!store_get(search->txn, TABLE_XATTRS, key_add_name(KEY(inode->ino), tag->xattr), &arena,
                   &row))
        return false;
    return !tag->value ||
           (row.value.length == strlen(tag->value) &&
            (row.value.length == 0 || memcmp(row.value.data, tag->value, row.value.length) == 0));
}

static bool is_group(const struct quota_owner *owner)
{
    return strcmp(owner->kind, "group") == 0;
}

static bool inode_fits(const struct search *search, const struct attr *inode)
{
    const struct find_request *request = search->request;
    double age_ms = ((double)search->now.tv_sec - (double)inode->mtime.tv_sec) * 1e3 +
                    (double)(search->now.tv_nsec - inode->mtime.tv_nsec) / 1e6;
    bool by_size = request->min_size != 0 || request->size_below != 0;
    if ((by_size && !S_ISREG(inode->mode)) || inode->size < request->min_size ||
        (request->size_below != 0 && inode->size >= request->size_below) ||
        (request->newer_ms != 0 && age_ms > (double)request->newer_ms) ||
        (request->older_ms != 0 && age_ms < (double)request->older_ms))
        return false;
    for (size_t i = 0; i < request->owners_count; i++)
        if (request->owners[i].id != (is_group(&request->owners[i]) ? inode->gid : inode->uid))
            return false;
    for (size_t i = 0; i < request->tags_count; i++)
        if (!has_tag(search, inode, &search->tags[i]))
            return false;
    /* As with getxattr, tags are for those who may read the file. */
    return request->tags_count == 0 ||
           access_allows(search->txn, search->reading->actor, inode, R_OK);
}

static void add_match(struct search *search, const GString *path, const struct attr *inode)
{
    struct arena *arena = search->reading->arena;
    bool directory = S_ISDIR(inode->mode);
    if (search->request->tally && (directory || inode->nlink == 1)) {
        size_t length = strcspn(path->str, "/");
        g_autofree char *top = g_strndup(path->str, length < path->len ? length : 0);
        shares_add(search->shares,
                   &(struct usage_share){top, inode->uid, inode->gid, attr_used_bytes(inode),
                                         !directory, .directories = directory});
        return;
    }
    *ARENA_PUSH(arena, search->page->matches) = (struct find_match){arena_text(arena, path->str),
                                                                    inode->ino,
                                                                    command_type_name(inode->mode),
                                                                    inode->size,
                                                                    inode->mtime,
                                                                    inode->uid,
                                                                    inode->gid,
                                                                    attr_used_bytes(inode)};
}

static void visit(struct search *search, const struct entry *entry)
{
    struct find_page *page = search->page;
    SCOPED_ARENA(arena);
    struct inode_row inode;
    bool fits = name_fits(search->request, entry->name, entry->type);
    page->examined++;
    if ((!fits && !S_ISDIR(entry->type)) || !inodes_peek(search->txn, entry->ino, &arena, &inode))
        return;
    if (fits && inode_fits(search, &inode.attr)) {
        g_autoptr(GString) path = g_string_new(NULL);
        for (size_t i = 0; i < page->next_count; i++)
            g_string_append(g_string_append(path, i > 0 ? "/" : ""), page->next[i].name);
        add_match(search, path, &inode.attr);
    }
    if (S_ISDIR(entry->type) && may_list(search, &inode.attr))
        *ARENA_PUSH(search->reading->arena, page->next) = (struct find_mark){entry->ino, ""};
    else if (S_ISDIR(entry->type))
        page->unreadable++;
}

/* Takes the marks as far as they still lead down from the directory. */
static void resume_walk(struct search *search)
{
    const struct find_request *request = search->request;
    struct arena *arena = search->reading->arena;
    uint64_t expected = request->ino;
    for (size_t i = 0; i < request->from_count && request->from[i].ino == expected; i++) {
        struct inode_row directory;
        if (!inodes_peek(search->txn, expected, arena, &directory) ||
            !may_list(search, &directory.attr))
            break;
        *ARENA_PUSH(arena, search->page->next) = request->from[i];
        expected = entries_find(search->txn, expected, request->from[i].name);
    }
    if (search->page->next_count == 0)
        *ARENA_PUSH(arena, search->page->next) = (struct find_mark){request->ino, ""};
}

static void walk_tree(struct search *search)
{
    struct find_page *page = search->page;
    resume_walk(search);
    while (page->next_count > 0 && !page_is_full(search)) {
        struct find_mark *mark = &page->next[page->next_count - 1];
        struct entry entry;
        if (!entries_after(search->txn, mark->ino, mark->name, search->reading->arena, &entry)) {
            page->next_count--;
            continue;
        }
        mark->name = entry.name;
        visit(search, &entry);
    }
}

/* Adds one name of a tagged inode, if the actor could find it below the directory. */
static void visit_name(struct search *search, uint64_t parent, const char *name,
                       const struct attr *inode)
{
    SCOPED_ARENA(arena);
    if (!name || !name_fits(search->request, name, inode->mode))
        return;
    g_autoptr(GString) path = g_string_new(name);
    struct inode_row at;
    for (; parent != search->request->ino; parent = at.link_parent) {
        if (!inodes_peek(search->txn, parent, &arena, &at) || !may_list(search, &at.attr))
            return;
        name = entries_name(search->txn, &at, &arena);
        if (!name)
            return;
        g_string_prepend(g_string_prepend_c(path, '/'), name);
    }
    add_match(search, path, inode);
}

static void read_index(struct search *search)
{
    struct txn *txn = search->txn;
    const struct find_request *request = search->request;
    uint64_t last = request->from_count > 0 ? request->from[0].ino : 0;
    struct scan scan;
    scan_start(&scan, txn, TABLE_TAGS, KEY(xattr_rows_tag(txn, search->tags[0].xattr), last + 1),
               1);
    while (scan_next(&scan)) {
        if (page_is_full(search)) {
            *ARENA_PUSH(search->reading->arena, search->page->next) = (struct find_mark){last, ""};
            return;
        }
        SCOPED_ARENA(arena);
        struct inode_row inode;
        search->page->examined++;
        if (key_number(&scan.key, 1) == last)
            continue;
        last = key_number(&scan.key, 1);
        if (!inodes_peek(txn, last, &arena, &inode) || !inode_fits(search, &inode.attr))
            continue;
        visit_name(search, inode.link_parent, entries_name(txn, &inode, &arena), &inode.attr);
        struct scan links;
        for (scan_start(&links, txn, TABLE_LINKS, KEY(last), 1); scan_next(&links);)
            visit_name(search, key_number(&links.key, 1), key_name(&links.key, 2), &inode.attr);
    }
}

static int parse_tag(const char *text, struct arena *arena, struct tag *tag, struct error *error)
{
    if (g_str_has_prefix(text, TAG_PREFIX))
        text += strlen(TAG_PREFIX);
    size_t length = strcspn(text, "=");
    if (length == 0 || length > NAME_LENGTH_MAX - strlen(TAG_PREFIX))
        return error_set(error, -EINVAL,
                         "a tag is NAME or NAME=VALUE, with a name of 1 to %zu bytes",
                         NAME_LENGTH_MAX - strlen(TAG_PREFIX));
    *tag = (struct tag){arena_printf(arena, TAG_PREFIX "%.*s", (int)length, text),
                        text[length] == '=' ? text + length + 1 : NULL};
    return 0;
}

static int check_request(const struct find_request *request, struct error *error)
{
    static const char *const types[] = {"", "file", "directory", "symlink", "special", NULL};
    if (!g_strv_contains(types, request->type))
        return error_set(error, -EINVAL, "type: it is file, directory, symlink or special");
    if (strlen(request->name) > PATTERN_MAX || strlen(request->mime) > PATTERN_MAX)
        return error_set(error, -EINVAL, "a pattern has at most %d bytes", PATTERN_MAX);
    if (request->mime[0] != '\0' && !mime_is_known(request->mime))
        return error_set(error, -EINVAL, "no known extension has the MIME type %s", request->mime);
    if (request->owners_count > 2)
        return error_set(error, -EINVAL, "owners: at most a user and a group");
    for (size_t i = 0; i < request->owners_count; i++)
        if (!is_group(&request->owners[i]) && strcmp(request->owners[i].kind, "user") != 0)
            return error_set(error, -EINVAL, "owners[%zu].kind: it is user or group", i);
    if (request->tags_count > TAGS_MAX)
        return error_set(error, -EINVAL, "tags: at most %d at a time", TAGS_MAX);
    for (size_t i = 0; i < request->from_count; i++)
        if (strlen(request->from[i].name) > NAME_LENGTH_MAX)
            return error_set(error, -EINVAL, "from: these are not the marks of a page");
    return 0;
}

static int read_page(struct reading *reading, const void *request_in, void *reply)
{
    const struct find_request *request = request_in;
    SCOPED_SHARES(shares, reading->arena);
    struct search search = {reading, reading->txn,        request,
                            reply,   .now = clock_wall(), .shares = &shares};
    int code = check_request(request, reading->error);
    for (size_t i = 0; code == 0 && i < request->tags_count; i++)
        code = parse_tag(request->tags[i], reading->arena, &search.tags[i], reading->error);
    if (code != 0)
        return code;
    /* The marks and counts of the index would tell of tags outside. */
    if (request->tags_count > 0 && ino_is_live(request->ino) && !warrant_confines(reading->warrant))
        read_index(&search);
    else
        walk_tree(&search);
    search.page->shares = shares.items;
    search.page->shares_count = shares.items_count;
    search.page->knows_owners = true;
    return 0;
}

int api_find(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct find_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, R_OK | X_OK,
                                        request->from_count == 0, .read = read_page};
    return command_read(exchange, &order, request, reply);
}
