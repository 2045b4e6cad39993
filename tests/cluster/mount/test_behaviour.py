"""What people expect of a shared filesystem, through two mounts with no pause between them."""
import errno
import fcntl
import mmap
import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness import Forked, errno_of, run, shell


@pytest.fixture(params=["", "writebehind"], ids=["default", "writebehind"])
def mount_options(request):
    return request.param


def as_user(uid, folder, *command, groups="", status=0):
    membership = ["--groups", groups] if groups else ["--clear-groups"]
    return run("env", "-C", folder, "LC_ALL=C", "setpriv", "--reuid", uid, "--regid", uid,
               *membership, *command, status=status)


def test_everyday_commands(a, b):
    shell("""head -c 70M /dev/urandom > big; cp big $A/big; cmp big $A/big
             mkdir -p $A/d/e; mv $A/big $A/d/e/moved; mv $A/d $A/renamed
             cmp big $B/renamed/e/moved
             : > $A/empty; echo one > $A/f; echo two >> $A/f""", A=a, B=b)
    assert shell("ls $A; cat $A/f", A=a).split() == ["empty", "f", "renamed", "one", "two"]
    assert shell("rm -r $A/*; ls -A $A", A=a) == ""


def test_new_bytes_and_size_show_at_once(a, b):
    for i in range(50):
        text = str(i % 10) * (5 + i // 2)  # every second round keeps the size
        (a / "f").write_text(text)
        assert (b / "f").stat().st_size == len(text)
        assert (b / "f").read_text() == text


def test_new_names_and_modes_show_at_once(a, b):
    for mode in range(0o600, 0o600 + 30):
        assert not (b / "f").exists()
        (a / "f").touch()
        assert os.listdir(b) == ["f"]
        assert (b / "f").exists()
        (a / "f").chmod(mode)
        assert (b / "f").stat().st_mode & 0o777 == mode
        (a / "f").unlink()


def test_appends_land_once_whole_and_in_order(a, b):
    records = [[f"{writer} {i} {'x' * (i * 61 % 6000)}\n" for i in range(150)]
               for writer in range(4)]

    def append(folder, lines):
        with open(folder / "log", "ab", buffering=0) as log:
            for line in lines:
                log.write(line.encode())

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(append, [a, b, a, b], records))
    stored = (b / "log").read_text().splitlines(keepends=True)
    assert len(stored) == 600
    for writer, lines in enumerate(records):
        assert [line for line in stored if line.startswith(f"{writer} ")] == lines


def test_appends_taking_turns(a, b):
    shell("for i in $(seq 50); do echo a$i >> $A/log; echo b$i >> $B/log; done", A=a, B=b)
    assert (a / "log").read_text() == "".join(f"a{i}\nb{i}\n" for i in range(1, 51))


def test_open_file_outlives_remote_unlink_and_rename(a, b):
    (a / "gone").write_text("old")
    (a / "replaced").write_text("old")
    fds = [os.open(b / name, os.O_RDWR) for name in ("gone", "replaced")]
    (a / "gone").unlink()
    (a / "new").write_text("new")
    (a / "new").rename(a / "replaced")
    for fd in fds:
        os.pwrite(fd, b"er", 3)
        os.fsync(fd)
        os.fchmod(fd, 0o600)
        assert os.pread(fd, 9, 0) == b"older"
    assert (b / "replaced").read_text() == "new"
    assert os.listdir(a) == ["replaced"]


def test_times_are_set_once(a, b, scratch):
    def size_and_times(path):
        status = path.stat()
        return status.st_size, status.st_mtime_ns, status.st_ctime_ns

    source = scratch / "source"
    source.write_bytes(os.urandom(1 << 20))
    os.utime(source, ns=(0, 1000000000123456789))
    run("cp", "-p", source, a / "copied")
    run("rsync", "-t", source, a / "synced")
    (a / "saved").write_text("x\n")
    before = size_and_times(a / "saved")
    time.sleep(3)  # past every timer that could still flush, and so stamp, these files
    assert (b / "copied").stat().st_mtime_ns == 1000000000123456789
    assert run("rsync", "-ti", source, b / "synced").stdout == ""
    assert size_and_times(b / "saved") == before


