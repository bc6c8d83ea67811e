"""Noticing that demand moves faster than pushes, which take turns, can follow it.

Each node keeps a count of *changes*: one more than the highest it knows when its own settings
change, and otherwise the highest that it has heard. How often the count *advances* tells how often
things change around it. The count travels only with prices that go out anyway, so a lone change
costs nothing more.

Agents of the first release cannot take up min-sum again. Nodes near one say so, and stay with
the pushes.

Invariant: the count advances only after a change of settings somewhere. So once those stop, every
node's demand is soon still, and stays so.
"""

from collections import deque

from agent.protocol import tuning
from agent.protocol.link import MAX_CHANGES, TRACKING, Link
from agent.protocol.optimiser.ledger import Ledger


class Demand:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._count = 0
        self._own_change = False
        self._advances: deque[float] = deque(maxlen=tuning.MOVING_ADVANCES)
        self._still_at_count = 0
        self._told: dict[Link, object] = {}  # the prices last said on each link
        self._veto = 0
        self._invited = False

    def changed(self) -> None:
        self._own_change = True

    def ended(self, link: Link) -> None:
        self._told.pop(link, None)

    def update(self, now: float) -> None:
        """Take in what the neighbours say."""
        count, veto, self._invited = self._count, 0, False
        for link in self._ledger.links:
            heard = link.heard.demand
            count = max(count, heard.changes)
            veto = max(veto, heard.veto - 1 if link.extended else tuning.VETO_HOPS)
            self._invited |= link.heard.minsum.round == TRACKING
        count, self._own_change = min(count + self._own_change, MAX_CHANGES), False
        if count > self._count:
            self._count = count
            self._advances.append(now)
        self._veto = min(veto, tuning.VETO_HOPS)
        for link in self._ledger.links:
            link.said.demand.veto = self._veto

    def moves(self, now: float, rtt_s: float) -> bool:
        """Whether a node that does not track the demand should begin to."""
        if self._veto or self._count < self._still_at_count + tuning.STILL_ADVANCES:
            return False
        since = now - tuning.MOVING_WINDOW_RTTS * rtt_s
        return self._invited or self._advanced(tuning.MOVING_ADVANCES, since)

    def rests(self, now: float, pace_s: float) -> bool:
        """Whether a node that tracks the demand should stop."""
        since = now - tuning.STILL_WINDOW_ROUNDS * pace_s
        return self._veto > 0 or not self._advanced(tuning.STILL_ADVANCES, since)

    def stopped(self) -> None:
        self._still_at_count = self._count

    def publish(self, *, tracking: bool) -> None:
        if not self._count:
            return
        for link in self._ledger.links:
            said = link.said
            news = said.prices.ahead, said.minsum.offer, said.minsum.bid
            lag = self._count - said.demand.changes
            if self._told.get(link, news) != news or (tracking and lag >= tuning.MAX_COUNT_LAG):
                said.demand.changes = self._count
            self._told[link] = news

    def _advanced(self, times: int, since: float) -> bool:
        return len(self._advances) >= times and self._advances[-times] > since
