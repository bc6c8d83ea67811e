"""A timeline read back: the routes in use at every moment, judged against the optimum of then."""

import json
import math
import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, Self

from agent.common.errors import InputError
from agent.common.validation import show, validate
from coordinator.analysis.carried import Routes, Yardstick
from coordinator.analysis.central import without
from coordinator.convergence import Faults, Pair
from coordinator.testbed.medium import severed
from coordinator.testbed.scenario import Step
from coordinator.testbed.timeline.recorder import VERSION
from coordinator.topology import Topology, from_native


@dataclass(frozen=True, slots=True, kw_only=True)
class Moment:
    """The routes in use, from `t` until the next moment."""

    t: float
    gap: float  # above the optimum, as a share of it; infinite while deliverable units are lost
    routed: float  # the share of the live sources' units that reach a sink
    stranded: frozenset[str]  # the sources that lose any of theirs


class Played(NamedTuple):
    t: float
    step: str  # in words, such as "kill n7"


class Rate(NamedTuple):
    t: float  # the end of an interval, which began at the one before
    bytes_per_s: float  # of all nodes together


class Timeline:
    """Times are seconds since the last agent's first start."""

    def __init__(self, lines: Iterable[dict[str, Any]]) -> None:
        self.lines = list(lines)
        self.end: float = self.lines[-1]["t"]
        self._topology = from_native(self.lines[0]["topology"])

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """The file of `fairhop run --timeline`."""
        try:
            with Path(path).open("rb") as file:
                return cls(_checked(file))
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    @property
    def steps(self) -> list[Played]:
        return [Played(line["t"], str(_step(line))) for line in self.lines if "step" in line]

    @cached_property
    def moments(self) -> list[Moment]:
        """One for the start, and one for each instant at which a route or the network changed."""
        return list(self.sampled(0))

    def at(self, t: float) -> Moment:
        if not 0 <= t <= self.end + 1e-6:
            raise InputError(f"the timeline runs from 0 to {self.end:g} s, so it lacks {t:g} s")
        return self.moments[bisect_right(self.moments, t + 5e-7, key=lambda m: m.t) - 1]

    def worst_gap(self, since: float = 0.0, until: float = math.inf) -> float:
        return max(moment.gap for moment in self._between(since, until))

    def time_to_gap(self, gap: float, since: float = 0.0, until: float = math.inf) -> float:
        """Seconds from `since` until the gap stays at or below `gap`; infinite if it never does."""
        reached = math.inf
        for moment in self._between(since, until):
            reached = min(reached, max(0.0, moment.t - since)) if moment.gap <= gap else math.inf
        return reached

    def longest_outage(self, since: float = 0.0, until: float = math.inf) -> float:
        """The longest that any one source went without a route for all its units."""
        began: dict[str, float] = {}
        longest = 0.0
        for moment in self._between(since, until):
            t = max(moment.t, since)
            longest = max(longest, t - min(began.values(), default=t))
            began = {name: began.get(name, t) for name in moment.stranded}
        end = min(until, self.end)
        return max(longest, end - min(began.values(), default=end))

    def traffic(self, interval: float = 1.0) -> list[Rate]:
        """Control traffic as UDP payload, over intervals of at least so many seconds."""
        totals = [(0.0, 0)]
        for line in self.lines:
            least_s = 0 if line is self.lines[-1] else interval
            if "datagrams" in line and line["t"] > totals[-1][0] + least_s:
                totals.append((line["t"], line["bytes"]))
        return [Rate(t, (sent - old) / (t - then)) for (then, old), (t, sent) in pairwise(totals)]

    def plot(self, path: str | os.PathLike[str]) -> None:
        from coordinator.testbed.timeline.plot import draw

        draw(self, Path(path))

    def sampled(self, resolution: float) -> Iterator[Moment]:
        """Like `moments`, but only the last in each stretch of so many seconds. It is quicker."""
        judged, yardstick = None, None
        for t, situation, routes in self._replay(resolution):
            if yardstick is None or situation is not judged:
                judged, yardstick = situation, Yardstick(situation.network())
            reach = yardstick.reach(routes)
            yield Moment(
                t=t, gap=yardstick.gap(routes), routed=reach.routed, stranded=reach.stranded
            )

    def _replay(self, resolution: float) -> Iterator[tuple[float, "_Situation", Routes]]:
        situation, routes = _Situation(self._topology, frozenset(), frozenset()), dict[str, Any]()
        changed_at, next_at = 0.0, 0.0
        for line in self.lines:
            if "routes" in line or "step" in line:
                if line["t"] > max(changed_at, next_at):
                    yield changed_at, situation, routes
                    next_at = line["t"] + resolution
                changed_at = line["t"]
                if "step" in line:
                    situation = situation.after(_step(line))
                else:
                    routes[line["node"]] = line["routes"]
        yield changed_at, situation, routes

    def _between(self, since: float, until: float) -> list[Moment]:
        first = self.at(since)
        return [first, *(moment for moment in self.moments if first.t < moment.t < until)]


class _Situation(NamedTuple):
    topology: Topology
    dead: frozenset[tuple[str, bool]]  # each with whether it is merely paused
    cut: frozenset[Pair]

    def after(self, step: Step) -> "_Situation":
        topology, dead, cut = self
        if node := step.kill or step.stop or step.pause:
            return self._replace(dead=dead - {(node, True)} | {(node, bool(step.pause))})
        if node := step.start or step.resume:
            return self._replace(dead=dead - {(node, bool(step.resume))})
        if ends := step.cut or step.heal:
            return self._replace(cut=cut | {Pair(ends)} if step.cut else cut - {Pair(ends)})
        return self._replace(topology=step.check(topology)) if step.set else self

    def network(self) -> Topology:
        dead = {node for node, _ in self.dead}
        return without(self.topology, Faults(dead, self.cut | severed(self.topology)))


def _step(line: dict[str, Any]) -> Step:
    return validate(Step, line["step"], f"the step at {line['t']:g} s")


def _checked(texts: Iterable[bytes]) -> Iterator[dict[str, Any]]:
    number = 0
    for number, text in enumerate(texts, 1):
        try:
            line = json.loads(text)
        except (ValueError, RecursionError):
            line = None
        if not (isinstance(line, dict) and _well_formed(line)):
            whole = text.endswith(b"\n") or number == 1
            raise InputError(f"line {number} is {'no line of a timeline' if whole else 'cut off'}")
        if number == 1 and (line.get("version") != VERSION or "topology" not in line):
            raise InputError(f"it has version {show(line.get('version'))}, not {VERSION}")
        yield line
    if not number:
        raise InputError("it is empty")


def _well_formed(line: dict[str, Any]) -> bool:
    routes = line.get("routes", {})
    return (
        isinstance(line.get("t"), int | float)
        and isinstance(routes, dict)
        and all(isinstance(weight, int) and weight > 0 for weight in routes.values())
        and ("routes" not in line or isinstance(line.get("node"), str))
        and ("datagrams" not in line or isinstance(line.get("bytes"), int))
    )
