"""networkx graphs, with the attributes that the file readers understand."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from qosrouted.formats.builder import Builder
from qosrouted.formats.reading import NO_HINTS, Reading
from qosrouted.network.errors import quoted

if TYPE_CHECKING:
    import networkx


def from_networkx(graph: "networkx.Graph[Any]") -> Reading:
    """Read a Graph, MultiGraph, DiGraph or MultiDiGraph."""
    builder = Builder("graph", NO_HINTS)
    for node, data in graph.nodes(data=True):
        builder.router(f"node {quoted(node)}", node, _named(data))
    for a, b, data in graph.edges(data=True):
        builder.link(f"edge from {quoted(a)} to {quoted(b)}", a, b, _named(data), graph.is_directed())
    return builder.finish(str(graph.name).strip() or "network")


def _named(data: Mapping[Any, object]) -> dict[str, object]:
    return {str(key): value for key, value in data.items()}
