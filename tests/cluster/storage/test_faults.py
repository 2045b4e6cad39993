"""The promises under seeded faults, and across power cuts. See docs/internals/fault-tests.md."""
import pytest

from faults import EVERYDAY_FAULTS, POWER_CUT, Shape, Site, Trial
from faults.disks import LoopDisk
from faults.replicated import FAILOVER_FAULTS, ReplicatedSite

MODES = pytest.mark.parametrize("options", [(), ("writebehind",)], ids=["default", "writebehind"])


@MODES
def test_the_promises_hold_under_faults(scratch, pytestconfig, soak, options):
    faults = pytestconfig.getoption("--faults") or (1000 if soak else 39)
    scrub_seconds = min(3 + faults // 50, 20)  # a longer run has more to scrub
    shape = Shape(mount_options=options, settings={"scrub_interval": f"{scrub_seconds}s"})
    print(Trial(Site(scratch / "site", shape), EVERYDAY_FAULTS, pytestconfig.getoption("--seed"),
                faults).run())


@MODES
@pytest.mark.plain
def test_what_was_acknowledged_survives_a_power_cut(scratch, pytestconfig, soak, options):
    cuts = pytestconfig.getoption("--faults") or (30 if soak else 2)
    shape = Shape(chunkservers=3, mount_options=options, disk=LoopDisk)
    print(Trial(Site(scratch / "site", shape), POWER_CUT, pytestconfig.getoption("--seed"), cuts,
                interval=2).run())


@pytest.mark.parametrize("options", [(), pytest.param(("writebehind",), marks=pytest.mark.soak)],
                         ids=["default", "writebehind"])
def test_the_promises_hold_through_failovers(scratch, pytestconfig, soak, options):
    faults = pytestconfig.getoption("--faults") or (500 if soak else 12)
    shape = Shape(mount_options=options, settings={"scrub_interval": f"{3 + faults // 50}s"})
    print(Trial(ReplicatedSite(scratch / "site", shape), FAILOVER_FAULTS,
                pytestconfig.getoption("--seed"), faults, interval=0.7).run())
