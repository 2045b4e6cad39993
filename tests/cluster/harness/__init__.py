"""Real servers and real mounts for tests. conftest.py has the fixtures that hand them out."""
from .cluster import Cluster, Refusal, Server
from .mount import Counters, Mount
from .process import Process, Result, gfsfs, program, run, shell
from .proxy import Proxy, Rule
from .waiting import Background, errno_of, wait_until

__all__ = ["Background", "Cluster", "Counters", "Mount", "Process", "Proxy", "Refusal", "Result",
           "Rule", "Server", "errno_of", "gfsfs", "program", "run", "shell", "wait_until"]
