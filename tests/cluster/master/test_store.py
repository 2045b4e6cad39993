"""The master's store: damage to its files, files that are moved away, and its size."""
import base64
import errno
import os
import random
import shutil
import stat

import pytest

from harness import Refusal, errno_of, gfsfs, run, wait_until
from healing import wait_problem
from master.test_master import ROOT, Session, add_bulky_files, checked

PAGE = 4096
MIB = 1 << 20


@pytest.fixture
def alone(start_cluster):
    return start_cluster(chunkservers=0, session_timeout="10m")


def problems_with(cluster, words):
    return [problem for problem in cluster.status()["problems"] if words in problem]


def zero_pages_with(master, marker):
    """In the store of a master that has been stopped, or under one that runs."""
    with open(master.data / "data.mdb", "r+b") as file:
        data = file.read()
        pages = [at for at in range(0, len(data), PAGE) if marker in data[at:at + PAGE]]
        assert pages
        for at in pages:
            os.pwrite(file.fileno(), bytes(PAGE), at)


def marker_of(name):
    return name.encode() * 20


def add_marked_files(cluster, count=150):
    """Each has an xattr that fills much of a page. Returns their inodes by name."""
    session = Session(cluster)
    inodes = {f"<{number}>": session.create(f"<{number}>") for number in range(count)}
    session.batch([{"setxattr": {"ino": ino, "name": "user.a", "value": base64.b64encode(
        marker_of(name) + bytes(900)).decode()}} for name, ino in inodes.items()])
    session.close()
    return inodes


def reads_right(cluster, name, ino):
    try:
        [xattr] = cluster.call("/v1/xattrs", ino=ino)["inodes"][0]["xattrs"]
    except Refusal as refusal:
        assert refusal.error == "EIO" and "store is damaged" in refusal.message
        return False
    assert base64.b64decode(xattr["value"]).startswith(marker_of(name))
    return True


def ask(master, route, ino):
    try:
        reply = master.call(route, ino=ino, plus=True)
    except Refusal as refusal:
        assert refusal.error == "EIO" or "store is damaged" in refusal.message, refusal
        return None
    return reply["inodes"], reply.get("entries")


def crawl(master, ino, answers):
    """Asks all that there is to ask of a tree."""
    inodes, _ = answers["/v1/list", ino] = ask(master, "/v1/list", ino)
    for attr in (inode["attr"] for inode in inodes[1:]):
        if stat.S_ISDIR(attr["mode"]):
            crawl(master, attr["ino"], answers)
        if stat.S_ISREG(attr["mode"]) and attr.get("size"):
            answers["/v1/extents", attr["ino"]] = ask(master, "/v1/extents", attr["ino"])
        if attr.get("xattr_count"):
            answers["/v1/xattrs", attr["ino"]] = ask(master, "/v1/xattrs", attr["ino"])


def fill_variously(cluster, mount, dice):
    for number in range(4):
        folder = mount / f"d{number}"
        folder.mkdir()
        for name in range(40):
            (folder / f"{name:050}").touch()
        for name in "abc":
            with open(folder / name, "wb", buffering=0) as file:
                for _ in range(4):
                    os.pwrite(file.fileno(), dice.randbytes(100), dice.randrange(MIB))
                    os.fsync(file.fileno())
            os.setxattr(folder / name, "user.a", dice.randbytes(dice.choice([10, 3000])))
        os.link(folder / "a", folder / "again")
        if number == 1:
            gfsfs("snapshot", "create", cluster.target(), "then")
            (mount / "d0/b").unlink()


def spoil(files, dice, zero):
    """Aims at pages that hold something."""
    name = dice.choice(["data.mdb"] * 16 + ["redo"] * 3 + ["identity"])
    data = bytearray(files[name])
    at = dice.choice([at for at in range(0, len(data), PAGE) if any(data[at:at + PAGE])])
    end = min(at + PAGE, len(data))
    if zero:
        data[at:end] = bytes(end - at)
    else:
        data[dice.randrange(at, end)] ^= 1 << dice.randrange(8)
    return {**files, name: data}


@pytest.mark.timeout(3600)
def test_flipped_bits_and_zeroed_pages_give_no_wrong_answer(start_cluster, soak):
    dice = random.Random(os.environ.get("TEST_SEED", 1))
    cluster = start_cluster(chunkservers=1, copies=1, trash_time="1d", session_timeout="10m")
    master, mount = cluster.master, cluster.mount()
    fill_variously(cluster, mount, dice)
    master.stop()  # so that those changes are in data.mdb, and the next ones only in redo
    master.start()
    (mount / "d3/late").write_text("late")
    (mount / "d3/c").unlink()
    mount.unmount()
    cluster.chunkservers[0].stop()
    master.kill()
    files = {name: (master.data / name).read_bytes() for name in ("data.mdb", "redo", "identity")}

    def start_on(contents):
        for name, data in contents.items():
            (master.data / name).write_bytes(data)
        master.start(wait=False, suspect_time="10m", dead_time="10m")
        wait_until(lambda: (master.folder / "address").exists() or not master.running)
        return master.running

    assert start_on(files)
    truth = {}
    crawl(master, ROOT, truth)
    [snapshot] = master.call("/v1/snapshots/list", ino=ROOT)["snapshots"]
    crawl(master, snapshot["ino"], truth)
    master.kill()

    flips, zeroed = (1000, 100) if soak else (10, 3)
    noticed = 0
    for trial in range(flips + zeroed):
        if not start_on(spoil(files, dice, zero=trial >= flips)):
            assert master.wait() == 1 and "damaged" in master.log().splitlines()[-1]
            noticed += 1
            continue
        answers = {question: ask(master, *question) for question in truth}
        assert all(answers[question] in (None, truth[question]) for question in truth), trial
        if None in answers.values():
            noticed += 1
            try:
                assert master.call("/v1/metadata/check")["faults"] > 0
            except Refusal as refusal:
                assert "store is damaged" in refusal.message
        master.kill()
    assert noticed > 0 or not soak
    print(f"{noticed} of {flips + zeroed} gave errors")


