/* The routes that read the namespace by inode number. */
#include <inttypes.h>
#include <sys/stat.h>

#include "common/wire/lock_rules.h"
#include "common/wire/names.h"
#include "master/api/api.h"
#include "master/api/read_grants.h"
#include "master/api/viewing.h"
#include "master/api/whole_directories.h"
#include "master/leases/delegations.h"
#include "master/state/locks.h"
#include "master/state/reach.h"
#include "master/store/entries.h"

enum {
    PAGE_MAX = 1024,
    PACKED_PAGE_MAX = 8192
};

static size_t page_size(const struct view_request *request)
{
    return request->limit == 0 ? PAGE_MAX : MIN(request->limit, PAGE_MAX);
}

static int show_directory(struct viewing *viewing, const struct view_request *request,
                          uint32_t lease, uint32_t access)
{
    uint64_t ino = request->ino;
    struct inode_view *directory;
    int code = viewing_show(viewing, ino, lease, &directory);
    if (code == 0 && !S_ISDIR(directory->attr.mode))
        return error_set(viewing->error, -ENOTDIR, "inode %" PRIu64 " is not a directory", ino);
    if (code == 0)
        code = viewing_permit(viewing, &directory->attr, access);
    if (code == 0)
        viewing_replay_names(viewing, request);
    return code;
}

static int show_child(struct viewing *viewing, uint64_t ino, uint32_t lease)
{
    if (viewing_show(viewing, ino, lease | LEASE_NAME, NULL) < 0)
        return store_damaged(viewing->txn, "an entry leads to the missing inode", ino);
    return 0;
}

static int build_getattr(struct viewing *viewing, const void *request_in)
{
    const struct view_request *request = request_in;
    int code = viewing_show(viewing, request->ino, LEASE_READ, NULL);
    if (code == 0 && request->within != 0)
        code = reach_check(viewing->txn, &(struct warrant){.subtree = request->within},
                           request->ino, viewing->error);
    if (code == 0 && request->since)
        viewing_replay(viewing, request->since);
    return code;
}

static int build_lookup(struct viewing *viewing, const void *request_in)
{
    const struct view_request *request = request_in;
    int code = name_check(request->name, viewing->error);
    if (code == 0)
        code = show_directory(viewing, request, LEASE_READ, X_OK);
    struct view *view = viewing->view;
    uint64_t ino = code == 0 ? viewing_find(viewing, &view->inodes[0].attr, request->name) : 0;
    if (ino != 0)
        code = show_child(viewing, ino, LEASE_READ);
    if (code == 0 && ino != 0)
        *ARENA_PUSH(viewing->arena, view->entries) =
            (struct entry){request->name, ino, view->inodes[1].attr.mode & S_IFMT};
    if (code == 0)
        whole_directories_after_lookup(viewing, request);
    return code;
}

static int show_page(struct viewing *viewing, const struct view_request *request, uint32_t lease)
{
    struct view *view = viewing->view;
    int code = show_directory(viewing, request, lease, R_OK);
    bool plus =
        code == 0 && request->plus && viewing_permit(viewing, &view->inodes->attr, X_OK) == 0;
    struct scan scan;
    struct entry entry;
    uint64_t cookie;
    uint64_t last_cookie = 0;
    entries_start(&scan, viewing->txn, request->ino, request->from);
    while (code == 0 && entries_next(&scan, &entry, &cookie)) {
        if (view->entries_count >= page_size(request) && cookie != last_cookie) {
            view->next = last_cookie;
            return 0;
        }
        last_cookie = cookie;
        entry.name = arena_text(viewing->arena, entry.name);
        *ARENA_PUSH(viewing->arena, view->entries) = entry;
        if (plus)
            code = show_child(viewing, entry.ino, S_ISDIR(entry.type) ? LEASE_READ : lease);
    }
    view->last = true;
    return code;
}

static int build_list(struct viewing *viewing, const void *request)
{
    int code = show_page(viewing, request, LEASE_READ);
    if (code == 0)
        whole_directories_after_page(viewing, request);
    return code;
}

static int build_acquire(struct viewing *viewing, const void *request_in)
{
    const struct view_request *request = request_in;
    if (request->session == 0)
        return error_set(viewing->error, -EINVAL, "session: an exclusive lease needs one");
    return request->plus ? show_page(viewing, request, LEASE_ALL)
                         : viewing_show(viewing, request->ino, LEASE_ALL, NULL);
}

