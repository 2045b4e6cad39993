"""A chunkserver's jobs when a copy has right checksums and wrong bytes."""
from chunkd_rig import frame, hex_id, payload_of, rig_fixture, sha256_of  # noqa: F401

WHOLE, FRAGMENTS = 7, (11, 12, 13)
RIGHT, WRONG = payload_of(WHOLE, 4), payload_of(99, 4)


def stripe_on(server):
    return {"chunk": hex_id(WHOLE), "slices": 4, "coding": 201,
            "fragments": [{"chunk": hex_id(each), "sources": [server.address]}
                          for each in FRAGMENTS]}


def test_a_fragment_is_not_made_from_a_copy_that_the_master_does_not_trust(rig):
    good, bad = rig.add_many(2)
    good.store(WHOLE, 4)
    bad.store(WHOLE, 4, frame(WHOLE, WRONG))
    assert bad.run("encode", 11, [good], target=stripe_on(bad)) is None
    assert bad.get(11) == frame(11, payload_of(WHOLE, 2))


def test_no_audit_passes_without_the_sha256(rig):
    server = rig.add()
    server.store(WHOLE, 4, frame(WHOLE, WRONG))
    target = stripe_on(server)
    for fragment in FRAGMENTS:
        assert server.run("encode", fragment, target=target, use_own=True) is None
    assert server.run("audit", 11, target=target) == "EINVAL"
    assert server.run("audit", 11, target=target, sha256=sha256_of(RIGHT)) is not None
    assert server.run("audit", 11, target=target, sha256=sha256_of(WRONG)) is None


def test_a_different_copy_is_not_served_again_until_it_is_replaced(rig):
    good, bad = rig.add_many(2)
    good.store(WHOLE, 4)
    bad.store(WHOLE, 4, frame(WHOLE, WRONG))
    assert bad.get(WHOLE)
    assert bad.run("verify", WHOLE, slices=4, sha256=sha256_of(RIGHT)) is None
    for _ in range(2):
        assert bad.view.chunks[WHOLE]["different"]
        assert bad.fetch(WHOLE, 4)[0] == 422
        bad.join()
    assert bad.run("replace", WHOLE, [good], slices=4, sha256=sha256_of(RIGHT)) is None
    assert bad.get(WHOLE) == frame(WHOLE, RIGHT)
    assert bad.file(WHOLE).suffix == ".sealed" and not bad.view.chunks[WHOLE].get("different")