def test_damage_is_found_named_and_fails_only_what_it_touches(alone):
    inodes = add_marked_files(alone)
    alone.master.stop()
    zero_pages_with(alone.master, marker_of("<70>"))  # in the log too
    alone.master.start()
    wait_problem(alone, "the master's store is damaged: page")
    wait_until(lambda: "has been dropped" in alone.master.log())
    result = gfsfs("fsck", alone.target(), status=1)
    assert "with rows of XATTRS" in result.stdout and "/<70>" in result.stdout
    gfsfs("backup", alone.target(), alone.folder / "backup", status=1)
    assert not (alone.folder / "backup").exists()

    lost = [name for name, ino in inodes.items() if not reads_right(alone, name, ino)]
    assert "<70>" in lost and len(lost) < 10
    session = Session(alone)
    with pytest.raises(Refusal, match="store is damaged"):
        session.do(setxattr={"ino": inodes["<70>"], "name": "user.a"})
    assert "error" not in session.do(setxattr={"ino": inodes["<0>"], "name": "user.a"})
    assert session.create("new")


@pytest.mark.plain
def test_pages_that_rot_under_a_running_master_are_written_again(alone):
    inodes = add_marked_files(alone)
    alone.master.restart(scrub_interval="1s")
    assert all(reads_right(alone, name, ino) for name, ino in inodes.items())
    with open(alone.master.data / "data.mdb", "r+b") as file:
        file.write(bytes(PAGE))
    zero_pages_with(alone.master, marker_of("<70>"))
    wait_until(lambda: "written again from memory" in alone.master.log())
    wait_until(lambda: not problems_with(alone, "damaged"))
    alone.master.restart()
    assert all(reads_right(alone, name, ino) for name, ino in inodes.items())
    checked(alone)


def test_a_damaged_master_is_mended_from_another(start_cluster):
    cluster = start_cluster(0, masters=2, leader_lease="7s", session_timeout="10m", store_cache=0,
                            etcd_log_size="16KiB")
    inodes = add_marked_files(cluster)
    cluster.wait_in_step()

    # Whatever the leader's damage holds up is asked again, of its successor.
    first, mount = cluster.leader(), cluster.mount()
    zero_pages_with(first, marker_of("<70>"))
    os.setxattr(mount / "<70>", "user.a", marker_of("<70>"), os.XATTR_REPLACE)
    mount.unmount()
    assert cluster.leader() is not first
    cluster.wait_in_step()

    for damage in (lambda: zero_pages_with(first, marker_of("<9>")),
                   lambda: os.truncate(first.data / "data.mdb", 100)):
        first.stop()
        damage()
        copies = first.log().count("copied the store")
        first.start()
        wait_until(lambda: first.log().count("copied the store") > copies)
        cluster.wait_in_step()
    assert (first.data / "data.mdb.damaged").exists()
    wait_until(lambda: not problems_with(cluster, "master "), "the standby to answer in time")
    assert all(reads_right(cluster, name, ino) for name, ino in inodes.items())


def test_a_standby_that_cannot_read_its_keys_sends_callers_on(start_cluster):
    cluster = start_cluster(0, masters=2, leader_lease="1m", store_cache=0)
    add_marked_files(cluster)
    cluster.wait_in_step()
    leader, [standby] = cluster.leader(), cluster.standbys()
    standby.stop()
    leader.pause()  # so that the damage is not mended
    zero_pages_with(standby, b"BEGIN CERTIFICATE")
    standby.start()
    with pytest.raises(Refusal, match="store is damaged") as refused:
        standby.call("/v1/status")
    assert refused.value.error == "STANDBY"
    leader.resume()
    cluster.wait_in_step()


