"""Grants as common/auth/chunk_grant.h lays them out, for tests that play the master."""
import hmac
from typing import Any, Sequence

READ_ALL, READ_RANGE, WRITE, RECEIPT = 1, 2, 3, 4


def pack(value: Any) -> bytes:
    """As common/wire/schema_pack.c. A struct and an array are both a count and their items."""
    if isinstance(value, str):
        return pack(len(value)) + value.encode()
    if not isinstance(value, int):
        return pack(len(value)) + b"".join(map(pack, value))
    return bytes([value]) if value < 0x80 else bytes([value & 0x7F | 0x80]) + pack(value >> 7)


def sign(term: int, secret: bytes, kind: int, expires_ms: int, chunk: int = 0, start: int = 0,
         end: int = 0, chain: Sequence[tuple[int, int, str]] = (), coding: int = 0,
         slices: int = 0, fragments: Sequence[tuple[int, Sequence[str]]] = ()) -> str:
    fields = pack([kind, expires_ms, chunk, start, end, chain, coding, slices, fragments])
    text = f"1.{term:016x}.{fields.hex()}"
    return f"{text}.{hmac.digest(secret, text.encode(), 'sha256')[:16].hex()}"
