"""A PostgreSQL server for a test."""
import shutil
from pathlib import Path

from harness import run

SMALL = "-c shared_buffers=2MB -c max_wal_size=8MB -c min_wal_size=2MB"


class Postgres:
    """A server that listens only on a socket in `home`. A small one soon uses all its paths."""

    def __init__(self, home, data, small=True):
        self.settings = SMALL if small else ""
        self.programs = max(Path("/usr/lib/postgresql").glob("*/bin"))
        self.home, self.data = home, data
        for folder in home, data:
            self.make_folder(folder)
        self.run("initdb", "--no-sync", "--data-checksums", f"--wal-segsize={1 if small else 16}",
                 data)

    @staticmethod
    def make_folder(path):
        path.mkdir(mode=0o700)
        shutil.chown(path, "postgres", "postgres")

    def run(self, program, *arguments, **how):
        return run("runuser", "-u", "postgres", "--", "env", "-C", self.home, f"PGHOST={self.home}",
                   self.programs / program, *arguments, **how)

    def start(self):
        self.run("pg_ctl", "start", "-D", self.data, "-l", self.home / "log", "-o",
                 f"-c listen_addresses= -k {self.home} {self.settings}")

    def stop(self, mode):
        self.run("pg_ctl", "stop", "-D", self.data, "-m", mode, status=None)

    def sql(self, statement, status=0):
        return self.run("psql", "-XAtc", statement, status=status)

    def check_pgbench(self):
        """Its indexes and its accounts add up."""
        self.run("pg_amcheck", "--install-missing", "--heapallindexed", "--parent-check",
                 "postgres", timeout=900)
        totals = {self.sql(f"select sum({column}) from pgbench_{table}").stdout for column, table
                  in [("abalance", "accounts"), ("tbalance", "tellers"), ("bbalance", "branches")]}
        assert len(totals) == 1
