"""Every member is upgraded in turn, under PostgreSQL, fsx and a reader of a mapped file."""
import contextlib
import os
import random
import re
import shutil
import sys

import pytest

import exercising
from harness import Background, gfsfs, release, run, wait_until
from harness.process import program
from healing import MIB
from postgres import Postgres

pytestmark = [pytest.mark.soak, pytest.mark.plain, pytest.mark.timeout(1800)]

SETTINGS = {"masters": 3, "heartbeat_interval": "200ms", "chunk_size": "4MiB", "leader_lease": "7s"}


class Load:
    """All of them on one mount. Each ends at its first failure."""

    def __init__(self, mount, scratch):
        self.scratch, self.transactions, self.stopping = scratch, 0, False
        mount.path.chmod(0o755)
        (mount / "mapped").write_bytes(random.randbytes(9 * MIB))
        self.database = Postgres(scratch / "postgres", mount / "database")
        self.database.start()
        self.database.run("pgbench", "--initialize", timeout=900)
        self.programs = {"exercise": "exercised", "read_mapped": "mapped",
                         **({"fsx": "fsx"} if "TEST_FSX" in os.environ else {})}
        self.workers = [Background(self.run_pgbench)]
        for name, file in self.programs.items():
            (scratch / name).mkdir()
            (scratch / name / "rounds").touch()
            self.workers.append(Background(lambda *arguments: run(*arguments, timeout=1800),
                                           sys.executable, exercising.__file__, name, mount / file,
                                           scratch / name))

    def run_pgbench(self):
        while not self.stopping:
            said = self.database.run("pgbench", "--no-vacuum", "--client=3", "--time=2",
                                     "--rate=50", timeout=900).stdout
            assert "number of failed transactions: 0 " in said
            self.transactions += int(re.search(r"actually processed: (\d+)", said)[1])

    def progress(self):
        return {"pgbench": self.transactions,
                **{name: (self.scratch / name / "rounds").stat().st_size for name in self.programs}}

    def advance(self):
        before = self.progress()
        wait_until(lambda: any(worker.done() for worker in self.workers) or
                   all(count > before[name] + 10 for name, count in self.progress().items()),
                   "every program to go on", 300)
        for worker in self.workers:
            assert not worker.done(), worker.result()

    def stop(self):
        self.stopping = True
        for name in self.programs:
            (self.scratch / name / "stop").touch()
        try:
            for worker in self.workers:
                worker.result(300)
        finally:
            self.database.stop("fast")


@contextlib.contextmanager
def under_load(cluster, mount, scratch):
    """Afterwards, a new mount must have every transaction that pgbench has counted."""
    load = Load(mount, scratch)
    try:
        load.advance()
        yield load
    finally:
        load.stop()
    print("Rounds without a failed call:", load.progress())
    database = load.database
    assert not re.search("ERROR|FATAL|PANIC|WARNING", (database.home / "log").read_text())
    assert "are lost" not in mount.log()
    database.data = cluster.mount("allow_other") / "database"
    database.start()
    try:
        assert int(database.sql("select count(*) from pgbench_history").stdout) == load.transactions
        database.check_pgbench()
    finally:
        database.stop("fast")
    cluster.wait_healthy()
    gfsfs("fsck", cluster.target())


def upgrade_servers(cluster, load):
    """As the guide says: standbys first, and each once the cluster is healthy."""
    for server in [*cluster.standbys(), cluster.leader(), *cluster.chunkservers]:
        server.stop()
        server.start()
        assert os.readlink(f"/proc/{server.pid}/exe") == str(program(server.program_name).resolve())
        cluster.wait_live()
        cluster.wait_healthy()
        load.advance()


@pytest.mark.parametrize("options", ["", "writebehind"])
def test_every_master_chunkserver_and_mount_is_upgraded_with_no_failed_call(start_cluster, scratch,
                                                                            options):
    (newer := scratch / "newer").mkdir()
    for name in "gfsfs", "gfsfs-master", "gfsfs-chunkd":
        shutil.copy(program(name), newer)
    cluster = start_cluster(3, **SETTINGS)
    mounts = [cluster.mount(options, "allow_other", "read_cache=2MiB"), cluster.mount()]
    with under_load(cluster, mounts[0], scratch) as load, release.programs_from(newer):
        upgrade_servers(cluster, load)
        for mount in mounts * 3:
            mount.restart()
            assert os.readlink(f"/proc/{mount.pid}/exe") == str(newer / "gfsfs")
            load.advance()


def test_released_servers_are_upgraded_with_no_failed_call_on_a_released_mount(start_cluster,
                                                                               released, scratch):
    with released():
        cluster = start_cluster(3, **SETTINGS)
        mount = cluster.mount("allow_other", "read_cache=2MiB")
    with under_load(cluster, mount, scratch) as load:
        upgrade_servers(cluster, load)
