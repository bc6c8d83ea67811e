"""Inside an agent's process: noting what the node does and sends, for a timeline or a capture.

All agents append to one spool file, a whole record at a time, with the host's monotonic clock.
Nothing is lost when one is killed, and none waits for the testbed. `collector.py` reads it.
"""

import asyncio
import os
import time
from dataclasses import dataclass
from typing import Any

import msgpack

from agent.common.address import Sockaddr
from agent.runtime.shell import Agent
from coordinator.testbed.impairment import jack_of

TALLY_S = 0.01  # control traffic is noted this much later, so that a burst takes one record


@dataclass(frozen=True, slots=True)
class Witnessing:
    spool: str
    timeline: bool
    capture: bool
    own_hosts: bool


class Witness:
    def __init__(self, agent: Agent, witnessing: Witnessing) -> None:
        self._agent, self._witnessing = agent, witnessing
        self._spool = os.open(witnessing.spool, os.O_WRONLY | os.O_APPEND)
        self._state: object = None
        self._sizes: list[int] = []
        self._send, self._announce = agent.send, agent.announce
        agent.send = self._sending
        if witnessing.timeline:
            agent.announce = self._announcing

    def _announcing(self) -> None:
        if node := self._agent.node:
            state = (node.phase, node.routes, node.neighbour_states())
            if state != self._state:
                self._state = state
                self._note("node", self._agent.config.id, *state)
        self._announce()

    def _sending(self, data: bytes, to: Sockaddr) -> None:
        if self._witnessing.capture:
            self._note(
                "datagram", self._agent.config.id, jack_of(to, self._witnessing.own_hosts), data
            )
        if self._witnessing.timeline:
            if not self._sizes:
                asyncio.get_running_loop().call_later(TALLY_S, self._tally)
            self._sizes.append(len(data))
        self._send(data, to)

    def _tally(self) -> None:
        sizes, self._sizes = self._sizes, []
        self._note("sent", len(sizes), sum(sizes))

    def _note(self, *record: Any) -> None:
        os.write(self._spool, msgpack.packb((time.monotonic(), *record)))
