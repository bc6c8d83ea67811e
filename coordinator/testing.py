"""Real networks for your own tests. This is fairhop's only public Python interface."""

import asyncio
import json
import os
import tempfile
import threading
import weakref
from collections.abc import Coroutine, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from agent.common import loop
from agent.common.errors import FairhopError
from agent.common.validation import validate, within
from coordinator.analysis import central
from coordinator.testbed import choice
from coordinator.testbed.base import Options
from coordinator.testbed.player import Player
from coordinator.testbed.scenario import MAX_AT_S, Step, play, read, rehearse, vet
from coordinator.testbed.snapshot import Standing, settled
from coordinator.testbed.timeline.history import Moment, Timeline
from coordinator.testbed.timeline.recorder import Recorder
from coordinator.topology import load

__all__ = ["FairhopError", "Moment", "Network", "Optimum", "Timeline"]

_Value = TypeVar("_Value")


@dataclass(frozen=True, slots=True, kw_only=True)
class Optimum:
    """What the live agents hold once they have settled."""

    flows: dict[tuple[str, str], int]  # by source and target; only links that have any
    routes: dict[str, dict[str, int]]  # each node's next hops, with their weights
    loads: dict[str, int]
    unrouted: dict[str, int]  # only nodes that have any
    objective: float
    total_cost: float
    max_load: int
    jain: float


