"""The harness must notice what it promises to notice, or every other test means less."""
import os
import shutil
import signal
import sys
from pathlib import Path

import pytest

from harness import Background, Refusal, Server, mount_table, run, wait_until
from harness.process import BIN

MISBEHAVING_TESTS = """
import os, signal, pytest


def test_server_aborts(start_cluster):
    master = start_cluster(chunkservers=0).master
    master.send(signal.SIGABRT)
    master.wait()

@pytest.mark.timeout(1)
def test_mount_hangs(mounts, shared_cluster):
    print("hanging in", mounts[0])
    shared_cluster.master.pause()
    os.mkdir(mounts[0] / "d")

def test_next_one_is_unharmed(a, b):
    (a / "f").write_text("x")
    assert (b / "f").read_text() == "x"
"""


def test_a_crash_or_a_hung_mount_fails_its_own_test_and_leaves_nothing(scratch):
    here = Path(__file__).parent
    for name in "conftest.py", "pytest.ini":
        shutil.copy(here / name, scratch)
    (scratch / "test_inner.py").write_text(MISBEHAVING_TESTS)
    (scratch / "tmp").mkdir()
    output = run(sys.executable, "-B", "-m", "pytest", scratch, status=1, env={
        "PYTHONPATH": str(here), "TEST_BIN": str(BIN), "TMPDIR": str(scratch / "tmp")}).stdout
    assert "master1 crashed" in output and "ran out of time" in output
    assert "1 failed, 2 passed" in output and "test_next_one_is_unharmed" not in output
    assert os.listdir(scratch / "tmp") == []
    assert not [entry for entry in mount_table.entries() if entry.target.is_relative_to(scratch)]


def test_a_server_that_ends_by_itself_is_a_problem(start_cluster):
    cluster = start_cluster(chunkservers=0)
    cluster.master.send(signal.SIGTERM)
    wait_until(lambda: not cluster.master.running)
    assert cluster.take_problems() == ["master1 ended by itself with status 0"]


def test_a_restarted_server_is_live_only_once_its_new_run_has_joined(start_cluster):
    cluster = start_cluster(chunkservers=1, copies=1, suspect_time="10m", dead_time="10m")
    [server], proxy = cluster.chunkservers, cluster.proxy()
    first_call = proxy.hold_request("/v1/heartbeat", times=1000)
    server.restart(master=proxy.address)
    first_call.wait()
    live = Background(cluster.wait_live, server)
    assert cluster.state_of(server) == "live" and not live.done(within=0.2)
    first_call.release()
    live.result()


def test_the_proxy_holds_drops_and_doubles_only_what_it_is_told_to(start_cluster, scratch):
    cluster = start_cluster(chunkservers=0)
    proxy = cluster.proxy()
    through = Server("gfsfs-master", scratch / "unstarted", data=cluster.master.data)
    through.address = proxy.address

    held = proxy.hold_reply("/v1/getattr", where=lambda request: request["ino"] == 1)
    with pytest.raises(Refusal, match="ESTALE"):
        through.call("/v1/getattr", ino=99)
    call = Background(through.call, "/v1/getattr", {"ino": 1})
    assert held.wait() == {"ino": 1} and not call.done()
    held.release()
    assert call.result() == held.replies[0]

    for rule, replies in (proxy.drop_request(), 0), (proxy.drop_reply("/v1/statfs"), 1):
        with pytest.raises(ConnectionError):
            through.call("/v1/statfs")
        assert len(rule.replies) == replies

    doubled = proxy.duplicate(containing="ino")
    assert through.call("/v1/getattr", ino=1) == doubled.replies[1]
