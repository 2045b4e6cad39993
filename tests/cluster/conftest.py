"""Fixtures for tests with real processes and real mounts. See docs/internals/development.md."""
import contextlib
import itertools
import multiprocessing
import os
import shutil
import signal
import subprocess
import tempfile
import threading
from pathlib import Path
from typing import Any, Callable, Iterator, Optional

import pytest

from harness import Cluster, Mount, ReplicatedCluster, daemons, mount_table, release, wait_until
from harness.browser import Browser
from harness.launcher import link
from harness.process import CRASH_STATUSES, is_sanitized_build, sanitizer_environment
from wired import private_network

DEFAULT_TIMEOUT = 180
LOG_LINES_SHOWN = 30

CLUSTERS = pytest.StashKey[list[Cluster]]()
FAILED = pytest.StashKey[bool]()


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--soak", action="store_true", help="also run the long tests")
    parser.addoption("--half", action="store_true", help="run every second test of each file")
    parser.addoption("--tls", action="store_true",
                     help="run servers and mounts in network namespaces, so that they speak TLS")
    parser.addoption("--keep", action="store_true", help="keep the data and logs of failed tests")
    parser.addoption("--seed", type=int, default=1, help="of the fault tests and the model tests")
    parser.addoption("--faults", type=int, help="how many each fault test deals")


def pytest_configure(config: pytest.Config) -> None:
    # Not under pytest's own folder, which other users cannot enter and other runs may prune.
    root = Path(tempfile.mkdtemp(prefix="gfsfs-test-")).resolve()
    root.chmod(0o755)
    (root / "reports").mkdir()
    (root / "reports").chmod(0o1777)
    for name in [name for name in os.environ if name.startswith("GFSFS_")]:
        del os.environ[name]
    os.environ.update(sanitizer_environment(root / "reports"))
    os.umask(0o022)
    subprocess._USE_VFORK = False  # vfork would hold up the proxy's threads
    link.open(root)
    config.add_cleanup(link.close)
    if config.getoption("--tls"):
        network = contextlib.ExitStack()
        network.enter_context(private_network(root / "network"))
        config.add_cleanup(network.close)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the test ran out of time"))


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    def leave_out(marker: str) -> None:
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker(marker)])
        items[:] = [item for item in items if not item.get_closest_marker(marker)]

    if not config.getoption("--soak"):
        leave_out("soak")
        if is_sanitized_build():
            leave_out("plain")
    if config.getoption("--half"):
        files = [list(its) for _, its in itertools.groupby(items, lambda item: item.path)]
        config.hook.pytest_deselected(items=[item for its in files for item in its[1::2]])
        items[:] = [item for its in files for item in its[::2]]


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Iterator[None]:
    marker = item.get_closest_marker("timeout")
    scale = 100 if item.config.getoption("--soak") or item.config.getoption("--faults") else 1
    link.call("set_alarm", marker.args[0] if marker else DEFAULT_TIMEOUT * scale)
    yield


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_setup() -> Iterator[None]:
    link.call("set_alarm", DEFAULT_TIMEOUT)
    yield


pytest_runtest_teardown = pytest_runtest_setup


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Iterator[None]:
    expired = link.call("set_alarm", None)
    report = (yield).get_result()
    if expired and not report.failed:
        report.outcome, report.longrepr = "failed", "the test ran out of time"
    if not report.failed:
        return
    item.stash[FAILED] = True
    for cluster in item.stash.get(CLUSTERS, []):
        for process in cluster.processes:
            tail = "\n".join(process.log().splitlines()[-LOG_LINES_SHOWN:])
            report.sections.append((f"log of {process.name}", tail))
    if item.config.getoption("--keep"):
        (link.root / "keep").touch()
        report.sections.append(("kept", str(link.root)))


def fail_on(problems: list[str]) -> None:
    """Also fails for sanitizer reports, whichever process wrote them."""
    for report in sorted((link.root / "reports").iterdir()):
        problems.append(report.read_text(errors="replace")[:8000])
        report.unlink()
    if problems:
        pytest.fail("\n".join(problems), pytrace=False)


def open_descriptors() -> dict[int, str]:
    found = {}
    for name in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            found[int(name)] = os.readlink(f"/proc/self/fd/{name}")
    return found


def abandon_files_in(cluster: Cluster) -> None:
    """Closes what a test left open in its mounts, keeping the numbers taken for their owners."""
    with open(os.devnull) as null:
        for fd, path in open_descriptors().items():
            if any(Path(path).is_relative_to(mount.path) for mount in cluster.mounts):
                os.dup2(null.fileno(), fd, inheritable=False)


def kill_all(pids: list[int]) -> list[int]:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    return pids


@pytest.fixture(autouse=True)
def scratch(request: pytest.FixtureRequest) -> Iterator[Path]:
    """An empty local folder that every user can reach. Mounts and daemons end with the test."""
    folder = Path(tempfile.mkdtemp(prefix="test-", dir=link.root))
    folder.chmod(0o755)
    request.node.stash[CLUSTERS] = []
    yield folder
    kill_all([child.pid for child in multiprocessing.active_children()] + daemons())
    mount_table.abort_below(folder)
    # A mount's daemon shows up only once its supervisor has gone.
    wait_until(lambda: not kill_all(daemons()), "daemons to die")
    if not (request.node.stash.get(FAILED, False) and request.config.getoption("--keep")):
        shutil.rmtree(folder, ignore_errors=True)
    fail_on([f"the daemon {pid} crashed with status {status}"
             for pid, status in link.call("take_daemon_statuses") if status in CRASH_STATUSES])