class Network:
    """A network that runs for the length of a `with` block, also between calls.

    `topology` is a file or node-link data. The keywords are the flags of `fairhop run`.
    """

    def __init__(
        self,
        topology: str | os.PathLike[str] | Mapping[str, Any],
        *,
        testbed: str = "processes",
        sinks: Iterable[str] = (),
        w: float | None = None,
        alpha: float | None = None,
        hello: float | None = None,
        loss: float = 0.0,
        duplicate: float = 0.0,
        delay: float = 0.0,
        jitter: float = 0.0,
        seed: int = 0,
        processes: int | None = None,
        measure_etx: bool = False,
        discover: bool = False,
        loss_from_quality: bool = False,
    ) -> None:
        source = topology if isinstance(topology, Mapping) else Path(topology)
        sinks = [sinks] if isinstance(sinks, str) else sinks
        loaded = load(source, sinks=sinks, w=w, alpha=alpha, loss_from_quality=loss_from_quality)
        if hello is None:
            hello = choice.default_hello_s(testbed, loaded.topology)
        options = Options(
            hello,
            loss,
            duplicate,
            delay,
            jitter,
            seed,
            processes=processes,
            measure_etx=measure_etx,
            discover=discover,
        )
        options.check()
        self._testbed = choice.make(testbed, loaded.topology, options)
        self._thread: _LoopThread | None = None
        self._name, self._used = testbed, False

    def __enter__(self) -> Self:
        if self._used:
            raise FairhopError("a Network runs once; make another")
        self._used, self._thread = True, _LoopThread()
        # Always recorded, since a test asks afterwards. On disk, since a network may run for days.
        self._record = tempfile.TemporaryFile()
        weakref.finalize(self, self._record.close)
        self._testbed.recorder = Recorder(self._record.write, self._name, self._testbed.topology)
        try:
            self._call(self._testbed.open())
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        thread, self._thread = self._thread, None
        if thread:
            try:
                thread.call(self._close())
            finally:
                thread.close()

    def wait(self, timeout: float | None = None, *, verify: bool = False) -> Optimum:
        """Wait for the optimum of the network as it now is, or raise TimeoutError.

        With `verify`, raise FairhopError unless a central solver agrees.
        """
        timeout = self._timeout(timeout)
        return self._optimum(self._call(settled(self._testbed, timeout)), timeout, verify)

    def play(
        self,
        steps: str | os.PathLike[str] | Sequence[Mapping[str, Any]],
        timeout: float | None = None,
        *,
        verify: bool = False,
    ) -> Optimum:
        """Play a scenario's file or a list of its steps, and then `wait`."""
        testbed, timeout = self._testbed, self._timeout(timeout)
        if isinstance(steps, str | os.PathLike):
            checked = read(Path(steps), testbed.topology)
        else:
            checked = rehearse({"steps": steps}, "play", testbed.topology)
        vet(checked, testbed)
        return self._optimum(self._call(Player(testbed, timeout).run(checked)), timeout, verify)

    @property
    def now(self) -> float:
        """Seconds since the last agent's first start: the clock of `at` and of the timeline."""
        return self._testbed.now

    def sleep(self, seconds: float) -> None:
        """Let the network run. On the simulator, time passes only here, in `wait` and in `play`."""
        within("seconds", seconds, 0, MAX_AT_S)
        self._call(self._testbed.advance(self.now + seconds))

    def timeline(self) -> Timeline:
        """All that has happened so far. It can also be asked for after the network has ended."""
        ended = self._used and self._thread is None
        return Timeline(map(json.loads, self._lines() if ended else self._call(self._so_far())))

    async def _so_far(self) -> list[bytes]:
        self._testbed.catch_up()
        return self._lines()

    def _lines(self) -> list[bytes]:
        self._record.seek(0)
        return self._record.readlines()

    async def _close(self) -> None:
        try:
            self._testbed.catch_up()
        finally:
            await self._testbed.close()

    def _timeout(self, timeout: float | None) -> float:
        testbed = self._testbed
        return (
            choice.default_timeout_s(testbed.topology, testbed.options)
            if timeout is None
            else timeout
        )

    def _optimum(self, now: Standing, timeout: float, verify: bool) -> Optimum:
        if not now.settled:
            raise TimeoutError(f"not settled in {timeout:g} s: {now.outcome.progress.waiting_for}")
        if verify:
            central.verify(now.topology, now.flows)
        return Optimum(
            flows=now.flows,
            routes=now.routes,
            loads=now.metrics.loads,
            unrouted=now.metrics.unrouted,
            objective=now.metrics.objective,
            total_cost=now.metrics.total_cost,
            max_load=now.metrics.max_load,
            jain=now.metrics.jain,
        )

    def kill(self, node: str) -> None:
        """End a node without warning."""
        self._play(kill=node)

    def stop(self, node: str) -> None:
        """Stop a node cleanly, so that its neighbours move first."""
        self._play(stop=node)

    def start(self, node: str) -> None:
        """Start a node that was killed or stopped."""
        self._play(start=node)

    def cut(self, a: str, b: str, *, one_way: bool = False) -> None:
        """Drop everything between two neighbours, or only what `a` sends to `b`."""
        self._play(cut=(a, b), **{"one_way": True} if one_way else {})

    def heal(self, a: str, b: str) -> None:
        self._play(heal=(a, b))

    def set(self, **change: object) -> None:
        """As a scenario's step: `node="a", rate=4`, `link=("a", "b"), cost=2.5` or `w=0.8`."""
        self._play(set=change)

    def emulate(self, a: str, b: str, *, one_way: bool = False, **conditions: float) -> None:
        """Replace a link's `loss`, `delay`, `jitter` and `bandwidth`: both ways, or from `a`."""
        linked = {(link.source, link.target) for link in self._testbed.topology.links}
        ways = [(a, b)] if one_way else [way for way in ((a, b), (b, a)) if way in linked]
        for way in ways or [(a, b)]:
            self.set(link=way, emulate=conditions or None)

    def mark(self, name: str) -> float:
        """Name this moment in the timeline, and return its time."""
        self._play(mark=name)
        return self.now

    @contextmanager
    def paused(self, node: str) -> Iterator[None]:
        """Freeze a node for a block, in which `wait` counts it as dead."""
        self._play(pause=node)
        try:
            yield
        finally:
            self._play(resume=node)

    def _play(self, **step: object) -> None:
        self._call(play(validate(Step, step, next(iter(step))), self._testbed))

    def _call(self, work: Coroutine[Any, Any, _Value]) -> _Value:
        if self._thread is None:
            work.close()
            raise FairhopError("the network is not running; use it in a `with` block")
        return self._thread.call(work)


class _LoopThread:
    """An event loop of its own lets the coordinator serve while a test blocks, in any framework."""

    def __init__(self) -> None:
        self._done = asyncio.Event()
        running: Future[asyncio.AbstractEventLoop] = Future()

        async def idle() -> None:
            running.set_result(asyncio.get_running_loop())
            await self._done.wait()

        self._thread = threading.Thread(target=loop.run, args=[idle()], daemon=True)
        self._thread.start()
        self._loop = running.result()

    def call(self, work: Coroutine[Any, Any, _Value]) -> _Value:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._done.set)
        self._thread.join()
