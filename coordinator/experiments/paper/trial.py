"""One random network, solved by message passing at every setting of the experiment."""

from collections.abc import Iterator
from typing import NamedTuple

from agent.common.errors import FairhopError
from coordinator.analysis.central import verify
from coordinator.analysis.metrics import Metrics, measure
from coordinator.experiments.paper.rounds import MAX_ROUNDS, Run, draw, run_min_sum
from coordinator.testbed.base import Options
from coordinator.testbed.sim.simulation import BASE_DELAY_S, Simulation
from coordinator.topology.model import Topology

SHARES = (0.1, 0.3, 0.5, 1.0)
ALPHAS = (1.5, 2.0)
TIMED_SHARE = 0.3  # the paper compares rounds here only

ALGORITHM_1, NODE_SPLITTING, AGENTS = "Algorithm 1", "Node splitting", "Agents"


class Setting(NamedTuple):
    method: str
    share: float
    alpha: float | None  # None is minimum cost, at w = 0


class Solved(NamedTuple):
    rounds: int  # with the draw's own sources
    metrics: list[Metrics]  # for each set of sources


Trial = dict[Setting, Solved]  # without the settings that did not settle

SETTINGS = (
    *(Setting(ALGORITHM_1, share, alpha) for share in SHARES for alpha in (None, *ALPHAS)),
    *(Setting(NODE_SPLITTING, TIMED_SHARE, alpha) for alpha in ALPHAS),
    Setting(AGENTS, TIMED_SHARE, ALPHAS[-1]),
)


def trial(seed: int) -> Trial:
    outcomes = {}
    for setting in SETTINGS:
        method, share, alpha = setting
        topology = draw(seed, share=share, w=0.5 if alpha else 0, alpha=alpha or 1)
        if method == AGENTS:
            runs = [(topology, _run_agents(topology, seed))]
        elif method == NODE_SPLITTING:
            runs = [(topology, run_min_sum(topology, split=True))]
        else:
            runs = [(variant, run_min_sum(variant)) for variant in source_sets(topology)]
        rounds = [run.rounds for _, run in runs if run.rounds]
        if len(rounds) == len(runs):
            metrics = [measure(variant, run.flows) for variant, run in runs]
            outcomes[setting] = Solved(rounds[0], metrics)
    return outcomes


def source_sets(topology: Topology) -> Iterator[Topology]:
    """The draw, then as many fresh sources again, until half the nodes have been sources.

    A few sources give a maximum load of 2 or 3, whose reduction is too noisy from one set alone.
    The nodes lie at random, so any of them are as random a set as the first.
    """
    ordinary = [node for node in topology.nodes if not node.sink]
    names = [node.id for node in sorted(ordinary, key=lambda node: not node.rate)]
    count = sum(node.rate for node in ordinary)
    for first in range(0, len(names) // 2, count):
        sources = names[first : first + count]
        nodes = (n.model_copy(update={"rate": int(n.id in sources)}) for n in topology.nodes)
        yield topology.model_copy(update={"nodes": tuple(nodes)})


def _run_agents(topology: Topology, seed: int) -> Run:
    """A round is one link delay, counted from a cold start until the agents hold their proof."""
    simulation = Simulation(topology, Options(seed=seed))
    simulation.start_all()
    if not simulation.settle(MAX_ROUNDS * BASE_DELAY_S):
        return Run(None, simulation.flows())
    try:
        verify(topology, simulation.flows())
    except FairhopError as error:
        raise FairhopError(f"the agents settled wrongly on seed {seed}: {error}") from None
    return Run(round(simulation.changed_at / BASE_DELAY_S), simulation.flows())
