"""The paper's random networks, and how long its algorithm takes on one."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import msgpack

from agent.common.errors import InputError
from coordinator.analysis.central import solve
from coordinator.analysis.metrics import measure
from coordinator.experiments.paper.graph import Graph, graph_of
from coordinator.experiments.paper.minsum import MinSum
from coordinator.topology.flows import Flows
from coordinator.topology.generate import field
from coordinator.topology.model import Topology

NODES = 50
MAX_ROUNDS = 5_000  # there is no bound: a cycle that gains d a lap takes about 1 / d laps to show
HOLD_ROUNDS = 20  # estimates can meet the optimum and leave it again


class Run(NamedTuple):
    rounds: int | None  # T*; None if the estimates had not settled after the last round allowed
    flows: Flows  # the last estimates


class Effort(NamedTuple):
    """What Algorithm 1 spends up to T*, or up to the last round allowed if `rounds` is None."""

    rounds: int | None
    datagrams: int
    bytes: int


def draw(seed: int, *, share: float = 0.3, w: float = 0.5, alpha: float = 2) -> Topology:
    """A network in which `share` of the nodes are sources. The seed alone decides the links."""
    return field(NODES, seed=seed, sources=round(share * NODES), w=w, alpha=alpha)


def draws(trials: int, *, share: float = 0.3, alpha: float = 2) -> Iterator[Topology]:
    """The networks that `fairhop paper` uses by default."""
    return (draw(seed, share=share, alpha=alpha) for seed in range(trials))


def run_min_sum(topology: Topology, *, split: bool = False, limit: int = MAX_ROUNDS) -> Run:
    """Pass messages until the estimates have stayed at the optimum, which should be unique.

    The paper has no stopping rule. T* is defined by the optimum, so the central solver judges.
    """
    optimum = solve(topology)
    if measure(topology, optimum).unrouted:
        raise InputError("Algorithm 1 needs a network in which every unit can be delivered")
    messages = MinSum(graph_of(topology, split=split))
    done = last_wrong = 0
    while done - last_wrong < HOLD_ROUNDS and last_wrong < limit:
        messages.step()
        done += 1
        if messages.estimates() != optimum:
            last_wrong = done
    return Run(last_wrong + 1 if last_wrong < limit else None, messages.estimates())


def effort(topology: Topology, *, framing: int = 0, limit: int = MAX_ROUNDS) -> Effort:
    """Each round, each ordinary node sends each neighbour one datagram.

    It is `framing` bytes and a msgpack list of `[start, slopes]` for the links between the two.
    Slopes are counted as 32-bit floats, which errs in Algorithm 1's favour.
    """
    rounds = run_min_sum(topology, limit=limit).rounds
    graph = graph_of(topology)
    messages = MinSum(graph)
    sizes = []
    for _ in range(rounds or limit):
        messages.step()
        sizes += [framing + len(payload) for payload in _payloads(graph, messages)]
    return Effort(rounds, len(sizes), sum(sizes))


def _payloads(graph: Graph, messages: MinSum) -> Iterator[bytes]:
    batches = defaultdict(list)
    for edge, (from_tail, from_head) in zip(graph.edges, messages.messages(), strict=True):
        batches[edge.tail, edge.head].append((from_tail.start, from_tail.slopes))
        batches[edge.head, edge.tail].append((from_head.start, from_head.slopes))
    packer = msgpack.Packer(use_single_float=True)
    for (sender, _), batch in batches.items():
        if graph.vertices[sender].penalty is not None:
            yield packer.pack(batch)
