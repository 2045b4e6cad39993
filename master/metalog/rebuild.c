#include "master/metalog/rebuild.h"

#include <inttypes.h>

#include "master/backup/import.h"
#include "master/log/etcd/replay.h"
#include "master/metalog/frames.h"
#include "master/store/bulk.h"

struct rebuild *rebuild_begin(struct store *store, const struct sealing_key *key)
{
    struct rebuild *rebuild = g_new(struct rebuild, 1);
    *rebuild = (struct rebuild){*key, import_begin(store), g_string_new(NULL),
                                .unable = g_array_new(false, false, sizeof(uint64_t))};
    return rebuild;
}

int rebuild_replay(struct rebuild *rebuild, const GString *records, uint64_t position,
                   struct error *error)
{
    struct bytes rest = {(const uint8_t *)records->str, records->len};
    while (replay_first(rebuild->txn, &rest, &(uint64_t){0}))
        continue;
    if (!store_may_commit(rebuild->txn))
        return import_fail(rebuild->import, error);
    if (rest.length > 0)
        return error_set(error, -EPROTONOSUPPORT,
                         "it has changes that only a newer release knows; upgrade gfsfs");
    rebuild->differs |= store_header(rebuild->txn)->position != position;
    return 0;
}

static int take_content(struct rebuild *rebuild, const struct metalog_content *content,
                        struct error *error)
{
    rebuild->copies = content->copies;
    g_array_set_size(rebuild->unable, 0);
    g_array_append_vals(rebuild->unable, content->unable, (guint)content->unable_count);
    if (content->records.length > 0)
        g_string_append_len(rebuild->records, (const char *)content->records.data,
                            (gssize)content->records.length);
    int code = content->image.length == 0 ? 0
                                          : import_feed(rebuild->import, content->image.data,
                                                        content->image.length, error);
    if (code < 0 || rebuild->end.image_bytes == 0)
        return code;
    if (!rebuild->txn) {
        code = import_check(rebuild->import, &rebuild->txn, error);
        if (code < 0)
            return code;
        bulk_clear_log(rebuild->txn);
    }
    code = rebuild_replay(rebuild, rebuild->records, rebuild->end.position, error);
    g_string_truncate(rebuild->records, 0);
    if (code == 0 && content->digest != 0)
        rebuild->differs |= content->digest != frames_digest(rebuild->txn);
    return code;
}

int rebuild_take(void *context, const struct metalog_frame *frame, struct error *error)
{
    SCOPED_ARENA(arena);
    struct rebuild *rebuild = context;
    const struct metalog_point *end = &rebuild->end;
    struct metalog_content content;
    bool is_next = (end->bytes == 0 || frame->end.file == end->file) &&
                   frame->end.bytes == end->bytes + frame->sealed.length;
    int code = is_next ? sealing_open(&rebuild->key, frame, &arena, &content) : -E_DAMAGED;
    if (code == -EPROTONOSUPPORT)
        return error_set(error, code, "it was written by a newer gfsfs; upgrade gfsfs");
    if (code < 0)
        return error_set(error, code, "it is damaged after %" PRIu64 " bytes", end->bytes);
    rebuild->end = frame->end;
    return take_content(rebuild, &content, error);
}

int rebuild_commit(struct rebuild *rebuild, struct error *error)
{
    int code = import_commit(g_steal_pointer(&rebuild->import), error);
    rebuild_abandon(rebuild);
    return code;
}

void rebuild_abandon(struct rebuild *rebuild)
{
    if (!rebuild)
        return;
    if (rebuild->import)
        import_abandon(rebuild->import);
    g_array_free(rebuild->unable, true);
    g_string_free(rebuild->records, true);
    g_free(rebuild);
}
