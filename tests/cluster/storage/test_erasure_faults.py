"""The promises while servers are killed during encoding. See docs/internals/fault-tests.md."""
from faults import Shape, Trial
from faults.coded import ALL_FAULTS, CODED_SETTINGS, CODING_FAULTS, CodedSite


def test_the_promises_hold_when_encodings_are_interrupted(scratch, pytestconfig, soak):
    faults = pytestconfig.getoption("--faults") or (500 if soak else 10)
    settings = {**CODED_SETTINGS, "scrub_interval": f"{min(3 + faults // 50, 20)}s"}
    site = CodedSite(scratch / "site", Shape(chunkservers=6, settings=settings))
    print(Trial(site, ALL_FAULTS if faults > 30 else CODING_FAULTS,
                pytestconfig.getoption("--seed"), faults).run())
    print(f"{site.interruptions} interrupted encodings, up to {site.encoded} encoded chunks")
    assert site.interruptions > 0
