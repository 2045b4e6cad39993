"""Lack of room is reported by write, and bytes that were accepted are never refused."""
import errno
import mmap
import os
import random
import shutil

import pytest

from faults.disks import MemoryDisk
from harness import Background, errno_of, gfsfs, run, wait_until
from healing import MIB, QUICK
from recovering import assert_sound, report
from stalling import PAST_A_STALL, STEADY, ask

CHANGE = "/v1/change"
both_modes = pytest.mark.parametrize("mount_options", ["", "writebehind"])


def limit(path, size):
    gfsfs("sync", path)  # the master must know the directory
    gfsfs("quota", path, "--bytes", size)


def used(path):
    return report("du", path)["bytes"]


def opened(path, mode="wb"):
    return open(path, mode, buffering=0)


def fill(path, *sizes, mode="wb", code=errno.EDQUOT):
    """Writes pieces of each size until one is refused. Returns the bytes that were accepted."""
    accepted = 0
    with opened(path, mode) as file:
        for size in sizes:
            try:
                while True:
                    accepted += file.write(b"x" * size)
            except OSError as error:
                assert error.errno == code
        os.fsync(file.fileno())
    return accepted


@both_modes
@pytest.mark.parametrize("mode", ["wb", "w+b", "ab"])
def test_write_is_refused_at_the_last_byte_of_a_quota(a, b, mode):
    limit(a, 1_000_003)
    assert fill(a / "f", 70_000, 999, 1, mode=mode) == 1_000_003 == len((b / "f").read_bytes())
    assert "quota" in run("bash", "-c", f"echo text > {b}/g", status=1).stderr
    (a / "f").unlink()
    assert fill(a / "h", 1_000_003) == 1_000_003


@both_modes
def test_overwrites_work_at_a_full_quota_and_holes_are_refused(a, b):
    limit(a, 3000)
    with opened(a / "f", "w+b") as file:
        fd = file.fileno()
        os.pwrite(fd, b"a" * 2000, 0)
        os.pwrite(fd, b"b" * 990, 10_000)
        assert os.pwrite(fd, b"c" * 100, 1910) == 100  # ten of them are new
        assert errno_of(os.pwrite, fd, b"d", 5000) == errno.EDQUOT
        assert errno_of(os.pwrite, fd, b"d" * 11, 2000) == errno.EDQUOT
        assert os.pwrite(fd, b"e" * 1000, 0) == 1000
        os.fsync(fd)
        expected = b"e" * 1000 + b"a" * 910 + b"c" * 100 + bytes(7990) + b"b" * 990
        assert os.pread(fd, 20_000, 0) == expected
    assert (b / "f").read_bytes() == expected and used(b) == 3000


@both_modes
@pytest.mark.parametrize("flag", [0, os.O_DIRECT, os.O_DSYNC], ids=["plain", "direct", "dsync"])
def test_a_refusal_leaves_the_descriptor_usable(a, b, flag):
    limit(a, "128KiB")
    block = mmap.mmap(-1, 65536)
    block[:] = b"z" * len(block)
    fd = os.open(a / "disk", os.O_RDWR | os.O_CREAT | flag)
    os.ftruncate(fd, 3 << 16)
    outcomes = [errno_of(os.pwrite, fd, block, i << 16) for i in range(4)]
    assert outcomes == [None, None, errno.EDQUOT, errno.EDQUOT]
    os.fsync(fd)
    limit(a, "1GiB")
    assert [os.pwrite(fd, block, i << 16) for i in (2, 3, 0)] == [65536] * 3
    assert os.preadv(fd, [block], 0) == 65536
    os.fsync(fd)
    os.close(fd)
    assert (b / "disk").read_bytes() == b"z" * (4 << 16)


@both_modes
def test_racing_mounts_share_nested_quotas_exactly(a, b):
    (a / "x").mkdir()
    (a / "y").mkdir()
    limit(a, 3_000_000)
    limit(a / "x", 700_000)
    writers = {root / name: Background(fill, root / name, 10_000, 1000)
               for root, names in ((a, ["x/1", "y/1"]), (b, ["x/2", "y/2"])) for name in names}
    accepted = {path: writer.result() for path, writer in writers.items()}
    assert accepted == {path: path.stat().st_size for path in writers}
    assert sum(accepted.values()) == used(a) == 3_000_000 and used(a / "x") <= 700_000


@both_modes
def test_racing_appends_each_land_or_are_refused(a, b):
    limit(a, 200_000)
    appenders = [Background(lambda path: fill(path, 1000, mode="ab"), root / "log")
                 for root in (a, b)]
    assert sum(each.result() for each in appenders) == (a / "log").stat().st_size == 200_000


