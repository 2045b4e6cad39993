"""Times the same workloads on several filesystems in one run, taking turns.

Each filesystem is mounted twice. Data is written through one mount and read through the other, so a
read never comes from the writer's cache. A workload whose data came back lost or stale has rate 0.
"""
import itertools
import os
import random
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import zlib
from contextlib import contextmanager
from io import BytesIO
from multiprocessing import Pool
from typing import Any, Callable, Iterator

MIB = 1 << 20
TREE_FILES = 3000
WORKERS = 8
CACHE_TIMEOUT = 1.5  # seconds; outlasts the peers' default attribute caches

Systems = dict[str, tuple[str, str]]  # the two mounts of each
Rates = dict[str, dict[str, float]]  # by workload, and then by system


def sh(command: str) -> str:
    return subprocess.run(["bash", "-o", "pipefail", "-c", command], check=True, text=True,
                          stdout=subprocess.PIPE).stdout


def source_tree(path: str) -> int:
    """Writes a tar shaped like a source tree; returns the bytes in its files."""
    rng, total = random.Random(1), 0
    with tarfile.open(path, "w") as tar:
        for i in range(TREE_FILES):
            data = rng.randbytes(min(int(rng.lognormvariate(8.3, 1.2)), 256 << 10))
            info = tarfile.TarInfo(f"tree/d{i // 300}/e{i // 20}/f{i}.c")
            info.size, info.mtime = len(data), 1_700_000_000
            tar.addfile(info, BytesIO(data))
            total += len(data)
    return total


def create_files(folder: str) -> None:
    os.mkdir(folder)
    for i in range(500):
        os.close(os.open(f"{folder}/{i}", os.O_CREAT | os.O_EXCL | os.O_WRONLY))


def append_records(job: tuple[str, int]) -> None:
    path, writer = job
    fd = os.open(path, os.O_WRONLY | os.O_APPEND)
    for i in range(200):
        os.write(fd, f"{writer} {i} ".ljust(1023, "x").encode() + b"\n")
    os.close(fd)


class Material:
    """What the workloads write."""

    def __init__(self, mib: int, tar: str) -> None:
        self.mib, self.tar, self.tree_bytes = mib, tar, source_tree(tar)
        self.blocks = [random.Random(i).randbytes(MIB) for i in range(61)]
        self.sums = [zlib.crc32(block) for block in self.blocks]


