"""A directory that another mount has moved, while the kernel still has its old entry."""
import os
import time

import pytest

from harness import Background

PAST_A_NAME = 1.3  # seconds; until then, the move itself would have the entry dropped


def move_behind_the_back(near, far):
    for folder in "old/d/inside", "new", "other/x", "another":
        (far / folder).mkdir(parents=True)
    assert (near / "old/d/inside").is_dir()
    time.sleep(PAST_A_NAME)
    (far / "old/d").rename(far / "new/d")


@pytest.mark.parametrize("target", ["other/d", "old/d"])
def test_it_can_be_moved_on(a, b, target):
    move_behind_the_back(a, b)
    os.rename(a / "new/d", a / target)
    assert os.listdir(b / target) == ["inside"]


@pytest.mark.parametrize("listed", [False, True], ids=["unlisted", "listed"])
def test_it_is_found_while_this_mount_is_in_a_rename(cluster, listed):
    proxy = cluster.proxy()
    near, far = cluster.mount(via=proxy).path, cluster.mount().path
    move_behind_the_back(near, far)
    rename = proxy.hold_request("/v1/change", containing='"rename"')
    renamer = Background(os.rename, near / "other/x", near / "another/x")
    rename.wait()
    try:
        assert not listed or os.listdir(near / "new") == ["d"]
        assert os.listdir(near / "new/d") == ["inside"]
    finally:
        rename.release()
    renamer.result()


def test_a_descriptor_of_it_follows(a, b):
    (b / "old/d").mkdir(parents=True)
    fd = os.open(a / "old/d", os.O_RDONLY)
    try:
        move_behind_the_back(a, b)
        assert (a / "new/d").is_dir()
        assert os.readlink(f"/proc/self/fd/{fd}") == str(a / "new/d")
        assert os.listdir(fd) == ["inside"]
    finally:
        os.close(fd)
