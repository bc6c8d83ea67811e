"""fairhop and babeld side by side in namespaces.

Each run gives each daemon a fresh copy of the same mesh, with 1 s hellos, and follows one script:
start, then idle. Both are started by one command a node, and talk from link-local addresses.
Everything but the time of the proof is read from the kernel.
`harness/babel.py` and `harness/agents.py` have the configurations.
"""

import asyncio
import sys
import time
from argparse import Namespace, _ArgumentGroup
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from agent.common import loop
from benchmarks.harness import babel
from benchmarks.harness.agents import Agents
from benchmarks.harness.observer import Observer, flows_along, sent
from benchmarks.harness.outage import TIMEOUT_S, loads
from benchmarks.harness.row import Row
from coordinator.analysis import central, metrics
from coordinator.testbed.netns.mesh import Mesh
from coordinator.topology import load
from coordinator.topology.generate import field, grid
from coordinator.topology.model import Topology

Sample = dict[str, float]
HEADERS = 14 + 40 + 8  # Ethernet, IPv6 and UDP


@dataclass(frozen=True, slots=True)
class Script:
    topology: Topology
    hello_s: float = 1.0
    rest_hellos: int = babel.REST_HELLOS
    idle_hellos: int = 12  # whole periods of its updates (4 hellos) and IHUs (3)


def add_arguments(parser: _ArgumentGroup) -> None:
    parser.add_argument(
        "--topology",
        action="append",
        type=Path,
        metavar="FILE",
        help="compare on this, here and in `repair`, not on generated networks (repeatable)",
    )
    parser.add_argument(
        "--babeld-config",
        action="append",
        default=[],
        metavar="STATEMENT",
        help="add a line to babeld's configuration (repeatable)",
    )


def measure(args: Namespace) -> Iterator[Row]:
    version = babel.version()
    if args.topology:
        scripts = {path.stem: Script(load(path).topology) for path in args.topology}
    elif args.quick:
        scripts = {"3x3 grid": Script(grid(3, 3), hello_s=0.25, rest_hellos=4, idle_hellos=4)}
    else:
        scripts = {"field": Script(field()), "7x7 grid": Script(grid(7, 7))}
    for name, script in scripts.items():
        ours, theirs = [], []
        for run in range(args.runs):
            print(f"  {name}, run {run + 1} of {args.runs}", file=sys.stderr)
            ours.append(loop.run(_fairhop(script)))
            theirs.append(loop.run(_babeld(script, args.babeld_config)))
        yield from _rows(name, script.topology, ours, theirs, version)


def _rows(
    name: str, topology: Topology, ours: list[Sample], theirs: list[Sample], peer: str
) -> Iterator[Row]:
    def row(what: str, key: str, unit: str = "", peer_key: str = "", **target: Any) -> Row:
        values, peers = [s[key] for s in ours], [s[peer_key or key] for s in theirs]
        details = {"samples": values, "peer_samples": peers}
        what = f"{name}: {what}"
        return Row(what, median(values), unit, median(peers), peer, details=details, **target)

    yield row("first command until routes", "cold_s", "s")
    yield row("first command until the proven optimum", "cold_optimal_s", "s", "cold_s")
    yield row("last daemon up until routes", "routed_s", "s", max_ratio=0.25)
    yield row("last daemon up until the proven optimum", "optimal_s", "s", "routed_s", max_ratio=1)
    yield row("idle bytes a second a node", "idle_bytes", max_ratio=1)
    yield row("the same, UDP payload alone", "idle_payload")
    for key, problem in ("max_load", topology), ("max_load_squared", _squared(topology)):
        best = metrics.measure(problem, central.solve(problem)).max_load
        yield row(f"maximum load at alpha {problem.alpha:g}", key, "", "max_load", max_value=best)
    yield row(f"total cost at alpha {topology.alpha:g}", "total_cost")


async def _fairhop(script: Script) -> Sample:
    topology = script.topology
    with (
        closing(Agents(topology, script.hello_s)) as agents,
        closing(Observer(agents.mesh)) as observer,
    ):
        began = agents.start()
        up_at = await observer.up_at(TIMEOUT_S)
        proven_at = await agents.optimum(TIMEOUT_S)
        sample = await _started(script, observer, began)
        sample |= {"optimal_s": proven_at - up_at, "cold_optimal_s": proven_at - began}
        sample |= await _idle(script, agents.mesh)
        sample |= _carried(topology, observer)

        agents.change(_squared(topology))
        await agents.optimum(TIMEOUT_S)
        await asyncio.sleep(script.hello_s)  # for the observer to catch up
        return sample | {"max_load_squared": _carried(topology, observer)["max_load"]}


async def _babeld(script: Script, statements: list[str]) -> Sample:
    with (
        closing(babel.Babel(script.topology, script.hello_s, statements)) as daemons,
        closing(Observer(daemons.mesh)) as observer,
    ):
        sample = await _started(script, observer, daemons.start())
        sample |= await _idle(script, daemons.mesh)
        return sample | _carried(script.topology, observer)


async def _started(script: Script, observer: Observer, began: float) -> Sample:
    up_at = await observer.up_at(TIMEOUT_S)
    routed_s = await observer.routed_s(script.topology, up_at, TIMEOUT_S)
    return {"routed_s": routed_s, "cold_s": up_at - began + routed_s}


async def _idle(script: Script, mesh: Mesh) -> Sample:
    await asyncio.sleep(script.rest_hellos * script.hello_s)
    began, before = time.monotonic(), sent(mesh)
    await asyncio.sleep(script.idle_hellos * script.hello_s)
    node_seconds = (time.monotonic() - began) * len(mesh.hosts)
    size, packets = (
        (new - old) / node_seconds for new, old in zip(sent(mesh), before, strict=True)
    )
    return {"idle_bytes": size, "idle_payload": size - HEADERS * packets}


def _carried(topology: Topology, observer: Observer) -> Sample:
    flows = flows_along(observer.routes(), topology)
    costs = babel.cheapest(topology)
    return {
        "max_load": round(max(loads(topology, observer).values()), 6),
        "total_cost": sum(costs[link] * units for link, units in flows.items()),
    }


def _squared(topology: Topology) -> Topology:
    return topology.model_copy(update={"alpha": 2.0})
