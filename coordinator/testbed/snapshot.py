"""The network at the end of a wait: what the agents hold, and what that amounts to."""

from collections.abc import Callable
from dataclasses import dataclass

from coordinator.analysis.central import without
from coordinator.analysis.metrics import Metrics, measure
from coordinator.convergence import Progress, flows_of
from coordinator.testbed.base import Outcome, Testbed
from coordinator.topology.flows import Flows
from coordinator.topology.model import Topology


@dataclass(frozen=True, slots=True)
class Standing:
    topology: Topology  # without dead nodes and cut links
    outcome: Outcome
    flows: Flows
    metrics: Metrics

    @property
    def settled(self) -> bool:
        return self.outcome.progress.settled

    @property
    def routes(self) -> dict[str, dict[str, int]]:
        """The next hops of each live node, with their weights."""
        return {name: dict(report.routes) for name, report in self.outcome.reports.items()}


async def settled(
    testbed: Testbed, timeout_s: float, watch: Callable[[Progress], None] | None = None
) -> Standing:
    """Wait for the optimum. After `timeout_s`, take the network as it is."""
    return take(testbed, await testbed.settle(timeout_s, watch))


def take(testbed: Testbed, outcome: Outcome) -> Standing:
    topology = without(testbed.topology, testbed.faults)
    flows = flows_of(outcome.reports)
    return Standing(topology, outcome, flows, measure(topology, flows))
