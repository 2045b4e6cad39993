"""The corners of POSIX, made through one mount and seen through another."""
import ctypes
import errno
import mmap
import os
import shutil
import socket
import stat

import pytest

from harness import Forked, errno_of, run, shell, wait_until

libc = ctypes.CDLL(None, use_errno=True)
MIB = 1 << 20
PIB = 1 << 50
USER = 60001


@pytest.fixture(params=["", "writebehind"], ids=["default", "writebehind"])
def mount_options(request):
    return request.param


def as_user(function, *arguments):
    def become():
        os.setgroups([])
        os.setgid(USER)
        os.setuid(USER)
        function(*arguments)
    Forked(become).result()


def test_times_keep_their_nanoseconds_before_1970_and_after_2106(a, b):
    (a / "f").touch()
    early, late = -10**18 - 123_456_789, 5 * 10**18 + 987_654_321
    os.utime(a / "f", ns=(early, late))
    assert ((b / "f").stat().st_atime_ns, (b / "f").stat().st_mtime_ns) == (early, late)


def test_changes_stamp_the_times_that_they_should(a, b):
    def times(path):
        return os.lstat(path).st_mtime_ns, os.lstat(path).st_ctime_ns

    def changed(action, *paths):
        before = [times(path) for path in paths]
        action()
        return [tuple(new > old for new, old in zip(times(path), was))
                for path, was in zip(paths, before)]

    (a / "f").write_text("x")
    both, ctime, neither = (True, True), (False, True), (False, False)
    assert changed(lambda: (a / "f").write_text("y"), b / "f", b) == [both, neither]
    assert changed(lambda: os.truncate(a / "f", 9), b / "f") == [both]
    assert changed(lambda: (a / "f").chmod(0o600), b / "f") == [ctime]
    assert changed(lambda: os.link(a / "f", a / "g"), b / "f", b) == [ctime, both]
    assert changed(lambda: os.rename(a / "g", a / "h"), b / "f", b) == [ctime, both]
    assert changed(lambda: os.unlink(a / "h"), b / "f", b) == [ctime, both]
    assert changed(lambda: os.setxattr(a / "f", "user.k", b""), b / "f") == [ctime]
    assert changed((a / "f").read_text, b / "f") == [neither]


def test_stat_shows_buffered_writes_and_does_not_change_when_they_land(a, b):
    with open(a / "f", "wb", buffering=0) as file:
        file.write(b"x" * 5000)
        before = os.fstat(file.fileno())
    after = (b / "f").stat()
    for field in ("st_size", "st_blocks", "st_mtime_ns", "st_ctime_ns", "st_ino"):
        assert getattr(before, field) == getattr(after, field)


def test_special_files(a, b):
    os.mkfifo(a / "fifo")
    os.mknod(a / "device", stat.S_IFCHR | 0o600, os.makedev(300, 70_000))
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(a / "socket"))
    assert (b / "fifo").is_fifo() and (b / "socket").is_socket()
    assert (b / "device").stat().st_rdev == os.makedev(300, 70_000)
    assert shell("echo through > $B/fifo & cat $B/fifo", B=b) == "through\n"


@pytest.mark.parametrize("flags", [os.O_WRONLY, os.O_RDWR, os.O_WRONLY | os.O_APPEND,
                                   os.O_WRONLY | os.O_TRUNC])
def test_a_users_write_clears_setuid_and_capabilities(a, b, flags):
    (a / "f").write_text("x")
    os.setxattr(a / "f", "security.capability", bytes([1, 0, 0, 2]) + bytes(16))
    (a / "f").chmod(0o6777)

    def write():
        fd = os.open(a / "f", flags)
        os.write(fd, b"y")
        assert stat.S_IMODE(os.fstat(fd).st_mode) == 0o777
        os.close(fd)

    as_user(write)
    assert stat.S_IMODE((b / "f").stat().st_mode) == 0o777
    assert os.listxattr(b / "f") == []


