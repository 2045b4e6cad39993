"""Files of very many extents: they can be read, at a cost that is counted in requests."""
import os
import random
import time

import pytest

from harness import Background, gfsfs, run, wait_until
from stalling import STEADY, ask

KIB = 1 << 10
FIELD, RECORD = b"abcd", 16


@pytest.fixture
def quiet(start_cluster):
    """A cluster that moves no bytes, and whose mounts seldom poll."""
    return start_cluster(compaction=False, **STEADY)


def write_fields(path, count, offsets=None):
    """One field in each record, with holes between. Returns the file's bytes."""
    content = bytearray(count * RECORD)
    with open(path, "wb", buffering=0) as file:
        file.truncate(len(content))
        for index in offsets or range(count):
            field = index.to_bytes(len(FIELD), "big")
            os.pwrite(file.fileno(), field, index * RECORD)
            content[index * RECORD:index * RECORD + len(field)] = field
    return content


def multiply(path, content, times):
    """Doubles the file with shared extents, which is much quicker than writing them."""
    with open(path, "r+b", buffering=0) as file:
        for _ in range(times):
            done, size = 0, len(content)
            while done < size:
                done += os.copy_file_range(file.fileno(), file.fileno(), size - done, done,
                                           size + done)
            content = content * 2
    return content


class Cost:
    """The requests that a mount makes within a `with`."""

    def __init__(self, mount):
        self.mount = mount

    def __enter__(self):
        self.before = self.mount.counters()
        return self

    def __exit__(self, *_):
        after = self.mount.counters()
        self.master = after.master_requests - self.before.master_requests
        self.chunks = after.chunk_reads - self.before.chunk_reads


def extents_of(cluster, path):
    found, start = [], 0
    while start < 1 << 62:
        page = ask(cluster, "/v1/extents", {"from": start}, ino=path.stat().st_ino)["inodes"][0]
        found += page.get("extents", [])
        start = page["mapped_to"]
    return found


def read_at_random(fd, content, count, seed=1):
    chance = random.Random(seed)
    for _ in range(count):
        at = chance.randrange(len(content) - 64)
        assert os.pread(fd, 64, at) == content[at:at + 64]


@pytest.mark.plain
def test_a_file_of_tiny_pieces_is_read_by_every_path(quiet, scratch):
    writer = quiet.mount()
    (writer / "d").mkdir()
    content = multiply(writer / "d/f", write_fields(writer / "d/f", 2200), 5)  # 70,400 pieces
    gfsfs("snapshot", "create", writer / "d", "s")
    for mount, path in ((writer, "d/f"), (quiet.mount("metadata_cache=64KiB"), "d/f"),
                        (quiet.mount(), "d/.snapshots/s/f")):
        with Cost(mount) as cost:
            assert (mount / path).read_bytes() == content
        assert cost.chunks < 50
        assert cost.master < (2000 if "metadata_cache=64KiB" in mount.options else 150)
    gfsfs("get", quiet.target("/d/f"), scratch / "got")
    assert (scratch / "got").read_bytes() == content
    reader = quiet.mount()
    with open(reader / "d/f", "rb", buffering=0) as file, Cost(reader) as cost:
        for index in range(0, 70400, 97):
            assert os.lseek(file.fileno(), index * RECORD, os.SEEK_HOLE) == index * RECORD + 4
            assert os.lseek(file.fileno(), max(index * RECORD - 9, 0), os.SEEK_DATA) == index * 16
    assert cost.master < 50


def test_a_confined_mount_reads_neighbouring_pieces_with_one_grant(quiet):
    writer = quiet.mount()
    (writer / "team").mkdir()
    order = random.Random(1).sample(range(3000), 3000)
    content = write_fields(writer / "team/f", 3000, order)
    confined = quiet.mount(path="/team", credentials=quiet.token("read", "/team"))
    with Cost(confined) as cost:
        assert (confined / "f").read_bytes() == content
    assert cost.master + cost.chunks < 1000


def test_cached_extents_outlast_changes_from_any_mount(quiet):
    writer, reader = quiet.mount(), quiet.mount("direct_io", "metadata_cache=1MiB")
    content = multiply(writer / "f", write_fields(writer / "f", 1000), 4)
    with open(reader / "f", "r+b", buffering=0) as ours, open(writer / "f", "r+b", 0) as theirs:
        def write(file, at, data):
            os.pwrite(file.fileno(), data, at)
            os.fsync(file.fileno())
            content[at:at + len(data)] = data

        def punch():
            run("fallocate", "--punch-hole", "--offset", "999", "--length", "5000", writer / "f")
            content[999:5999] = bytes(5000)

        def cut_and_grow():
            theirs.truncate(len(content) - 3000)
            theirs.truncate(len(content))
            content[-3000:] = bytes(3000)

        def clone():
            assert os.copy_file_range(theirs.fileno(), theirs.fileno(), 3000, 20001, 70000) == 3000
            content[70000:73000] = content[20001:23001]

        def take_turns():
            for at in range(100_000, 100_400, 40):
                write(ours if at % 80 else theirs, at, os.urandom(50))

        with Cost(reader) as cold:
            assert os.pread(ours.fileno(), len(content), 0) == content
        assert cold.master >= 8
        for change in (lambda: write(ours, 77, b"ours" * 9), lambda: write(theirs, 5, b"them" * 9),
                       punch, cut_and_grow, clone, take_turns,
                       lambda: write(theirs, len(content), b"more")):
            change()
            with Cost(reader) as cost:
                assert os.pread(ours.fileno(), len(content) + 1, 0) == content
            assert cost.master <= 4


