"""Read the kernel's routes, and timestamp their changes."""

import os
import select
import socket
import struct
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from time import monotonic as now

from tools.peers.topology import LOOPBACK_BASE, BenchError

SO_RCVBUFFORCE = 33
RTMGRP_IPV4_ROUTE = 0x40
NLMSG_ERROR, NLMSG_DONE = 2, 3
RTM_NEWLINK, RTM_NEWROUTE, RTM_GETROUTE = 16, 24, 26
NLM_F_REQUEST, NLM_F_ACK, NLM_F_DUMP = 0x1, 0x4, 0x300
RTA_DST, RTA_OIF, RTA_MULTIPATH = 1, 4, 9
RT_TABLE_MAIN, RTPROT_KERNEL, IFF_UP = 254, 2, 1


def messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset < len(data):
        length, kind = struct.unpack_from("IH", data, offset)
        yield kind, data[offset + 16 : offset + length]
        offset += (length + 3) & ~3


def parse_route(body: bytes) -> tuple[int | None, set[int]] | None:
    """Return (router whose loopback it is, ifindexes), or None if no daemon made the route."""
    if body[4] != RT_TABLE_MAIN or body[5] == RTPROT_KERNEL:
        return None
    router, hops, offset = None, set(), 12
    while offset < len(body):
        length, kind = struct.unpack_from("HH", body, offset)
        if kind == RTA_DST:
            address = struct.unpack_from("!I", body, offset + 4)[0]
            router = address - LOOPBACK_BASE if address >= LOOPBACK_BASE else None
        elif kind == RTA_OIF:
            hops.add(struct.unpack_from("I", body, offset + 4)[0])
        elif kind == RTA_MULTIPATH:
            hop = offset + 4
            while hop < offset + length:
                hop_length, ifindex = struct.unpack_from("HxxI", body, hop)
                hops.add(ifindex)
                hop += (hop_length + 3) & ~3
        offset += (length + 3) & ~3
    return router, hops


def netlink(protocol: int, groups: int = 0) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 16 << 20)
    sock.bind((0, groups))
    sock.settimeout(30)
    return sock


def request(sock: socket.socket, kind: int, flags: int, body: bytes) -> Iterator[bytes]:
    sock.send(struct.pack("IHHII", 16 + len(body), kind, NLM_F_REQUEST | flags, 0, 0) + body)
    while True:
        for reply, payload in messages(sock.recv(1 << 16)):
            if reply in (NLMSG_ERROR, NLMSG_DONE):
                if code := -struct.unpack_from("i", payload)[0]:
                    raise OSError(code, os.strerror(code))
                return
            yield payload


class RouteMonitor:
    """Timestamps route notifications in a thread; `drain` parses them later."""

    def __init__(self, sockets: list[socket.socket]) -> None:
        self._sockets = {sock.fileno(): (router, sock) for router, sock in enumerate(sockets)}
        self._queue: deque[tuple[float, int, bytes]] = deque()
        self._stop = threading.Event()
        self._error: OSError | None = None
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._known: list[set[int]] = [set() for _ in sockets]
        self.changes = 0
        self.last_change = 0.0
        self.all_reachable_at: float | None = None
        self._thread.start()

    def _listen(self) -> None:
        with suppress(PermissionError):  # keeps timestamps prompt when the CPUs are full
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), -20)
        with select.epoll() as poller:
            for fd, (_, sock) in self._sockets.items():
                sock.setblocking(False)
                poller.register(fd, select.EPOLLIN)
            while not self._stop.is_set():
                for fd, _ in poller.poll(0.2):
                    router, sock = self._sockets[fd]
                    try:
                        data = sock.recv(1 << 13)
                    except OSError as error:
                        self._error = error
                        return
                    self._queue.append((now(), router, data))

    def drain(self) -> None:
        if self._error:
            raise BenchError(f"route notifications were lost: {self._error}")
        others = len(self._known) - 1
        for _ in range(len(self._queue)):
            stamp, router, data = self._queue.popleft()
            for kind, body in messages(data):
                if (route := parse_route(body)) is None:
                    continue
                self.changes += 1
                self.last_change = stamp
                if self.all_reachable_at is None and route[0] not in (None, router):
                    known = self._known[router]
                    assert route[0] is not None
                    (known.add if kind == RTM_NEWROUTE else known.discard)(route[0])
                    if len(known) == others and all(len(k) == others for k in self._known):
                        self.all_reachable_at = stamp

    def close(self) -> None:
        self._stop.set()
        self._thread.join()
