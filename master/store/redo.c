/* The file `redo` is 256 slices (common/wire/slice.h), salted with the cluster's id and their
 * place. Each is there twice in a row; in format 1, once. Numbers are little-endian.
 *
 *   slice 0:          | "gfs redo" | format, 8 | cluster's id, 8 |, with no salt of the cluster's
 *   other slices:     | generation, 8 | record's first slice, 2 | tentative, 2 |
 *                     | record's length, 4 | bytes |
 *   record:           for each row, | table, 1 | deleted, 1 | key's length, 2 | value's length, 4 |
 *                                   | key | value |
 *
 * 1. A generation is one commit of the trees. Its records start at slice 1, and each is one
 *    commit of the store on top of that. Slices of earlier generations mean nothing.
 * 2. A record starts a new slice and is flushed before the next is written. So a crash can tear
 *    only the last one, which nobody has been told of. It counts only if all of it is intact.
 * 3. Within a generation no slice is written twice: after a start or a failure, the next commit
 *    goes to the trees and begins a new one. So two torn records cannot add up to one.
 * 4. By 2, a later record behind a broken one means damage; and by 1, a later generation means that
 *    data.mdb has gone back in time. Both are refused.
 * 5. The file never changes its size, so a flush has no metadata to write.
 * 6. It gets its name only once it has slice 0, which is never written again. So a file that has
 *    been wiped or swapped cannot pass for one with no records.
 * 7. Either copy of a slice will do. So damage to the last record, which has been acknowledged,
 *    does not make it look like one that a crash has torn.
 * 8. A tentative record is written before it is known to count. If it turns out not to, no other
 *    follows it in that generation. So a start is unsure only of the last one. */
#include "master/store/redo.h"

#include <endian.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/env/folder_flush.h"
#include "common/wire/slice.h"
#include "master/store/whereabouts.h"

#define MAGIC "gfs redo"
#define WAY_OUT                                                                                    \
    "Use --recover, or restore a backup; or, to start without the latest changes, replace it "     \
    "with an empty file"

struct label {
    char magic[8];
    uint64_t format;
    uint64_t cluster;
};

struct slice_head {
    uint64_t generation;
    uint16_t first;
    uint16_t tentative;
    uint32_t length;
};

struct row_head {
    uint8_t table;
    uint8_t deleted;
    uint16_t key_length;
    uint32_t value_length;
};

enum {
    SLICES = 256,
    FIRST_RECORD = 1,
    COPIES = 2,
    STRIDE = COPIES * SLICE_SIZE,
    RECORD_SLICES_MAX = REDO_RECORD_MAX / SLICE_SIZE,
    PIECE = SLICE_PAYLOAD - sizeof(struct slice_head),
};

_Static_assert(TABLE_COUNT <= UINT8_MAX, "a row's head has one byte for its table");

_Static_assert(SLICES *STRIDE == REDO_BYTES, "redo.h has the file's size");

struct redo {
    char *folder;
    int fd;
    struct whereabouts whereabouts;
    size_t copies; /* of each slice in the file */
    bool worn;     /* it is to be made anew once its records are void */
    uint64_t cluster;
    uint64_t generation;
    uint32_t next;          /* slice; SLICES while the file takes no records */
    _Atomic bool unsettled; /* `held` is the last record that the start has found */
    GString *held;
    GString *record;
    uint8_t slices[RECORD_SLICES_MAX * STRIDE];
};

static uint32_t slices_of(size_t length)
{
    return (uint32_t)MIN((length + PIECE - 1) / PIECE, (size_t)SLICES + 1);
}

/* Slice by slice, or the kernel caches it in large pages, which make each flush dearer. */
static bool write_blank(int fd, uint64_t cluster)
{
    uint8_t slice[SLICE_SIZE];
    const struct label label = {MAGIC, htole64(STORE_FORMAT), htole64(cluster)};
    slice_build(slice, 0, 0, &label, sizeof label);
    for (off_t at = 0; at < REDO_BYTES; at += SLICE_SIZE) {
        if (at == STRIDE)
            memset(slice, 0, SLICE_SIZE);
        errno = ENOSPC; /* for a short write */
        if (pwrite(fd, slice, SLICE_SIZE, at) != SLICE_SIZE)
            return false;
    }
    return fsync(fd) == 0;
}

