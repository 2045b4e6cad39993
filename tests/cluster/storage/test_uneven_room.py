"""Room that is spread unevenly over hosts and disks is all usable, and none is promised twice."""
import errno
import os

import pytest

from coding import policy
from harness import errno_of
from healing import MIB
from overwriting import Image, contents, fill_up
from stalling import STEADY

pytestmark = pytest.mark.plain


def start_with(start_cluster, servers, **settings):
    """`servers` has the settings of each."""
    cluster = start_cluster(0, **STEADY, **settings)
    credentials = cluster.token("server")
    for own in servers:
        cluster.add_chunkserver(credentials=credentials.path, **own)
    cluster.wait_writable()
    return cluster, cluster.mount()


@pytest.mark.parametrize("coding", [None, pytest.param("ec=2+1", marks=pytest.mark.soak)])
def test_one_more_server_makes_a_full_cluster_writable_at_once(start_cluster, coding):
    cluster = start_cluster(3, capacity=10 * MIB, **STEADY)
    mount = cluster.mount()
    if coding:
        policy(cluster, "/", coding)
    files = fill_up(mount)
    cluster.add_chunkserver()
    (mount / "more").mkdir()
    more = fill_up(mount / "more")
    assert len(more) >= len(files) // 4  # of a third more
    mount.remount()
    assert [path for path in files + more if path.read_bytes() != contents(path)] == []


def test_accepted_bytes_fit_when_all_disks_of_a_server_fill_together(start_cluster, scratch):
    servers = [{"data": [scratch / f"{host}{disk}" for disk in range(4)]} for host in "abc"]
    _, mount = start_with(start_cluster, servers, capacity=6 * MIB)
    written = []
    with open(mount / "large", "wb", buffering=0) as file:
        def fill():
            while True:
                written.append(file.write(bytes(MIB)))
        assert errno_of(fill) == errno.ENOSPC
        os.fsync(file.fileno())
    mount.remount()
    assert (mount / "large").stat().st_size == sum(written) > 12 * MIB


def test_a_small_server_that_every_chunk_needs_is_cleaned(start_cluster):
    servers = [{"capacity": size * MIB} for size in (32, 2048, 2048)]
    cluster, mount = start_with(start_cluster, servers, reserve=1, min_copies=3)
    image = Image(mount / "image", 25 * MIB)
    image.churn(7 * MIB)
    image.close()
    image.check(cluster.mount() / "image")
