/* The file `metalog` lies in one of the server's folders, and so may `metalog.new`:
 *
 *   "gfsfs metalog 1\n"
 *   | length | CRC32C | packed metalog_frame |     repeated; both numbers in 4 bytes, little-endian
 *
 * 1. The draft gets the other name once it is whole, and only if it reaches as far as that file.
 * 2. A frame is flushed before the master hears of it. Whatever follows the last intact frame is
 *    cut off, and the master then sends it again, or a new image.
 * 3. Room is claimed ahead, so that a disk with none left still takes the changes that free some.
 * 4. It may use the disk's reserve, but an image never takes the part that the cleaner needs. */
#include "chunkd/store/metalog_files.h"

#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/log.h"
#include "common/wire/slice.h"

#define KEPT_NAME "metalog"
#define DRAFT_NAME "metalog.new"
#define MAGIC "gfsfs metalog 1\n"

enum {
    MAGIC_BYTES = sizeof MAGIC - 1,
    FRAME_MAX = 64 << 20,
    STEP_BYTES = 2 << 20, /* of an offer, or of the scrub */
    STEP_FRAMES = 2000,
    CLAIM_BYTES = 128 << 10,
};

struct frame_head {
    uint32_t length, crc;
};

static int read_exactly(int fd, void *bytes, size_t length, uint64_t offset)
{
    ssize_t done = pread(fd, bytes, length, (off_t)offset);
    return done == (ssize_t)length ? 0 : done < 0 ? -errno : -E_DAMAGED;
}

static bool continues(const struct metalog_point *end, const struct metalog_frame *frame)
{
    return (end->file == frame->end.file || end->bytes == 0) &&
           end->bytes + frame->sealed.length == frame->end.bytes;
}

static int read_magic(int fd)
{
    char magic[MAGIC_BYTES];
    int code = read_exactly(fd, magic, sizeof magic, 0);
    return code == 0 && memcmp(magic, MAGIC, sizeof magic) != 0 ? -E_DAMAGED : code;
}

/* Moves `*at` past it. -E_DAMAGED also at the file's end. */
static int read_frame(int fd, struct metalog_cursor *at, struct arena *arena,
                      struct metalog_frame *frame)
{
    struct frame_head head;
    uint64_t offset = MAX(at->offset, MAGIC_BYTES);
    int code = at->offset == 0 ? read_magic(fd) : 0;
    if (code == 0)
        code = read_exactly(fd, &head, sizeof head, offset);
    size_t length = code != 0 ? 0 : GUINT32_FROM_LE(head.length);
    if (length == 0 || length > FRAME_MAX)
        return code != 0 ? code : -E_DAMAGED;
    g_autofree uint8_t *packed = g_malloc(length);
    code = read_exactly(fd, packed, length, offset + sizeof head);
    if (code == 0 && crc32c(packed, length) != GUINT32_FROM_LE(head.crc))
        code = -E_DAMAGED;
    if (code == 0)
        code = schema_unpack(metalog_frame_schema(), (struct bytes){packed, length}, arena, frame);
    if (code != 0)
        return code;
    if (!continues(&at->end, frame))
        return -E_DAMAGED;
    *at = (struct metalog_cursor){offset + sizeof head + length, frame->end};
    return 0;
}

static int skip_frame(int fd, struct metalog_cursor *at)
{
    SCOPED_ARENA(arena);
    return read_frame(fd, at, &arena, &(struct metalog_frame){0});
}

static int scan_file(struct metalog_file *file)
{
    struct stat status;
    if (fdatasync(file->fd) != 0 || fstat(file->fd, &status) != 0)
        return -errno;
    posix_fadvise(file->fd, 0, 0, POSIX_FADV_DONTNEED);
    int code = 0;
    while (code == 0)
        code = skip_frame(file->fd, &file->at);
    if (code != -E_DAMAGED)
        return code;
    if ((uint64_t)status.st_size == file->at.offset)
        return 0;
    log_warning("%s/" KEPT_NAME " is torn or damaged after %" G_GUINT64_FORMAT
                " bytes; the master sends the rest again",
                file->disk->path, file->at.offset);
    return file->at.end.image_bytes == 0 || ftruncate(file->fd, (off_t)file->at.offset) == 0
               ? 0
               : -errno;
}

/* With a name, the file is removed too. */
static void let_go(struct metalog_file *file, const char *name)
{
    if (file->disk && name && file->disk->state == DISK_SERVING)
        unlinkat(file->disk->folder.fd, name, 0);
    if (file->disk) {
        close(file->fd);
        disk_let_go(file->disk);
    }
    *file = (struct metalog_file){0};
}

