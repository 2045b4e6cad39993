/* What a chunkserver finds on its disk: the names of chunk files, and their contents. */
#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "chunkd/store/chunk_check.h"
#include "common/rpc/chunk_transfer.h"
#include "tests/fuzz/fuzz.h"

enum {
    CLUSTER = 0xC1,
    CHUNK = 7,
    SLICES_MAX = 7,
    FILE_MAX = (SLICES_MAX + 3) * SLICE_SIZE,
};

static bool check_name(struct bytes input)
{
    g_autofree char *name = fuzz_text(input);
    struct chunk_label label;
    if (!chunk_file_parse_name(name, &label))
        return false;
    /* Else two files could be one chunk's, and one of them never be deleted. */
    CHECK(strcmp(chunk_file_name(label).text, name) == 0 && label.id != 0);
    CHECK(label.kind != CHUNK_FILE_SEALED || label.number <= CHUNK_SLICES_MAX);
    CHECK(label.kind != CHUNK_FILE_OPEN || label.number == 0);
    return true;
}

static void generate_name(GRand *random, GString *out)
{
    struct chunk_label label = {.id = 1 + fuzz_number(random, UINT64_MAX - 1)};
    label.kind = fuzz_below(random, 3);
    label.number = (uint32_t)fuzz_number(random, CHUNK_SLICES_MAX);
    label.different = fuzz_below(random, 2);
    g_string_append(out, chunk_file_name(label).text);
}

