"""For tests and benchmarks of compression: bytes that compress, and what libzstd makes of them."""
import ctypes
import random
import struct
from typing import Iterator

from harness.process import REPOSITORY

FRAME = 64 << 10


def log_lines(size: int, seed: object = 1) -> bytes:
    """As a web server writes them."""
    chance, out, now = random.Random(seed), bytearray(), 1_700_000_000.0
    hosts = [".".join(str(chance.randrange(256)) for _ in range(4)) for _ in range(300)]
    paths = [f"/{chance.choice(['api', 'static', 'shop'])}/{chance.randbytes(4).hex()}"
             for _ in range(200)]
    while len(out) < size:
        now += chance.expovariate(50)
        out += (f"{now:.3f} {chance.choice(hosts)} GET {chance.choice(paths)} HTTP/1.1 "
                f"status={chance.choice([200] * 9 + [404])} bytes={chance.randrange(90000)} "
                f'agent="Mozilla/5.0 (X11; Linux x86_64)"\n').encode()
    return bytes(out[:size])


def source_files() -> list[bytes]:
    return [path.read_bytes() for folder in ("chunkd", "common", "fuse", "master")
            for path in sorted((REPOSITORY / folder).rglob("*.[ch]"))]


def size_at_level_3(data: bytes) -> int:
    """What `zstd -3` makes of it."""
    library = ctypes.CDLL("libzstd.so.1")
    library.ZSTD_compress.restype = ctypes.c_size_t
    out = ctypes.create_string_buffer(len(data) * 2 + 1000)
    size = ctypes.c_size_t
    return library.ZSTD_compress(out, size(len(out)), data, size(len(data)), 3)


def frames_in(body: bytes) -> Iterator[tuple[int, int, bytes]]:
    """The first slice, the slices and the body of each. See common/wire/frame.h."""
    while body:
        first, count, size = struct.unpack_from("<3I", body)
        yield first, count, body[16:16 + size]
        body = body[16 + size:]
