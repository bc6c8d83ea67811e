"""What every testbed can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Self

from agent.common.validation import within
from agent.model.report import Counters, Report
from coordinator.convergence import Faults, Progress
from coordinator.topology.model import Topology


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


class Testbed(ABC):
    """A running network. Faults are unannounced: the agents must notice them."""

    def __init__(self, topology: Topology, options: Options) -> None:
        self.topology = topology  # kept current by `change`
        self.faults = Faults()  # kept current by `kill`, `stop`, `start`, `cut` and `heal`
        self.options = options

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
        self, timeout_s: float, watch: Callable[[Progress], None] | None = None
    ) -> Outcome:
        """Wait for the optimum of the network as it now is, at most `timeout_s` of real time."""

    @abstractmethod
    async def kill(self, node: str) -> None: ...

    @abstractmethod
    async def stop(self, node: str) -> None:
        """Stop a node cleanly."""

    @abstractmethod
    async def start(self, node: str) -> None: ...

    @abstractmethod
    async def cut(self, a: str, b: str) -> None: ...

    @abstractmethod
    async def heal(self, a: str, b: str) -> None: ...

    @abstractmethod
    async def change(self, topology: Topology) -> None:
        """Give the running agents the tables of an edited topology."""
