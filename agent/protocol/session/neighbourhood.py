"""All of a node's sessions: who its neighbours are, whose a datagram is, and when hellos go out.

A neighbour is *listed* by the table, or *discovered*. One that has only introduced itself is a
*candidate*: it is called for a moment, and shows nowhere until a session opens.

Invariants:
- No more than MAX_DISCOVERED neighbours and MAX_CANDIDATES candidates are kept beside the table's.
- `deadline` is never later than that of any adjacency.
"""

import math
from collections.abc import Callable, Sequence
from hashlib import blake2s

from agent.model.report import NeighbourReport
from agent.model.table import Lane, Lanes, Table
from agent.protocol.link import Link, Statement, values_of
from agent.protocol.plc.costs import link_cost
from agent.protocol.session import wire
from agent.protocol.session.adjacency import Adjacency
from agent.protocol.session.auth import sender_number
from agent.protocol.session.discovery import Discovery
from agent.protocol.session.local import Address, Local
from agent.protocol.session.paths import Segment, SegmentOf
from agent.protocol.session.wire import BadDatagram, Hello, Intro, Kind, Packet
from agent.protocol.tuning import MAX_CANDIDATES, MAX_DISCOVERED


class Neighbourhood:
    def __init__(
        self,
        local: Local,
        opened: Callable[[Link, Link | None, float], None],
        ended: Callable[[Link, float, float], None],
        now: float,
    ) -> None:
        self.adjacencies: dict[str, Adjacency] = {}
        self.discovery: Discovery | None = None
        self.deadline = now
        self._local = local
        self._opened, self._ended = opened, ended
        self._table = Table(id=local.name)
        self._listed: dict[str, Lanes] = {}
        self._candidates: dict[str, Adjacency] = {}  # oldest first
        self._by_number: dict[int, list[Adjacency]] = {}
        self._hello_at = now + local.tuning.hello_s * local.rng.uniform(0.5, 1)
        self._gather_until = now + local.tuning.gather_s

    @property
    def complete(self) -> bool:
        """Whether no neighbour is still awaited."""
        if self._table.discover and self._gather_until < math.inf:
            return False
        return all(adjacency.state != "starting" for adjacency in self.adjacencies.values())

    def configure(self, table: Table, now: float) -> None:
        was_listed, self._table, self._local.w = self._listed, table, table.settings.w
        self._listed = {neighbour.id: neighbour.lanes for neighbour in table.neighbours}
        for name in [*self.adjacencies, *self._candidates]:
            if name not in self._listed and (name in was_listed or not table.discover):
                self._remove(name, now)
        for name in self._listed:
            if name in self._candidates:
                self.adjacencies[name] = self._candidates.pop(name)
            elif name not in self.adjacencies:
                self.adjacencies[name] = self._make(name, now)
            self.adjacencies[name].handshake.call_until = math.inf
        for adjacency in self.adjacencies.values():
            adjacency.publish_w()
        self.cost_links()
        self.deadline = now

    def attach(self, segments: Sequence[Segment], segment_of: SegmentOf, now: float) -> None:
        self.discovery = self.discovery or Discovery(self._local)
        self.discovery.attach(segments, segment_of, now)
        self.deadline = now

    def sever(self, lost: Callable[[Address], bool], now: float) -> None:
        for adjacency in self.adjacencies.values():
            if adjacency.channel and lost(adjacency.address):
                spare = self.discovery.spare(adjacency, now) if self.discovery else None
                if spare is None or lost(spare):
                    adjacency.fail(now)
                else:
                    adjacency.move(spare, now, at_once=True)
        self.deadline = now

    def receive(self, data: bytes, source: Address, now: float) -> int:
        """Returns the mask of the fields that changed, or raises BadDatagram."""
        packet = wire.decode(data)
        try:
            if isinstance(packet, Packet):
                return self._dispatch(packet, data, source, now)
            if isinstance(packet, Hello):
                return self._read_hello(packet, data, source, now)
            self._read_intro(packet, data, source, now)
            return 0
        finally:
            if self._local.outbox:
                self.deadline = now

    def expire(self, now: float) -> bool:
        """Bring the neighbours' states up to date. Returns whether any has changed."""
        changed = False
        if now >= self._gather_until:
            self._gather_until, changed = math.inf, self._table.discover
        for adjacency in self.adjacencies.values():
            if now >= adjacency.deadline:
                before = adjacency.state
                adjacency.expire(now)
                changed |= adjacency.state != before
        if now >= self._hello_at:
            self._local.mistakes.expire(now)
            changed |= self._table.discover and self._forget(now)
        return changed

    def send(self, now: float, *, computed: bool) -> None:
        """Post whatever is due. `computed`: any link may have news."""
        hello, discovery = now >= self._hello_at, self.discovery
        if hello:
            self._hello_at = now + self._local.tuning.hello_s
        if discovery and now >= discovery.intro_at:
            discovery.introduce(now)
        if discovery and hello:
            discovery.send_hello(self.adjacencies.values())
        for adjacency in self.adjacencies.values():
            if computed or hello or now >= adjacency.deadline:
                adjacency.send(now, hello=hello)
        for name, candidate in list(self._candidates.items()):
            if now >= candidate.handshake.call_until:
                self._remove(name, now)
            elif now >= candidate.deadline:
                candidate.expire(now)
                candidate.send(now, hello=False)
        self._schedule()

    def cost_links(self) -> None:
        for adjacency in self.adjacencies.values():
            if adjacency.channel:
                self._cost(adjacency, adjacency.channel.link)

    def describe(self, adjacency: Adjacency) -> NeighbourReport:
        lanes = self._lanes(adjacency) if self._table.discover else None
        link, session, tuning = adjacency.link, adjacency.session, self._local.tuning
        if link is None:
            return NeighbourReport(state=adjacency.state, lanes=lanes)
        return NeighbourReport(
            state="up",
            flow_out=link.flow_out,
            flow_in=link.flow_in,
            etx=_etx(link) if tuning.measure_etx else None,
            said=_digest(session, link.said, link.fields),
            heard=_digest(session, link.heard, link.fields),
            restarting=link.away,
            hello_s=None if adjacency.pace is tuning else adjacency.pace.hello_s,
            lanes=lanes,
        )

    def opened(self, adjacency: Adjacency, link: Link, previous: Link | None, now: float) -> None:
        if self._candidates.pop(link.name, None):
            self.adjacencies[link.name] = adjacency
        if self.discovery:
            self.discovery.opened(adjacency, link, now)
        self._cost(adjacency, link)
        self._opened(link, previous, now)

    def ended(self, link: Link, quarantine_s: float, now: float) -> None:
        if self.discovery:
            self.discovery.ended(link, now)
        if link.name not in self._listed:
            self.adjacencies[link.name].handshake.call_until = now + self._local.tuning.dead_s
        self._ended(link, quarantine_s, now)

    def _dispatch(self, packet: Packet, data: bytes, source: Address, now: float) -> int:
        claimants = self._by_number.get(packet.sender, [])  # several only if names hash alike
        for adjacency in claimants:
            before = adjacency.deadline
            try:
                if adjacency.name in self._candidates and packet.kind != Kind.OPEN:
                    self._make_room(now)
                return adjacency.receive(packet, data, source, now) | adjacency.publish_quality()
            except BadDatagram as error:
                if adjacency is claimants[-1]:
                    self._suspect_key(adjacency, packet, error, now)
                    raise
            finally:
                self._reschedule(adjacency, before)
        raise BadDatagram("unknown-sender")

    def _suspect_key(
        self, adjacency: Adjacency, packet: Packet, why: Exception, now: float
    ) -> None:
        if why.args[0] == "bad-mac" and packet.kind == Kind.OPEN and adjacency.channel is None:
            text = f"{adjacency.name!r} calls with another key, or takes this node for another"
            self._local.mistakes.note("key", adjacency.name, text, now)

    def _read_hello(self, hello: Hello, data: bytes, source: Address, now: float) -> int:
        if self.discovery:
            for adjacency in self._by_number.get(hello.sender, ()):
                before = adjacency.deadline
                if self.discovery.read_hello(adjacency, hello, data, source, now):
                    self._reschedule(adjacency, before)
                    return adjacency.publish_quality()
            self.discovery.ask(source)
        raise BadDatagram("unknown-sender")

    def _read_intro(self, intro: Intro, data: bytes, source: Address, now: float) -> None:
        if self.discovery is None:
            raise BadDatagram("unknown-sender")
        if not self.discovery.read_intro(intro, data, source, now):
            return
        adjacency = self.adjacencies.get(intro.name) or self._candidate(intro.name, now)
        link, handshake = adjacency.link, adjacency.handshake
        beacon = link.heard.discovery.beacon if link else None
        if beacon is None or beacon.boot != intro.boot:
            self.discovery.answer(intro, source)
        if link is None:
            if handshake.found(source) or now >= handshake.call_until:
                adjacency.call_now(now)
                self.deadline = now
            handshake.call_until = max(handshake.call_until, now + self._local.tuning.dead_s)

    def _candidate(self, name: str, now: float) -> Adjacency:
        if not self._table.discover:
            raise BadDatagram("unknown-sender")
        if name not in self._candidates:
            if len(self._candidates) == MAX_CANDIDATES:
                self._remove(next(iter(self._candidates)), now)
            self._candidates[name] = self._make(name, now)
            self._candidates[name].handshake.call_until = now
        return self._candidates[name]

    def _make_room(self, now: float) -> None:
        """For one more discovered neighbour, at the cost of the one that has been down longest."""
        if len(self.adjacencies) - len(self._listed) < MAX_DISCOVERED:
            return
        if gone := min(self._gone(), key=lambda adjacency: adjacency.heard_at, default=None):
            self._remove(gone.name, now)
            return
        text = f"more than {MAX_DISCOVERED} nodes are in reach, and the others are not used"
        self._local.mistakes.note("crowd", None, text, now)
        raise BadDatagram("too-many-neighbours")

    def _forget(self, now: float) -> bool:
        since = now - self._local.tuning.forget_s
        names = [adjacency.name for adjacency in self._gone() if adjacency.heard_at < since]
        for name in names:
            self._remove(name, now)
        return bool(names)

    def _gone(self) -> list[Adjacency]:
        return [a for a in self.adjacencies.values() if not (a.channel or a.name in self._listed)]

    def _make(self, name: str, now: float) -> Adjacency:
        adjacency = Adjacency(self._local, self, name, now)
        self._by_number.setdefault(sender_number(name), []).append(adjacency)
        return adjacency

    def _remove(self, name: str, now: float) -> None:
        among = self._candidates if name in self._candidates else self.adjacencies
        among[name].leave(now)
        number, adjacency = sender_number(name), among.pop(name)
        self._by_number[number] = [a for a in self._by_number[number] if a is not adjacency]
        if not self._by_number[number]:
            del self._by_number[number]
        if self.discovery:
            self.discovery.forget(name)

    def _lanes(self, adjacency: Adjacency) -> Lanes:
        lanes = self._listed.get(adjacency.name, self._table.links.get(adjacency.name))
        if lanes is not None:
            return lanes
        segment = self.discovery.segment_of(adjacency.address) if self.discovery else None
        return (Lane(cost=segment.cost) if segment else Lane(),)

    def _cost(self, adjacency: Adjacency, link: Link) -> None:
        etx = _etx(link) if self._local.tuning.measure_etx else 1.0
        link.cost = link_cost(self._lanes(adjacency), (1 - self._table.settings.w) * etx)

    def _reschedule(self, adjacency: Adjacency, before: float) -> None:
        if adjacency.deadline < self.deadline:
            self.deadline = adjacency.deadline
        elif before == self.deadline < adjacency.deadline:  # in time, so there is no need to wake
            self._schedule()

    def _schedule(self) -> None:
        deadline = min(self._hello_at, self._gather_until)
        if self.discovery:
            deadline = min(deadline, self.discovery.intro_at)
        for among in self.adjacencies, self._candidates:
            for adjacency in among.values():
                if adjacency.deadline < deadline:
                    deadline = adjacency.deadline
        self.deadline = deadline


def _etx(link: Link) -> float:
    return 10_000 / (link.said.session.quality * link.heard.session.quality)


def _digest(session: bytes | None, statement: Statement, fields: int) -> str:
    values = values_of(statement)[:fields]
    return blake2s(wire.pack((session, *values)), digest_size=8).hexdigest()