def test_extents_are_right_after_the_master_has_forgotten_the_changes(quiet):
    writer, reader = quiet.mount(), quiet.mount("direct_io")
    content = write_fields(writer / "f", 500)
    assert (reader / "f").read_bytes() == content
    for at in (100, 200):
        with open(writer / "f", "r+b") as file:
            os.pwrite(file.fileno(), b"changed", at)
        content[at:at + 7] = b"changed"
        if at == 100:
            quiet.master.restart()
    assert (reader / "f").read_bytes() == content


def test_an_open_file_keeps_within_the_cache_and_keeps_what_is_used(quiet):
    writer, small = quiet.mount(), quiet.mount("direct_io", "metadata_cache=256KiB")
    content = multiply(writer / "f", write_fields(writer / "f", 1000), 4)
    with open(small / "f", "rb", buffering=0) as file:
        for seed in range(20):
            read_at_random(file.fileno(), content, 10, seed)
            with Cost(small) as hot:
                read_at_random(file.fileno(), content[:2 * KIB], 10)
            assert small.counters().cached_bytes <= 256 * KIB
        assert hot.master <= 1


def test_reads_end_while_two_mounts_keep_committing(quiet):
    first, second = quiet.mount("direct_io", "metadata_cache=64KiB"), quiet.mount()
    content = multiply(first / "f", write_fields(first / "f", 1000), 3)
    reading = True

    def commit(mount):
        with open(mount / "f", "r+b", buffering=0) as file:
            while reading:
                at = random.randrange(len(content) - 8)
                os.pwrite(file.fileno(), content[at:at + 8], at)
                os.fsync(file.fileno())

    writers = [Background(commit, mount) for mount in (first, second)]
    try:
        for _ in range(3):
            assert (first / "f").read_bytes() == content
    finally:
        reading = False
    for writer in writers:
        writer.result()


def test_moved_bytes_do_not_cost_the_rest_of_the_map(start_cluster):
    cluster = start_cluster(gc_delay="200ms", seal_time="500ms", **STEADY)
    writer, reader = cluster.mount(), cluster.mount("direct_io", "metadata_cache=1MiB")
    content = multiply(writer / "f", write_fields(writer / "f", 1000), 4)
    writer.remount()
    with open(writer / "f", "ab") as file:
        file.write(tail := os.urandom(5000))
    (writer / "filler").write_bytes(os.urandom(500 * KIB))
    writer.remount()
    chunk = extents_of(cluster, writer / "f")[-1]["chunk"]
    with open(reader / "f", "rb", buffering=0) as file:
        assert os.pread(file.fileno(), len(content), 0) == content
        os.lseek(file.fileno(), len(content), os.SEEK_DATA)
        (writer / "filler").unlink()
        wait_until(lambda: not cluster.call("/v1/locate", chunks=[chunk]).get("chunks") and not any(
            any(server.data.rglob(f"{chunk}*")) for server in cluster.chunkservers),
            "the tail's chunk to be cleaned away")
        with Cost(reader) as cost:
            assert os.pread(file.fileno(), len(tail), len(content)) == tail
            assert os.pread(file.fileno(), len(content), 0) == content
        assert cost.master <= 8 and cost.chunks > 0


@pytest.mark.parametrize("options", ["", "writebehind"])
def test_small_writes_in_any_order_become_few_extents(quiet, options):
    mount = quiet.mount(options)
    content = bytearray(os.urandom(60 * 10))
    places = random.Random(1).sample(range(0, len(content), 10), 60)

    def write_within_one_buffer():
        with open(mount / "f", "w+b", buffering=0) as file:
            before, began = mount.counters().chunk_appends, time.monotonic()
            for at in places:
                os.pwrite(file.fileno(), content[at:at + 13], at)
            # Under write-behind, two buffers can share one append.
            quick = time.monotonic() - began < 0.29
            assert os.pread(file.fileno(), len(content), 0) == content
            os.fsync(file.fileno())
            return quick and mount.counters().chunk_appends == before + 1

    wait_until(write_within_one_buffer, "the writes to come quickly enough")
    assert len(extents_of(quiet, mount / "f")) == 1
    assert (quiet.mount() / "f").read_bytes() == content


def test_merging_stores_no_byte_between_the_writes(a, b):
    (a / "f").write_bytes(bytes(1000))
    with open(a / "f", "r+b", buffering=0) as one, open(b / "f", "r+b", buffering=0) as other:
        assert one.read() == other.read() == bytes(1000)
        for at in range(998, -1, -2):
            os.pwrite(one.fileno(), b"a", at)
            os.pwrite(other.fileno(), b"b", at + 1)
    assert (a / "f").read_bytes() == (b / "f").read_bytes() == b"ab" * 500
