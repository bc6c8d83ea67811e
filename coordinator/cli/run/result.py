"""What a run found, and its form as JSON."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from agent.model.report import Counters
from coordinator.analysis.bottleneck import Bottleneck, bottleneck
from coordinator.analysis.precision import caveats
from coordinator.testbed.player import Stage
from coordinator.testbed.snapshot import Standing

if TYPE_CHECKING:
    from coordinator.testbed.traffic import Traffic

VERSION = 1


@dataclass(slots=True)
class Result:
    testbed: str
    first: Stage  # from the start, before any step
    last: Standing
    steps: list[Stage] | None = None
    traffic: Traffic | None = None
    verified: bool | None = None  # None: not compared
    failures: list[str] = field(default_factory=list)

    @property
    def counters(self) -> Counters:
        return self.last.outcome.counters

    @property
    def bottleneck(self) -> Bottleneck | None:
        return bottleneck(self.last.topology) if self.last.settled else None

    @property
    def caveats(self) -> list[str]:
        return caveats(self.last.topology, self.last.metrics) if self.last.settled else []

    def to_json(self) -> dict[str, Any]:
        metrics, start = self.last.metrics, self.first
        document = {
            "version": VERSION,
            "testbed": self.testbed,
            "status": _status(self.last.settled),
            "flows": [
                {"source": source, "target": target, "flow": units}
                for (source, target), units in sorted(self.last.flows.items())
            ],
            "routes": dict(sorted(self.last.routes.items())),
            "loads": metrics.loads,
            "unrouted": metrics.unrouted,
            "delivered": metrics.delivered,
            "objective": metrics.objective,
            "total_cost": metrics.total_cost,
            "max_load": metrics.max_load,
            "jain": metrics.jain,
            "least_max_load": least._asdict() if (least := self.bottleneck) else None,
            "caveats": self.caveats,
            "seconds": _seconds(start.routed_s, start.optimal_s),
            "datagrams": self.counters.datagrams,
            "bytes": self.counters.bytes,
            "largest_datagram": self.counters.largest_datagram,
        }
        if self.steps is not None:
            document["steps"] = [_step(stage) for stage in self.steps]
        if self.traffic:
            document["traffic"] = {
                "sent": self.traffic.sent,
                "delivered": self.traffic.delivered,
                "forwarded": self.traffic.forwarded,
            }
        if self.verified is not None:
            document["verified"] = self.verified
        return document


def _step(stage: Stage) -> dict[str, Any]:
    assert stage.step
    return {
        "step": stage.step.to_json(),
        "status": stage.status,
        "seconds": _seconds(stage.routed_s, stage.optimal_s),
        "objective": stage.objective,
        "max_load": stage.max_load,
        "unrouted": stage.unrouted,
        "datagrams": stage.datagrams,
    }


def _status(settled: bool) -> str:
    return "optimal" if settled else "timeout"


def _seconds(routed_s: float | None, optimal_s: float | None) -> dict[str, float | None]:
    times = {"routed": routed_s, "optimal": optimal_s}
    return {name: seconds and round(seconds, 6) for name, seconds in times.items()}
