"""System calls that Python lacks."""
import ctypes
import fcntl
import os
import struct

libc = ctypes.CDLL(None, use_errno=True)

AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
MS_REMOUNT = 32
RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT = 1, 2, 4
FS_IOC_GETFLAGS, FS_IOC_SETFLAGS = 0x80086601, 0x40086602
FLAGS = {"S": 0x08, "i": 0x10, "a": 0x20, "d": 0x40, "A": 0x80}
HANDLE_ROOM = 128


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def rename(old, new, flags):
    checked(libc.renameat2(AT_FDCWD, os.fsencode(old), AT_FDCWD, os.fsencode(new), flags))


def give_name(fd, path):
    checked(libc.linkat(AT_FDCWD, f"/proc/self/fd/{fd}".encode(), AT_FDCWD, os.fsencode(path),
                        AT_SYMLINK_FOLLOW))


def fallocate(fd, mode, offset, length):
    checked(libc.fallocate(fd, mode, ctypes.c_int64(offset), ctypes.c_int64(length)))


def forget_inodes(mount):
    """A remount that changes nothing has the kernel drop its idle dentries, and their inodes."""
    checked(libc.mount(None, os.fsencode(mount), None, ctypes.c_ulong(MS_REMOUNT), None))


def handle_of(path):
    handle = ctypes.create_string_buffer(struct.pack("Ii", HANDLE_ROOM, 0), 8 + HANDLE_ROOM)
    checked(libc.name_to_handle_at(AT_FDCWD, os.fsencode(path), handle,
                                   ctypes.byref(ctypes.c_int()), 0))
    return handle.raw


def open_handle(mount, handle, flags=os.O_RDONLY):
    root = os.open(mount, os.O_RDONLY)
    try:
        return checked(libc.open_by_handle_at(root, handle, flags))
    finally:
        os.close(root)


def control(path, command, argument):
    fd = os.open(path, os.O_RDONLY)
    try:
        return fcntl.ioctl(fd, command, argument)
    finally:
        os.close(fd)


def set_flags(path, letters):
    control(path, FS_IOC_SETFLAGS, struct.pack("L", sum(FLAGS[letter] for letter in letters)))


def flags_of(path):
    bits, = struct.unpack("L", control(path, FS_IOC_GETFLAGS, bytes(8)))
    return "".join(letter for letter, bit in FLAGS.items() if bits & bit)
