"""One change at a time with three masters, beside a bare put to the same three members of etcd.

The put goes to etcd's leader and to a follower, over the JSON gateway and over gRPC. It exits 1 if
changes reach less than 80% of the best of those.
"""
import argparse
import base64
import contextlib
import functools
import json
import socket
import statistics
import struct
import sys
from typing import Callable

import failover
import rig
from harness import Server
from harness.tls import open_socket

GOAL = 0.8
KEY, VALUE = b"/bench/key", bytes(120)
DATA, HEADERS, SETTINGS, PING, WINDOW_UPDATE = 0, 1, 4, 6, 8  # frames of HTTP/2
END_STREAM = ACK = 1
END_HEADERS = 4


def connect(member: Server) -> socket.socket:
    connection = open_socket(member.address, False)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def put_over_gateway(connection: socket.socket, _: int) -> None:
    body = json.dumps({"key": base64.b64encode(KEY).decode(),
                       "value": base64.b64encode(VALUE).decode()})
    connection.sendall(f"POST /v3/kv/put HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n"
                       f"{body}".encode())
    reply = connection.recv(4096)
    while b"}}" not in reply:
        reply += connection.recv(4096)
    assert reply.startswith(b"HTTP/1.1 200"), reply


def frame(kind: int, flags: int, stream: int, payload: bytes = b"") -> bytes:
    return len(payload).to_bytes(3, "big") + struct.pack(">BBI", kind, flags, stream) + payload


class Grpc:
    """As much of HTTP/2 as one call at a time needs."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection, self.input, self.stream = connection, connection.makefile("rb"), -1
        connection.sendall(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(SETTINGS, 0, 0)
                           + frame(WINDOW_UPDATE, 0, 0, (1 << 30).to_bytes(4, "big")))
        self.headers = b"".join(
            bytes([0, len(name)]) + name + bytes([len(value)]) + value for name, value in [
                (b":method", b"POST"), (b":scheme", b"http"), (b":path", b"/etcdserverpb.KV/Put"),
                (b":authority", b"x"), (b"content-type", b"application/grpc"),
                (b"te", b"trailers")])

    def put(self, _: int) -> None:
        self.stream += 2
        message = bytes([0x0a, len(KEY)]) + KEY + bytes([0x12, len(VALUE)]) + VALUE
        self.connection.sendall(
            frame(HEADERS, END_HEADERS, self.stream, self.headers)
            + frame(DATA, END_STREAM, self.stream, struct.pack(">BI", 0, len(message)) + message))
        answered = False
        while True:
            head = self.input.read(9)
            kind, flags = head[3], head[4]
            payload = self.input.read(int.from_bytes(head[:3], "big"))
            answered |= kind == DATA
            if kind in (SETTINGS, PING) and not flags & ACK:
                self.connection.sendall(frame(kind, ACK, 0, payload if kind == PING else b""))
            if kind == HEADERS and flags & END_STREAM:
                assert answered, "etcd has refused the put"
                return


def leads(member: Server) -> bool:
    status = member.call("/v3/maintenance/status")
    return bool(status["leader"] == status["header"]["member_id"])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    with rig.scratch() as root, failover.replicated(root / "cluster") as cluster, \
            contextlib.ExitStack() as stack:
        folder = cluster.mount().path
        calls: dict[str, Callable[[int], object]] = {}
        for role, member in zip(("follower", "leader"), sorted(cluster.etcd, key=leads)[-2:]):
            calls[f"put, gateway, {role}"] = functools.partial(
                put_over_gateway, stack.enter_context(connect(member)))
            calls[f"put, gRPC, {role}"] = Grpc(stack.enter_context(connect(member))).put
        rates: dict[str, list[float]] = {name: [] for name in (*calls, "mkdir")}
        for number in range(rounds):
            (folder / str(number)).mkdir()
            rates["mkdir"].append(failover.directories(folder / str(number)))
            for name, call in calls.items():
                rates[name].append(failover.rate(call))
    medians = {name: statistics.median(found) for name, found in rates.items()}
    best = max(medians[name] for name in calls)
    for name, rate in medians.items():
        print(f"{name:24} {rate:6.0f} a second  {rate / best:4.2f}")
    return 0 if medians["mkdir"] >= GOAL * best else 1


if __name__ == "__main__":
    sys.exit(main())