def test_git_repository(a, b):
    assert shell("""git init -q $A/g; cd $A/g
                    git config user.name t; git config user.email t@example.invalid
                    for i in $(seq 60); do head -c $((i * 999)) /dev/urandom > f$i; done
                    ln -s f1 link; git add .; git commit -qm one; git gc -q
                    git -C $B/g fsck --full; git -C $B/g status --porcelain""",
                 A=a, B=b, GIT_CONFIG_GLOBAL=os.devnull) == ""


def test_sqlite_from_both_mounts(a, b):
    shell("""sqlite3 $A/db 'pragma page_size=1024; create table t(x)'
             fill() {
                 for i in $(seq 40); do
                     sqlite3 -cmd '.timeout 60000' $1/db 'insert into t values(randomblob(3000))'
                 done
             }
             fill $A & other=$!; fill $B; wait $other; sqlite3 $A/db vacuum""", A=a, B=b)
    checked = run("sqlite3", b / "db", "pragma integrity_check; select count(*) from t")
    assert checked.stdout.split() == ["ok", "80"]


def test_shared_mapping(a, b):
    fd = os.open(a / "m", os.O_RDWR | os.O_CREAT)
    os.ftruncate(fd, 10_000)
    with mmap.mmap(fd, 10_000) as mapping:
        os.close(fd)
        mapping[4094:4099] = b"hello"
        mapping.flush()
    assert (b / "m").read_bytes() == bytes(4094) + b"hello" + bytes(5901)


def test_holes(a, b):
    shell("truncate -s 1G $A/s; echo x >> $A/s", A=a)
    assert (b / "s").stat().st_blocks * 512 < 1 << 20
    shell("""head -c 8M /dev/urandom > $A/h; fallocate -p -o 0 -l 4M $A/h
             cmp -n 4194304 $B/h /dev/zero""", A=a, B=b)
    assert (b / "h").stat().st_blocks * 512 < 6000 << 10
    with open(b / "s") as sparse:
        assert os.lseek(sparse.fileno(), 0, os.SEEK_DATA) > 0


def test_names_are_bytes(a, b):
    names = [b"caf\xe9", "caf\u00e9".encode(), "cafe\u0301".encode(), b"\xff\xfe", b"a\nb",
             b'q"\\%41+ ?#', b"F", b"f", b"x" * 255]
    for name in names:
        os.symlink(name, os.path.join(bytes(a), name))
    assert sorted(os.listdir(bytes(b))) == sorted(names)
    assert [os.readlink(os.path.join(bytes(b), name)) for name in names] == names
    assert errno_of(os.mkdir, a / ("x" * 256)) == errno.ENAMETOOLONG


@pytest.mark.plain
def test_deleting_while_listing(a, b):
    (a / "d").mkdir()
    for i in range(2000):
        os.mknod(a / "d" / f"a-name-long-enough-to-need-several-pages-{i}")
    for entry in os.scandir(b / "d"):
        os.unlink(entry.path)
    assert errno_of(os.rmdir, a / "d") is None


def test_supplementary_groups(a, b):
    shell("mkdir -m 2770 $A/g; chgrp 61100 $A/g", A=a)
    as_user(60001, b, "touch", "g/f", groups=",".join(map(str, range(61001, 61101))))
    assert (a / "g/f").stat().st_gid == 61100
    assert "Permission denied" in as_user(60002, b, "touch", "g/no", status=1).stderr


def test_acls_and_xattrs(a, b):
    shell("""mkdir -m 700 $A/d; setfacl -m u:60001:rwx,d:u:60001:rwx $A/d
             umask 077; echo s > $A/d/f""", A=a)
    assert as_user(60001, b, "cat", "d/f").stdout == "s\n"
    assert "Permission denied" in as_user(60002, b, "cat", "d/f", status=1).stderr
    os.setxattr(a / "d", "user.k", b"\0\xff")
    assert os.getxattr(b / "d", "user.k") == b"\0\xff"


@pytest.mark.parametrize("lock", ["flock", "lockf"])
def test_locks_guard_a_counter(a, b, lock):
    def count_up(folder):
        with open(folder / "counter", "r+b") as counter:
            fd = counter.fileno()
            for _ in range(40):
                getattr(fcntl, lock)(fd, fcntl.LOCK_EX)
                os.pwrite(fd, b"%08d" % (int(os.pread(fd, 8, 0)) + 1), 0)
                getattr(fcntl, lock)(fd, fcntl.LOCK_UN)

    (a / "counter").write_text("0" * 8)
    for counter in [Forked(count_up, folder) for folder in (a, b, a, b)]:
        counter.result()
    assert int((a / "counter").read_text()) == 160
