"""-o writebehind: changes apply at once, go out in batches, and nobody else can tell."""
import errno
import mmap
import os
import time

import pytest

from harness import Background, Refusal, errno_of, gfsfs, run, wait_until
from stalling import PAST_A_STALL, ask

CHANGE, POLL = "/v1/change", "/v1/sessions/poll"


@pytest.fixture
def proxy(cluster):
    return cluster.proxy()


@pytest.fixture
def work(cluster, proxy):
    """A directory that a write-behind mount holds, with nothing queued."""
    path = cluster.mount("writebehind", via=proxy) / "work"
    path.mkdir()
    (path / "first").write_text("first")
    gfsfs("sync", path)
    return path


def hold_queue(proxy):
    return proxy.hold_request(CHANGE, containing='"behind"', times=1000)


def unpack(folder, count):
    for i in range(count):
        (folder / "new").write_text(str(i))
        os.utime(folder / "new", (i, i))
        (folder / "new").rename(folder / f"f{i}")


def contents(folder):
    return {path.name: (path.read_text(), path.stat().st_mtime)
            for path in folder.iterdir() if path.name[1:].isdigit()}


def unpacked(count):
    return {f"f{i}": (str(i), i) for i in range(count)}


def test_small_files_go_out_in_few_requests(cluster, work):
    before, began = cluster.mounts[0].counters(), time.monotonic()
    unpack(work, 300)
    gfsfs("sync", work)
    after = cluster.mounts[0].counters()
    most = max(100, 10 + (time.monotonic() - began) / 0.1)  # a change waits 0.1 s for others
    assert after.master_requests - before.master_requests < most
    assert after.chunk_appends - before.chunk_appends < most
    assert contents(cluster.mount() / "work") == unpacked(300)


def test_another_mount_waits_for_what_is_queued(cluster, proxy, work):
    other = cluster.mount()
    held = hold_queue(proxy)
    unpack(work, 20)
    (work / "first").unlink()
    assert contents(work) == unpacked(20)
    reader = Background(contents, other / "work")
    assert not reader.done(0.3)
    held.release()
    assert reader.result() == unpacked(20) and not (other / "work" / "first").exists()


def test_acls_and_labels_are_queued_and_come_out_as_on_ext4(cluster, proxy, work, tmp_path):
    def describe(root):
        return {path.name: (path.stat().st_mode, {name: os.getxattr(path, name)
                                                  for name in os.listxattr(path)})
                for path in root.rglob("*")}

    def share(root):
        run("sh", "-ec", """
            cd "$0"; mkdir shared; setfacl -m u:7:rx -m d:g:8:rwx shared
            mkdir shared/below; echo text > shared/below/f; chmod 640 shared/below/f
            setfattr -n security.label -v mine shared/below/f; echo more >> shared/below/f
            cp -a --reflink=never shared copy; mv copy/below/f copy/g; mv copy/below copy/other
            setfacl -b copy/g; setfacl -k copy; echo plain > copy/h""", root)
        return describe(root)

    (work / "first").unlink()
    (tmp_path / "local").mkdir()
    held = hold_queue(proxy)
    seen = Background(share, work).result()
    held.release()
    assert seen == describe(cluster.mount() / "work") == share(tmp_path / "local")


def test_what_builds_and_package_managers_do_is_queued(cluster, proxy, work):
    (work / "long").write_text("a long line")
    gfsfs("sync", work)
    theirs = cluster.mount() / "work"

    def describe(root):
        return {str(path.relative_to(root)): (
            info[:2], info[3:7], info.st_mtime_ns, info.st_ctime_ns,
            [(name, os.getxattr(path, name)) for name in os.listxattr(path)],
            path.is_file() and path.read_text())
            for path in root.rglob("*") for info in [path.stat()]}

    def install():
        (work / "first").write_text("anew")
        os.truncate(work / "long", 6)
        os.truncate(work / "long", 8)
        (work / "draft").mkdir()
        (work / "draft/log").write_text("to be cut off")
        (work / "draft/log").write_text("one\nsurplus")
        os.truncate(work / "draft/log", 4)
        for text in "tw", "o\n":
            append(work / "draft/log", text)
        os.link(work / "draft/log", work / "draft/link")
        for name in "user.b", "user.c", "user.a":
            os.setxattr(work / "draft/log", name, name.encode())
        os.removexattr(work / "draft/log", "user.c")
        (work / "draft/log").chmod(0o600)
        (work / "draft").rename(work / "done")
        return describe(work)

    held = hold_queue(proxy)
    seen = Background(install).result()
    held.release()
    assert seen == describe(theirs)
    assert {name: row[-1] for name, row in seen.items()} == {
        "first": "anew", "long": "a long\0\0", "done": False, "done/log": "one\ntwo\n",
        "done/link": "one\ntwo\n"}
    assert seen["done/link"][-2] == [("user.a", b"user.a"), ("user.b", b"user.b")]


