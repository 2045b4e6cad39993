"""What a server lets its callers hold, with TLS and without."""
import contextlib
import http.client
import json
import os
import select
import ssl

import pytest

from harness import wait_until
from harness.tls import open_socket, trusting

FILES = 256  # so a server has room for 64 connections that have shown no token
HALF_A_HEADER = b"GET /healthz HTTP/1.1\r\nHost: x\r\nX-Slow: "
MIB = 1 << 20
BRIEF = "5s"  # the tests' own honest requests must fit into it, on a busy machine too


@pytest.fixture(params=["auto", "on"])
def tls(request):
    return request.param


def client_hello():
    outgoing = ssl.MemoryBIO()
    with contextlib.suppress(ssl.SSLWantReadError):
        trusting().wrap_bio(ssl.MemoryBIO(), outgoing).do_handshake()
    return outgoing.read()


def loiterers(server):
    """One connection of each kind that never shows a token."""
    hello = client_hello()
    for handshake, data in [(False, b""), (False, hello[:20]), (False, hello),
                            (False, HALF_A_HEADER), (server.speaks_tls, HALF_A_HEADER),
                            (server.speaks_tls, HALF_A_HEADER + b"no\r\n\r\n")]:
        connection = open_socket(server.address, handshake)
        connection.sendall(data)
        yield connection


def is_closed(connection):
    watcher = select.poll()
    watcher.register(connection, select.POLLRDHUP)
    return bool(watcher.poll(0))


def send_header(server, route, framing, token=True):
    connection = open_socket(server.address, server.speaks_tls)
    lines = [f"POST {route} HTTP/1.1", "Host: x", framing]
    lines += [f"{name}: {value}" for name, value in server.credentials.headers.items() if token]
    connection.sendall("\r\n".join([*lines, "", ""]).encode())
    return connection


def reply_on(connection):
    response = http.client.HTTPResponse(connection)
    response.begin()
    return response.status, json.loads(response.read()).get("message")


def drips_dry(connection):
    with contextlib.suppress(OSError):
        connection.send(b" ")
    return is_closed(connection)


def test_a_crowd_without_tokens_does_not_keep_callers_out(start_cluster, tls):
    cluster = start_cluster(chunkservers=1, copies=1, tls=tls, header_timeout="1h",
                            idle_timeout="1h")
    for server in cluster.servers:
        server.prefix = ["prlimit", f"--nofile={FILES}"]
        server.restart()
    cluster.wait_writable()
    early = cluster.mount()
    (early / "first").write_text("1")
    session = early.counters().session
    with contextlib.ExitStack() as stack:
        for server in cluster.servers:
            crowd = [stack.enter_context(connection)
                     for _ in range(FILES // 5) for connection in loiterers(server)]
            assert len(crowd) > FILES
            wait_until(lambda: sum(not is_closed(each) for each in crowd) <= FILES // 4,
                       "most of the crowd to be displaced")
            assert not is_closed(crowd[-1])
            assert server.log().count("to make room") in range(1, 10)
        data = os.urandom(MIB)
        (cluster.mount() / "second").write_bytes(data)
        assert (early / "second").read_bytes() == data
    assert early.counters().session == session


def test_idle_and_dripping_connections_are_closed_but_a_long_wait_is_not(start_cluster, tls):
    master = start_cluster(chunkservers=0, tls=tls, header_timeout=BRIEF, idle_timeout="1h",
                           session_timeout="10m").master
    with contextlib.ExitStack() as stack:
        member = stack.enter_context(send_header(master, "/v1/status", "Content-Length: 0"))
        assert reply_on(member)[0] == 200
        crowd = [stack.enter_context(connection) for connection in loiterers(master)]
        wait_until(lambda: drips_dry(crowd[4]) and all(map(is_closed, crowd)), "their time to end")
        assert not is_closed(member)

        master.restart(header_timeout="1h", idle_timeout=BRIEF)
        session = master.call("/v1/sessions/open", session="abc", protocol=1)
        poll = json.dumps({"session": "abc", "term": session["term"], "wait_ms": 6500}).encode()

        def begin(route, size):
            return stack.enter_context(send_header(master, route, f"Content-Length: {size}"))

        waiting = begin("/v1/sessions/poll", len(poll))
        waiting.sendall(poll)
        idle = begin("/v1/status", 0)
        assert reply_on(idle)[0] == 200
        dripping = begin("/v1/sessions/poll", MIB)
        wait_until(lambda: drips_dry(dripping), "the slow body to be cut off")
        assert reply_on(waiting)[0] == 200
        wait_until(lambda: is_closed(idle), "the idle connection to be closed")


def test_too_many_busy_connections_are_refused_and_slow_ones_then_give_way(start_cluster):
    master = start_cluster(chunkservers=0, max_peer_connections=2, header_timeout=BRIEF,
                           idle_timeout="1h").master
    with contextlib.ExitStack() as stack:
        for _ in range(2):
            slow = stack.enter_context(send_header(
                master, "/v1/change", f"Content-Length: {MIB}\r\nExpect: 100-continue"))
            assert b"100 Continue" in slow.recv(100)
        status, body = master.request("GET", "/v1/status")
        assert status == 503 and b"max_peer_connections is 2" in body
        assert master.request("GET", "/healthz")[0] == 200
        wait_until(lambda: master.request("GET", "/v1/status")[0] == 200, "room to be made")


def test_oversized_requests_are_refused_early_and_in_bounded_memory(start_cluster, tls):
    master = start_cluster(chunkservers=0, tls=tls).master
    for route, framing, token, status, words in [
            ("/v1/change", f"Content-Length: {MIB}", False, 401, "no token"),
            ("/v1/change", "Transfer-Encoding: chunked", False, 401, "no token"),
            ("/v1/status", f"Content-Length: {MIB}", True, 413, "262144 bytes"),
            ("/v1/change", f"Content-Length: {1 << 40}", True, 413, "33554432 bytes")]:
        with send_header(master, route, framing, token) as connection:  # and no body at all
            refusal = reply_on(connection)
            assert refusal[0] == status and words in refusal[1]

    before = master.peak_memory()
    for body, status, words in [
            (b"[" * 33, 400, b"nested more than 32"),
            (b'{"ops":[' + b"{}," * MIB + b"{}]}", 413, b"too many parts"),
            (b'{"session":"1","ops":[' + b'{"seq":1,"noop":{}},' * 4096 + b"{}]}", 400, b"4096")]:
        refusal = master.request("POST", "/v1/change", body)
        assert refusal[0] == status and words in refusal[1]
    with send_header(master, "/v1/status", "Transfer-Encoding: chunked") as endless:
        with pytest.raises(OSError):
            for _ in range(1024):
                endless.sendall(b"100000\r\n" + bytes(MIB) + b"\r\n")
    assert master.peak_memory() - before < 100 * MIB
    assert master.request("GET", "/healthz", headers={"X-Long": "x" * (33 << 10)})[0] == 431
    assert master.request("GET", "/v1/status")[0] == 200
