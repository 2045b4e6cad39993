"""Where things are in a chunk's file, in either format. See docs/internals/chunk-format.md."""
from pathlib import Path
from typing import Union

BLOCK = 4096
GROUP = 512
FORMAT_2 = 1 << 62 | 1 << 23  # the bits of an id

Chunk = Union[int, str, Path]  # its id, that in hexadecimal, or its file


def format_of(chunk: Chunk) -> int:
    number = chunk if isinstance(chunk, int) else int(Path(chunk).name[:16], 16)
    return 2 if number & FORMAT_2 == FORMAT_2 else 1


def payload_size(chunk: Chunk) -> int:
    return 4096 if format_of(chunk) == 2 else 4092


def slice_offset(chunk: Chunk, index: int) -> int:
    """Slice -1 is the header."""
    checksum_blocks = 2 * (index // GROUP + 1) if format_of(chunk) == 2 else 0
    return (1 + checksum_blocks + index) * BLOCK


def checksum_offset(group: int, which: int) -> int:
    """Of one of the two checksum blocks of a group, in format 2."""
    return (1 + group * (2 + GROUP) + which) * BLOCK
