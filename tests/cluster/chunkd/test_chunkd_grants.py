"""A chunkserver serves and accepts only what a grant covers."""
import json

from chunkd_rig import (PAYLOAD, SLICE, frame, hex_id, payload_of, rig_fixture,  # noqa: F401
                        slices_of, spoil)
from granting import READ_ALL, READ_RANGE, RECEIPT, sign
from harness import wait_until
from harness.tls import http_connection, wiring


def refusal(reply):
    status, body = reply
    return status, json.loads(body)["error"] if status != 200 else None


def blanked(payload, start, end):
    return bytes(start) + payload[start:end] + bytes(len(payload) - end)


def skip_ahead(rig, ms):
    rig.master.skipped_ms += ms
    for server in rig.servers:
        server.next_beat()


def test_nothing_is_served_or_stored_without_the_right_grant(rig):
    server, other = rig.add(max_transfers=1), rig.add()
    master = rig.master
    assert server.put(7, 2) == {}
    read, write = master.sign(READ_ALL), master.write_grant(8, [server])
    assert server.fetch(7, 1, grant=read)[0] == 200
    server.wait_idle()
    never = ["", "junk", read[:-1], read + "0", write[:19] + read[19:-32] + write[-32:],
             read[:-1] + "01"[read[-1] == "0"], sign(1, bytes(32), READ_ALL, 1 << 60),
             master.sign(RECEIPT, chunk=7, end=PAYLOAD), master.sign(99, chunk=7, end=PAYLOAD)]
    for grant in [*never, master.write_grant(7, [server]),
                  master.sign(READ_RANGE, chunk=8, end=PAYLOAD)]:
        assert refusal(server.fetch(7, 1, grant=grant)) == (403, "EACCES"), grant
    for grant in [*never, read, master.write_grant(9, [server]), master.write_grant(8, [other]),
                  master.write_grant(8, [server], slices=1),
                  master.sign(READ_RANGE, chunk=8, end=2 * PAYLOAD, chain=[server.member])]:
        assert server.put(8, 2, grant=grant)["error"] == "EACCES", grant
    assert server.files(8) == other.files() == []
    assert f"refused to let {wiring.router_address} read" in server.log()
    assert read[-32:] not in server.log()

    stranger = http_connection(server.address, server.speaks_tls)
    stranger.putrequest("PUT", server.put_target(8, grant=""))
    stranger.putheader("Content-Length", str(SLICE))
    stranger.endheaders(b"slow")
    assert server.next_beat()["load"].get("queue", 0) == 0
    assert server.put(8, 2, grant=write) == {}
    stranger.close()


def test_an_append_follows_the_chain_of_its_grant_and_earns_a_receipt(rig):
    head, tail, bystander = rig.add_many(3)
    grant = rig.master.write_grant(7, [head, tail])

    def append(server, first):
        target = server.put_target(7, first, grant=grant)
        status, reply = server.request("PUT", f"{target}&timeout=60000&chain={bystander.address}",
                                       slices_of(7, 1, first))
        return json.loads(reply or "{}").get("to" if status == 200 else "error", 0)

    assert [append(head, first) for first in (1, 0, 2)] == [0, 2 * PAYLOAD, 3 * PAYLOAD]
    assert head.get(7) == tail.get(7) == slices_of(7, 3)
    assert append(bystander, 3) == "EACCES" and bystander.files() == []

    # What went round the head is not the same on all members, so no receipt ever covers it.
    assert [append(tail, 3), append(head, 3), append(head, 4)] == [0, "EEXIST", 3 * PAYLOAD]


def test_a_write_grant_neither_alters_nor_brings_back_a_closed_chunk(rig):
    server = rig.add()
    grants = {chunk: rig.master.write_grant(chunk, [server]) for chunk in range(1, 6)}
    for chunk in 1, 2, 3:
        assert server.put(chunk, 2, grant=grants[chunk]) == {}
    for kind, chunk in ("seal", 1), ("seal", 2), ("delete", 2), ("delete", 3), ("delete", 4):
        assert server.run(kind, chunk, slices=1) is None
    assert server.run("seal", 5, slices=0) == "ENOENT"
    for _ in "before a restart", "and after":
        for chunk, grant in grants.items():
            for first in 0, 1, 2:
                assert server.put(chunk, 1, first, grant=grant)["error"] == "SEALED"
        assert server.files() == [server.file(1)] and server.get(1) == slices_of(1, 1)
        server.join()