class Run:
    """One round on one filesystem. Each group of workloads fills in self.rates."""

    def __init__(self, a: str, b: str, material: Material, prepare: Callable[[], None]) -> None:
        self.a, self.b, self.material, self.prepare = a, b, material, prepare
        self.rates: dict[str, float] = {}

    @contextmanager
    def timed(self, name: str, amount: float) -> Iterator[None]:
        self.prepare()
        start = time.perf_counter()
        yield
        self.rates[name] = amount / (time.perf_counter() - start)

    def write_big(self, name: str, sync: bool) -> None:
        with open(f"{self.a}/{name}", "wb", buffering=0) as f:
            for i in range(self.material.mib):
                assert f.write(self.material.blocks[i % 61]) == MIB
            if sync:
                os.fsync(f.fileno())

    def stream(self) -> None:
        with self.timed("write MiB/s", self.material.mib):
            self.write_big("big", sync=False)
        os.sync()
        buffer = bytearray(MIB)
        with self.timed("read MiB/s", self.material.mib):
            with open(f"{self.b}/big", "rb", buffering=0) as f:
                for i in range(self.material.mib):
                    assert f.readinto(buffer) == MIB
                    assert buffer[-64:] == self.material.blocks[i % 61][-64:]
        with open(f"{self.b}/big", "rb") as f:
            for i in range(self.material.mib):
                assert zlib.crc32(f.read(MIB)) == self.material.sums[i % 61]

    def random(self) -> None:
        self.write_big("pages", sync=True)
        os.sync()
        pages = random.Random(2).sample(range(self.material.mib * 256), 2000)
        fd = os.open(f"{self.b}/pages", os.O_RDONLY)
        os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_RANDOM)
        with self.timed("4K random reads/s", len(pages)):
            for page in pages:
                at = page % 256 * 4096
                block = self.material.blocks[page // 256 % 61]
                assert os.pread(fd, 4096, page * 4096) == block[at:at + 4096]
        os.close(fd)
        with self.timed("4K random writes/s", len(pages)):
            fd = os.open(f"{self.a}/pages", os.O_WRONLY)
            for page in pages:
                os.pwrite(fd, page.to_bytes(8, "big") * 512, page * 4096)
            os.close(fd)
        time.sleep(CACHE_TIMEOUT)
        with open(f"{self.b}/pages", "rb", buffering=0) as f:
            if any(os.pread(f.fileno(), 4096, p * 4096) != p.to_bytes(8, "big") * 512
                   for p in pages[::20]):
                self.rates["4K random writes/s"] = 0

    def durable(self) -> None:
        with self.timed("write+fsync MiB/s", self.material.mib):
            self.write_big("synced", sync=True)
        fd = os.open(f"{self.a}/synced", os.O_WRONLY)
        with self.timed("4K write+fsync/s", 200):
            for page in random.Random(3).sample(range(self.material.mib * 256), 200):
                os.pwrite(fd, b"y" * 4096, page * 4096)
                os.fdatasync(fd)
        os.close(fd)

    def tree(self) -> None:
        with self.timed("untar files/s", TREE_FILES):
            sh(f"tar -C '{self.a}' -xf '{self.material.tar}'")
        for name in ("first ls -lR files/s", "second ls -lR files/s"):
            time.sleep(CACHE_TIMEOUT)
            with self.timed(name, TREE_FILES):
                assert int(sh(f"ls -lR '{self.b}/tree' | grep -c '^-'")) == TREE_FILES
        for name in ("first read files/s", "second read files/s"):
            with self.timed(name, TREE_FILES):
                got = sh(f"find '{self.b}/tree' -type f -exec cat {{}} + | wc -c")
            assert int(got) == self.material.tree_bytes
        with self.timed("rm -r files/s", TREE_FILES):
            sh(f"rm -r '{self.a}/tree'")

    def parallel(self) -> None:
        mounts = [(self.a, self.b)[i % 2] for i in range(WORKERS)]
        open(f"{self.a}/log", "w").close()
        with Pool(WORKERS) as pool:
            with self.timed("8-way creates/s", WORKERS * 500):
                pool.map(create_files, [f"{m}/w{i}" for i, m in enumerate(mounts)], 1)
            with self.timed("8-way 1K appends/s", WORKERS * 200):
                pool.map(append_records, [(f"{m}/log", i) for i, m in enumerate(mounts)], 1)
        time.sleep(CACHE_TIMEOUT)
        with open(f"{self.a}/log", "rb") as f:
            records = f.read().splitlines()
        if len(set(records)) != WORKERS * 200 or {len(r) for r in records} != {1023}:
            self.rates["8-way 1K appends/s"] = 0  # lost or torn records earn no rate


GROUPS = ["stream", "random", "durable", "tree", "parallel"]


def take_turns(systems: Systems, groups: list[str], rounds: int,
               begin: Callable[[str, str], Any]) -> Rates:
    """The median rate of each workload on each system. `begin` makes the likes of a Run. Each round
    begins with the next system, since a place in the order can be worth a factor of two."""
    results: dict[str, dict[str, list[float]]] = {}
    for group, round_, place in itertools.product(groups, range(rounds), range(len(systems))):
        name, (a, b) = list(systems.items())[(round_ + place) % len(systems)]
        folder = tempfile.mkdtemp(prefix="speed-", dir=a)
        run = begin(folder, f"{b}/{os.path.basename(folder)}")
        os.sync()
        getattr(run, group)()
        shutil.rmtree(folder, ignore_errors=True)
        for workload, rate in run.rates.items():
            print(f"{name}: {rate:,.2f} {workload}", file=sys.stderr)
            results.setdefault(workload, {}).setdefault(name, []).append(rate)
    return {workload: {name: min(rates) and statistics.median(rates) for name, rates in by.items()}
            for workload, by in results.items()}


def compare(systems: Systems, groups: list[str], rounds: int, mib: int,
            prepare: Callable[[], None] = lambda: None) -> Rates:
    """`prepare` runs before each timed step."""
    with tempfile.NamedTemporaryFile(suffix=".tar") as tar:
        material = Material(mib, tar.name)
        return take_turns(systems, groups, rounds, lambda a, b: Run(a, b, material, prepare))
