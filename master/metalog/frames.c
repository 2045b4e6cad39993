#include "master/metalog/frames.h"

#include <isa-l/crc64.h>

#include "common/env/clock.h"
#include "master/backup/export.h"

enum {
    IMAGE_BYTES = 512 << 10,   /* of a frame, give or take a block */
    RECORDS_BYTES = 700 << 10, /* so that no buffer on its way passes 1 MiB */
    ROW_BYTES = 24,            /* in an image, at least */
    LOG_BYTES_LEAST = 512 << 10,
};

struct frame_draft {
    struct export *export;
    GString *image;            /* what has been exported, and is in no frame yet */
    struct metalog_point from; /* where the last frame starts */
    struct metalog_frame last; /* has no bytes before the first */
    struct arena arena;        /* of that frame */
};

uint64_t frames_digest(struct txn *txn)
{
    struct store_header header = *store_header(txn);
    header.log_first = header.log_bytes = 0;
    g_autoptr(GString) text = g_string_new(NULL);
    schema_pack(store_header_schema(), &header, text);
    return crc64_ecma_refl(0, (const uint8_t *)text->str, text->len) | 1;
}

/* A record has the master's clock to the nanosecond, so no other history has the same one. */
static uint64_t mark_at(struct txn *txn, uint64_t key_id, uint64_t position)
{
    struct scan scan;
    scan_start(&scan, txn, TABLE_LOG, KEY(position), 1);
    return scan_next(&scan) ? crc64_ecma_refl(key_id, scan.packed.data, scan.packed.length)
                            : key_id;
}

bool frames_read_log(struct txn *txn, uint64_t key_id, struct metalog_point *end, GString *records)
{
    const struct store_header *header = store_header(txn);
    /* A damaged log is dropped, and then nothing is left to compare the mark with. */
    if (end->position + 1 < header->log_first || end->position > header->position ||
        (end->position >= header->log_first && mark_at(txn, key_id, end->position) != end->mark))
        return false;
    if (!records)
        return true;
    struct scan scan;
    scan_start(&scan, txn, TABLE_LOG, KEY(end->position + 1), 0);
    while (end->position < header->position && records->len < RECORDS_BYTES) {
        if (!scan_next(&scan) || key_number(&scan.key, 0) != ++end->position)
            return false;
        const uint32_t length = GUINT32_TO_LE((uint32_t)scan.packed.length);
        g_string_append_len(records, (const char *)&length, sizeof length);
        g_string_append_len(records, (const char *)scan.packed.data, (gssize)scan.packed.length);
    }
    end->mark = mark_at(txn, key_id, end->position);
    return true;
}

/* `*digest` is set only if `*end` reaches the present. */
static int read_log(const struct frame_source *source, struct metalog_point *end, GString *records,
                    uint64_t *digest, struct error *error)
{
    struct txn *txn;
    struct timespec now = clock_wall();
    int code = store_begin_read(source->store, &txn, error);
    if (code < 0)
        return code;
    bool follows = frames_read_log(txn, source->key_id, end, records);
    if (end->position == store_header(txn)->position) {
        end->time = now;
        *digest = frames_digest(txn);
    }
    code = store_end(txn, error);
    if (code == 0 && !follows)
        return error_set(error, -ENODATA, "the store's log does not go on where the metalog ends");
    return code;
}

bool frames_check(const struct frame_source *source, const struct metalog_point *end,
                  uint64_t *limit)
{
    struct txn *txn;
    if (store_begin_read(source->store, &txn, NULL) < 0)
        return false;
    struct metalog_point copy = *end;
    bool follows = frames_read_log(txn, source->key_id, &copy, NULL);
    uint64_t rows = 0;
    for (enum table table = 0; table < TABLE_COUNT; table++)
        rows += table == TABLE_LOG ? 0 : store_count(txn, table);
    *limit = 3 * MAX(end->image_bytes, rows * ROW_BYTES) + LOG_BYTES_LEAST;
    return store_end(txn, NULL) == 0 && follows;
}

/* The frame completes its file if it reaches the position `whole_at`. */
static int make_frame(const struct frame_source *source, const struct metalog_point *end,
                      const GString *image, uint64_t whole_at, struct arena *arena,
                      struct metalog_frame *frame, struct error *error)
{
    g_autoptr(GString) records = g_string_new(NULL);
    struct metalog_content content = source->notes;
    *frame = (struct metalog_frame){.end = *end};
    int code = read_log(source, &frame->end, records, &content.digest, error);
    if (code < 0)
        return code;
    if (image)
        content.image = (struct bytes){(const uint8_t *)image->str, image->len};
    content.records = (struct bytes){(const uint8_t *)records->str, records->len};
    if (end->bytes == 0 && source->has_spare)
        frame->spare_key = (struct bytes){arena_copy(arena, source->spare.bytes, SEALING_KEY_SIZE),
                                          SEALING_KEY_SIZE};
    sealing_seal(&source->key, &content, frame->end.position >= whole_at, arena, frame);
    return 0;
}

int frames_of_log(const struct frame_source *source, const struct metalog_point *end,
                  struct arena *arena, struct metalog_frame *frame, struct error *error)
{
    return make_frame(source, end, NULL, UINT64_MAX, arena, frame, error);
}

int frames_begin_draft(struct store *store, uint64_t key_id, struct frame_draft **draft,
                       struct error *error)
{
    struct txn *txn;
    struct timespec now = clock_wall();
    int code = store_begin_read(store, &txn, error);
    if (code < 0)
        return code;
    struct frame_draft *new = *draft = g_new0(struct frame_draft, 1);
    uint64_t position = store_header(txn)->position;
    new->last.end = (struct metalog_point){.file = random_id(),
                                           .position = position,
                                           .mark = mark_at(txn, key_id, position),
                                           .time = now};
    new->image = g_string_new(NULL);
    new->export = export_begin(txn, false, new->image);
    return 0;
}

static int advance(const struct frame_source *source, struct frame_draft *draft, uint64_t least,
                   struct error *error)
{
    int code = 0;
    while (code == 0 && draft->image->len < IMAGE_BYTES && !export_is_done(draft->export))
        code = export_more(draft->export, draft->image, error);
    arena_free(&draft->arena);
    draft->from = draft->last.end;
    if (code == 0)
        code = make_frame(source, &draft->from, draft->image,
                          export_is_done(draft->export) ? least : UINT64_MAX, &draft->arena,
                          &draft->last, error);
    g_string_truncate(draft->image, 0);
    return code;
}

int frames_of_draft(const struct frame_source *source, struct frame_draft *draft,
                    const struct metalog_point *end, uint64_t least, struct arena *arena,
                    struct metalog_frame *frame, struct error *error)
{
    uint64_t stored = end->file == draft->last.end.file ? end->bytes : 0;
    int code = 0;
    if (stored == draft->last.end.bytes && draft->last.end.image_bytes == 0)
        code = advance(source, draft, least, error);
    else if (stored != draft->from.bytes)
        code = error_set(error, -ENODATA, "the chunkserver has lost a part of the new image");
    if (code == 0)
        schema_copy(metalog_frame_schema(), &draft->last, arena, frame);
    return code;
}

struct metalog_point frames_draft_end(const struct frame_draft *draft)
{
    return draft->last.end;
}

void frames_free_draft(struct frame_draft *draft)
{
    if (!draft)
        return;
    export_free(draft->export);
    g_string_free(draft->image, true);
    arena_free(&draft->arena);
    g_free(draft);
}