static int build_extents(struct viewing *viewing, const void *request_in)
{
    const struct view_request *request = request_in;
    struct inode_view *file;
    int code = viewing_show(viewing, request->ino, LEASE_READ, &file);
    if (code < 0)
        return code;
    if (!S_ISREG(file->attr.mode))
        return error_set(viewing->error, S_ISDIR(file->attr.mode) ? -EISDIR : -EINVAL,
                         "inode %" PRIu64 " is not a regular file", request->ino);
    const struct guarded guarded = viewing_guarded(viewing, &file->attr);
    if (!permissions_allow_bytes(viewing->warrant, &guarded, R_OK))
        return viewing_permit(viewing, &file->attr, R_OK);
    if (request->to != 0 && request->to <= request->from)
        return error_set(viewing->error, -EINVAL, "to: it must be 0, or more than `from`");
    bool large = request->packed && !request->grant && request->limit > PAGE_MAX;
    viewing_map(viewing, file, MIN(request->from, FILE_SIZE_MAX),
                request->to != 0 ? request->to : FILE_SIZE_MAX,
                large ? MIN(request->limit, PACKED_PAGE_MAX) : page_size(request));
    if (request->packed || request->since)
        viewing_replay(viewing, request->since);
    return 0;
}

static int build_xattrs(struct viewing *viewing, const void *request_in)
{
    const struct view_request *request = request_in;
    struct inode_view *inode;
    int code = viewing_show(viewing, request->ino, LEASE_READ, &inode);
    if (code < 0)
        return code;
    const struct guarded guarded = viewing_guarded(viewing, &inode->attr);
    struct scan scan;
    for (scan_start(&scan, viewing->txn, TABLE_XATTRS, KEY(request->ino), 1); scan_next(&scan);) {
        if (!permissions_show_xattr(viewing->warrant, &guarded, key_name(&scan.key, 1)))
            continue;
        struct xattr_row row;
        scan_row(&scan, viewing->arena, &row);
        *ARENA_PUSH(viewing->arena, inode->xattrs) =
            (struct xattr){arena_text(viewing->arena, key_name(&scan.key, 1)), row.value};
    }
    return 0;
}

#define VIEW_HANDLER(name)                                                                         \
    int api_##name(struct http_exchange *exchange, const void *request, void *reply)               \
    {                                                                                              \
        const struct view_request *asked = request;                                                \
        const struct view_order order = {build_##name, request, asked->session,                    \
                                         .wait = asked->wait};                                     \
        return viewing_run(exchange, &order, reply);                                               \
    }

VIEW_HANDLER(getattr)
VIEW_HANDLER(lookup)
VIEW_HANDLER(list)
VIEW_HANDLER(acquire)
VIEW_HANDLER(xattrs)

int api_extents(struct http_exchange *exchange, const void *request, void *reply)
{
    const struct view_request *asked = request;
    const struct view_order order = {build_extents, request, asked->session, asked->wait,
                                     .sparing = asked->packed && !asked->grant};
    int code = viewing_run(exchange, &order, reply);
    if (code == 0 && asked->grant)
        grants_for_view(exchange, reply, asked->packed);
    if (code == 0 && asked->packed)
        viewing_pack(reply, exchange->arena);
    return code;
}

struct lock_test {
    struct sessions *sessions;
    const struct lock_query *query;
    struct file_lock *conflict;
};

/* The view is built again once the locks are back. */
static int await_delegation(struct viewing *viewing, const struct lock_test *test)
{
    uint64_t number =
        delegations_demand(test->sessions, viewing->txn, test->query->ino, test->query->session);
    if (number == 0)
        return 0;
    *ARENA_PUSH(viewing->arena, viewing->consulted) = number;
    return error_set(viewing->error, -E_BUSY, "another mount has yet to return the file's locks");
}

static int build_lock_test(struct viewing *viewing, const void *request)
{
    const struct lock_test *test = request;
    const struct file_lock wanted = lock_for(test->query->session, test->query->lock);
    struct inode_row inode;
    int code = locks_check(&wanted, viewing->error);
    if (code == 0)
        code = viewing_consult(viewing, test->query->ino, &inode);
    if (code == 0)
        code = await_delegation(viewing, test);
    struct scan scan;
    locks_start_conflicts(&scan, viewing->txn, test->query->ino);
    if (code < 0 || !locks_next_conflict(&scan, &wanted, test->conflict))
        *test->conflict = (struct file_lock){.type = LOCK_TYPE_NONE};
    return code;
}

int api_lock_test(struct http_exchange *exchange, const void *request, void *reply)
{
    const struct api *api = exchange->context;
    const struct lock_test test = {api->sessions, request, reply};
    const struct view_order order = {build_lock_test, &test, .session = test.query->session};
    struct view unused;
    return viewing_run(exchange, &order, &unused);
}
