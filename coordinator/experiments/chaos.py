"""One seed makes a network, its bad links and a schedule of faults."""

import random
from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Self

from coordinator.experiments.instances import MIN_NODES, instance
from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
from coordinator.testbed.sim.mesh import Build, MeshSimulation
from coordinator.topology.change import Change, apply
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

Log = Callable[[str], None]


class _Fleet(NamedTuple):
    """The share of a network's nodes that are set up in each way."""

    discover: float = 0
    kernel: float = 0
    first_release: float = 0
    other_hello: float = 0  # never with the first release, which needs one interval for all

    @classmethod
    def draw(cls, rng: random.Random) -> Self:
        oddity = rng.choice([{}, {}, {"first_release": 0.4}, {"other_hello": 0.5}])
        return cls(rng.choice([0, 0.7, 1]), rng.choice([0, 0.7, 1, 1]), **oddity)

    def build(self, rng: random.Random) -> Build:
        if rng.random() < self.first_release:
            return Build(first_release=True)
        return Build(
            discovers=rng.random() < self.discover,
            kernel=rng.random() < self.kernel,
            hello_factor=rng.choice([0.25, 3]) if rng.random() < self.other_hello else 1,
        )


def trial(seed: int, max_nodes: int, log: Log, min_nodes: int = MIN_NODES) -> None:
    """A cold start without faults. Raises FairhopError unless it ends at the optimum."""
    topology = instance(seed, max_nodes, min_nodes)
    log(f"{len(topology.nodes)} nodes, {len(topology.links)} links")
    referee = Referee(topology, Options(seed=seed))
    referee.simulation.start_all()
    referee.expect_optimum(topology)


def chaos(seed: int, max_nodes: int, log: Log, min_nodes: int = MIN_NODES) -> None:
    """Raises FairhopError on a loop, or if the optimum does not return once the faults stop."""
    _Schedule(seed, instance(seed, max_nodes, min_nodes), log).play()


