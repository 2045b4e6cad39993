"""compress=zstd: converting, reading in every way, damage, and kills on the way."""
import errno
import json
import os
import random

import pytest

from coding import forms_of, fragments_of, policy, start_coding, wait_applied, wait_only
from compressing import FRAME, frames_in, log_lines, size_at_level_3, source_files
from harness import Background, errno_of, gfsfs, wait_until
from healing import (BLOCK, MIB, PAYLOAD, chunks_of, copies_on, damage, forge, holders, placement,
                     wait_restored, wait_settled)
from scraping import scrape

TEXT = log_lines(3 * MIB + 12345)


def compressed(cluster, path):
    return {chunk["compressed"] for chunk in placement(cluster, path)["chunks"]}


def on_disk(server):
    return sum(path.stat().st_size for path in copies_on(server).values())


def store_compressed(cluster, mount, data, *words):
    """Writes /file, and returns once it is compressed and in no cache."""
    policy(cluster, "/", "compress=zstd", *words)
    (mount / "file").write_bytes(data)
    mount.remount()
    assert wait_applied(cluster)["compressed_bytes"] == len(data)
    wait_only(cluster, "/file")


def read_at(path, offset, length):
    fd = os.open(path, os.O_RDONLY | os.O_DIRECT)
    try:
        return os.pread(fd, length, offset)
    finally:
        os.close(fd)


def check_reads(path, data):
    chance = random.Random(1)
    for _ in range(20):
        at, length = chance.randrange(len(data)), chance.choice([1, BLOCK, FRAME, 300000])
        assert read_at(path, at, length) == data[at:at + length]
    assert path.read_bytes() == data


def ino_of(cluster, path):
    return cluster.call("/v1/resolve", path=path)["inodes"][0]["attr"]["ino"]


def grant_for(cluster, path, token=None):
    return cluster.call("/v1/extents", ino=ino_of(cluster, path), grant=True,
                        credentials=token)["grants"][0]


def fetch(server, chunk, grant, first, count, manner):
    return server.request(
        "GET", f"/v1/chunks/{chunk}?slice={first}&count={count}&grant={grant['text']}{manner}")


def payloads_of_format_1(body):
    return b"".join(body[at:at + PAYLOAD] for at in range(0, len(body), BLOCK))


def test_what_is_there_is_converted_both_ways_and_the_saving_is_shown(start_cluster):
    cluster, mount = start_coding(start_cluster, 3, chunk_size="4MiB")
    (mount / "logs").mkdir()
    (mount / "logs/a").write_bytes(TEXT)
    with open(mount / "logs/a", "rb") as source, open(mount / "logs/clone", "wb") as clone:
        assert os.copy_file_range(source.fileno(), clone.fileno(), len(TEXT)) == len(TEXT)
    gfsfs("snapshot", "create", cluster.target("/logs"), "before")
    gfsfs("quota", cluster.target("/logs"), "--bytes", "7MiB")
    mount.remount()
    assert policy(cluster, "/logs", "compress=zstd")["policy"] == "copies=3 compress=zstd"
    progress = wait_applied(cluster, "/logs")
    wait_only(cluster, "/logs/a")  # so the clone and the snapshot share its chunks
    saved = placement(cluster, "/logs/a")["saved_bytes"]
    assert on_disk(cluster.chunkservers[0]) == len(TEXT) - saved + 3 * BLOCK  # header, checksums
    assert len(TEXT) - saved <= 1.15 * size_at_level_3(TEXT)
    assert (progress["compressed_bytes"], progress["saved_bytes"]) == (2 * len(TEXT), 2 * saved)
    usage = json.loads(gfsfs("du", cluster.target("/logs"), "--json").stdout)
    assert (usage["bytes"], usage["saved_bytes"]) == (2 * len(TEXT), 2 * saved)
    assert abs(cluster.status()["chunks"]["saved_bytes"] - saved) < 2 * BLOCK
    assert scrape(cluster.master)["gfsfs_cluster_compression_saved_bytes"] > 2 * MIB
    for command, path, words in [("du", "/logs", "saved by compression"),
                                 ("where", "/logs/a", "compression saves"),
                                 ("policy", "/logs", "compressed, which saves"),
                                 ("status", "/", "by compression, which stores")]:
        assert words in gfsfs(command, cluster.target(path)).stdout
    assert errno_of((mount / "logs/more").write_bytes, TEXT) == errno.EDQUOT
    (mount / "logs/more").unlink()

    cluster.master.restart()
    check_reads(mount / "logs/a", TEXT)
    changed = TEXT[:70000] + b"changed" + TEXT[70007:2 * MIB] + b"appended"
    with open(mount / "logs/a", "r+b", 0) as file:
        os.pwrite(file.fileno(), b"changed", 70000)
        file.truncate(2 * MIB)
        os.pwrite(file.fileno(), b"appended", 2 * MIB)
    mount.remount()
    check_reads(mount / "logs/a", changed)

    policy(cluster, "/logs", "compress=none")
    assert wait_applied(cluster, "/logs")["compressed_bytes"] == 0
    mount.remount()
    assert (mount / "logs/a").read_bytes() == changed
    assert (mount / "logs/clone").read_bytes() == TEXT
    assert (mount / "logs/.snapshots/before/a").read_bytes() == TEXT
    assert cluster.status()["chunks"]["saved_bytes"] == 0
    gfsfs("fsck", cluster.target())


