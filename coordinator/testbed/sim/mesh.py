"""A simulation whose nodes differ as a real mesh's do, and whose kernels outlive their agents."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from agent.model.table import Table
from agent.protocol.node import Node
from agent.protocol.session.local import Datagram
from agent.protocol.session.paths import Segment
from agent.protocol.succession import Past
from agent.protocol.tuning import Tuning
from coordinator.convergence import Faults, Pair, Progress
from coordinator.testbed.base import Options
from coordinator.testbed.sim.simulation import Simulation
from coordinator.topology.model import Topology

AIR = Segment(group=("air",))  # a datagram to it reaches all the sender's neighbours


class Build(NamedTuple):
    """How one node is set up."""

    discovers: bool = False  # it is told only of the neighbours that do not
    kernel: bool = False  # its routes stay in use when its process ends
    first_release: bool = False  # it speaks only that release's wire
    hello_factor: float = 1.0


class _Note(NamedTuple):
    """What the daemon leaves in its state folder."""

    believers: frozenset[str] | None
    until: float
    crashed: bool


class MeshSimulation(Simulation):
    def __init__(
        self,
        topology: Topology,
        options: Options,
        build: Callable[[str], Build],
        tuning: Tuning | None = None,
    ) -> None:
        super().__init__(topology, options, tuning)
        self.build = build
        self._kernels: dict[str, Mapping[str, int]] = {}  # as the last process left them
        self._notes: dict[str, _Note] = {}

    def forwarding(self, name: str) -> Mapping[str, int]:
        node = self.nodes.get(name)
        if node is None or (node.frozen and name not in self.paused):
            return self._kernels.get(name, {})
        return super().forwarding(name)

    def kill(self, name: str) -> None:
        """A crash. The kernel keeps those next hops that were working: see docs/protocol.md."""
        if node := self.nodes.get(name):
            hops = self.forwarding(name) if self.build(name).kernel else {}
            self._kernels[name] = {hop: n for hop, n in hops.items() if self._hears(hop, name)}
            self._notes[name] = _Note(None, self.now + node.past(self.now).wait_s, crashed=True)
        super().kill(name)

    def stop(self, name: str) -> None:
        node = self.nodes[name]
        super().stop(name)
        self._leave(name, node, {})

    def stop_for_restart(self, name: str, away_s: float) -> None:
        """As the daemon does on SIGUSR1."""
        self.resume(name)
        node, give_up = self.nodes[name], self.now + self._tuning_of(name).hello_s
        if not (self.build(name).kernel and node.can_be_waited_for):
            self.stop(name)
            return
        node.restart(away_s)
        self._disturbed(name)
        while not node.prepared and self.now < give_up:
            self.step(give_up)
        self._transmit(name, node.depart(self.now))
        if self.on_routes:
            self.on_routes(name)
        self.kill(name)
        self._leave(name, node, node.routes)

    def unplug(self, name: str, other: str) -> None:
        """Cut a link so that one end loses its carrier."""
        self.cut(name, other)
        if name in self.nodes and name not in self.paused:
            self.nodes[name].sever(lambda address: address == other, self.now)
            self._disturbed(name)

    def faults(self) -> Faults:
        """A link that an edit has removed is, to a node that discovers, a link that has failed."""
        faults = super().faults()
        gone = {
            Pair((name, other))
            for name, node in self.nodes.items()
            for other in node.neighbour_states().keys() - self._in_reach(name)
        }
        return replace(faults, cut=gone.union(faults.cut))

    def progress(self) -> Progress:
        progress, works = super().progress(), self.faults().works
        for name, node in self.nodes.items():
            for other in self._in_reach(name):
                if progress.settled and works(name, other) and node.link(other) is None:
                    return replace(progress, waiting_for=f"{name} has not found {other}")
        return progress

    def _create(self, name: str) -> Node:
        tuning, note, hops = self._tuning_of(name), self._notes.get(name), self._kernels.get(name)
        past = Past(frozenset(), 0)
        if note:
            wait_s = max(note.until - self.now, tuning.quarantine_s * note.crashed, 0)
            past = Past(note.believers, wait_s, (lambda at: hops.get(str(at), 0)) if hops else None)
        table, keys = self._table(name), [self._key]
        node = Node(table, keys=keys, tuning=tuning, rng=self._rng, now=self.now, past=past)
        if self.build(name).discovers:
            node.attach([AIR], lambda address: AIR, self.now)
        return node

    def _table(self, name: str) -> Table:
        table = self.tables[name]
        if not self.build(name).discovers:
            return table
        listed = tuple(other for other in table.neighbours if not self.build(other.id).discovers)
        links = {other.id: other.lanes for other in table.neighbours}
        return table.model_copy(update={"neighbours": listed, "discover": True, "links": links})

    def _transmit(self, source: str, datagrams: list[Datagram]) -> None:
        in_reach = self._in_reach(source) if datagrams else []
        carried: list[Datagram] = [
            (other, data)
            for address, data in datagrams
            for other in in_reach
            if address == other or (address == AIR.group and self.build(other).discovers)
        ]
        super()._transmit(source, carried)

    def _in_reach(self, name: str) -> list[str]:
        table = self.tables.get(name)
        return [other.id for other in table.neighbours] if table else []

    def _tuning_of(self, name: str) -> Tuning:
        build, tuning = self.build(name), self._tuning
        hello_s = tuning.hello_s * build.hello_factor
        return replace(tuning, hello_s=hello_s, first_release=build.first_release)

    def _hears(self, name: str, other: str) -> bool:
        up = name in self.nodes and self.nodes[name].link(other) is not None
        return up and (other, name) not in self.blocked

    def _leave(self, name: str, node: Node, hops: Mapping[str, int]) -> None:
        past = node.past(self.now)
        self._kernels[name] = hops
        self._notes[name] = _Note(past.believers, self.now + past.wait_s, crashed=False)
