"""The test harness, for benchmarks. TEST_BIN names the programs' folder."""
import contextlib
import sys
import tempfile
from pathlib import Path
from typing import Any, Iterator

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "cluster"))

import distance  # noqa: E402
from faults.network import Network  # noqa: E402
from harness import Cluster, Mount, ReplicatedCluster, Server  # noqa: E402
from harness.launcher import link  # noqa: E402

__all__ = ["MIB", "Cluster", "Mount", "Network", "Server", "cluster", "distance", "scratch"]

MIB = 1 << 20


@contextlib.contextmanager
def scratch() -> Iterator[Path]:
    """A folder under TMPDIR, on the disk to be measured. What runs or is mounted in it ends too."""
    root = Path(tempfile.mkdtemp(prefix="gfsfs-bench-")).resolve()
    link.open(root)
    with contextlib.closing(link):
        yield root


@contextlib.contextmanager
def cluster(folder: Path, chunkservers: int = 3, **settings: Any) -> Iterator[Cluster]:
    as_users_run_it = {"trash_time": None, "slow_time": None}
    started = Cluster(folder, **{**as_users_run_it, **settings})
    try:
        started.start(chunkservers)
        yield started
    finally:
        problems = started.close()
    assert not problems, problems


def three_masters(folder: Path, **settings: Any) -> ReplicatedCluster:
    """With three members of etcd, on its default timers. Nothing is started."""
    made = ReplicatedCluster(folder, masters=3, etcd_members=3, **settings)
    for member in made.etcd:
        member.settings.update(heartbeat_interval=None, election_timeout=None)
    return made