@pytest.mark.parametrize("group, left", [(0, 0o666), (USER, 0o2666)])
def test_only_the_files_group_keeps_a_setgid_bit_without_execute(a, b, group, left):
    changes = [(os.O_RDWR, lambda fd: os.posix_fallocate(fd, 0, 10)),
               (os.O_RDWR, lambda fd: os.ftruncate(fd, 10)),
               (os.O_RDWR, lambda fd: os.write(fd, b"y")),
               (os.O_WRONLY | os.O_APPEND, lambda fd: os.write(fd, b"y"))]
    (a / "f").write_text("x")
    os.chown(a / "f", 0, group)
    for flags, change in changes:
        for mode in 0o2666, 0o6666:
            (a / "f").chmod(mode)
            as_user(lambda: change(os.open(a / "f", flags)))
            assert [stat.S_IMODE((side / "f").stat().st_mode) for side in (a, b)] == [left, left]


@pytest.mark.parametrize("flags", [0, os.O_APPEND, os.O_DIRECT])
def test_roots_write_clears_capabilities_and_no_other_xattr(a, b, flags):
    (a / "f").touch(0o755)
    os.setxattr(a / "f", "security.capability", bytes([1, 0, 0, 2]) + bytes(16))
    os.setxattr(a / "f", "user.kept", b"1")
    fd = os.open(a / "f", os.O_WRONLY | flags)
    os.write(fd, b"y")
    assert errno_of(os.getxattr, fd, "security.capability") == errno.ENODATA
    os.close(fd)
    assert os.listxattr(a / "f") == os.listxattr(b / "f") == ["user.kept"]


def test_roots_write_keeps_setuid_and_chown_clears_it(a, b):
    (a / "f").touch(0o4755)
    with open(a / "f", "a") as file:
        file.write("x")
    assert (b / "f").stat().st_mode & stat.S_ISUID
    os.chown(a / "f", USER, USER)
    assert not (b / "f").stat().st_mode & stat.S_ISUID


def test_the_sticky_bit_guards_other_peoples_files(a, b):
    a.chmod(0o1777)
    (a / "roots").touch(0o666)

    def attempts():
        assert errno_of(os.unlink, b / "roots") == errno.EPERM
        assert errno_of(os.rename, b / "roots", b / "mine") == errno.EPERM
        (b / "mine").touch()
        (b / "mine").unlink()

    as_user(attempts)


def test_a_permission_that_is_taken_away_is_gone_at_once(a, b):
    (a / "d").mkdir()
    (a / "d" / "f").write_text("secret")
    for _ in range(5):
        for deny, allow in (("chmod 700 $A/d", "chmod 755 $A/d"),
                            ("setfacl -m u:60001:- $A/d", "setfacl -b $A/d")):
            as_user((b / "d" / "f").read_text)
            shell(deny, A=a)
            as_user(lambda: pytest.raises(PermissionError, (b / "d" / "f").read_text))
            shell(allow, A=a)


def test_the_mode_and_the_acl_stay_in_step(a, b):
    shell("touch $A/f; setfacl -m u:60001:rw $A/f; chmod 640 $A/f", A=a)
    assert "mask::r--" in run("getfacl", b / "f").stdout
    shell("setfacl -m m:rwx $A/f", A=a)
    assert stat.S_IMODE((b / "f").stat().st_mode) == 0o670


def test_limits_give_the_usual_errors(a, b):
    (a / "f").touch()
    os.setxattr(a / "f", "user.big", b"v" * 65536)
    assert os.getxattr(b / "f", "user.big") == b"v" * 65536
    assert errno_of(os.setxattr, a / "f", "user.big", b"v" * 65537) == errno.E2BIG
    assert errno_of(os.setxattr, a / "f", "user.big", b"", os.XATTR_CREATE) == errno.EEXIST
    assert errno_of(os.setxattr, a / "f", "user.no", b"", os.XATTR_REPLACE) == errno.ENODATA
    assert errno_of(os.setxattr, a / "f", "other.k", b"") == errno.EOPNOTSUPP
    assert errno_of(os.rename, a / "f", a / ("x" * 256)) == errno.ENAMETOOLONG
    assert errno_of(os.stat, a / ("x" * 256)) == errno.ENAMETOOLONG
    assert errno_of(os.truncate, a / "f", (1 << 62) + 1) == errno.EFBIG
    with open(a / "f", "wb") as file:
        assert errno_of(os.pwrite, file.fileno(), b"x", 1 << 62) == errno.EFBIG
    os.symlink("t" * 4095, a / "long")
    assert os.readlink(b / "long") == "t" * 4095


