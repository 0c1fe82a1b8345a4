"""The best path for every hop count, after Guérin and Orda (2002). Round h adds the paths of h hops."""

from collections.abc import Callable, Iterator, Mapping

from qosrouted.paths.algebra import UNLIMITED_BPS, Algebra, W
from qosrouted.paths.graph import NONE, Graph, Mask
from qosrouted.paths.results import Labels


def bellman_ford(
    graph: Graph, weights: Mapping[int, W], algebra: Algebra[W], source: int, value: Callable[[W], int]
) -> Labels:
    """For any isotone algebra, and the best that can be done for sums."""
    labels = Labels.empty(graph.size)
    best = {source: algebra.identity}
    changed = [(source, algebra.identity, NONE)]
    while changed:
        gains: dict[int, tuple[int, int]] = {}
        for node, weight, label in changed:
            for arc in graph.leaving(node):
                if arc not in weights:
                    continue
                neighbor, offer = graph.head[arc], algebra.extend(weight, weights[arc])
                if (
                    neighbor not in best
                    or algebra.rank(offer) < algebra.rank(best[neighbor])
                    or (neighbor in gains and offer == best[neighbor] and arc < gains[neighbor][1])
                ):
                    best[neighbor], gains[neighbor] = offer, (label, arc)
        changed = [
            (node, best[node], labels.add(node, parent, arc, value(best[node])))
            for node, (parent, arc) in gains.items()
        ]
    return labels


def improved_bellman_ford(graph: Graph, usable: Mask, source: int) -> Labels:
    """IBF, for bandwidth.

    A round scans nodes by falling bandwidth. A node is *forward* while it is narrower than the one being
    scanned; once it is not, no later scan of that round can help it, and its flag is cleared. The paper
    keeps balanced trees to clear each flag on time. Here a flag is cleared at the first visit that finds it
    stale, which costs at most one visit a node and round, and always follows the current round's values.
    """
    bandwidth = graph.column["bandwidth"]
    widest_arc: list[dict[int, int]] = [{} for _ in range(graph.size)]  # of parallel links, one matters
    for arc, (tail, head) in enumerate(zip(graph.tail, graph.head, strict=True)):
        if usable[arc] and bandwidth[arc] > bandwidth[widest_arc[tail].setdefault(head, arc)]:
            widest_arc[tail][head] = arc
    neighbors = [sum(1 << head for head in arcs) for arcs in widest_arc]

    labels = Labels.empty(graph.size)
    best = [0] * graph.size
    best[source] = UNLIMITED_BPS
    changed = [(source, UNLIMITED_BPS, NONE)]  # only these can offer anything new
    while changed:
        forward = (1 << graph.size) - 1
        gains: dict[int, tuple[int, int]] = {}
        for node, width, label in sorted(changed, key=lambda entry: (-entry[1], entry[0])):
            for neighbor in _ones(neighbors[node] & forward):
                arc = widest_arc[node][neighbor]
                if (offer := min(width, bandwidth[arc])) > best[neighbor]:
                    best[neighbor], gains[neighbor] = offer, (label, arc)
                if best[neighbor] >= width:
                    forward ^= 1 << neighbor
                if best[neighbor] >= bandwidth[arc]:  # the link can never help again: retire it
                    neighbors[node] ^= 1 << neighbor
        changed = [
            (node, best[node], labels.add(node, parent, arc, best[node])) for node, (parent, arc) in gains.items()
        ]
    return labels


def _ones(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest
