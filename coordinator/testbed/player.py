"""Plays a scenario: each step at its time, or else once the network has settled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from coordinator.convergence import Progress
from coordinator.testbed.base import Testbed
from coordinator.testbed.scenario import Step, play
from coordinator.testbed.snapshot import Standing, take

LATE_S = 0.25  # a timed step that is later than this is worth a note


@dataclass(frozen=True, slots=True)
class Stage:
    """The little that is kept of the time after the start, or after a step."""

    step: Step | None
    # Overtaken: the next step's time came before the optimum. A mark waits for nothing.
    status: Literal["optimal", "timeout", "overtaken", "marked"]
    routed_s: float | None = None
    optimal_s: float | None = None
    objective: float | None = None
    max_load: int | None = None
    unrouted: dict[str, int] | None = None
    datagrams: int | None = None  # since the last stage that has the figure


@dataclass(slots=True)
class Player:
    testbed: Testbed
    timeout_s: float  # of real time, for each wait that no step's time ends
    note: Callable[[str], None] = lambda text: None
    begin: Callable[[str], None] = lambda title: None
    watch: Callable[[Progress], None] | None = None
    stages: list[Stage] = field(default_factory=list)  # of the start, then of each step played
    _open: int = 0  # the stage whose optimum is awaited
    _datagrams: int = 0
    _last: Standing | None = None

    async def run(self, steps: Sequence[Step]) -> Standing:
        """The network after the last step, or at the first wait that timed out."""
        self.stages = [Stage(None, "overtaken")]
        self.begin("Settling")
        noted_s = LATE_S / 2
        for number, step in enumerate(steps, 1):
            if step.at is None:
                if not (now := await self._settle()).settled:
                    return now
            else:
                await self._reach(step.at)
                if (late_s := self.testbed.now - step.at) > 2 * noted_s:
                    noted_s = late_s  # those behind it are late too, and need no note each
                    self.note(f"step {number} ({step}) is played {late_s:.2f} s after its time")
            if not await play(step, self.testbed):
                self.note(f"step {number} ({step}) changes nothing")
            self.stages.append(Stage(step, "marked" if step.mark else "overtaken"))
            if not step.mark:
                self._open, self._last = number, None
                self.begin(f"Step {number}: {step}")
        return await self._settle()

    @property
    def awaited(self) -> str:
        """The end of a sentence about the last wait."""
        return f" after step {self._open} ({self.stages[self._open].step})" if self._open else ""

    async def _reach(self, moment: float) -> None:
        if self._last is None and self.testbed.now < moment:
            await self._wait(math.inf, moment)
        await self.testbed.advance(moment)

    async def _settle(self) -> Standing:
        # Also after an optimum: time has passed since, and bad links may have upset it.
        now = await self._wait(self.timeout_s, math.inf)
        assert now
        return now

    async def _wait(self, timeout_s: float, until: float) -> Standing | None:
        outcome = await self.testbed.settle(timeout_s, self.watch, until)
        stage = self.stages[self._open]
        if stage.routed_s is None:
            stage = self.stages[self._open] = replace(stage, routed_s=outcome.routed_s)
        if until < math.inf and not outcome.progress.settled:
            return None
        first, self._last = self._last is None, take(self.testbed, outcome)
        if first or not self._last.settled:
            metrics, datagrams = self._last.metrics, outcome.counters.datagrams
            self.stages[self._open] = replace(
                stage,
                status="optimal" if self._last.settled else "timeout",
                optimal_s=outcome.optimal_s,
                objective=metrics.objective,
                max_load=metrics.max_load,
                unrouted=metrics.unrouted,
                datagrams=datagrams - self._datagrams,
            )
            self._datagrams = datagrams
        return self._last
