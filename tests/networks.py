"""Small topologies written as text, and simulations of them that are checked for loops."""

from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
from coordinator.topology.model import LinkSpec, NodeSpec, Topology


def network(links, *, w=0.5, alpha=2, **nodes):
    """`network("a-b b>gw:3", a={"rate": 2})`: `-` goes both ways, `>` one way, `:` is a cost."""
    made = []
    for text in links.split():
        ends, _, cost = text.partition(":")
        a, b = ends.replace(">", "-").split("-")
        pairs = [(a, b)] if ">" in ends else [(a, b), (b, a)]
        made += [LinkSpec(source=s, target=t, cost=float(cost or 1)) for s, t in pairs]
    names = dict.fromkeys(end for link in made for end in (link.source, link.target))
    return Topology(
        w=w,
        alpha=alpha,
        nodes=tuple(NodeSpec(id=n, sink=n.startswith("gw"), **nodes.get(n, {})) for n in names),
        links=tuple(made),
    )


def diamond():
    """At the optimum `a` sends 2 units each by `b` and `c`."""
    return network("a-b a-c:1.5 b-gw c-gw", a={"rate": 4})


def settled(topology, **options):
    """A simulation at its verified optimum. It raises at any later event that closes a loop."""
    referee = Referee(topology, Options(**options))
    referee.simulation.start_all()
    referee.expect_optimum(topology)
    return referee.simulation


def seconds_until(sim, condition, limit=120):
    began = sim.now
    while not condition():
        assert sim.now < began + limit, f"still not so after {limit} virtual seconds"
        sim.step()
    return sim.now - began


def state(sim, node, neighbour):
    return sim.nodes[node].report().neighbours[neighbour].state