def test_a_file_of_a_pebibyte_has_true_holes(a, b):
    with open(a / "f", "wb") as file:
        os.pwrite(file.fileno(), b"start", 0)
        os.pwrite(file.fileno(), b"end", PIB)
        assert os.lseek(file.fileno(), 0, os.SEEK_HOLE) == 5
    with open(b / "f", "rb") as file:
        fd = file.fileno()
        assert os.fstat(fd).st_size == PIB + 3 and os.fstat(fd).st_blocks == 1
        assert os.pread(fd, 9, PIB - 2) == b"\0\0end"
        assert os.lseek(fd, 5, os.SEEK_DATA) == PIB
        assert os.lseek(fd, PIB, os.SEEK_HOLE) == PIB + 3
        assert errno_of(os.lseek, fd, PIB + 3, os.SEEK_DATA) == errno.ENXIO


def test_a_file_of_many_extents_reads_back(a, b):
    wanted = bytearray(3000 * 100)
    with open(a / "f", "wb") as file:
        for i in reversed(range(3000)):
            wanted[i * 100:i * 100 + 4] = b"%04d" % i
            os.pwrite(file.fileno(), b"%04d" % i, i * 100)
        file.truncate(len(wanted))
    assert (b / "f").read_bytes() == wanted


def test_cp_inside_the_mount_moves_no_data(a, b, mounts):
    data = os.urandom(5 * MIB)
    (a / "f").write_bytes(data)
    os.fsync(os.open(a, os.O_RDONLY))
    before = mounts[0].counters()
    run("cp", a / "f", a / "g")
    after = mounts[0].counters()
    assert (after.chunk_reads, after.chunk_appends) == (before.chunk_reads, before.chunk_appends)
    with open(a / "f", "r+b") as file:
        file.write(b"changed")
    assert (b / "g").read_bytes() == data


@pytest.mark.parametrize("flag", [os.O_SYNC, os.O_DSYNC, os.O_DIRECT])
@pytest.mark.parametrize("access", [os.O_WRONLY, os.O_RDWR])
def test_a_synchronous_write_is_committed_when_it_returns(a, b, flag, access):
    block = mmap.mmap(-1, 4096)
    block.write(b"d" * 4096)
    fd = os.open(a / "f", access | os.O_CREAT | flag)
    os.write(fd, block)
    assert (b / "f").read_bytes() == b"d" * 4096
    os.close(fd)


def test_a_direct_read_sees_another_mounts_write_at_once(a, b):
    (a / "f").write_bytes(bytes(4096))
    fd = os.open(b / "f", os.O_RDONLY | os.O_DIRECT)
    block = mmap.mmap(-1, 4096)
    for i in range(20):
        with open(a / "f", "r+b") as file:
            file.write(bytes([i]) * 4096)
        assert os.preadv(fd, [block], 0) == 4096 and block[:] == bytes([i]) * 4096
    os.close(fd)


def test_descriptors_of_every_kind_agree_within_a_mount(a):
    (a / "f").write_bytes(b"0" * 100)
    with open(a / "f", "r+b", buffering=0) as cached, open(a / "f", "ab", buffering=0) as appender:
        writer = os.open(a / "f", os.O_WRONLY)
        mapping = mmap.mmap(cached.fileno(), 100)
        assert mapping[:3] == b"000"
        os.pwrite(writer, b"w", 1)
        assert mapping[:3] == b"0w0"
        mapping[2:3] = b"m"
        appender.write(b"end")
        assert os.pread(cached.fileno(), 200, 0) == b"0wm" + b"0" * 97 + b"end"
        mapping.close()
        os.close(writer)
    assert (a / "f").read_bytes() == b"0wm" + b"0" * 97 + b"end"


