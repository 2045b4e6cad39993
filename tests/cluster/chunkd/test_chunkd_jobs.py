"""What a chunkserver tells the master, and what it does for it."""
import os

import pytest

from chunkd_rig import (PAYLOAD, SLICE, frame, hex_id, payload_of, rig_fixture,  # noqa: F401
                        sha256_of, slices_of, snapshot, spoil)
from harness import wait_until


def assert_whole(server, chunk, count):
    assert server.get(chunk) == slices_of(chunk, count)
    assert server.file(chunk).name == f"{hex_id(chunk)}.{count}.sealed"
    row = server.view.chunks[chunk]
    assert (row["slices"], row["sealed"], row["damaged"]) == (count, True, [])
    assert server.view.digests[chunk] == sha256_of(payload_of(chunk, count))


def test_heartbeats_describe_the_server_and_its_leaving(rig):
    server = rig.add(rack="r1", zone="z1", advertise="localhost", capacity="64MiB")
    server.put(7, 255)
    beat = server.next_beat()
    assert beat["server"]["address"] == "localhost:" + server.address.rpartition(":")[2]
    assert (beat["server"]["rack"], beat["server"]["zone"]) == ("r1", "z1")
    load = beat["load"]
    assert (load["total_bytes"], load["free_bytes"], load["chunks"]) == (64 << 20, 63 << 20, 1)
    assert 0 < load["memory"] < 1 and 0 <= load.get("cpu", 0) <= 1
    wait_until(lambda: any(beat["load"].get("network_rate") for beat in server.view.beats))
    server.stop()
    wait_until(lambda: any(beat.get("leaving") for beat in server.view.beats), "its last word")


def test_appends_send_no_heartbeat_but_damage_does(rig):
    rig.master.reply["heartbeat_interval_ms"] = 3_600_000
    server = rig.add()
    for first in range(30):
        server.put(7, 1, first)
    assert len(server.view.beats) == 2
    server.file(7).unlink()
    wait_until(lambda: len(server.view.beats) == 3)


def test_a_full_report_comes_in_pages_and_again_on_request(rig):
    server = rig.add()
    server.stop()
    for chunk in range(1, 5001):
        with open(server.data / "chunks" / f"{hex_id(chunk * 3)}.0.sealed", "wb") as file:
            file.truncate(SLICE)
    server.join()
    assert sorted(server.view.chunks) == list(range(3, 15001, 3))
    pages = [beat for beat in server.view.beats if beat.get("page")]
    assert len(pages) > 1
    assert ([int(page.get("page_from", "0"), 16) for page in pages]
            == [0] + [int(page["page_to"], 16) + 1 for page in pages[:-1]])
    rig.master.reply["want_report"] = True
    server.next_beat()
    del rig.master.reply["want_report"]
    wait_until(lambda: server.view.full_reports > 1)


def test_news_is_repeated_until_it_is_answered(rig):
    server = rig.add()
    rig.master.refusal = "BUSY"
    assert server.put(7, 3) == {}
    wait_until(lambda: sum("chunks" in beat for beat in rig.master.refused) > 2)
    rig.master.refusal = ""
    wait_until(lambda: server.view.chunks.get(7, {}).get("slices") == 3)


def test_a_seal_cuts_and_hashes_the_copy(rig):
    server = rig.add()
    server.put(7, 300)
    server.put(7, 5, 310)
    for _ in range(2):
        assert server.run("seal", 7, slices=290) is None
        assert_whole(server, 7, 290)
    assert server.put(7, 1, 290)["error"] == "SEALED"


def test_a_seal_reports_a_short_damaged_or_missing_copy(rig):
    server = rig.add()
    server.put(7, 3)
    assert server.run("seal", 7, slices=4) == "DAMAGED"
    assert server.get(7) == slices_of(7, 3)
    server.put(8, 2, 1)
    assert server.run("seal", 8, slices=3) == "DAMAGED"
    assert server.view.chunks[8]["damaged"] == [0]
    assert server.run("seal", 9, slices=1) == "ENOENT"


def test_a_gap_in_a_growing_chunk_is_not_damage(rig):
    server = rig.add()
    server.put(7, 2)
    server.put(7, 2, 5)
    assert server.run("verify", 7) is None
    assert server.put(7, 3, 2) == {}
    spoil(server.file(7), 6)
    assert server.run("verify", 7) == "DAMAGED"


def test_delete_removes_the_copy(rig):
    server = rig.add()
    server.store(7, 3)
    assert server.get(7)
    for _ in range(2):
        assert server.run("delete", 7) is None
    assert (server.get(7), server.files(), server.view.chunks) == (None, [], {})