def test_both_mounts_see_the_same_attributes(cluster, work):
    (work / "d").mkdir()
    unpack(work / "d", 3)
    os.symlink("target", work / "link")
    (work / "d" / "f1").rename(work / "first")
    (work / "d" / "f2").unlink()
    (work / "first").chmod(0o600)
    paths = [".", "d", "d/f0", "first", "link"]

    def attributes(root):
        return [(info[:2], info[3:7], info.st_mtime_ns, info.st_ctime_ns, info.st_blocks)
                for info in (os.lstat(root / path) for path in paths)]

    assert attributes(work) == attributes(cluster.mount() / "work")


@pytest.mark.parametrize("wait", [lambda path: gfsfs("sync", path),
                                  lambda path: os.fsync(os.open(path / "first", os.O_RDONLY))],
                         ids=["sync", "fsync"])
def test_syncing_waits_for_the_queue(proxy, work, wait):
    held = hold_queue(proxy)
    unpack(work, 5)
    syncer = Background(wait, work)
    held.wait()
    assert not syncer.done(0.3)
    held.release()
    syncer.result()


def test_the_queue_goes_out_by_itself_and_at_unmount(cluster, proxy, work):
    unpack(work, 5)
    wait_until(lambda: any("f4" in str(body) for route, body in list(proxy.seen)
                           if route == CHANGE))
    unpack(work, 50)
    cluster.mounts[0].unmount()
    assert contents(cluster.mount() / "work") == unpacked(50)


def test_the_queue_survives_a_restart_of_the_master(cluster, proxy, work):
    other = cluster.mount()
    held = hold_queue(proxy)
    unpack(work, 20)
    cluster.master.restart()
    reader = Background(contents, other / "work")
    assert not reader.done(0.3)
    held.drop()
    assert reader.result() == unpacked(20)


def test_a_sealed_chunk_in_the_middle_of_a_batch_keeps_the_order(cluster, proxy, work):
    batch = proxy.hold_request(CHANGE, containing='"commit"')
    unpack(work, 20)
    cluster.seal_ahead_of(batch.wait())
    batch.release()
    gfsfs("sync", work)
    assert contents(cluster.mount() / "work") == unpacked(20)


def test_a_prefix_survives_a_crash(start_cluster):
    cluster = start_cluster(session_timeout=PAST_A_STALL)
    proxy = cluster.proxy()
    mount = cluster.mount("writebehind", via=proxy)
    third = proxy.hold_request(CHANGE, where=lambda request: '"f700"' in str(request).replace(
        "'", '"'))
    unpack(mount.path, 720)
    third.wait()
    mount.kill()
    third.drop()
    survived = contents(cluster.mount().path)
    assert 0 < len(survived) <= 700 and survived == unpacked(len(survived))


def test_a_lost_queue_is_reported_and_forgotten(cluster, proxy, work):
    held = hold_queue(proxy)
    unpack(work, 5)
    ask(cluster, "/v1/sessions/evict", session=held.wait()["session"])
    held.release()
    fd = os.open(work, os.O_RDONLY)
    assert errno_of(os.fsync, fd) == errno.EIO
    os.close(fd)
    assert "Input/output error" in gfsfs("sync", work, status=1).stderr
    gfsfs("sync", work)
    assert os.listdir(work) == ["first"]
    wait_until(lambda: not (work / "f0").exists())
    unpack(work, 3)
    assert contents(cluster.mount() / "work") == unpacked(3)


@pytest.mark.parametrize("when", ["during", "after"])
def test_a_file_whose_bytes_are_lost_does_not_replace_a_good_one(cluster, proxy, work, when):
    (work / "new").touch()
    gfsfs("sync", work)
    other = cluster.mount() / "work"
    held = proxy.hold_request(CHANGE, containing='"commit"')
    with open(work / "new", "r+") as file:  # it is not idle, so the mount goes on holding it
        assert (other / "first").read_text() == "first"  # so that the rename cannot be queued
        file.write("new")
    if when == "during":
        mover = Background(errno_of, os.rename, work / "new", work / "first")
        assert not mover.done(0.3)
    ask(cluster, "/v1/sessions/evict", session=held.wait()["session"])
    held.release()
    if when == "after":
        gfsfs("sync", work, status=1)
        mover = Background(errno_of, os.rename, work / "new", work / "first")
    assert mover.result() == errno.EIO and (other / "first").read_text() == "first"
    if when == "during":
        gfsfs("sync", work, status=1)
    (work / "new").write_text("again")
    (work / "new").rename(work / "first")
    assert (other / "first").read_text() == "again"


def test_a_session_that_ends_during_a_recall_of_unstored_bytes_is_replaced(cluster, proxy):
    mount, other = cluster.mount("writebehind", via=proxy), cluster.mount()
    allocate = proxy.hold_request(CHANGE, containing='"allocate"')
    (mount / "f").write_text("lost")
    (mount / "queued").mkdir()  # behind the bytes, whereas their file may have gone ahead of them
    session = allocate.wait()["session"]
    recall = proxy.hold_reply(POLL, reply_where=lambda reply: reply.get("events"))
    reader = Background(os.listdir, other)
    recall.wait()
    stamp = recall.replies[0]["events"][0]["stamp"]
    recall.release()
    wait_until(lambda: any(body.get("received", 0) >= stamp for _, body in list(proxy.seen)))
    ask(cluster, "/v1/sessions/evict", session=session)
    allocate.release()
    assert reader.result() == os.listdir(mount) in ([], ["f"])
    assert not any(path.read_text() for path in other.path.iterdir())
    gfsfs("sync", mount, status=1)