/* One data folder serves the whole run, since making one takes several flushes. */
static const char *folder;

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static void remove_folder(void)
{
    nftw(folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
}

static void prepare_folder(const struct chunkd_settings *settings)
{
    if (folder)
        return;
    folder = g_dir_make_tmp("gfsfs-fuzz-XXXXXX", NULL);
    struct chunk_store *store = NULL;
    CHECK(folder && atexit(remove_folder) == 0 && chunk_store_open(settings, &store, NULL) == 0);
    chunk_store_join(store, CLUSTER);
    chunk_store_close(store);
}

struct specimen {
    struct chunk_label label;
    uint32_t slices;
    size_t size;
    uint8_t written[FILE_MAX], found[FILE_MAX];
};

/* The input tells how a file was written, and then what became of it: a byte for its kind and its
 * slices, two for a change of its size, and three for each byte that was changed. */
static void build_specimen(struct bytes input, struct specimen *file)
{
    uint32_t shape = (uint32_t)fuzz_take_number(&input, 1);
    file->slices = shape / 2 % (SLICES_MAX + 1);
    file->label = shape % 2 ? (struct chunk_label){CHUNK, CHUNK_FILE_SEALED, file->slices, false}
                            : (struct chunk_label){CHUNK, CHUNK_FILE_OPEN, 0, false};
    chunk_file_build_header(file->written, CLUSTER, CHUNK);
    for (uint32_t i = 0; i < file->slices; i++)
        slice_build(file->written + chunk_file_offset(i), CHUNK, i, &shape, sizeof shape);
    memcpy(file->found, file->written, FILE_MAX);
    file->size = (chunk_file_offset(file->slices) + fuzz_take_number(&input, 2)) % FILE_MAX;
    while (input.length > 0) {
        size_t at = fuzz_take_number(&input, 2) % FILE_MAX;
        file->found[at] ^= (uint8_t)fuzz_take_number(&input, 1);
    }
}

static bool is_intact(const struct specimen *file, uint32_t index)
{
    size_t at = chunk_file_offset(index), changed = 0;
    if (at + SLICE_SIZE > file->size)
        return false;
    bool intact = slice_is_intact(file->found + at, CHUNK, index);
    bool same = memcmp(file->found + at, file->written + at, SLICE_SIZE) == 0;
    CHECK(!same || intact == (index < file->slices));
    for (size_t i = at; intact && !same && i < at + SLICE_SIZE; i++)
        changed += file->found[i] != file->written[i];
    CHECK(changed != 1);
    return intact;
}

static void check_sha256(const struct specimen *file, const uint8_t *sha256)
{
    g_autoptr(GChecksum) sum = g_checksum_new(G_CHECKSUM_SHA256);
    for (uint32_t i = 0; i < file->slices; i++)
        g_checksum_update(sum, file->found + chunk_file_offset(i), SLICE_PAYLOAD);
    uint8_t expected[SHA256_SIZE];
    g_checksum_get_digest(sum, expected, &(gsize){sizeof expected});
    CHECK(memcmp(expected, sha256, sizeof expected) == 0);
}

/* An open chunk ends at its last intact slice, and a sealed one where its name says. */
static bool check_verdict(const struct specimen *file, struct chunk_store *store)
{
    bool sealed = file->label.kind == CHUNK_FILE_SEALED;
    uint32_t end = sealed ? file->slices : FILE_MAX / SLICE_SIZE;
    while (!sealed && end > 0 && !is_intact(file, end - 1))
        end--;
    bool sound = file->size >= SLICE_SIZE && memcmp(file->found, file->written, SLICE_SIZE) == 0 &&
                 (!sealed || file->size == chunk_file_offset(end));
    for (uint32_t i = 0; i < end; i++)
        sound &= is_intact(file, i);

    struct stored_chunk chunk;
    CHECK(chunk_index_get(store->index, CHUNK, &chunk) && chunk.slices == end);
    CHECK(chunk.torn == (!sealed && file->size > chunk_file_offset(end)));
    struct chunk_check check = {.id = CHUNK};
    struct error error = {0};
    int code = chunk_check_run(store, &check, NULL, &error);
    CHECK(fuzz_check_outcome(code, -E_DAMAGED, &error) == sound);
    CHECK(chunk_index_get(store->index, CHUNK, &chunk) && (chunk.damaged_count == 0) == sound);
    if (sound && sealed)
        check_sha256(file, check.sha256);
    return sound;
}

static bool check_contents(struct bytes input)
{
    const struct chunkd_settings settings = {.data = {&folder, 1}};
    prepare_folder(&settings);
    g_autofree struct specimen *file = g_new0(struct specimen, 1);
    build_specimen(input, file);
    g_autofree char *path =
        g_build_filename(folder, "chunks", chunk_file_name(file->label).text, NULL);
    int fd = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
    CHECK(fd >= 0 && chunk_file_write(fd, file->found, file->size, 0) == 0 && close(fd) == 0);
    struct chunk_store *store = NULL;
    CHECK(chunk_store_open(&settings, &store, NULL) == 0);
    bool sound = check_verdict(file, store);
    chunk_store_close(store);
    CHECK(unlink(path) == 0);
    return sound;
}

static void generate_contents(GRand *random, GString *out)
{
    fuzz_append_bytes(random, 1, out);
    g_string_append_len(out, "\0\0", 2);
}

/* The input is the lengths of the pieces in which slices arrive. */
static bool check_stream(struct bytes input)
{
    static uint8_t sent[FILE_MAX];
    for (uint32_t i = 0; i < FILE_MAX / SLICE_SIZE; i++)
        slice_build(sent + (size_t)i * SLICE_SIZE, CHUNK, i, &i, sizeof i);
    struct slice_stream stream = {0};
    size_t offset = 0;
    uint32_t received = 0;
    while (input.length > 0) {
        size_t length = fuzz_take_number(&input, 2) % (3 * SLICE_SIZE);
        struct bytes piece = {sent + offset, MIN(length, FILE_MAX - offset)};
        offset += piece.length;
        const uint8_t *slices;
        for (uint32_t count; (count = slice_stream_next(&stream, &piece, &slices));)
            for (uint32_t i = 0; i < count; i++)
                CHECK(slice_is_intact(slices + (size_t)i * SLICE_SIZE, CHUNK, received++));
        CHECK(piece.length == 0);
    }
    CHECK(received == offset / SLICE_SIZE && stream.held == offset % SLICE_SIZE);
    return stream.held == 0;
}

static void generate_stream(GRand *random, GString *out)
{
    for (uint32_t count = fuzz_below(random, 4); count > 0; count--) {
        uint16_t cut = (uint16_t)fuzz_below(random, 2 * SLICE_SIZE);
        const uint16_t pair[] = {GUINT16_TO_LE(cut), GUINT16_TO_LE(2 * SLICE_SIZE - cut)};
        g_string_append_len(out, (const char *)pair, sizeof pair);
    }
}

static const struct fuzz_form forms[] = {{"name", check_name, generate_name},
                                         {"contents", check_contents, generate_contents},
                                         {"stream", check_stream, generate_stream}};

// clang-format off
static const char *const words[] = {
    ".", "0", "0x", "F", "+", "-", " ", ".open", ".sealed", ".draft", ".different", "262145",
    "4294967297", "\xff\x0f\x01", "\xfc\x1f\x80", "\x01\x10\x01", NULL};
// clang-format on

const struct fuzz_target fuzz_target = {forms, G_N_ELEMENTS(forms), words, 300};
