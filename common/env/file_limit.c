#include "common/env/file_limit.h"

#include <errno.h>
#include <glib.h>
#include <sys/resource.h>

#include "common/base/log.h"

void file_limit_raise(void)
{
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) < 0)
        return;
    files.rlim_cur = files.rlim_max;
    if (setrlimit(RLIMIT_NOFILE, &files) < 0)
        log_debug("cannot raise the limit on open files: %s", g_strerror(errno));
}
