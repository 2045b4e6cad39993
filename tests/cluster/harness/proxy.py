"""An HTTP proxy in front of the master that holds, drops or doubles chosen messages.

    proxy = cluster.proxy()
    mount = cluster.mount(via=proxy)
    commit = proxy.hold_reply("/v1/change", containing="commit")
    writer = Background((mount / "f").write_text, "x")
    commit.wait()       # the master has applied it, and the mount does not know
    ...
    commit.release()    # or commit.drop()
"""
import contextlib
import http.client
import http.server
import json
import socket
import socketserver
import threading
from typing import Any, Callable, Optional

from .tls import http_connection, wiring
from .waiting import wait_until

FOREVER = 1 << 62


class Rule:
    """Acts on the next `times` requests for `route` (None for any) that it matches.

    `containing` must occur in the request's JSON text, and `where` must accept the decoded request.
    A rule about replies may also ask that `reply_where` accept the decoded reply.
    """

    def __init__(self, action: str, route: Optional[str] = None, *, containing: str = "",
                 where: Callable[[Any], Any] = lambda request: True,
                 reply_where: Callable[[Any], Any] = lambda reply: True, times: int = 1) -> None:
        self.action = action
        self.requests: list[Any] = []  # those it has acted on
        self.replies: list[Any] = []  # the master's replies to them, so far
        self._route = route
        self._containing = containing.encode()
        self._where = where
        self._reply_where = reply_where
        self._times = times
        self._over = threading.Event()
        self._dropped = False

    def wait(self, count: int = 1) -> Any:
        """Waits until the rule has caught `count` messages, and returns that request."""
        wait_until(lambda: len(self.requests) >= count, f"{self.action} of {self._route}")
        return self.requests[count - 1]

    def release(self) -> None:
        """Lets held messages go on, and ends the rule."""
        self._over.set()

    def drop(self) -> None:
        """Cuts the connections of held messages, and ends the rule."""
        self._dropped = True
        self._over.set()

    def _catch(self, route: str, body: bytes, reply: Optional[bytes]) -> bool:
        if (self._over.is_set() or len(self.requests) >= self._times
                or self.action.endswith("reply") != (reply is not None)
                or self._route not in (None, route) or self._containing not in body
                or not self._where(decode(body))
                or (reply is not None and not self._reply_where(decode(reply)))):
            return False
        if reply is not None:
            self.replies.append(decode(reply))
        self.requests.append(decode(body))
        return True

    def _lets_pass(self) -> bool:
        if self.action.startswith("hold"):
            self._over.wait()
        return not self._dropped and not self.action.startswith("drop")


def decode(body: bytes) -> Any:
    return json.loads(body or b"{}")


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True
    server: "Proxy"

    def handle(self) -> None:
        self.server.connections.add(self.connection)
        with contextlib.suppress(OSError, http.client.HTTPException):
            super().handle()
        self.server.connections.discard(self.connection)

    def do_POST(self) -> None:
        length = int(self.headers.get("Content-Length", 0))
        body = self.rfile.read(length)
        self.close_connection = True  # unless a reply is sent
        if len(body) < length:
            return
        self.server.tokens.add(self.headers.get("Authorization", "").removeprefix("Bearer "))
        rule = self.server.rule_for(self.path, body, None)
        if rule and not rule._lets_pass():
            return
        for _ in range(2 if rule and rule.action == "duplicate" else 1):
            response, reply = self.forward(body)
            if rule:
                rule.replies.append(decode(reply))
        rule = self.server.rule_for(self.path, body, reply)
        if rule and not rule._lets_pass():
            return
        self.send_response_only(response.status)
        for name, value in response.getheaders():
            if name.lower() not in ("connection", "content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", str(len(reply)))
        self.end_headers()
        self.wfile.write(reply)
        self.close_connection = False

    do_GET = do_POST

    def forward(self, body: bytes) -> tuple[http.client.HTTPResponse, bytes]:
        upstream = http_connection(self.server.upstream, self.server.tls, timeout=None)
        with contextlib.closing(upstream):
            upstream.request(self.command, self.path, body, dict(self.headers))
            response = upstream.getresponse()
            return response, response.read()

    def log_message(self, format: str, *arguments: Any) -> None:
        pass


class Proxy(http.server.ThreadingHTTPServer):
    """Each method that makes a rule takes the arguments of Rule. The oldest matching rule acts."""

    request_queue_size = 128

    def __init__(self, upstream: str, tls: bool = False, handler: Any = Handler) -> None:
        super().__init__((wiring.router_address, 0), handler)
        self.tls = tls
        if tls and wiring.network:
            self.socket = wiring.server_context.wrap_socket(self.socket, server_side=True,
                                                            do_handshake_on_connect=False)
        self.upstream = upstream
        self.address = f"{wiring.router_address}:{self.server_address[1]}"
        self.seen: list[tuple[str, Any]] = []  # the route and body of every request
        self.tokens: set[str] = set()  # that requests have carried
        self.connections: set[socket.socket] = set()
        self._rules: list[Rule] = []
        self._lock = threading.Lock()
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def server_bind(self) -> None:
        """Without HTTPServer's look-up of its own name."""
        socketserver.TCPServer.server_bind(self)

    def hold_request(self, route: Optional[str] = None, **match: Any) -> Rule:
        """The master gets the request on release, even if its sender has given up by then."""
        return self._add(Rule("hold request", route, **match))

    def hold_reply(self, route: Optional[str] = None, **match: Any) -> Rule:
        return self._add(Rule("hold reply", route, **match))

    def drop_request(self, route: Optional[str] = None, **match: Any) -> Rule:
        return self._add(Rule("drop request", route, **match))

    def drop_reply(self, route: Optional[str] = None, **match: Any) -> Rule:
        return self._add(Rule("drop reply", route, **match))

    def duplicate(self, route: Optional[str] = None, **match: Any) -> Rule:
        """The master gets the request twice, and the sender gets the second reply."""
        return self._add(Rule("duplicate", route, **match))

    def cut(self) -> Rule:
        """Breaks every connection, and drops all requests until the rule is released."""
        rule = self.drop_request(times=FOREVER)
        self._break_connections()
        return rule

    def release_all(self) -> None:
        for rule in self._rules:
            rule.release()

    def close(self) -> None:
        self.release_all()
        self.shutdown()
        self.server_close()
        self._break_connections()

    def rule_for(self, route: str, body: bytes, reply: Optional[bytes]) -> Optional[Rule]:
        with self._lock:
            if reply is None:
                self.seen.append((route, decode(body)))
            return next((rule for rule in self._rules if rule._catch(route, body, reply)), None)

    def _add(self, rule: Rule) -> Rule:
        with self._lock:
            self._rules.append(rule)
        return rule

    def _break_connections(self) -> None:
        for connection in list(self.connections):
            with contextlib.suppress(OSError):
                socket.socket.shutdown(connection, socket.SHUT_RDWR)  # beneath any TLS
