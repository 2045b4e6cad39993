"""For tests of syncs that need only the chain."""
import itertools
import os

from harness import Background, wait_until

PAGE = 4096
serials = itertools.count(1)


def sync_page(fd, index):
    page = (b"%15d\n" % next(serials)) * (PAGE // 16)
    os.pwrite(fd, page, index * PAGE)
    os.fdatasync(fd)
    return page


def get_tail(mount, fd):
    def costs_nothing():
        before = mount.counters().master_requests
        for index in range(4):
            sync_page(fd, index)
        return mount.counters().master_requests == before
    wait_until(costs_nothing, "syncs without a request")


def sync_unheard(mount, proxy, fd):
    """Returns the file's bytes, which were synced after the master was cut off, and the cut."""
    while True:
        get_tail(mount, fd)
        pages = [sync_page(fd, index) for index in range(4)]
        cut = proxy.cut()
        os.pwrite(fd, b"unheard", 4 * PAGE)
        sync = Background(os.fdatasync, fd)
        if sync.done(2):  # or else a checkpoint was due, and it waits for that
            sync.result()
            return b"".join(pages) + b"unheard", cut
        cut.release()
        sync.result()
        os.ftruncate(fd, 0)
