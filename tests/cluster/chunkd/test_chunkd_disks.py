"""A chunkserver's data folders: several, full, failed, empty and wrong ones."""
import contextlib
import itertools
import os
import shutil
import struct

import pytest

from chunkd_rig import PAYLOAD, frame, hex_id, slices_of, snapshot, spoil
from chunkd_rig import rig_fixture  # noqa: F401
from harness import program, run, wait_until
from lagging import FOR_EVER, Lag


def add_with_two_disks(rig, server=None):
    """Returns the server, its folders, and the chunks in each."""
    server = server or rig.make()
    folders = [server.folder / "disk1", server.folder / "disk2"]
    server.join(data=folders)
    held = [set(), set()]
    chunk = 0
    while not all(held):
        chunk += 1
        held[folders.index(server.store(chunk, 2).parents[1])].add(chunk)
    return server, folders, held


def test_several_disks_are_one_server_in_any_order(rig):
    server, folders, held = add_with_two_disks(rig)
    identity = server.next_beat()["server"]["id"]
    server.join(data=[server.folder / "disk3", *reversed(folders)])
    assert server.next_beat()["server"]["id"] == identity
    assert server.disk_states() == ["ok"] * 3
    assert server.view.chunks.keys() == held[0] | held[1]


def test_the_disks_of_a_server_work_on_other_hosts_together_or_apart(rig):
    old, folders, held = add_with_two_disks(rig)
    ids = {old.member[0]}
    old.stop()
    together = rig.add(data=folders)
    assert {together.member[0]} == ids
    together.stop()
    settled = rig.add()
    own = settled.member[0]
    settled.join(data=[folders[0], settled.data])
    fresh = rig.add(data=[folders[1]])
    assert settled.member[0] == own and fresh.member[0] not in ids | {own}
    assert [each.view.chunks.keys() for each in (settled, fresh)] == held
    settled.join(data=[folders[0]])
    assert settled.member[0] == own


def test_chunks_move_to_a_new_disk_until_the_two_are_about_as_full(rig):
    server = rig.add(capacity="4MiB", reserve="1MiB")
    for chunk in range(1, 9):
        server.store(chunk, 100)
    second = server.folder / "second"
    server.join(data=[server.data, second])
    wait_until(lambda: len(list(second.glob("chunks/*.sealed"))) >= 3 and len(server.files()) == 8)
    assert len(list(server.data.glob("chunks/*"))) >= 4
    for chunk in range(1, 9):
        assert server.get(chunk) == slices_of(chunk, 100)


def test_a_failed_disk_is_taken_out_while_the_other_serves(rig):
    server, folders, held = add_with_two_disks(rig)
    folders[0].rename(server.folder / "gone")
    wait_until(lambda: server.disk_states() == ["failed", "ok"]
               and server.view.chunks.keys() == held[1])
    assert server.get(min(held[0])) is None
    for chunk in range(100, 108):
        assert server.store(chunk, 1).parents[1] == folders[1]


def store_a_trap(server, chunk):
    """To open the copy is to hang, with the chunk's lock, until the returned pipe is opened."""
    path = server.store(chunk, 1)
    pipe = server.folder / "pipe"
    os.mkfifo(pipe)
    os.link(pipe, server.folder / "trap")
    (server.folder / "trap").rename(path)
    return pipe


def test_a_copy_whose_delete_is_held_up_is_reported_as_condemned(rig):
    server = rig.add()
    for chunk in (8, 9):
        server.store(chunk, 1)
    pipe = store_a_trap(server, 7)
    server.give("seal", 7, slices=0)  # deletes wait their turn behind it
    job = server.give("delete", 8)
    try:
        rig.master.reply["want_report"] = True
        wait_until(lambda: server.view.chunks[8].get("condemned"))
        assert not server.view.chunks[9].get("condemned")
    finally:
        release = os.open(pipe, os.O_RDWR)
    assert server.outcome(job) is None
    os.close(release)


