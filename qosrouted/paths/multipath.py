"""Several next hops for a destination, by theorems 6 and 7 of Sobrinho (2002).

Each rule yields (destination, first arc) pairs in batches, one batch for each search that it runs, so
that a router can do other work in between.
"""

from collections.abc import Iterator, Mapping

from qosrouted.paths.algebra import Algebra, W
from qosrouted.paths.graph import Graph
from qosrouted.paths.otf import old_touch_first

Batches = Iterator[list[tuple[int, int]]]


def equal(graph: Graph, weights: Mapping[int, W], algebra: Algebra[W], source: int) -> Batches:
    """The first arcs of all L-lightest paths."""
    firsts: dict[int, set[int]] = {}
    for node, arcs in old_touch_first(graph, weights, algebra, [source]).predecessors.items():
        firsts[node] = set().union(*(firsts[graph.tail[arc]] or {arc} for arc in arcs))
    yield [(node, arc) for node, arcs in firsts.items() for arc in arcs]


def downstream(graph: Graph, weights: Mapping[int, W], algebra: Algebra[W], source: int) -> Batches:
    """Each arc to a neighbor whose own word is smaller, and through which the path stays optimal."""
    optimum = old_touch_first(graph, weights, algebra, [source]).weight
    for arc in graph.leaving(source):
        if arc not in weights:
            continue
        # The two ends race. Where no L-lightest path starts at the source, the neighbor's word is smaller.
        race = old_touch_first(graph, weights, algebra, [source, graph.head[arc]])
        ours = {source}
        for node, arcs in race.predecessors.items():
            if any(graph.tail[last] in ours for last in arcs):
                ours.add(node)
        yield [
            (node, arc)
            for node, onward in race.weight.items()
            if node not in ours and algebra.extend(weights[arc], onward) == optimum[node]
        ]
