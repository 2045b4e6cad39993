/* common/rpc/chunk_transfer.h against the real data routes, in one process. */
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>
#include <fcntl.h>
#include <ftw.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "chunkd/api/data_routes.h"
#include "common/env/clock.h"
#include "common/rpc/chunk_transfer.h"

enum {
    MEMBERS = 3,
    SLICES = 700,
    ROOM = SLICES * SLICE_PAYLOAD_MAX,
    PATIENT_MS = 60000,
};

struct chain_server {
    const char *path;
    struct chunkd_settings settings;
    struct chunkd chunkd;
    struct http_server *server;
};

struct fixture {
    struct geometry geometry;
    uint64_t chunk; /* those after it have the same format */
    size_t length;  /* of SLICES */
    char *folder;
    struct arena arena;
    struct http_client *http;
    struct chain_server members[MEMBERS];
    struct grant_member chain[MEMBERS];
    struct terms *terms;
    struct chunk_receipt receipt;
    struct error error;
    uint8_t sent[ROOM], received[ROOM];
    bool have[SLICES];
    uint32_t bad_slice;
};

static int start(void **state)
{
    uint64_t chunk = *(const uint64_t *)*state;
    struct fixture *f = *state = g_new0(struct fixture, 1);
    f->chunk = chunk;
    f->geometry = geometry_of(chunk);
    f->length = geometry_bytes(f->geometry, SLICES);
    f->folder = g_dir_make_tmp("gfsfs-transfer-XXXXXX", NULL);
    f->http = http_client_new();
    f->terms = terms_new();
    const struct grant_key key = {{f->sent, GRANT_SECRET_SIZE}, .life_ms = 10 * PATIENT_MS};
    assert_int_equal(terms_learn(f->terms, 1, &key, clock_ms(), NULL), 0);
    for (size_t i = 0; i < ROOM; i++)
        f->sent[i] = (uint8_t)(i * 2654435761U >> 13);
    for (int i = 0; i < MEMBERS; i++) {
        struct chain_server *m = &f->members[i];
        m->path = arena_printf(&f->arena, "%s/%d", f->folder, i);
        m->settings = (struct chunkd_settings){.data = {&m->path, 1}, .max_transfers = 100};
        m->chunkd = (struct chunkd){.settings = &m->settings, .http = f->http, .terms = f->terms};
        wakeup_init(&m->chunkd.stopping);
        assert_int_equal(chunk_store_open(&m->settings, &m->chunkd.store, NULL), 0);
        m->chunkd.transfers = transfers_new(m->chunkd.store, &m->settings);
        chunk_store_join(m->chunkd.store, 0xC1);
        m->server = http_server_new();
        data_routes_add(m->server, &m->chunkd);
        assert_int_equal(http_server_start(m->server, "127.0.0.1:0", NULL), 0);
        f->chain[i].server = m->chunkd.store->disks.server;
        f->chain[i].address = arena_text(&f->arena, http_server_address(m->server));
    }
    return 0;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *walk)
{
    (void)status, (void)type, (void)walk;
    return remove(path);
}

static int stop(void **state)
{
    struct fixture *f = *state;
    for (int i = 0; i < MEMBERS; i++) {
        http_server_free(f->members[i].server);
        transfers_free(f->members[i].chunkd.transfers);
        chunk_store_close(f->members[i].chunkd.store);
    }
    http_client_free(f->http);
    terms_free(f->terms);
    int code = nftw(f->folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS);
    arena_free(&f->arena);
    g_free(f->folder);
    g_free(f);
    return code;
}

static int append(struct fixture *f, uint64_t chunk, size_t length, const struct caller *caller)
{
    struct chunk_grant grant = {GRANT_WRITE, .chunk = chunk, .to = f->length, .chain = f->chain,
                                .chain_count = MEMBERS};
    struct chunk_append request = {.chunk = chunk,
                                   .payload = f->sent,
                                   .length = length,
                                   .head = f->chain[0].address,
                                   .grant = terms_sign(f->terms, grant, &f->arena),
                                   .stall_ms = PATIENT_MS};
    return chunk_transfer_append(f->http, &request, &f->receipt, caller, &f->error);
}

static int fetch(struct fixture *f, int member, uint64_t chunk, uint32_t count)
{
    struct chunk_read read = {
        .address = f->chain[member].address,
        .grant = terms_sign(f->terms, (struct chunk_grant){GRANT_READ_ALL}, &f->arena),
        .chunk = chunk,
        .count = count,
        .stall_ms = PATIENT_MS,
        .payload = f->received,
        .have = f->have};
    int code = chunk_transfer_read(f->http, &read, NULL, &f->error);
    f->bad_slice = read.bad_slice;
    return code;
}

static void payloads_of_any_length_come_back_from_every_member(void **state)
{
    struct fixture *f = *state;
    size_t payload = f->geometry.payload;
    const size_t lengths[] = {f->length,        1,      payload, payload + 1,  15 * payload,
                              15 * payload + 1, 300001, 7,       f->length - 1};
    for (size_t i = 0; i < G_N_ELEMENTS(lengths); i++) {
        assert_int_equal(append(f, f->chunk + i, lengths[i], NULL), 0);
        assert_int_equal(f->receipt.length, geometry_padded(f->geometry, lengths[i]));
        for (int member = 0; member < MEMBERS; member++) {
            memset(f->have, 0, sizeof f->have);
            memset(f->received, 0xAA, sizeof f->received);
            assert_int_equal(
                fetch(f, member, f->chunk + i, geometry_slices(f->geometry, lengths[i])), 0);
            assert_true(memcmp(f->received, f->sent, lengths[i]) == 0);
            assert_true(lengths[i] % payload == 0 || f->received[lengths[i]] == 0);
        }
    }
}

