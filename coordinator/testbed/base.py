"""What every testbed can do."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

from agent.common.validation import within
from agent.model.report import Counters, Report
from coordinator.convergence import Faults, Progress
from coordinator.testbed.capture.writer import Capture
from coordinator.testbed.timeline.recorder import Recorder
from coordinator.topology.flows import Hop
from coordinator.topology.model import Conditions, Topology


@dataclass(frozen=True, slots=True)
class Options:
    hello_s: float = 1.0
    loss: float = 0.0
    duplicate: float = 0.0
    delay_ms: float = 0.0
    jitter_ms: float = 0.0  # each datagram is late by up to this much more, uniformly
    seed: int = 0
    forwarding: Literal["udp", "kernel"] | None = None
    processes: int | None = None  # how many the agents share; None leaves it to the testbed
    http: str | None = None  # HOST:PORT of the dashboard and API, if they are wanted
    log_level: str = "warning"  # of the agents, whose logs go to standard error
    measure_etx: bool = False
    discover: bool = False  # agents find their neighbours by multicast

    def check(self) -> None:
        within("--hello", self.hello_s, 0.01, 3600)
        within("--loss", self.loss, 0, 1)
        within("--duplicate", self.duplicate, 0, 1)
        within("--delay", self.delay_ms, 0, 60_000)
        within("--jitter", self.jitter_ms, 0, 60_000)
        within("--processes", self.processes, 1, 100_000)


@dataclass(frozen=True, slots=True)
class Outcome:
    """How a wait ended. Times count from the last start, fault or change; None is never."""

    progress: Progress
    routed_s: float | None
    optimal_s: float | None
    reports: dict[str, Report]  # of the live nodes
    counters: Counters  # of every agent since the testbed opened, dead ones included

    @classmethod
    def overtaken(cls, routed_s: float | None) -> Self:
        progress = Progress(0, 0, routed_s is not None, "the next step's time has come")
        return cls(progress, routed_s, None, {}, Counters())


class Testbed(ABC):
    """A running network. Faults are unannounced: the agents must notice them."""

    def __init__(self, topology: Topology, options: Options) -> None:
        self.topology = topology  # kept current by `change`
        self.options = options
        self.faults = Faults()  # a paused node counts as dead, and a one-way cut as a cut
        self.paused: set[str] = set()
        self.blocked: set[Hop] = set()  # sender and receiver
        self.on_step: Callable[[Any], None] | None = None  # told of each step that is played
        self.turn = asyncio.Lock()  # held while a step is played
        self.recorder: Recorder | None = None  # set these two before `open`
        self.capture: Capture | None = None

    @property
    @abstractmethod
    def now(self) -> float:
        """Seconds since the last agent's first start."""

    def record(self, note: Callable[[Recorder, float], None]) -> None:
        """Let `note` tell the recorder, if there is one, of something that happens now."""
        if self.recorder:
            note(self.recorder, self.now)

    def catch_up(self) -> None:
        """Write all that has happened so far to the recorder and the capture."""
        self.record(Recorder.reached)

    def current(self) -> Topology:
        """`topology`, with any changes that came from outside the testbed."""
        return self.topology

    def can_pause(self) -> bool:
        return True

    def shortfalls(self, conditions: Sequence[Conditions]) -> list[str]:
        """Sentences on what this testbed will not do as these links ask."""
        return []

    async def __aenter__(self) -> Self:
        try:
            await self.open()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    @abstractmethod
    async def open(self) -> None:
        """Start every node."""

    @abstractmethod
    async def close(self) -> None:
        """Remove everything that was made, also after `open` failed half-way."""

    @abstractmethod
    async def settle(
        self,
        timeout_s: float,
        watch: Callable[[Progress], None] | None = None,
        until: float = math.inf,
    ) -> Outcome:
        """Wait for the optimum of the network as it now is, at most `timeout_s` of real time.

        If `now` reaches `until` first, return at once, without reports or counters.
        """

    @abstractmethod
    async def advance(self, until: float) -> None:
        """Let the network run until `now` is `until`."""

    @abstractmethod
    async def kill(self, node: str) -> None: ...

    @abstractmethod
    async def stop(self, node: str) -> None:
        """Stop a node cleanly."""

    @abstractmethod
    async def start(self, node: str) -> None: ...

    @abstractmethod
    async def pause(self, node: str) -> None:
        """Freeze a node. Until `resume`, the network is judged as if it were dead."""

    @abstractmethod
    async def resume(self, node: str) -> None: ...

    @abstractmethod
    async def cut(self, a: str, b: str, *, one_way: bool = False) -> None: ...

    @abstractmethod
    async def heal(self, a: str, b: str) -> None: ...

    @abstractmethod
    async def change(self, topology: Topology) -> None:
        """Give the running agents the tables of an edited topology, and its links' conditions."""