def test_copies_that_are_all_damaged_add_up_to_a_whole(rig):
    first, second, mender, newcomer = rig.add_many(4)
    spoil(first.store(7, 600), 0, 300, 599)
    spoil(second.store(7, 600), 1, 300)
    os.truncate(second.file(7), 500 * SLICE)
    spoil(mender.store(7, 600), -1, 1, 2, 598)
    assert mender.run("verify", 7) == "DAMAGED"
    assert mender.view.chunks[7]["damaged"] == [0, 1, 2, 598]

    assert newcomer.run("copy", 7, [first, second], slices=600) == "DAMAGED"
    assert newcomer.files() == []
    assert mender.run("copy", 7, [newcomer, first, second], slices=600) is None
    assert_whole(mender, 7, 600)
    first.kill()
    assert newcomer.run("copy", 7, [first, second, mender], slices=600) is None
    assert_whole(newcomer, 7, 600)


def test_a_stale_open_copy_is_completed(rig):
    source, server = rig.add_many(2)
    source.store(7, 9)
    server.put(7, 4)
    assert server.run("copy", 7, [source], slices=9) is None
    assert_whole(server, 7, 9)


@pytest.mark.parametrize("kind", ["copy", "replace"])
def test_wrong_bytes_with_right_checksums_give_way_to_the_sha256(rig, kind):
    liar, source, server = rig.add_many(3)
    wrong, sha256 = frame(7, payload_of(8, 3)), sha256_of(payload_of(7, 3))
    liar.store(7, 3, wrong)
    server.store(7, 3, wrong)
    source.store(7, 3)
    assert server.run(kind, 7, [liar], slices=3, sha256=sha256) == "DAMAGED"
    assert server.get(7) == wrong
    assert server.run(kind, 7, [liar, source], slices=3, sha256=sha256) is None
    assert_whole(server, 7, 3)


def test_compaction_joins_ranges_from_here_and_elsewhere(rig):
    source, server = rig.add_many(2)
    source.store(7, 600)
    server.store(8, 3)
    wanted = [(7, 5, 1), (8, PAYLOAD - 1, PAYLOAD + 2), (7, 4000, 2_100_000), (7, 0, 0), (8, 0, 9)]
    ranges = [{"chunk": hex_id(chunk), "offset": offset, "length": length,
               "sources": [source.address]} for chunk, offset, length in wanted]
    payload = b"".join(payload_of(chunk, 600)[offset:offset + length]
                       for chunk, offset, length in wanted)
    for _ in range(2):
        assert server.run("compact", 9, ranges=ranges) is None
        assert server.get(9) == frame(9, payload)
    assert server.run("compact", 10, ranges=[{**ranges[0], "offset": 600 * PAYLOAD}]) == "DAMAGED"
    assert server.run("compact", 10, ranges=[{**ranges[0], "offset": 2**63 - 1}]) == "EINVAL"
    assert server.files(10) == []


def test_an_audit_passes_only_fragments_that_make_up_the_chunk(rig):
    source, server = rig.add_many(2)
    source.store(7, 151)
    target = {"chunk": hex_id(7), "slices": 151, "coding": 202, "fragments": [
        {"chunk": hex_id(fragment), "sources": [server.address]} for fragment in range(11, 15)]}
    for fragment in (11, 12, 13, 14, 14):
        assert server.run("encode", fragment, [source], target=target) is None
    sha256 = sha256_of(payload_of(7, 151))
    assert server.run("audit", 11, target=target, sha256=sha256) is None
    assert server.run("audit", 11, target=target, sha256=sha256_of(b"other")) == "DAMAGED"
    with open(server.file(14), "r+b") as file:  # wrong parity, with a right checksum
        file.seek(70 * SLICE)
        file.write(slices_of(14, 1, 69))
    assert server.run("audit", 11, target=target, sha256=sha256) == "DAMAGED"
    assert server.run("encode", 15, [source], target=target) == "EINVAL"
    assert server.run("encode", 11, [source], target={**target, "coding": 603}) == "EINVAL"
    assert server.run("audit", 11) == "EINVAL"


def test_jobs_that_make_no_sense_fail(rig):
    server = rig.add()
    assert server.run("polish", 7) in ("EOPNOTSUPP", "ENOTSUP")
    assert server.run("copy", 7, slices=2**32 - 1) == "EINVAL"
    assert server.run("copy", 7, slices=1, sha256="AAAA") == "EINVAL"
    assert server.run("copy", 7, slices=1) == "DAMAGED"


def start_slow_copies(rig):
    """At one byte a second, they get no further than their first batch."""
    rig.master.reply["repair_rate"] = 1
    source, server = rig.add_many(2)
    for chunk in range(1, 6):
        source.store(chunk, 300)
    jobs = [server.give("copy", chunk, [source], slices=300) for chunk in range(1, 6)]
    wait_until(lambda: any(path.stat().st_size > SLICE for path in server.files()))
    return server, jobs


