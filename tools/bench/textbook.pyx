# cython: language_level=3, boundscheck=False, wraparound=False
"""Bellman-Ford for bandwidth as a textbook has it: each round scans every arc, until one changes nothing."""

from array import array


def widest_by_hops(graph, int source):
    cdef const int[::1] offset = graph.offset, head = graph.head
    cdef const long long[::1] bandwidth = graph.column["bandwidth"]
    cdef long long[::1] before, after
    cdef long long offer, width
    cdef int node, arc, size = graph.size
    cdef bint changed = True
    rounds = [array("q", [0]) * size]
    rounds[0][source] = 2**62
    while changed:
        rounds.append(rounds[len(rounds) - 1][:])
        before, after, changed = rounds[len(rounds) - 2], rounds[len(rounds) - 1], False
        for node in range(size):
            width = before[node]
            for arc in range(offset[node], offset[node + 1]):
                offer = min(width, bandwidth[arc])
                if offer > after[head[arc]]:
                    after[head[arc]], changed = offer, True
    return rounds
