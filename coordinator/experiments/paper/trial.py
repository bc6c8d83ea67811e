"""One random network, solved by message passing at every setting of the experiment."""

import multiprocessing
import os
import signal
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from agent.errors import FairhopError
from coordinator.analysis.central import verify
from coordinator.analysis.metrics import Metrics, measure
from coordinator.experiments.paper.rounds import MAX_ROUNDS, Run, draw, run_min_sum
from coordinator.testbed.base import Options
from coordinator.testbed.simulation import BASE_DELAY_S, Simulation
from coordinator.topology.model import Topology

SHARES = (0.1, 0.3, 0.5, 1.0)
ALPHAS = (1.5, 2.0)
TIMED_SHARE = 0.3  # the paper compares rounds here only

ALGORITHM_1, NODE_SPLITTING, AGENTS = "Algorithm 1", "Node splitting", "Agents"


class Setting(NamedTuple):
    method: str
    share: float
    alpha: float | None  # None is minimum cost, at w = 0


class Outcome(NamedTuple):
    rounds: int
    metrics: Metrics


Trial = dict[Setting, Outcome]  # without the settings that did not settle

SETTINGS = (
    *(Setting(ALGORITHM_1, share, alpha) for share in SHARES for alpha in (None, *ALPHAS)),
    *(Setting(NODE_SPLITTING, TIMED_SHARE, alpha) for alpha in ALPHAS),
    Setting(AGENTS, TIMED_SHARE, ALPHAS[-1]),
)


@contextmanager
def running(seeds: Sequence[int], jobs: int | None) -> Iterator[Iterator[Trial]]:
    """The trials in order, worked out on `jobs` processes or else on every core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Ctrl-C reaches the workers too, and is for the parent to act on.
    with multiprocessing.Pool(
        min(jobs or cores or 1, len(seeds)), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        yield pool.imap(trial, seeds)


def trial(seed: int) -> Trial:
    outcomes = {}
    for setting in SETTINGS:
        method, share, alpha = setting
        topology = draw(seed, share=share, w=0.5 if alpha else 0, alpha=alpha or 1)
        if method == AGENTS:
            run = _run_agents(topology, seed)
        else:
            run = run_min_sum(topology, split=method == NODE_SPLITTING)
        if run.rounds is not None:
            outcomes[setting] = Outcome(run.rounds, measure(topology, run.flows))
    return outcomes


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
