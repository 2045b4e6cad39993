"""Seeded random operations through two mounts, held against the same ones in a local folder."""
import ctypes
import errno
import itertools
import os
import random
import stat

import pytest

from coding import policy, start_coding, wait_applied
from harness import gfsfs, run, wait_until
from healing import copies_on
from stalling import PAST_A_STALL, STEADY, ask

libc = ctypes.CDLL(None, use_errno=True)
NAMES = ["a", "b", "c", "d"]
KEEP_SIZE, PUNCH_HOLE, ZERO_RANGE = 1, 2, 16
NOREPLACE, EXCHANGE = 1, 2
AT_FDCWD = -100


@pytest.fixture(params=["", "writebehind", "metadata_cache=64KiB"],
                ids=["default", "writebehind", "tiny-cache"])
def mount_options(request):
    return request.param


def checked(result):
    if result != 0:
        raise OSError(ctypes.get_errno(), "")


def opened(path, flags, action):
    fd = os.open(path, flags | os.O_NOFOLLOW, 0o644)
    try:
        return action(fd)
    finally:
        os.close(fd)


def describe(info):
    size = None if stat.S_ISDIR(info.st_mode) else info.st_size
    return info.st_mode, info.st_nlink, info.st_uid, info.st_gid, size


def read_all(fd):
    return os.pread(fd, 1 << 23, 0)


def xattrs(path):
    return {name: os.getxattr(path, name, follow_symlinks=False)
            for name in os.listxattr(path, follow_symlinks=False) if name.startswith("user.")}


def snapshot(path):
    info = os.lstat(path)
    if stat.S_ISDIR(info.st_mode):
        contents = {name: snapshot(path / name) for name in os.listdir(path)}
    elif stat.S_ISLNK(info.st_mode):
        contents = os.readlink(path)
    else:
        contents = opened(path, os.O_RDONLY, read_all)
    return describe(info), xattrs(path), contents


class Dice:
    """Makes operations. Each is a function of the root that it is to run under."""

    def __init__(self, seed):
        self.random = random.Random(seed)
        self.noise = self.random.randbytes(1 << 21)

    def path(self):
        return "/".join(self.random.choices(NAMES, k=self.random.choice([1, 1, 1, 2, 2, 3])))

    def size(self):
        return self.random.choice([0, 1, 4092, 4096, 8184, self.random.randrange(9000),
                                   self.random.randrange(70_000), self.random.randrange(300_000)])

    def data(self):
        start = self.random.randrange(1 << 20)
        return self.noise[start:start + self.size()]

    def on_descriptor(self):
        data, other, offset, length = self.data(), self.data(), self.size(), self.size() + 1
        mode = self.random.choice([0, PUNCH_HOLE | KEEP_SIZE, ZERO_RANGE, ZERO_RANGE | KEEP_SIZE])

        def zero(fd):
            if mode & ZERO_RANGE and os.fstat(fd).st_dev == self.local_device:
                # Not every local filesystem has this mode.
                checked(libc.fallocate(fd, PUNCH_HOLE | KEEP_SIZE, ctypes.c_long(offset),
                                       ctypes.c_long(length)))
                return checked(libc.fallocate(fd, mode & KEEP_SIZE, ctypes.c_long(offset),
                                              ctypes.c_long(length)))
            return checked(libc.fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length)))

        return self.random.choice([
            lambda fd: os.pwrite(fd, data, offset),
            lambda fd: (os.pwrite(fd, data, offset), os.pwrite(fd, other, length),
                        describe(os.fstat(fd))),
            lambda fd: (os.pwrite(fd, data, offset), read_all(fd)),
            lambda fd: (os.pwrite(fd, data, offset), os.ftruncate(fd, length), read_all(fd)),
            lambda fd: (os.pwrite(fd, data, offset), zero(fd), read_all(fd)),
            lambda fd: os.pread(fd, length, offset),
        ])

    def operation(self):
        p, q, data, size, action = self.path(), self.path(), self.data(), self.size(), \
            self.on_descriptor()
        number = self.random.randrange(0o1000)
        flags = self.random.choice([0, 0, NOREPLACE, EXCHANGE])
        key = "user." + self.random.choice(NAMES)
        new = os.O_CREAT | os.O_WRONLY

        def copy(root):
            return opened(root / p, os.O_RDONLY, lambda source: opened(
                root / q, new, lambda target: os.copy_file_range(source, target, size, number, 7)))

        def set_times(root):
            os.utime(root / p, ns=(number, size), follow_symlinks=False)
            return os.lstat(root / p).st_mtime_ns

        choices = [
            (4, "write", lambda root: opened(root / p, new | os.O_TRUNC,
                                             lambda fd: os.write(fd, data))),
            (1, "create", lambda root: opened(root / p, new | os.O_EXCL, lambda fd: None)),
            (3, "append", lambda root: opened(root / p, os.O_RDWR | os.O_APPEND, lambda fd: (
                os.write(fd, data), os.write(fd, b"\n"), read_all(fd)))),
            (8, "descriptor", lambda root: opened(root / p, os.O_RDWR, action)),
            (2, "overwrite", lambda root: opened(root / p, os.O_WRONLY,
                                                 lambda fd: os.pwrite(fd, data, size))),
            (5, "read", lambda root: opened(root / p, os.O_RDONLY, read_all)),
            (2, "copy", copy),
            (3, "mkdir", lambda root: os.mkdir(root / p)),
            (2, "rmdir", lambda root: os.rmdir(root / p)),
            (3, "unlink", lambda root: os.unlink(root / p)),
            (4, "rename", lambda root: checked(libc.renameat2(
                AT_FDCWD, bytes(root / p), AT_FDCWD, bytes(root / q), flags))),
            (2, "link", lambda root: os.link(root / p, root / q, follow_symlinks=False)),
            (1, "symlink", lambda root: os.symlink("nowhere", root / p)),
            (1, "truncate", lambda root: os.truncate(root / p, size)),
            (1, "chmod", lambda root: os.chmod(root / p, number)),
            (1, "chown", lambda root: os.lchown(root / p, number, size)),
            (1, "utime", set_times),
            (1, "setxattr", lambda root: os.setxattr(root / p, key, data[:500])),
            (1, "removexattr", lambda root: os.removexattr(root / p, key)),
            (2, "xattrs", lambda root: xattrs(root / p)),
            (5, "stat", lambda root: describe(os.lstat(root / p))),
            (3, "list", lambda root: sorted(os.listdir((root / p).parent))),
        ]
        _, name, function = self.random.choices(choices, [choice[0] for choice in choices])[0]
        return f"{name} {p} {q}", function


