"""Judging the agents' reports: has the network settled?

Reports are taken at different moments. They still prove the optimum when every node says that its
own part of the proof holds, and what it last said on each link is what the other end last heard.
"""

from collections.abc import Callable, Mapping, Set
from dataclasses import dataclass
from typing import Protocol

from agent.model.report import Report
from agent.model.table import Table
from coordinator.topology.flows import upstream

Pair = frozenset[str]


class Routing(Protocol):
    """The part of a node, or of its report, that says where packets go."""

    @property
    def routes(self) -> Mapping[str, int]: ...

    @property
    def accepting(self) -> bool: ...


@dataclass(frozen=True, slots=True)
class Faults:
    """What a testbed has broken, and so expects the agents to have noticed."""

    dead: Set[str] = frozenset()
    cut: Set[Pair] = frozenset()

    def works(self, a: str, b: str) -> bool:
        return a not in self.dead and b not in self.dead and Pair((a, b)) not in self.cut


@dataclass(frozen=True, slots=True)
class Progress:
    nodes: int  # expected to report
    settled_nodes: int
    routed: bool  # every source that can have a route has one that leads to a sink
    waiting_for: str | None  # the first reason why the network has not settled

    @property
    def settled(self) -> bool:
        return self.waiting_for is None


def assess(
    tables: Mapping[str, Table], reports: Mapping[str, Report], faults: Faults | None = None
) -> Progress:
    """Judge the latest reports of the agents that are running.

    Without `faults`, a node that does not report counts as dead, and a link as broken when both
    its ends say so.
    """
    live = [name for name in tables if (name not in faults.dead if faults else name in reports)]
    current = {name: reports[name] for name in live if name in reports}
    reasons = [
        f"{name} {reason}" for name in live if (reason := _unsettled(tables[name], current, faults))
    ]

    def reported_working(name: str, other: str) -> bool:
        link = current[name].neighbours.get(other)
        return link is None or link.state in ("up", "starting")

    works = faults.works if faults else reported_working
    return Progress(
        nodes=len(live),
        settled_nodes=len(live) - len(reasons),
        routed=0 < len(current) == len(live) and routed(tables, current, works),
        waiting_for=next(iter(reasons), None if live else "no agent has reported"),
    )


def flows_of(reports: Mapping[str, Report]) -> dict[tuple[str, str], int]:
    """The flow on each link that has any, as its sending end holds it."""
    return {
        (name, target): link.flow_out
        for name, report in reports.items()
        for target, link in report.neighbours.items()
        if link.flow_out
    }


def _unsettled(table: Table, reports: Mapping[str, Report], faults: Faults | None) -> str | None:
    report = reports.get(table.id)
    if report is None:
        return "has not reported"
    if report.revision != table.revision:
        return "does not have its latest table"
    if report.phase != "settled":
        return f"is {report.phase}"
    for name, here in report.neighbours.items():
        if faults and faults.works(table.id, name) != (here.state == "up"):
            return f"sees {name} as {here.state}"
        if here.state != "up":
            continue
        there = reports[name].neighbours.get(table.id) if name in reports else None
        if there is None or there.state != "up" or there.heard != here.said:
            return f"is not in step with {name}"
    return None


def routed(
    tables: Mapping[str, Table], live: Mapping[str, Routing], works: Callable[[str, str], bool]
) -> bool:
    """Whether every source that can reach a sink has a route, with no dead end on it."""
    could: dict[str, list[str]] = {name: [] for name in live}
    does: dict[str, list[str]] = {name: [] for name in live}
    stranded = []
    for name, node in live.items():
        for neighbour in tables[name].neighbours:
            hop = neighbour.id
            if hop in live and works(name, hop):
                if hop in node.routes:
                    does[hop].append(name)
                if live[hop].accepting and any(lane.capacity != 0 for lane in neighbour.lanes):
                    could[hop].append(name)
            elif hop in node.routes:
                stranded.append(name)
    sinks = [name for name in live if tables[name].settings.sink]
    served = upstream(sinks, does) - upstream(stranded, does)
    return all(name in served for name in upstream(sinks, could) if tables[name].settings.rate)
