#include "tests/simulator/workloads/ledger.h"

#include "tests/simulator/workloads/workload.h"

enum {
    MOUNTS = 2,
    LIVE_FILES = 6, /* of each worker */
    FILE_BYTES_MAX = 600000,
};

struct step {
    uint64_t began; /* 0 until then */
    uint64_t done;  /* NEVER unless it has succeeded */
    bool excused;
};

struct line {
    uint64_t value;
    char path[40];
    struct step writing, removal;
};

static struct {
    struct mount *mounts[MOUNTS];
    GPtrArray *lines;
    GHashTable *inodes; /* all that a file has had */
    unsigned workers;
    bool stopping;
} ledger;

static bool is_promised(const struct step *step)
{
    return step->began != 0 && step->done != NEVER && !step->excused;
}

static struct line *write_one(struct mount *mount)
{
    struct line *line = g_new0(struct line, 1);
    *line = (struct line){pattern_new_value(), .writing = {now(), NEVER}};
    g_snprintf(line->path, sizeof line->path, "ledger/%" PRIu64, line->value);
    g_ptr_array_add(ledger.lines, line);
    size_t size = whole_size(line->value, FILE_BYTES_MAX);
    struct file *file;
    if (fs_open(mount, line->path, O_RDWR | O_CREAT, &file) < 0)
        return line;
    REQUIRE(g_hash_table_add(ledger.inodes, GSIZE_TO_POINTER(file->ino)), "twice",
            "%s has the inode number of an earlier file", line->path);
    g_autofree char *bytes = g_malloc(size);
    pattern_fill(bytes, size, line->value, 0);
    int code = 0;
    /* Synced so often, it gets a tail. */
    size_t piece = dice_chance(0.2) ? MAX(size / 16, PATTERN_MIN) : size;
    for (size_t at = 0; code == 0 && at < size; at += piece) {
        code = fs_write(file, at, bytes + at, MIN(piece, size - at));
        code = code < 0 || piece == size ? code : fs_fsync(file);
    }
    if (fs_close(file) == 0 && code == 0)
        line->writing.done = now();
    return line;
}

static void work(void *mount)
{
    GQueue live = G_QUEUE_INIT;
    while (!ledger.stopping) {
        struct line *line = write_one(mount);
        if (dice_chance(0.9))
            g_queue_push_tail(&live, line);
        if (live.length > LIVE_FILES) {
            line = g_queue_pop_head(&live);
            line->removal = (struct step){now(), NEVER};
            if (fs_remove(mount, line->path, false) == 0)
                line->removal.done = now();
        }
        fiber_sleep(dice_below(400 * MS));
    }
    g_queue_clear(&live);
    ledger.workers--;
}

void ledger_start(void)
{
    ledger.lines = g_ptr_array_new();
    ledger.inodes = g_hash_table_new(NULL, NULL);
    for (size_t i = 0; i < MOUNTS; i++)
        ledger.mounts[i] = mount_start(MOUNT_ROOT, false);
    MUST(fs_mkdir(ledger.mounts[0], "ledger"));
    for (; ledger.workers < MOUNTS; ledger.workers++)
        fiber_start(node_current(), work, ledger.mounts[ledger.workers]);
}

void ledger_note_loss(uint64_t window)
{
    for (guint i = 0; i < ledger.lines->len; i++) {
        struct line *line = ledger.lines->pdata[i];
        line->writing.excused |= line->writing.done > now() - window;
        line->removal.excused |= line->removal.began != 0 && line->removal.done > now() - window;
    }
}

/* A removal that has been undone must bring back the bytes with the name. */
static void check(struct mount *mount, const struct line *line)
{
    uint64_t value;
    int code = whole_read_path(mount, line->path, FILE_BYTES_MAX, &value);
    REQUIRE(code == 0 || code == -ENOENT, "lost", "%s cannot be read", line->path);
    REQUIRE(value == 0 || value == line->value, "wrong-bytes", "%s is another file", line->path);
    REQUIRE(code != 0 || !is_promised(&line->removal), "stale-read",
            "%s was removed at %s, and is back", line->path, time_text(line->removal.done).text);
    REQUIRE(value != 0 || !is_promised(&line->writing) || (code != 0 && line->removal.began != 0),
            "lost", "%s was closed at %s, and is %s", line->path,
            time_text(line->writing.done).text, code ? "gone" : "short");
}

void ledger_finish(void)
{
    ledger.stopping = true;
    while (ledger.workers > 0)
        fiber_sleep(100 * MS);
    struct mount *fresh = mount_start(MOUNT_ROOT, false);
    for (guint i = 0; i < ledger.lines->len; i++) {
        const struct line *line = ledger.lines->pdata[i];
        check(fresh, line);
        check(ledger.mounts[i % MOUNTS], line);
        fs_remove(fresh, line->path, false);
    }
    for (size_t i = 0; i < MOUNTS; i++)
        mount_stop(ledger.mounts[i]);
    mount_stop(fresh);
}
