"""Puts the records of real agents' probes, and the testbed's own, in order of time."""

import asyncio
import heapq
import math
import time
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path

import msgpack

from coordinator.testbed.capture.writer import Capture
from coordinator.testbed.timeline.recorder import NodeState, Recorder

READ_S = 0.5
HOLD_S = 1.0  # for an agent that lost the CPU between reading the clock and writing its record


class Collector:
    def __init__(
        self,
        spool: Path,
        node_at: Callable[[int], str | None],
        recorder: Recorder | None,
        capture: Capture | None,
    ) -> None:
        self._node_at, self._recorder, self._capture = node_at, recorder, capture
        self._spool = spool.open("rb")
        self._records = msgpack.Unpacker()
        self._due: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = count()
        self._epoch: float | None = None
        self._reader: asyncio.Task[None] | None = None

    def begin(self, epoch: float) -> None:
        """`epoch` is the time that the timeline calls 0."""
        self._epoch = epoch
        self._reader = asyncio.create_task(self._keep_reading())

    def add(self, note: Callable[[float], None], when: float) -> None:
        heapq.heappush(self._due, (when, next(self._order), note))

    def flush(self, until: float = math.inf) -> None:
        if self._epoch is None:
            return
        while data := self._spool.read(1 << 20):
            self._records.feed(data)
            for when, kind, *fields in self._records:
                self.add(partial(self._pass_on, kind, fields), when)
        while self._due and self._due[0][0] <= until:
            when, _, note = heapq.heappop(self._due)
            note(when - self._epoch)

    def close(self) -> None:
        if self._reader:
            self._reader.cancel()
        self.flush()
        self._spool.close()

    async def _keep_reading(self) -> None:
        while True:
            await asyncio.sleep(READ_S)
            self.flush(time.monotonic() - HOLD_S)

    def _pass_on(self, kind: str, fields: list[object], t: float) -> None:
        match kind, fields:
            case "node", [str(name), str(phase), dict(routes), dict(states)] if self._recorder:
                self._recorder.node(t, name, NodeState(phase, routes, states))
            case "sent", [int(datagrams), int(size)] if self._recorder:
                self._recorder.sent(t, datagrams, size)
            case "datagram", [str(name), int(jack), bytes(data)] if self._capture:
                self._capture.datagram(t, name, self._node_at(jack), data)
