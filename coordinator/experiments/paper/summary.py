"""The trials boiled down to the numbers behind the paper's three plots."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean, median, stdev

from coordinator.analysis.metrics import Metrics, cost_increase, load_reduction
from coordinator.experiments.paper.trial import (
    ALGORITHM_1,
    ALPHAS,
    NODE_SPLITTING,
    SETTINGS,
    SHARES,
    TIMED_SHARE,
    Setting,
    Trial,
)


@dataclass(frozen=True, slots=True)
class Means:
    """Means over the trials of Algorithm 1 at w = 0.5, against the same at w = 0."""

    share: float
    alpha: float
    trials: int  # in which both settled
    max_load_reduction: float
    max_load_reduction_error: float | None  # the standard error of the mean
    cost_increase: float
    cost_increase_error: float | None
    jain: float
    jain_minimum_cost: float


@dataclass(frozen=True, slots=True)
class Rounds:
    """The distribution of T*, over the trials that settled."""

    method: str
    alpha: float | None
    median: float
    p95: int
    worst: int
    unsettled: int
    values: list[int]

    @property
    def title(self) -> str:
        return f"{self.method}, {f'alpha {self.alpha:g}' if self.alpha else 'minimum cost'}"


@dataclass(frozen=True, slots=True)
class Splitting:
    """Node splitting against Algorithm 1, network by network."""

    alpha: float
    more_rounds: int
    same_rounds: int
    fewer_rounds: int
    median_ratio: float


@dataclass(frozen=True, slots=True)
class Summary:
    trials: int
    rows: list[Means]
    rounds: list[Rounds]
    node_splitting: list[Splitting]


def summarise(trials: Sequence[Trial]) -> Summary:
    """A setting that settled in no trial is left out."""
    rows = (_row(trials, share, alpha) for share in SHARES for alpha in ALPHAS)
    rounds = (_rounds(trials, setting) for setting in SETTINGS if setting.share == TIMED_SHARE)
    splitting = (_splitting(trials, alpha) for alpha in ALPHAS)
    return Summary(
        trials=len(trials),
        rows=[*filter(None, rows)],
        rounds=[*filter(None, rounds)],
        node_splitting=[*filter(None, splitting)],
    )


def _row(trials: Sequence[Trial], share: float, alpha: float) -> Means | None:
    cheapest, balanced = Setting(ALGORITHM_1, share, None), Setting(ALGORITHM_1, share, alpha)
    pairs = [
        (trial[cheapest].metrics, trial[balanced].metrics)
        for trial in trials
        if cheapest in trial and balanced in trial
    ]
    if not pairs:
        return None

    def by_trial(figure: Callable[[Metrics, Metrics], float]) -> list[float]:
        return [fmean(map(figure, before, after)) for before, after in pairs]

    reductions, increases = by_trial(load_reduction), by_trial(cost_increase)
    return Means(
        share=share,
        alpha=alpha,
        trials=len(pairs),
        max_load_reduction=fmean(reductions),
        max_load_reduction_error=_standard_error(reductions),
        cost_increase=fmean(increases),
        cost_increase_error=_standard_error(increases),
        jain=fmean(by_trial(lambda _, after: after.jain)),
        jain_minimum_cost=fmean(by_trial(lambda before, _: before.jain)),
    )


def _rounds(trials: Sequence[Trial], setting: Setting) -> Rounds | None:
    values = sorted(trial[setting].rounds for trial in trials if setting in trial)
    if not values:
        return None
    return Rounds(
        method=setting.method,
        alpha=setting.alpha,
        median=median(values),
        p95=values[math.ceil(0.95 * len(values)) - 1],
        worst=values[-1],
        unsettled=len(trials) - len(values),
        values=values,
    )


def _splitting(trials: Sequence[Trial], alpha: float) -> Splitting | None:
    plain, split = (Setting(method, TIMED_SHARE, alpha) for method in (ALGORITHM_1, NODE_SPLITTING))
    ratios = [
        trial[split].rounds / trial[plain].rounds
        for trial in trials
        if plain in trial and split in trial
    ]
    if not ratios:
        return None
    more, fewer = sum(ratio > 1 for ratio in ratios), sum(ratio < 1 for ratio in ratios)
    return Splitting(alpha, more, len(ratios) - more - fewer, fewer, median(ratios))


def _standard_error(values: Sequence[float]) -> float | None:
    return stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None