def test_grants_end_by_the_masters_clock_and_outlast_their_term(rig):
    server, master = rig.add(), rig.master
    server.put(7, 1)
    read, write = master.sign(READ_ALL), master.write_grant(7, [server])
    skip_ahead(rig, master.grant_life_ms // 2)
    assert server.fetch(7, 1, grant=read)[0] == 200 and server.put(7, 1, 1, grant=write) == {}
    skip_ahead(rig, master.grant_life_ms // 2)
    assert refusal(server.fetch(7, 1, grant=read)) == (409, "GRANT_EXPIRED")
    assert server.put(7, 1, 2, grant=write)["error"] == "GRANT_EXPIRED"

    old = master.sign(READ_ALL)
    with master.lock:
        master.reply["term"] = hex_id(2)
        master.skipped_ms = -10**11
    server.next_beat()
    assert server.fetch(7, 1, grant=old)[0] == 200 and server.get(7, 1)
    server.join()
    assert refusal(server.fetch(7, 1, grant=old)) == (409, "GRANT_EXPIRED") and server.get(7, 1)

    # An old term's key makes nothing that lasts, whatever expiry is written into it.
    master.grant_life_ms = 100
    server.next_beat()
    endless = sign(2, master.secret, READ_ALL, 1 << 60)
    assert server.fetch(7, 1, grant=endless)[0] == 200
    with master.lock:
        master.reply["term"] = hex_id(3)
    wait_until(lambda: server.fetch(7, 1, grant=endless)[0] == 409, "the old key to be dropped")


def test_a_range_shows_nothing_of_its_neighbours_and_is_still_checked(rig):
    server = rig.add()
    path, payload = server.store(7, 200), payload_of(7, 200)

    def fetch(start, end, first, count):
        return server.fetch(7, count, first,
                            rig.master.sign(READ_RANGE, chunk=7, start=start, end=end))

    for start, end in [(10, 11), (0, PAYLOAD), (PAYLOAD - 1, PAYLOAD + 1), (PAYLOAD, 9 * PAYLOAD),
                       (5000, 64 * PAYLOAD + 1), (5000, 150 * PAYLOAD - 7), (1, 200 * PAYLOAD)]:
        first, last = start // PAYLOAD, (end - 1) // PAYLOAD
        shown = frame(7, blanked(payload, start, end))
        assert fetch(start, end, first, last + 1 - first) == (
            200, shown[first * SLICE:(last + 1) * SLICE])
        assert fetch(start, end, last, 1) == (200, shown[last * SLICE:(last + 1) * SLICE])
        for at, count in (first - 1, 2), (last, 2), (last + 1, 1), (first, 0):
            assert at < 0 or refusal(fetch(start, end, at, count)) == (403, "EACCES")

    spoil(path, 3)  # in the neighbour's part, where it could as well be in the checksum
    status, damaged = fetch(3 * PAYLOAD + 100, 3 * PAYLOAD + 200, 3, 1)
    assert status == 200 and damaged[:PAYLOAD] == bytes(PAYLOAD)
    assert damaged != frame(7, bytes(PAYLOAD), 3)


def test_a_range_of_an_encoded_chunk_gives_no_parity_but_is_rebuilt(rig):
    server = rig.add()
    server.store(7, 40)
    ids = (11, 12, 13)
    target = {"chunk": hex_id(7), "slices": 40, "coding": 201,
              "fragments": [{"chunk": hex_id(each)} for each in ids]}
    for each in ids:
        assert server.run("encode", each, target=target, use_own=True) is None
    assert server.run("delete", 7) is None
    start, end = 14 * PAYLOAD + 5, 33 * PAYLOAD + 9
    shown = blanked(payload_of(7, 40), start, end)
    grant = rig.master.sign(READ_RANGE, chunk=7, start=start, end=end, coding=201, slices=40,
                            fragments=[(each, [server.address]) for each in ids])

    in_first = shown[14 * PAYLOAD:16 * PAYLOAD] + shown[32 * PAYLOAD:34 * PAYLOAD]
    assert server.fetch(11, 4, 14, grant) == (200, frame(11, in_first, 14))
    assert server.fetch(12, 16, 0, grant) == (200, frame(12, shown[16 * PAYLOAD:32 * PAYLOAD]))
    for chunk, first in (11, 13), (11, 18), (12, 16), (13, 0), (13, 15):
        assert refusal(server.fetch(chunk, 1, first, grant)) == (403, "EACCES")

    def rebuilt(chunk, count, first):
        """As a mount, it asks again if the fragments were too slow to come."""
        return wait_until(lambda: (reply := server.fetch(chunk, count, first, f"{grant}&rebuild=0"))
                          and b"no answer for" not in reply[1] and reply, "the fragments")

    assert server.run("delete", 11) is None
    assert rebuilt(7, 20, 14) == (200, frame(7, shown)[14 * SLICE:34 * SLICE])
    for chunk, first in (7, 13), (7, 34), (12, 0):
        assert refusal(rebuilt(chunk, 1, first)) == (403, "EACCES")
    spoil(server.file(13), 14)
    assert refusal(rebuilt(7, 1, 14)) == (422, "DAMAGED")
