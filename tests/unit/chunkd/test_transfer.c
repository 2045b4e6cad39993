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
    LENGTH = SLICES * SLICE_PAYLOAD,
    PATIENT_MS = 60000,
};

struct member {
    const char *path;
    struct chunkd_settings settings;
    struct chunkd chunkd;
    struct http_server *server;
};

struct fixture {
    char *folder;
    struct arena arena;
    struct http_client *http;
    struct member members[MEMBERS];
    struct grant_member chain[MEMBERS];
    struct terms *terms;
    struct chunk_receipt receipt;
    struct error error;
    uint8_t sent[LENGTH], received[LENGTH];
    bool have[SLICES];
    uint32_t bad_slice;
};

static int start(void **state)
{
    struct fixture *f = *state = g_new0(struct fixture, 1);
    f->folder = g_dir_make_tmp("gfsfs-transfer-XXXXXX", NULL);
    f->http = http_client_new();
    f->terms = terms_new();
    const struct grant_key key = {{f->sent, GRANT_SECRET_SIZE}, .life_ms = 10 * PATIENT_MS};
    assert_int_equal(terms_learn(f->terms, 1, &key, clock_ms(), NULL), 0);
    for (size_t i = 0; i < LENGTH; i++)
        f->sent[i] = (uint8_t)(i * 2654435761U >> 13);
    for (int i = 0; i < MEMBERS; i++) {
        struct member *m = &f->members[i];
        m->path = arena_printf(&f->arena, "%s/%d", f->folder, i);
        m->settings = (struct chunkd_settings){.data = {&m->path, 1}, .max_transfers = 100};
        m->chunkd = (struct chunkd){.settings = &m->settings, .http = f->http, .terms = f->terms};
        wakeup_init(&m->chunkd.stopping);
        assert_int_equal(chunk_store_open(&m->settings, &m->chunkd.store, NULL), 0);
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
    struct chunk_grant grant = {GRANT_WRITE, .chunk = chunk, .to = LENGTH, .chain = f->chain,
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
    const size_t lengths[] = {LENGTH, 1, 4092, 4093, 61380, 61381, 300001, 7, LENGTH - 1};
    for (size_t i = 0; i < G_N_ELEMENTS(lengths); i++) {
        assert_int_equal(append(f, i + 1, lengths[i], NULL), 0);
        assert_int_equal(f->receipt.length, slices_for(lengths[i]) * SLICE_PAYLOAD);
        for (int member = 0; member < MEMBERS; member++) {
            memset(f->have, 0, sizeof f->have);
            memset(f->received, 0xAA, sizeof f->received);
            assert_int_equal(fetch(f, member, i + 1, slices_for(lengths[i])), 0);
            assert_true(memcmp(f->received, f->sent, lengths[i]) == 0);
            assert_true(lengths[i] % SLICE_PAYLOAD == 0 || f->received[lengths[i]] == 0);
        }
    }
}

static int open_copy(struct fixture *f, int member)
{
    return open(arena_printf(&f->arena, "%s/%d/chunks/0000000000000001.open", f->folder, member),
                O_WRONLY);
}

static void damaged_copies_add_up_to_a_whole(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(fetch(f, 0, 1, SLICES), -ENOENT);
    assert_int_equal(append(f, 1, LENGTH, NULL), 0);
    for (int member = 0; member < MEMBERS; member++) {
        int fd = open_copy(f, member);
        assert_int_equal(pwrite(fd, "rot", 3, (off_t)chunk_file_offset(5 + member / 2)), 3);
        if (member < 2)
            assert_int_equal(ftruncate(fd, (off_t)chunk_file_offset(600 + member) + 9), 0);
        close(fd);
    }
    for (int member = 0; member < 2; member++) {
        assert_int_equal(fetch(f, member, 1, SLICES), -E_DAMAGED);
        assert_int_equal(f->bad_slice, 5);
        assert_string_equal(f->error.server, f->chain[member].address);
    }
    assert_int_equal(fetch(f, 2, 1, SLICES), 0);
    assert_true(memcmp(f->received, f->sent, LENGTH) == 0);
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
    assert_int_equal(append(f, 1, LENGTH, NULL), 0);
    for (int member = 0; member < 2; member++) {
        int fd = open_copy(f, member);
        off_t offset = (off_t)chunk_file_offset(member ? 300 : 601);
        assert_int_equal(pwrite(fd, BAD_SECTOR, sizeof BAD_SECTOR, offset), sizeof BAD_SECTOR);
        close(fd);
    }
    assert_int_equal(fetch(f, 1, 1, SLICES), -E_DAMAGED);
    assert_int_equal(f->bad_slice, 300);
    assert_int_equal(fetch(f, 1, 1, SLICES), -E_DAMAGED);
    assert_int_equal(fetch(f, 0, 1, SLICES), 0);
    assert_true(memcmp(f->received, f->sent, LENGTH) == 0);
}

static void a_failure_names_the_member_at_fault(void **state)
{
    struct fixture *f = *state;
    assert_int_equal(append(f, 1, 1, NULL), 0);
    assert_int_equal(append(f, 1, LENGTH, NULL), -EEXIST);
    assert_string_equal(f->error.server, f->chain[0].address);
    for (int member = MEMBERS - 1; member >= 0; member--) {
        http_server_free(g_steal_pointer(&f->members[member].server));
        assert_int_equal(append(f, 2 + member, LENGTH, NULL), -E_UNREACHABLE);
        assert_string_equal(f->error.server, f->chain[member].address);
    }
}

/* The caller is asked during the pause after a refusal, which is when the crowd leaves. */
static bool end_the_crowd(void *context)
{
    struct chunkd *head = context;
    if (head->transfers >= 1000)
        head->transfers -= 1000;
    return false;
}

static void an_append_outlasts_a_busy_head(void **state)
{
    struct fixture *f = *state;
    struct chunkd *head = &f->members[0].chunkd;
    head->transfers += 1000;
    assert_int_equal(fetch(f, 0, 1, 1), -E_BUSY);
    assert_int_equal(append(f, 1, 1, &(struct caller){.gone = end_the_crowd, .context = head}), 0);
}

int main(void)
{
    signal(SIGPIPE, SIG_IGN);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(payloads_of_any_length_come_back_from_every_member, start,
                                        stop),
        cmocka_unit_test_setup_teardown(damaged_copies_add_up_to_a_whole, start, stop),
        cmocka_unit_test_setup_teardown(an_unreadable_sector_is_damage_and_costs_only_its_slice,
                                        start, stop),
        cmocka_unit_test_setup_teardown(a_failure_names_the_member_at_fault, start, stop),
        cmocka_unit_test_setup_teardown(an_append_outlasts_a_busy_head, start, stop),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
