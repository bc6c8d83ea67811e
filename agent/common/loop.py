"""The event loop of a daemon's process."""

import asyncio
import math
import resource
import signal
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from agent.common import signals

try:
    from uvloop import new_event_loop
except ImportError:
    from asyncio import new_event_loop  # type: ignore[assignment]

_EARLY_S = 0.05  # ringing this much too early is cheaper than setting the alarm again and again

Result = TypeVar("Result")


class Timer:
    """One alarm, for a deadline that may change with every datagram."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._loop = asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None
        self._due = math.inf

    def ring_by(self, due: float) -> None:
        """`due` is on the monotonic clock. If it rings early, the owner must ask again."""
        if not self._due <= due <= self._due + _EARLY_S:
            self.cancel()
            self._due = due
            # Whole milliseconds, rounded up: uvloop would round down half the time.
            delay_ms = math.ceil(max(0.0, due - time.monotonic()) * 1000)
            self._handle = self._loop.call_later(delay_ms / 1000, self._expire)

    def cancel(self) -> None:
        if self._handle:
            self._handle.cancel()
        self._handle, self._due = None, math.inf

    def _expire(self) -> None:
        self._handle, self._due = None, math.inf
        self._ring()


def run(main: Coroutine[Any, Any, Result]) -> Result:
    # Every node needs a socket or two, and the usual soft limit is 1,024.
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        return runner.run(main)


def on_signals(
    *,
    stop: Callable[[], object],
    reload: Callable[[], object],
    restart: Callable[[], object] | None = None,
) -> None:
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, stop)
    loop.add_signal_handler(signal.SIGINT, stop)
    loop.add_signal_handler(signal.SIGHUP, reload)
    loop.add_signal_handler(signal.SIGUSR1, restart or stop)
    signals.release()