def test_a_program_runs_from_the_mount(a, b):
    shutil.copy("/bin/echo", a / "echo")
    assert run(b / "echo", "hello").stdout == "hello\n"


def test_an_append_of_the_largest_size_stays_whole(a, b):
    def append(path, letter):
        fd = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
        for _ in range(6):
            os.write(fd, letter * (MIB - 4096))
        os.close(fd)

    for writer in [Forked(append, root / "log", letter)
                   for root, letter in ((a, b"a"), (b, b"b"), (a, b"c"))]:
        writer.result()
    data = (b / "log").read_bytes()
    records = [data[at:at + MIB - 4096] for at in range(0, len(data), MIB - 4096)]
    assert sorted(records) == [letter * (MIB - 4096) for letter in (b"a", b"b", b"c")
                               for _ in range(6)]


def test_only_one_of_two_mounts_creates_a_file_exclusively(a, b):
    def contend(root, name):
        for i in range(100):
            os.close(os.open(root / f"shared{i}", os.O_CREAT | os.O_WRONLY))
            if errno_of(os.open, root / f"f{i}", os.O_CREAT | os.O_EXCL) != errno.EEXIST:
                (root / f"won{i}.{name}").touch()

    for process in [Forked(contend, a, "a"), Forked(contend, b, "b")]:
        process.result()
    won = sorted(name.split(".")[0] for name in os.listdir(a) if name.startswith("won"))
    assert won == sorted(f"won{i}" for i in range(100))


def test_a_file_that_is_replaced_again_and_again_always_reads_whole(a, b):
    def replace():
        for i in range(150):
            (a / "new").write_text(f"{i:05}" * (i % 7 + 1) * 300)
            (a / "new").rename(a / "f")

    (a / "f").write_text("start" * 300)
    writer = Forked(replace)
    while not writer.done():
        text = (b / "f").read_text()
        assert text and text == text[:5] * (len(text) // 5)
    writer.result()


def test_a_removed_directory_is_empty_for_whoever_is_still_in_it(a, b):
    (a / "d").mkdir()
    fd = os.open(b / "d", os.O_RDONLY)
    (a / "d").rmdir()
    assert os.fstat(fd).st_nlink == 0 and os.listdir(fd) == []
    with pytest.raises(FileNotFoundError):
        os.mkdir("x", dir_fd=fd)
    os.close(fd)


def test_a_directory_offset_survives_the_deletion_of_any_entry(a, b):
    libc.opendir.restype = libc.readdir.restype = ctypes.c_void_p
    libc.telldir.restype = ctypes.c_long
    for i in range(300):
        os.mknod(a / str(i))

    def next_name(stream):
        entry = libc.readdir(stream)
        return entry and ctypes.string_at(entry + 19).decode()

    stream = ctypes.c_void_p(libc.opendir(bytes(b)))
    seen = [next_name(stream) for _ in range(150)]
    offset = libc.telldir(stream)
    rest = list(iter(lambda: next_name(stream), None))
    libc.closedir(stream)
    for name in seen[2:] + rest[:1]:
        (a / name).unlink()
    stream = ctypes.c_void_p(libc.opendir(bytes(b)))
    libc.seekdir(stream, ctypes.c_long(offset))
    assert list(iter(lambda: next_name(stream), None)) == rest[1:]
    libc.closedir(stream)


def test_df_is_sane(a):
    info = os.statvfs(a)
    assert 0 < info.f_bavail <= info.f_blocks and info.f_namemax == 255


def test_a_write_that_is_never_closed_shows_elsewhere(a, b):
    with open(a / "f", "wb", buffering=0) as file:
        file.write(b"unclosed")
        wait_until(lambda: (b / "f").read_bytes() == b"unclosed")


def test_a_write_is_not_undone_by_a_page_that_was_dirty_in_a_mapping(a, b):
    (a / "f").write_bytes(b"..")
    with open(a / "f", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
        writer = os.open(a / "f", os.O_WRONLY)
        mapping[:1] = b"A"
        os.pwrite(writer, b"B", 1)
        os.close(writer)
        mapping.flush()
        assert mapping[:] == b"AB"
    assert (b / "f").read_bytes() == b"AB"
