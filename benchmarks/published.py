"""The agents against Algorithm 1 as published, on the paper's networks at alpha 2.

Time is in link delays. The agents' includes their handshake; Algorithm 1 has none, and is told when
to stop by a central solver. Its datagrams get the same header and MAC as the agents'. The change is
a new cost for a link that carries flow, or one more unit at a node, in turn.
"""

import random
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from statistics import median

from agent.protocol.session import wire
from agent.protocol.session.auth import sender_number
from benchmarks.harness.row import Row
from benchmarks.harness.simulated import settle, started
from coordinator.analysis.central import verify
from coordinator.analysis.metrics import measure as metrics_of
from coordinator.experiments.paper.rounds import MAX_ROUNDS, draw, effort
from coordinator.experiments.parallel import running
from coordinator.testbed.sim.simulation import BASE_DELAY_S
from coordinator.topology.change import Change, apply
from coordinator.topology.flows import Flows, totals
from coordinator.topology.model import Topology

_HELLO = wire.Packet(wire.Kind.DATA, sender_number("n0"), session=0)
_FRAMING = len(wire.encode(_HELLO)) + wire.MAC_BYTES


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--draws", type=int, default=200, help="networks (default 200)")


def measure(args: Namespace) -> Iterator[Row]:
    with running(_draw, range(1 if args.quick else args.draws)) as results:
        draws = list(results)
    of = {key: [figures[key] for figures in draws] for key in draws[0]}
    peer, unit = "Algorithm 1", "delays"
    first, proof, t_star = of["first"], of["proof"], of["t_star"]
    what = "first choices that deliver everything, median"
    yield Row(what, median(first), unit, median(t_star), peer, 0.6)
    yield Row("its objective above the optimum, median", 100 * median(of["first_gap"]), "%")
    yield Row("proven optimum, median", median(proof), unit, median(t_star), peer)
    yield Row("proven optimum, worst", max(proof), unit, max(t_star), peer, 0.5, details=of)
    yield Row("bytes, median", median(of["kb"]), "kB", median(of["peer_kb"]), peer, 0.5)
    repair, cold = median(of["repair"]), median(of["datagrams"])
    yield Row("datagrams after one change, median", repair, "", cold, "cold start", 0.25)


def _draw(seed: int) -> dict[str, float]:
    topology = draw(seed)
    simulation = started(topology, seed)
    first: list[tuple[float, Flows]] = []

    def watch() -> None:
        if not first and _delivers_all(topology, flows := simulation.flows()):
            first.append((simulation.now, flows))

    settle(simulation, watch)
    flows, proof_at, cold = simulation.flows(), simulation.changed_at, simulation.counters()
    verify(topology, flows)
    first_at, first_flows = first[0]
    gap = metrics_of(topology, first_flows).objective / metrics_of(topology, flows).objective - 1

    changed = apply(topology, _change(topology, flows, seed))
    simulation.change(changed)
    settle(simulation)
    verify(changed, simulation.flows())

    published = effort(topology, framing=_FRAMING)
    return {
        "first": first_at / BASE_DELAY_S,
        "first_gap": gap,
        "proof": proof_at / BASE_DELAY_S,
        "kb": cold.bytes / 1000,
        "datagrams": cold.datagrams,
        "repair": simulation.counters().datagrams - cold.datagrams,
        "t_star": published.rounds or MAX_ROUNDS,
        "peer_kb": published.bytes / 1000,
    }


def _delivers_all(topology: Topology, flows: Flows) -> bool:
    sent, received = totals(flows)
    return all(n.sink or sent[n.id] - received[n.id] == n.rate for n in topology.nodes)


def _change(topology: Topology, flows: Flows, seed: int) -> Change:
    rng = random.Random(seed)
    if seed % 2:
        return Change(link=rng.choice(sorted(flows)), cost=rng.uniform(1, 3))
    node = rng.choice([node for node in topology.nodes if not node.sink])
    return Change(node=node.id, rate=node.rate + 1)