def test_the_policy_is_inherited_and_matched_and_random_bytes_stay_where_they_are(start_cluster):
    cluster, mount = start_coding(start_cluster, 3)
    assert "zstd" in gfsfs("policy", cluster.target(), "compress=gzip", status=2).stderr
    noise = random.Random(1).randbytes(2 * MIB)
    (mount / "all/except").mkdir(parents=True)
    policy(cluster, "/all", "compress=zstd")
    policy(cluster, "/all/except", "compress=none")
    policy(cluster, "/", "compress=zstd", "--match", "*.log")
    (mount / "aging").mkdir()
    policy(cluster, "/aging", "after=1s", "compress=zstd")
    wanted = {"aging/e": True, "all/a": True, "all/except/b": False, "c.log": True,
              "d.txt": False}
    for name in wanted:
        (mount / name).write_bytes(TEXT[:200000])
    mount.remount()
    wait_until(lambda: compressed(cluster, "/aging/e") == {True}, "the rule by age")
    wait_applied(cluster)
    assert {name: compressed(cluster, f"/{name}") for name in wanted} == {
        name: {value} for name, value in wanted.items()}

    (mount / "noise").write_bytes(noise)
    mount.remount()
    before = chunks_of(cluster, "/noise")
    policy(cluster, "/noise", "compress=zstd")
    assert wait_applied(cluster, "/noise")["compressed_bytes"] == 0
    assert chunks_of(cluster, "/noise") == before
    wait_only(cluster, "/noise", *(f"/{name}" for name in wanted))
    assert cluster.status()["work"]["failed_jobs"] == 0
    for server in cluster.chunkservers:  # so that it could not be tried again
        server.pause()
    cluster.master.restart()
    assert not any("compress" in line for line in policy(cluster, "/noise")["waiting"])


def test_small_files_shrink_and_dead_bytes_come_back(start_cluster, scratch):
    cluster, mount = start_coding(start_cluster, 3, compaction="true")
    files = source_files()[:150]
    policy(cluster, "/", "compress=zstd")
    for number, data in enumerate(files):
        (mount / str(number)).write_bytes(data)
    mount.remount()
    wait_applied(cluster)

    def takes_under_half_of(data):
        wait_until(lambda: cluster.status()["chunks"]["stored_bytes"] < sum(map(len, data)) / 2,
                   "the chunks to shrink")
    takes_under_half_of(files)
    for number in range(len(files)):
        if number % 3:
            (mount / str(number)).unlink()
    takes_under_half_of(files[::3])
    cached = cluster.mount(f"cache_dir={scratch}/cache")
    gfsfs("warm", cached.path)
    cached.remount()
    assert [(cached / str(number)).read_bytes() for number in range(0, 150, 3)] == files[::3]


