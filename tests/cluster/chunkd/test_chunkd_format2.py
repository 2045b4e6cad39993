"""Chunks of format 2 on a chunkserver: their files, their checksum blocks, and their jobs."""
import base64
import os
import re
import struct

import pytest

from chunkd_rig import (crc32c, frame, hex_id, payload_of, rig_fixture, sha256_of,  # noqa: F401
                        slices_of, spoil, under_strace)
from granting import READ_RANGE
from harness import run, wait_until
from layout import BLOCK, FORMAT_2, GROUP, checksum_offset, slice_offset

CHUNK = FORMAT_2 | 7
SIZE = BLOCK + 4


def sealed_file(chunk, payload):
    """As docs/internals/chunk-format.md lays it out."""
    slices = frame(chunk, payload)
    file = frame(chunk, b"gfsfs chunk\n" + struct.pack("<IQQ", 2, 0xC1, chunk), 2**32 - 1, 4092)
    for group, start in enumerate(range(0, len(slices), GROUP * SIZE)):
        starts = range(start, min(start + GROUP * SIZE, len(slices)), SIZE)
        checksums = b"".join(slices[at + BLOCK:at + SIZE] for at in starts)
        file += 2 * frame(chunk, checksums, 2**32 - 2 - group, 4092)
        file += b"".join(slices[at:at + BLOCK] for at in starts)
    return file


def overwrite(path, offset, data):
    with path.open("r+b") as file:
        os.pwrite(file.fileno(), data, offset)


def test_sealed_copies_are_equal_however_their_appends_came(rig):
    head, tail, copier = rig.add_many(3)
    for first, count in (510, 5), (0, 1), (1, 509), (515, 1), (516, 600), (1116, 1), (1117, 2):
        assert head.put(CHUNK, count, first, chain=[tail]) == {}
    assert tail.get(CHUNK) == slices_of(CHUNK, 1119)
    payload = payload_of(CHUNK, 1116)
    for server in head, tail:
        assert server.run("seal", CHUNK, slices=1116) is None
        assert server.view.digests[CHUNK] == sha256_of(payload)
    assert copier.run("copy", CHUNK, [tail], slices=1116, sha256=sha256_of(payload)) is None
    for server in rig.servers:
        assert server.file(CHUNK).read_bytes() == sealed_file(CHUNK, payload)
    slices = frame(CHUNK, payload)
    for first, count in (0, 1), (511, 2), (3, 509), (3, 510), (512, 512), (1100, 99), (1116, 9):
        assert head.get(CHUNK, count, first) == slices[first * SIZE:(first + count) * SIZE]
    assert head.put(CHUNK + 1, 1, body=bytes(BLOCK))["error"] == "EINVAL"
    assert head.request("GET", f"{head.get_target(7, 1)}&format=2")[0] == 400


