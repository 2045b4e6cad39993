#include <fcntl.h>
#include <unistd.h>

#include "fuse/cli/base/cli.h"
#include "fuse/cli/base/commands.h"
#include "fuse/cli/mount_helper.h"
#include "fuse/cli/mount_serve.h"
#include "fuse/cli/umount/helper.h"

/* If the caller closed one, the next file to be opened would take its place, and our messages. */
static void fill_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0)
            INVARIANT(open("/dev/null", O_RDWR) == fd);
}

int main(int argc, char **argv)
{
    fill_standard_descriptors();
    if (mount_serve_is_meant(argc, argv))
        return mount_serve_run(argc, argv);
    if (umount_helper_is_meant(argc, argv))
        return cli_finish(umount_helper_run(argc, argv));
    return cli_finish(mount_helper_is_meant(argc, argv) ? mount_helper_run(argc, argv)
                                                        : commands_dispatch(argc, argv));
}
