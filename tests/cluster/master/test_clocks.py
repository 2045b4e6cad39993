"""A wall clock that jumps, or differs between masters, destroys nothing and ends no session."""
import glob
import json
import os

import pytest

from harness import Refusal, gfsfs, gfsfs_until, wait_until
from recovering import report
from stalling import STEADY

pytestmark = pytest.mark.plain  # ASan must be the first library that a program loads

DAY_MS = 24 * 3600 * 1000
QUICK = {"copies": 1, "heartbeat_interval": "100ms", "trash_time": "1d", **STEADY}


class WallClock:
    """Of one process, from its next start on."""

    def __init__(self, process, scratch):
        libraries = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
        assert libraries, "libfaketime is missing: apt install libfaketime"
        self.file = scratch / f"clock-of-{process.name}"
        self.set("+0")
        process.prefix = ["env", f"LD_PRELOAD={libraries[0]}", "FAKETIME_NO_CACHE=1",
                          f"FAKETIME_TIMESTAMP_FILE={self.file}", "DONT_FAKE_MONOTONIC=1",
                          "FAKETIME_FORCE_MONOTONIC_FIX=0", "NO_FAKE_STAT=1"]

    def set(self, offset):
        self.file.with_suffix(".new").write_text(offset + "\n")
        self.file.with_suffix(".new").rename(self.file)


def scheduled(cluster, path):
    return [row["name"] for row in report("snapshot", "list", cluster.target(path))["snapshots"]]


def trash(cluster):
    return [row["path"] for row in cluster.call("/v1/trash/list", ino=1)["items"]]


def is_accepted(cluster, credentials):
    try:
        cluster.call("/v1/status", credentials=credentials)
    except Refusal as refusal:
        assert "expired" in refusal.message
        return False
    return True


class Belongings:
    """One of each thing that is kept for a time, and far from the end of it."""

    def __init__(self, cluster):
        self.cluster = cluster
        self.token = cluster.token(lifetime_ms=30 * DAY_MS)
        self.mount = mount = cluster.mount(credentials=self.token)
        for name in "hourly", "pulse":
            (mount / name).mkdir()
        (mount / "gone").write_text("gone")
        (mount / "gone").unlink()
        gfsfs("snapshot", "schedule", mount / "hourly", "--every", "1h", "--keep", "2")
        gfsfs("snapshot", "schedule", mount / "pulse", "--every", "1s", "--keep", "100")
        self.snapshot = wait_until(lambda: scheduled(cluster, "/hourly"), "a snapshot")[0]
        self.session = self.sessions()
        cluster.call("/v1/servers/maintenance", server="chunkd1", duration_ms=DAY_MS)
        cluster.add_chunkserver()

    def sessions(self):
        return [row["session"] for row in self.cluster.call("/v1/sessions")["sessions"]
                if row["mountpoint"] == str(self.mount)]

    def check(self):
        # The thread that takes snapshots also does all expiry, that of tokens once a second.
        taken = len(scheduled(self.cluster, "/pulse"))
        wait_until(lambda: len(scheduled(self.cluster, "/pulse")) >= taken + 2, "more snapshots")
        assert trash(self.cluster) == ["/gone"]
        assert self.snapshot in scheduled(self.cluster, "/hourly")
        assert self.sessions() == self.session != []
        left = max(row["maintenance_ms"] for row in self.cluster.status()["servers"])
        assert DAY_MS // 2 < left <= DAY_MS
        with open(self.mount / "log", "a") as log:
            log.write("line\n")


def test_nothing_runs_out_when_the_masters_clock_jumps(start_cluster, scratch):
    cluster = start_cluster(1, **QUICK)
    master, clock = cluster.master, WallClock(cluster.master, scratch)
    master.restart()
    kept = Belongings(cluster)
    idle = cluster.token(lifetime_ms=30 * DAY_MS)
    clock.set("+60d")
    kept.check()
    assert is_accepted(cluster, idle)
    clock.set("-60d")
    kept.check()

    # After a start, nothing tells a wrong clock from a long outage. That keeps out an idle token.
    clock.set("+90d")
    master.restart()
    kept.check()
    assert not is_accepted(cluster, idle)
    clock.set("+0")
    assert is_accepted(cluster, idle)


def test_nothing_runs_out_under_a_new_leader_whose_clock_differs(start_cluster, scratch):
    cluster = start_cluster(1, masters=3, leader_lease="7s", **QUICK)
    kept, idle = Belongings(cluster), cluster.token(lifetime_ms=30 * DAY_MS)
    standbys = cluster.standbys()
    for master, offset in zip(standbys, ("+60d", "-60d")):
        WallClock(master, scratch).set(offset)
        master.restart()
    for master in standbys:
        taken = len(scheduled(cluster, "/pulse"))
        wait_until(lambda: len(scheduled(cluster, "/pulse")) > taken, "a change to follow")
        cluster.wait_in_step()
        gfsfs_until("handover", cluster.target(), master.address, saying=f"{master.address} leads")
        kept.check()
        assert is_accepted(cluster, idle)
        wait_until(lambda: sum(row["role"] == "standby" for row in cluster.status()["masters"])
                   == 2, "both standbys to answer the leader in time")


def test_what_is_due_goes_although_the_clock_is_set_back(start_cluster, scratch):
    cluster = start_cluster(1, **{**QUICK, "trash_time": "2s"})
    clock = WallClock(cluster.master, scratch)
    clock.set("+60d")
    cluster.master.restart()
    mount, brief = cluster.mount(), cluster.token(lifetime_ms=2000)
    (mount / "d").mkdir()
    gfsfs("snapshot", "schedule", mount / "d", "--every", "1s", "--keep", "2")
    first = wait_until(lambda: scheduled(cluster, "/d"), "a snapshot")[0]
    (mount / "gone").touch()
    (mount / "gone").unlink()
    clock.set("-60d")
    wait_until(lambda: trash(cluster) == [], "the trash to be emptied")
    wait_until(lambda: first not in scheduled(cluster, "/d"), "the snapshot to be replaced")
    wait_until(lambda: not is_accepted(cluster, brief), "the token to expire")
    states = json.loads(gfsfs("token", "list", cluster.target(), "--json").stdout)["tokens"]
    assert [row["state"] for row in states if row["id"] == brief.id] == ["expired"]


@pytest.mark.parametrize("who, offset", [
    ("mount", "+60d"), ("master", "-60d"), pytest.param("mount", "-800d", marks=pytest.mark.soak),
    pytest.param("master", "+800d", marks=pytest.mark.soak)])
def test_a_mount_connects_again_over_tls_after_a_jump(start_cluster, scratch, who, offset):
    cluster = start_cluster(1, tls="on", **QUICK)
    mount = cluster.mount()
    clock = WallClock(mount if who == "mount" else cluster.master, scratch)
    mount.remount()
    (mount / "before").write_text("before")
    clock.set(offset)
    cluster.master.restart()
    cluster.chunkservers[0].restart()
    (mount / "after").write_text("after")
    assert sorted(os.listdir(mount)) == ["after", "before"]
    assert "has ended" not in mount.log()
