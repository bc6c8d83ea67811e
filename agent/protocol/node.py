"""One node: datagrams and the time go in; datagrams, routes and the next deadline come out.

Its parts, from the wire up: the `Neighbourhood` keeps a `Link` to each neighbour that is up. The
`Optimiser` finds the best flows on those links, and `Routes` turns them into next hops that never
loop. Datagrams only note *news*, a mask of the fields that changed; the node computes on its next
poll, once for all of them.
"""

import math
import random
from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from agent.model.report import Counters, LinkState, Phase, Report
from agent.model.table import Table
from agent.protocol.budget import Budget
from agent.protocol.link import Link, Resumption, mask_of
from agent.protocol.optimiser.stages import Optimiser
from agent.protocol.routes import Routes
from agent.protocol.session.adjacency import COST_NEWS
from agent.protocol.session.auth import Keys, sender_number
from agent.protocol.session.local import Address, Datagram, Local, Mistakes
from agent.protocol.session.neighbourhood import Neighbourhood
from agent.protocol.session.paths import Segment, SegmentOf
from agent.protocol.session.wire import BadDatagram
from agent.protocol.succession import ANYONE, Heir, Past
from agent.protocol.tuning import ADOPT_WAIT_RTTS, MAX_PACE_S, MIN_RTT_S, PACE_RTTS, Tuning

