"""The commands that need no mount, when something goes wrong."""
import os
import signal

import pytest

from coding import fragments_of, policy, wait_applied
from harness import Background, gfsfs, program, run, wait_until
from harness.proxy import Handler
from healing import MIB, QUICK, chunks_of, copies_on, damage, forge, wait_settled
from recovering import assert_sound, live_bytes, report
from stalling import PAST_A_STALL, STEADY
from transferring import inode_count, local_file, names_in, noise, other_end, start


@pytest.fixture
def single(start_cluster):
    return start_cluster(1, copies=1, **{**QUICK, **STEADY})


def evict_put(target):
    session, = (row["session"] for row in report("sessions", target)["sessions"]
                if row["mountpoint"] == "(gfsfs put)")
    gfsfs("sessions", target, "--evict", session, "--timeout=1m")


def test_an_upload_that_is_evicted_with_bytes_under_way_says_so(single, scratch):
    target = single.target("/f")
    single.chunkservers[0].pause()
    writer = start(scratch, "put", "-", target, redirection='< "$0"')
    with other_end(scratch, "wb") as pipe:
        pipe.write(noise(1000))
    wait_until(lambda: single.status()["chunks"]["open"], "the bytes to be sent")
    evict_put(target)
    single.chunkservers[0].resume()
    assert writer.wait() == 1
    assert "the master ended this session" in writer.log()
    assert names_in(single.target()) == []


def test_an_upload_that_is_cut_off_changes_nothing_and_leaves_nothing(start_cluster, scratch):
    cluster = start_cluster(1, copies=1, session_timeout=PAST_A_STALL, trash_time="1h", **QUICK)
    target = cluster.target("/f")
    gfsfs("put", local_file(scratch / "f", b"old"), target)
    for command, ending in ("put", signal.SIGKILL), ("append", signal.SIGINT), ("put", "evicted"):
        writer = start(scratch, command, "-", target, redirection='< "$0"')
        with other_end(scratch, "wb") as pipe:
            pipe.write(noise(2 * MIB))
            wait_until(lambda: live_bytes(cluster) > MIB, "a part to be stored")
            gfsfs("snapshot", "create", cluster.target(), str(ending))
            assert names_in(cluster.target()) == ["f"]
            assert_sound(cluster)
            if ending == "evicted":
                evict_put(target)
            else:
                writer.send(ending)
        assert writer.wait() == (1 if ending == "evicted" else -ending)
        assert ("the master ended this session" in writer.log()) == (ending == "evicted")
        wait_until(lambda: inode_count(cluster) == 2 and live_bytes(cluster) == 3, "the clean-up")
        assert gfsfs("cat", target).stdout == "old"
    assert report("trash", "list", cluster.target())["items"] == []

    gfsfs("put", local_file(scratch / "f", b"new"), target)
    gfsfs("rm", target)
    assert [item["size"] for item in report("trash", "list", cluster.target())["items"]] == [3, 3]
    assert_sound(cluster)


def test_an_append_lands_once_through_a_lost_reply_and_a_restart(single, scratch):
    proxy = single.proxy()
    record, target = local_file(scratch / "f", b"record\n"), f"{proxy.address}:/log"
    gfsfs("append", record, target)
    for meddle in proxy.drop_reply, proxy.duplicate:
        rule = meddle("/v1/change", containing="publish")
        gfsfs("append", record, target)
        rule.wait()
    for hold in proxy.hold_request, proxy.hold_reply:
        rule = hold("/v1/change", containing="publish")
        append = Background(gfsfs, "append", record, target)
        rule.wait()
        single.master.restart()
        rule.drop()
        append.result()

    # Whoever interrupts too late must not think that it is still to do.
    rule = proxy.hold_reply("/v1/change", containing="publish")
    late = start(scratch, "append", record, target)
    rule.wait()
    late.send(signal.SIGINT)
    rule.release()
    assert late.wait() == -signal.SIGINT and "has been appended" in late.log()
    assert gfsfs("cat", target).stdout == "record\n" * 6
    gfsfs("mkdir", single.target("/d"))  # commands waste no inode numbers
    assert report("ls", single.target())["entries"][0]["ino"] < 20
    assert_sound(single)


def test_wrong_bytes_with_good_checksums_are_caught_both_ways(single, scratch):
    server, proxy = single.chunkservers[0], single.proxy()
    file = local_file(scratch / "f", noise(100_000))
    stored = proxy.hold_reply("/v1/change", containing="extents")
    put = Background(lambda: gfsfs("put", file, f"{proxy.address}:/", status=1))
    chunk = stored.wait()["ops"][0]["commit"]["extents"][0]["chunk"]
    forge(copies_on(server)[chunk], 2)
    stored.release()
    assert "but reads back as" in put.result().stderr and names_in(single.target()) == []

    gfsfs("put", file, single.target())
    chunk, = chunks_of(single, "/f")
    wait_until(lambda: copies_on(server)[chunk].suffix == ".sealed", "the seal")
    single.wait_healthy()
    forge(copies_on(server)[chunk], 2)
    kept = local_file(scratch / "kept", b"old")
    for arguments in ["get", single.target("/f"), kept], ["cat", single.target("/f")]:
        assert "but it was uploaded with" in gfsfs(*arguments, status=1).stderr
    assert kept.read_bytes() == b"old"


