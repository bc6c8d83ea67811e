"""A coordinator without a topology file: it learns the map from the agents' reports.

The map is only for watching. Agents that discover make their own tables, and are sent nothing but
what an operator has changed.
"""

import asyncio
import statistics
from collections.abc import Mapping

from agent.common.validation import show
from agent.model.report import Report
from agent.model.table import MAX_COST, Amendment, Settings
from agent.runtime.uplink.messages import Amend, Join
from coordinator.server.registry import Connection, Registry
from coordinator.topology.model import MAX_NODES, UNPRINTABLE, LinkSpec, NodeSpec, Topology

FORGET_S = 600.0  # a node that has left stays on the map, as dead, for so long
COST_DIGITS = 4


def draw(reports: Mapping[str, Report]) -> Topology:
    """The map. A link costs what its sender pays for it just now, measured loss included."""
    known = {name: report.settings for name, report in reports.items() if report.settings}
    usual = [*known.values()] or [Settings()]
    w, alpha = statistics.mode(s.w for s in usual), statistics.mode(s.alpha for s in usual)
    nodes = {name: _node(name, settings, alpha) for name, settings in known.items()}
    for name in known:
        for other, link in reports[name].neighbours.items():
            if other not in nodes and link.state == "up" and not UNPRINTABLE.search(other):
                nodes[other] = NodeSpec(id=other)  # it has not joined
    links = [
        LinkSpec(source=name, target=other, cost=_cost(lane.cost, link.etx), capacity=lane.capacity)
        for name in sorted(known)
        for other, link in sorted(reports[name].neighbours.items())
        if other in nodes
        for lane in link.lanes or ()
    ]
    listed = tuple(nodes[name] for name in sorted(nodes))
    return Topology(w=w, alpha=alpha, nodes=listed, links=tuple(links))


def _node(name: str, settings: Settings, usual_alpha: float) -> NodeSpec:
    own = settings.model_dump(include=set(NodeSpec.model_fields), exclude={"alpha"})
    return NodeSpec(id=name, alpha=None if settings.alpha == usual_alpha else settings.alpha, **own)


def _cost(base: float, etx: float | None) -> float:
    return (
        base if etx in (None, 1) else min(float(f"{base * (etx or 1):.{COST_DIGITS}g}"), MAX_COST)
    )


class Atlas(Registry):
    """The map is drawn when it is asked for, so reports cost no more than under a file."""

    def __init__(self) -> None:
        super().__init__(draw({}))
        self._amendments: Mapping[str, Amendment] = {}
        self._general = Amendment()  # for a node that has none of its own
        self._drawn = self.version
        self._fading: dict[str, asyncio.TimerHandle] = {}

    def amendment(self, node: str) -> Amendment:
        return self._amendments.get(node, self._general)

    def amend(self, general: Amendment, amendments: Mapping[str, Amendment]) -> list[str]:
        """Returns the nodes on the map for which that changes something."""
        before = {name: self.amendment(name) for name in [*self.tables, *self._sessions]}
        self._general, self._amendments = general, amendments
        changed = [name for name in before if self.amendment(name) != before[name]]
        for name in changed:
            self._owe_table(name)
        self._revision += 1
        self._touch()
        return changed

    def objection(self, join: Join) -> str | None:
        if not join.discovers:
            return f"this coordinator has no topology file, so {show(join.id)} needs --discover"
        if UNPRINTABLE.search(join.id):
            return f"the id {show(join.id)} holds control characters"
        if join.id not in self._joins and len(self._joins) >= MAX_NODES:
            return f"{MAX_NODES:,} nodes have joined, which is the limit"
        return None

    def join(self, join: Join, session: Connection) -> None:
        if timer := self._fading.pop(join.id, None):
            timer.cancel()
        self._admit(join, session)

    def leave(self, node: str, session: Connection) -> None:
        super().leave(node, session)
        if node not in self._sessions and node not in self._fading:
            self._fading[node] = asyncio.get_running_loop().call_later(FORGET_S, self._fade, node)

    def close(self) -> None:
        super().close()
        for timer in self._fading.values():
            timer.cancel()

    def _catch_up(self) -> None:
        if self._drawn == self.version:
            return
        self._drawn, topology = self.version, draw(self._last_words)
        if topology != self._topology:
            self._topology, self._tables = topology, topology.tables()
            self._revision += 1
        for name, table in self._tables.items():
            if table.revision != (revision := self.amendment(name).revision):
                self._tables[name] = table.model_copy(update={"revision": revision})

    def _order(self, node: str, session: Connection) -> Amend:
        return Amend(amendment=self.amendment(node))

    def _fade(self, node: str) -> None:
        del self._fading[node], self._joins[node]
        self._retire(node)
        self._touch()
