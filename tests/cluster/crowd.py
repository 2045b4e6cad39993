"""Many light clients of the master's protocol, in one thread."""
import asyncio
import itertools
import json
import resource
import secrets
import threading
from pathlib import Path
from typing import Any, Coroutine, Optional

from harness import Server
from harness.tls import host_of, trusting

ROOT = 1
OPENINGS_AT_ONCE = 16


def threads_of(server: Server) -> int:
    return len(list(Path(f"/proc/{server.pid}/task").iterdir()))


class Line:
    """One connection."""

    def __init__(self, master: Server, reader: asyncio.StreamReader,
                 writer: asyncio.StreamWriter) -> None:
        assert master.credentials
        self.reader, self.writer = reader, writer
        self.head = "".join(f"{name}: {value}\r\n"
                            for name, value in master.credentials.headers.items())

    def send(self, route: str, **fields: Any) -> None:
        body = json.dumps(fields)
        self.writer.write(f"POST {route} HTTP/1.1\r\nHost: x\r\n{self.head}"
                          f"Content-Length: {len(body)}\r\n\r\n{body}".encode())

    async def receive(self) -> Any:
        head = await self.reader.readuntil(b"\r\n\r\n")
        length = int(head.lower().partition(b"content-length:")[2].split()[0])
        return json.loads(await self.reader.readexactly(length))

    async def call(self, route: str, **fields: Any) -> Any:
        """Asks again while the master is busy, as a mount does."""
        while True:
            self.send(route, **fields)
            reply = await self.receive()
            if reply.get("error") != "BUSY":
                assert "error" not in reply, reply
                return reply
            await asyncio.sleep(0.1)


class Crowd:
    """Its sessions cache the root, poll, and answer recalls, as idle mounts do."""

    def __init__(self, master: Server) -> None:
        hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
        self.master = master
        self.recalls = 0
        self._lines: list[Line] = []
        self._polls: list[asyncio.Task[None]] = []
        self._tls = trusting() if master.speaks_tls else None
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def start(self, work: Coroutine[Any, Any, Any]) -> Any:
        """Returns a future."""
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def run(self, work: Coroutine[Any, Any, Any]) -> Any:
        return self.start(work).result()

    async def connect(self) -> Line:
        """It has shown its token, so it is not displaced by those that follow."""
        address = self.master.address
        line = Line(self.master, *await asyncio.open_connection(
            host_of(address), int(address.rpartition(":")[2]), ssl=self._tls))
        self._lines.append(line)
        await line.call("/v1/getattr", ino=ROOT)
        return line

    async def open_session(self, line: Line, polls: bool = True) -> dict[str, Any]:
        """Returns the fields that name it in a poll."""
        session = secrets.token_hex(8)
        opened = await line.call("/v1/sessions/open", session=session, protocol=1, host="crowd",
                                 mountpoint=f"/{session}")
        names = {"session": session, "term": opened["term"]}
        await line.call("/v1/sessions/poll", **names, arrival={})
        if polls:
            await line.call("/v1/getattr", session=session, ino=ROOT)
            self._polls.append(asyncio.create_task(self._poll(line, names)))
        return names

    async def _poll(self, line: Line, names: dict[str, Any]) -> None:
        received = 0
        releases: list[dict[str, int]] = []
        while True:
            events = (await line.call("/v1/sessions/poll", **names, events=True, wait_ms=60000,
                                      received=received, releases=releases)).get("events", [])
            releases = [{"ino": each["ino"], "lease": each["recall"], "stamp": each["stamp"]}
                        for each in events if each.get("recall")]
            received = max([received, *(each["stamp"] for each in events)])
            self.recalls += len(releases)

    async def grow(self, sessions: int) -> None:
        """Each has a connection for its poll, and an idle one."""
        numbers = itertools.count()

        async def add_some() -> None:
            while next(numbers) < sessions:
                await self.open_session(await self.connect())
                await self.connect()

        await asyncio.gather(*(add_some() for _ in range(OPENINGS_AT_ONCE)))

    def failure(self) -> Optional[BaseException]:
        """Of any session that has stopped polling."""
        return next((poll.exception() for poll in self._polls if poll.done()), None)

    def close(self) -> None:
        async def hang_up() -> None:
            for task in asyncio.all_tasks() - {asyncio.current_task()}:
                task.cancel()
            for line in self._lines:
                line.writer.transport.abort()
            await asyncio.sleep(0)

        self.run(hang_up())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