static void replace_kept(struct metalog_files *files, struct metalog_file file, bool remove)
{
    let_go(&files->kept, remove ? KEPT_NAME : NULL);
    files->kept = file;
    files->sent = files->scrubbed = (struct metalog_cursor){0};
}

void metalog_files_drop_draft(struct metalog_files *files)
{
    let_go(&files->draft, DRAFT_NAME);
}

void metalog_files_drop(struct metalog_files *files)
{
    metalog_files_drop_draft(files);
    replace_kept(files, (struct metalog_file){0}, true);
}

void metalog_files_close(struct metalog_files *files)
{
    metalog_files_drop_draft(files);
    replace_kept(files, (struct metalog_file){0}, false);
}

static int load_from(struct metalog_files *files, struct disk *disk)
{
    unlinkat(disk->folder.fd, DRAFT_NAME, 0);
    struct metalog_file file = {.disk = disk,
                                .fd = openat(disk->folder.fd, KEPT_NAME, O_RDWR | O_CLOEXEC)};
    if (file.fd < 0)
        return errno == ENOENT ? 0 : -errno;
    disk_hold(disk);
    int code = scan_file(&file);
    /* Its name may not have been flushed before the process ended. */
    if (code == 0 && fsync(disk->folder.fd) != 0)
        code = -errno;
    if (code < 0 || file.at.end.image_bytes == 0 ||
        file.at.end.position < files->kept.at.end.position)
        let_go(&file, code < 0 ? NULL : KEPT_NAME);
    else
        replace_kept(files, file, true);
    return code;
}

int metalog_files_load(struct metalog_files *files, struct error *error)
{
    int failure = 0;
    metalog_files_close(files);
    for (size_t i = 0; i < files->disks->count; i++) {
        struct disk *disk = &files->disks->disks[i];
        disk_hold(disk);
        int code = disk_is_writable(disk) ? load_from(files, disk) : 0;
        disk_let_go(disk);
        if (code < 0)
            failure = error_set(error, code, "cannot read %s/" KEPT_NAME ": %s", disk->path,
                                code == -EPROTONOSUPPORT ? "it was written by a newer gfsfs"
                                                         : g_strerror(-code));
    }
    return failure;
}

static bool is_in_place(const struct metalog_file *file, const char *name)
{
    struct stat named, held;
    return !file->disk ||
           (disk_is_writable(file->disk) && fstatat(file->disk->folder.fd, name, &named, 0) == 0 &&
            fstat(file->fd, &held) == 0 && named.st_ino == held.st_ino &&
            (uint64_t)held.st_size >= file->at.offset);
}

bool metalog_files_are_in_place(const struct metalog_files *files)
{
    return is_in_place(&files->kept, KEPT_NAME) && is_in_place(&files->draft, DRAFT_NAME);
}

int metalog_files_scrub(struct metalog_files *files)
{
    const struct metalog_file *kept = &files->kept;
    struct metalog_cursor *at = &files->scrubbed;
    uint64_t until = MIN(at->offset + STEP_BYTES, kept->at.offset);
    if (kept->disk && at->offset == 0)
        posix_fadvise(kept->fd, 0, 0, POSIX_FADV_DONTNEED);
    int code = 0;
    while (code == 0 && at->offset < until)
        code = skip_frame(kept->fd, at);
    if (code == 0 && at->offset < kept->at.offset)
        return 1;
    *at = (struct metalog_cursor){0};
    return code;
}

static int check_room(struct disk *disk, uint64_t bytes, struct error *error)
{
    struct server_load load = {0};
    int code = disk_probe(disk, error);
    disk_add_reserve(disk, &load);
    if (code == 0 && load.room_bytes < bytes + load.lendable_bytes)
        return error_set(error, -ENOSPC, "disk %s is full", disk->path);
    return code;
}