def test_a_server_is_silent_for_as_long_as_its_only_disk_hangs(rig):
    server = rig.add(disk_timeout="500ms")
    pipe = store_a_trap(server, 7)
    job = server.give("verify", 7)

    def is_silent():
        """A busy machine may pass for a hung disk too, but then the log says that it is over."""
        log = server.log()
        if log.rfind("has not answered") <= log.rfind("answer again"):
            return False
        beats = len(server.view.beats)
        assert server.get(8, 1) is None
        silent = len(server.view.beats) == beats
        assert silent or "answer again" in server.log()[len(log):]
        return silent

    try:
        wait_until(is_silent, "the hang to be noticed")
    finally:
        release = os.open(pipe, os.O_RDWR)
    assert server.outcome(job) == "DAMAGED"
    os.close(release)


@pytest.mark.parametrize("timeout", ["1h", "6s"])
def test_a_hung_disk_holds_up_nothing_on_the_other_and_comes_back(rig, timeout):
    server = rig.make(disk_timeout=timeout, max_transfers=8)
    lag = Lag(server)
    server, folders, held = add_with_two_disks(rig, server)
    hung, sound = min(held[0]), min(held[1])
    with lag, contextlib.ExitStack() as readers:
        lag.set(FOR_EVER, folders[0])
        rig.master.reply["position"] = 9  # which every disk is to store before a delete
        stuck = [server.give(kind, hung, slices=2) for kind in ["seal"] + 3 * ["verify"]]
        assert server.run("verify", sound) is None
        for _ in range(12):
            readers.enter_context(server.connection()).request("GET", server.get_target(hung, 1))
        assert server.get(sound) == slices_of(sound, 2)
        for chunk in range(100, 106):
            assert server.store(chunk, 1).parents[1] == folders[1]
            assert server.run("delete", chunk) is None
        if timeout == "6s":
            wait_until(lambda: server.disk_states() == ["hung", "ok"]
                       and server.view.chunks.keys() == held[1])
            assert server.get(hung) is None
        assert not server.view.outcomes.keys() & set(stuck)
    for job in stuck:
        server.outcome(job)
    wait_until(lambda: server.disk_states() == ["ok", "ok"]
               and server.view.chunks.keys() == held[0] | held[1])
    assert server.get(hung) == slices_of(hung, 2)


def add_with_lag(rig):
    server = rig.make(disk_timeout="1h")
    return Lag(server), *add_with_two_disks(rig, server)


def wait_disks(server, states, chunks):
    wait_until(lambda: sorted(server.disk_states()) == states
               and server.view.chunks.keys() == chunks, f"the disks to be {states}")


def test_a_server_stops_and_starts_while_one_disk_hangs(rig):
    lag, server, folders, held = add_with_lag(rig)
    identity = server.member[0]
    server.join(disk_timeout="1s")
    with lag:
        lag.set(FOR_EVER, folders[0])
        server.give("verify", min(held[0]), slices=2)
        wait_disks(server, ["hung", "ok"], held[1])
        server.stop()
        # The disk answers the successor, but may yet carry out a write of the old process.
        server.prefix = []
        server.join()
        wait_disks(server, ["hung", "ok"], held[1])
        assert server.member[0] == identity
        assert server.get(min(held[1])) == slices_of(min(held[1]), 2)
    wait_disks(server, ["ok", "ok"], held[0] | held[1])
    assert server.get(min(held[0])) == slices_of(min(held[0]), 2)


@pytest.mark.parametrize("returns_as", ["ok", "empty", "failed"])
def test_a_disk_that_hung_at_the_start_is_checked_when_it_returns(rig, returns_as):
    lag, server, folders, held = add_with_lag(rig)
    identity = server.member[0]
    with lag:
        lag.set(FOR_EVER, folders[0])
        server.join(disk_timeout="1s")
        wait_disks(server, ["hung", "ok"], held[1])
        assert server.member[0] == identity
        if returns_as == "empty":
            folders[0].rename(server.folder / "gone")
            folders[0].mkdir()
        elif returns_as == "failed":
            (folders[0] / "identity").write_text("rubbish")
    wait_disks(server, sorted([returns_as, "ok"]),
               held[1] | (held[0] if returns_as == "ok" else set()))
    assert returns_as != "empty" or not list(folders[0].iterdir())


