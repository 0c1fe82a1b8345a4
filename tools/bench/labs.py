"""Whole networks: convergence, memory and idle time beside FRR and BIRD, and how they grow."""

import asyncio
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from random import Random
from statistics import median
from typing import Any

from qosrouted import Lab, Network, load
from qosrouted.formats.generate import generate
from qosrouted.formats.write import to_toml
from qosrouted.network.classes import DEFAULT_CLASSES
from qosrouted.network.model import Link, Timers
from tools.bench.usage import Figure, idle_usage, pss_mib
from tools.peers.measure import measure_peer
from tools.peers.topology import BenchError, Topology

_FRR_TIMERS = Timers(hello_s=0.1, dead_s=1)
_STARTS, _FAILURES, _IDLE_S = 3, 9, 10


def command(*words: object) -> Any:
    program = [sys.executable, "-m", "qosrouted", *map(str, words), "--json"]
    done = subprocess.run(program, capture_output=True, text=True)
    if done.returncode:
        raise BenchError(done.stderr)
    return json.loads(done.stdout)


@contextmanager
def running(network: Network, *options: str) -> Iterator[tuple[float, list[int]]]:
    """Yield the time that `up` took, from the start of its interpreter, and the lab's processes."""
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["QOSROUTED_DIR"] = scratch
        (file := Path(scratch, "network.toml")).write_text(to_toml(network))
        began = time.monotonic()
        status = command("up", file, *options)
        try:
            yield time.monotonic() - began, [status["supervisor_pid"], *(x["pid"] for x in status["routers"])]
        finally:
            command("down")


def public(name: str) -> Network | None:
    corpus = os.environ.get("QOSROUTED_CORPUS")
    return load(Path(corpus, name)) if corpus else None


def priced(network: Network) -> tuple[Network, Topology]:
    """The same network for us and for OSPF, with costs that follow its delays."""
    links = []
    for link in network.links:
        metrics = link.forward._replace(cost=max(1, link.forward.delay_us // 10))
        links.append(replace(link, forward=metrics, reverse=metrics))
    return replace(network, links=tuple(links)), Topology([(x.a, x.b, x.forward.cost) for x in links])


def can_run(program: str) -> bool:
    if able := os.geteuid() == 0 and bool(shutil.which(program)):
        return able
    print(f"{program} is left out: it needs root, and Debian's frr and bird2", file=sys.stderr)
    return False


async def _fail_each(links: list[Link]) -> list[float]:
    times = []
    async with Lab.attach() as lab:
        for link in links:
            for action in ("down", "up"):
                await asyncio.sleep(0.5)  # a quiet spell, as the peer gets
                await lab.link(action, link.a, link.b, link=link.id)
                await asyncio.sleep(0.3)  # asking would take the routers' time
                times.append((await lab.wait())["settled_ms"])
    return times[::2]


def fifty() -> Iterator[Figure]:
    network, topology = priced(public("sndlib/germany50.xml") or generate("waxman", 50))
    failing = Random(1).sample(topology.failure_candidates(), _FAILURES)
    links, seven = [network.links[index] for index in failing], replace(network, timers=_FRR_TIMERS)
    ours, theirs, failure_ms = [], [], {}
    frr = can_run("/usr/lib/frr/ospfd")
    for turn in range(_STARTS):
        share = slice(turn, None, _STARTS)
        if frr:
            theirs.append(measure_peer("frr", topology, failing[share], _IDLE_S))
        for classes in (DEFAULT_CLASSES[:1], DEFAULT_CLASSES):
            with running(replace(seven, classes=classes), "--ideal") as (start_s, pids):
                if len(classes) > 1:
                    ours.append({"start_s": start_s, **idle_usage(pids, 50, _IDLE_S)})
                failure_ms.setdefault(len(classes), []).extend(asyncio.run(_fail_each(links[share])))
    frr_ms = median(ms for run in theirs for ms in run["failure_ms"]) if frr else None
    yield Figure("link down, 50 routers, one class", "ms", median(failure_ms[1]), "FRR", frr_ms, 0.5)
    yield Figure("link down, 50 routers, seven classes", "ms", median(failure_ms[7]), "FRR", frr_ms, 1)
    for name, key, unit, target in [
        ("cold start, 50 routers", "start_s", "s", 0.6),
        ("memory per router, 50 routers", "pss_mib", "MiB", 0.8),
        ("idle CPU, 50 routers", "idle_percent", "% of a core", 0.5),
    ]:
        peer = median(run[key] for run in theirs) if frr else None
        yield Figure(name, unit, median(run[key] for run in ours), "FRR", peer, target)


def two_hundred() -> Iterator[Figure]:
    network, topology = priced(generate("waxman", 200))
    ours, theirs = [], []
    for _ in range(_STARTS):
        if can_run("bird"):
            try:
                theirs.append(measure_peer("bird", topology, [], 0)["start_s"])
            except BenchError as error:  # now and then one router keeps a wrong route
                print(f"a start of BIRD is left out: {error}", file=sys.stderr)
        with running(network, "--ideal") as (start_s, _):
            ours.append(start_s)
    yield Figure("cold start, 200 routers", "s", median(ours), "BIRD", median(theirs) if theirs else None, 0.5)


def _counter(name: str) -> int:
    return sum(router["counters"][name] for router in command("show", "stats")["routers"])


def kdl() -> Iterator[Figure]:
    if network := public("zoo/Kdl.graphml"):
        times, lost = [], 0
        for _ in range(_STARTS):
            with running(network, "--timeout", "300") as (start_s, _):
                times.append(start_s)
                lost += _counter("neighbors_timed_out")
        yield Figure("cold start, Kdl, 754 routers", "s", median(times), "the limit", 60, 1)
        yield Figure(f"neighbors lost by mistake in {_STARTS} starts, Kdl", "", lost)


def growth() -> Iterator[Figure]:
    for size in (50, 100, 200, 500):
        with running(generate("waxman", size), "--ideal", "--timeout", "300") as (start_s, pids):
            yield Figure(f"cold start, Waxman {size}", "s", start_s)
            yield Figure(f"memory per router, Waxman {size}", "MiB", pss_mib(pids) / size)
            yield Figure(f"control bytes per router, Waxman {size}", "kB", _counter("control_bytes_sent") / size / 1e3)
