"""All of one router's tables for one state of the graph. When the graph changes, they are thrown away.

A table is computed when first needed. `fill_fibs` and `fill_demands` need them all, ahead of any packet.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import cached_property

from qosrouted.forwarding.fib import Fib, compute_fib
from qosrouted.forwarding.packet import NO_BOUND
from qosrouted.forwarding.topology import Topology
from qosrouted.network.classes import TrafficClass
from qosrouted.paths import engine
from qosrouted.paths.custom import algebra_of
from qosrouted.paths.graph import NONE, Graph, Mask
from qosrouted.paths.results import Labels


class DemandTables:
    """The tables for packets and reservations that ask for bandwidth, a delay bound, or both."""

    def __init__(self, graph: Graph, usable: Mask, source: int) -> None:
        self._graph, self._usable, self._source = graph, usable, source

    @cached_property
    def bandwidth(self) -> Labels:
        return engine.widest_by_hops(self._graph, self._usable, self._source)

    @cached_property
    def delay(self) -> Labels:
        return engine.lightest_by_hops(self._graph, self._usable, "delay", self._source)

    @cached_property
    def both(self) -> Labels:
        return engine.pareto(self._graph, self._usable, ("delay",), self._source)

    def delay_us(self, arcs: list[int]) -> int:
        return sum(self._graph.column["delay"][arc] for arc in arcs)

    def _lookup(self, node: int, bandwidth_bps: int, delay_us: int) -> tuple[Labels, int]:
        if delay_us == NO_BOUND:
            return self.bandwidth, self.bandwidth.cheapest(node, least=bandwidth_bps)
        if not bandwidth_bps:
            return self.delay, self.delay.cheapest(node, most=delay_us)
        label = self.both.cheapest(node, least=bandwidth_bps)
        return self.both, label if self.delay_us(self.both.path(label)) <= delay_us else NONE

    def next_hops(self, node: int, bandwidth_bps: int, delay_us: int) -> Sequence[int]:
        labels, label = self._lookup(node, bandwidth_bps, delay_us)
        return () if label == NONE else (labels.first[label],)

    def path(self, node: int, bandwidth_bps: int, delay_us: int) -> list[int]:
        labels, label = self._lookup(node, bandwidth_bps, delay_us)
        return labels.path(label)

    def reaches(self, node: int) -> bool:
        return self.delay.latest[node] != NONE


class Tables:
    def __init__(
        self, topology: Topology, router: str, classes: Sequence[TrafficClass], avoid: Collection[int] = ()
    ) -> None:
        """`avoid` holds the ids of links to do without."""
        self.topology, self.classes, self._avoid = topology, classes, avoid
        self.source = topology.node[router]
        self.demands = DemandTables(topology.graph, topology.usable(avoid=avoid), self.source)
        self._fibs: list[Fib | None] = [None] * len(classes)

    def fib(self, index: int) -> Fib:
        fib = self._fibs[index]
        if fib is None:
            cls = self.classes[index]
            usable = self.topology.usable(cls.exclude, self._avoid)
            fib = self._fibs[index] = compute_fib(self.topology.graph, usable, cls, algebra_of(cls), self.source)
        return fib

    def fill_fibs(self) -> Iterator[None]:
        for index in range(len(self.classes)):
            yield from self.fib(index).fill()

    def fill_demands(self) -> Iterator[Labels]:
        yield self.demands.bandwidth
        yield self.demands.delay
        yield self.demands.both