def test_it_is_encoded_after_it_is_compressed_and_every_reader_gets_it(start_cluster):
    cluster, mount = start_coding(start_cluster, 4, chunk_size="4MiB")
    (mount / "team").mkdir()
    store_compressed(cluster, mount, TEXT, "ec=2+2")
    assert forms_of(cluster, "/file") == {"ec=2+2"}
    assert cluster.status()["work"]["encoded_chunks"] == 1
    for server in cluster.chunkservers:  # half of it, a header and padding
        assert on_disk(server) <= 1.15 * size_at_level_3(TEXT) / 2 + 2 * BLOCK
    os.link(mount / "file", mount / "team/file")
    confined = cluster.mount(path="/team", credentials=cluster.token(path="/team"))
    (chunk,), fragments = chunks_of(cluster, "/file"), fragments_of(cluster, "/file")
    whole = fragments[0][1].read_bytes()
    damage(fragments[0][1], 3)
    fragments[1][0].kill()
    check_reads(mount / "file", TEXT)
    check_reads(confined / "file", TEXT)
    wait_restored(fragments[0][1], whole)
    status, body = fetch(fragments[3][0], chunk, grant_for(cluster, "/file"), 700, 512, "")
    assert status == 200 and payloads_of_format_1(body).rstrip(b"\0") == TEXT[700 * PAYLOAD:]

    fragments[1][0].start()
    policy(cluster, "/", "compress=none")
    assert wait_applied(cluster)["compressed_bytes"] == 0
    mount.remount()
    assert forms_of(cluster, "/file") == {"ec=2+2"} and (mount / "file").read_bytes() == TEXT


def test_a_token_for_a_subtree_sees_nothing_else_of_a_frame(start_cluster):
    cluster, mount = start_coding(start_cluster, 3)
    policy(cluster, "/", "compress=zstd")
    (mount / "ours").mkdir()
    ours = b"ours " * 30000
    for name, data in ("before", b"SECRET" * 999), ("ours/file", ours), ("after", b"SECRET" * 999):
        (mount / name).write_bytes(data)
    mount.remount()
    wait_applied(cluster)
    (chunk,), server = chunks_of(cluster, "/ours/file"), cluster.chunkservers[0]
    assert chunks_of(cluster, "/before") == chunks_of(cluster, "/after") == [chunk]
    token = cluster.token(path="/ours")
    grant = grant_for(cluster, "/ours/file", token)
    first, last = grant["from"] // BLOCK, (grant["to"] - 1) // BLOCK

    status, body = fetch(server, chunk, grant, first, last - first + 1, "&format=2&frames=1")
    head, middle, tail = frames_in(body)
    assert len(middle[2]) < 1000  # all ours, and so still compressed
    assert head[2].lstrip(b"\0") == ours[:FRAME - grant["from"]]
    assert tail[2].rstrip(b"\0") == ours[2 * FRAME - grant["from"]:]
    first, last = grant["from"] // PAYLOAD, (grant["to"] - 1) // PAYLOAD
    status, body = fetch(server, chunk, grant, first, last - first + 1, "")
    assert payloads_of_format_1(body).strip(b"\0") == ours
    assert fetch(server, chunk, grant, first, 1, "&format=2")[0] == 403  # as it is stored
    assert fetch(server, chunk, grant, 0, 1, "&format=2&frames=1")[0] == 403
    everything = grant_for(cluster, "/before")
    assert fetch(server, chunk, everything, 0, 1, "&frames=1")[0] == 400
    assert fetch(server, chunk, everything, 0, 9999, "&format=2&frames=1")[0] == 400
    assert (cluster.mount(path="/ours", credentials=token) / "file").read_bytes() == ours


