"""Opening a session with one neighbour.

A session is a pair of random nonces, one from each end. An end enters a session only on seeing the
echo of a nonce it has never used, so nothing recorded earlier can open or disturb one. That needs
neither a clock nor a disk, and shows that the link works both ways.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from agent.protocol.session import wire
from agent.protocol.session.auth import direction
from agent.protocol.session.local import Address, Local
from agent.protocol.session.quality import Damper
from agent.protocol.session.wire import NONCE_BYTES, BadDatagram, Kind, Packet
from agent.protocol.tuning import MAX_ANSWERS, MAX_PATHS


class Caller(NamedTuple):
    """One that has echoed the unused nonce, and so is alive and has the key."""

    theirs: bytes
    mine: bytes
    address: Address
    fields: int  # how many it knows
    rtt_s: float


class Handshake:
    def __init__(self, local: Local, name: str, now: float) -> None:
        self.damper = Damper()
        self.call_at = now
        self.call_until = math.inf  # a neighbour that no table lists is not called for ever
        self.called_at = -math.inf  # when it last sent an OPEN
        self.answers = 0  # since the last poll
        self._local = local
        self._outward = direction(local.name, name)
        self._unused = local.rng.randbytes(NONCE_BYTES)
        self._hint: Address | None = None
        self._found: dict[Address, None] = {}  # oldest first
        self._calls = 0
        self._last_call_at = now
        self._silent_until = -math.inf

    def locate(self, address: Address) -> bool:
        """Call at the address that a table gives. Returns whether that is news."""
        news, self._hint = address != self._hint, address
        return news

    def found(self, address: Address) -> bool:
        """Call also where the neighbour has introduced itself. Returns whether that is news."""
        news = address not in self._found
        self._found[address] = None
        if len(self._found) > MAX_PATHS:
            del self._found[next(iter(self._found))]
        return news

    def start_calling(self, now: float) -> None:
        self._calls, self.call_at = 0, now

    def fall_silent(self, until: float) -> None:
        self._silent_until = until

    def call(self, last: Address | None, now: float) -> None:
        """Send an OPEN, ever less often. `last` is where the last session was."""
        local = self._local
        self._calls += 1
        self._last_call_at = now
        self.call_at = now + min(local.tuning.ping_s * self._calls, local.tuning.hello_s)
        if self._silent_until <= now < self.call_until and not self._held_down(now):
            nonces = self._unused + bytes(NONCE_BYTES)
            packet = Packet(Kind.OPEN, local.number, nonces, ack=int(local.stranded))
            self.post(packet, nonces, dict.fromkeys((self._hint, last, *self._found)))

    def answer(self, packet: Packet, theirs: bytes, source: Address, now: float) -> None:
        if self._held_down(now) and not packet.ack:
            raise BadDatagram("damped")
        if self.answers < MAX_ANSWERS:
            self.answers += 1
            nonces = self._unused + theirs
            answer = Packet(Kind.ANSWER, self._local.number, nonces, self._local.fields)
            self.post(answer, nonces, [source])

    def prove(self, kind: int, nonces: bytes, fields: int, source: Address, now: float) -> Caller:
        theirs, echo = nonces[:NONCE_BYTES], nonces[NONCE_BYTES:]
        if echo != self._unused:
            raise BadDatagram("replayed")
        rtt_s = now - self._last_call_at if kind == Kind.ANSWER else 0.0
        return Caller(theirs, echo, source, fields, min(rtt_s, self._local.tuning.ping_s))

    def conclude(self) -> None:
        """The nonce has been used, on a caller that was taken or on one that was refused."""
        self._unused = self._local.rng.randbytes(NONCE_BYTES)
        self._found.clear()

    def post(self, packet: Packet, nonces: bytes, addresses: Iterable[Address | None]) -> None:
        datagram = self._local.keys.seal(self._outward + nonces, wire.encode(packet))
        for address in addresses:
            if address is not None:
                self._local.outbox.append((address, datagram))

    def _held_down(self, now: float) -> bool:
        """A link that flaps is better than none, so an end without a route overrules this."""
        return now < self.damper.until and not self._local.stranded
