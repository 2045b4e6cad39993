"""Many programs that wait on one mount at once."""
import os
import resource

import pytest

from harness import Background, wait_until


def make_files(folder, count):
    for number in range(count):
        (folder / str(number)).write_text(str(number))
    return [str(number) for number in range(count)]


@pytest.mark.parametrize("options", ["", "old_kernel"])
def test_lookups_in_one_directory_do_not_wait_for_each_other(shared_cluster, a, options):
    names = make_files(a, 8)
    proxy = shared_cluster.proxy()
    folder = os.open(shared_cluster.mount(options, via=proxy) / a.name, os.O_RDONLY)
    try:
        held = proxy.hold_reply("/v1/lookup", containing=f'"name":"{names[0]}"')
        slow = Background(lambda: os.stat(names[0], dir_fd=folder))
        held.wait()
        others = Background(lambda: [os.stat(name, dir_fd=folder).st_size for name in names[1:]])
        assert others.result() == [1] * 7 and not slow.done()
        held.release()
        assert slow.result().st_size == 1
    finally:
        proxy.release_all()
        os.close(folder)


def test_a_mount_raises_its_limit_on_descriptors(shared_cluster):
    mount = shared_cluster.mount()
    mount.prefix = ["prlimit", "--nofile=100:1000"]
    mount.remount()
    assert resource.prlimit(mount.pid, resource.RLIMIT_NOFILE) == (1000, 1000)


@pytest.mark.plain  # a sanitizer needs descriptors of its own
def test_calls_wait_while_the_mount_has_no_descriptor_left(start_cluster):
    cluster = start_cluster(3)
    names = make_files(cluster.mount().path, 40)
    mount = cluster.mount()
    folder = os.open(mount, os.O_RDONLY)

    def swap(name):
        with open(os.open(name, os.O_RDWR, dir_fd=folder), "r+") as file:
            file.write(file.read() * 2)

    try:
        most = len(os.listdir(f"/proc/{mount.pid}/fd")) + 30
        resource.prlimit(mount.pid, resource.RLIMIT_NOFILE, (most, most))
        cluster.master.pause()
        try:
            calls = [Background(swap, name) for name in names]
            wait_until(lambda: "ulimit -n" in mount.log(), "the descriptors to run out")
        finally:
            cluster.master.resume()
        for call in calls:
            call.result()
    finally:
        os.close(folder)
    assert [(cluster.mounts[0] / name).read_text() for name in names] == [n * 3 for n in names]


@pytest.mark.plain
def test_a_mount_with_no_descriptor_left_ends_in_good_order(start_cluster):
    mount = start_cluster(3).mount()
    (mount / "f").write_text("stored")
    resource.prlimit(mount.pid, resource.RLIMIT_NOFILE, (8, 8))
    mount.remount()
    assert (mount / "f").read_text() == "stored"