@pytest.fixture
def wired(scratch: Path) -> Iterator[None]:
    """As --tls, for the clusters of one test. It must come before `start_cluster`."""
    with private_network(scratch / "network"):
        yield


@pytest.fixture
def browser(scratch: Path) -> Iterator[Browser]:
    """Headless Chromium. It must come after `wired`."""
    with contextlib.closing(Browser(scratch / "browser")) as browser:
        browser.start()
        yield browser


@pytest.fixture
def soak(request: pytest.FixtureRequest) -> bool:
    """Whether --soak was given, for tests that have a short and a long form."""
    return request.config.getoption("--soak")


@pytest.fixture
def start_cluster(request: pytest.FixtureRequest,
                  scratch: Path) -> Iterator[Callable[..., Cluster]]:
    """Starts clusters of the test's own: start_cluster(chunkservers=4, repair_delay="1s").

    With `masters`, and perhaps `etcd_members`, it is a ReplicatedCluster.
    """
    clusters: list[Cluster] = []

    def start(chunkservers: int = 3, wait: bool = True, **settings: Any) -> Cluster:
        kind = ReplicatedCluster if "masters" in settings else Cluster
        cluster = kind(scratch / f"cluster{len(clusters) + 1}", **settings)
        clusters.append(cluster)
        request.node.stash[CLUSTERS].append(cluster)
        cluster.start(chunkservers, wait)
        return cluster

    yield start
    fail_on([problem for cluster in clusters for problem in cluster.close()])


@pytest.fixture
def cluster(start_cluster: Callable[..., Cluster]) -> Cluster:
    """A cluster of the test's own, with three chunkservers and default settings."""
    return start_cluster()


class SharedCluster:
    """Started on first use, and again after a test has broken it."""

    def __init__(self) -> None:
        self._cluster: Optional[Cluster] = None
        self._pairs: dict[str, tuple[Mount, Mount]] = {}
        self.serials = itertools.count(1)

    def get(self) -> Cluster:
        if not self._cluster:
            self._cluster = Cluster(link.root / f"shared{next(self.serials)}", suspect_time="10s")
            self._cluster.start(3)
        return self._cluster

    def pair(self, options: str) -> tuple[Mount, Mount]:
        if options not in self._pairs:
            self._pairs[options] = self.get().mount(options), self.get().mount(options)
        return self._pairs[options]

    def settle(self, failed: bool) -> list[str]:
        """After each test. Returns problems."""
        if not self._cluster:
            return []
        problems = self._cluster.take_problems()
        kept = [mount for pair in self._pairs.values() for mount in pair]
        if failed or problems or not all(each.running for each in self._cluster.servers + kept):
            return problems + self.close()
        abandon_files_in(self._cluster)
        for mount in [mount for mount in self._cluster.mounts if mount not in kept]:
            if mount.running:
                mount.unmount()
        return self._cluster.take_problems()

    def close(self) -> list[str]:
        cluster, self._cluster, self._pairs = self._cluster, None, {}
        return cluster.close() if cluster else []


@pytest.fixture(scope="session")
def shared() -> Iterator[SharedCluster]:
    holder = SharedCluster()
    yield holder
    fail_on(holder.close())


@pytest.fixture
def shared_cluster(request: pytest.FixtureRequest, shared: SharedCluster,
                   scratch: Path) -> Iterator[Cluster]:
    """A cluster that other tests use before and after: its servers must be left alone."""
    try:
        request.node.stash[CLUSTERS].append(shared.get())
    except BaseException:
        shared.close()
        raise
    yield shared.get()
    fail_on(shared.settle(request.node.stash.get(FAILED, False)))


@pytest.fixture
def mount_options() -> str:
    """The -o of `mounts`, `a` and `b`. Parametrize or override it to get others."""
    return ""


@pytest.fixture
def mounts(shared: SharedCluster, shared_cluster: Cluster,
           mount_options: str) -> tuple[Mount, Mount]:
    """Two mounts of the shared cluster."""
    return shared.pair(mount_options)


@pytest.fixture
def a(shared: SharedCluster, mounts: tuple[Mount, Mount]) -> Path:
    """A fresh directory, through the first of `mounts`."""
    path = mounts[0] / f"test{next(shared.serials)}"
    path.mkdir()
    folder = os.open(path, os.O_RDONLY)
    os.fsync(folder)  # or under write-behind the master might not know it yet
    os.close(folder)
    return path


@pytest.fixture
def b(mounts: tuple[Mount, Mount], a: Path) -> Path:
    """The same directory as `a`, through the second of `mounts`."""
    return mounts[1] / a.name


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """Programs that are started within `with released():` are those of release 0.1.0."""
    folder = release.build(tmp_path_factory.mktemp("release"))
    return lambda: release.programs_from(folder)
