"""L-lightest-TS paths: those with the least word of *trailing* subpath weights.

That word is the ordinary word of the reversed path, so old-touch-first finds them when it is rooted at the
destination and runs against the arcs. Every router derives the same tree towards a destination, which is
why a packet travels exactly the path that its source shows.
"""

from collections.abc import Mapping
from typing import Generic

from qosrouted.paths.algebra import Algebra, Backwards, W
from qosrouted.paths.graph import Graph
from qosrouted.paths.otf import old_touch_first


class TrailingSearch(Generic[W]):
    """The paths from one source, at the price of one search for each destination."""

    def __init__(self, graph: Graph, weights: Mapping[int, W], algebra: Algebra[W], source: int) -> None:
        self._graph, self._algebra, self._source = graph, algebra, source
        self._transposed = {graph.twin[arc]: weight for arc, weight in weights.items()}
        self._optimum = old_touch_first(graph, weights, algebra, [source]).weight

    def path(self, destination: int) -> list[int]:
        graph, algebra, optimum = self._graph, self._algebra, self._optimum
        if destination not in optimum:
            return []
        bound = algebra.rank(optimum[destination])

        def on_an_optimal_path(node: int, onward: W) -> bool:
            return node in optimum and not bound < algebra.rank(algebra.extend(optimum[node], onward))

        search = old_touch_first(
            graph, self._transposed, Backwards(algebra), [destination], goal=self._source, promising=on_an_optimal_path
        )
        arcs, node = [], self._source
        while node != destination:
            arcs.append(graph.twin[search.predecessors[node][0]])
            node = graph.head[arcs[-1]]
        return arcs
