"""The Prometheus metrics, made afresh from the registry for each scrape."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from agent.model.report import LinkState
from coordinator.server import overview
from coordinator.server.registry import Registry

_NETWORK = {
    "objective": "The objective of the present flows",
    "total_cost": "Cost times flow, over all links",
    "max_load": "The highest load of an ordinary node",
    "jain": "Jain's index of the ordinary nodes' loads",
    "delivered": "Units that reach a sink",
}
_NODE = {
    "rate": "Units that the node produces",
    "load": "Units that the node sends or, as a sink, takes in",
    "unrouted": "Units of the node that cannot be delivered",
    "accepting": "Whether the node takes other nodes' units",
}
_CONTROL = {
    "datagrams": "Control datagrams sent",
    "bytes": "Control bytes sent, as UDP payload",
    "received": "Control datagrams accepted",
    "pushes": "Improvements to the flow that ended at the node",
}
_RELAY = {
    "accepted": "Packets taken from local applications",
    "forwarded": "Packets sent on, the node's own included",
    "delivered": "Packets handed over by a sink",
}

Rows = Iterable[tuple[list[str], float]]


class NetworkCollector(Collector):
    def __init__(self, registry: Registry, refused: Mapping[str, int]) -> None:
        self._registry = registry
        self._refused = refused

    def collect(self) -> Iterator[Metric]:
        yield from self._network()
        yield from self._nodes()
        yield from self._forwarding()
        rows = (([why], count) for why, count in self._refused.items())
        yield _counter("refused", "Connections and API calls refused", ["reason"], rows)

    def _network(self) -> Iterator[Metric]:
        network = overview.network(self._registry)
        overall = {
            "settled": ("Whether the optimum is proven", network["progress"]["settled"]),
            "routed": ("Whether every source that can has a route", network["progress"]["routed"]),
            "revision": ("The topology's revision", network["revision"]),
        } | {name: (text, network["metrics"][name]) for name, text in _NETWORK.items()}
        for name, (text, value) in overall.items():
            yield _gauge(name, text, [], [([], value)])
        mistakes = Counter(mistake["node"] or "" for mistake in network["mistakes"])
        counts = (([node], count) for node, count in mistakes.items())
        yield _gauge("mistakes", "Errors of set-up that are named just now", ["node"], counts)
        flows = (([flow["source"], flow["target"]], flow["flow"]) for flow in network["flows"])
        yield _gauge("link_flow", "Units on a link", ["source", "target"], flows)

    def _nodes(self) -> Iterator[Metric]:
        reports = self._registry.reports
        up = (([node], node in reports) for node in self._registry.tables)
        yield _gauge("node_up", "Whether the node's agent reports", ["node"], up)
        for name, text in _NODE.items():
            values = (([node], getattr(report, name)) for node, report in reports.items())
            yield _gauge(f"node_{name}", text, ["node"], values)
        charges = (([node], r.charge) for node, r in reports.items() if r.charge is not None)
        yield _gauge("node_charge", "The charge of the battery, from 0 to 1", ["node"], charges)
        for name, text in _CONTROL.items():
            values = (([node], getattr(report.counters, name)) for node, report in reports.items())
            yield _counter(f"node_{name}", text, ["node"], values)
        states: list[tuple[list[str], float]] = []
        for node, report in reports.items():
            counts = Counter(link.state for link in report.neighbours.values())
            states += [([node, state], counts[state]) for state in get_args(LinkState)]
        yield _gauge("node_neighbours", "Neighbours in each state", ["node", "state"], states)
        dropped = (
            ([node, why], count)
            for node, report in reports.items()
            for why, count in report.counters.dropped.items()
        )
        yield _counter("node_dropped", "Control datagrams dropped", ["node", "reason"], dropped)

    def _forwarding(self) -> Iterator[Metric]:
        statuses = self._registry.forwarding
        for name, text in _RELAY.items():
            values = (([node], status.get(name, 0)) for node, status in statuses.items())
            yield _counter(f"relay_{name}", text, ["node"], values)
        dropped = (
            ([node, why], count)
            for node, status in statuses.items()
            for why, count in status.get("dropped", {}).items()
        )
        yield _counter("relay_dropped", "Packets dropped", ["node", "reason"], dropped)


def _gauge(name: str, text: str, labels: list[str], rows: Rows) -> Metric:
    return _filled(GaugeMetricFamily(f"fairhop_{name}", text, labels=labels), rows)


def _counter(name: str, text: str, labels: list[str], rows: Rows) -> Metric:
    return _filled(CounterMetricFamily(f"fairhop_{name}", text, labels=labels), rows)


def _filled(family: GaugeMetricFamily | CounterMetricFamily, rows: Rows) -> Metric:
    for labels, value in rows:
        family.add_metric(labels, float(value))
    return family
