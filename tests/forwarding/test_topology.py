from random import Random

import pytest

from qosrouted.forwarding.advertisement import AdvertisedLink, Advertisement
from qosrouted.forwarding.topology import Topology
from qosrouted.network.model import Metrics


def arcs(topology):
    graph, names = topology.graph, topology.names
    return {
        (names[graph.tail[arc]], names[graph.head[arc]], graph.link[arc], graph.metrics(arc).cost)
        for arc, live in enumerate(topology.usable())
        if live
    }


@pytest.mark.parametrize("seed", range(20))
def test_the_graph_holds_just_the_links_that_both_ends_advertise_and_says_when_it_changes(seed):
    random, topology, said = Random(seed), Topology("a"), {}
    for _ in range(150):
        before = arcs(topology)
        for origin in random.sample("abcd", random.randint(1, 2)):
            said[origin] = {
                (random.choice("abcd"), link, random.randrange(2)) for link in range(1, 6) if random.random() < 0.8
            }
            links = [AdvertisedLink(link, far, Metrics(cost), 1, frozenset()) for far, link, cost in said[origin]]
            if random.random() < 0.1:
                said[origin] = set()
            topology.learn(origin, 0, Advertisement(links) if said[origin] else None)
        changed = topology.refresh()
        assert arcs(topology) == {
            (origin, far, link, cost)
            for origin, ends in said.items()
            for far, link, cost in ends
            if far != origin and any(end[:2] == (origin, link) for end in said.get(far, ()))
        }
        assert changed or arcs(topology) == before
