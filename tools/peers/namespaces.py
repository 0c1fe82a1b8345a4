"""A namespace for each router and a veth pair for each link. Nothing is linked to the outside."""

import ctypes
import socket
import struct
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from time import monotonic as now

from tools.peers.daemons import Launch
from tools.peers.netlink import (
    IFF_UP,
    NLM_F_ACK,
    NLM_F_DUMP,
    RTM_GETROUTE,
    RTM_NEWLINK,
    RTMGRP_IPV4_ROUTE,
    RouteMonitor,
    netlink,
    parse_route,
    request,
)
from tools.peers.topology import BenchError, Port, Topology, loopback

CLONE_NEWNET = 0x40000000


def run(*argv: str, stdin: str | None = None) -> str:
    done = subprocess.run(argv, input=stdin, capture_output=True, text=True, timeout=300, check=False)
    if done.returncode:
        raise BenchError(f"{' '.join(argv)}: {done.stderr.strip()}")
    return done.stdout + done.stderr


@contextmanager
def inside(namespace: str) -> Iterator[None]:
    """Move the calling thread, and so the sockets and children it makes, into a namespace."""
    libc = ctypes.CDLL(None, use_errno=True)

    def setns(fd: int) -> None:
        if libc.setns(fd, CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "setns failed")

    with Path("/proc/thread-self/ns/net").open() as home, Path("/run/netns", namespace).open() as target:
        try:
            setns(target.fileno())
            yield
        finally:
            setns(home.fileno())


class Namespaces:
    """The namespaces and processes of one run; `stack` undoes all of it."""

    def __init__(self, stack: ExitStack, topology: Topology, timeout_s: float) -> None:
        self.topology, self.timeout_s = topology, timeout_s
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ospf-peer-")))
        self.directory.chmod(0o755)
        self.namespaces = [f"{self.directory.name}-{router}" for router in topology.routers]
        self.processes: list[tuple[subprocess.Popen[bytes], Path]] = []
        self._control: list[socket.socket] = []
        stack.callback(self._tear_down)

        run("ip", "-batch", "-", stdin="".join(f"netns add {name}\n" for name in self.namespaces))
        listeners = []
        for name in self.namespaces:
            with inside(name):
                for key in ("ipv4/ip_forward", "ipv6/conf/default/disable_ipv6"):
                    Path("/proc/sys/net", key).write_text("1")
                listeners.append(stack.enter_context(netlink(socket.NETLINK_ROUTE, RTMGRP_IPV4_ROUTE)))
                self._control.append(stack.enter_context(netlink(socket.NETLINK_ROUTE)))
        for router, name in enumerate(self.namespaces):
            lines = ["link set lo up", f"addr add {loopback(router)}/32 dev lo"]
            for port in topology.ports[router]:
                if port.peer > router:
                    far = topology.links[port.link][1 - port.side]
                    lines.append(
                        f"link add {port.name} index {port.ifindex} type veth peer name {far.name}"
                        f" index {far.ifindex} netns {self.namespaces[far.router]}"
                    )
                lines += [f"addr add {port.address}/31 dev {port.name}", f"link set {port.name} up"]
            with inside(name):
                run("ip", "-batch", "-", stdin="\n".join(lines) + "\n")
        self.monitor = RouteMonitor(listeners)
        stack.callback(self.monitor.close)

    def _tear_down(self) -> None:
        for process, _ in self.processes:
            process.terminate()
        deadline = now() + 30
        for process, _ in self.processes:
            try:
                process.wait(max(0.0, deadline - now()))
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        made = [name for name in self.namespaces if Path("/run/netns", name).exists()]
        run("ip", "-force", "-batch", "-", stdin="".join(f"netns del {name}\n" for name in made))

    def start(self, plans: list[list[Launch]]) -> None:
        """Start every router's first process, then every router's second, and so on."""
        for stage in range(len(plans[0])):
            for router, plan in enumerate(plans):
                if stage and (ready := plan[stage - 1].ready):
                    self.wait(ready.exists, f"{ready} to appear", 0.005)
                log = self.directory / f"{router}.{stage}.log"
                with inside(self.namespaces[router]), log.open("w") as output:
                    process = subprocess.Popen(
                        plan[stage].argv,
                        stdin=subprocess.DEVNULL,
                        stdout=output,
                        stderr=output,
                        start_new_session=True,
                    )
                    self.processes.append((process, log))

    def wait(self, done: Callable[[], bool], what: str, step_s: float) -> None:
        deadline = now() + self.timeout_s
        while not done():
            for process, log in self.processes:
                if process.poll() is not None:
                    raise BenchError(f"{process.args!r} exited: {log.read_text()[-500:]}")
            if now() > deadline:
                raise BenchError(f"timed out after {self.timeout_s:g} s waiting for {what}")
            time.sleep(step_s)
            self.monitor.drain()

    def settle(self, quiet_s: float, without: int | None = None) -> float:
        """Wait for quiet, correct tables; return the time of the last route change."""
        began = now()

        def done() -> bool:
            quiet = now() - max(began, self.monitor.last_change) >= quiet_s
            return quiet and not self.wrong_routes(without)

        try:
            self.wait(done, f"quiet and correct routes (failed link: {without})", 0.5)
        except BenchError as error:
            wrong = self.wrong_routes(without)
            age = now() - self.monitor.last_change
            raise BenchError(f"{error}; last change {age:.1f} s ago; {len(wrong)} wrong: {wrong[:4]}") from error
        self.monitor.drain()
        return self.monitor.last_change

    def wrong_routes(self, without: int | None) -> list[str]:
        wrong = []
        for router, expected in enumerate(self.topology.expected_tables(without)):
            actual = self.table(router)
            wrong += [
                f"router {router} to {loopback(dst)} uses ifindex {actual.get(dst)}, not {hops}"
                for dst, hops in expected.items()
                if not actual.get(dst) or not actual[dst] <= hops
            ]
        return wrong

    def table(self, router: int) -> dict[int, set[int]]:
        query = struct.pack("B11x", socket.AF_INET)
        routes = map(parse_route, request(self._control[router], RTM_GETROUTE, NLM_F_DUMP, query))
        return {r[0]: r[1] for r in routes if r and r[0] is not None and r[0] != router}

    @contextmanager
    def link_down(self, port: Port) -> Iterator[float]:
        """`ip link set down` as a bare netlink request, so no process start is timed."""

        def set_flags(flags: int) -> None:
            body = struct.pack("4xiII", port.ifindex, flags, IFF_UP)
            list(request(self._control[port.router], RTM_NEWLINK, NLM_F_ACK, body))

        event = now()
        set_flags(0)
        yield event
        set_flags(IFF_UP)
