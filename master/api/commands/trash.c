/* The routes under /v1/trash. */
#include <string.h>
#include <sys/stat.h>

#include "common/env/clock.h"
#include "master/api/commands/command.h"
#include "master/commit/committer.h"
#include "master/state/trash.h"
#include "master/store/anchors.h"
#include "master/store/entries.h"

enum {
    PAGE_ITEMS = 2048,
    PAGE_ROWS = 32768,
    PATH_BYTES_A_ROW = 256, /* a long path counts as several rows */
    CHOICES_MAX = 256
};

static int read_page(struct reading *reading, const void *request_in, void *reply)
{
    const struct path_request *request = request_in;
    struct trash_page *page = reply;
    struct txn *txn = reading->txn;
    struct path_parts parts;
    int code = path_parts_split(request->path, reading->arena, &parts, reading->error);
    if (code < 0)
        return code;
    page->trash_time_ms = store_header(txn)->trash_ms;
    page->base = entries_path(txn, request->ino, reading->arena);
    const char *top = page->base;
    for (size_t i = 0; i < parts.names_count; i++)
        top = path_join(reading->arena, top, parts.names[i]);

    struct scan scan;
    scan_start(&scan, txn, TABLE_TRASH, KEY(request->from), 0);
    for (size_t rows = 0; scan_next(&scan); rows++) {
        uint64_t id = key_number(&scan.key, 0);
        if (rows >= PAGE_ROWS || page->items_count == PAGE_ITEMS) {
            page->next = id;
            break;
        }
        SCOPED_ARENA(arena);
        struct trash_row item;
        struct inode_row inode;
        scan_row(&scan, &arena, &item);
        if (!item.path)
            break;
        anchors_complete_item(txn, &item, &arena);
        rows += strlen(item.path) / PATH_BYTES_A_ROW;
        bool above =
            request->ancestors && path_below(item.path, top) && path_below(page->base, item.path);
        bool within = path_below(top, item.path);
        if ((within || above) && trash_get_inode(txn, &item, &arena, &inode) &&
            (within || S_ISDIR(inode.attr.mode)) &&
            trash_is_visible(txn, reading->warrant, reading->actor, &item, &inode.attr))
            *ARENA_PUSH(reading->arena, page->items) =
                (struct trash_item){id,
                                    arena_text(reading->arena, item.path),
                                    item.deleted,
                                    item.ino,
                                    command_type_name(inode.attr.mode),
                                    inode.attr.uid,
                                    inode.attr.size,
                                    item.keep_ms != 0 ? item.keep_ms : page->trash_time_ms};
    }
    return command_check_live(reading);
}

int api_trash_list(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct path_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor,
                                        X_OK,         request->from == 0,
                                        read_page,    request->ancestors ? NULL : request->path};
    return command_read(exchange, &order, request, reply);
}

/* Gives the ids of those choices that the request may decide on, and 0 for the others. */
static int read_choices(struct reading *reading, const void *request_in, void *reply)
{
    const struct trash_request *request = request_in;
    struct op_discard *own = reply;
    if (request->items_count > CHOICES_MAX)
        return error_set(reading->error, -EINVAL, "items: at most %d at a time", CHOICES_MAX);
    const char *base = entries_path(reading->txn, request->ino, reading->arena);
    for (size_t i = 0; i < request->items_count; i++) {
        uint64_t id = request->items[i].id;
        struct trash_row item;
        struct inode_row inode;
        bool found = store_get(reading->txn, TABLE_TRASH, KEY(id), reading->arena, &item);
        anchors_complete_item(reading->txn, &item, reading->arena);
        bool allowed =
            found && path_below(base, item.path) &&
            trash_get_inode(reading->txn, &item, reading->arena, &inode) &&
            trash_is_visible(reading->txn, reading->warrant, reading->actor, &item, &inode.attr);
        *ARENA_PUSH(reading->arena, own->items) = allowed ? id : 0;
    }
    return command_check_live(reading);
}

int api_trash_empty(struct http_exchange *exchange, const void *request_in, void *reply)
{
    (void)reply;
    const struct trash_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, X_OK, .read = read_choices};
    struct op_discard own = {0};
    int code = command_read(exchange, &order, request, &own);
    return code < 0 ? code : api_apply(exchange, &(struct op){.discard = &own});
}

int api_trash_restore(struct http_exchange *exchange, const void *request_in, void *reply)
{
    const struct api *api = exchange->context;
    struct arena *arena = exchange->arena;
    const struct trash_request *request = request_in;
    const struct reading_order order = {request->ino, &request->actor, X_OK, .read = read_choices};
    struct op_discard own = {0};
    int code = command_read(exchange, &order, request, &own);
    size_t count = own.items_count;
    if (code < 0 || count == 0)
        return code;

    const struct warrant *warrant = warrant_of(exchange->principal, arena);
    const struct actor actor = warrant_actor(warrant, &request->actor, arena);
    struct op *ops = ARENA_NEW(arena, struct op, count);
    for (size_t i = 0; i < count; i++) {
        const struct op_recover op = {own.items[i], request->items[i].ino,
                                      request->ino, request->items[i].path,
                                      actor,        request->items[i].directory};
        ops[i].recover = arena_copy(arena, &op, sizeof op);
    }
    const struct batch batch = {
        .request = &(struct change_request){.quiet = true, .ops = ops, .ops_count = count},
        .arena = arena,
        .results = ARENA_NEW(arena, struct result, count),
        .warrant = warrant,
    };
    code = committer_submit(api->committer, &batch, clock_ms() + REQUEST_WAIT_MS, exchange->error);
    struct trash_outcome *outcome = reply;
    for (size_t i = 0; code == 0 && i < count; i++)
        *ARENA_PUSH(arena, outcome->results) =
            (struct failure){.error = batch.results[i].error, .message = batch.results[i].message};
    return code;
}
