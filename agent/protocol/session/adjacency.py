"""One neighbour: opening a session with it, and noticing when it is gone.

A session is a pair of random nonces, one from each end. An end enters a session only on seeing the
echo of a nonce it has never used, so nothing recorded earlier can open or disturb one. That needs
neither a clock nor a disk, and shows that the link works both ways.
"""

import math
import random
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TypeAlias

from agent.model.report import LinkState
from agent.protocol.link import FIELDS, FIRST_FIELDS, Link, mask_of
from agent.protocol.plc.costs import Steps
from agent.protocol.session import wire
from agent.protocol.session.auth import Keys, direction
from agent.protocol.session.channel import Channel
from agent.protocol.session.quality import Damper, Delivery
from agent.protocol.session.wire import NONCE_BYTES, BadDatagram, Kind, Packet
from agent.protocol.tuning import MAX_ANSWERS, Tuning

Address: TypeAlias = Hashable
Datagram: TypeAlias = tuple[Address, bytes]

_FIELDS = FIELDS.index("fields")
_QUALITY = mask_of("quality")
_OPEN, _ANSWER, _DATA, _PING, _BYE = map(int, Kind)  # an enum's members are slow to look up


@dataclass(slots=True)
class Local:
    """What all adjacencies of a node share."""

    name: str
    number: int
    keys: Keys
    tuning: Tuning
    rng: random.Random
    outbox: list[Datagram]
    opened: Callable[[Link], None]
    # The flag says that the neighbour is known to have left the session too.
    ended: Callable[[Link, bool, float], None]


