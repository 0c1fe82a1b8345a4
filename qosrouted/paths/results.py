"""What the algorithms return: flat arrays, from which a path is built only when someone asks."""

from array import array
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

from qosrouted.paths.graph import NONE, Graph


class Tree(NamedTuple):
    """One path to each node: the arc by which it arrives, and the arc by which it leaves the source."""

    last: Sequence[int]
    first: Sequence[int]

    @classmethod
    def grown(cls, graph: Graph, arcs: Iterable[int]) -> Self:
        """Build a tree from its arcs, each given after the one that leads to its tail."""
        last, first = array("i", [NONE]) * graph.size, array("i", [NONE]) * graph.size
        for arc in arcs:
            tail, head = graph.tail[arc], graph.head[arc]
            last[head], first[head] = arc, arc if first[tail] == NONE else first[tail]
        return cls(last, first)

    def path(self, graph: Graph, node: int) -> list[int]:
        arcs = []
        while (arc := self.last[node]) != NONE:
            arcs.append(arc)
            node = graph.tail[arc]
        return arcs[::-1]


class Labels(NamedTuple):
    """Several paths to each node, each with a better `value` than the one before, at some price.

    A label is one such path. `latest` is indexed by node, and all the rest by label.
    """

    latest: "array[int]"  # the label with the node's best value
    earlier: "array[int]"  # the label before this one, at the same node
    parent: "array[int]"  # the same path without its last arc
    last: "array[int]"
    first: "array[int]"
    value: "array[int]"

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(array("i", [NONE]) * size, array("i"), array("i"), array("i"), array("i"), array("q"))

    def add(self, node: int, parent: int, arc: int, value: int) -> int:
        self.earlier.append(self.latest[node])
        self.parent.append(parent)
        self.last.append(arc)
        self.first.append(arc if parent == NONE else self.first[parent])
        self.value.append(value)
        self.latest[node] = len(self.value) - 1
        return self.latest[node]

    def at(self, node: int) -> list[int]:
        """A node's labels, the cheapest first."""
        labels = []
        label = self.latest[node]
        while label != NONE:
            labels.append(label)
            label = self.earlier[label]
        return labels[::-1]

    def cheapest(self, node: int, least: int = 0, most: int = 2**63) -> int:
        """The node's first label whose value is good enough, or NONE."""
        found, label = NONE, self.latest[node]
        while label != NONE and least <= self.value[label] <= most:
            found, label = label, self.earlier[label]
        return found

    def path(self, label: int) -> list[int]:
        arcs = []
        while label != NONE:
            arcs.append(self.last[label])
            label = self.parent[label]
        return arcs[::-1]