static int open_copy(struct fixture *f, int member)
{
    return open(
        arena_printf(&f->arena, "%s/%d/chunks/%016" PRIx64 ".open", f->folder, member, f->chunk),
        O_WRONLY);
}

static void damaged_copies_add_up_to_a_whole(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(fetch(f, 0, f->chunk, SLICES), -ENOENT);
    assert_int_equal(append(f, f->chunk, f->length, NULL), 0);
    for (int member = 0; member < MEMBERS; member++) {
        int fd = open_copy(f, member);
        assert_int_equal(pwrite(fd, "rot", 3, (off_t)chunk_file_offset(f->chunk, 5 + member / 2)),
                         3);
        if (member < 2)
            assert_int_equal(ftruncate(fd, (off_t)chunk_file_offset(f->chunk, 600 + member) + 9),
                             0);
        close(fd);
    }
    for (int member = 0; member < 2; member++) {
        assert_int_equal(fetch(f, member, f->chunk, SLICES), -E_DAMAGED);
        assert_int_equal(f->bad_slice, 5);
        assert_string_equal(f->error.server, f->chain[member].address);
    }
    assert_int_equal(fetch(f, 2, f->chunk, SLICES), 0);
    assert_true(memcmp(f->received, f->sent, f->length) == 0);
}

/* These two replace the C library's calls, and make a disk on which a block that starts with
 * BAD_SECTOR cannot be read. Without sendfile, the HTTP server reads the file itself. */
#define BAD_SECTOR "bad sector"
ssize_t faulty_pread(int fd, char *data, size_t length, off_t offset) __asm__("pread64");
ssize_t absent_sendfile(void) __asm__("sendfile64");

ssize_t faulty_pread(int fd, char *data, size_t length, off_t offset)
{
    ssize_t count = syscall(SYS_pread64, fd, data, length, offset);
    for (ssize_t at = -offset & (SLICE_SIZE - 1); at + (ssize_t)sizeof BAD_SECTOR <= count;
         at += SLICE_SIZE) {
        if (memcmp(data + at, BAD_SECTOR, sizeof BAD_SECTOR) == 0) {
            errno = EIO;
            return at ? at : -1;
        }
    }
    return count;
}

ssize_t absent_sendfile(void)
{
    errno = EINVAL;
    return -1;
}

static void an_unreadable_sector_is_damage_and_costs_only_its_slice(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(append(f, f->chunk, f->length, NULL), 0);
    for (int member = 0; member < 2; member++) {
        int fd = open_copy(f, member);
        off_t offset = (off_t)chunk_file_offset(f->chunk, member ? 300 : 601);
        assert_int_equal(pwrite(fd, BAD_SECTOR, sizeof BAD_SECTOR, offset), sizeof BAD_SECTOR);
        close(fd);
    }
    assert_int_equal(fetch(f, 1, f->chunk, SLICES), -E_DAMAGED);
    assert_int_equal(f->bad_slice, 300);
    assert_int_equal(fetch(f, 1, f->chunk, SLICES), -E_DAMAGED);
    assert_int_equal(fetch(f, 0, f->chunk, SLICES), 0);
    assert_true(memcmp(f->received, f->sent, f->length) == 0);
}

static void a_failure_names_the_member_at_fault(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(append(f, f->chunk, 1, NULL), 0);
    assert_int_equal(append(f, f->chunk, f->length, NULL), -EEXIST);
    assert_string_equal(f->error.server, f->chain[0].address);
    for (int member = MEMBERS - 1; member >= 0; member--) {
        http_server_free(g_steal_pointer(&f->members[member].server));
        assert_int_equal(append(f, f->chunk + 1 + member, f->length, NULL), -E_UNREACHABLE);
        assert_string_equal(f->error.server, f->chain[member].address);
    }
}

/* The caller is asked during the pause after a refusal, which is when the crowd leaves. */
static bool end_the_crowd(void *context)
{
    struct chunkd_settings *head = context;
    head->max_transfers = 100;
    return false;
}

static void an_append_outlasts_a_busy_head(void **state)
{
    struct fixture *f = *state;
    struct chunkd_settings *head = &f->members[0].settings;
    head->max_transfers = 0;
    assert_int_equal(fetch(f, 0, f->chunk, 1), -E_BUSY);
    assert_int_equal(
        append(f, f->chunk, 1, &(struct caller){.gone = end_the_crowd, .context = head}), 0);
}

static int run_in_format_of(uint64_t chunk)
{
#define TEST(name) cmocka_unit_test_prestate_setup_teardown(name, start, stop, &chunk)
    const struct CMUnitTest tests[] = {
        TEST(payloads_of_any_length_come_back_from_every_member),
        TEST(damaged_copies_add_up_to_a_whole),
        TEST(an_unreadable_sector_is_damage_and_costs_only_its_slice),
        TEST(a_failure_names_the_member_at_fault),
        TEST(an_append_outlasts_a_busy_head),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}

int main(void)
{
    signal(SIGPIPE, SIG_IGN);
    return run_in_format_of(1) + run_in_format_of(CHUNK_ID_MARKED | CHUNK_ID_FORMAT_2);
}
