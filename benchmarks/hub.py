"""The time a hub takes for one round of min-sum, at degree 50 and 500.

The hub sits between sources and relays, so that flow crosses half its links in each direction.
Ten times the degree may cost 16 times as much at d log d; d squared would cost 100 times.
"""

import math
import time
from argparse import Namespace
from collections.abc import Iterator
from statistics import median
from unittest.mock import patch

from agent.protocol.session.local import Datagram
from benchmarks.harness.row import Row
from benchmarks.harness.simulated import started
from coordinator.testbed.sim.simulation import BASE_DELAY_S
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

_WARM_UP_ROUNDS, _ROUNDS = 5, 8


def measure(args: Namespace) -> Iterator[Row]:
    low, high = (4, 40) if args.quick else (50, 500)
    bound = round(high * math.log(high) / (low * math.log(low)))
    what = f"a round at degree {high}, with its datagrams"
    yield Row(what, _round_ms(high), "ms", _round_ms(low), f"degree {low}", bound)


def _round_ms(degree: int) -> float:
    simulation = started(_star(degree), 0)
    simulation.advance(_WARM_UP_ROUNDS * BASE_DELAY_S)
    hub, samples = simulation.nodes["hub"], []
    poll = hub.poll

    def timed(now: float) -> list[Datagram]:
        began = time.process_time()
        datagrams = poll(now)
        samples.append(1000 * (time.process_time() - began))
        return datagrams

    with patch.object(hub, "poll", timed):
        simulation.advance(_ROUNDS * BASE_DELAY_S)
    return median(samples)


def _star(degree: int) -> Topology:
    nodes, links = [NodeSpec(id="hub", weight=0), NodeSpec(id="gw", sink=True)], []
    for k in range(degree // 2):
        nodes += [NodeSpec(id=f"source{k}", rate=1), NodeSpec(id=f"relay{k}")]
        for a, b in (f"source{k}", "hub"), ("hub", f"relay{k}"), (f"relay{k}", "gw"):
            cost = 1 + k / degree
            links += [
                LinkSpec(source=a, target=b, cost=cost),
                LinkSpec(source=b, target=a, cost=cost),
            ]
    return Topology(alpha=2, nodes=tuple(nodes), links=tuple(links))
