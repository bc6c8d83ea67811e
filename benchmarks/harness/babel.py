"""babeld on every node of a mesh, set up to do its best at the same job.

It gets the same link costs and hello interval, and its optimisations for wired links. It is spared
two things that fairhop does: it authenticates nothing, and unless replies are needed it routes only
the sinks' address. Its metric smoothing is off: with it, babeld keeps worse routes for half a
minute and more.
"""

import shutil
import subprocess
from collections.abc import Iterator, Sequence

import networkx as nx

from agent.common.errors import FairhopError
from benchmarks.harness.daemons import Daemons
from coordinator.testbed.addresses import OWN_NETWORKS
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS
from coordinator.topology.model import Topology

CHEAPEST_LINK = 256  # Babel's metrics are whole numbers; this keeps costs to within 0.2%
LONGEST_ROUTE = 16_384  # leaves room for detours below Babel's infinity, 65,535
REST_HELLOS = 12  # until babeld has found its best routes


def version() -> str:
    if not shutil.which("babeld"):
        raise FairhopError("needs the `babeld` command, from the babeld package")
    return subprocess.run(["babeld", "-V"], capture_output=True, text=True).stderr.strip()


class Babel(Daemons):
    def __init__(
        self,
        topology: Topology,
        hello_s: float,
        statements: Sequence[str] = (),
        *,
        own_addresses: bool = False,
    ) -> None:
        super().__init__(topology)
        self._metrics = _metrics(topology)
        self._common = [
            f"default type wired hello-interval {hello_s}",
            "smoothing-half-life 0",
            *statements,
        ]
        if own_addresses:
            self._common.append(f"redistribute local ip {OWN_NETWORKS[4]} allow")

    def _prepare(self, node: str) -> Sequence[str]:
        configuration, state = self.file(node, "conf"), self.file(node, "state")
        configuration.write_text("".join(self._configuration(node, self._metrics)))
        return "babeld", "-I", "", "-c", str(configuration), "-S", str(state)

    def _configuration(self, node: str, metrics: dict[tuple[str, str], int]) -> Iterator[str]:
        yield from (f"{statement}\n" for statement in self._common)
        for other, host in self.mesh.hosts.items():
            if host in self.mesh[node].neighbours:
                # In Babel the receiving end of a link sets its cost.
                rxcost = metrics.get((other, node), CHEAPEST_LINK)
                yield f"interface {host.interface} rxcost {rxcost}\n"
                if (node, other) not in metrics:
                    yield f"in if {host.interface} deny\n"
        yield f"redistribute local ip {SERVICE_ADDRESS[4]}/32 allow\n"
        yield "redistribute local deny\n"


def cheapest(topology: Topology) -> dict[tuple[str, str], float]:
    """The cost from node to node. Of parallel links, babeld is given the cheapest."""
    dearest_first = sorted(topology.links, key=lambda link: -link.cost)
    return {(link.source, link.target): link.cost for link in dearest_first}


def _metrics(topology: Topology) -> dict[tuple[str, str], int]:
    costs = cheapest(topology)
    towards = nx.DiGraph((b, a, {"weight": cost}) for (a, b), cost in costs.items())
    sinks = {node.id for node in topology.nodes if node.sink and node.id in towards}
    longest = max(*nx.multi_source_dijkstra_path_length(towards, sinks).values(), *costs.values())
    scale = min(CHEAPEST_LINK / min(costs.values()), LONGEST_ROUTE / longest)
    return {pair: max(1, round(cost * scale)) for pair, cost in costs.items()}
