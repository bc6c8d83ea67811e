"""Killing the relay that a daemon's routes load most, and timing the repair."""

import asyncio
import random
import time

from agent.common.errors import FairhopError
from benchmarks.harness.daemons import Daemons
from benchmarks.harness.observer import Observer, flows_along, reaching_a_sink
from coordinator.analysis import central
from coordinator.convergence import Faults
from coordinator.topology.model import Topology

TIMEOUT_S = 120


async def repaired_s(daemons: Daemons, observer: Observer, hello_s: float) -> float:
    relay = busiest_avoidable(daemons.topology, loads(daemons.topology, observer))
    left = central.without(daemons.topology, Faults(dead={relay}))
    await asyncio.sleep(random.uniform(0, hello_s))  # at any point between two hellos
    began = time.monotonic()
    daemons.kill(relay)
    return await observer.routed_s(left, began, TIMEOUT_S)


def busiest_avoidable(topology: Topology, carried: dict[str, float]) -> str:
    """Nothing is repaired behind a relay that has no way round it, so its death times nothing."""
    connected = len(reaching_a_sink(topology))
    for relay in sorted(carried, key=lambda node: -carried[node]):
        if len(reaching_a_sink(central.without(topology, Faults(dead={relay})))) >= connected - 1:
            return relay
    raise FairhopError("the network has no relay")


def loads(topology: Topology, observer: Observer) -> dict[str, float]:
    units_of = {node.id: 0.0 for node in topology.nodes if not node.sink}
    for (node, _), units in flows_along(observer.routes(), topology).items():
        units_of[node] += units
    return units_of
