"""Run an algorithm: in the compiled kernel for lists of criteria, and in Python for all else."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

from qosrouted.paths import all_hops, study
from qosrouted.paths.algebra import Algebra, Criteria
from qosrouted.paths.graph import Graph, Mask
from qosrouted.paths.otf import old_touch_first
from qosrouted.paths.pareto import non_dominated
from qosrouted.paths.results import Labels, Tree
from qosrouted.paths.trailing import TrailingSearch

COMPILED = os.environ.get("QOSROUTED_KERNEL") != "python" and find_spec("qosrouted.paths._kernel") is not None
if COMPILED:
    from qosrouted.paths import _kernel


def tree(graph: Graph, usable: Mask, algebra: Algebra[Any], source: int, algorithm: str = "otf") -> Tree:
    if algorithm != "otf":
        search = study.dijkstra if algorithm == "dijkstra" else study.ts_forward
        return search(graph, graph.weigh(algebra, usable), algebra, source)
    if COMPILED and isinstance(algebra, Criteria):
        return Tree(*_kernel.Searcher(graph, usable, algebra.names, source).tree())
    return old_touch_first(graph, graph.weigh(algebra, usable), algebra, [source]).tree(graph)


def trailing(graph: Graph, usable: Mask, algebra: Algebra[Any], source: int) -> Callable[[int], list[int]]:
    """A function from a destination to the arcs of its L-lightest-TS path."""
    if COMPILED and isinstance(algebra, Criteria):
        return _kernel.Searcher(graph, usable, algebra.names, source).trailing_path
    return TrailingSearch(graph, graph.weigh(algebra, usable), algebra, source).path


def pareto(graph: Graph, usable: Mask, additive: tuple[str, ...], source: int) -> Labels:
    if COMPILED:
        return Labels(*_kernel.non_dominated(graph, usable, additive, source))
    return non_dominated(graph, usable, additive, source)


def widest_by_hops(graph: Graph, usable: Mask, source: int) -> Labels:
    if COMPILED:
        return Labels(*_kernel.improved_bellman_ford(graph, usable, source))
    return all_hops.improved_bellman_ford(graph, usable, source)


def lightest_by_hops(graph: Graph, usable: Mask, criterion: str, source: int) -> Labels:
    if COMPILED:
        return Labels(*_kernel.bellman_ford(graph, usable, criterion, source))
    algebra = Criteria((criterion,))
    return all_hops.bellman_ford(graph, graph.weigh(algebra, usable), algebra, source, lambda w: abs(w[0]))
