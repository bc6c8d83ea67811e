"""Moves flow round a cycle, or from one exit to another, when that lowers the cost.

A probe follows the paths of the prices. It locks each vertex it passes and adds up true costs,
so stale prices can waste a probe but never make the flow worse. Where it closes a cycle or reaches
an exit, the units to push are fixed. That verdict travels back; each node applies it and unlocks.

A probe that meets a lock waits if its gain is the greater, and gives up if not. So there is no
deadlock, and the best probe always gets through. A push that a failure cuts short leaves units at
an inlet or a node short of them; both are ordinary states of the ledger.

The costs that a probe has added up are its *quote*: the *slope* is the cost of the first unit, and
each further one costs at most the *bend* more. A cycle's verdict brings units to the node where it
closed before it takes them away again; in between they are on *loan*, and take no exit.

Invariants:
- A vertex is locked exactly while a probe that passed it awaits its verdict.
- The ledger's loan is the sum of those probes' loans.
"""

import math
import random
from dataclasses import dataclass
from typing import NamedTuple

from agent.protocol.link import MAX_PRICE, Link, Probe, Verdict
from agent.protocol.optimiser.ledger import Ledger
from agent.protocol.optimiser.prices import Arc, Inside, Prices, Vertex
from agent.protocol.plc.costs import UNDELIVERED, UNLIMITED, Quote
from agent.protocol.tuning import FAILURES_BEFORE_RETAG, UNDELIVERED_WAIT_RTTS, retry_wait_rtts


@dataclass(slots=True, eq=False)
class _Hold:
    """A probe that has passed through this node and awaits its verdict."""

    probe: Probe  # as sent on
    came_by: Link | None  # None at its origin
    first: Vertex
    quotes: dict[Vertex, Quote]  # what it carried on reaching each vertex
    went_by: Link
    last: Vertex
    loan: int | None = None  # the units pushed, if its cycle closed here


@dataclass(slots=True)
class _Pacing:
    """When a vertex may next start a probe."""

    ready_at: float = math.inf
    not_before: float = -math.inf
    failures: int = 0


class _Arrival(NamedTuple):
    probe: Probe
    link: Link
    vertex: Vertex  # where it enters the node


class Pushes:
    def __init__(self, ledger: Ledger, prices: Prices, rng: random.Random) -> None:
        self._ledger = ledger
        self._prices = prices
        self._rng = rng
        self._inlet, self._outlet = prices.inlet, prices.outlet
        self._locks: dict[Vertex, _Hold] = {}
        self._pacing = {self._inlet: _Pacing(), self._outlet: _Pacing()}
        self.completed = 0
        self.deadline = math.inf

    @property
    def locked(self) -> bool:
        return bool(self._locks)

    @property
    def idle(self) -> bool:
        return not (
            self._locks or self._inlet.lead or self._outlet.lead or self.deadline < math.inf
        )

    def update(self, now: float, rtt_s: float) -> None:
        self._take_verdicts(now, rtt_s)
        self._reprice(now, rtt_s)
        for probe, link, vertex in self._arrivals():
            units = self._carry(probe, link, vertex, vertex.arc)
            if units is not None:
                self._answer(link, vertex, probe.serial, units)
                if units:
                    self.completed += 1
                    self._reprice(now, rtt_s)
        self.deadline = self._prices.deadline
        for vertex in (self._inlet, self._outlet):
            self._follow_lead(vertex, now, rtt_s)
        self._prices.publish()

    def stand_down(self, now: float, rtt_s: float) -> None:
        """Complete the pushes that are under way, and refuse all others."""
        self._take_verdicts(now, rtt_s)
        for probe, link, vertex in self._arrivals():
            self._answer(link, vertex, probe.serial, 0)

    def _take_verdicts(self, now: float, rtt_s: float) -> None:
        for hold in dict.fromkeys(self._locks.values()):
            if (units := self._verdict_for(hold)) is not None:
                self._release(hold, units, now, rtt_s)

    def _reprice(self, now: float, rtt_s: float) -> None:
        if self._outlet not in self._locks:  # a probe has been promised these flows
            self._ledger.trim()
        self._prices.update(now, rtt_s)

    def _arrivals(self) -> list[_Arrival]:
        """The probes that have been neither answered nor sent on, the best first."""
        found = []
        for link in self._ledger.links:
            heard, said = link.heard.pushes, link.said.pushes
            if (probe := heard.probe_ahead) and _open(probe, said.verdict_ahead):
                found.append(_Arrival(probe, link, self._inlet))
            if (probe := heard.probe_back) and _open(probe, said.verdict_back):
                found.append(_Arrival(probe, link, self._outlet))
        if not found:
            return found
        held = {(hold.came_by, hold.first) for hold in self._locks.values()}
        found = [arrival for arrival in found if (arrival.link, arrival.vertex) not in held]
        return sorted(found, key=lambda arrival: _priority(arrival.probe), reverse=True)

    def _follow_lead(self, vertex: Vertex, now: float, rtt_s: float) -> None:
        lead, pacing = vertex.lead, self._pacing[vertex]
        if lead is None:
            pacing.ready_at, pacing.failures = math.inf, 0
            return
        # A path that delivers nothing is often replaced a moment later by one that does.
        wait_s = 0.0 if vertex.delivers else UNDELIVERED_WAIT_RTTS * rtt_s
        pacing.ready_at = min(pacing.ready_at, now + wait_s)
        if vertex in self._locks:
            return
        if now >= max(pacing.ready_at, pacing.not_before):
            # Starting below zero by the vertex's price lets every hop test for gain in one way.
            cycle = Quote(-vertex.price, 0, UNLIMITED)
            quote = (lead.from_exit and self._ledger.exit_less()) or cycle
            probe = Probe(0, self._rng.getrandbits(32), lead.gain, lead.from_exit, *quote)
            self._carry(probe, None, vertex, lead.arc)
            if vertex in self._locks:
                return
            self._back_off(vertex, now, rtt_s)
        self.deadline = min(self.deadline, max(pacing.ready_at, pacing.not_before))

    def _back_off(self, vertex: Vertex, now: float, rtt_s: float) -> None:
        pacing = self._pacing[vertex]
        pacing.failures += 1
        wait_s = rtt_s * retry_wait_rtts(vertex.label.hops if vertex.label else 0, pacing.failures)
        pacing.not_before = now + wait_s * self._rng.uniform(0.5, 1.5)

    def _carry(
        self, probe: Probe, came_by: Link | None, first: Vertex, arc: Arc | None
    ) -> int | None:
        """Take a probe through this node. Returns its verdict, or None if that is still open."""
        ledger, vertex = self._ledger, first
        quote = Quote(probe.slope, probe.bend, probe.limit)
        if max(-probe.slope, probe.bend) > 2 * MAX_PRICE:
            return 0
        if came_by and first is self._outlet:
            quote = quote.then(_less(came_by))
        quotes: dict[Vertex, Quote] = {}
        while vertex not in quotes:
            lock = self._locks.get(vertex)
            if lock and lock.probe.id == probe.id:
                return self._close_cycle(lock, vertex, quote)
            starting = came_by is None and vertex is first
            if not starting and quote.slope + vertex.price >= 0:
                return 0  # the gain it set out for is gone
            if lock and not (arc is Inside.EXIT and ledger.flat_exit):
                return None if _priority(probe) > _priority(lock.probe) else 0
            quotes[vertex] = quote
            if arc is Inside.EXIT:
                return quote.then(ledger.exit_more()).worthwhile() if probe.may_exit else 0
            if isinstance(arc, Link):
                sent = self._send(probe, vertex, arc, quote)
                hold = _Hold(sent, came_by, first, quotes, arc, vertex)
                self._locks.update(dict.fromkeys(quotes, hold))
                return None
            if vertex is self._inlet:
                vertex, quote = self._outlet, quote.then(ledger.penalty.more(ledger.outflow))
            else:
                vertex, quote = self._inlet, quote.then(ledger.penalty.less(ledger.outflow))
            arc = vertex.arc
        return 0

    def _close_cycle(self, hold: _Hold, vertex: Vertex, quote: Quote) -> int:
        if hold.loan is not None:
            return 0
        before = hold.quotes[vertex]
        cycle = Quote(quote.slope - before.slope, quote.bend - before.bend, quote.limit)
        hold.loan = cycle.worthwhile()
        self._ledger.lend(hold.loan)
        return hold.loan

    def _send(self, probe: Probe, vertex: Vertex, link: Link, quote: Quote) -> Probe:
        said = link.said.pushes
        if vertex is self._outlet:
            quote = quote.then(link.cost.more(link.flow_out))
            serial = said.probe_ahead.serial + 1 if said.probe_ahead else 1
            said.probe_ahead = sent = Probe(serial, probe.id, probe.gain, probe.may_exit, *quote)
        else:  # only the other end knows what this link costs
            serial = said.probe_back.serial + 1 if said.probe_back else 1
            said.probe_back = sent = Probe(serial, probe.id, probe.gain, probe.may_exit, *quote)
        return sent

    def _verdict_for(self, hold: _Hold) -> int | None:
        if not hold.went_by.up:
            return 0
        heard = hold.went_by.heard.pushes
        verdict = heard.verdict_ahead if hold.last is self._outlet else heard.verdict_back
        if verdict is None or verdict.serial != hold.probe.serial:
            return None
        return min(verdict.units, hold.probe.limit)

    def _release(self, hold: _Hold, units: int, now: float, rtt_s: float) -> None:
        for vertex in hold.quotes:
            del self._locks[vertex]
        if hold.loan is not None:
            self._ledger.lend(-hold.loan)
        if hold.came_by:
            heard = hold.came_by.heard.pushes
            probe = heard.probe_ahead if hold.first is self._inlet else heard.probe_back
            # The arcs that led up to a cycle are no part of it.
            units = units if hold.loan is None else 0
            self._answer(hold.came_by, hold.first, probe.serial if probe else 0, units)
        elif units:
            self._pacing[hold.first] = _Pacing()
        else:
            self._back_off(hold.first, now, rtt_s)
            if self._pacing[hold.first].failures % FAILURES_BEFORE_RETAG == 0:
                self._prices.retag()

    def _answer(self, link: Link, vertex: Vertex, serial: int, units: int) -> None:
        """The verdict and the flow it changes reach the neighbour in one datagram."""
        if not link.up:  # its flow has left the ledger with it
            return
        if vertex is self._inlet:
            link.said.pushes.verdict_ahead = Verdict(serial, units)
            self._ledger.take(link, units)
        else:
            link.said.pushes.verdict_back = Verdict(serial, units)
            self._ledger.send(link, -units)

    def check(self) -> None:
        holds = dict.fromkeys(self._locks.values())
        assert self._locks == {vertex: hold for hold in holds for vertex in hold.quotes}
        assert self._ledger.on_loan == sum(hold.loan or 0 for hold in holds)


def _open(probe: Probe, verdict: Verdict | None) -> bool:
    return probe.serial != (verdict.serial if verdict else 0)


def _priority(probe: Probe) -> tuple[int, int]:
    return probe.gain, probe.id


def _less(link: Link) -> Quote:
    return link.cost.less(link.flow_out) if link.flow_out else Quote(UNDELIVERED, 0, 0)
