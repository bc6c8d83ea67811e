"""One node: datagrams and the time go in; datagrams, routes and the next deadline come out.

Its parts, from the wire up: an `Adjacency` for each neighbour keeps a `Link` while it is up. The
`Optimiser` finds the best flows on those links, and `Routes` turns them into next hops that never
loop. Datagrams only note *news*, a mask of the fields that changed; the node computes on its next
poll, once for all of them.
"""

import math
import random
from collections import Counter
from collections.abc import Mapping, Sequence
from hashlib import blake2s

from agent.model.report import Counters, LinkState, NeighbourReport, Phase, Report
from agent.model.table import Table
from agent.protocol.link import Link, Statement, mask_of, values_of
from agent.protocol.optimiser.stages import Optimiser
from agent.protocol.plc.costs import link_cost
from agent.protocol.routes import Routes
from agent.protocol.session import wire
from agent.protocol.session.adjacency import Address, Adjacency, Datagram, Local
from agent.protocol.session.auth import Keys, sender_number
from agent.protocol.session.wire import BadDatagram
from agent.protocol.tuning import ADOPT_WAIT_RTTS, MAX_PACE_S, MIN_RTT_S, PACE_RTTS, Tuning

_ROUTE_NEWS = mask_of("routes")
_FLOW_NEWS = ~mask_of("rank", "raises", "accepted", "released")
_QUALITY_NEWS = mask_of("quality")
_ROUND_NEWS = mask_of("round")
_ALL_NEWS = -1


