"""Real networks for your own tests. This is fairhop's only public Python interface."""

import asyncio
import os
import threading
from collections.abc import Coroutine, Iterable, Iterator, Mapping
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self, TypeVar

from agent.common import loop
from agent.common.errors import FairhopError
from agent.common.validation import validate
from coordinator.analysis import central
from coordinator.testbed import choice
from coordinator.testbed.base import Options
from coordinator.testbed.scenario import Step, play
from coordinator.testbed.snapshot import settled
from coordinator.topology import load

__all__ = ["FairhopError", "Network", "Optimum"]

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
    ) -> None:
        source = topology if isinstance(topology, Mapping) else Path(topology)
        sinks = [sinks] if isinstance(sinks, str) else sinks
        loaded = load(source, sinks=sinks, w=w, alpha=alpha)
        if hello is None:
            hello = choice.default_hello_s(testbed, loaded.topology)
        options = Options(hello, loss, duplicate, delay, jitter, seed, processes=processes)
        options.check()
        self._testbed = choice.make(testbed, loaded.topology, options)
        self._thread: _LoopThread | None = None
        self._used = False

    def __enter__(self) -> Self:
        if self._used:
            raise FairhopError("a Network runs once; make another")
        self._used, self._thread = True, _LoopThread()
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
                thread.call(self._testbed.close())
            finally:
                thread.close()

    def wait(self, timeout: float | None = None, *, verify: bool = False) -> Optimum:
        """Wait for the optimum of the network as it now is, or raise TimeoutError.

        With `verify`, raise FairhopError unless a central solver agrees.
        """
        testbed = self._testbed
        if timeout is None:
            timeout = choice.default_timeout_s(testbed.topology, testbed.options)
        now = self._call(settled(testbed, timeout))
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

    def cut(self, a: str, b: str) -> None:
        """Drop everything between two neighbours, in both directions."""
        self._play(cut=(a, b))

    def heal(self, a: str, b: str) -> None:
        self._play(heal=(a, b))

    def set(self, **change: object) -> None:
        """As a scenario's step: `node="a", rate=4`, `link=("a", "b"), cost=2.5` or `w=0.8`."""
        self._play(set=change)

    @contextmanager
    def paused(self, node: str) -> Iterator[None]:
        """Freeze a node's process for a block, in which `wait` counts it as dead."""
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