@both_modes
def test_a_file_with_several_names_pays_once_in_each_quota(a, b):
    (a / "x").mkdir()
    limit(a, 10_000)
    limit(a / "x", 4000)
    (a / "f").touch()
    os.link(a / "f", a / "x/g")
    assert fill(b / "f", 100) == 4000
    limit(a / "x", "none")
    assert fill(a / "f", 100, mode="ab") == 6000


@both_modes
@pytest.mark.parametrize("change", ["set", "lower", "rename", "rename directory", "link"])
def test_bytes_that_were_accepted_outlive_a_change_of_quotas(a, b, change):
    (a / "d").mkdir()
    (a / "q").mkdir()
    limit(a / "q", 6000)
    if change == "lower":
        limit(a / "d", "1GiB")
    with opened(a / "d/f") as file:
        file.write(b"x" * 5000)
        if change in ("set", "lower"):
            limit(b / "d", 1000)
        elif change == "rename directory":
            os.rename(b / "d", b / "q/d")
        else:
            getattr(os, change)(b / "d/f", b / "q/f")
        assert errno_of(file.write, b"y" * 2000) == errno.EDQUOT
        os.fsync(file.fileno())
        assert os.fstat(file.fileno()).st_size == 5000


@both_modes
def test_clones_and_uploads_cannot_take_what_was_accepted(shared_cluster, a, b, scratch):
    (a / "q").mkdir()
    (a / "source").write_bytes(b"s" * 6000)
    (scratch / "local").write_bytes(b"l" * 6000)
    limit(a / "q", 10_000)
    with opened(b / "source", "rb") as source, opened(b / "q/clone") as clone:
        with opened(a / "q/f") as file:
            file.write(b"x" * 5000)
            assert errno_of(os.copy_file_range, source.fileno(), clone.fileno(), 6000) \
                == errno.EDQUOT
            file.write(b"x")
            target = shared_cluster.target(f"/{a.name}/q/put")
            assert "quota" in gfsfs("put", scratch / "local", target, status=1).stderr
            file.write(b"x")
            assert os.copy_file_range(source.fileno(), clone.fileno(), 4998) == 4998
            os.fsync(file.fileno())
    assert used(b / "q") == 10_000


@both_modes
def test_fallocate_fails_if_its_holes_are_more_than_the_room(a):
    with opened(a / "f") as file:
        fd = file.fileno()
        assert errno_of(os.posix_fallocate, fd, 0, 1 << 60) == errno.ENOSPC
        file.write(b"x" * 6000)
        limit(a, 10_000)
        assert errno_of(os.posix_fallocate, fd, 0, 10_001) == errno.EDQUOT
        assert errno_of(os.posix_fallocate, fd, 6000, 4001) == errno.EDQUOT
        assert os.fstat(fd).st_size == 6000
        os.posix_fallocate(fd, 0, 10_000)


@both_modes
def test_dirty_pages_that_find_no_room_fail_msync(a, b):
    limit(a, 4096)
    with opened(a / "f", "w+b") as file:
        file.write(b"a" * 4096)
        file.truncate(8192)
        with mmap.mmap(file.fileno(), 0) as pages:
            pages[:1] = b"b"
            pages.flush()
            pages[4096:4097] = b"c"
            assert errno_of(pages.flush) == errno.EDQUOT
            limit(a, 8192)
            assert errno_of(os.fsync, file.fileno()) == errno.EDQUOT  # the mount's own record
            pages[4096:4097] = b"d"
            pages.flush()
    assert (b / "f").read_bytes()[::4096] == b"bd"


@pytest.mark.parametrize("options", ["", "writebehind"])
def test_credit_costs_no_request_while_there_is_room(cluster, options):
    proxy = cluster.proxy()
    gfsfs("mkdir", cluster.target("/q"))
    gfsfs("quota", cluster.target("/q"), "--bytes", "100GiB")
    mount = cluster.mount(options, via=proxy)
    for folder in mount.path, mount / "q":
        for number in range(20):
            (folder / str(number)).write_bytes(b"small")
    with opened(mount / "q/large") as file:
        for _ in range(200):
            file.write(bytes(MIB))
    gfsfs("sync", mount)
    requests = [body["ops"] for route, body in proxy.seen if route == CHANGE]
    alone = [ops for ops in requests if len(ops) == 1 and "credit" in ops[0]]
    assert len(alone) <= bool(options)  # a create that is queued brings no answer in time
    assert any("credit" in ops[-1] and "commit" in ops[0] for ops in requests)


