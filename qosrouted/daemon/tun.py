"""The TUN device, its addresses, and the kernel routes that lead into it. All of them go when it is closed."""

import fcntl
import logging
import os
import socket
import struct
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from ipaddress import IPv4Address, IPv6Address
from typing import Any, Self

from qosrouted.flooding.wire import ENVELOPE_BYTES
from qosrouted.network.errors import InputError
from qosrouted.network.model import Prefix

NEEDS_PYROUTE2 = "carrying IP needs pyroute2; install qosrouted with its extra: pip install '.[hosts]'"

_TUNSETIFF = 0x400454CA
_IFF_TUN, _IFF_NO_PI, _IFF_TUN_EXCL = 0x0001, 0x1000, 0x8000
_IFA_F_NODAD = 0x02
_ROUTE_PRIORITY = 2048  # behind the routes that the machine has of its own

PINNED_LINKS = 28  # that the largest header lists, at three bytes each
_HEADER_BYTES = 46 + 3 * PINNED_LINKS
_IPV6_AND_UDP_BYTES = 48
_LEAST_IPV6_MTU = 1280

log = logging.getLogger("qosrouted")


def tun_mtu(path_mtu: int) -> int:
    """The largest IP packet that still fits one datagram of the underlay, behind the largest header."""
    return max(_LEAST_IPV6_MTU, path_mtu - _IPV6_AND_UDP_BYTES - ENVELOPE_BYTES - _HEADER_BYTES)


def open_tun(name: str) -> int:
    """Create a device in this thread's network namespace."""
    fd = None
    try:
        fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(fd, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI | _IFF_TUN_EXCL))
    except OSError as error:
        if fd is not None:
            os.close(fd)
        hint = "; it needs root, or CAP_NET_ADMIN and access to /dev/net/tun" * isinstance(error, PermissionError)
        raise InputError(f"cannot create TUN device {name}: {error.strerror}{hint}") from None
    return fd


class Interface:
    """One network device. It removes only the addresses and routes that it added."""

    def __init__(self, netlink: Any, index: int) -> None:
        self._netlink, self._index = netlink, index
        self._addresses: set[IPv4Address | IPv6Address] = set()
        self._routes: set[Prefix] = set()

    @classmethod
    @asynccontextmanager
    async def open(cls, name: str) -> AsyncIterator[Self]:
        try:
            from pyroute2 import AsyncIPRoute
        except ImportError:
            raise InputError(NEEDS_PYROUTE2) from None
        async with AsyncIPRoute(groups=0) as netlink:
            yield cls(netlink, (await netlink.link_lookup(ifname=name))[0])

    async def raise_link(self, mtu: int | None = None) -> None:
        await self._netlink.link("set", index=self._index, state="up", **({"mtu": mtu} if mtu else {}))

    async def set_addresses(self, wanted: set[IPv4Address | IPv6Address]) -> None:
        for action, addresses in (("add", wanted - self._addresses), ("del", self._addresses - wanted)):
            for address in addresses:
                where = {"index": self._index, "address": str(address), "prefixlen": address.max_prefixlen}
                await self._try(f"{action} address {address}", self._netlink.addr(action, **where, flags=_IFA_F_NODAD))
        self._addresses = wanted

    async def set_routes(self, wanted: set[Prefix]) -> None:
        for action, prefixes in (("add", wanted - self._routes), ("del", self._routes - wanted)):
            for prefix in prefixes:
                family = socket.AF_INET if prefix.version == 4 else socket.AF_INET6
                where = {"dst": str(prefix), "family": family, "oif": self._index, "priority": _ROUTE_PRIORITY}
                await self._try(f"{action} route {prefix}", self._netlink.route(action, **where))
        self._routes = wanted

    async def _try(self, what: str, change: Any) -> None:
        from pyroute2 import NetlinkError

        try:
            await change
        except NetlinkError as error:
            log.warning("could not %s: %s", what, os.strerror(error.code))
