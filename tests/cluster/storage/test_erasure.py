"""Encoded files through real mounts, while servers die and disks rot."""
import contextlib
import errno
import json
import os
import random

from coding import (forms_of, fragments_of, policy, start_coding, store_encoded, wait_applied,
                    wait_only)
from harness import errno_of, gfsfs, wait_until
from healing import (MIB, QUICK, copies_on, damage, placement, server_row, wait_dead, wait_problem,
                     wait_restored)


def read_afresh(mount, name="file"):
    mount.remount()
    return (mount / name).read_bytes()


def can_lose(cluster):
    status = cluster.status()
    return status["hosts_can_lose"], status["racks_can_lose"]


def test_six_plus_three_survives_three_losses_and_recovers_from_four(start_cluster):
    cluster, mount = start_coding(start_cluster, 10, chunk_size="8MiB")
    data = store_encoded(cluster, mount, "ec=6+3", 9 * MIB + 12345)
    wait_only(cluster, "/file")
    stored = sum(path.stat().st_size for each in cluster.chunkservers
                 for path in copies_on(each).values())
    assert stored <= 1.55 * len(data)
    assert can_lose(cluster) == (3, 0)
    assert "can lose 3 hosts" in gfsfs("status", cluster.target()).stdout
    assert "parity  8" in gfsfs("where", cluster.target("/file")).stdout
    assert (mount / "file").read_bytes() == data

    holders = [server for server, _ in fragments_of(cluster, "/file")]
    assert len(set(holders)) == 9
    soft = cluster.mount("soft", "timeout=1s")
    for server in (holders[0], holders[3], holders[5]):
        server.kill()
    assert read_afresh(mount) == data
    wait_until(lambda: can_lose(cluster)[0] == 0, "status to see that no more may go")
    assert cluster.status()["chunks"]["missing"] == 0

    holders[7].kill()
    assert errno_of((soft / "file").read_bytes) == errno.EIO
    wait_problem(cluster, "too few fragments")
    report = json.loads(gfsfs("fsck", cluster.target(), "--json", status=1).stdout)
    assert [(each["path"], each["lost"]) for each in report["files"]] == [("/file", True)]
    holders[3].start()
    cluster.wait_live(holders[3])

    def read_in_time():
        """On a busy machine a read may take longer than this mount's timeout."""
        with contextlib.suppress(OSError):
            return (soft / "file").read_bytes()
    assert wait_until(read_in_time, "the mount that gave up to read again") == data