_ROUTE_NEWS = mask_of("routes")
_FLOW_NEWS = mask_of("minsum", "prices", "flows", "pushes", "demand", "closed", "quality")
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
        past: Past | None = None,
    ) -> None:
        """Without a `past`, the node takes its last start to have crashed just now."""
        self.table = table
        self.routes: Mapping[str, int] = {}  # next hop: weight; a new object after each change
        self.changes = 0  # grows when `report()` would differ in more than its counters
        self.dropped: Counter[str] = Counter()
        self.deadline = now
        self._tuning = tuning
        number = sender_number(table.id)
        self._local = Local(table.id, number, Keys(keys), tuning, rng, Mistakes(tuning))
        self._neighbourhood = Neighbourhood(self._local, self._opened, self._ended, now)
        self._adjacencies = self._neighbourhood.adjacencies
        self._optimiser = Optimiser(table.settings, tuning, rng)
        self._routes = Routes(table.id, tuning)
        self._boot = rng.randbytes(8).hex()
        self._withdrawn = False
        self._away_s = 0.0
        self._news = 0  # mask of the fields that changed since the last computation
        self._flow_news_at = math.inf  # since when the optimiser has had news waiting
        self._budget = Budget(tuning.control_rate, tuning, now) if tuning.control_rate else None
        self._compute_after = now
        self._next: Mapping[Link, int] = {}  # what the routes will want at `_adopt_at`
        self._adopt_at = math.inf
        self._datagrams = self._bytes = self._largest = self._received = 0
        self._past = past = past or Past(None, tuning.quarantine_s)
        anyone = [ANYONE] if table.discover else [neighbour.id for neighbour in table.neighbours]
        heir = Heir(now + tuning.frozen_s) if past.inherited else None
        self._routes.restarted(
            anyone if past.believers is None else past.believers, now + past.wait_s, heir
        )
        self.configure(table, now)

    def configure(self, table: Table, now: float) -> None:
        """Take a new table. Sessions and flows that it still allows are kept."""
        self.table = table
        self._optimiser.configure(table.settings)
        self._neighbourhood.configure(table, now)
        self._note(_ALL_NEWS)

    def locate(self, neighbour: str, address: Address) -> None:
        """Say where to call a neighbour. One that calls from elsewhere is answered there."""
        adjacency = self._adjacencies.get(neighbour)
        if adjacency and adjacency.handshake.locate(address):
            adjacency.call_now(-math.inf)
            self.deadline = min(self.deadline, max(adjacency.deadline, self._compute_after))

    def attach(self, segments: Sequence[Segment], segment_of: SegmentOf, now: float) -> None:
        """Look for neighbours on these segments, instead of the last ones."""
        self._neighbourhood.attach(segments, segment_of, now)
        self.deadline = now

    def sever(self, lost: Callable[[Address], bool], now: float) -> None:
        """Some addresses are known to be out of reach, so there is no timeout to wait for."""
        self._neighbourhood.sever(lost, now)
        self._note(COST_NEWS)

    def recall(self, now: float) -> None:
        """A link has come up, so call at once whoever is down."""
        for adjacency in self._adjacencies.values():
            adjacency.call_now(now)
        self.deadline = now

    def rekey(self, keys: Sequence[bytes]) -> None:
        self._local.keys.replace(keys)

    def withdraw(self, withdrawn: bool, now: float) -> None:
        """Stop or resume taking other nodes' units."""
        if withdrawn != self._withdrawn:
            self._withdrawn = withdrawn
            self._note(_ALL_NEWS)

    @property
    def can_be_waited_for(self) -> bool:
        """Whether a restart would leave it a way out: its next hop must know how to wait too."""
        return self.table.settings.sink or any(link.extended for link in self._routes.hops)

    def restart(self, away_s: float) -> None:
        """Ask the neighbours to go on using this node for so long after its process has ended."""
        self._away_s = away_s
        for adjacency in self._adjacencies.values():
            adjacency.publish_restart(away_s)
        self._note(_ALL_NEWS)

    @property
    def prepared(self) -> bool:
        """Whether every neighbour has agreed to wait for the restart, or has gone round it."""
        return all(adjacency.prepared for adjacency in self._adjacencies.values())

    def depart(self, now: float) -> list[Datagram]:
        """The last datagrams before a restart. `routes` is then what the kernel may keep."""
        for adjacency in self._adjacencies.values():
            if adjacency.link and not (adjacency.prepared and adjacency.link.extended):
                adjacency.leave(now)
        self._compute(now)
        return self.poll(now) if self.routes or self.table.settings.sink else self.goodbye(now)

    def goodbye(self, now: float) -> list[Datagram]:
        """The last datagrams of a clean stop."""
        for adjacency in self._adjacencies.values():
            adjacency.leave(now)
        self.routes = {}
        return self._collect(now)

    def past(self, now: float) -> Past:
        """What the next start must allow for, if this one ends now."""
        untils = self._routes.out_of_touch(now)
        for name, adjacency in self._adjacencies.items():
            if adjacency.channel:
                untils[name] = now + adjacency.quarantine_s(now)
        wait_s = max(untils.values(), default=now) - now + self._away_s
        return Past(None if ANYONE in untils else frozenset(untils), wait_s)

    def receive(self, data: bytes, source: Address, now: float) -> bool:
        """Take in a datagram. A bad one is counted, changes no session, and gives False."""
        neighbourhood, good = self._neighbourhood, True
        try:
            if news := neighbourhood.receive(data, source, now):
                self._optimiser.heard(news)
                self._note(news)
            self._received += 1
        except BadDatagram as error:
            self.dropped[error.args[0]] += 1
            good = False
        if self._local.mistakes.changed:
            self.deadline = now
        elif good or neighbourhood.deadline < self.deadline:
            self.deadline = min(neighbourhood.deadline, self._compute_at())
        return good

    def poll(self, now: float) -> list[Datagram]:
        """Compute once and send once. Call it when `deadline` has come."""
        neighbourhood, mistakes = self._neighbourhood, self._local.mistakes
        if neighbourhood.expire(now):
            self._note(_ALL_NEWS)
        computed = now >= self._compute_at()
        if computed:
            self._compute(now)
        neighbourhood.send(now, computed=computed)
        if mistakes.changed:
            mistakes.changed = False
            self.changes += 1
        datagrams = self._collect(now)
        self.deadline = min(neighbourhood.deadline, self._compute_at())
        return datagrams

    def link(self, neighbour: str) -> Link | None:
        adjacency = self._adjacencies.get(neighbour)
        return adjacency.link if adjacency else None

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
    def frozen(self) -> bool:
        """Whether the kernel keeps all the next hops that it inherited, whatever `routes` says."""
        return self._routes.resumption == Resumption.FROZEN

    @property
    def phase(self) -> Phase:
        if not self._optimiser.improving:
            return "negotiating"
        busy = self._news or min(self._flow_news_at, self._adopt_at) < math.inf
        return (
            "settled"
            if not busy and self._optimiser.proven and self._routes.steady
            else "improving"
        )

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
        describe = self._neighbourhood.describe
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
            neighbours={name: describe(adjacency) for name, adjacency in self._adjacencies.items()},
            counters=self.counters(),
            mistakes=self._local.mistakes.texts,
            settings=settings if self.table.discover else None,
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

    def _opened(self, link: Link, previous: Link | None, now: float) -> None:
        adjacency, inherited = self._adjacencies[link.name], self._past.inherited
        adjacency.publish_restart(self._away_s)
        self._optimiser.opened(link)
        self._routes.opened(link, previous, inherited(adjacency.address) if inherited else 0, now)
        self._note(_ALL_NEWS)

    def _ended(self, link: Link, quarantine_s: float, now: float) -> None:
        self._optimiser.ended(link)
        self._routes.ended(link, quarantine_s, now)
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
        return min(self._step_at(), self._routes.deadline, self._adopt_at)

    def _step_at(self) -> float:
        """When the optimiser next has something to do, and may."""
        due_at = min(self._flow_news_at, self._optimiser.deadline)
        return max(due_at, self._budget.ready_at) if self._budget else due_at

    def _compute(self, now: float) -> None:
        news, self._news = self._news, 0
        self.changes += 1
        channels = [a.channel for a in self._adjacencies.values() if a.channel]
        rtt_s = sum([c.rtt_s for c in channels]) / len(channels) if channels else MIN_RTT_S
        self._compute_after = now + min(PACE_RTTS * rtt_s, MAX_PACE_S)
        if news & COST_NEWS:
            self._neighbourhood.cost_links()
        if news == _ALL_NEWS:
            self._routes.close(not self.accepting, restarting=self._away_s > 0)
        if news & _FLOW_NEWS:
            self._flow_news_at = min(self._flow_news_at, now)
        if now >= self._step_at():
            self._update_flows(now, rtt_s, sum([c.lag_s for c in channels]) / (len(channels) or 1))
        elif self._flow_news_at < math.inf:
            self._routes.prolong_grace(self._step_at())
        if now >= self._adopt_at:
            self._adopt_at, self._routes.wanted = math.inf, self._next
            news |= _ROUTE_NEWS
        if news & _ROUTE_NEWS or now >= self._routes.deadline:
            self._routes.update(now, sink=self.table.settings.sink)
            routes = {link.name: weight for link, weight in self._routes.hops.items()}
            if routes != self.routes:
                self.routes = routes
            self._local.stranded = not (routes or self.table.settings.sink)

    def _update_flows(self, now: float, rtt_s: float, lag_s: float) -> None:
        optimiser = self._optimiser
        if self._budget:
            self._budget.stepped(min(self._flow_news_at, optimiser.deadline), now)
            rtt_s += 2 * self._budget.wait_s
        self._flow_news_at = math.inf
        complete = optimiser.improving or self._neighbourhood.complete
        optimiser.update(now, rtt_s, lag_s, complete=complete)
        if optimiser.waits:  # nothing was said, so its next round need not be put off
            self._compute_after = now
        self._routes.prolong_grace(now)
        if not optimiser.improving:
            if optimiser.plan is not self._next and optimiser.plan:
                self._next, self._adopt_at = optimiser.plan, now
        elif (wanted := self._wanted()) == self._routes.wanted:
            self._adopt_at = math.inf
        elif wanted != self._next or self._adopt_at == math.inf:
            # Routes follow the flows once those have been still for a moment.
            self._next, self._adopt_at = wanted, now + ADOPT_WAIT_RTTS * (rtt_s + lag_s)

    def _wanted(self) -> dict[Link, int]:
        return self._optimiser.next_hops(next(iter(self._routes.wanted), None))

    def _collect(self, now: float) -> list[Datagram]:
        datagrams, self._local.outbox = self._local.outbox, []
        if datagrams:
            sizes = [len(data) for _, data in datagrams]
            self._datagrams += len(sizes)
            self._bytes += sum(sizes)
            self._largest = max(self._largest, *sizes)
            if self._budget:
                self._budget.spend(sum(sizes), now)
        return datagrams