class Adjacency:
    def __init__(self, local: Local, name: str, cost: Steps, now: float) -> None:
        self.name = name
        self.cost = cost
        self.state: LinkState = "starting"
        self.channel: Channel | None = None
        self.session: bytes | None = None  # the same at both ends, while there is a channel
        self.address: Address | None = None  # where the last session came from
        self.delivery = Delivery()
        self.deadline = now
        self._local = local
        self._inward = direction(name, local.name)
        self._outward = direction(local.name, name)
        self._damper = Damper()
        self._hint: Address | None = None
        self._unused = local.rng.randbytes(NONCE_BYTES)
        self._mine = self._theirs = b""
        self._short = 0  # stands for the nonces in a header
        self._confirmed = False  # the neighbour is known to be in the session
        self._heard_at = now
        self._called_at = -math.inf  # when it last sent an OPEN
        self._answers = 0
        self._knock_at = self._knocked_at = now  # the next and the last OPEN or ping
        self._knocks = 0

    def locate(self, address: Address) -> None:
        if address != self._hint:
            self._hint = address
            if self.channel is None:
                self._knocks = 0
                self._knock_at = self.deadline = -math.inf

    def receive(self, packet: Packet, data: bytes, source: Address, now: float) -> int:
        """Returns the mask of the fields that changed."""
        # After a pause the socket holds old datagrams, which must not revive the session.
        if self.channel and now >= self._heard_at + self._local.tuning.dead_s:
            self._time_out(now)
        kind, nonces = packet.kind, packet.session
        present = self._theirs + self._mine
        if self.channel and nonces == self._short:
            nonces = present
        elif isinstance(nonces, int):
            raise BadDatagram("no-session")
        if not self._local.keys.verify(self._inward + nonces, data):
            raise BadDatagram("bad-mac")
        values = wire.check_values(packet) if packet.mask else []
        if self.channel is None or nonces != present:
            fields = packet.counter if kind == _ANSWER else dict(values).get(_FIELDS, 0)
            self._shake_hands(kind, nonces, fields, source, now)
        channel = self.channel
        if channel is None or kind < _DATA:
            return 0

        advance = packet.counter - channel.highest
        changed = channel.read(packet, values, now)
        self._heard_at, self._confirmed = now, True
        if self._local.tuning.measure_etx:
            self.delivery.arrived(advance)
        if kind == _BYE:
            self._end(now, mutual=True)
        elif kind == _PING or channel.silent:
            channel.ack_at = now
        if self.channel:
            self._schedule(channel)
        return changed

    def publish_quality(self) -> int:
        """Tell the neighbour how well it is heard. Returns the mask of what that changes."""
        if self.channel is None or self.channel.link.said.session.quality == self.delivery.percent:
            return 0
        self.channel.link.said.session.quality = self.delivery.percent
        return _QUALITY

    def _shake_hands(
        self, kind: int, nonces: bytes, fields: int, source: Address, now: float
    ) -> None:
        theirs, echo = nonces[:NONCE_BYTES], nonces[NONCE_BYTES:]
        if now < self._damper.until:
            raise BadDatagram("damped")
        if kind == _OPEN:
            self._called_at = self.deadline = now
            if theirs != self._theirs and self._answers < MAX_ANSWERS:
                self._answers += 1
                answer = Packet(_ANSWER, self._local.number, self._unused + theirs, len(FIELDS))
                self._post(answer, source)
            return
        if echo != self._unused:
            raise BadDatagram("replayed")
        if self.channel:
            self._end(now, mutual=True)
        self._mine, self._theirs, self._short = echo, theirs, (echo[0] ^ theirs[0]) & 0x7F
        self._unused = self._local.rng.randbytes(NONCE_BYTES)
        rtt_s = now - self._knocked_at if kind == _ANSWER else 0.0
        link = Link(self.name, self.cost, fields=min(max(fields, FIRST_FIELDS), len(FIELDS)))
        self.channel = Channel(link, min(rtt_s, self._local.tuning.ping_s))
        link.said.session.fields = len(FIELDS)
        self.session = min(echo, theirs) + max(echo, theirs)
        self.state, self.address, self._confirmed = "up", source, False
        self._heard_at = self._knock_at = self.deadline = now
        self._local.opened(self.channel.link)

    def expire(self, now: float) -> None:
        """Bring `state` up to date."""
        dead_s = self._local.tuning.dead_s
        if self.channel and now >= self._heard_at + dead_s:
            self._time_out(now)
        if self.channel or (self.state == "starting" and now < self._heard_at + dead_s):
            return
        if now < self._damper.until:
            self.state = "damped"
        else:
            self.state = "one-way" if now < self._called_at + dead_s else "down"

    def send(self, now: float, *, hello: bool) -> None:
        """Post whatever is due, in at most one datagram."""
        self._answers = 0
        channel, tuning = self.channel, self._local.tuning
        if channel is None:
            self._call(now)
            return
        news, due = channel.stage(), now >= self.deadline
        if not (news or hello or due):
            return
        if due and now >= self._ping_at():
            self._knock_at = now + max(tuning.ping_s, channel.rtt_s / 2)
            # The first datagram of a session needs no hurried reply: one is on its way anyhow.
            self._write(channel, _PING if now > self._heard_at else _DATA, now)
        elif news or hello or now >= channel.ack_at or now >= channel.repeat_at:
            self._write(channel, _DATA, now)
        self._schedule(channel)

    def leave(self, now: float) -> None:
        if self.channel:
            self.channel.stage()
            self._write(self.channel, _BYE, now)
            self._end(now, mutual=False)

    def _ping_at(self) -> float:
        suspect_at = self._heard_at + self._local.tuning.suspect_s
        return suspect_at if self._confirmed and suspect_at > self._knock_at else self._knock_at

    def _schedule(self, channel: Channel) -> None:
        dead_at = self._heard_at + self._local.tuning.dead_s
        self.deadline = min(self._ping_at(), dead_at, channel.ack_at, channel.repeat_at)

    def _call(self, now: float) -> None:
        tuning = self._local.tuning
        if now >= self._knock_at:
            self._knocks += 1
            self._knocked_at = now
            self._knock_at = now + min(tuning.ping_s * self._knocks, tuning.hello_s)
            if now >= self._damper.until:
                nonces = self._unused + bytes(NONCE_BYTES)
                for address in dict.fromkeys((self._hint, self.address)):
                    self._post(Packet(_OPEN, self._local.number, nonces), address)
        self.deadline = self._knock_at
        if self.state == "starting":
            self.deadline = min(self.deadline, self._heard_at + tuning.dead_s)

    def _time_out(self, now: float) -> None:
        self._damper.flapped(self._local.tuning, now)
        self.leave(now)  # if only its direction is broken, the neighbour learns it at once

    def _end(self, now: float, *, mutual: bool) -> None:
        assert self.channel
        link, self.channel, self.state = self.channel.link, None, "down"
        link.up, self.session = False, None
        self._knocks, self._knock_at, self.deadline = 0, now, now
        self._called_at = -math.inf
        self._local.ended(link, mutual, now)

    def _write(self, channel: Channel, kind: int, now: float) -> None:
        session = self._short if self._confirmed else self._mine + self._theirs
        self._post(channel.write(kind, self._local.number, session, now), self.address)

    def _post(self, packet: Packet, address: Address | None) -> None:
        if address is not None:
            session = packet.session
            nonces = session if isinstance(session, bytes) else self._mine + self._theirs
            datagram = self._local.keys.seal(self._outward + nonces, wire.encode(packet))
            self._local.outbox.append((address, datagram))
