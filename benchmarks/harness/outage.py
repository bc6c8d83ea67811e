"""Killing the relay that a daemon's routes load most, and timing the repair."""

import asyncio
import random
import time

from benchmarks.harness.daemons import Daemons
from benchmarks.harness.observer import Observer, flows_along
from coordinator.analysis import central
from coordinator.convergence import Faults
from coordinator.topology.model import Topology

TIMEOUT_S = 120


async def repaired_s(daemons: Daemons, observer: Observer, hello_s: float) -> float:
    carried = loads(daemons.topology, observer)
    relay = max(carried, key=carried.__getitem__)
    left = central.without(daemons.topology, Faults(dead={relay}))
    await asyncio.sleep(random.uniform(0, hello_s))  # at any point between two hellos
    began = time.monotonic()
    daemons.kill(relay)
    return await observer.routed_s(left, began, TIMEOUT_S)


def loads(topology: Topology, observer: Observer) -> dict[str, float]:
    units_of = {node.id: 0.0 for node in topology.nodes if not node.sink}
    for (node, _), units in flows_along(observer.routes(), topology).items():
        units_of[node] += units
    return units_of