static int append(struct metalog_file *file, const struct metalog_frame *frame, struct error *error)
{
    g_autoptr(GString) bytes = g_string_new(file->at.offset == 0 ? MAGIC : "");
    size_t start = bytes->len + sizeof(struct frame_head);
    g_string_set_size(bytes, start);
    schema_pack(metalog_frame_schema(), frame, bytes);
    const struct frame_head head = {GUINT32_TO_LE((uint32_t)(bytes->len - start)),
                                    GUINT32_TO_LE(crc32c(bytes->str + start, bytes->len - start))};
    memcpy(bytes->str + start - sizeof head, &head, sizeof head);

    uint64_t size = file->at.offset + bytes->len;
    int code = file->at.end.image_bytes == 0 ? check_room(file->disk, bytes->len, error) : 0;
    if (code < 0)
        return code;
    struct disk_call call;
    disk_call_begin(&file->disk->timing, &call);
    if (frame->end.image_bytes > 0 && file->claimed < size + CLAIM_BYTES / 2 &&
        fallocate(file->fd, FALLOC_FL_KEEP_SIZE, (off_t)size, CLAIM_BYTES) == 0)
        file->claimed = size + CLAIM_BYTES;
    errno = ENOSPC; /* for a short write */
    if (pwrite(file->fd, bytes->str, bytes->len, (off_t)file->at.offset) != (ssize_t)bytes->len ||
        fdatasync(file->fd) != 0)
        code = error_from_errno(error, "cannot write to %s", file->disk->path);
    disk_call_end(&call, bytes->len);
    if (code == 0)
        file->at = (struct metalog_cursor){size, frame->end};
    return code;
}

static int begin_draft(struct metalog_files *files, struct error *error)
{
    struct disk *disk = NULL;
    metalog_files_drop_draft(files);
    for (size_t i = 0; i < files->disks->count; i++) {
        struct disk *each = &files->disks->disks[i];
        if (!disk_is_writable(each) || each->draining)
            continue;
        if (!disk || (each->shunned == disk->shunned ? disk_room(each, true) > disk_room(disk, true)
                                                     : disk->shunned))
            disk = each;
    }
    if (!disk)
        return error_set(error, -EIO, "it has no disk in service");
    disk_hold(disk);
    errno = EIO;
    int fd = disk_is_writable(disk)
                 ? openat(disk->folder.fd, DRAFT_NAME, O_RDWR | O_CREAT | O_TRUNC | O_CLOEXEC, 0600)
                 : -1;
    if (fd < 0) {
        disk_let_go(disk);
        return error_from_errno(error, "cannot create %s/" DRAFT_NAME, disk->path);
    }
    files->draft = (struct metalog_file){.disk = disk, .fd = fd};
    return 0;
}

static int keep_draft(struct metalog_files *files, struct error *error)
{
    struct metalog_file draft = files->draft;
    int folder = draft.disk->folder.fd;
    if (draft.at.end.position < files->kept.at.end.position)
        return error_set(error, -ESTALE, "the metalog that it has is newer");
    if (renameat(folder, DRAFT_NAME, folder, KEPT_NAME) != 0)
        return error_from_errno(error, "cannot rename %s/" DRAFT_NAME, draft.disk->path);
    int code =
        fsync(folder) == 0 ? 0 : error_from_errno(error, "cannot flush %s", draft.disk->path);
    files->draft = (struct metalog_file){0};
    if (code < 0)
        let_go(&draft, NULL);
    replace_kept(files, draft, code == 0 && files->kept.disk != draft.disk);
    return code;
}

bool metalog_files_continues(const struct metalog_files *files, const struct metalog_frame *frame)
{
    return files->kept.disk && continues(&files->kept.at.end, frame);
}

int metalog_files_add(struct metalog_files *files, const struct metalog_frame *frame,
                      struct error *error)
{
    if (metalog_files_continues(files, frame))
        return append(&files->kept, frame, error);
    int code = frame->end.bytes == frame->sealed.length ? begin_draft(files, error) : 0;
    if (code < 0 || !files->draft.disk || !continues(&files->draft.at.end, frame))
        return code;
    code = append(&files->draft, frame, error);
    if (code == 0 && frame->end.image_bytes > 0)
        code = keep_draft(files, error);
    if (code < 0)
        metalog_files_drop_draft(files);
    return code;
}

int metalog_files_read(struct metalog_files *files, uint64_t from, struct arena *arena,
                       struct metalog_offer *offer)
{
    const struct metalog_file *kept = &files->kept;
    if (files->sent.end.bytes > from)
        files->sent = (struct metalog_cursor){0};
    int code = 0;
    while (code == 0 && files->sent.offset < kept->at.offset && files->sent.end.bytes < from)
        code = skip_frame(kept->fd, &files->sent);
    /* The place is kept at the first frame that is sent, since that may be asked for again. */
    struct metalog_cursor at = files->sent;
    while (code == 0 && at.offset < kept->at.offset && at.end.bytes - from < STEP_BYTES &&
           offer->frames_count < STEP_FRAMES) {
        struct metalog_frame frame;
        code = read_frame(kept->fd, &at, arena, &frame);
        if (code == 0)
            *ARENA_PUSH(arena, offer->frames) = frame;
    }
    return offer->frames_count > 0 ? 0 : code != 0 ? code : -ENODATA;
}
