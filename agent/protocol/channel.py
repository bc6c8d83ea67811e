"""Keeps a copy of one end's `State` at the other, over a link that loses and reorders.

Every datagram carries all fields that are not yet acknowledged, so the newest one alone brings the
copy up to date and older ones can be ignored.
"""

import math
from itertools import compress
from operator import ne
from typing import Any

from agent.protocol import wire
from agent.protocol.state import FIELDS, Link, values_of
from agent.protocol.tuning import MIN_ACK_DELAY_S, MIN_RTT_S
from agent.protocol.wire import HELD_UNIT_S, BadDatagram, Packet

REPLAY_WINDOW = 64
_MAX_TIMED = 16
_INDEXES = range(len(FIELDS))


class Channel:
    __slots__ = (
        "_backoff",
        "_counter",
        "_last",
        "_received_at",
        "_sent_at",
        "_spread_s",
        "_unacked",
        "_window",
        "ack_at",
        "highest",
        "link",
        "repeat_at",
        "rtt_s",
    )

    def __init__(self, link: Link, rtt_s: float) -> None:
        self.link = link
        self.rtt_s = max(rtt_s, MIN_RTT_S)
        self._spread_s = self.rtt_s / 2
        self._counter = 0
        self._last = values_of(link.said)
        self._unacked: dict[int, int] = {}  # field: the first datagram with its present value
        self._sent_at: dict[int, float] = {}
        self._backoff = 1
        self.repeat_at = math.inf
        self.highest = 0
        self._window = 1  # bit k: datagram `highest - k` has been seen
        self._received_at = 0.0
        self.ack_at = math.inf

    @property
    def silent(self) -> bool:
        return self._counter == 0

    def has_news(self) -> bool:
        return bool(values_of(self.link.said) != self._last)

    def write(self, kind: int, sender: int, session: bytes | int, now: float) -> Packet:
        """The next datagram: an acknowledgement, and whatever the other end may be missing."""
        self._counter = counter = self._counter + 1
        values, unacked = values_of(self.link.said), self._unacked
        if values != self._last:
            for index in compress(_INDEXES, map(ne, values, self._last)):
                unacked[index] = counter
            self._last = values
        mask = 0
        if unacked:
            for index in unacked:
                mask |= 1 << index
            if now >= self.repeat_at:
                self._backoff = min(self._backoff + 1, 8)
            self.repeat_at = now + self._timeout_s() * self._backoff
            if len(self._sent_at) < _MAX_TIMED:
                self._sent_at[counter] = now
        self.ack_at = math.inf
        held = round((now - self._received_at) / HELD_UNIT_S) if self.highest else 0
        carried = [values[index] for index in wire.indexes(mask)]
        return Packet(kind, sender, session, counter, self.highest, held, mask, carried)

    def read(self, packet: Packet, values: list[tuple[int, Any]], now: float) -> int:
        """Take in an authentic datagram. Returns the mask of the fields that changed."""
        age = self.highest - packet.counter
        if age >= 0:
            if age >= REPLAY_WINDOW or self._window >> age & 1:
                raise BadDatagram("replayed")
            self._window |= 1 << age
            return 0
        self._window = (self._window << min(-age, REPLAY_WINDOW) | 1) & ((1 << REPLAY_WINDOW) - 1)
        self.highest, self._received_at = packet.counter, now
        if self._unacked:
            self._acknowledged(packet, now)
        if values and self.ack_at == math.inf:
            self.ack_at = now + max(self.rtt_s, MIN_ACK_DELAY_S)
        changed, heard = 0, self.link.heard
        for index, value in values:
            if getattr(heard, FIELDS[index]) != value:
                setattr(heard, FIELDS[index], value)
                changed |= 1 << index
        return changed

    def _acknowledged(self, packet: Packet, now: float) -> None:
        ack = packet.ack
        if (sent_at := self._sent_at.get(ack)) is not None:
            sample = max(now - sent_at - packet.held * HELD_UNIT_S, MIN_RTT_S)
            self._spread_s += (abs(sample - self.rtt_s) - self._spread_s) / 4
            self.rtt_s += (sample - self.rtt_s) / 4
            self._backoff = 1
        self._sent_at = {counter: at for counter, at in self._sent_at.items() if counter > ack}
        self._unacked = {index: first for index, first in self._unacked.items() if first > ack}
        if not self._unacked:
            self.repeat_at, self._backoff = math.inf, 1

    def _timeout_s(self) -> float:
        ack_delay_s = max(self.rtt_s, MIN_ACK_DELAY_S)
        return self.rtt_s + ack_delay_s + max(2 * self._spread_s, MIN_ACK_DELAY_S)
