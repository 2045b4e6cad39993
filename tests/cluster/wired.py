"""Puts the clusters that are made inside a block on a private network, where they speak TLS."""
import contextlib
from pathlib import Path
from typing import Iterator

from faults.network import Network
from harness.tls import wiring


@contextlib.contextmanager
def private_network(folder: Path) -> Iterator[None]:
    """Within another such block it does nothing."""
    with contextlib.ExitStack() as stack:
        if not wiring.network:
            folder.mkdir()
            network = stack.enter_context(contextlib.closing(Network(folder)))
            stack.enter_context(network.joined())
            wiring.open(network, folder)
            stack.callback(wiring.close)
        yield
