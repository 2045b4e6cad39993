"""Real servers and real mounts for tests. conftest.py has the fixtures that hand them out."""
from .cluster import Cluster, Refusal, Server, unless_busy
from .credentials import Credentials
from .mount import Counters, Mount
from .process import Process, Result, daemons, gfsfs, gfsfs_until, program, run, shell
from .proxy import Proxy, Rule
from .replicated import ReplicatedCluster
from .waiting import Background, Forked, errno_of, wait_until

__all__ = ["Background", "Cluster", "Counters", "Forked", "Mount", "Process", "Proxy", "Refusal",
           "Result", "Rule", "Server", "daemons", "errno_of", "gfsfs", "program", "run", "shell",
           "wait_until", "ReplicatedCluster", "Credentials", "gfsfs_until", "unless_busy"]
