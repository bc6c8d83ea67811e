import random

import pytest

from agent.common.errors import InputError
from coordinator.analysis.central import solve, verify
from coordinator.analysis.metrics import measure
from coordinator.experiments.paper.graph import graph_of
from coordinator.experiments.paper.minsum import MinSum
from coordinator.experiments.paper.rounds import draw, effort, run_min_sum
from coordinator.topology.generate import field, grid, line
from coordinator.topology.model import LinkSpec, NodeSpec, Topology
from tests.coordinator.experiments.algorithm1 import Port, estimate, update


def varied(seed):
    """A small network with ties, capacities, lanes and unequal nodes, in which all units fit."""
    rng = random.Random(seed)
    while True:
        base = field(8, rng.randint(1, 2), seed=rng.randrange(10**6))
        nodes = [
            node
            if node.sink
            else NodeSpec(
                id=node.id,
                rate=rng.randint(0, 3),
                weight=rng.choice([None, 0, 3]),
                slopes=rng.choice([None, None, (1, 1, 4)]),
                capacity=rng.choice([None, None, 5]),
            )
            for node in base.nodes
        ]
        links = [
            LinkSpec(
                source=link.source,
                target=link.target,
                cost=rng.choice([1, link.cost]),
                capacity=rng.choice([None, None, 0, 2, 4]),
            )
            for link in base.links
            for _ in range(rng.choice([0, 1, 1, 1, 2]))
        ]
        topology = Topology(w=rng.choice([0, 0.5, 1]), nodes=nodes, links=links)
        if not measure(topology, solve(topology)).unrouted:
            return topology


def reference_round(graph, sent):
    answers = [list(pair) for pair in sent]
    for index, (rate, penalty) in enumerate(graph.vertices):
        if penalty is None:
            continue
        ins = [e for e, edge in enumerate(graph.edges) if edge.head == index]
        outs = [e for e, edge in enumerate(graph.edges) if edge.tail == index]
        backwards, forwards = update(
            rate,
            penalty,
            [Port(graph.edges[e].cost, sent[e][0]) for e in ins],
            [Port(graph.edges[e].cost, sent[e][1]) for e in outs],
        )
        for e, message in zip(ins, backwards, strict=True):
            answers[e][1] = message
        for e, message in zip(outs, forwards, strict=True):
            answers[e][0] = message
    return [tuple(pair) for pair in answers]


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("seed", range(20))
def test_the_arrays_hold_the_reference_messages_in_every_round(seed, split):
    graph = graph_of(varied(seed) if seed else draw(0), split=split)
    arrays, sent = MinSum(graph), [(edge.cost, edge.cost) for edge in graph.edges]
    for _ in range(15):
        arrays.step()
        sent = reference_round(graph, sent)
        assert arrays.messages() == sent
        flows = [estimate(edge.cost, *pair) for edge, pair in zip(graph.edges, sent, strict=True)]
        assert arrays.estimates() == {h: x for h, x in zip(graph.hops, flows, strict=False) if x}


def test_both_graphs_reach_the_optimum_and_the_split_one_takes_longer():
    topology = draw(1)
    plain, split = run_min_sum(topology), run_min_sum(topology, split=True)
    verify(topology, plain.flows)
    assert split.flows == plain.flows
    assert split.rounds > plain.rounds


def test_t_star_is_the_first_round_of_the_right_estimates():
    topology = draw(1)
    run, messages = run_min_sum(topology), MinSum(graph_of(topology))
    for _ in range(run.rounds - 1):
        messages.step()
    assert messages.estimates() != run.flows
    messages.step()
    assert messages.estimates() == run.flows


def test_ties_never_settle():
    assert run_min_sum(grid(3, 3, sources=7, alpha=1), limit=100).rounds is None


def test_effort_counts_a_datagram_for_each_neighbour_in_each_round():
    # One source beside its sink: its only message is [[1, []]], four bytes.
    assert effort(line(1), framing=30) == (1, 1, 34)
    spent = effort(line(4))
    assert spent.datagrams == 7 * spent.rounds


def test_what_the_paper_does_not_model_is_refused():
    link = LinkSpec(source="a", target="gw")
    for a, gw, cause in (
        (NodeSpec(id="a", rate=2, capacity=1), NodeSpec(id="gw", sink=True), "delivered"),
        (NodeSpec(id="a", rate=2), NodeSpec(id="gw", sink=True, weight=1), "weigh"),
    ):
        with pytest.raises(InputError, match=cause):
            run_min_sum(Topology(nodes=[a, gw], links=[link]))