def outcome(function, argument):
    try:
        return function(argument)
    except OSError as error:
        return errno.errorcode[error.errno]


class HeldFiles:
    """Descriptors that stay open while their files are changed, moved and removed."""

    def __init__(self, dice):
        self.dice = dice
        self.pairs = []

    def step(self, root, model):
        path = self.dice.path()
        if not (model / path).is_symlink() and (model / path).is_file():
            self.pairs.append([os.open(each / path, os.O_RDWR) for each in (root, model)])
        if len(self.pairs) > 4:
            for fd in self.pairs.pop(0):
                os.close(fd)
        if self.pairs:
            ours, theirs = self.dice.random.choice(self.pairs)
            action = self.dice.on_descriptor()
            os.lockf(ours, os.F_LOCK, 0)
            assert action(ours) == action(theirs)
            os.lockf(ours, os.F_ULOCK, 0)
            assert describe(os.fstat(ours)) == describe(os.fstat(theirs))


def run_model(a, b, model, seed, steps, before_step=lambda step: None):
    dice = Dice(seed)
    dice.local_device = model.stat().st_dev
    held = HeldFiles(dice)
    history = []
    root = a
    for step in range(steps):
        before_step(step)
        if dice.random.random() < 0.3:
            root = b if root is a else a
        if dice.random.random() < 0.05:
            held.step(root, model)
        name, function = dice.operation()
        history.append(f"{'ab'[root is b]}: {name}")
        same = outcome(function, root) == outcome(function, model)
        assert same, f"seed {seed}, step {step}, after {history[-12:]}"
    wanted = snapshot(model)[2]
    assert snapshot(a)[2] == wanted and snapshot(b)[2] == wanted, f"seed {seed}"
    for pair in held.pairs:
        for fd in pair:
            os.close(fd)


def test_two_mounts_behave_as_one_local_folder(a, b, scratch, soak, pytestconfig):
    first = pytestconfig.getoption("--seed") - 1
    for seed in range(first, first + (40 if soak else 1)):
        for root in (a, scratch):
            (root / str(seed)).mkdir()
        run_model(a / str(seed), b / str(seed), scratch / str(seed), seed, 5000 if soak else 1000)


