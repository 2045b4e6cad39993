"""PostgreSQL on a cluster that is full, or nearly so, keeps every row that it committed."""
import os
import re
import shutil

import pytest

from harness import Background, gfsfs, wait_until
from healing import MIB
from postgres import Postgres
from recovering import report
from stalling import STEADY

pytestmark = pytest.mark.soak

ROWS, CLIENTS = 500, 3


class Batches(Postgres):
    def insert(self, batches):
        """Commits each batch in turn, up to the first that fails. Returns those that did not."""
        done = []
        for batch in batches:
            if self.sql(f"insert into t select {batch}, n, repeat(md5(({batch} + n)::text), 20) "
                        f"from generate_series(1, {ROWS}) n", status=None).returncode != 0:
                break
            done.append(batch)
        return done

    def whole_batches(self):
        rows = self.sql("select batch from t where body = repeat(md5((batch + n)::text), 20) "
                        f"group by batch having count(*) = {ROWS}")
        return set(map(int, rows.stdout.split()))


@pytest.mark.parametrize("options", ["", "writebehind"])
@pytest.mark.parametrize("placed", ["tablespace", "everything"])
@pytest.mark.parametrize("lack", ["quota", "cluster"])
def test_no_committed_row_is_lost_to_a_lack_of_room(start_cluster, scratch, lack, placed, options):
    capacity = "2GiB" if lack == "quota" else "200MiB" if placed == "everything" else "40MiB"
    cluster = start_cluster(3, capacity=capacity, **STEADY)
    mount = cluster.mount(options, "allow_other")
    mount.path.chmod(0o755)
    top = mount / "top"
    top.mkdir()
    server = Batches(scratch / "postgres", (top if placed == "everything" else scratch) / "data")
    server.start()
    try:
        if placed == "tablespace":
            server.make_folder(top / "space")
            server.sql(f"create tablespace space location '{top}/space'")
            server.sql("alter database postgres set default_tablespace = space")
        server.sql("create extension amcheck")
        server.sql("create table t (batch int, n int, body text, primary key (batch, n))")
        if lack == "quota":
            gfsfs("quota", top, "--bytes", report("du", top)["bytes"] + 20 * MIB)

        clients = [Background(server.insert, range(first, 10_000, CLIENTS))
                   for first in range(CLIENTS)]
        committed = {batch for client in clients for batch in client.result(600)}
        server.sql("checkpoint", status=None)
        said = "Disk quota exceeded" if lack == "quota" else "No space left on device"
        assert committed and said in (server.home / "log").read_text()

        if lack == "quota":
            gfsfs("quota", top, "--bytes", "none")
        else:
            for each in cluster.chunkservers:
                each.restart(capacity="2GiB")
            wait_until(lambda: shutil.disk_usage(mount).free > 1000 * MIB, "room")
        server.stop("immediate")  # it may have stopped itself, for want of room for its log
        server.start()
        committed.update(server.insert([10_000]))
        server.stop("fast")
        assert "are lost" not in mount.log()
        mount.remount()

        server.start()
        kept = server.whole_batches()
        print(f"{len(committed) * ROWS} rows committed, {len(kept & committed) * ROWS} kept")
        assert 10_000 in committed and committed <= kept
        server.run("pg_amcheck", "--heapallindexed", "--parent-check", "postgres")
    finally:
        server.stop("immediate")


@pytest.mark.plain
@pytest.mark.timeout(3600)
def test_pgbench_runs_on_a_cluster_that_is_80_percent_full(start_cluster, scratch):
    """PGBENCH_SECONDS shortens it. The timers and the trash are the default ones."""
    seconds, capacity = int(os.environ.get("PGBENCH_SECONDS", 20 * 60)), 512 * MIB
    cluster = start_cluster(3, capacity=capacity, trash_time=None, **STEADY)
    mount = cluster.mount("allow_other")
    mount.path.chmod(0o755)
    server = Postgres(scratch / "postgres", mount / "data")
    server.start()
    try:
        server.run("pgbench", "--initialize", "--scale=10", timeout=900)
        server.sql("checkpoint")
        with open(mount / "ballast", "wb") as ballast:
            for _ in range((capacity * 8 // 10 - report("du", mount.path)["bytes"]) // MIB):
                ballast.write(os.urandom(MIB))

        # Each run empties pgbench's history, which would otherwise outgrow any cluster.
        for left in range(seconds, 0, -60):
            result = server.run("pgbench", "--client=4", f"--time={min(left, 60)}", timeout=900)
            print(*re.findall("^tps.*", result.stdout, re.M), cluster.status()["use"])
            assert "number of failed transactions: 0 " in result.stdout
        assert "No space left" not in (server.home / "log").read_text()
        assert cluster.status()["work"]["reclaimed_bytes"] > 0
        server.stop("fast")
        mount.remount()

        server.start()
        server.check_pgbench()
    finally:
        server.stop("immediate")
    gfsfs("fsck", mount)