static int replace_with_blank(struct redo *redo, struct error *error)
{
    g_autofree char *draft = g_strconcat(redo->whereabouts.path, ".new", NULL);
    int fd = open(draft, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    if (fd < 0 || !write_blank(fd, redo->cluster) ||
        renameat(AT_FDCWD, draft, AT_FDCWD, redo->whereabouts.path) != 0) {
        int code = error_from_errno(error, "cannot write " REDO_FILE);
        unlink(draft);
        if (fd >= 0)
            close(fd);
        return code;
    }
    close(redo->fd);
    redo->fd = fd;
    redo->copies = COPIES;
    whereabouts_note(&redo->whereabouts, redo->folder, REDO_FILE, fd);
    int code = folder_flush(redo->folder, error);
    redo->worn = code < 0;
    return code;
}

static int check_label(struct redo *redo, const uint8_t *file, struct error *error)
{
    struct label label = {0};
    for (size_t copy = 0; copy < redo->copies; copy++)
        if (slice_is_intact(file + copy * SLICE_SIZE, 0, 0))
            memcpy(&label, file + copy * SLICE_SIZE, sizeof label);
    if (memcmp(label.magic, MAGIC, sizeof label.magic) != 0)
        return error_set(error, -E_DAMAGED, REDO_FILE " is damaged at slice 0. " WAY_OUT);
    if (le64toh(label.format) > STORE_FORMAT)
        return error_set(error, -EPROTONOSUPPORT,
                         REDO_FILE " has format %" PRIu64 "; this release knows %d",
                         le64toh(label.format), STORE_FORMAT);
    if (redo->copies != (le64toh(label.format) == 1 ? 1 : COPIES))
        return error_set(error, -E_DAMAGED, REDO_FILE " has the wrong size. " WAY_OUT);
    if (le64toh(label.cluster) != redo->cluster)
        return error_set(error, -E_WRONG_CLUSTER,
                         REDO_FILE " belongs to cluster %016" PRIx64 ". " WAY_OUT,
                         le64toh(label.cluster));
    redo->worn = redo->copies != COPIES || memcmp(file, file + SLICE_SIZE, SLICE_SIZE) != 0;
    return 0;
}

int redo_create(const char *folder, struct error *error)
{
    g_autofree char *path = g_build_filename(folder, REDO_FILE, NULL);
    int fd = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    if (fd < 0)
        return error_from_errno(error, "cannot create " REDO_FILE);
    close(fd);
    return 0;
}

static struct slice_head head_at(const uint8_t *slice)
{
    struct slice_head head;
    memcpy(&head, slice, sizeof head);
    return (struct slice_head){le64toh(head.generation), le16toh(head.first),
                               le16toh(head.tentative), le32toh(head.length)};
}

/* Of the copy with the latest generation, which is 0 if none is intact. */
static struct slice_head head_of(const struct redo *redo, const uint8_t *file, uint32_t index,
                                 const uint8_t **bytes)
{
    struct slice_head latest = {0};
    for (size_t copy = 0; copy < redo->copies; copy++) {
        const uint8_t *slice = file + (index * redo->copies + copy) * SLICE_SIZE;
        if (head_at(slice).generation <= latest.generation ||
            !slice_is_intact(slice, redo->cluster, index))
            continue;
        latest = head_at(slice);
        *bytes = slice + sizeof latest;
    }
    return latest;
}

/* Puts the record at slice `first` into redo->record, if there is a whole one. */
static bool gather(struct redo *redo, const uint8_t *file, uint32_t first)
{
    const uint8_t *bytes = NULL;
    size_t length = head_of(redo, file, first, &bytes).length;
    if (length == 0 || first + slices_of(length) > SLICES)
        return false;
    g_string_truncate(redo->record, 0);
    for (uint32_t index = first; redo->record->len < length; index++) {
        struct slice_head head = head_of(redo, file, index, &bytes);
        if (head.generation != redo->generation || head.first != first || head.length != length)
            return false;
        g_string_append_len(redo->record, (const char *)bytes,
                            (gssize)MIN(length - redo->record->len, (size_t)PIECE));
    }
    return true;
}

/* Without `read`, it only checks the record. */
static bool deliver(const GString *record, redo_reader read, void *context)
{
    g_autoptr(GArray) rows = g_array_new(false, false, sizeof(struct recent_row));
    const uint8_t *at = (const uint8_t *)record->str, *end = at + record->len;
    for (struct row_head head; at < end;) {
        if ((size_t)(end - at) < sizeof head)
            return false;
        memcpy(&head, at, sizeof head);
        at += sizeof head;
        size_t key = le16toh(head.key_length), value = le32toh(head.value_length);
        if (head.table >= TABLE_COUNT || key == 0 || key >= KEY_LENGTH_MAX ||
            value > (size_t)(end - at) || key > (size_t)(end - at) - value)
            return false;
        struct recent_row row = {head.table, {at, key}, {at + key, value}, head.deleted};
        g_array_append_val(rows, row);
        at += key + value;
    }
    if (read)
        read(context, (struct recent_row *)rows->data, rows->len);
    return true;
}

static int replay(struct redo *redo, const uint8_t *file, redo_reader read, void *context,
                  struct error *error)
{
    uint32_t next = FIRST_RECORD;
    while (next < SLICES && gather(redo, file, next)) {
        if (redo->unsettled)
            redo_read_unsettled(redo, read, context);
        redo->unsettled = head_of(redo, file, next, &(const uint8_t *){NULL}).tentative;
        if (redo->unsettled)
            g_string_append_len(g_string_truncate(redo->held, 0), redo->record->str,
                                (gssize)redo->record->len);
        if (!deliver(redo->record, redo->unsettled ? NULL : read, context))
            return error_set(error, -E_DAMAGED,
                             "slice %u of " REDO_FILE " makes no sense. " WAY_OUT, next);
        next += slices_of(redo->record->len);
    }
    for (uint32_t index = FIRST_RECORD; index < SLICES; index++) {
        struct slice_head head = head_of(redo, file, index, &(const uint8_t *){NULL});
        if (head.generation > redo->generation)
            return error_set(error, -E_DAMAGED, "data.mdb is older than " REDO_FILE ". " WAY_OUT);
        if (head.generation == redo->generation && head.first > next)
            return error_set(error, -E_DAMAGED, REDO_FILE " is damaged at slice %u. " WAY_OUT,
                             next);
    }
    return 0;
}

static int load(struct redo *redo, redo_reader read, void *context, struct error *error)
{
    struct stat status;
    if (fstat(redo->fd, &status) != 0)
        return error_from_errno(error, "cannot read " REDO_FILE);
    if (status.st_size == 0 && redo->generation > 0)
        log_warning("the store's " REDO_FILE " file is empty, so its latest changes may be lost");
    if (status.st_size == 0)
        return replace_with_blank(redo, error);
    redo->copies = status.st_size == REDO_BYTES ? COPIES : 1;
    size_t bytes = redo->copies * SLICES * SLICE_SIZE;
    if ((size_t)status.st_size != bytes)
        return error_set(error, -E_DAMAGED, REDO_FILE " has the wrong size. " WAY_OUT);

    /* What a killed master wrote may not be on the disk yet, and what it failed to flush may seem
     * to be. Reading past the cache shows what a power cut would leave. */
    if (fdatasync(redo->fd) != 0)
        return error_from_errno(error, "cannot flush " REDO_FILE);
    posix_fadvise(redo->fd, 0, 0, POSIX_FADV_DONTNEED);
    g_autofree uint8_t *file = g_malloc(bytes);
    ssize_t length = pread(redo->fd, file, bytes, 0);
    if (length != (ssize_t)bytes)
        return error_set(error, -EIO, "cannot read " REDO_FILE ": %s. " WAY_OUT,
                         g_strerror(length < 0 ? errno : EIO));
    posix_fadvise(redo->fd, 0, 0, POSIX_FADV_DONTNEED);
    int code = check_label(redo, file, error);
    return code < 0 ? code : replay(redo, file, read, context, error);
}

int redo_open(const char *folder, uint64_t cluster, uint64_t generation, redo_reader read,
              void *context, struct redo **redo, struct error *error)
{
    g_autofree char *path = g_build_filename(folder, REDO_FILE, NULL);
    int fd = open(path, O_RDWR | O_CLOEXEC);
    if (fd < 0 && errno == ENOENT)
        return error_set(error, -ENOENT, "the file " REDO_FILE " is missing. " WAY_OUT);
    if (fd < 0)
        return error_from_errno(error, "cannot open " REDO_FILE);
    struct redo *new = *redo = g_new(struct redo, 1);
    *new = (struct redo){.folder = g_strdup(folder),
                         .fd = fd,
                         .cluster = cluster,
                         .generation = generation,
                         .next = SLICES,
                         .record = g_string_new(NULL),
                         .held = g_string_new(NULL)};
    whereabouts_note(&new->whereabouts, folder, REDO_FILE, fd);
    return load(new, read, context, error);
}

void redo_close(struct redo *redo)
{
    if (!redo)
        return;
    close(redo->fd);
    whereabouts_clear(&redo->whereabouts);
    g_free(redo->folder);
    g_string_free(redo->record, true);
    g_string_free(redo->held, true);
    g_free(redo);
}

bool redo_is_unsettled(const struct redo *redo)
{
    return redo->unsettled;
}

void redo_settle(struct redo *redo)
{
    redo->unsettled = false;
}

void redo_read_unsettled(const struct redo *redo, redo_reader read, void *context)
{
    INVARIANT(redo->unsettled && deliver(redo->held, read, context));
}

void redo_restart(struct redo *redo, uint64_t generation)
{
    INVARIANT(generation > redo->generation);
    redo->generation = generation;
    redo_settle(redo);
    if (redo->worn)
        replace_with_blank(redo, NULL);
    redo->next = redo->worn ? SLICES : FIRST_RECORD;
}

int redo_check_whereabouts(const struct redo *redo, struct error *error)
{
    return whereabouts_check(&redo->whereabouts, error);
}

bool redo_has_room(const struct redo *redo, size_t bytes)
{
    uint32_t count = MAX(slices_of(bytes), 1);
    return count <= RECORD_SLICES_MAX && redo->next + count <= SLICES;
}

static void add_row(void *record, const struct recent_row *row)
{
    const struct row_head head = {(uint8_t)row->table, row->deleted,
                                  htole16((uint16_t)row->key.length),
                                  htole32((uint32_t)row->value.length)};
    g_string_append_len(record, (const char *)&head, sizeof head);
    g_string_append_len(record, (const char *)row->key.data, (gssize)row->key.length);
    g_string_append_len(record, (const char *)row->value.data, (gssize)row->value.length);
}

enum redo_outcome redo_append(struct redo *redo, const struct recent_view *view, bool tentative)
{
    GString *record = g_string_truncate(redo->record, 0);
    recent_visit_draft(view, add_row, record);
    if (!redo_has_room(redo, record->len))
        return REDO_REFUSED;

    uint32_t first = redo->next, count = slices_of(record->len);
    const struct slice_head head = {htole64(redo->generation), htole16((uint16_t)first),
                                    htole16(tentative), htole32((uint32_t)record->len)};
    for (size_t i = 0; i < count; i++) {
        uint8_t *slice = redo->slices + i * STRIDE;
        size_t length = MIN(record->len - i * PIECE, (size_t)PIECE);
        memcpy(slice, &head, sizeof head);
        memcpy(slice + sizeof head, record->str + i * PIECE, length);
        slice_build(slice, redo->cluster, first + (uint32_t)i, slice, sizeof head + length);
        memcpy(slice + SLICE_SIZE, slice, SLICE_SIZE);
    }
    redo->next = SLICES;
    size_t bytes = (size_t)count * STRIDE;
    if (pwrite(redo->fd, redo->slices, bytes, (off_t)first * STRIDE) != (ssize_t)bytes)
        return REDO_REFUSED;
    if (fdatasync(redo->fd) != 0) {
        log_warning("cannot flush the store's " REDO_FILE " file: %s", g_strerror(errno));
        return REDO_IN_DOUBT;
    }
    redo->next = first + count;
    return REDO_DURABLE;
}

void redo_abandon(struct redo *redo)
{
    redo->next = SLICES;
}
