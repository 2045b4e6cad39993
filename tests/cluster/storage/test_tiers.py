"""Copies go to the tiers and zones that their policy names, and follow when that changes."""
import os
import random
import time

import pytest

from coding import policy, wait_applied
from harness import gfsfs, program, run, wait_until
from healing import MIB, QUICK, chunks_of, copies_on, holders, wait_dead, wait_problem
from scraping import scrape

SERVED = 'gfsfs_chunkserver_sent_bytes_total{peer="reader"}'
CROSSED = "gfsfs_chunkserver_cross_zone_bytes_total"


def start_with(start_cluster, servers, **settings):
    """`servers` has the settings of each."""
    cluster = start_cluster(0, **{**QUICK, "seal_time": "300ms", **settings})
    for each in servers:
        cluster.add_chunkserver(**each)
    cluster.wait_healthy()
    return cluster


def labelled(*labels):
    return [{"label": label} for label in labels]


def write(mount, name, size):
    data = random.Random(name).randbytes(size)
    (mount / name).write_bytes(data)
    return data


def places_of(cluster, path, key="label"):
    """Of the files on the servers' disks: one sorted tuple for each way that a chunk is placed."""
    return {tuple(sorted(server.settings[key] for server in holders(cluster, chunk)))
            for chunk in chunks_of(cluster, path)}


def zones_with(cluster, field):
    return [zone["name"] for zone in cluster.status()["zones"] if zone[field]]


def wait_places(cluster, path, *places, key="label"):
    wait_applied(cluster)
    wait_until(lambda: places_of(cluster, path, key) == {places}, f"{path} to be on {places}")


def test_copies_follow_their_policy_through_kills_and_reads_prefer_the_first(start_cluster):
    cluster = start_with(start_cluster, labelled("ssd", "ssd", "hdd", "hdd"), repair_rate="2MiB")
    refused = gfsfs("policy", cluster.target(), "on=ssd", status=1).stderr
    assert "needs 3 hosts with the label ssd, and the cluster has 2" in refused
    refused = gfsfs("policy", cluster.target(), "after=1d", "on=tape", status=1).stderr
    assert "after=1d: on=tape needs 3 hosts" in refused
    assert "not a label" in gfsfs("policy", cluster.target(), "on=s/d", status=2).stderr

    policy(cluster, "/", "copies=2")
    assert policy(cluster, "/", "on=ssd")["policy"] == "copies=2 on=ssd"
    mount = cluster.mount()
    data = write(mount, "file", 4 * MIB)
    assert places_of(cluster, "/file") == {("ssd", "ssd")}

    policy(cluster, "/file", "on=hdd")
    target = cluster.chunkservers[2]
    for victim in target, cluster.master, cluster.chunkservers[0]:
        wait_until(lambda: copies_on(target), "the move to begin")
        victim.restart()
    wait_places(cluster, "/file", "hdd", "hdd")
    assert (cluster.mount() / "file").read_bytes() == data

    policy(cluster, "/file", "copies=3", "on=ssd,hdd,hdd")
    wait_places(cluster, "/file", "hdd", "hdd", "ssd")
    status = cluster.wait_healthy()

    def is_read_from_ssd():  # unless a stall has the mount ask a second server
        before = [scrape(server)[SERVED] for server in cluster.chunkservers[2:]]
        mount.remount()
        assert (mount / "file").read_bytes() == data
        return before == [scrape(server)[SERVED] for server in cluster.chunkservers[2:]]
    assert any(is_read_from_ssd() for _ in range(5))

    assert [(tier["label"], tier["live_servers"]) for tier in status["tiers"]] == [
        ("hdd", 2), ("ssd", 2)]
    size = sum(row["load"]["total_bytes"] for row in status["servers"] if row["labels"] == ["ssd"])
    assert scrape(cluster.master)['gfsfs_cluster_tier_size_bytes{tier="ssd"}'] == size
    assert "Tier    ssd: " in gfsfs("status", cluster.target(), status=None).stdout
    gfsfs("fsck", cluster.target())


