#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>

#include <cmocka.h>
#include <errno.h>
#include <sys/mman.h>
#include <unistd.h>

#include "common/base/log.h"

static void a_message_is_one_line_at_its_level_and_keeps_errno(void **state)
{
    int capture = memfd_create("log", 0);
    int saved = dup(STDERR_FILENO);
    dup2(capture, STDERR_FILENO);
    log_open("program", LOG_LEVEL_WARNING, LOG_TARGET_STDERR);
    errno = ENOSPC;
    log_info("left out");
    log_warning("%s", "caf\u00e9\nforged\x1b[2J\xff\xc2\x9b");
    int errno_after = errno;
    dup2(saved, STDERR_FILENO);

    char text[200] = "";
    assert_true(pread(capture, text, sizeof text - 1, 0) > 0);
    assert_string_equal(text + sizeof "2000-01-01T00:00:00.000Z",
                        "program warning: caf\u00e9\\x0aforged\\x1b[2J\\xff\\xc2\\x9b\n");
    assert_int_equal(errno_after, ENOSPC);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_message_is_one_line_at_its_level_and_keeps_errno),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