def test_nothing_is_lost_while_quotas_change_under_racing_writers(cluster, soak, pytestconfig):
    mounts = [cluster.mount(options) for options in ("", "writebehind", "", "writebehind")]
    root = mounts[0]
    for name in "p/d", "q", "free":
        (root / name).mkdir(parents=True)
    limit(root / "p", "1MiB")
    stop = []

    def write(file, chance):
        model = bytearray()
        while not stop:
            data = chance.randbytes(chance.choice([1, 3000, 70_000]))
            offset = chance.choice([len(model), chance.randint(0, len(model))])
            refusal = errno_of(os.pwrite, file.fileno(), data, offset)
            assert refusal in (None, errno.EDQUOT)
            if refusal is None:
                model[offset:offset + len(data)] = data
            if len(model) > 300_000 or chance.random() < 0.05:
                del model[chance.randint(0, len(model)):]
                file.truncate(len(model))
        os.fsync(file.fileno())
        file.close()
        return model

    seed = pytestconfig.getoption("--seed") - 1
    writers = [Background(write, opened(mount / f"p/d/{n}"), random.Random(seed + n))
               for n, mount in enumerate(mounts * 2)]
    chance, home = random.Random(seed), "p"
    for _ in range(600 if soak else 15):
        limit(root / chance.choice("pq"), chance.choice(["none", "300KiB", "1MiB", "1GiB"]))
        goal = chance.choice(["p", "q", "free"])
        refusal = errno_of(os.rename, root / home / "d", root / goal / "d")
        assert refusal in (None, errno.EDQUOT)
        home = home if refusal else goal
    stop.append(True)
    for number, writer in enumerate(writers):
        model = writer.result()
        assert (root / f"{home}/d/{number}").read_bytes() == model
    assert_sound(cluster)


def hold_accepted_bytes(cluster):
    """A mount has accepted 6,000 bytes under a quota of 10,000, and cannot commit them."""
    proxy, other = cluster.proxy(), cluster.mount()
    mount = cluster.mount(via=proxy)
    (other / "q").mkdir()
    (other / "q/theirs").touch()
    (other / "q/ours").touch()
    limit(other / "q", 10_000)
    file = opened(mount / "q/ours", "r+b")
    held = proxy.hold_request(CHANGE, containing='"commit"', times=1000)
    file.write(b"x" * 6000)
    held.wait()
    return file, held, other


@pytest.mark.parametrize("change", ["restart", pytest.param("failover", marks=pytest.mark.plain)])
def test_credit_outlives_the_master(start_cluster, change):
    cluster = start_cluster(**({"masters": 2} if change == "failover" else {}))
    mount, other = cluster.mount(), cluster.mount()
    limit(mount, 10_000)
    with opened(mount / "ours") as file:
        for server in cluster.chunkservers:
            server.pause()
        file.write(b"x" * 6000)
        cluster.leader().restart()
        rival = Background(fill, other / "theirs", 1000)
        for server in cluster.chunkservers:
            server.resume()
        assert rival.result() == 4000
        os.fsync(file.fileno())
    if change == "failover":
        cluster.wait_in_step()
    assert_sound(cluster)