def test_cold_data_moves_to_other_disks_and_is_encoded_and_compressed(start_cluster, scratch):
    def disks(number):
        ssd, hdd = scratch / f"ssd{number}", scratch / f"hdd{number}"
        return {"data": [ssd, hdd], "disk_label": [f"{ssd}=ssd", f"{hdd}=hdd"]}

    def stored(label):
        return sum(len(os.listdir(folder)) for folder in scratch.glob(f"{label}?/chunks"))

    cluster = start_with(start_cluster, [disks(number) for number in range(3)], encode_delay="0s")
    shown = policy(cluster, "/", "on=ssd", "after=1h", "on=hdd")["policy"]
    assert shown == "copies=3 on=ssd after=1h on=hdd"
    mount = cluster.mount()
    data = random.Random(1).randbytes(MIB).hex().encode()
    (mount / "file").write_bytes(data)
    copies = 3 * len(chunks_of(cluster, "/file"))
    wait_applied(cluster)
    # A seal that overtakes the first append to a chunk leaves files that go only later.
    wait_until(lambda: (stored("ssd"), stored("hdd")) == (copies, 0), "all to be warm")

    policy(cluster, "/", "after=1s")
    wait_until(lambda: stored("hdd"), "the first copy to shift")
    cluster.chunkservers[0].restart()
    wait_until(lambda: (stored("ssd"), stored("hdd")) == (0, copies), "all to be cold")
    policy(cluster, "/", "after=1h")
    wait_until(lambda: (stored("ssd"), stored("hdd")) == (copies, 0), "all to be warm again")

    policy(cluster, "/", "after=1s", "on=hdd", "ec=2+1", "compress=zstd")
    wait_applied(cluster)
    later = write(mount, "later", MIB // 2)
    gfsfs("snapshot", "create", mount, "kept")
    (mount / "later").unlink()
    cluster.master.restart()
    wait_until(lambda: stored("ssd") == 0, "what only a snapshot holds to be cold too")
    assert wait_applied(cluster, "/file")["encoded_bytes"] > 0
    wait_until(lambda: cluster.status()["chunks"]["stored_bytes"] < len(data), "it to shrink")
    mount.remount()
    assert (mount / "file").read_bytes() == data
    assert (mount / ".snapshots/kept/later").read_bytes() == later
    gfsfs("fsck", cluster.target())


def test_an_added_disk_keeps_its_label_and_a_drained_one_spills(start_cluster, scratch):
    cluster = start_with(start_cluster, [{}], copies=1)
    server, fast = cluster.chunkservers[0], scratch / "fast"

    def disk(action, *flags, status=0):
        return gfsfs("disk", action, cluster.target(), server.address, fast, *flags, status=status)

    data = write(cluster.mount(), "file", 2 * MIB)
    assert "is not a label" in disk("add", "--label", "s d", status=2).stderr
    disk("add", "--label", "ssd")
    assert "in use already" in disk("add", "--label", "hdd", status=1).stderr
    server.restart()
    cluster.wait_healthy()
    policy(cluster, "/", "on=ssd")
    wait_until(lambda: not copies_on(server), "all to be on the new disk")
    assert "needs 1 host with the label ssd" in disk("drain", status=1).stderr
    disk("drain", "--wait", "--force")
    wait_problem(cluster, "has spilled")
    disk("drain", "--cancel")
    wait_until(lambda: not copies_on(server), "all to be back")
    assert (cluster.mount() / "file").read_bytes() == data


def test_writes_spill_from_a_tier_that_is_down_and_move_back(start_cluster):
    cluster = start_with(start_cluster, labelled("ssd", "ssd", "hdd"))
    policy(cluster, "/", "copies=2", "on=ssd")
    away = cluster.chunkservers[1]
    away.stop()
    wait_dead(cluster, away)
    data = write(cluster.mount(), "file", 2 * MIB)
    assert places_of(cluster, "/file") == {("hdd", "ssd")}
    wait_problem(cluster, "has spilled to other places, and will move back. ssd is down")
    wait_until(lambda: scrape(cluster.master)["gfsfs_cluster_spilled_bytes"] == len(data),
               "all of it to count as spilled")
    assert "full or down" in policy(cluster, "/")["waiting"][0]
    away.start()
    wait_places(cluster, "/file", "ssd", "ssd")
    assert cluster.wait_healthy()["placement"]["misplaced_bytes"] == 0


@pytest.mark.soak
def test_writes_spill_from_a_full_tier_and_move_back(start_cluster):
    small = {"label": "ssd", "capacity": "16MiB"}
    cluster = start_with(start_cluster, [small, small, *labelled("hdd", "hdd")])
    policy(cluster, "/", "copies=2", "on=ssd")
    mount = cluster.mount()
    write(mount, "first", 18 * MIB)
    wait_problem(cluster, "ssd is full")
    data = write(mount, "second", 4 * MIB)
    assert ("hdd", "hdd") in places_of(cluster, "/second")
    (mount / "first").unlink()
    wait_places(cluster, "/second", "ssd", "ssd")
    cluster.wait_healthy()
    assert (cluster.mount() / "second").read_bytes() == data


def test_a_distant_copy_follows_and_crosses_once_at_its_own_rate(start_cluster):
    rate = 2 * MIB
    cluster = start_with(start_cluster, [{"zone": zone} for zone in ("east", "west") * 2],
                         zone_rate=rate, seal_time="1h")
    policy(cluster, "/", "copies=4", "on=@east,@west", "lag=1h")
    wait_until(lambda: not zones_with(cluster, "sole_metalog"), "the metalog to be in both zones")
    mount = cluster.mount("zone=west")
    write(mount, "small", 1000)
    assert places_of(cluster, "/small", "zone") == {("west", "west")}
    status = cluster.wait_healthy()
    assert status["placement"]["behind_bytes"] == 1000
    assert [(zone["name"], zone["can_be_lost"], zone["sole_bytes"])
            for zone in status["zones"]] == [("east", True, 0), ("west", False, 1000)]
    shown = gfsfs("status", cluster.target(), status=None).stdout
    assert "west cannot be lost now" in shown and "Behind  1000 B" in shown

    policy(cluster, "/", "lag=2s")
    began = time.monotonic()
    data = write(mount, "file", 5 * MIB)
    wait_places(cluster, "/file", "east", "east", "west", "west", key="zone")
    assert time.monotonic() - began > (len(data) - 3 * MIB) / rate  # less the first batches
    crossed = sum(scrape(server)[CROSSED] for server in cluster.chunkservers)
    assert len(data) <= crossed < 1.05 * len(data)
    wait_until(lambda: scrape(cluster.master)['gfsfs_cluster_tolerated_failures{domain="zone"}'],
               "either zone to be dispensable")

    east = cluster.chunkservers[::2]
    for server in east:
        server.stop()
        wait_dead(cluster, server)
    write(mount, "alone", 1000)
    wait_problem(cluster, "copies are late for the zones")
    assert scrape(cluster.master)["gfsfs_cluster_zone_behind_seconds"] >= 2
    for server in east:
        server.start()
    wait_places(cluster, "/alone", "east", "east", "west", "west", key="zone")

    policy(cluster, "/", "lag=0")
    waited = write(cluster.mount("zone=west"), "waited", 1000)
    for server in cluster.chunkservers[1::2]:
        server.kill()
    reader = cluster.mount("zone=east")
    assert (reader / "waited").read_bytes() == waited and (reader / "file").read_bytes() == data


def test_a_zone_can_be_lost_only_while_another_has_the_metalog(start_cluster):
    cluster = start_with(start_cluster, [{"zone": "east", "rack": rack} for rack in "ab"], copies=2)
    wait_until(lambda: cluster.status()["metalog"]["copies"] == 2, "the metalog")
    west = cluster.add_chunkserver(zone="west")
    wait_until(lambda: zones_with(cluster, "can_be_lost") == ["east", "west"], "it to move")
    assert west.address in cluster.status()["metalog"]["holders"]
    west.stop()
    wait_until(lambda: zones_with(cluster, "sole_metalog") == ["east"], "it to be in one zone")
    shown = gfsfs("status", cluster.target(), status=None).stdout
    assert "east cannot be lost now: no other zone has the metalog" in shown


def test_the_last_server_of_a_needed_zone_is_drained_only_by_force(start_cluster):
    cluster = start_with(start_cluster, [{"zone": zone} for zone in ("east", "east", "west")],
                         copies=2)
    policy(cluster, "/", "on=@east,@west")
    write(cluster.mount(), "file", 1000)
    west = cluster.chunkservers[2]
    for command in (["drain", cluster.target(), west.address],
                    ["disk", "drain", cluster.target(), west.address, west.data]):
        assert "needs 1 host in the zone west" in gfsfs(*command, status=1).stderr
    gfsfs("drain", cluster.target(), west.address, "--force")
    wait_problem(cluster, "has spilled")


@pytest.mark.parametrize("compress", ["none", "zstd"])
def test_a_mount_reads_the_fragments_in_its_zone_if_they_suffice(start_cluster, compress):
    cluster = start_with(start_cluster, [{"zone": zone} for zone in ("east", "west") * 2],
                         encode_delay="100ms")
    assert "losing the zone east would lose data" in gfsfs(
        "policy", cluster.target(), "ec=3+1", "on=@east,@west").stderr
    policy(cluster, "/", "ec=2+2", f"compress={compress}")
    data = random.Random(1).randbytes(MIB).hex().encode()
    (cluster.mount() / "file").write_bytes(data)
    wait_applied(cluster)
    east, west = cluster.chunkservers[::2], cluster.chunkservers[1::2]

    def spares(mount, others):
        mount.remount()
        before = sum(scrape(server)[SERVED] for server in others)
        assert (mount / "file").read_bytes() == data
        return sum(scrape(server)[SERVED] for server in others) == before

    for zone, others in ("east", west), ("west", east):
        mount = cluster.mount(f"zone={zone}")
        wait_until(lambda: spares(mount, others), "a read that no slow server sends abroad")
    mount = cluster.mount("zone=west")
    west[0].kill()
    assert (mount / "file").read_bytes() == data


def test_what_is_moved_or_cloned_to_a_wider_policy_is_behind_at_once(start_cluster):
    cluster = start_with(start_cluster, [{"zone": zone} for zone in ("east", "west")], copies=1,
                         heartbeat_interval="500ms", suspect_time="1m", dead_time="2m")
    mount = cluster.mount()
    (mount / "wide").mkdir()
    policy(cluster, "/", "on=@east")
    policy(cluster, "/wide", "copies=2", "on=@east,@west")
    sizes = {"mv": 70000, "cp": 90000}
    for command, size in sizes.items():
        writer = cluster.mount()  # for a chunk of its own
        write(writer, command, size)
    cluster.chunkservers[1].pause()
    behind = 0
    for command, size in sizes.items():
        run(command, mount / command, mount / "wide")
        behind += size
        began = time.monotonic()
        counted = cluster.status()["placement"]["behind_bytes"]
        assert counted == behind or time.monotonic() - began >= 0.5  # status waits no longer
        wait_until(lambda: cluster.status()["placement"]["behind_bytes"] == behind, "the count")
    cluster.chunkservers[1].resume()


@pytest.mark.soak
def test_a_restart_of_the_master_keeps_the_seconds_behind(start_cluster):
    cluster = start_with(start_cluster, [{"zone": zone} for zone in ("east", "west")], copies=1)
    policy(cluster, "/", "copies=2", "on=@east,@west", "lag=1h")
    cluster.chunkservers[1].stop()
    write(cluster.mount("zone=east"), "file", 1000)
    wait_until(lambda: cluster.status()["placement"]["behind_ms"] > 12000, "the lag to grow")
    cluster.master.kill()
    cluster.master.start()
    assert wait_until(lambda: cluster.status()["placement"]["behind_ms"], "the count") > 7000


def test_a_chunk_that_many_mounts_read_has_more_copies_while_they_do(start_cluster):
    cluster = start_cluster(3, **{**QUICK, "chunk_size": "8MiB"}, hot_readers=1, hot_time="1s")
    policy(cluster, "/", "copies=1")
    mounts = [cluster.mount("read_cache=1MiB") for _ in range(5)]
    data = write(mounts[0], "file", 4 * MIB)
    [chunk] = chunks_of(cluster, "/file")

    def read_everywhere():
        readers = [open(mount / "file", "rb", buffering=0) for mount in mounts]
        for offset in range(0, len(data), MIB):
            for file in readers:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
                assert os.pread(file.fileno(), MIB, offset) == data[offset:offset + MIB]
        for file in readers:
            file.close()
        return True

    def copies():
        return len(holders(cluster, chunk))

    wait_until(lambda: read_everywhere() and copies() == 3, "the chunk to be on every server")
    assert cluster.status()["chunks"]["degraded"] == 0
    before = {server: scrape(server)[SERVED] for server in cluster.chunkservers}
    wait_until(lambda: read_everywhere() and all(
        scrape(server)[SERVED] > served for server, served in before.items()),
        "the mounts to read from the new copies")
    wait_until(lambda: copies() == 1 and cluster.status()["chunks"]["hot"] == 0,
               "the extra copies to go")
    read_everywhere()


@pytest.mark.parametrize("flag, cause", [
    ("--label=any", "is not a label"),
    ("--disk-label=ssd", "is not DIR=LABEL"),
    ("--disk-label=/srv=s/d", "is not a label"),
])
def test_a_bad_label_stops_the_chunkserver_with_the_cause(scratch, flag, cause):
    refused = run(program("gfsfs-chunkd"), "--data", scratch / "data", "--master", "127.0.0.1:1",
                  flag, status=None)
    assert refused.returncode != 0 and cause in refused.stderr


def test_a_zone_that_no_policy_can_name_works_with_a_warning(start_cluster):
    cluster = start_with(start_cluster, [{"zone": "us west"}, {"zone": "east"}], copies=2)
    assert zones_with(cluster, "servers") == ["east", "us west"]
    assert ["no policy can name" in server.log() for server in cluster.chunkservers] == \
        [True, False]
