"""A Proxy in front of a member of etcd, for masters' gRPC calls.

Its rules name no route, and see a request as {"conditions": how many, "bytes": its length}.
"""
import contextlib
import json
import socket
import socketserver
import threading
from typing import BinaryIO, Iterator, Optional

from .proxy import Proxy
from .tls import open_socket

PREFACE, FRAME_HEAD, MESSAGE_HEAD = 24, 9, 5  # bytes
DATA, HEADERS = 0, 1
END_STREAM = 1
CONDITION = b"\x0a"  # the tag of a transaction's first field


def frames(stream: BinaryIO) -> Iterator[bytes]:
    while len(head := stream.read(FRAME_HEAD)) == FRAME_HEAD:
        yield head + stream.read(int.from_bytes(head[:3], "big"))


def describe(message: bytes) -> bytes:
    conditions, rest = 0, message
    while rest.startswith(CONDITION):
        last = next(at for at in range(1, len(rest)) if rest[at] < 0x80)
        length = sum((byte & 0x7f) << 7 * at for at, byte in enumerate(rest[1:last + 1]))
        conditions, rest = conditions + 1, rest[last + 1 + length:]
    return json.dumps({"conditions": conditions, "bytes": len(message)}).encode()


class Relay(socketserver.StreamRequestHandler):
    """Passes on the frames of one connection, which has one call at a time."""

    disable_nagle_algorithm = True
    server: Proxy
    unanswered: Optional[bytes] = None

    def handle(self) -> None:
        self.server.connections.add(self.connection)
        with contextlib.suppress(OSError), open_socket(self.server.upstream, False) as upstream:
            upstream.settimeout(None)
            upstream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            threading.Thread(target=self.pass_replies, args=(upstream,), daemon=True).start()
            try:
                self.pass_requests(upstream)
            finally:
                upstream.shutdown(socket.SHUT_RDWR)
        self.server.connections.discard(self.connection)

    def lets_pass(self, request: bytes, reply: Optional[bytes]) -> bool:
        rule = self.server.rule_for("", request, reply)
        return not rule or rule._lets_pass()

    def pass_requests(self, upstream: socket.socket) -> None:
        """Without its last frame, a request does nothing."""
        upstream.sendall(self.rfile.read(PREFACE))
        body = b""
        for frame in frames(self.rfile):  # type: ignore
            body += frame[FRAME_HEAD:] if frame[3] == DATA else b""
            if frame[3] == DATA and frame[4] & END_STREAM:
                self.unanswered, body = describe(body[MESSAGE_HEAD:]), b""
                if not self.lets_pass(self.unanswered, None):
                    return
            upstream.sendall(frame)

    def pass_replies(self, upstream: socket.socket) -> None:
        with contextlib.suppress(OSError), upstream.makefile("rb") as stream:
            for frame in frames(stream):
                if frame[3] == HEADERS and (request := self.unanswered):
                    self.unanswered = None
                    if not self.lets_pass(request, b""):
                        break
                self.connection.sendall(frame)
        with contextlib.suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)
