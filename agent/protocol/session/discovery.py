"""Finding neighbours by multicast, and one hello for all of them.

An INTRO gives a node's name. It only suggests whom to call: the handshake decides, so a recorded
one costs a few datagrams and leaves nothing behind. A node sends some when an interface comes up,
and one to whoever sends a hello that it cannot place.

A HELLO has a bit, the *slot*, for each session that its sender is in. The session's *beacon* tells
the other end which bit, and the random *boot* without which the MAC cannot be checked.

Invariants:
- A hello proves a session alive only if it was made during that session, is the newest, and came
  by the link that the session uses. So it proves what a unicast hello would.
- A slot is not given out again until the neighbour that had it must have timed out.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import count

from agent.protocol.link import Beacon, Link
from agent.protocol.session import wire
from agent.protocol.session.adjacency import Adjacency
from agent.protocol.session.auth import direction
from agent.protocol.session.local import Address, Local, host_of
from agent.protocol.session.paths import Paths, Segment, SegmentOf
from agent.protocol.session.wire import MAX_SLOTS, NONCE_BYTES, BadDatagram, Hello, Intro
from agent.protocol.tuning import MAX_INTROS, PATH_HELLOS, PATH_HYSTERESIS

_INTRO_CONTEXT = direction("", "")  # no node has an empty name


class Discovery:
    def __init__(self, local: Local) -> None:
        self.segment_of: SegmentOf = lambda address: None
        self.intro_at = math.inf
        self._local = local
        self._boot = local.rng.randbytes(NONCE_BYTES)
        self._context = direction(local.name, "") + self._boot
        self._counter = 0
        self._segments: Sequence[Segment] = ()
        self._new: set[Address] = set()  # groups that are still sent INTROs
        self._intro_pause_s = 0.0
        self._intros = 0  # sent to single nodes since the last hello
        self._slots = 0
        self._resting: dict[int, float] = {}  # slot: until
        self._paths: dict[str, Paths] = {}

    def attach(self, segments: Sequence[Segment], segment_of: SegmentOf, now: float) -> None:
        spoken = {segment.group for segment in self._segments if not segment.fallback}
        groups = {segment.group for segment in segments if not segment.fallback}
        self._segments, self.segment_of = segments, segment_of
        self._new = (self._new & groups) | (groups - spoken)
        if groups - spoken:
            self.intro_at, self._intro_pause_s = now, self._local.tuning.ping_s

    def introduce(self, now: float) -> None:
        """Ask who is there, ever less often, until the hellos take over."""
        for segment in self._segments:
            if segment.group in self._new:
                self._post_intro(segment.group, b"")
        self.intro_at = now + self._intro_pause_s
        self._intro_pause_s *= 2
        if self._intro_pause_s > self._local.tuning.hello_s:
            self.intro_at, self._new = math.inf, set()

    def send_hello(self, adjacencies: Iterable[Adjacency]) -> None:
        local = self._local
        self._intros = 0
        self._counter += 1
        hello = wire.encode(Hello(local.number, self._counter, self._slots))
        datagram = local.keys.seal(self._context, hello)
        for segment in self._segments:
            if not segment.fallback or any(
                adjacency.channel and self.segment_of(adjacency.address) == segment
                for adjacency in adjacencies
            ):
                local.outbox.append((segment.group, datagram))

    def read_intro(self, intro: Intro, data: bytes, source: Address, now: float) -> bool:
        """Returns whether another node has introduced itself."""
        local = self._local
        if self.segment_of(source) is None:
            raise BadDatagram("off-link")
        if not local.keys.verify(_INTRO_CONTEXT, data):
            where = host_of(source)
            local.mistakes.note("key", where, f"the node at {where} has another key", now)
            raise BadDatagram("bad-mac")
        if intro.name != local.name:
            return True
        # Its own, by way of two interfaces on one link; a recording of an earlier start; or a twin.
        if intro.boot != self._boot and intro.echo == self._boot:
            text = f"the host at {host_of(source)} has the id {local.name!r} too"
            local.mistakes.note("own id", host_of(source), text, now)
        elif intro.boot != self._boot:
            self.answer(intro, source)
        return False

    def answer(self, intro: Intro, source: Address) -> None:
        if not intro.echo:
            self._send_intro(source, intro.boot)

    def ask(self, source: Address) -> None:
        if self.segment_of(source) is not None:
            self._send_intro(source, b"")

    def read_hello(
        self, adjacency: Adjacency, hello: Hello, data: bytes, source: Address, now: float
    ) -> bool:
        """Returns whether the hello is from the node that is in session with this one."""
        channel, local = adjacency.channel, self._local
        beacon = channel.link.heard.discovery.beacon if channel else None
        paths = self._paths.get(adjacency.name)
        if channel is None or beacon is None or paths is None:
            return False
        if not local.keys.verify(paths.context + beacon.boot, data):
            return False
        if paths.beacon != beacon:
            paths.restart(beacon)
        path = paths.heard(source, hello.counter, now, measure=local.tuning.measure_etx)
        if source == adjacency.address:
            adjacency.delivery, path.reverse = path.delivery, channel.link.heard.session.quality
            if hello.slots >> beacon.slot & 1:
                adjacency.alive(channel, now)
        else:
            self._compare(adjacency, paths, now)
        return True

    def spare(self, adjacency: Adjacency, now: float) -> Address | None:
        """The best other link to a neighbour."""
        paths = self._paths.get(adjacency.name)
        costs = paths.costs(self.segment_of, now - adjacency.pace.dead_s) if paths else {}
        costs.pop(adjacency.address, None)
        return min(costs, key=costs.__getitem__, default=None)

    def opened(self, adjacency: Adjacency, link: Link, now: float) -> None:
        self._resting = {slot: until for slot, until in self._resting.items() if now < until}
        slot = next(k for k in count() if not self._slots >> k & 1 and k not in self._resting)
        if link.extended and self.segment_of(adjacency.address) and slot < MAX_SLOTS:
            self._slots |= 1 << slot
            self._paths.setdefault(link.name, Paths(link.name))
            link.said.discovery.beacon = Beacon(self._boot, slot, self._counter)

    def ended(self, link: Link, now: float) -> None:
        if beacon := link.said.discovery.beacon:
            self._slots &= ~(1 << beacon.slot)
            self._resting[beacon.slot] = now + self._local.tuning.quarantine_s

    def forget(self, name: str) -> None:
        self._paths.pop(name, None)

    def _compare(self, adjacency: Adjacency, paths: Paths, now: float) -> None:
        """Both ends must use one link, so only the end with the lower name looks for a better."""
        spare = adjacency.spare = self.spare(adjacency, now)
        if spare is None or adjacency.name < self._local.name:
            return
        costs = paths.costs(self.segment_of, now - 2 * adjacency.pace.dead_s)
        better = PATH_HYSTERESIS * costs[spare] < costs.get(adjacency.address, math.inf)
        if better and paths.by_address[spare].hellos >= PATH_HELLOS:
            adjacency.move(spare, now)

    def _send_intro(self, address: Address, echo: bytes) -> None:
        if self._intros < MAX_INTROS:
            self._intros += 1
            self._post_intro(address, echo)

    def _post_intro(self, address: Address, echo: bytes) -> None:
        intro = wire.encode(Intro(self._local.name, self._boot, echo))
        self._local.outbox.append((address, self._local.keys.seal(_INTRO_CONTEXT, intro)))