def test_damaged_frames_are_mended_and_never_read_as_bytes(start_cluster):
    cluster, mount = start_coding(start_cluster, 3)
    data = TEXT[:900000]
    store_compressed(cluster, mount, data)
    (chunk,) = chunks_of(cluster, "/file")
    paths = [copies_on(server)[chunk] for server in cluster.chunkservers]
    whole, slices = paths[0].read_bytes(), int(paths[0].name.split(".")[1])

    def read_and_mend():
        mount.remount()
        assert (mount / "file").read_bytes() == data
        gfsfs("fsck", cluster.target(), status=None)
        for path in paths:
            wait_restored(path, whole)
        wait_settled(cluster)
    for number, path in enumerate(paths):  # no copy has all of the first frame, or of the index
        damage(path, number % 2)
        damage(path, slices - 1 - number % 2)
    read_and_mend()
    for path in paths[:2]:  # only the frame's own checksum can tell
        forge(path, 5)
    read_and_mend()

    for path in paths:
        damage(path, 20)
    mount.remount()
    assert errno_of((mount / "file").read_bytes) == errno.EIO
    assert read_at(mount / "file", len(data) - FRAME, FRAME) == data[-FRAME:]
    report = json.loads(gfsfs("fsck", cluster.target(), "--json", status=1).stdout)
    assert [(file["path"], file["lost"]) for file in report["files"]] == [("/file", True)]


def test_wrong_bytes_in_one_copy_do_not_get_into_the_compressed_chunk(start_cluster):
    cluster, mount = start_coding(start_cluster, 3)
    (mount / "file").write_bytes(TEXT)
    mount.remount()
    wait_settled(cluster)
    for number, chunk in enumerate(chunks_of(cluster, "/file")):
        forge(copies_on(holders(cluster, chunk)[number % 3])[chunk], 1)
    policy(cluster, "/", "compress=zstd")
    assert wait_applied(cluster)["compressed_bytes"] == len(TEXT)
    assert (mount / "file").read_bytes() == TEXT


@pytest.mark.parametrize("words, kills", [
    ([], 4), pytest.param([], 40, marks=pytest.mark.soak),
    pytest.param(["ec=2+1"], 40, marks=pytest.mark.soak)])
def test_kills_during_conversions_lose_nothing_and_leave_nothing(start_cluster, request, words,
                                                                 kills):
    cluster, mount = start_coding(start_cluster, 4, compaction="true")
    chance, model = random.Random(request.config.getoption("--seed")), bytearray(TEXT * 2)
    (mount / "file").write_bytes(model)
    mount.remount()
    reader = cluster.mount()
    wait_settled(cluster)

    def is_converting():
        return any(row["jobs"] for row in cluster.status()["servers"])
    for number in range(kills):
        policy(cluster, "/", f"compress={'none' if number // 2 % 2 else 'zstd'}", *words)
        wait_until(lambda: is_converting() or policy(cluster, "/")["done"], "the conversion")
        reading = Background((reader / "file").read_bytes)
        victim = chance.choice(cluster.chunkservers) if number % 2 == 0 else cluster.master
        victim.restart()
        assert reading.result() == model
        at = chance.randrange(len(model) - 9000)
        model[at:at + 9000] = log_lines(9000, number)
        with open(mount / "file", "r+b", 0) as file:
            os.pwrite(file.fileno(), model[at:at + 9000], at)
    policy(cluster, "/", "compress=zstd", *words)
    mount.remount()
    assert wait_applied(cluster)["compressed_bytes"] == len(model)
    assert (mount / "file").read_bytes() == model
    wait_only(cluster, "/file")
    cluster.wait_healthy()
    gfsfs("fsck", cluster.target())