class Node:
    def __init__(
        self,
        table: Table,
        *,
        keys: Sequence[bytes],
        tuning: Tuning,
        rng: random.Random,
        now: float,
    ) -> None:
        self.table = table
        self.routes: Mapping[str, int] = {}  # next hop: weight; a new object after each change
        self.changes = 0  # grows when `report()` would differ in more than its counters
        self.dropped: Counter[str] = Counter()
        self.deadline = now
        self._tuning = tuning
        number = sender_number(table.id)
        self._local = Local(
            table.id, number, Keys(keys), tuning, rng, [], self._opened, self._ended
        )
        self._adjacencies: dict[str, Adjacency] = {}
        self._by_number: dict[int, list[Adjacency]] = {}
        self._optimiser = Optimiser(table.settings, rng)
        self._routes = Routes(table.id, tuning)
        self._boot = rng.randbytes(8).hex()
        self._withdrawn = False
        self._news = 0  # mask of the fields that changed since the last computation
        self._compute_after = now
        self._adopt_at = math.inf
        self._hello_at = now + tuning.hello_s * rng.uniform(0.5, 1)
        self._datagrams = self._bytes = self._largest = self._received = 0
        self._routes.restarted((neighbour.id for neighbour in table.neighbours), now)
        self.configure(table, now)

    def configure(self, table: Table, now: float) -> None:
        """Take a new table. Sessions and flows that it still allows are kept."""
        self.table = table
        self._optimiser.configure(table.settings)
        old, self._adjacencies, self._by_number = self._adjacencies, {}, {}
        for neighbour in table.neighbours:
            name = neighbour.id
            adjacency = old.pop(name, None) or Adjacency(self._local, name, link_cost((), 1), now)
            self._adjacencies[name] = adjacency
            self._by_number.setdefault(sender_number(name), []).append(adjacency)
        for adjacency in old.values():
            adjacency.leave(now)
        self._cost_links()
        self._note(_ALL_NEWS)

    def locate(self, neighbour: str, address: Address) -> None:
        """Say where to call a neighbour. One that calls from elsewhere is answered there."""
        if adjacency := self._adjacencies.get(neighbour):
            adjacency.locate(address)
            self.deadline = min(self.deadline, max(adjacency.deadline, self._compute_after))

    def rekey(self, keys: Sequence[bytes]) -> None:
        self._local.keys.replace(keys)

    def withdraw(self, withdrawn: bool, now: float) -> None:
        """Stop or resume taking other nodes' units."""
        if withdrawn != self._withdrawn:
            self._withdrawn = withdrawn
            self._note(_ALL_NEWS)

    def goodbye(self, now: float) -> list[Datagram]:
        """The last datagrams of a clean stop."""
        for adjacency in self._adjacencies.values():
            adjacency.leave(now)
        self.routes = {}
        return self._collect()

    def receive(self, data: bytes, source: Address, now: float) -> None:
        """Take in a datagram. A bad one is counted and changes nothing."""
        try:
            packet = wire.decode(data)
            candidates = self._by_number.get(packet.sender)
            if candidates is None:
                raise BadDatagram("unknown-sender")
            for adjacency in candidates:  # more than one only if two names hash alike
                was_next = adjacency.deadline == self.deadline
                try:
                    news = adjacency.receive(packet, data, source, now)
                    break
                except BadDatagram:
                    if adjacency is candidates[-1]:
                        raise
        except BadDatagram as error:
            self.dropped[error.args[0]] += 1
            return
        self._received += 1
        if news := news | adjacency.publish_quality():
            self._optimiser.heard(news)
            self._note(news)
        if adjacency.deadline < self.deadline:
            self.deadline = adjacency.deadline
        elif was_next and not self._news:  # a hello came in time, so there is no need to wake
            deadlines = [other.deadline for other in self._adjacencies.values()]
            self.deadline = min(self._hello_at, self._compute_at(), *deadlines)

    def poll(self, now: float) -> list[Datagram]:
        """Compute once and send once. Call it when `deadline` has come."""
        adjacencies = self._adjacencies.values()
        for adjacency in adjacencies:
            if now >= adjacency.deadline:
                before = adjacency.state
                adjacency.expire(now)
                if adjacency.state != before:
                    self._note(_ALL_NEWS)
        computed = now >= self._compute_at()
        if computed:
            self._compute(now)
        hello = now >= self._hello_at
        if hello:
            self._hello_at = now + self._tuning.hello_s
        deadline = min(self._hello_at, self._compute_at())
        for adjacency in adjacencies:
            if computed or hello or now >= adjacency.deadline:
                adjacency.send(now, hello=hello)
            if adjacency.deadline < deadline:
                deadline = adjacency.deadline
        self.deadline = deadline
        return self._collect()

    def address(self, neighbour: str) -> Address | None:
        adjacency = self._adjacencies.get(neighbour)
        return adjacency.address if adjacency and adjacency.channel else None

    def session(self, neighbour: str) -> bytes | None:
        """A random id that both ends share while the neighbour is up."""
        adjacency = self._adjacencies.get(neighbour)
        return adjacency.session if adjacency else None

    def neighbour_states(self) -> dict[str, LinkState]:
        return {name: adjacency.state for name, adjacency in self._adjacencies.items()}

    @property
    def accepting(self) -> bool:
        settings = self.table.settings
        return not (self._withdrawn or settings.drained or settings.capacity == 0)

    @property
    def relied_on(self) -> bool:
        """Whether a neighbour may still route through this node."""
        return self._routes.relied_on

    @property
    def phase(self) -> Phase:
        if not self._optimiser.improving:
            return "negotiating"
        busy = self._news or self._adopt_at < math.inf or not self._optimiser.proven
        return "improving" if busy or not self._routes.steady else "settled"

    @property
    def flows(self) -> dict[str, int]:
        return self._optimiser.flows

    def check(self) -> None:
        """Assert the invariants of every part. The simulator calls this after each poll."""
        for adjacency in self._adjacencies.values():
            if adjacency.channel:
                adjacency.channel.check()
        self._optimiser.check()
        if not self._news:
            self._routes.check()

    def report(self) -> Report:
        optimiser, settings = self._optimiser, self.table.settings
        return Report(
            id=self.table.id,
            boot=self._boot,
            revision=self.table.revision,
            phase=self.phase,
            sink=settings.sink,
            accepting=self.accepting,
            rate=0 if settings.sink else settings.rate,
            load=optimiser.load,
            unrouted=optimiser.unrouted,
            price=optimiser.price,
            routes=dict(self.routes),
            neighbours={name: self._describe(a) for name, a in self._adjacencies.items()},
            counters=self.counters(),
        )

    def counters(self) -> Counters:
        return Counters(
            datagrams=self._datagrams,
            bytes=self._bytes,
            largest_datagram=self._largest,
            received=self._received,
            pushes=self._optimiser.pushes,
            dropped=dict(self.dropped),
        )

    def _describe(self, adjacency: Adjacency) -> NeighbourReport:
        if adjacency.channel is None:
            return NeighbourReport(state=adjacency.state)
        link, session = adjacency.channel.link, adjacency.session
        return NeighbourReport(
            state="up",
            flow_out=link.flow_out,
            flow_in=link.flow_in,
            etx=_etx(link) if self._tuning.measure_etx else None,
            said=_digest(session, link.said, link.fields),
            heard=_digest(session, link.heard, link.fields),
        )

    def _opened(self, link: Link) -> None:
        self._optimiser.opened(link)
        self._routes.opened(link)
        self._note(_ALL_NEWS)

    def _ended(self, link: Link, mutual: bool, now: float) -> None:
        self._optimiser.ended(link)
        self._routes.ended(link, mutual, now)
        # Not paced: the neighbour may already count on this node no longer routing through it.
        self._compute_after = min(self._compute_after, now)
        self._note(_ALL_NEWS)

    def _note(self, news: int) -> None:
        self._news |= news
        self.changes += 1
        if self._compute_after < self.deadline:
            self.deadline = self._compute_after

    def _compute_at(self) -> float:
        if self._news:
            return self._compute_after
        return min(self._optimiser.deadline, self._routes.deadline, self._adopt_at)

    def _compute(self, now: float) -> None:
        news, self._news = self._news, 0
        self.changes += 1
        rtts = [a.channel.rtt_s for a in self._adjacencies.values() if a.channel]
        rtt_s = sum(rtts) / len(rtts) if rtts else MIN_RTT_S
        self._compute_after = now + min(PACE_RTTS * rtt_s, MAX_PACE_S)
        if news & _QUALITY_NEWS and self._tuning.measure_etx:
            self._cost_links()
        if news == _ALL_NEWS:
            self._routes.close(not self.accepting)
        if news & _FLOW_NEWS or now >= self._optimiser.deadline:
            self._update_flows(now, rtt_s)
        if now >= self._adopt_at:
            self._adopt_at, self._routes.wanted = math.inf, self._wanted()
            news |= _ROUTE_NEWS
        if news & _ROUTE_NEWS or now >= self._routes.deadline:
            self._routes.update(now, sink=self.table.settings.sink)
            routes = {link.name: weight for link, weight in self._routes.hops.items()}
            if routes != self.routes:
                self.routes = routes

    def _update_flows(self, now: float, rtt_s: float) -> None:
        optimiser = self._optimiser
        complete = optimiser.improving or all(
            adjacency.state != "starting" for adjacency in self._adjacencies.values()
        )
        optimiser.update(now, rtt_s, complete=complete)
        if optimiser.behind:
            self._news |= _ROUND_NEWS
        if not optimiser.improving:
            return
        self._routes.prolong_grace(now)
        # Routes follow the flows once those have been still for a moment.
        stale = self._wanted() != self._routes.wanted
        self._adopt_at = now + ADOPT_WAIT_RTTS * rtt_s if stale else math.inf

    def _wanted(self) -> dict[Link, int]:
        return self._optimiser.next_hops(next(iter(self._routes.wanted), None))

    def _cost_links(self) -> None:
        share = 1 - self.table.settings.w
        for neighbour in self.table.neighbours:
            adjacency = self._adjacencies[neighbour.id]
            link = adjacency.channel.link if adjacency.channel else None
            etx = _etx(link) if link and self._tuning.measure_etx else 1.0
            adjacency.cost = link_cost(neighbour.lanes, share * etx)
            if link:
                link.cost = adjacency.cost

    def _collect(self) -> list[Datagram]:
        datagrams, self._local.outbox = self._local.outbox, []
        if datagrams:
            sizes = [len(data) for _, data in datagrams]
            self._datagrams += len(sizes)
            self._bytes += sum(sizes)
            self._largest = max(self._largest, *sizes)
        return datagrams


def _etx(link: Link) -> float:
    return 10_000 / (link.said.session.quality * link.heard.session.quality)


def _digest(session: bytes | None, state: Statement, fields: int) -> str:
    return blake2s(wire.pack((session, *values_of(state)[:fields])), digest_size=8).hexdigest()
