"""What the testbeds on real sockets share: a key, a coordinator, and waiting on its view."""

import asyncio
import math
import resource
import socket
import tempfile
import time
from abc import abstractmethod
from collections.abc import Callable, Sequence, Set
from contextlib import AbstractContextManager, AsyncExitStack, nullcontext, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from agent.common import keys
from agent.common.errors import FairhopError
from agent.common.validation import show
from agent.model.report import Report
from coordinator.convergence import Faults, Pair, Progress, assess
from coordinator.server.service import Coordinator
from coordinator.testbed.base import Options, Outcome, Testbed
from coordinator.testbed.collector import Collector
from coordinator.testbed.impairment import Switchboard
from coordinator.testbed.janitor import Janitor
from coordinator.testbed.medium import conditions_of, delays_only, severed
from coordinator.testbed.timeline.recorder import Recorder
from coordinator.testbed.witness import Witnessing
from coordinator.topology.model import Conditions, Topology

GATHER_S = 120.0  # no table goes out before every agent is up, however slowly they start
QUIET_S = 0.25  # without news, look at the agents and the clock this often
REST = 4  # after judging the reports, leave the CPU to the agents for so many times as long


class RealTestbed(Testbed):
    """Real agents, placed by a subclass, around a coordinator that runs in this event loop."""

    folder: Path  # private, and removed on any exit
    shared: Path  # within it, what the testbed and all its agents read and write
    key_file: Path
    key: bytes
    coordinator: Coordinator
    switchboard: Switchboard
    service_address: str  # under kernel forwarding, every sink has it
    own_hosts = False  # if each node has one, the kernel makes the links' loss and bandwidth

    def __init__(self, topology: Topology, options: Options) -> None:
        super().__init__(topology, options)
        self._ended: set[str] = set()  # boot ids whose last reports may still be on record
        self._boots: dict[str, str] = {}  # of paused nodes, which the coordinator soon forgets
        self._disturbed_at: float | None = None
        self._epoch: float | None = None  # when the last agent first joined
        self._collector: Collector | None = None
        self.extend: Callable[[Any], None] | None = None  # adds routes to the coordinator's API
        self._undo = AsyncExitStack()

    @property
    def now(self) -> float:
        return 0.0 if self._epoch is None else time.monotonic() - self._epoch

    def record(self, note: Callable[[Recorder, float], None]) -> None:
        if self.recorder and self._collector:
            self._collector.add(partial(note, self.recorder), time.monotonic())

    def catch_up(self) -> None:
        super().catch_up()
        if self._collector:
            self._collector.flush()

    def current(self) -> Topology:
        return self.coordinator.registry.topology

    def shortfalls(self, conditions: Sequence[Conditions]) -> list[str]:
        asked = {key for given in conditions for key in given.model_dump(exclude_defaults=True)}
        asked -= {"loss", "bandwidth"} if self.own_hosts else set()
        if not (asked and self.options.forwarding):
            return []
        return [
            f"this testbed applies the links' {' and '.join(sorted(asked))} to control datagrams "
            "only, not to the packets that are forwarded"
        ]

    @abstractmethod
    async def _prepare(self) -> socket.socket:
        """Make what the agents run on, and return the socket for the coordinator to listen on."""

    @abstractmethod
    async def _launch(self, nodes: Sequence[str]) -> None: ...

    @abstractmethod
    async def _kill(self, node: str) -> None: ...

    @abstractmethod
    async def _stop(self, node: str) -> None: ...

    @abstractmethod
    async def _freeze(self, node: str, frozen: bool) -> None: ...

    @abstractmethod
    async def _filter(self, a: str, b: str) -> None:
        """Make both directions between two nodes as `blocked` says."""

    @abstractmethod
    async def _remove(self) -> None:
        """Undo `_prepare` and `_launch`, however far they got."""

    async def _check(self) -> None:
        """Raise FairhopError if an agent has ended unasked. Called often while waiting."""

    async def _rewire(self, old: Topology) -> None:
        """Take up the nodes, links and conditions of a changed `topology`."""

    def _impairment(self) -> dict[str, Any]:
        """The fields of the agents' `Impairment`."""
        names = ("loss", "duplicate", "delay_ms", "jitter_ms", "seed")
        given = {name: getattr(self.options, name) for name in names}
        return given | {
            "switchboard": str(self.shared / "switchboard"),
            "own_hosts": self.own_hosts,
        }

    def _settings(self, node: str) -> dict[str, Any]:
        """The fields of an agent's `Config` that do not depend on where it runs."""
        options = self.options
        return {
            "id": node,
            "coordinator": self.coordinator.address,
            "hello": options.hello_s,
            "measure_etx": options.measure_etx,
            "log_level": options.log_level,
        }

    def _witnessing(self) -> dict[str, Any] | None:
        witnessing = Witnessing(
            str(self.shared / "spool"), bool(self.recorder), bool(self.capture), self.own_hosts
        )
        return asdict(witnessing) if self._collector else None

    def _publish(self) -> None:
        in_agents = delays_only if self.own_hosts else conditions_of
        if (conditions := in_agents(self.topology)) or self.switchboard.edition:
            self.switchboard.publish(conditions)

    def inside(self, node: str) -> AbstractContextManager[None]:
        """A block whose sockets are opened on the node's host. Never await in it."""
        return nullcontext()

    async def open(self) -> None:
        _require_open_files(len(self.topology.nodes))
        self.folder = Path(tempfile.mkdtemp(prefix="fairhop-"))
        self._undo.push_async_callback(Janitor('rm -rf -- "$1"', str(self.folder)).close)
        self.key_file = self.folder / "network.key"
        keys.create(self.key_file)
        keyring = keys.Keyring(self.key_file)
        self.key = keyring.keys[0]
        self.shared = self.folder / "shared"
        self.shared.mkdir()
        (self.shared / "spool").touch()
        self.switchboard = Switchboard(self.shared / "switchboard")
        self._undo.callback(self.switchboard.close)
        self._publish()
        self.faults = Faults(cut=severed(self.topology))

        # The agents go before the coordinator, or each would warn that it has lost it.
        last = await self._undo.enter_async_context(AsyncExitStack())
        self._undo.push_async_callback(self._remove)
        listener = last.enter_context(await self._prepare())
        self.coordinator = Coordinator(
            self.topology, keyring, listen=listener, http=self.options.http, gather_s=GATHER_S
        )
        last.push_async_callback(self.coordinator.close)
        self.coordinator.extend = self.extend
        await self.coordinator.open()
        if self.recorder or self.capture:
            node_at = self.switchboard.namer(node.id for node in self.topology.nodes)
            self._collector = Collector(self.shared / "spool", node_at, self.recorder, self.capture)
            self._undo.callback(self._collector.close)
        await self._launch([node.id for node in self.topology.nodes])
        await self._gathered()

    async def close(self) -> None:
        await self._undo.aclose()

    async def settle(
        self,
        timeout_s: float,
        watch: Callable[[Progress], None] | None = None,
        until: float = math.inf,
    ) -> Outcome:
        registry = self.coordinator.registry
        deadline = time.monotonic() + timeout_s
        routed_s = None
        while True:
            version, now = registry.version, time.monotonic()
            progress = self._assess()
            judging_s = time.monotonic() - now
            elapsed_s = max(0.0, now - (self._disturbed_at or registry.joined_at or now))
            if routed_s is None and (progress.routed or progress.settled):
                routed_s = elapsed_s
            if watch:
                watch(progress)
            if progress.settled or now >= deadline:
                await registry.refresh(self._reports())  # counters alone trigger no report
                progress = self._assess()
                if progress.settled or now >= deadline:
                    break
            if self.now >= until:
                return Outcome.overtaken(routed_s)
            await asyncio.sleep(min(REST * judging_s, until - self.now))
            await self._news(version, of_settling=routed_s is not None, until=until)
        if progress.settled:
            self.record(Recorder.settled)
        optimal_s = elapsed_s if progress.settled else None
        return Outcome(progress, routed_s, optimal_s, self._reports(), registry.counters())

    async def advance(self, until: float) -> None:
        while (left_s := until - self.now) > 0:
            await asyncio.sleep(min(left_s, QUIET_S))
            if left_s > 2 * QUIET_S:
                await self._check()

    async def kill(self, node: str) -> None:
        await self._bury(node)
        await self._kill(node)
        self.record(lambda recorder, t: recorder.stopped(t, node))

    async def stop(self, node: str) -> None:
        if node in self.paused:
            await self.resume(node)
        await self._bury(node)
        await self._stop(node)
        self.record(lambda recorder, t: recorder.stopped(t, node))

    async def pause(self, node: str) -> None:
        report = await self._running(node)
        await self._freeze(node, True)
        self._count_dead(node, True)
        self.paused.add(node)
        self._boots[node] = report.boot
        self.record(lambda recorder, t: recorder.paused(t, node))

    async def resume(self, node: str) -> None:
        self._count_dead(node, False)
        self.paused.remove(node)
        await self._freeze(node, False)
        self.record(lambda recorder, t: recorder.resumed(t, node))

    async def start(self, node: str) -> None:
        self._count_dead(node, False)
        await self._launch([node])

    async def cut(self, a: str, b: str, *, one_way: bool = False) -> None:
        self.blocked |= {(a, b)} if one_way else {(a, b), (b, a)}
        self._disturb(self.faults.dead)
        await self._filter(a, b)

    async def heal(self, a: str, b: str) -> None:
        self.blocked -= {(a, b), (b, a)}
        self._disturb(self.faults.dead)
        await self._filter(a, b)

    async def change(self, topology: Topology) -> None:
        old, self.topology = self.topology, topology
        self._disturb(self.faults.dead)
        await self._rewire(old)
        self._publish()
        self.coordinator.registry.update(topology)

    def _disturb(self, dead: Set[str]) -> None:
        self.faults = Faults(dead, severed(self.topology).union(map(Pair, self.blocked)))
        self._disturbed_at = time.monotonic()

    def _count_dead(self, node: str, dead: bool) -> None:
        others = self.faults.dead - {node}
        self._disturb(others | {node} if dead else others)

    async def _bury(self, node: str) -> None:
        self._ended.add(
            self._boots[node] if node in self.paused else (await self._running(node)).boot
        )
        self.paused.discard(node)
        self._count_dead(node, True)

    async def _gathered(self) -> None:
        """Wait until every agent has joined, which starts the clock."""
        registry, began = self.coordinator.registry, time.monotonic()
        while missing := registry.tables.keys() - registry.addresses.keys():
            if time.monotonic() > max(began, registry.joined_at) + GATHER_S:
                raise FairhopError(f"node {show(min(missing))} has not started in {GATHER_S:g} s")
            await self._news(registry.version)
        self._epoch = registry.joined_at
        if self._collector:
            self._collector.begin(self._epoch)

    async def _running(self, node: str) -> Report:
        """Wait for a node's first report. Until it has joined, the others get no table."""
        deadline = time.monotonic() + GATHER_S
        while (report := self._reports().get(node)) is None:
            if time.monotonic() > deadline:
                raise FairhopError(f"node {show(node)} has not started in {GATHER_S:g} s")
            await self._news(self.coordinator.registry.version)
        return report

    async def _news(
        self, version: int, *, of_settling: bool = False, until: float = math.inf
    ) -> None:
        """Wait briefly for a report. `of_settling` passes over those that leave a node at work."""
        registry = self.coordinator.registry
        with suppress(TimeoutError):
            async with asyncio.timeout(min(QUIET_S, until - self.now)):
                await registry.changed(version)
                while of_settling and any(r.phase != "settled" for r in registry.reports.values()):
                    await registry.changed(registry.version)
        await self._check()

    def _reports(self) -> dict[str, Report]:
        return {
            name: report
            for name, report in self.coordinator.registry.reports.items()
            if name not in self.faults.dead and report.boot not in self._ended
        }

    def _assess(self) -> Progress:
        return assess(self.coordinator.registry.tables, self._reports(), self.faults)


def _require_open_files(nodes: int) -> None:
    """Short of them, the coordinator would silently leave some agents waiting to join."""
    limit, needed = resource.getrlimit(resource.RLIMIT_NOFILE)[0], 2 * nodes + 64
    if 0 <= limit < needed:
        raise FairhopError(
            f"{nodes:,} agents need {needed:,} open files, but the limit is {limit:,}; "
            "raise it with `ulimit -n`, or use --testbed sim"
        )
