"""Every way to read a file, and every way to write or extend one."""
import ctypes
import errno
import fcntl
import mmap
import os
import tempfile

PAGE = mmap.PAGESIZE
MOST = 1 << 16  # no file of these tests is longer, and a pipe holds this much
libc = ctypes.CDLL(None, use_errno=True)


def collect(read_at):
    data = b""
    while part := read_at(len(data)):
        data += part
    return data


def by_read(fd):
    return os.pread(fd, MOST, 0)


def by_small_reads(fd):
    """Most of these end before i_size, so the kernel does not ask for the size first."""
    return collect(lambda offset: os.pread(fd, 1000, offset))


def by_reads_backwards(fd):
    parts = [os.pread(fd, PAGE, offset) for offset in reversed(range(0, 5 * PAGE, PAGE))]
    return b"".join(reversed(parts))


def by_o_direct(fd):
    flags = fcntl.fcntl(fd, fcntl.F_GETFL)
    fcntl.fcntl(fd, fcntl.F_SETFL, flags | os.O_DIRECT)
    with mmap.mmap(-1, MOST) as buffer:
        length = os.preadv(fd, [buffer], 0)
        fcntl.fcntl(fd, fcntl.F_SETFL, flags)
        return buffer[:length]


def by_mapping(fd, flags):
    if not os.fstat(fd).st_size:
        return b""
    with mmap.mmap(fd, 0, flags, mmap.PROT_READ) as mapping:
        return mapping[:]


def by_shared_mapping(fd):
    return by_mapping(fd, mmap.MAP_SHARED)


def by_private_mapping(fd):
    return by_mapping(fd, mmap.MAP_PRIVATE)


def by_sendfile(fd):
    with tempfile.TemporaryFile(buffering=0) as out:
        into = out.fileno()
        return collect(lambda at: os.pread(into, os.sendfile(into, fd, at, MOST), at))


def by_splice(fd):
    out, into = os.pipe()
    try:
        return collect(lambda at: os.read(out, os.splice(fd, into, MOST // 2, offset_src=at)))
    finally:
        os.close(out)
        os.close(into)


def by_copy_file_range(fd):
    path = os.readlink(f"/proc/self/fd/{fd}") + ".copy"
    with open(path, "w+b", buffering=0) as out:
        return collect(lambda at: os.pread(
            out.fileno(), os.copy_file_range(fd, out.fileno(), MOST, at, at), at))


def by_seeking_data(fd):
    """As cp does: what is not data is taken for zeros, unread."""
    data = b""
    while True:
        try:
            start = os.lseek(fd, len(data), os.SEEK_DATA)
        except OSError as error:
            assert error.errno == errno.ENXIO
            return data.ljust(os.lseek(fd, 0, os.SEEK_END), b"\0")
        data = data.ljust(start, b"\0")
        data += os.pread(fd, os.lseek(fd, start, os.SEEK_HOLE) - start, start)


READS = [by_read, by_small_reads, by_reads_backwards, by_o_direct, by_shared_mapping,
         by_private_mapping, by_sendfile, by_splice, by_copy_file_range, by_seeking_data]
# These stop at the kernel's size without asking the mount.
UNASKING = [by_sendfile, by_splice, by_copy_file_range]


def pwrite(fd, offset, data):
    assert os.pwrite(fd, data, offset) == len(data)


def write_o_direct(fd, offset, data):
    flags = fcntl.fcntl(fd, fcntl.F_GETFL)
    fcntl.fcntl(fd, fcntl.F_SETFL, flags | os.O_DIRECT)
    pwrite(fd, offset, data)
    fcntl.fcntl(fd, fcntl.F_SETFL, flags)


def write_beside(fd, offset, data):
    with open(os.open(f"/proc/self/fd/{fd}", os.O_WRONLY), "wb", buffering=0) as other:
        pwrite(other.fileno(), offset, data)


def write_by_splice(fd, offset, data):
    out, into = os.pipe()
    os.write(into, data)
    assert os.splice(out, fd, len(data), offset_dst=offset) == len(data)
    os.close(out)
    os.close(into)


def write_by_copy_file_range(fd, offset, data):
    with open(os.readlink(f"/proc/self/fd/{fd}") + ".source", "w+b", buffering=0) as source:
        source.write(data)
        assert os.copy_file_range(source.fileno(), fd, len(data), 0, offset) == len(data)


def write_after_fallocate(fd, offset, data):
    os.posix_fallocate(fd, offset, len(data))
    pwrite(fd, offset, data)


def write_by_mapping(fd, offset, data):
    """The page stays dirty until the descriptor is flushed."""
    os.posix_fallocate(fd, offset, len(data))
    with mmap.mmap(fd, offset + len(data)) as mapping:
        mapping[offset:] = data


WRITES = [pwrite, write_o_direct, write_beside, write_by_splice, write_by_copy_file_range,
          write_after_fallocate, write_by_mapping]


def punch(fd, offset, length):
    mode = 3  # FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE
    assert libc.fallocate(fd, mode, ctypes.c_long(offset), ctypes.c_long(length)) == 0
