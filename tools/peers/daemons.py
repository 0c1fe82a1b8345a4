"""Configs for BIRD and FRR, at their fastest timers."""

import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from tools.peers.topology import Port, loopback


@dataclass(frozen=True)
class Launch:
    argv: list[str]
    ready: Path | None = None  # appears once the next stage may start


class Daemon(Protocol):
    quiet_s: float  # longer than the daemon's longest hold-down timer
    timers: tuple[str, ...]
    version_argv: tuple[str, ...]

    def configure(self, home: Path, router: int, ports: list[Port]) -> list[Launch]:
        """Write one router's configuration and return its processes in start order."""


class Bird:
    """BIRD 2. Timers are whole seconds; MinLSInterval (5 s) is compiled in."""

    quiet_s = 6.5
    timers = ("tick 1", "hello 1", "dead 2", "wait 2", "retransmit 2")
    version_argv = ("bird", "--version")

    def configure(self, home: Path, router: int, ports: list[Port]) -> list[Launch]:
        tick, *per_port = self.timers
        options = "; ".join(["type ptp", "check link yes", *per_port])
        lines = [
            f"router id {loopback(router)};",
            "log stderr { warning, error, fatal, bug };",
            "protocol device {}",
            "protocol kernel { ipv4 { export all; }; }",
            f"protocol ospf v2 {{ {tick}; ecmp yes; area 0 {{",
            '  interface "lo" { stub yes; };',
            *(f'  interface "{p.name}" {{ cost {p.cost}; {options}; }};' for p in ports),
            "}; }",
        ]
        (home / "bird.conf").write_text("\n".join(lines) + "\n")
        return [Launch(["bird", "-f", "-c", f"{home}/bird.conf", "-s", f"{home}/bird.ctl"])]


class Frr:
    """FRR: zebra and ospfd."""

    quiet_s = 3.0
    port_timers = ("ip ospf dead-interval minimal hello-multiplier 10", "ip ospf retransmit-interval 1")
    router_timers = ("timers throttle spf 0 0 0", "timers throttle lsa all 0", "timers lsa min-arrival 0")
    zebra_timers = ("zebra work-queue 0",)  # the default holds each RIB update for 10 ms
    timers = port_timers + router_timers + zebra_timers
    version_argv = ("/usr/lib/frr/ospfd", "--version")

    def configure(self, home: Path, router: int, ports: list[Port]) -> list[Launch]:
        def process(name: str, lines: list[str], ready: Path | None = None) -> Launch:
            (home / f"{name}.conf").write_text("\n".join(lines) + "\n")
            argv = [f"/usr/lib/frr/{name}", "-f", f"{home}/{name}.conf", "-i", f"{home}/{name}.pid"]
            argv += ["-z", f"{home}/zserv", "--vty_socket", str(home), "-P", "0"]
            return Launch([*argv, "--log", "stdout", "--log-level", "warnings"], ready)

        shutil.chown(home, "frr", "frr")
        ospf = ["interface lo", " ip ospf area 0"]
        for port in ports:
            ospf += [f"interface {port.name}", " ip ospf network point-to-point"]
            ospf += [f" ip ospf cost {port.cost}", *self.port_timers, " ip ospf area 0"]
        ospf += ["router ospf", f" ospf router-id {loopback(router)}", *self.router_timers]
        return [process("zebra", list(self.zebra_timers), ready=home / "zserv"), process("ospfd", ospf)]


DAEMONS: dict[str, Daemon] = {"bird": Bird(), "frr": Frr()}