def test_an_append_writes_one_checksum_block_and_flushes_once(rig):
    server = rig.make()
    under_strace(server, "-e", "trace=pwrite64,pwritev,fdatasync", "-s", 0,
                 "-P", server.data / "chunks" / f"{hex_id(CHUNK)}.open")
    for index in range(4):
        assert server.put(CHUNK, 1, index) == {}
    trace = server.folder / "trace"
    wait_until(lambda: trace.read_text().count("fdatasync(") == 4)
    flushes = [[int(at) // BLOCK for at in re.findall(r", 4096, (\d+)", part)]
               for part in trace.read_text().split("fdatasync(")]
    assert flushes == [[0, 3, 1, 2], [4, 1], [5, 2], [6, 1], []]


@pytest.mark.parametrize("appends", [1, 2, 3])
def test_a_power_cut_that_tears_all_of_an_append_spares_those_before_it(rig, appends):
    server = rig.add()
    for index in range(appends):
        assert server.put(CHUNK, 3, 3 * index) == {}
    path = server.file(CHUNK)
    before = path.read_bytes()
    assert server.put(CHUNK, 3, 3 * appends) == {}
    server.kill()
    after = path.read_bytes()
    for at in range(0, len(after), BLOCK):
        if before[at:at + BLOCK] != after[at:at + BLOCK]:
            overwrite(path, at, os.urandom(BLOCK))
    server.join()
    assert server.get(CHUNK) == slices_of(CHUNK, 3 * appends)
    assert server.run("seal", CHUNK, slices=3 * appends) is None
    assert server.file(CHUNK).read_bytes() == sealed_file(CHUNK, payload_of(CHUNK, 3 * appends))


def test_a_lost_checksum_block_loses_no_slice_and_is_mended(rig):
    server, other = rig.add_many(2)
    whole = other.store(CHUNK, 600).read_bytes()
    path = server.store(CHUNK, 600)
    for which, junk in (0, bytes(BLOCK)), (1, os.urandom(BLOCK)), (0, os.urandom(BLOCK)), (1, b"x"):
        overwrite(path, checksum_offset(1, which), junk)
        assert server.get(CHUNK, 88, 512) == slices_of(CHUNK, 88, 512)
        assert server.run("verify", CHUNK) == "DAMAGED"
        assert server.view.chunks[CHUNK]["damaged"] == [512]
        assert server.run("copy", CHUNK, slices=600) is None  # from nobody else
        assert path.read_bytes() == whole
    overwrite(path, checksum_offset(0, 0), bytes(2 * BLOCK))
    assert server.run("copy", CHUNK, slices=600) == "DAMAGED"
    assert server.run("copy", CHUNK, [other], slices=600) is None
    assert path.read_bytes() == whole


def test_a_slice_in_the_wrong_place_or_chunk_fails_with_its_checksums(rig):
    server = rig.add()
    path, other = server.store(CHUNK, 1024), server.store(CHUNK + 1, 1024)
    group = (2 + GROUP) * BLOCK
    overwrite(path, BLOCK + group, path.read_bytes()[BLOCK:BLOCK + group])
    overwrite(other, BLOCK, path.read_bytes()[BLOCK:BLOCK + group])
    for chunk, first in (CHUNK, 512), (CHUNK + 1, 0):
        assert server.run("verify", chunk) == "DAMAGED"
        assert server.view.chunks[chunk]["damaged"][:3] == [first, first + 1, first + 2]


def test_zeros_go_ahead_only_of_appends_that_are_short_on_average(rig):
    server = rig.add()
    for index in range(70):
        assert server.put(CHUNK, 1, index) == {}
    assert server.file(CHUNK).stat().st_size > slice_offset(CHUNK, 80)
    first = 0
    for count in [16, 1, 9] * 4:
        assert server.put(CHUNK + 1, count, first) == {}
        first += count
    assert server.file(CHUNK + 1).stat().st_size == slice_offset(CHUNK, first)


def test_a_grant_for_a_range_gets_no_byte_or_checksum_beside_it(rig):
    server = rig.add()
    spoil(server.store(CHUNK, 90), 80)
    payload = payload_of(CHUNK, 90)
    for start, end in (BLOCK, 9 * BLOCK), (BLOCK + 1, 9 * BLOCK - 1), (5000, 70 * BLOCK + 1):
        grant = rig.master.sign(READ_RANGE, chunk=CHUNK, start=start, end=end)
        count = -(-end // BLOCK) - 1
        expected = frame(CHUNK, bytes(start - BLOCK) + payload[start:end], 1)
        assert server.fetch(CHUNK, count, 1, grant) == (200, expected)
        assert server.fetch(CHUNK, count + 1, 1, grant)[0] == 403
    grant = rig.master.sign(READ_RANGE, chunk=CHUNK, start=80 * BLOCK, end=80 * BLOCK + 1)
    body = server.fetch(CHUNK, 1, 80, grant)[1]
    assert body[:BLOCK] == bytes(BLOCK) and body != frame(CHUNK, bytes(BLOCK), 80)


@pytest.mark.parametrize("target", [9, FORMAT_2 | 9], ids=["format 1", "format 2"])
def test_compaction_takes_from_both_formats(rig, target):
    source, server = rig.add_many(2)
    payloads = {chunk: payload_of(chunk, 600) for chunk in (7, CHUNK, CHUNK + 1)}
    source.store(7, 600)
    source.store(CHUNK, 600)
    server.store(CHUNK + 1, 600)
    wanted = [(CHUNK, 8192, 4096), (7, 4000, 1_100_000), (CHUNK + 1, 511 * BLOCK + 1, 9000),
              (CHUNK, 1, 600 * BLOCK - 1)]
    ranges = [{"chunk": hex_id(chunk), "offset": offset, "length": length,
               "sources": [source.address]} for chunk, offset, length in wanted]
    assert server.run("compact", target, ranges=ranges) is None
    assert server.get(target) == frame(target, b"".join(
        payloads[chunk][offset:offset + length] for chunk, offset, length in wanted))
    assert server.run("verify", target) is None


@pytest.mark.parametrize("count, data", [(1, 2), (151, 2), (600, 16)])
def test_a_chunk_goes_to_fragments_of_format_1_and_comes_back_the_same(rig, count, data):
    source, server = rig.add_many(2)
    whole = source.store(CHUNK, count).read_bytes()
    payload = payload_of(CHUNK, count)
    fragments = range(11, 12 + data)
    stripe = {"chunk": hex_id(CHUNK), "slices": -(-len(payload) // 4092), "coding": data * 100 + 1,
              "fragments": [{"chunk": hex_id(each), "sources": [server.address]}
                            for each in fragments]}
    for job in [server.give("encode", each, [source], target=stripe) for each in fragments]:
        assert server.outcome(job) is None
    assert server.get(11, 1) == frame(11, payload[:4092])
    assert server.run("audit", 11, target=stripe, sha256=sha256_of(payload)) is None
    assert server.run("delete", 11) is None
    assert server.run("copy", CHUNK, stripes=[stripe], slices=count,
                      sha256=sha256_of(payload)) is None
    assert server.file(CHUNK).read_bytes() == whole

    start, end = len(payload) // 2 + 1, min(len(payload), len(payload) // 2 + 90_000)
    grant = rig.master.sign(READ_RANGE, chunk=CHUNK, start=start, end=end, coding=stripe["coding"],
                            slices=stripe["slices"],
                            fragments=[(each, [server.address]) for each in fragments])
    for size, argument in (4096, "&format=2"), (4092, ""):
        first = start // size
        target = source.get_target(CHUNK, -(-end // size) - first, first, grant)
        assert source.request("GET", f"{target}&rebuild=0{argument}") == (
            200, frame(CHUNK, bytes(start % size) + payload[start:end], first, size))


def test_a_partial_copy_has_wrong_checksums_for_what_it_lacks(rig):
    source, newcomer = rig.add_many(2)
    spoil(source.store(CHUNK, 600), 3, 599)
    assert newcomer.run("copy", CHUNK, [source], slices=600, partial=True) == "DAMAGED"
    assert newcomer.run("verify", CHUNK) == "DAMAGED"
    assert newcomer.view.chunks[CHUNK]["damaged"] == [3, 599]
    assert newcomer.get(CHUNK, 595, 4) == slices_of(CHUNK, 595, 4)


def test_a_folder_of_format_1_is_marked_before_it_holds_format_2_even_if_it_was_full(rig):
    server = rig.make()
    server.data.mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", server.data)
    try:
        server.join()
        server.store(7, 600)
        identity = server.data / "identity"
        new = identity.read_text()
        assert new.startswith("gfsfs chunkserver format 2\n")
        lines = new.replace("format 2", "format 1").partition("crc32c")[0]
        old = f"{lines}crc32c {crc32c(lines.encode()):08x}\n"
        for full in False, True:
            server.stop()
            identity.write_text(old)
            if full:
                run("cp", "/dev/zero", server.data / "filler", status=1)
            server.join()
            assert identity.read_text() == (old if full else new)
        assert server.get(7) == slices_of(7, 600)
        assert server.run("delete", 7) is None
        wait_until(lambda: server.disk_states() == ["ok"])
        assert server.put(CHUNK, 1) == {}
        assert identity.read_text() == new
        server.stop()
    finally:
        run("umount", "-l", server.data)


def put_noted(head, count, first, note, chain=(), chunk=CHUNK):
    text = base64.urlsafe_b64encode(note).decode().replace("=", ".")
    return head.request("PUT", f"{head.put_target(chunk, first, chain)}&note={text}",
                        slices_of(chunk, count, first))[0]


def fence(server, slices):
    """The note, the slice after its append, and how far the copy is intact."""
    assert server.run("fence", CHUNK, slices=slices) is None
    outcome = list(server.view.outcomes.values())[-1]
    return base64.b64decode(outcome["note"]), outcome["noted_end"], outcome["slices"]


def test_a_fence_ends_appends_and_finds_the_furthest_note_which_the_seal_removes(rig):
    head, tail = rig.add_many(2)
    longest = os.urandom(2036)
    assert put_noted(head, 511, 0, b"first", [tail]) == 200
    assert put_noted(head, 2, 512, longest, [tail]) == 200
    assert put_noted(head, 1, 511, b"overtaken", [tail]) == 200
    assert head.put(CHUNK, 1, 514, chain=[tail]) == {}
    assert fence(tail, 500) == (longest, 514, 514)
    assert head.put(CHUNK, 1, 515, chain=[tail])["error"] == "SEALED"

    head.join()
    spoil(head.file(CHUNK), 513)
    assert fence(head, 500) == (longest, 514, 513)
    assert tail.run("seal", CHUNK, slices=514) is None
    assert tail.file(CHUNK).read_bytes() == sealed_file(CHUNK, payload_of(CHUNK, 514))


def test_a_note_must_fit_and_a_fence_keeps_a_chunk_from_being_begun(rig):
    server, = rig.add_many(1)
    assert put_noted(server, 1, 0, bytes(2037)) == put_noted(server, 1, 0, b"x", chunk=7) == 400
    for text in ("a!b", "", "abcde", "a...", "ab.d", "ab..abcd", "abcd%0d%0aab", "ab%2Bd", "ab..",
                 "abd."):
        assert server.request("PUT", f"{server.put_target(CHUNK)}&note={text}",
                              slices_of(CHUNK, 1))[0] == 400
    assert server.run("fence", CHUNK) == "ENOENT"
    assert server.put(CHUNK, 1)["error"] == "SEALED"
