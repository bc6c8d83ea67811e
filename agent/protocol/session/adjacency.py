"""One neighbour: the session with it, and noticing when it is gone.

Each end times the other out by the *other's* hello interval, so how long a neighbour may go on
routing through a node depends on that node's own interval alone.

A silent neighbour is pinged. On a link known to lose much, the pings go in ever more copies, and an
answer goes in as many as the ping shows to have been missed in a row. So a link that delivers one
datagram in seven stays up, and a dead one is noticed as soon as any other.

A neighbour that announces a restart is *away*: its kernel forwards, and its silence is no fault
for the time that it named. A handshake from a second address comes from a *rival*. That is the
neighbour itself, restarted elsewhere, unless the first address still answers.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Protocol

from agent.model.report import LinkState
from agent.protocol.link import FIELDS, FIRST_FIELDS, W_SCALE, Link, mask_of
from agent.protocol.plc.costs import link_cost
from agent.protocol.session import wire
from agent.protocol.session.auth import direction
from agent.protocol.session.channel import Channel
from agent.protocol.session.handshake import Caller, Handshake
from agent.protocol.session.local import Address, Local, host_of
from agent.protocol.session.quality import Delivery
from agent.protocol.session.wire import NONCE_BYTES, BadDatagram, Kind, Packet
from agent.protocol.tuning import (
    CONTEST_PINGS,
    MAX_COPIES,
    ORDINARY_MISSES,
    PINGS_A_COPY,
    W_PATIENCE_HELLOS,
)

COST_NEWS = mask_of("quality")
_ROUTE_NEWS = mask_of("routes")
_TIMING = mask_of("hello_ms", "away_ms")
_FIELDS = FIELDS.index("fields")
_OPEN, _ANSWER, _DATA, _PING, _BYE, _MOVE = range(6)  # an enum's members are slow to look up
_UNCOSTED = link_cost((), 1)


class Watcher(Protocol):
    def opened(self, adjacency: "Adjacency", link: Link, previous: Link | None, now: float) -> None:
        """`previous` is the link that it replaces, if its rank may be presumed for a moment."""

    def ended(self, link: Link, quarantine_s: float, now: float) -> None:
        """The neighbour may go on believing what it was told for `quarantine_s`."""


class _Rival(NamedTuple):
    caller: Caller
    ping: int  # the counter that the first address must acknowledge
    wins_at: float


class Adjacency:
    def __init__(self, local: Local, watcher: Watcher, name: str, now: float) -> None:
        self.name = name
        self.state: LinkState = "starting"
        self.channel: Channel | None = None
        self.session: bytes | None = None  # the same at both ends, while there is a channel
        self.address: Address | None = None  # where the last session was
        self.spare: Address | None = None  # another link to the neighbour, if this one fails
        self.handshake = Handshake(local, name, now)
        self.delivery = Delivery()
        self.pace = local.tuning  # the timers, at the neighbour's hello interval
        self.heard_at = self.deadline = now
        self._local = local
        self._watcher = watcher
        self._inward = direction(name, local.name)
        self._mine = self._theirs = b""
        self._short = 0  # stands for the nonces in a header
        self._patience_s = local.tuning.dead_s
        self._dead_at = now + self._patience_s
        self._ping_after = now
        self._copies = 0  # of the answer to a ping
        self._moving_to: Address | None = None
        self._rival: _Rival | None = None
        self._rival_seen_at = -math.inf
        self._hellos_apart = 0  # for which the two ends have differed in w

    @property
    def link(self) -> Link | None:
        return self.channel.link if self.channel else None

    @property
    def prepared(self) -> bool:
        """Whether the neighbour is ready for this node's restart."""
        if self.channel is None:
            return True
        link = self.channel.link
        return self.channel.delivered("away_ms") if link.extended else link.heard.routes.released

    def quarantine_s(self, now: float) -> float:
        """How long the neighbour would go on routing through this node, if left unannounced."""
        # The kernel of a dead neighbour forwards until all *its* neighbours have timed it out.
        seconds = max(self._local.tuning.quarantine_s, self.pace.quarantine_s)
        return seconds + max(0.0, self._dead_at - now) if self.link and self.link.away else seconds

    def call_now(self, now: float) -> None:
        if self.channel is None:
            self.handshake.start_calling(now)
            self.deadline = now

    def receive(self, packet: Packet, data: bytes, source: Address, now: float) -> int:
        """Returns the mask of the fields that changed."""
        # After a pause the socket holds old datagrams, which must not revive the session.
        if self.channel and now >= self._dead_at:
            self.fail(now)
        kind, nonces = packet.kind, packet.session
        present = self._theirs + self._mine
        if self.channel and nonces == self._short:
            nonces = present
        elif isinstance(nonces, int):
            raise BadDatagram("no-session")
        if not self._local.keys.verify(self._inward + nonces, data):
            raise BadDatagram("bad-mac")
        values = wire.check_values(packet) if packet.mask else []
        if kind == _OPEN:
            if nonces[:NONCE_BYTES] != self._theirs:
                self.handshake.answer(packet, nonces[:NONCE_BYTES], source, now)
            self.handshake.called_at = self.deadline = now
        elif self.channel is None or nonces != present:
            fields = packet.counter if kind == _ANSWER else dict(values).get(_FIELDS, 0)
            self._admit(self.handshake.prove(kind, nonces, fields, source, now), now)
        channel = self.channel
        if channel is None or kind < _DATA:
            return 0

        link, advance = channel.link, packet.counter - channel.highest
        changed = channel.read(packet, values, now)
        if not link.confirmed:
            link.confirmed, changed = True, changed | _ROUTE_NEWS | _TIMING
        if changed & _TIMING:
            self._take_timing(link)
        if self._local.tuning.measure_etx and not link.multicast:
            self.delivery.arrived(advance)
        if source != self.address and advance > 0 and (kind == _MOVE or source == self._moving_to):
            self.address, self._moving_to, changed = source, None, changed | COST_NEWS
        if self._rival and packet.ack >= self._rival.ping:
            self._refuse(self._rival.caller, now)
        if kind == _BYE:
            self._part(link, now)
        else:
            if kind != _DATA or channel.silent:
                channel.ack_at = now
                self._copies = min(channel.counter - packet.ack - ORDINARY_MISSES, MAX_COPIES)
            self.alive(channel, now)
        return changed

    def alive(self, channel: Channel, now: float) -> None:
        """The neighbour has shown that it is still in this session."""
        if now < self._dead_at:
            self.heard_at, self._dead_at = now, now + self._patience_s
            self._schedule(channel)

    def publish_quality(self) -> int:
        """Tell the neighbour how well it is heard. Returns the mask of what that changes."""
        if self.channel is None or self.channel.link.said.session.quality == self.delivery.percent:
            return 0
        self.channel.link.said.session.quality = self.delivery.percent
        return COST_NEWS

    def publish_w(self) -> None:
        if link := self.link:
            link.said.session.w = round(self._local.w * W_SCALE)

    def publish_restart(self, away_s: float) -> None:
        if link := self.link:
            link.said.session.away_ms = round(1000 * away_s)

    def move(self, address: Address, now: float, *, at_once: bool = False) -> None:
        """Carry on over another link: once the neighbour answers there, or `at_once`."""
        if self.channel:
            self._moving_to = address
            self.channel.stage()
            self._write(self.channel, _MOVE, address, now)
            self._schedule(self.channel)
            if at_once:
                self.address = address

    def expire(self, now: float) -> None:
        """Bring `state` up to date."""
        if self.channel and now >= self._dead_at:
            self.fail(now)
        if self._rival and now >= self._rival.wins_at:
            self._open(self._rival.caller, now)
        if self.channel or (self.state == "starting" and now < self._dead_at):
            return
        if now < self.handshake.damper.until:
            self.state = "damped"
        else:
            self.state = "one-way" if now < self.handshake.called_at + self.pace.dead_s else "down"

    def send(self, now: float, *, hello: bool) -> None:
        """Post whatever is due."""
        channel, handshake = self.channel, self.handshake
        handshake.answers = 0
        if channel is None:
            if now >= handshake.call_at:
                handshake.call(self.address, now)
            self.deadline = handshake.call_at
            if self.state == "starting":
                self.deadline = min(self.deadline, self._dead_at)
            return
        if hello:
            self._compare_w(channel.link, now)
            hello = not channel.link.multicast
        news, due = channel.stage(), now >= self.deadline
        if not (news or hello or due):
            return
        pinged = due and now >= self._ping_at(channel.link) and self._ping(channel, now)
        if not pinged and (news or hello or now >= min(channel.ack_at, channel.repeat_at)):
            for _ in range(max(self._copies, channel.copies)):
                self._write(channel, _DATA, self.address, now)
        self._copies = 0
        self._schedule(channel)

    def fail(self, now: float) -> None:
        self.handshake.damper.flapped(self._local.tuning, now)
        self.leave(now)  # if only its direction is broken, the neighbour learns it at once

    def leave(self, now: float) -> None:
        if self.channel:
            self.channel.stage()
            self._write(self.channel, _BYE, self.address, now)
            self._end(now, mutual=False)

    def _admit(self, caller: Caller, now: float) -> None:
        channel, tuning = self.channel, self._local.tuning
        if channel is None or caller.address == self.address or channel.link.away:
            self._open(caller, now)
            return
        if self._rival is None:
            # A rival that was refused before wins only when the session times out.
            known = now < self._rival_seen_at + tuning.mistake_s
            wait_s = math.inf if known else tuning.contest_s + 4 * channel.rtt_s
            self._rival = _Rival(caller, channel.counter + 1, now + wait_s)
            self._ping_after = self.deadline = now
        raise BadDatagram("contested")

    def _refuse(self, caller: Caller, now: float) -> None:
        self._rival, self._rival_seen_at = None, now
        self.handshake.conclude()
        text = (
            f"two hosts have the id {self.name!r}: the one at {host_of(self.address)} is used,"
            f" and the one at {host_of(caller.address)} is refused"
        )
        self._local.mistakes.note("id", self.name, text, now)
        if caller.fields > FIRST_FIELDS:
            nonces, mask = caller.mine + caller.theirs, mask_of("duplicate")
            bye = Packet(Kind.BYE, self._local.number, nonces, 1, mask=mask, values=[True])
            self.handshake.post(bye, nonces, [caller.address])

    def _part(self, link: Link, now: float) -> None:
        self._end(now, mutual=True)
        if link.heard.session.duplicate:
            self.handshake.fall_silent(now + self._local.tuning.mistake_s / 2)
            text = f"{self.name!r} refuses this node: another host has the id {self._local.name!r}"
            self._local.mistakes.note("own id", self.name, text, now)

    def _open(self, caller: Caller, now: float) -> None:
        fields = min(max(caller.fields, FIRST_FIELDS), self._local.fields)
        link = Link(self.name, _UNCOSTED, fields=fields)
        previous = self.link if link.extended else None
        if self.channel:
            self._end(now, mutual=previous is None)
        if previous is None:  # or else what is presumed lasts no longer than the old session would
            self._dead_at = now + self._local.tuning.dead_s
        self.handshake.conclude()
        self._mine, self._theirs = caller.mine, caller.theirs
        self._short = (caller.mine[0] ^ caller.theirs[0]) & 0x7F
        self.channel = Channel(link, caller.rtt_s)
        self.session = min(self._mine, self._theirs) + max(self._mine, self._theirs)
        self.state, self.address, self.pace = "up", caller.address, self._local.tuning
        self.heard_at = self._ping_after = self.deadline = now
        link.said.session.fields = len(FIELDS)
        link.said.session.hello_ms = round(1000 * self._local.tuning.hello_s)
        self.publish_w()
        for kind in "key", "own id":
            self._local.mistakes.clear(kind, self.name)
        self._watcher.opened(self, link, previous, now)

    def _end(self, now: float, *, mutual: bool) -> None:
        assert self.channel
        quarantine_s = 0.0 if mutual else self.quarantine_s(now)
        link, self.channel, self.state = self.channel.link, None, "down"
        link.up, self.session = False, None
        self._rival = self._moving_to = self.spare = None
        self.handshake.called_at = -math.inf
        self.call_now(now)
        self._local.mistakes.clear("w", self.name)
        self._watcher.ended(link, quarantine_s, now)

    def _take_timing(self, link: Link) -> None:
        heard, tuning = link.heard.session, self._local.tuning
        differs = link.extended and heard.hello_ms != link.said.session.hello_ms
        self.pace = replace(tuning, hello_s=heard.hello_ms / 1000) if differs else tuning
        self._patience_s = max(self.pace.dead_s, heard.away_ms / 1000)

    def _compare_w(self, link: Link, now: float) -> None:
        mine, theirs = link.said.session.w, link.heard.session.w
        if mine != theirs and link.extended and link.confirmed:
            self._hellos_apart += 1
            if self._hellos_apart >= W_PATIENCE_HELLOS:
                text = (
                    f"{self.name!r} has w = {theirs / W_SCALE:g} and this node has"
                    f" {mine / W_SCALE:g}, so the routes are optimal for neither"
                )
                self._local.mistakes.note("w", self.name, text, now)
        elif self._hellos_apart:
            self._hellos_apart = 0
            self._local.mistakes.clear("w", self.name)

    def _ping(self, channel: Channel, now: float) -> bool:
        """Returns whether that sent a datagram of the session."""
        pause_s = self.pace.ping_s
        if self._rival:
            pause_s = min(pause_s, self._local.tuning.contest_s / CONTEST_PINGS)
        elif channel.link.away:  # its next process may not know where this node is
            pause_s = self.pace.hello_s / 2
        self._ping_after = now + max(pause_s, channel.rtt_s / 2)
        if channel.link.away:
            self.handshake.call(self.address, now)
            return False
        # The first datagram of a session needs no hurried reply: one is on its way anyhow.
        kind = _PING if now > self.heard_at or self._rival else _DATA
        pings = (now - self.heard_at - self.pace.suspect_s * channel.link.confirmed) / pause_s
        copies = 1 + int(max(pings, 0) / PINGS_A_COPY)
        for _ in range(min(copies, round(channel.tries), MAX_COPIES)):
            self._write(channel, kind, self.address, now)
        if self.spare is not None and now > self.heard_at + self.pace.switch_s:
            self.move(self.spare, now)
        return True

    def _ping_at(self, link: Link) -> float:
        suspect_at = self.heard_at + self.pace.suspect_s
        trusted = link.confirmed and not self._rival
        return suspect_at if trusted and suspect_at > self._ping_after else self._ping_after

    def _schedule(self, channel: Channel) -> None:
        due = min(self._ping_at(channel.link), self._dead_at, channel.ack_at, channel.repeat_at)
        self.deadline = min(due, self._rival.wins_at) if self._rival else due

    def _write(self, channel: Channel, kind: int, address: Address | None, now: float) -> None:
        nonces = self._mine + self._theirs
        session = self._short if channel.link.confirmed else nonces
        packet = channel.write(kind, self._local.number, session, now)
        self.handshake.post(packet, nonces, (address,))
