/* A nearly full cluster. Ballast keeps it so while the other workloads run. In the end it is filled
 * to the brim, and every other file is removed. From then on no write may fail while it fits. */
#include "tests/simulator/checks/health.h"
#include "tests/simulator/checks/trouble.h"
#include "tests/simulator/workloads/workload.h"

enum {
    FILE_SIZE = 256 << 10,
    BURST = 16,
    PIECE_SIZE = 64 << 10,
    PIECES_A_FILE = FILE_SIZE / PIECE_SIZE,
};

static struct mount *filler;
static uint64_t oldest, next; /* the numbers of the ballast's files */

/* The files come in pairs with the same bytes. So removing every other one frees half of their
 * room, also where some bytes compress and others do not. */
static int add_file(void)
{
    uint64_t value = next / 2 + 1;
    g_autofree char *path = g_strdup_printf("ballast/%" PRIu64, next++);
    return whole_write(filler, path, value, FILE_SIZE, false);
}

static int remove_file(uint64_t number)
{
    g_autofree char *path = g_strdup_printf("ballast/%" PRIu64, number);
    int code = fs_remove(filler, path, false);
    return code == -ENOENT ? 0 : code;
}

static void fill(void)
{
    while (add_file() == 0)
        continue;
}

static void prepare(struct mount *observer)
{
    filler = observer;
    trouble_begin(TROUBLE_ROOM);
    MUST(fs_mkdir(filler, "ballast"));
}

static void administer(struct mount *observer)
{
    if (dice_chance(0.3))
        fill();
    for (int left = BURST; left > 0 && oldest < next && remove_file(oldest) == 0; left--)
        oldest++;
}

static bool takes_writes(GString *obstacle)
{
    uint64_t first = next;
    int code = 0;
    while (code == 0 && next < first + BURST / 2)
        code = add_file();
    for (uint64_t number = first; number < next; number++)
        MUST(remove_file(number));
    g_string_append(obstacle, " the cluster is still full, though files were removed");
    return code == 0;
}

static void wind_up(struct mount *observer)
{
    for (; oldest < next; oldest++)
        MUST(remove_file(oldest));
    health_await("room-of-whole-chunks", takes_writes);
}

static void write_piece(struct file *file, uint64_t *values, uint64_t piece)
{
    g_autofree char *bytes = g_malloc(PIECE_SIZE);
    pattern_fill(bytes, PIECE_SIZE, values[piece] = ++next, 0);
    REQUIRE(fs_write(file, piece * PIECE_SIZE, bytes, PIECE_SIZE) == 0 && fs_fsync(file) == 0,
            "room", "a write fails, though the live data fits");
}

/* Fills an image of so many pieces, and overwrites it at random. */
static void churn(uint64_t pieces)
{
    g_autofree uint64_t *values = g_new0(uint64_t, pieces);
    g_autoptr(GString) bytes = g_string_new(NULL);
    struct file *file;
    MUST(fs_open(filler, "ballast/image", O_RDWR | O_CREAT, &file));
    for (uint64_t i = 0; i < 3 * pieces; i++)
        write_piece(file, values, i < pieces ? i : dice_below(pieces));
    for (uint64_t i = 0; i < pieces; i++) {
        MUST(fs_read(file, i * PIECE_SIZE, PIECE_SIZE, bytes));
        REQUIRE(bytes->len == PIECE_SIZE && pattern_matches(bytes->str, PIECE_SIZE, values[i], 0),
                "wrong-bytes", "piece %" PRIu64 " of ballast/image is not its last write", i);
    }
    MUST(fs_close(file));
}

static void conclude(struct mount *observer)
{
    oldest = next;
    fill();
    /* The files may have been compressed, while new bytes first take their full room. */
    uint64_t removed = pattern_least_stored((next - oldest) / 2);
    for (uint64_t number = oldest; number < next; number += 2)
        MUST(remove_file(number));
    if (removed > BURST)
        churn(removed * PIECES_A_FILE / 2);
}

const struct workload workload_room = {prepare, .administer = administer, .wind_up = wind_up,
                                       .conclude = conclude};