def test_files_behave_the_same_while_they_are_encoded(start_cluster, scratch, soak):
    cluster, a = start_coding(start_cluster, 5, compaction="true", seal_time="100ms",
                              gc_delay="50ms", heartbeat_interval="20ms", **STEADY)
    b = cluster.mount("writebehind", "read_cache=1MiB")
    (model := scratch / "model").mkdir()
    for name in NAMES[:3]:
        for root in (a, model):
            (root / name).write_bytes(random.Random(name).randbytes(400_000))
    codings = ["ec=3+2", "ec=2+1", "copies=2", "ec=3+2", "ec=3+2"]
    encoded = []

    def recode(step):
        """The operations that follow meet encoded files, and the next change is under way."""
        if step % 100 == 0:
            policy(cluster, "/", codings[step // 100 % len(codings)])
        if step % 100 == 0 and step % 300 != 200:
            encoded.append(wait_applied(cluster)["encoded_bytes"])

    run_model(a.path, b.path, model, 7, 10000 if soak else 400, recode)
    assert sum(count > 0 for count in encoded) >= 2
    wait_applied(cluster)
    assert snapshot(cluster.mount().path)[2] == snapshot(model)[2]
    gfsfs("fsck", cluster.target())


class Past:
    """Snapshots and the trash of a cluster, held against copies of the local folder."""

    def __init__(self, a, b, model):
        self.a, self.b, self.model = a, b, model
        self.saved = {}

    def take(self, name):
        gfsfs("snapshot", "create", self.a, name)
        self.saved[name] = self.model.with_name(name)
        run("cp", "-a", self.model, self.saved[name])

    def delete(self, name):
        gfsfs("snapshot", "delete", self.b, name)
        del self.saved[name]

    def restore(self, name):
        gfsfs("snapshot", "restore", self.b, name)
        run("rm", "-r", self.model)
        run("cp", "-a", self.saved[name], self.model)

    def remove_all(self):
        run("find", self.b, "-mindepth", 1, "-delete")

    def remove_and_recover(self):
        gfsfs("trash", "empty", self.a)
        self.remove_all()
        gfsfs("trash", "restore", self.a)

    def compare(self):
        for root in self.a, self.b:
            assert snapshot(root)[2] == snapshot(self.model)[2]
            for name, copy in self.saved.items():
                assert snapshot(root / ".snapshots" / name)[2] == snapshot(copy)[2], name


def test_snapshots_and_the_trash_hold_through_compaction_encoding_and_failover(
        start_cluster, scratch, soak, pytestconfig):
    cluster, a = start_coding(start_cluster, 3, masters=2, leader_lease=PAST_A_STALL,
                              trash_time="1d", compaction="true", seal_time="100ms",
                              gc_delay="50ms", **STEADY)
    b = cluster.mount("writebehind", "read_cache=1MiB")
    (model := scratch / "model").mkdir()
    past = Past(a.path, b.path, model)
    seeds = itertools.count(99 + pytestconfig.getoption("--seed"))

    def work():
        run_model(a.path, b.path, model, next(seeds), 120)

    for turn in range(10 if soak else 1):
        policy(cluster, "/", "ec=2+1")
        for name in "first", "second", "third":
            work()
            past.take(f"{name}{turn}")
        work()
        past.delete(f"second{turn}")
        past.remove_and_recover()
        assert wait_applied(cluster)["encoded_bytes"] > 0
        wait_until(lambda: cluster.status()["work"]["compactions"], "a compaction")
        past.compare()

        leader = cluster.leader()
        leader.kill()
        past.restore(f"first{turn}")
        leader.start()
        past.compare()
        work()
        past.restore(f"third{turn}")
        past.delete(f"first{turn}")
        past.compare()
        cluster.wait_in_step()
    assert ask(cluster, "/v1/metadata/check")["problems"] == []

    for name in list(past.saved):
        past.delete(name)
    past.remove_all()
    gfsfs("trash", "empty", a.path)
    wait_until(lambda: not any(map(copies_on, cluster.chunkservers)), "empty chunkservers")
    wait_until(lambda: ask(cluster, "/v1/metadata/check")["inodes"] == 1, "the last inodes to go")
