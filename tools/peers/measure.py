"""One run of a peer: a cold start, an idle spell, and link failures."""

import resource
import sys
import time
from contextlib import ExitStack
from typing import Any

from tools.bench.usage import idle_usage
from tools.peers.daemons import DAEMONS
from tools.peers.namespaces import Namespaces, run
from tools.peers.topology import Topology


def measure_peer(name: str, topology: Topology, failing: list[int], idle_s: float) -> dict[str, Any]:
    daemon = DAEMONS[name]
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 8192), hard))
    sys.setswitchinterval(0.0005)  # the thread that timestamps routes must not wait long for the interpreter
    with ExitStack() as stack:
        lab = Namespaces(stack, topology, timeout_s=120)
        time.sleep(1)  # the kernel is still announcing carrier on the new links
        plans = []
        for router, ports in enumerate(topology.ports):
            (home := lab.directory / str(router)).mkdir()
            plans.append(daemon.configure(home, router, ports))
        began = time.monotonic()
        lab.start(plans)
        result = {"version": run(*daemon.version_argv).splitlines()[0], "start_s": lab.settle(daemon.quiet_s) - began}
        if idle_s:
            result |= idle_usage([process.pid for process, _ in lab.processes], len(topology.names), idle_s)
        result["failure_ms"] = []
        for link in failing:
            with lab.link_down(topology.links[link][0]) as failed_at:
                result["failure_ms"].append(1e3 * (lab.settle(daemon.quiet_s, link) - failed_at))
            lab.settle(daemon.quiet_s)
    return result
