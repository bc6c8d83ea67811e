"""The registry's knowledge as the documents that the API serves."""

from dataclasses import asdict
from typing import Any

from agent.model.report import Report
from coordinator.analysis.central import minimum_cost, without
from coordinator.analysis.metrics import Metrics, measure, penalty
from coordinator.convergence import Faults, Pair, flows_of
from coordinator.server.registry import Mistake, Registry
from coordinator.topology.flows import Flows
from coordinator.topology.model import Topology

Document = dict[str, Any]


def progress(registry: Registry) -> Document:
    """Unlike a node that has died, one that has never joined keeps the network from settling."""
    judged = registry.progress()
    missing = [name for name in registry.tables if registry.is_missing(name)]
    return asdict(judged) | {
        "settled": judged.settled and not missing,
        "waiting_for": judged.waiting_for or (f"{missing[0]} has not joined" if missing else None),
        "missing": len(missing),
        "running_settled": judged.settled,
    }


def network(registry: Registry) -> Document:
    flows, broken = flows_of(registry.reports), faults(registry)
    return {
        "version": registry.version,
        "revision": registry.revision,
        "w": registry.topology.w,
        "alpha": registry.topology.alpha,
        "progress": progress(registry),
        "metrics": _totals(measure(without(registry.topology, broken), flows)),
        "flows": _listed(flows),
        "down_links": sorted(sorted(pair) for pair in broken.cut),
        "mistakes": [mistake._asdict() for mistake in mistakes(registry)],
        "counters": registry.counters().model_dump(),
        "nodes": {
            node.id: _summary(registry, node.id) | {"label": node.label}
            for node in registry.topology.nodes
        },
    }


def node(registry: Registry, name: str) -> Document:
    topology = registry.topology
    described = topology.node(name)
    table, report = registry.tables[name], registry.reports.get(name)
    return {
        "id": name,
        "state": state(registry, name),
        "address": registry.addresses.get(name),
        "settings": table.settings.model_dump(),
        "penalty": topology.w * penalty(topology, described, 0, report.load if report else 0),
        "links": {
            neighbour.id: [lane.model_dump() for lane in neighbour.lanes]
            for neighbour in table.neighbours
        },
        "report": report.model_dump() if report else None,
        "forwarding": registry.forwarding.get(name),
        "mistakes": [mistake.text for mistake in mistakes(registry) if mistake.node == name],
    }


def mistakes(registry: Registry) -> list[Mistake]:
    """What is wrong with the set-up, as the coordinator and the agents have noticed it."""
    noticed = [
        Mistake(name, text)
        for name, report in registry.reports.items()
        for text in own_mistakes(report, registry.forwarding.get(name))
    ]
    return [*registry.mistakes, *noticed]


def own_mistakes(report: Report | None, forwarding: Document | None) -> list[str]:
    return [*(report.mistakes if report else ()), *(forwarding or {}).get("problems", ())]


def baseline(topology: Topology, broken: Faults) -> Document:
    """Minimum-cost routing, to compare with. No agent ever sees it."""
    topology = without(topology, broken)
    flows = minimum_cost(topology)
    metrics = measure(topology, flows)
    return {"flows": _listed(flows), "loads": metrics.loads, "metrics": _totals(metrics)}


def layout(topology: Topology) -> Document:
    from coordinator.analysis.layout import positions  # loads numpy, so not before a page asks

    return dict(positions(topology))


def faults(registry: Registry) -> Faults:
    """What is broken, going by the reports."""
    reports = registry.reports
    cut = frozenset(
        Pair((name, other))
        for name, report in reports.items()
        for other, link in report.neighbours.items()
        if link.state not in ("up", "starting") and other in reports
    )
    return Faults(dead=frozenset(registry.tables.keys() - reports.keys()), cut=cut)


def state(registry: Registry, name: str) -> str:
    report = registry.reports.get(name)
    if report is None:
        return "missing" if registry.is_missing(name) else "dead"
    return phase(report)


def phase(report: Report) -> str:
    cut_off = report.phase == "settled" and not report.sink and not report.routes
    return "cut-off" if cut_off else report.phase


def _summary(registry: Registry, name: str) -> Document:
    settings, report = registry.tables[name].settings, registry.reports.get(name)
    return {
        "state": state(registry, name),
        "sink": settings.sink,
        "accepting": report.accepting if report else False,
        "rate": report.rate if report else settings.rate,
        "load": report.load if report else 0,
        "unrouted": report.unrouted if report else 0,
        "price": report.price if report else None,
        "routes": report.routes if report else {},
        "charge": report.charge if report else None,
    }


def _listed(flows: Flows) -> list[Document]:
    return [{"source": a, "target": b, "flow": units} for (a, b), units in flows.items()]


def _totals(metrics: Metrics) -> Document:
    names = ("objective", "total_cost", "max_load", "jain", "delivered")
    return {name: getattr(metrics, name) for name in names}