def test_transfers_move_on_from_a_failed_server_and_name_it(start_cluster, scratch):
    cluster = start_cluster(3, **{**QUICK, **STEADY})
    first, second, third = cluster.chunkservers
    file = local_file(scratch / "f", noise(3 * MIB))
    said = gfsfs("put", "-v", file, cluster.target()).stderr
    assert all(f"server {each.address}: stored 3.0 MiB" in said for each in cluster.chunkservers)
    wait_settled(cluster)

    # Each copy lacks something, so whichever is asked first fails.
    chunk = chunks_of(cluster, "/f")[1]
    third.kill()
    damage(copies_on(first)[chunk], 5)
    damage(copies_on(second)[chunk], 6)
    said = gfsfs("get", "-v", cluster.target("/f"), scratch / "back").stderr
    assert (scratch / "back").read_bytes() == file.read_bytes()
    assert any(f"slice {number} of chunk {chunk} on {server.address} fails its checksum" in said
               for number, server in ((5, first), (6, second)))

    said = gfsfs("put", "-v", file, cluster.target("/g")).stderr
    assert f"{third.address} failed to store" in said and "verified" in said


def test_a_failed_download_leaves_no_file(single, scratch):
    gfsfs("put", local_file(scratch / "f", noise(3 * MIB)), single.target())
    wait_settled(single, copies=1)
    server, source, folder = single.chunkservers[0], single.target("/f"), scratch / "folder"
    folder.mkdir()
    full = run("prlimit", "--fsize=100000", program("gfsfs"), "get", source, folder, status=1)
    assert "File too large; make room" in full.stderr
    damage(copies_on(server)[chunks_of(single, "/f")[2]], 5)
    assert "damaged on every server" in gfsfs("get", source, folder, status=1).stderr

    server.pause()
    for ending in signal.SIGKILL, signal.SIGTERM:
        get = start(scratch, "get", source, folder)
        wait_until(lambda: str(folder) + "/#" in run("ls", "-l", f"/proc/{get.pid}/fd",
                                                     status=None).stdout, "the file to be begun")
        get.send(ending)
        assert get.wait() == -ending
    server.kill()
    stuck = gfsfs("get", source, folder, f"--timeout={PAST_A_STALL}", status=1)
    assert f"no progress for {PAST_A_STALL}" in stuck.stderr
    assert os.listdir(folder) == []
    single.master.kill()
    assert "check that gfsfs-master" in gfsfs("ls", source, "--timeout=100ms", status=1).stderr


def test_a_download_stays_in_its_folder_whatever_the_master_lists(single, scratch, monkeypatch):
    mount, folder, victim = single.mount(), scratch / "folder", scratch / "victim"
    victim.mkdir()
    (mount / "tree/directory").mkdir(parents=True)
    (mount / "tree/directory/file").write_text("x")
    (mount / "tree/link").symlink_to(victim)
    forward, renamed = Handler.forward, {}

    def lie(handler, body):
        response, reply = forward(handler, body)
        for old, new in renamed.items() if handler.path == "/v1/list" else ():
            reply = reply.replace(f'"name":"{old}"'.encode(), f'"name":"{new}"'.encode())
        return response, reply

    monkeypatch.setattr(Handler, "forward", lie)
    source = f"{single.proxy().address}:/tree"
    for name in "../../victim/file", str(victim / "file"), "..", ".":
        renamed = {"file": name}
        assert "impossible name" in gfsfs("get", "-r", f"{source}/.", folder, status=1).stderr
    # The symlink is there by now, and a directory or a file comes with its name.
    renamed = {}
    (mount / "tree/link").unlink()
    (mount / "tree/directory").rename(mount / "tree/link")
    assert "a symlink has that name" in gfsfs("get", "-r", f"{source}/.", folder, status=1).stderr
    (folder / "file").symlink_to(victim / "file")
    gfsfs("get", "-r", f"{source}/link/.", folder)
    assert os.listdir(victim) == [] and not (folder / "file").is_symlink()


def test_a_file_that_changes_under_a_transfer_is_never_passed_off_as_whole(single, scratch):
    mount, file = single.mount(), local_file(scratch / "f", noise(3 * MIB))
    gfsfs("put", file, single.target())
    for command, status in (["cat", single.target("/f")], 0), (["get", mount / "f", "-"], 1):
        reader = start(scratch, *command, redirection='> "$0"')
        with other_end(scratch, "rb") as pipe:
            pipe.read(1)
            with open(mount / "f", "r+b") as changed:
                changed.write(b"new")
            pipe.read()
        assert reader.wait() == status and "written to" in reader.log()

    proxy = single.proxy()
    begun = proxy.hold_reply("/v1/change", containing="draft")
    put = Background(lambda: gfsfs("put", file, f"{proxy.address}:/g", status=1))
    begun.wait()
    os.truncate(file, 5)
    begun.release()
    assert "changed while it was read" in put.result().stderr and os.listdir(mount) == ["f"]


def test_policies_and_quotas_hold(start_cluster, scratch):
    cluster = start_cluster(3, encode_delay="0s", **QUICK)
    file = local_file(scratch / "f", noise(MIB))
    gfsfs("mkdir", cluster.target("/d"))
    policy(cluster, "/d", "ec=2+1")
    gfsfs("quota", cluster.target("/d"), "--bytes", "1500KiB")
    for _ in range(2):  # what is replaced makes room
        gfsfs("put", file, cluster.target("/d"))
    for arguments in ["put", "/dev/zero", "/d/g"], ["append", file, "/d/f"]:
        assert "quota" in gfsfs(*arguments[:2], cluster.target(arguments[2]), status=1).stderr
    wait_applied(cluster, "/d")
    fragments_of(cluster, "/d/f")[0][0].kill()
    assert "verified" in gfsfs("get", "-v", cluster.target("/d/f"), scratch / "back").stderr
    assert (scratch / "back").read_bytes() == file.read_bytes()
