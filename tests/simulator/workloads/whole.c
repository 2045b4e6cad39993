#include "tests/simulator/workloads/workload.h"

size_t whole_size(uint64_t value, size_t size_max)
{
    uint64_t mixed = dice_mix(value);
    return PATTERN_MIN + (mixed >> 8) % MAX((size_max - PATTERN_MIN) >> mixed % 8, 1);
}

int whole_write(struct mount *mount, const char *path, uint64_t value, size_t size, bool sync)
{
    struct file *file;
    int code = fs_open(mount, path, O_RDWR | O_CREAT, &file);
    REQUIRE(code != -EEXIST, "twice", "%s exists already, though nobody else creates it", path);
    if (code)
        return code;
    g_autofree char *bytes = g_malloc(size);
    pattern_fill(bytes, size, value, 0);
    code = fs_write(file, 0, bytes, size);
    if (code == 0 && sync)
        code = fs_fsync(file);
    int closed = fs_close(file);
    return code ? code : closed;
}

int whole_read(struct file *file, size_t size_max, uint64_t *value)
{
    g_autoptr(GString) bytes = g_string_new(NULL);
    int code = fs_read(file, 0, size_max + 1, bytes);
    *value = 0;
    if (code || bytes->len < PATTERN_MIN)
        return code;
    uint64_t claimed = pattern_value(bytes->str);
    size_t size = whole_size(claimed, size_max);
    REQUIRE(claimed && bytes->len <= size && pattern_matches(bytes->str, bytes->len, claimed, 0),
            "wrong-bytes", "%s has %zu bytes that nobody wrote", file->path, bytes->len);
    *value = bytes->len == size ? claimed : 0;
    return 0;
}

int whole_read_path(struct mount *mount, const char *path, size_t size_max, uint64_t *value)
{
    struct file *file;
    *value = 0;
    int code = fs_open(mount, path, O_RDONLY, &file);
    if (code == 0) {
        code = whole_read(file, size_max, value);
        fs_close(file);
    }
    return code;
}
