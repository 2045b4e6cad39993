"""For tests that must hold while any process is held up for some seconds."""
from typing import Any, Optional

from harness import Cluster, Refusal, wait_until

# For a timeout that a test lets run out, and that must not run out before. It is below the 8 s
# after which a mount repeats a request that a proxy is holding.
PAST_A_STALL = "7s"

# No chunkserver that is merely slow counts as away.
STEADY = {"suspect_time": "1m", "dead_time": "2m"}


def ask(cluster: Cluster, route: str, message: Optional[dict[str, Any]] = None,
        **fields: Any) -> Any:
    """As `cluster.call`, but it repeats a request that the master finds BUSY, as clients do."""
    def replies() -> list[Any]:
        try:
            return [cluster.call(route, message, **fields)]
        except Refusal as refusal:
            if refusal.error != "BUSY":
                raise
            return []
    return wait_until(replies, f"the master to have time for {route}")[0]
