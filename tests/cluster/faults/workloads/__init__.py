"""Each workload makes calls, reads its subjects, and judges what was read."""
from .appends import Appends
from .base import Role, Workload
from .files import Files
from .locks import Locks
from .names import Names

WORKLOADS: dict[str, Workload] = {
    workload.name: workload for workload in (Files(), Appends(), Names(), Locks())}

__all__ = ["WORKLOADS", "Role", "Workload"]