def test_the_credit_of_a_dead_mount_comes_back(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    dead, other = cluster.mount(), cluster.mount()
    limit(dead, 10_000)
    (dead / "f").write_bytes(b"x" * 1000)
    theirs = opened(other / "g")
    dead.kill()
    assert theirs.write(b"x" * 9000) == 9000
    theirs.close()


class Writer:
    """A session that is driven by hand. Its token needs no receipts."""

    def __init__(self, cluster, **opening):
        self.cluster, self.id, self.seq = cluster, os.urandom(7).hex(), 0
        cluster.call("/v1/sessions/open", session=self.id, protocol=1, **opening)
        self.chunk = self.do(allocate={})["chunk"]["chunk"]

    def do(self, **op):
        self.seq += 1
        return ask(self.cluster, CHANGE, session=self.id, quiet=True,
                   ops=[{"seq": self.seq, **op}])["results"][0]

    def commit(self, path, length, **more):
        extents = [{"length": length, "chunk": self.chunk}]
        return self.do(commit={"ino": path.stat().st_ino, "extents": extents, **more}).get("error")


@pytest.mark.parametrize("claims", [False, True], ids=["released mount", "made-up credit"])
def test_a_session_without_credit_cannot_take_what_is_promised(cluster, claims):
    file, held, other = hold_accepted_bytes(cluster)
    writer = Writer(cluster, credit=claims)
    credit = [{"account": (other / "q").stat().st_ino, "bytes": 1 << 30}] if claims else []
    taker = Background(lambda: writer.commit(other / "q/theirs", 5000, credit=credit))
    assert not taker.done(0.3)
    held.release()
    assert taker.result() == "EDQUOT"
    file.close()
    assert writer.commit(other / "q/theirs", 4000) is None and used(other / "q") == 10_000


@pytest.mark.plain
def test_a_session_that_keeps_its_credit_holds_nobody_up_for_long(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    mount = cluster.mount()
    (mount / "q").mkdir()
    limit(mount / "q", 10_000)
    hoarder = Writer(cluster, credit=True)
    hoarder.do(credit={"ino": (mount / "q").stat().st_ino, "need": 8000, "cluster_need": 8000})
    calls = [Background(fill, mount / "q/f", 100), Background(limit, cluster.mount().path, "1GiB")]
    wait_until(lambda: cluster.call("/v1/sessions/poll", session=hoarder.id)
               and all(call.done() for call in calls))
    assert [call.result() for call in calls] == [2000, None]
    cluster.call("/v1/sessions/close", session=hoarder.id)
    assert fill(mount / "q/g", 100) == 8000


def test_a_subtree_token_writes_on_credit_and_gets_none_outside(cluster):
    admin = cluster.mount()
    (admin / "homes/alice").mkdir(parents=True)
    (admin / "other").mkdir()
    limit(admin / "homes", 5000)
    limit(admin / "other", 5000)
    token = cluster.token("write", "/homes/alice")
    assert fill(cluster.mount(path="/homes/alice", credentials=token) / "f", 700, 1) == 5000
    session = os.urandom(7).hex()
    cluster.call("/v1/sessions/open", session=session, protocol=1, credit=True, credentials=token)
    outside = {"ino": (admin / "other").stat().st_ino, "need": 5000, "cluster_need": 5000}
    reply = cluster.call(CHANGE, session=session, ops=[{"seq": 1, "credit": outside}],
                         credentials=token)
    assert reply["results"][0]["error"] == "ESTALE" and fill(admin / "other/f", 5000) == 5000


@pytest.mark.parametrize("options", ["", "writebehind"])
@pytest.mark.parametrize("capacities, policy", [((24, 24, 24), ""), ((12, 20, 30, 9, 9), ""),
                                                ((16, 16, 16, 16), "copies=4")],
                         ids=["even", "uneven", "more copies"])
def test_racing_mounts_fill_the_cluster_and_lose_nothing(start_cluster, capacities, policy,
                                                         options):
    cluster = start_cluster(0, **{**QUICK, **STEADY, "chunk_size": "64MiB"})
    for capacity in capacities:
        cluster.add_chunkserver(capacity=f"{capacity}MiB")
    cluster.wait_writable()
    mounts = [cluster.mount(options) for _ in range(3)]  # the last one only holds credit
    if policy:
        gfsfs("policy", mounts[0], policy)
    room = shutil.disk_usage(mounts[0]).free
    writers = [Background(lambda path: fill(path, 300_000, 5000, code=errno.ENOSPC),
                          mount / mount.name) for mount in mounts[:2]]
    accepted = [writer.result() for writer in writers]
    assert accepted == [(mounts[2] / mount.name).stat().st_size for mount in mounts[:2]]
    assert sum(accepted) > room / 2 and shutil.disk_usage(mounts[0]).free < MIB
    assert not any("are lost" in mount.log() for mount in mounts)


def test_a_file_with_one_copy_is_written_where_the_default_finds_too_few_hosts(start_cluster):
    cluster = start_cluster(0, min_copies=2, **QUICK)
    cluster.add_chunkserver()
    mount = cluster.mount()
    gfsfs("policy", mount, "copies=1")
    Background((mount / "f").write_bytes, b"alone").result()
    assert (cluster.mount() / "f").read_bytes() == b"alone"


def test_small_synced_writes_pay_for_their_padding(start_cluster):
    cluster = start_cluster(3, **{**QUICK, **STEADY, "capacity": "4MiB"})
    mount = cluster.mount()
    accepted = 0
    with opened(mount / "f") as file:
        while (failure := errno_of(file.write, b"x")) is None:
            os.fsync(file.fileno())
            accepted += 1
    assert failure == errno.ENOSPC and accepted == (mount / "f").stat().st_size > 100


@pytest.mark.parametrize("options", ["", "writebehind"])
def test_accepted_bytes_wait_for_room_that_something_else_has_taken(start_cluster, scratch,
                                                                    options):
    disk = MemoryDisk(scratch / "disk")
    cluster = start_cluster(0, copies=1, **{**QUICK, **STEADY})
    cluster.add_chunkserver(data=disk.path / "data")
    cluster.wait_writable()
    mount = cluster.mount(options)
    with opened(mount / "f") as file, opened(mount / "g") as other:
        with disk.filled():
            file.write(b"accepted")
            syncer = Background(os.fsync, file.fileno())
            wait_until(lambda: errno_of(os.pwrite, other.fileno(), b"a", 0) == errno.ENOSPC)
            assert not syncer.done()
        syncer.result()
    assert (cluster.mount() / "f").read_bytes() == b"accepted"
