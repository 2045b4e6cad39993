"""Many callers, few threads: what waits at a server holds none, and running out is no failure."""
import asyncio
import contextlib
import resource
import socket
import stat
from pathlib import Path

import pytest

from crowd import ROOT, Crowd, threads_of
from harness.tls import open_socket

MANY = 100
FEW_THREADS = 16
OWN_THREADS = 24  # of a master, beside those that serve requests


@pytest.fixture(params=["auto", "on"])
def tls(request):
    return request.param


def start_master(start_cluster, **settings):
    return start_cluster(chunkservers=0, metalog="false", session_timeout="10m",
                         max_threads=FEW_THREADS, **settings).master


def create(name, parent=ROOT):
    return {"create": {"parent": parent, "name": name, "mode": stat.S_IFDIR | 0o755}}


async def change(line, names, seq, op):
    reply = await line.call("/v1/change", session=names["session"], quiet=True,
                            ops=[{"seq": seq, **op}])
    assert "error" not in reply["results"][0]
    return reply["results"][0]


def test_more_polls_than_threads_all_hear_of_a_recall(start_cluster, tls):
    master = start_master(start_cluster, tls=tls)
    with contextlib.closing(Crowd(master)) as crowd:
        crowd.run(crowd.grow(MANY))
        line = crowd.run(crowd.connect())
        names = crowd.run(crowd.open_session(line, polls=False))
        assert threads_of(master) <= FEW_THREADS + OWN_THREADS
        crowd.run(change(line, names, 1, create("new")))
        assert crowd.recalls == MANY and not crowd.failure()


def test_calls_that_wait_for_a_silent_mount_leave_room_for_others(start_cluster):
    master = start_master(start_cluster)

    async def scene(crowd):
        line = await crowd.connect()
        silent, waiting, other = [await crowd.open_session(line, polls=False) for _ in range(3)]
        held, free = [(await change(line, other, seq, create(name)))["number"]
                      for seq, name in [(1, "held"), (2, "free")]]
        await line.call("/v1/getattr", session=silent["session"], ino=held)
        lines = [await crowd.connect() for _ in range(MANY)]
        calls = [asyncio.create_task(change(each, waiting, seq, create(str(seq), held)))
                 for seq, each in enumerate(lines, 1)]
        recall = (await line.call("/v1/sessions/poll", **silent, events=True,
                                  wait_ms=60000))["events"][0]
        # Were each to hold a thread for its 2 s, these would take many minutes.
        for seq in range(3, 100):
            await change(line, other, seq, create(str(seq), free))
            await change(line, waiting, MANY + seq, create(f"own{seq}", free))
        assert not any(call.done() for call in calls)
        assert threads_of(master) <= FEW_THREADS + OWN_THREADS
        await line.call("/v1/sessions/poll", **silent, releases=[
            {"ino": held, "lease": recall["recall"], "stamp": recall["stamp"]}])
        await asyncio.gather(*calls)
        assert len((await line.call("/v1/list", ino=held))["entries"]) == MANY

    with contextlib.closing(Crowd(master)) as crowd:
        crowd.run(scene(crowd))


def test_idle_connections_hold_no_thread_in_a_chunkserver(start_cluster, tls):
    server = start_cluster(chunkservers=1, copies=1, tls=tls, header_timeout="1h").chunkservers[0]
    before = threads_of(server)
    with contextlib.ExitStack() as stack:
        for _ in range(MANY):
            connection = stack.enter_context(open_socket(server.address, server.speaks_tls))
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
            assert b" 200 " in connection.recv(1000)
        assert threads_of(server) < before + MANY // 4


def test_a_request_that_breaks_off_with_its_last_bytes_is_ended(start_cluster):
    master = start_master(start_cluster, header_timeout="1h", idle_timeout="1h")
    master.pause()
    with open_socket(master.address, master.speaks_tls) as connection:
        connection.sendall(b"POST /v1/status HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{")
        socket.socket.shutdown(connection, socket.SHUT_WR)
        master.resume()
        with contextlib.suppress(ConnectionError):
            while connection.recv(1000):
                pass


@pytest.mark.plain  # the sanitizers need descriptors of their own
def test_a_caller_waits_while_a_server_has_no_descriptors(start_cluster):
    master = start_master(start_cluster, header_timeout="1h")
    limits = resource.prlimit(master.pid, resource.RLIMIT_NOFILE)
    used = {int(each.name) for each in Path(f"/proc/{master.pid}/fd").iterdir()}
    first_free = min(set(range(len(used) + 1)) - used)
    for room in 0, 1:  # for the socket, and for its epoll
        resource.prlimit(master.pid, resource.RLIMIT_NOFILE, (first_free + room, limits[1]))
        master.pause()  # so that the request is there as soon as the connection is
        with open_socket(master.address, False) as connection:
            connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n")
            master.resume()
            connection.settimeout(0.3)
            with contextlib.suppress(TimeoutError):
                assert connection.recv(1, socket.MSG_PEEK), "it was turned away"
            resource.prlimit(master.pid, resource.RLIMIT_NOFILE, limits)
            connection.settimeout(None)
            assert connection.recv(1000).startswith(b"HTTP/1.1 ")