def test_a_start_gets_past_a_disk_that_hangs_while_its_chunks_are_listed(rig):
    lag, server, folders, held = add_with_lag(rig)
    for chunk in itertools.count(100):  # of open chunks, a start reads the end
        assert server.put(chunk, 1) == {}
        held[folders.index(server.file(chunk).parents[1])].add(chunk)
        if chunk in held[0]:
            break
    with lag:
        lag.set(FOR_EVER, folders[0] / "chunks")
        server.join(disk_timeout="1s")
        wait_disks(server, ["hung", "ok"], held[1])
    wait_disks(server, ["ok", "ok"], held[0] | held[1])


def test_a_start_waits_for_the_only_disk_that_knows_the_server_and_can_be_stopped(rig):
    lag, server, folders, held = add_with_lag(rig)
    identity, boot, _ = server.member
    server.stop()
    with lag:
        lag.set(FOR_EVER, folders[0])
        for stops in (True, False):
            before = len(server.log())
            server.start(wait=False, disk_timeout="500ms", data=[server.folder / "new", folders[0]])
            wait_until(lambda: "the start waits" in server.log()[before:])
            if stops:
                server.stop()
    wait_until(lambda: server.member[1] != boot, "the server to join")
    wait_disks(server, ["ok", "ok"], held[0])
    assert server.member[0] == identity


def test_a_disk_with_a_damaged_identity_does_not_keep_the_server_down(rig):
    server, folders, held = add_with_two_disks(rig)
    server.stop()
    (folders[0] / "identity").write_text("rubbish")
    server.join()
    assert server.disk_states() == ["failed", "ok"]
    assert server.view.chunks.keys() == held[1]


def test_a_memory_that_cannot_be_trusted_is_refused_until_it_is_removed(rig):
    server = rig.add()
    server.store(7, 1)
    server.stop()
    memory = server.data / "memory"
    memory.write_bytes(memory.read_bytes()[:4096] + bytes(4096))
    server.join()  # the other slice is enough
    server.stop()
    for contents, words in [(bytes(8192), "memory is damaged"), (b"", "memory is damaged"),
                            (frame(0, struct.pack("<3Q", 1, 0xC2, 1)), "another cluster"),
                            (frame(0, struct.pack("<3Q", 3, 0xC1, 1)), "a newer gfsfs")]:
        memory.write_bytes(contents)
        before = snapshot(server.data)
        assert words in server.fail_to_start()
        assert snapshot(server.data) == before
    memory.unlink()
    server.join()
    assert "memory is missing" in server.log() and server.get(7) == slices_of(7, 1)


@pytest.mark.parametrize("job", ["verify", "seal", "replace", "delete"])
def test_a_chunk_of_a_newer_release_is_named_and_left_as_it_is(rig, job):
    server, source = rig.add_many(2)
    source.store(7, 2)
    path = server.store(7, 2)
    header = frame(7, b"gfsfs chunk\n" + struct.pack("<IQQ", 3, 0xC1, 7), first=2**32 - 1)
    newer = header + slices_of(7, 2)
    with path.open("r+b") as file:
        file.write(header)
    assert server.run(job, 7, [source], slices=1 if job == "seal" else 2) == "EIO"
    [disk] = server.next_beat()["disks"]
    assert disk["state"] == "failed" and "written by a newer gfsfs" in disk["message"]
    assert path.read_bytes() == newer


def test_a_folder_that_turns_up_empty_is_reported_until_it_is_accepted(rig):
    server, folders, held = add_with_two_disks(rig)
    server.kill()
    shutil.rmtree(folders[0])
    server.join()
    assert server.disk_states() == ["empty", "ok"]
    assert not folders[0].exists()
    folders[0].mkdir()
    server.join()
    assert server.disk_states() == ["empty", "ok"]
    assert list(folders[0].iterdir()) == []
    server.join(accept_empty="true")
    assert server.next_beat()["fresh"]
    server.join(accept_empty=None)
    assert server.disk_states() == ["ok", "ok"]


