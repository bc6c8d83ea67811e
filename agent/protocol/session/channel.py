"""Keeps a copy of one end's `Statement` at the other, over a link that loses and reorders.

Every datagram carries all fields that are not yet acknowledged, so the newest one alone brings the
copy up to date and older ones can be ignored.

Invariants:
- The unacknowledged fields are those that were new in some datagram still in flight.
- While there are any, a repeat is scheduled.
"""

import math
from functools import reduce
from itertools import compress
from operator import ne, or_
from typing import Any

from agent.protocol.link import FIELDS, PART_OF, Link, mask_of, values_of
from agent.protocol.session.wire import HELD_UNIT_S, BadDatagram, Packet, indexes
from agent.protocol.tuning import (
    LOSSLESS_PATIENCE,
    LOSSY_TRIES,
    MAX_BACKOFF,
    MAX_FLIGHTS,
    MIN_ACK_DELAY_S,
    MIN_RTT_S,
    PUSH_COPIES,
    REPLAY_WINDOW,
)

_WINDOW_BITS = (1 << REPLAY_WINDOW) - 1
_BITS = tuple(1 << index for index in range(len(FIELDS)))
_PLACES = tuple(PART_OF.items())
_PUSHES = mask_of("pushes")


class Channel:
    __slots__ = (
        "_backoff",
        "_flights",
        "_fresh",
        "_known",
        "_patience",
        "_received_at",
        "_spread_s",
        "_staged",
        "_unacked",
        "_window",
        "ack_at",
        "counter",
        "highest",
        "link",
        "repeat_at",
        "rtt_s",
    )

    def __init__(self, link: Link, rtt_s: float) -> None:
        self.link = link
        self.rtt_s = max(rtt_s, MIN_RTT_S)
        self._spread_s = self.rtt_s / 2
        self.counter = 0
        self._staged = values_of(link.said)
        self._known = _BITS[: link.fields]  # the neighbour would drop a datagram with any other
        self._fresh = self._unacked = 0  # masks of the fields not yet sent, and not yet confirmed
        # Unacknowledged datagrams: the counter, when it left, and the fields that were new in it.
        self._flights: list[tuple[int, float, int]] = []
        self._backoff = 1
        self._patience = LOSSLESS_PATIENCE
        self.repeat_at = math.inf
        self.highest = 0
        self._window = 1  # bit k: datagram `highest - k` has been seen
        self._received_at = 0.0
        self.ack_at = math.inf

    @property
    def silent(self) -> bool:
        return self.counter == 0

    @property
    def tries(self) -> float:
        """How many datagrams the other end has lately sent for each that arrived."""
        return min(self.highest + 1, REPLAY_WINDOW) / self._window.bit_count()

    @property
    def lag_s(self) -> float:
        """What repeats add to the time that news takes there and back, on average."""
        return 2 * (self.tries - 1) * self._timeout_s() if self._lossy else 0.0

    @property
    def copies(self) -> int:
        """How often to send what is staged."""
        return PUSH_COPIES if self._fresh & _PUSHES and self._lossy else 1

    def delivered(self, field: str) -> bool:
        """Whether the other end has confirmed the present value of a field."""
        self.stage()
        return not (self._fresh | self._unacked) >> FIELDS.index(field) & 1

    def stage(self) -> bool:
        """Take the link's present state for the next datagram. Returns whether it holds news."""
        values = values_of(self.link.said)
        if values != self._staged:
            self._fresh |= sum(compress(self._known, map(ne, values, self._staged)))
            self._staged = values
        return self._fresh != 0

    def write(self, kind: int, sender: int, session: bytes | int, now: float) -> Packet:
        """The next datagram: an acknowledgement, and whatever the other end may be missing."""
        self.counter = counter = self.counter + 1
        self.ack_at = math.inf
        held = round((now - self._received_at) / HELD_UNIT_S) if self.highest else 0
        fresh, self._fresh = self._fresh, 0
        self._unacked = mask = self._unacked | fresh
        if not mask:
            return Packet(kind, sender, session, counter, self.highest, held, 0, ())
        if now >= self.repeat_at:
            self._backoff = min(self._backoff + 1, MAX_BACKOFF)
        self.repeat_at = now + self._timeout_s() * self._backoff
        if len(self._flights) == MAX_FLIGHTS:
            _, _, replaced = self._flights.pop()
            fresh |= replaced
        self._flights.append((counter, now, fresh))
        carried = tuple(map(self._staged.__getitem__, indexes(mask)))
        return Packet(kind, sender, session, counter, self.highest, held, mask, carried)

    def read(self, packet: Packet, values: list[tuple[int, Any]], now: float) -> int:
        """Take in an authentic datagram. Returns the mask of the fields that changed."""
        age = self.highest - packet.counter
        if age >= 0:
            if age >= REPLAY_WINDOW or self._window >> age & 1:
                raise BadDatagram("replayed")
            self._window |= 1 << age
            return 0
        self._window = (self._window << -age | 1) & _WINDOW_BITS if -age < REPLAY_WINDOW else 1
        if age < -1:
            self._patience = 1
        self.highest, self._received_at = packet.counter, now
        if self._flights and self._first_flight <= packet.ack:
            self._acknowledged(packet.ack, now - packet.held * HELD_UNIT_S)
        if values and self.ack_at == math.inf:
            self.ack_at = now + self._ack_delay_s()
        changed, heard = 0, self.link.heard
        for index, value in values:
            name, part_name = _PLACES[index]
            part = getattr(heard, part_name)
            if getattr(part, name) != value:
                setattr(part, name, value)
                changed |= 1 << index
        return changed

    def check(self) -> None:
        assert self._unacked == reduce(or_, (fresh for _, _, fresh in self._flights), 0)
        assert not self._unacked or self.repeat_at < math.inf

    @property
    def _lossy(self) -> bool:
        return self._patience == 1 and self.tries > LOSSY_TRIES

    @property
    def _first_flight(self) -> int:
        counter, _, _ = self._flights[0]
        return counter

    def _acknowledged(self, ack: int, at: float) -> None:
        flights = self._flights
        while flights and self._first_flight <= ack:
            counter, sent_at, _ = flights.pop(0)
            if counter == ack:
                error_s = max(at - sent_at, MIN_RTT_S) - self.rtt_s
                self._spread_s += (abs(error_s) - self._spread_s) / 4
                self.rtt_s += error_s / 4
                self._backoff = 1
        self._unacked = 0
        for _, _, fresh in flights:
            self._unacked |= fresh
        if not self._unacked:
            flights.clear()
            self.repeat_at, self._backoff = math.inf, 1

    def _ack_delay_s(self) -> float:
        return self._patience * (self.rtt_s if self.rtt_s > MIN_ACK_DELAY_S else MIN_ACK_DELAY_S)

    def _timeout_s(self) -> float:
        return self.rtt_s + self._ack_delay_s() + max(2 * self._spread_s, MIN_ACK_DELAY_S)
