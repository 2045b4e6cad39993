/* The simulator's files must lose what a disk may lose, and nothing else. */
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>

#include "tests/simulator/world/dice.h"
#include "tests/simulator/world/drive.h"

/* A drive that takes no time, has room, and fails every flush while it has an error_percent. */

int drive_access(struct drive *drive, bool flush)
{
    return flush && drive->error_percent ? -EIO : 0;
}

void inode_lag(const struct inode *inode)
{
    (void)inode;
}

uint64_t drive_free_bytes(const struct drive *drive)
{
    return drive->capacity;
}

void inode_use(struct inode *inode, int users, int ghosts)
{
    inode->users += (unsigned)users;
    inode->ghosts += (unsigned)ghosts;
}

static struct drive drive;
static struct inode file;

static int make_file(void **state)
{
    (void)state;
    dice_seed(1);
    drive = (struct drive){.capacity = 1 << 20};
    file = (struct inode){.drive = &drive};
    return file_write(&file, 0, "old old", 7, false) || file_flush(&file);
}

static int free_file(void **state)
{
    (void)state;
    file_clear(&file);
    return 0;
}

static void assert_survives(const char *bytes)
{
    file_cut_power(&file);
    assert_int_equal(file.size, 7);
    assert_memory_equal(file.data, bytes, 7);
}

static void a_later_flush_does_not_cover_what_a_failed_one_left(void **state)
{
    (void)state;
    assert_int_equal(file_write(&file, 0, "one", 3, false), 0);
    drive.error_percent = 100;
    assert_int_equal(file_flush(&file), -EIO);
    assert_int_equal(file_write(&file, 4, "two", 3, true), -EIO);
    drive.error_percent = 0;
    assert_int_equal(file_flush(&file), 0);
    assert_memory_equal(file.data, "one two", 7);
    assert_survives("old old");
}

static void a_write_through_outlives_the_unflushed_writes_beneath_it(void **state)
{
    (void)state;
    assert_int_equal(file_write(&file, 0, "one one", 7, false), 0);
    assert_int_equal(file_write(&file, 4, "two", 3, true), 0);
    drive.error_percent = 100;
    assert_int_equal(file_flush(&file), -EIO);
    assert_survives("old two");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_later_flush_does_not_cover_what_a_failed_one_left,
                                        make_file, free_file),
        cmocka_unit_test_setup_teardown(a_write_through_outlives_the_unflushed_writes_beneath_it,
                                        make_file, free_file),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
