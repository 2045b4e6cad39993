"""NFS-Ganesha and a client of libnfs, on the loopback of a network namespace of their own."""
import ctypes
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

from syscalls import checked, libc

from harness import Process, wait_until
from harness.waiting import PATIENCE
from manual.pages import DOCS, blocks

CLONE_NEWNET = 0x40000000

# libnfs 4.0 can return to a restarted server only with version 3, which needs rpcbind.
SETTINGS = """
NFS_CORE_PARAM { Protocols = 3, 4; Enable_NLM = false; Enable_RQUOTA = false; MNT_Port = 20048; }
NFSV4 { Graceless = true; RecoveryRoot = /run/recovery; }
EXPORT_DEFAULTS { Squash = No_Root_Squash; }
"""


def export_of_the_guide(path):
    block, = blocks(DOCS / "guides/nfs.md")
    return block.text.replace("/mnt/gfsfs", str(path)).replace("192.0.2.0/24", "127.0.0.1")


class Ganesha(Process):
    """Exports `path` of a Machine."""

    def __init__(self, machine, path, folder):
        super().__init__("ganesha", folder / "ganesha.log")
        self.path = path
        self._config = folder / "ganesha.conf"
        self._config.write_text(SETTINGS + export_of_the_guide(path))
        shutil.copy("/sbin/rpcbind", machine.sbin)
        self.rpcbind = Process("rpcbind", folder / "rpcbind.log")
        self.rpcbind.launch(["nsenter", f"--target={machine.pid}", "--mount", "unshare", "--net",
                             "sh", "-ec", "/bin/ip link set lo up; exec /sbin/rpcbind -f"])
        wait_until(lambda: os.path.exists(f"/proc/{machine.pid}/root/run/rpcbind.sock"), "rpcbind")

    def start(self):
        self.launch(["nsenter", f"--target={self.rpcbind.pid}", "--mount", "--net", "ganesha.nfsd",
                     "-F", "-f", self._config, "-L", "STDERR", "-p", "/run/ganesha.pid"])
        wait_until(lambda: "NFS SERVER INITIALIZED" in self.log_of_run() or not self.running,
                   "Ganesha to start")
        assert self.running, self.log()

    def close(self):
        self.kill()
        self.rpcbind.kill()


class Client:
    """Keeps the handles of its open files, and connects again when the server has gone."""

    def __init__(self, server, version=3):
        self._library = ctypes.CDLL("libnfs.so.13")
        self._library.nfs_init_context.restype = ctypes.c_void_p
        self._library.nfs_get_error.restype = ctypes.c_char_p
        self._context = ctypes.c_void_p(self._library.nfs_init_context())
        self._thread = ThreadPoolExecutor(1)
        with open(f"/proc/{server.rpcbind.pid}/ns/net") as network:
            checked(self._thread.submit(libc.setns, network.fileno(), CLONE_NEWNET).result())
        self._call("set_version", version)
        self._call("mount", b"127.0.0.1", os.fsencode(server.path) if version == 3 else b"/gfsfs")

    def _call(self, name, *arguments):
        function = getattr(self._library, f"nfs_{name}")
        result = self._thread.submit(function, self._context, *arguments).result(PATIENCE)
        if result < 0:
            raise OSError(-result, self._library.nfs_get_error(self._context).decode())
        return result

    def mkdir(self, path):
        self._call("mkdir", path.encode())

    def create(self, path):
        file = ctypes.c_void_p()
        self._call("open", path.encode(), os.O_RDWR | os.O_CREAT, ctypes.byref(file))
        return file

    def stat(self, file):
        self._call("fstat64", file, ctypes.create_string_buffer(512))

    def write(self, file, offset, data):
        assert self._call("pwrite", file, ctypes.c_uint64(offset), ctypes.c_uint64(len(data)),
                          data) == len(data)
        self._call("fsync", file)

    def read(self, file, length):
        data = ctypes.create_string_buffer(length)
        count = self._call("pread", file, ctypes.c_uint64(0), ctypes.c_uint64(length), data)
        return data.raw[:count]

    def close(self):
        self._thread.submit(self._library.nfs_destroy_context, self._context)
        self._thread.shutdown(wait=False)