def test_a_new_folder_stays_empty_until_a_master_accepts_the_server(rig):
    rig.master.refusal = "EEXIST"
    server = rig.make()
    server.start()
    wait_until(lambda: len(rig.master.refused) > 2)
    assert list(server.data.iterdir()) == []
    assert server.log().count("refuses") == 1
    rig.master.refusal = ""
    wait_until(lambda: server.name in rig.master.views and server.put(7, 1) == {})


@pytest.mark.parametrize("damaged", [False, True])
def test_the_second_file_of_a_chunk_goes_only_if_the_first_is_sound(rig, damaged):
    server, folders, held = add_with_two_disks(rig)
    chunk = min(held[0])
    server.stop()
    first = server.file(chunk)
    shutil.copy(first, folders[1] / "chunks")
    if damaged:
        spoil(first, 1)
    server.join()
    if damaged:
        wait_until(lambda: server.view.chunks[chunk]["damaged"])
        assert len(server.files(chunk)) == 2
    else:
        wait_until(lambda: server.files(chunk) == [first])


def test_a_full_disk_still_compacts_and_deletes_and_then_comes_back(rig):
    server = rig.add(capacity="4MiB", reserve="2MiB")
    server.store(7, 1000)
    assert server.put(8, 100)["error"] == "ENOSPC"
    assert server.files(8) == []
    assert server.next_beat()["load"].get("free_bytes", 0) == 0
    assert server.disk_states() == ["full"]
    assert server.run("copy", 8, slices=100) == "ENOSPC"
    assert server.get(7) == slices_of(7, 1000)
    live = {"chunk": hex_id(7), "length": 300 * PAYLOAD}
    assert server.run("compact", 9, ranges=[live]) is None
    assert server.run("delete", 7) is None
    server.next_beat()
    assert server.disk_states() == ["ok"]
    assert server.put(10, 100) == {}


def test_a_filesystem_without_a_free_block_still_deletes(rig):
    server = rig.make()
    server.data.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", server.data)
    try:
        server.join()
        server.store(7, 600)
        run("cp", "/dev/zero", server.data / "filler", status=1)
        assert server.put(8, 100)["error"] == "ENOSPC"
        wait_until(lambda: server.disk_states() == ["full"])
        rig.master.reply["position"] = 9
        assert server.run("delete", 7) is None
        wait_until(lambda: server.disk_states() == ["ok"])
        assert server.put(9, 100) == {}
        server.stop()
    finally:
        run("umount", "-l", server.data)


def test_wrong_folders_are_refused_untouched(rig):
    first, second = rig.add_many(2)
    first.store(7, 1)
    other = rig.make()
    assert "in use" in other.fail_to_start(data=first.data)
    first.stop()
    second.stop()
    identity = second.data / "identity"
    before = snapshot(first.data)
    assert "twice" in other.fail_to_start(data=[first.data, f"{first.data}/"])
    assert "not empty" in other.fail_to_start(data=[first.data, second.folder])
    identity.write_text("gfsfs chunkserver format 3\n")
    assert "newer" in other.fail_to_start(data=[other.data, first.data, second.data])
    assert snapshot(first.data) == before
    assert not other.data.exists()


@pytest.mark.parametrize("flags, word", [
    ([], "master"),
    (["--master", "127.0.0.1:port"], "--master"),
    (["--master", "127.0.0.1:1", "--listen", "127.0.0.1"], "port is missing"),
    (["--master", "127.0.0.1:1", "--advertise", "::1"], "brackets"),
    (["--master", "127.0.0.1:1", "--capacity", "plenty"], "capacity"),
])
def test_wrong_usage_is_named(scratch, flags, word):
    assert word in run(program("gfsfs-chunkd"), "--data", scratch / "data", *flags, status=2).stderr
    assert not (scratch / "data").exists()
