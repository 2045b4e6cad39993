"""A mount's trouble stays its own, and a change costs other mounts only what it has changed."""
import contextlib
import errno
import os
import re

from harness import Background, errno_of, gfsfs, wait_until
from stalling import PAST_A_STALL, STEADY

POLL = "/v1/sessions/poll"


def metric(cluster, series):
    with cluster.leader().connection() as connection:
        connection.request("GET", "/metrics")
        found = re.search(rf"(?m)^{re.escape(series)} (\d+)$",
                          connection.getresponse().read().decode())
    return int(found[1]) if found else 0


def make_files(cluster, folder, count):
    writer = cluster.mount("writebehind")
    (writer / folder).mkdir()
    for i in range(count):
        os.mknod(writer / folder / str(i))
    writer.unmount()


def requests_for(mount, work):
    before = mount.counters().master_requests
    work()
    return mount.counters().master_requests - before


def queue_without_chunkservers(cluster):
    """Returns a write-behind mount that cannot store mine/f, and another mount."""
    writer, other = cluster.mount("writebehind"), cluster.mount()
    (other / "other").mkdir()
    (writer / "mine").mkdir()
    (writer / "mine" / "first").write_text("first")
    gfsfs("sync", writer)
    for server in cluster.chunkservers:
        server.stop()
    (writer / "mine" / "f").write_text("queued")
    return writer, other


def trouble_with(cluster, field):
    return wait_until(lambda: [each for each in cluster.status()["mounts"] if each[field]],
                      f"a mount with {field}")[0]


def test_a_stuck_queue_is_named_and_concerns_nobody_else_even_after_a_restart(start_cluster):
    cluster = start_cluster(chunkservers=1, copies=1, session_timeout="2m")
    writer, other = queue_without_chunkservers(cluster)
    for name in "before", "after":
        (other / "other" / name).mkdir()
        for command in ["du"], ["find"], ["snapshot", "create"], ["trash", "list"]:
            gfsfs(*command, cluster.target("/other"), *[name] * ("create" in command))
        if name == "before":
            cluster.leader().restart()
    reader = Background((other / "mine" / "f").read_text)
    trouble = trouble_with(cluster, "holdup_ms")
    assert (trouble["mountpoint"], trouble["path"]) == (str(writer), "/mine")
    assert trouble_with(cluster, "stalled_ms")["session"] == trouble["session"]
    assert re.search(rf"{writer} .* failed to write .* lease on /mine",
                     gfsfs("status", cluster.target(), status=1).stdout)
    for what in "holdup", "stalled":
        assert metric(cluster, f'gfsfs_master_session_{what}_seconds'
                               f'{{session="{trouble["session"]}"}}') > 0
    seen_by_tenant = cluster.call("/v1/status", credentials=cluster.token("write", "/other"))
    assert trouble["session"] in str(seen_by_tenant["problems"])
    assert str(writer) not in str(seen_by_tenant) and "/mine" not in str(seen_by_tenant)

    cluster.chunkservers[0].start()
    assert reader.result() == "queued"
    gfsfs("sync", writer)
    cluster.wait_healthy()


def test_a_mount_that_cannot_answer_a_recall_loses_its_session_and_says_what_it_lost(start_cluster):
    cluster = start_cluster(chunkservers=1, copies=1, session_timeout=PAST_A_STALL, **STEADY)
    writer, other = queue_without_chunkservers(cluster)
    assert "first" in Background(os.listdir, other / "mine").result()
    assert trouble_with(cluster, "ended")["mountpoint"] == str(writer)
    assert metric(cluster, "gfsfs_master_overdue_sessions_total") == 1
    fd = os.open(writer / "mine" / "f", os.O_RDONLY | os.O_CREAT)
    assert errno_of(os.fsync, fd) == errno.EIO
    os.close(fd)
    assert (other / "mine" / "f").stat().st_size == 0

    # It queues no more bytes, so it cannot hold anyone up a second time.
    closing = Background((writer / "mine" / "g").write_text, "waits")
    wait_until((other / "mine" / "g").exists, "the file to be made")
    assert (other / "mine" / "g").stat().st_size == 0 and not closing.done()
    cluster.chunkservers[0].start()
    closing.result()
    assert (other / "mine" / "g").read_text() == "waits"
    assert metric(cluster, "gfsfs_master_overdue_sessions_total") == 1
    gfsfs("sync", writer, status=None)
    cluster.wait_healthy()