def test_changing_a_destroyed_directory_costs_no_other_change(cluster, work):
    (work / "d").mkdir()
    fd = os.open(work / "d", os.O_RDONLY)
    (work / "witness").mkdir()  # asking after the other would recall its lease
    ino = (work / "witness").stat().st_ino
    (work / "d").rmdir()
    (work / "witness").rmdir()
    gfsfs("sync", work)

    def is_destroyed():
        try:
            return not ask(cluster, "/v1/getattr", ino=ino)
        except Refusal:
            return True

    wait_until(is_destroyed)
    errno_of(os.fchmod, fd, 0o700)
    os.close(fd)
    unpack(work, 3)
    gfsfs("sync", work)
    assert contents(cluster.mount() / "work") == unpacked(3)


def append(path, text):
    with open(path, "a") as file:
        file.write(text)


def append_at_once(path, text):
    """It is not queued, since the write itself waits."""
    fd = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_DSYNC)
    try:
        os.write(fd, text.encode())
    finally:
        os.close(fd)


def test_queued_appends_land_once_and_before_those_of_another_mount(cluster, proxy, work):
    other = cluster.mount() / "work"
    lost = proxy.drop_reply(CHANGE, containing='"commit"')
    held = hold_queue(proxy)
    Background(lambda: [append(work / "first", f" {i}") for i in range(3)]).result()
    appender = Background(append, other / "first", " theirs")
    held.wait()
    held.release()
    lost.wait()
    appender.result()
    append(work / "first", " last")
    assert {(top / "first").read_text() for top in (work, other)} == {"first 0 1 2 theirs last"}


def test_bytes_that_are_cut_off_in_the_queue_do_not_come_back(cluster, proxy, work):
    def cut_and_extend():
        append(work / "first", " and more")
        for size in 7, 9:
            os.truncate(work / "first", size)

    def read():
        fd = os.open(work / "first", os.O_RDONLY | os.O_DIRECT)
        try:
            return os.read(fd, 99)
        finally:
            os.close(fd)

    held = hold_queue(proxy)
    Background(cut_and_extend).result()
    assert read() == b"first a\0\0"
    held.release()
    gfsfs("sync", work)
    assert read() == (cluster.mount() / "work/first").read_bytes() == b"first a\0\0"


def test_a_reader_does_not_recall_a_directorys_idle_files_one_by_one(cluster, work):
    unpack(work, 60)
    gfsfs("sync", work)
    reader = cluster.mount()
    before = reader.counters().master_requests
    assert [(reader / f"work/f{i}").stat().st_mtime for i in range(60)] == list(range(60))
    assert reader.counters().master_requests - before < 30


def test_many_appends_that_wait_for_the_queue_leave_it_a_thread(cluster, proxy, work):
    mount = cluster.mounts[0]
    held = hold_queue(proxy)
    (work / "d").mkdir()
    held.wait()
    (work / "small").write_text("queued")
    appenders = []
    for i in range(70):
        before = mount.counters().chunk_appends
        appenders.append(Background(append_at_once, work / f"log{i}", "x"))
        wait_until(lambda: mount.counters().chunk_appends > before)
    held.release()
    for appender in appenders:
        appender.result()
    assert (cluster.mount() / "work" / "small").read_text() == "queued"


def test_an_append_does_not_overtake_changes_to_other_files(proxy, work):
    held = hold_queue(proxy)
    (work / "d").mkdir()
    appender = Background(append_at_once, work / "first", "d is made")
    assert not appender.done(0.3)
    held.release()
    appender.result()


def test_a_link_that_crosses_with_a_queued_write_is_counted(cluster, proxy, work):
    (cluster.mount() / "theirs").mkdir()  # so that the link is not queued
    with open(work / "first", "r+b", buffering=0) as file, mmap.mmap(file.fileno(), 0) as pages:
        link = proxy.hold_reply(CHANGE, containing='"link"')
        linker = Background(os.link, work / "first", work.parent / "theirs/second")
        link.wait()
        held = proxy.hold_request(CHANGE, containing='"commit"')
        pages[:1] = b"F"
        syncer = Background(os.close, os.dup(file.fileno()))
        held.wait()
        link.release()
        linker.result()
        held.release()
        syncer.result()
    gfsfs("sync", work)
    assert (work / "first").stat().st_nlink == 2


def test_a_command_finds_a_directory_that_is_still_queued(work, proxy):
    held = hold_queue(proxy)
    (work / "new").mkdir()
    asked = proxy.hold_reply("/v1/getattr", containing=str((work / "new").stat().st_ino))
    command = Background(gfsfs, "du", work / "new")
    asked.wait()
    asked.release()
    held.release()
    command.result()
