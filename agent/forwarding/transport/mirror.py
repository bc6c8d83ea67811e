"""Keeping a neighbour's copy of some facts equal to ours, over a link that loses datagrams.

Only differences travel, one numbered chunk at a time, repeated until it is acknowledged. What
changes meanwhile is folded into the next chunk. Once the copies agree nothing is sent.
"""

from collections.abc import Mapping
from math import inf

import msgpack

from agent.forwarding.transport.seal import OVERHEAD, Refused

MAX_DATAGRAM = 1200
MAX_FACTS = 16_384  # held for one neighbour
MAX_TEXT = 64
FIRST_RETRY_S = 0.05
LAST_RETRY_S = 4.0

_ROOM = MAX_DATAGRAM - OVERHEAD - 16  # leaves enough for the number and msgpack's framing

Fact = int | str


class Mirror:
    """Both directions of one adjacency. No I/O and no clock."""

    def __init__(self) -> None:
        self.heard: dict[str, Fact] = {}
        self.deadline = inf  # when to call poll()
        self._heard_number = 0
        self._told: dict[str, Fact] = {}  # the neighbour's copy, once the chunk in flight arrives
        self._untold: dict[str, Fact | None] = {}  # None withdraws
        self._number = 0
        self._in_flight: bytes | None = None
        self._retry_s = FIRST_RETRY_S

    @property
    def unanswered(self) -> bool:
        return self._in_flight is not None and self._retry_s == LAST_RETRY_S

    def tell(self, facts: Mapping[str, Fact]) -> None:
        """Replace all that the neighbour is to know."""
        self._untold = {key: fact for key, fact in facts.items() if self._told.get(key) != fact}
        # Chunks are filled from the end: withdrawals go first, to stay within MAX_FACTS.
        self._untold.update(dict.fromkeys(self._told.keys() - facts.keys()))
        if self._in_flight is None:
            self._rest()

    def poll(self, now: float) -> bytes | None:
        """The chunk to send, if one is due."""
        if now < self.deadline:
            return None
        if self._in_flight is None:
            self._in_flight, self._retry_s = self._next_chunk(), FIRST_RETRY_S
        else:
            self._retry_s = min(1.5 * self._retry_s, LAST_RETRY_S)
        self.deadline = now + self._retry_s
        return self._in_flight

    def receive(self, chunk: bytes) -> bytes:
        """Apply a chunk and return its acknowledgement, or raise Refused and change nothing."""
        number, changes = _decode(chunk)
        if number == self._heard_number + 1:
            growth = sum((fact is not None) - (key in self.heard) for key, fact in changes.items())
            if len(self.heard) + growth > MAX_FACTS:
                raise Refused("too-many-addresses")
            self._heard_number = number
            for key, fact in changes.items():
                if fact is None:
                    self.heard.pop(key, None)
                else:
                    self.heard[key] = fact
        return self._heard_number.to_bytes(8)

    def acknowledge(self, acknowledgement: bytes) -> None:
        if acknowledgement == self._number.to_bytes(8):
            self._in_flight = None
            self._rest()

    def _rest(self) -> None:
        self.deadline = -inf if self._untold else inf

    def _next_chunk(self) -> bytes:
        changes: dict[str, Fact | None] = {}
        room = _ROOM
        while self._untold and room >= 2 * (MAX_TEXT + 2):
            key, fact = self._untold.popitem()
            changes[key] = fact
            room -= len(msgpack.packb((key, fact)))
            if fact is None:
                del self._told[key]
            else:
                self._told[key] = fact
        self._number += 1
        return bytes(msgpack.packb((self._number, changes)))


def _decode(chunk: bytes) -> tuple[int, dict[str, Fact | None]]:
    try:
        message = msgpack.unpackb(chunk)
    except Exception:  # msgpack raises errors of many classes
        raise Refused("malformed") from None
    match message:
        case [int(number), dict(changes)] if all(
            _is_text(key) and (fact is None or type(fact) is int or _is_text(fact))
            for key, fact in changes.items()
        ):
            return number, changes
    raise Refused("malformed")


def _is_text(value: object) -> bool:
    return isinstance(value, str) and len(value) <= MAX_TEXT and value.isascii()