def test_seals_and_deletes_pass_copies_that_the_rate_holds_back(rig):
    server, jobs = start_slow_copies(rig)
    server.store(7, 1)
    assert server.run("delete", 7) is None
    assert not server.view.outcomes.keys() & jobs
    assert server.run("delete", 1) is None
    assert server.outcome(jobs[0]) == "EINTR"
    assert server.files(1) == []


def test_a_new_term_stops_the_jobs_of_the_old(rig):
    server, _ = start_slow_copies(rig)
    rig.master.reply["term"] = hex_id(2)
    wait_until(lambda: server.files() == [] and server.view.full_reports > 1)


def test_a_crash_in_a_copy_leaves_nothing(rig):
    server, _ = start_slow_copies(rig)
    server.join()
    assert (server.files(), server.view.chunks) == ([], {})


def test_a_master_that_is_behind_destroys_nothing_even_after_a_crash(rig):
    server = rig.add()
    server.store(7, 3)
    server.store(8, 3)
    rig.master.reply["position"] = 500
    assert server.run("delete", 8) is None
    rig.master.reply["position"] = 499
    server.join()
    assert server.next_beat()["position"] == 500
    for kind in ("delete", "seal", "copy", "replace", "compact"):
        assert server.run(kind, 7, slices=1) == "EPERM"
    assert server.run("verify", 7) is None
    assert_whole(server, 7, 3)


def test_a_master_of_another_cluster_is_not_obeyed(rig):
    server = rig.add()
    server.store(7, 3)
    server.put(8, 2)
    rig.master.reply["cluster"] = hex_id(0xC2)
    server.give("delete", 7)
    server.next_beat()
    server.next_beat()
    assert server.get(7) == slices_of(7, 3)
    server.stop()
    spoil(server.file(8), 1)
    before = snapshot(server.data)
    assert "another cluster" in server.fail_to_start()
    assert snapshot(server.data) == before


def test_files_that_change_behind_its_back_are_reported(rig):
    server = rig.add()
    paths = [server.store(chunk, 5) for chunk in (1, 2, 3)]
    server.put(4, 5)
    paths[0].unlink()
    os.truncate(paths[1], 3 * SLICE + 1)
    os.truncate(paths[2], 6 * SLICE + 1)
    os.truncate(server.file(4), 2 * SLICE)
    wait_until(lambda: {key: (row["slices"], row["damaged"])
                        for key, row in server.view.chunks.items()}
               == {2: (2, [2]), 3: (6, [5]), 4: (1, [1])})
    assert server.put(4, 1, 5)["error"] == "SEALED"
    assert server.run("seal", 3, slices=5) is None
    assert_whole(server, 3, 5)


def test_the_scrub_finds_damage_and_hashes_the_rest(rig):
    server = rig.add()
    server.store(7, 70)
    spoil(server.store(8, 70), 66)
    rig.master.reply["scrub_interval_ms"] = 100
    server.join()
    wait_until(lambda: server.view.chunks[8]["damaged"] == [66] and 7 in server.view.digests)
    assert_whole(server, 7, 70)


def test_the_scrub_goes_on_where_it_was_after_a_restart(rig):
    server = rig.add()
    for chunk in (1, 2, 3):
        server.store(chunk, 1)
    server.store(4, 3000)
    server.stop()
    # The small chunks are due at once, and the large one after two minutes.
    rig.master.reply["scrub_interval_ms"] = 120_000
    server.join()
    wait_until(lambda: 3 in server.view.digests)
    server.stop()
    server.join()
    rig.master.reply["scrub_interval_ms"] = 300
    wait_until(lambda: server.view.digests)
    first = next(beat for beat in server.view.beats
                 if any("sha256" in row for row in beat.get("chunks", [])))
    assert hex_id(4) in [row["chunk"] for row in first["chunks"] if "sha256" in row]


def test_a_partial_copy_keeps_what_there_is_and_says_what_it_lacks(rig):
    source, newcomer = rig.add_many(2)
    spoil(source.store(7, 600), 3, 599)
    assert newcomer.run("copy", 7, [source], slices=600, partial=True) == "DAMAGED"
    assert newcomer.view.chunks[7]["damaged"] == [3, 599]
    assert "sha256" not in newcomer.view.chunks[7]
    written = newcomer.file(7).stat().st_ino
    assert newcomer.run("copy", 7, [source], slices=600, partial=True) == "DAMAGED"
    assert newcomer.file(7).stat().st_ino == written  # with nothing to gain, it is left alone
    assert newcomer.run("verify", 7) == "DAMAGED"
    assert newcomer.view.chunks[7]["damaged"] == [3, 599]
