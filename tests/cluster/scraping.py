"""Reading /metrics."""
import contextlib
import http.client
from typing import ContextManager, Union

from harness import Server
from harness.tls import http_connection


class Exporter:
    """A mount's metrics, to be scraped like a server's."""

    def __init__(self, port: int) -> None:
        self.address = f"127.0.0.1:{port}"

    def connection(self) -> ContextManager[http.client.HTTPConnection]:
        return contextlib.closing(http_connection(self.address, tls=False))


def fetch(server: Union[Server, Exporter], method: str = "GET", path: str = "/metrics") -> str:
    """As Prometheus does: with no token."""
    with server.connection() as connection:
        connection.request(method, path)
        return connection.getresponse().read().decode()


def scrape(server: Union[Server, Exporter]) -> dict[str, float]:
    """By series, as in 'name{label="value"}'."""
    lines = [line.rpartition(" ") for line in fetch(server).splitlines() if line[0] != "#"]
    samples = {series: float(value) for series, _, value in lines}
    assert len(samples) == len(lines), "a series appears twice"
    return samples