def test_a_master_whose_files_are_not_those_of_its_next_start_takes_no_changes(alone):
    session = Session(alone)
    session.create("kept")
    data, aside = alone.master.data, alone.master.data.with_name("aside")

    def assert_refuses(words):
        with pytest.raises(Refusal, match=words):
            session.create("refused")
        assert problems_with(alone, words)

    data.rename(aside)
    assert_refuses("data.mdb has gone")
    shutil.copytree(aside, data)
    assert_refuses("data.mdb has been replaced")
    (aside / "data.mdb").rename(data / "data.mdb")
    assert_refuses("redo has been replaced")
    (aside / "redo").rename(data / "redo")
    wait_until(lambda: not problems_with(alone, "takes no changes"))

    old = (data / "data.mdb").read_bytes()
    assert add_bulky_files(session, range(20)) is None
    (data / "data.mdb").write_bytes(old)
    wait_problem(alone, "data.mdb has been overwritten")
    assert_refuses("data.mdb has been overwritten")
    gfsfs("backup", alone.target(), alone.folder / "backup")


def size_of(cluster):
    return (cluster.master.data / "data.mdb").stat().st_size


def set_xattrs(session, inodes, filler):
    value = base64.b64encode(filler * 60000).decode()
    for at in range(0, len(inodes), 50):
        results = session.batch([{"setxattr": {"ino": ino, "name": "user.a", "value": value}}
                                 for ino in inodes[at:at + 50]])
        assert not any("error" in result for result in results)


@pytest.mark.plain
def test_the_store_shrinks_after_a_slow_backup_and_after_deletions(alone):
    session = Session(alone)
    inodes = [session.create(str(number)) for number in range(250)]
    set_xattrs(session, inodes, b"a")
    before = size_of(alone)
    with alone.master.connection() as connection:
        connection.request("GET", "/v1/backup", None, alone.credentials.headers)
        backup = connection.getresponse()
        start = backup.read(1000)
        for filler in b"b", b"c":
            set_xattrs(session, inodes, filler)
        assert 1.3 * before < size_of(alone) < 2.3 * before
        image = start + backup.read()
    assert image.count(b"a" * 60000) >= len(inodes) and b"b" * 100 not in image
    wait_until(lambda: size_of(alone) < 1.3 * before, "the store to shrink")

    session.batch([{"setxattr": {"ino": ino, "name": "user.a", "remove": True}} for ino in inodes])
    wait_until(lambda: size_of(alone) < 16 * MIB, "the store to shrink to its log")
    alone.master.restart()
    assert checked(alone)["inodes"] == 1 + len(inodes)


@pytest.fixture
def small_ext4(scratch):
    disk = scratch / "disk"
    disk.mkdir()
    run("mkfs.ext4", "-q", "-m0", "-E", "nodiscard", scratch / "image", "32M")
    run("mount", "-o", "loop", scratch / "image", disk)
    yield disk
    run("umount", "-l", disk)


def has_room(session):
    session.poll(wait_ms=20)
    return not problems_with(session.cluster, "nearly full")


@pytest.mark.plain
def test_a_master_that_has_filled_its_disk_recovers_after_a_restart(small_ext4, alone):
    alone.master.restart(data=small_ext4 / "master", store_reserve="4MiB")
    session = Session(alone)
    assert add_bulky_files(session, range(1000))["error"] == "ENOSPC"
    alone.master.restart()
    assert problems_with(alone, "nearly full")
    assert errno_of((small_ext4 / "other").write_bytes, bytes(MIB)) == errno.ENOSPC

    # A reader keeps the pages of what is deleted, until the master needs them.
    with alone.master.connection() as connection:
        connection.request("GET", "/v1/backup", None, alone.credentials.headers)
        connection.getresponse().read(1000)
        for number in range(30):
            assert "error" not in session.do(unlink={"parent": ROOT, "name": str(number)})

    wait_until(lambda: has_room(session))
    assert add_bulky_files(session, range(2)) is None
    checked(alone)


@pytest.mark.plain
def test_changes_under_a_snapshot_leave_a_full_disk_the_room_to_delete_it(small_ext4, alone):
    alone.master.restart(data=small_ext4 / "master", store_reserve="4MiB")
    session = Session(alone)
    links = [result["number"] for result in session.batch([{"create": {
        "parent": ROOT, "name": f"link{number}", "mode": stat.S_IFLNK, "target": "t" * 4000}}
        for number in range(1100)])]

    def change_all(uid):
        """The latest snapshot keeps each inode as it was, next to what the earlier one keeps."""
        return [result for at in range(0, len(links), 20) for result in session.batch(
            [{"setattr": {"ino": ino, "set": 2, "uid": uid}} for ino in links[at:at + 20]])]

    alone.call("/v1/snapshots/create", ino=ROOT, name="first")
    change_all(1)
    alone.call("/v1/snapshots/create", ino=ROOT, name="second")
    assert add_bulky_files(session, range(1000))["error"] == "ENOSPC"
    errno_of((small_ext4 / "other").write_bytes, bytes(8 * MIB))
    results = change_all(2)
    assert "error" not in results[0] and "delete a snapshot" in results[-1]["message"]
    assert session.do(unlink={"parent": ROOT, "name": "link1099"})["error"] == "ENOSPC"
    assert "error" not in session.do(unlink={"parent": ROOT, "name": "0"})
    for name in "first", "second":
        alone.call("/v1/snapshots/delete", ino=ROOT, name=name)
    assert "error" not in session.do(unlink={"parent": ROOT, "name": "link1099"})
    wait_until(lambda: has_room(session))
    checked(alone)