class _Schedule:
    def __init__(self, seed: int, topology: Topology, log: Log) -> None:
        self._rng = rng = random.Random(f"chaos {seed}")
        self._surges = random.Random(f"surges {seed}")
        self._topology = topology
        options = Options(
            loss=rng.choice([0, 0, 0.05, 0.3]),
            duplicate=rng.choice([0, 0.1]),
            delay_ms=rng.choice([0, 5]),
            jitter_ms=rng.choice([0, 2, 20]),
            seed=seed,
        )
        fleet = _Fleet.draw(rng)
        build = cache(lambda name: fleet.build(random.Random(f"{seed} {name}")))
        self._sim = MeshSimulation(self._topology, options, build)
        self._referee = Referee(self._topology, options, self._sim)
        self._log = log
        log(f"{len(self._topology.nodes)} nodes, {len(self._topology.links)} links, {options}")
        log(str(fleet).removeprefix("_"))

    def play(self) -> None:
        rng, sim = self._rng, self._sim
        sim.start_all()
        for _ in range(rng.randint(1, 12)):
            # Short gaps land in mid-negotiation; long ones near the moment a failure is noticed.
            sim.advance(rng.choice([0.002, 0.05, 0.5, 4]) * rng.random())
            if self._surges.random() < 0.05:
                self._surge()
            fault = rng.choice([self._node_fault, self._link_fault, self._repair, self._edit])
            if what := fault():
                self._log(f"{sim.now:8.4f} s  {what}")
        sim.advance(rng.choice([0, 4]) * rng.random())
        for name in list(sim.paused):
            sim.resume(name)
        if not sim.nodes:
            sim.start_all()
        self._referee.expect_optimum(self._topology)

    def _surge(self) -> None:
        """Change rates so fast that the nodes take up min-sum again, for the next faults to hit."""
        rng, sim = self._surges, self._sim
        self._log(f"{sim.now:8.4f} s  a surge of demand")
        sources = [node for node in self._topology.nodes if not node.sink]
        for node in rng.choices(sources, k=16) if sources else ():
            change = Change(node=node.id, rate=rng.randint(0, 2 * max(node.rate, 3)))
            self._topology = apply(self._topology, change)
            sim.change(self._topology)
            sim.advance(0.02 * rng.random())

    def _node_fault(self) -> str | None:
        sim = self._sim
        if not sim.nodes:
            return None
        name = self._rng.choice(list(sim.nodes))
        actions: dict[str, Callable[[str], None]] = {
            "kill": sim.kill,
            "restart": sim.start,
            "stop": sim.stop,
            "stop for a restart": lambda name: sim.stop_for_restart(name, self._away_s()),
            "restart as planned": self._restart,
            "pause": sim.pause,
            "withdraw": lambda name: sim.withdraw(name, True),
        }
        verb = self._rng.choice(list(actions))
        actions[verb](name)
        return f"{verb} {name}"

    def _restart(self, name: str) -> None:
        self._sim.stop_for_restart(name, self._away_s())
        self._sim.advance(self._rng.choice([0.01, 1, 6]) * self._rng.random())
        self._sim.start(name)

    def _away_s(self) -> float:
        return self._rng.choice([1, 5, 15])

    def _link_fault(self) -> str | None:
        if not self._topology.links:
            return None
        link, both_ways = self._rng.choice(self._topology.links), self._rng.random() < 0.6
        if both_ways and self._rng.random() < 0.4:
            self._sim.unplug(link.source, link.target)
            return f"unplug {link.source} from {link.target}"
        self._sim.cut(link.source, link.target, both_ways=both_ways)
        return f"cut {link.source} {'<->' if both_ways else '->'} {link.target}"

    def _repair(self) -> str | None:
        sim = self._sim
        broken = [
            *(("start", name, "") for name in sim.tables if name not in sim.nodes),
            *(("resume", name, "") for name in sim.paused),
            *(("accept", name, "") for name, node in sim.nodes.items() if not node.accepting),
            *(("heal", a, b) for a, b in sorted(sim.blocked)),
        ]
        if not broken:
            return None
        verb, name, other = self._rng.choice(broken)
        match verb:
            case "start":
                sim.start(name)
            case "resume":
                sim.resume(name)
            case "accept":
                sim.withdraw(name, False)
            case "heal":
                sim.heal(name, other)
        return f"{verb} {name} {other}"

    def _edit(self) -> str:
        rng, topology = self._rng, self._topology
        node, other = rng.sample(topology.nodes, 2)
        units = rng.randint(0, 2 * max(node.rate, other.rate, 2))
        if rng.random() < 0.3:
            what, self._topology = self._rewire(node.id, other.id)
        else:
            changes = [
                Change(node=node.id, rate=0 if node.sink else units),
                Change(node=node.id, capacity=rng.choice([None, units])),
                Change(node=node.id, weight=rng.choice([0, 1, 5])),
                Change(node=node.id, drained=not node.drained),
                Change(w=rng.choice([0, 0.5, 1]), alpha=rng.choice([1, 1.5, 2])),
            ]
            for link in rng.sample(topology.links, min(2, len(topology.links))):
                changes.append(Change(link=(link.source, link.target), cost=rng.randint(1, 9)))
            change = rng.choice(changes)
            what = f"set {change.model_dump(exclude_unset=True)}"
            self._topology = apply(topology, change)
        self._sim.change(self._topology)
        return what

    def _rewire(self, a: str, b: str) -> tuple[str, Topology]:
        nodes, links = list(self._topology.nodes), list(self._topology.links)
        verb = self._rng.choice(["add link", "remove link", "add node", "remove node"])
        if verb == "remove link" and links:
            gone = links.pop(self._rng.randrange(len(links)))
            a, b = gone.source, gone.target
        elif verb == "remove node" and len(nodes) > 2:
            nodes = [node for node in nodes if node.id != a]
            links, b = [link for link in links if a not in (link.source, link.target)], ""
        elif verb == "add node":
            new = f"new{self._rng.getrandbits(32)}"
            nodes.append(NodeSpec(id=new, rate=2))
            links += [LinkSpec(source=a, target=new), LinkSpec(source=new, target=b)]
        else:
            verb = "add link"
            links.append(LinkSpec(source=a, target=b))
        edited = dict(self._topology) | {"nodes": tuple(nodes), "links": tuple(links)}
        return f"{verb} {a} {b}", Topology(**edited)