def test_damage_in_every_fragment_is_read_around_and_mended(start_cluster):
    cluster, mount = start_coding(start_cluster, 10, chunk_size="4MiB")
    data = store_encoded(cluster, mount, "ec=6+3", 2 * MIB + 1)
    paths = [path for _, path in fragments_of(cluster, "/file")]
    originals = [path.read_bytes() for path in paths]

    def rot():
        for number, path in enumerate(paths):
            for position in (number // 3, 20 + number, 40 + number % 3):  # at most three at each
                damage(path, position)

    def wait_mended():
        for path, contents in zip(paths, originals):
            wait_restored(path, contents)
        cluster.wait_healthy()

    rot()
    report = json.loads(gfsfs("fsck", cluster.target("/file"), "--json", status=1).stdout)
    assert sorted(fault["fragment"] for fault in report["faults"]) == list(range(9))
    assert [(each["path"], each["lost"]) for each in report["files"]] == [("/file", False)]
    wait_mended()

    rot()
    assert read_afresh(mount) == data
    gfsfs("fsck", cluster.target(), status=None)  # the reader has not met all of it
    wait_mended()
    gfsfs("fsck", cluster.target())

    for path in paths[:4]:
        damage(path, 0)
    assert errno_of(read_afresh, mount) == errno.EIO
    with open(mount / "file", "rb") as file:
        assert os.pread(file.fileno(), 1000, MIB) == data[MIB:MIB + 1000]


def test_a_healthy_read_asks_only_the_fragment_that_holds_the_range(start_cluster):
    cluster, mount = start_coding(start_cluster, 5)
    data = store_encoded(cluster, mount, "ec=3+2", 900_000)
    fd = os.open(mount / "file", os.O_RDONLY | os.O_DIRECT)
    before = mount.counters().chunk_reads
    assert os.pread(fd, 4096, 81920) == data[81920:81920 + 4096]
    os.close(fd)
    assert mount.counters().chunk_reads == before + 1


def test_fragments_are_rebuilt_drained_and_kept_across_a_restart(start_cluster):
    cluster, mount = start_coding(start_cluster, 6, repair_delay="1500ms")
    data = store_encoded(cluster, mount, "ec=2+2", 2 * MIB + 77_777)
    cluster.master.restart()
    cluster.wait_healthy()
    assert forms_of(cluster, "/file") == {"ec=2+2"}

    lost, path = fragments_of(cluster, "/file")[1]
    contents = path.read_bytes()
    lost.kill()
    wait_dead(cluster, lost)
    gfsfs("forget", cluster.target(), lost.address)
    cluster.wait_healthy()
    assert fragments_of(cluster, "/file")[1][1].read_bytes() == contents

    leaving = fragments_of(cluster, "/file")[0][0]
    gfsfs("drain", cluster.target(), leaving.address)
    wait_until(lambda: server_row(cluster, leaving)["copies"] == 0, "the drain")
    refused = gfsfs("drain", cluster.target(), fragments_of(cluster, "/file")[0][0].address,
                    status=1)
    assert "needs 4 hosts" in refused.stderr
    cluster.wait_healthy()
    assert can_lose(cluster)[0] == 2
    assert read_afresh(mount) == data

    (mount / "file").unlink()
    wait_until(lambda: cluster.status()["chunks"]["fragments"] == 0, "the fragments to go")
    wait_only(cluster)


def test_an_open_file_follows_its_bytes_from_form_to_form(start_cluster):
    cluster, mount = start_coding(start_cluster, 5)
    data = store_encoded(cluster, mount, "ec=2+1", 1_000_000)
    fd = os.open(mount / "file", os.O_RDONLY | os.O_DIRECT)
    for step, form in enumerate(["ec=3+2", "copies=4", "copies=1", "ec=4+1", "copies=2"]):
        policy(cluster, "/", form)
        wait_applied(cluster)
        wait_only(cluster, "/file")
        assert forms_of(cluster, "/file") == {form}
        offset = step * 48 * 4096
        assert os.pread(fd, 8192, offset) == data[offset:offset + 8192]
    os.close(fd)
    assert read_afresh(mount) == data
    gfsfs("fsck", cluster.target())


def test_an_encoding_that_is_cut_short_leaves_the_copies_and_no_litter(start_cluster):
    cluster, mount = start_coding(start_cluster, 4, repair_rate="64KiB")
    data = random.Random(1).randbytes(1_000_000)
    policy(cluster, "/", "ec=2+1")
    (mount / "file").write_bytes(data)
    mount.remount()
    wait_until(lambda: any(name.endswith(".draft") for each in cluster.chunkservers
                           for name in os.listdir(each.data / "chunks")), "a fragment to be begun")
    assert forms_of(cluster, "/file") == {"copies=2"}
    cluster.chunkservers[0].restart()
    cluster.master.restart(repair_rate="64MiB")
    wait_applied(cluster)
    wait_only(cluster, "/file")
    wait_until(lambda: cluster.status()["chunks"]["fragments"] == 3, "the first try's to go")
    assert read_afresh(mount) == data


def test_small_chunks_are_merged_before_they_are_encoded(start_cluster):
    cluster, mount = start_coding(start_cluster, 4, compaction="true", encode_delay="1h")
    policy(cluster, "/", "ec=2+1")
    files = {f"f{i}": random.Random(i).randbytes(60_000) for i in range(4)}
    for name, data in files.items():
        (mount / name).write_bytes(data)
        mount.remount()
    assert len({placement(cluster, f"/{name}")["chunks"][0]["chunk"] for name in files}) == 4
    wait_until(lambda: "encode_delay" in policy(cluster, "/")["waiting"][0], "only the delay")
    cluster.master.restart(encode_delay="1s")
    assert wait_applied(cluster)["encoded_bytes"] == 240_000
    assert cluster.status()["work"]["encoded_chunks"] == 1
    assert {name: (mount / name).read_bytes() for name in files} == files


def test_dead_bytes_of_an_encoded_chunk_are_reclaimed(start_cluster):
    cluster, mount = start_coding(start_cluster, 4, compaction="true")
    data = store_encoded(cluster, mount, "ec=3+1", 1_000_000)
    os.truncate(mount / "file", 300_000)
    rounded_up = -(-300_000 // 4096) * 4096  # as the length of an encoded chunk is
    wait_until(lambda: placement(cluster, "/file")["chunks"][0]["length"] <= rounded_up,
               "compaction")
    wait_applied(cluster)
    wait_only(cluster, "/file")
    assert forms_of(cluster, "/file") == {"ec=3+1"}
    assert read_afresh(mount) == data[:300_000]


def test_fragments_take_distinct_hosts_and_spread_over_racks(start_cluster):
    cluster = start_cluster(0, **QUICK, encode_delay="0s")
    for host, rack in zip("aaabcdefg", "111122331"):
        cluster.add_chunkserver(wait=False, host=host, rack=rack)
    for server in cluster.chunkservers:
        server.wait_listening()
    cluster.wait_live()
    cluster.wait_healthy()
    refused = gfsfs("policy", cluster.target(), "ec=6+3", status=1)
    assert "needs 9 hosts, and the cluster has 7" in refused.stderr
    store_encoded(cluster, cluster.mount(), "ec=4+2", 4 * MIB - 20_000)
    for chunk in placement(cluster, "/file")["chunks"]:
        assert len({server["host"] for server in chunk["servers"]}) == 6
        assert sorted(server["rack"] for server in chunk["servers"]) == list("112233")
    assert can_lose(cluster) == (2, 1)


def test_fragments_move_to_new_racks_and_off_a_shared_host(start_cluster):
    cluster, mount = start_coding(start_cluster, 4)
    data = store_encoded(cluster, mount, "ec=2+2", 900_000)
    first, second = cluster.chunkservers[:2]
    second.restart(host=first.name)
    wait_until(lambda: cluster.status()["chunks"]["degraded"] == 1
               and server_row(cluster, second)["reported"], "the host to count once")
    assert can_lose(cluster) == (1, 0)

    for rack in "ab":
        cluster.add_chunkserver(rack=rack)
    wait_until(lambda: can_lose(cluster) == (2, 1), "the fragments to spread")
    wait_only(cluster, "/file")
    assert read_afresh(mount) == data


def test_fragments_are_rebalanced_onto_a_new_server(start_cluster):
    cluster, mount = start_coding(start_cluster, 3, rebalance_percent=10)
    data = store_encoded(cluster, mount, "ec=2+1", 10 * MIB - 50_000)
    fragments = 3 * len(placement(cluster, "/file")["chunks"])
    new = cluster.add_chunkserver()
    wait_until(lambda: len(copies_on(new)) >= 3
               and sum(len(copies_on(each)) for each in cluster.chunkservers) == fragments, "moves")
    cluster.wait_healthy()
    assert can_lose(cluster)[0] == 1
    assert read_afresh(mount) == data
