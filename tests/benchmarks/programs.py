"""Real programs to time on several filesystems: git, cc, rsync, Python, SQLite, a training loop.

A rate is runs a second. A program that fails, or takes over two minutes, has rate 0.
"""
import os
import random
import subprocess
import tempfile
import time
from multiprocessing import Pool

import workloads
from workloads import CACHE_TIMEOUT

GROUPS = ["source", "python", "database", "training"]
PYTHON = "/usr/bin/python3"
SAMPLES, SAMPLE_BYTES = 2000, 110_000


def sh(command: str) -> None:
    # timeout(1), because subprocess's own time limit polls, and so rounds every figure up.
    subprocess.run(["timeout", "120", "bash", "-eo", "pipefail", "-c", command], check=True,
                   stdout=subprocess.DEVNULL, env={**os.environ, "GIT_CONFIG_GLOBAL": "/dev/null"})


def prepare(top: str) -> None:
    """A repository of the kernel's headers, a copy of Python's library, and a script for SQLite."""
    sh(f"""git init -q -b main {top}/repo; cd {top}/repo
           cp -r /usr/include/linux /usr/include/asm-generic .
           for i in $(seq 20); do
             printf '#include <linux/%s.h>\\n' fs fuse input netlink bpf > unit$i.c
             echo "int f$i;" >> unit$i.c
           done
           git add -A; git -c user.name=x -c user.email=x@example.org commit -qm tree
           git repack -adq
           stdlib=$({PYTHON} -c 'import os; print(os.path.dirname(os.__file__))')
           mkdir -p {top}/python/lib
           rsync -a --exclude 'config-*' --exclude test $stdlib {top}/python/lib/""")
    with open(f"{top}/commits.sql", "w") as script:
        script.write("create table t(k integer primary key, v);\n"
                     + "insert into t(v) values(randomblob(300));\n" * 200)


def read_sample(path: str) -> int:
    with open(path, "rb") as file:
        return len(file.read())


class Run:
    """One round on one filesystem. Each group of programs fills in self.rates."""

    def __init__(self, a: str, b: str, local: str) -> None:
        self.a, self.b, self.local = a, b, local
        self.rates: dict[str, float] = {}

    def job(self, name: str, command: str, sleeps: float = 0) -> None:
        start = time.perf_counter()
        try:
            sh(command)
            self.rates[name] = 1 / (time.perf_counter() - start - sleeps)
        except subprocess.SubprocessError:
            self.rates[name] = 0

    def source(self) -> None:
        self.job("git clone", f"git clone -q --no-hardlinks {self.local}/repo {self.a}/repo")
        time.sleep(CACHE_TIMEOUT)
        status = f'test -z "$(git -C {self.a}/repo status --porcelain)"'
        self.job("first git status", status)
        self.job("10 more git status", f"for i in $(seq 10); do sleep 0.2; {status}; done", 2)
        self.job("compile 20 files", f"cd {self.a}/repo; for f in unit*.c; do cc -I. -c $f; done")
        self.job("grep -r from elsewhere", f"grep -rc --exclude-dir=.git define {self.b}/repo")

    def python(self) -> None:
        for name in "rsync -a a library", "rsync -a again":
            self.job(name, f"rsync -a {self.local}/python {self.a}/")
        time.sleep(CACHE_TIMEOUT)
        start = (f"PYTHONHOME={self.b}/python {PYTHON} -SBc "
                 "'import asyncio, json, unittest, email.parser, decimal'")
        self.job("first python start", start)
        self.job("10 more python starts", f"for i in $(seq 10); do {start}; done")

    def database(self) -> None:
        self.job("200 sqlite commits", f"sqlite3 -bail {self.a}/db < {self.local}/commits.sql")

    def training(self) -> None:
        data = random.Random(1).randbytes(SAMPLE_BYTES)
        for i in range(SAMPLES):
            os.makedirs(f"{self.a}/{i % 20}", exist_ok=True)
            with open(f"{self.a}/{i % 20}/{i}.jpg", "wb") as file:
                file.write(data)
        os.sync()
        paths = [f"{self.b}/{i % 20}/{i}.jpg" for i in range(SAMPLES)]
        with Pool(4) as pool:
            for seed, name in enumerate(("first shuffled epoch", "second shuffled epoch")):
                time.sleep(CACHE_TIMEOUT)
                random.Random(seed).shuffle(paths)
                start = time.perf_counter()
                whole = sum(pool.map(read_sample, paths, 16)) == SAMPLES * SAMPLE_BYTES
                self.rates[name] = whole / (time.perf_counter() - start)


def compare(systems: workloads.Systems, groups: list[str], rounds: int) -> workloads.Rates:
    with tempfile.TemporaryDirectory() as local:
        prepare(local)
        return workloads.take_turns(systems, groups, rounds, lambda a, b: Run(a, b, local))