def test_writes_that_wait_for_a_silent_mount_hold_up_no_other(start_cluster):
    cluster = start_cluster(session_timeout="10m")
    make_files(cluster, "seen", 100)
    proxy = cluster.proxy()
    mount, silent = cluster.mount(via=proxy), cluster.mount()
    assert sum(entry.stat().st_size for entry in os.scandir(silent / "seen")) == 0
    (mount / "private").write_text("old")
    files = [open(mount / "seen" / str(i), "ab", buffering=0) for i in range(100)]
    silent.pause()
    try:
        for file in files:
            file.write(b"x")
        wait_until(lambda: len({op["commit"]["ino"] for route, request in list(proxy.seen)
                                for op in request.get("ops", []) if "commit" in op}) > 100,
                   "every commit to be sent")
        Background((mount / "private").write_text, "new").result()
    finally:
        silent.resume()
    for file in files:
        file.close()
    assert sum(entry.stat().st_size for entry in os.scandir(silent / "seen")) == 100


def test_a_full_table_costs_old_leases_and_never_those_of_open_files(start_cluster):
    cluster = start_cluster(max_leases=64)
    make_files(cluster, "many", 200)
    writer, reader = cluster.mount(), cluster.mount()
    (writer / "open").write_text("old")
    with open(reader / "open", "rb", buffering=0) as file:
        assert file.read() == b"old"
        names = iter(range(10**9))

        def is_relieved():
            (reader / "many" / str(next(names) % 200)).stat()
            return (metric(cluster, "gfsfs_master_lease_evictions_total") > 128
                    and metric(cluster, "gfsfs_master_leases") <= 72)
        for _ in range(200):
            (reader / "many" / str(next(names))).stat()
        wait_until(is_relieved, "the oldest leases to go")
        with open(writer / "open", "r+") as same:
            same.write("new")
        assert os.pread(file.fileno(), 3, 0) == b"new"
    late = cluster.mount()
    (late / "open").stat()
    assert requests_for(late, lambda: [(late / "open").stat() for _ in range(100)]) < 20


def test_more_open_files_than_max_leases_all_stay_fresh(start_cluster):
    cluster = start_cluster(max_leases=16)
    writer, reader = cluster.mount(), cluster.mount()
    for i in range(50):
        (writer / str(i)).write_text("old")
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(open(reader / str(i), "rb", 0)) for i in range(50)]
        assert {file.read() for file in files} == {b"old"}
        for i, file in enumerate(files):
            with open(writer / str(i), "r+") as same:
                same.write("new")
            assert os.pread(file.fileno(), 3, 0) == b"new"


def test_a_listing_outlasts_changes_to_a_few_of_its_names(cluster):
    make_files(cluster, "d", 300)
    changer, lister = cluster.mount() / "d", cluster.mount()
    expected = {entry.name: entry.stat().st_ino for entry in os.scandir(lister / "d")}

    def check():
        assert {name: (lister / "d" / name).stat().st_ino for name in expected} == expected
        assert sorted(os.listdir(lister / "d")) == sorted(expected)

    os.mknod(changer / "new")
    os.mknod(lister / "d" / "own")
    (changer / "0").rename(changer / "1")
    changer.chmod(0o711)
    expected["1"] = expected.pop("0")
    expected |= {name: (changer / name).stat().st_ino for name in ("new", "own")}
    assert requests_for(lister, check) < 100
    assert not (lister / "d" / "0").exists()


def test_a_removal_wakes_only_the_mounts_that_know_the_file(start_cluster):
    cluster = start_cluster(trash_time="0")
    proxy = cluster.proxy()
    idle, keeper, remover = cluster.mount(via=proxy), cluster.mount(), cluster.mount()
    told = proxy.drop_reply(POLL, reply_where=lambda reply: "orphan" in str(reply))
    for name in "kept", "gone":
        (remover / name).write_text(name)
    with open(keeper / "kept") as kept:
        cluster.leader().restart()
        wait_until(lambda: len({request["term"] for route, request in list(proxy.seen)
                                if route == POLL and "arrival" not in request}) == 2,
                   "the idle mount to find the new master")
        inodes = cluster.status()["space"]["inodes"]
        for name in "kept", "gone":
            (remover / name).unlink()
        wait_until(lambda: cluster.status()["space"]["inodes"] == inodes - 1, "one file to go")
        assert kept.read() == "kept"
    wait_until(lambda: cluster.status()["space"]["inodes"] == inodes - 2, "the other to go")
    assert not told.requests and not os.listdir(idle)
