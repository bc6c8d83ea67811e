"""The opening: rounds of sticky min-sum that find a flow at or near the optimum.

There is no common clock. A node takes its next round when most neighbours have reached its present
one, and stops when all links within a few hops agree. Whatever it has then is a valid start for the
pushes, so nothing here decides whether the optimum comes, only how soon.
"""

import math
import random
import statistics

from agent.protocol import tuning
from agent.protocol.link import FINISHED, Link
from agent.protocol.optimiser import sticky
from agent.protocol.optimiser.ledger import Ledger
from agent.protocol.optimiser.sticky import Side
from agent.protocol.plc.costs import SCALE
from agent.protocol.plc.message import Message

_IMMOVABLE = 1e4  # the pull, in cost units, on a link whose other end has finished


class Negotiation:
    def __init__(self, ledger: Ledger, rng: random.Random) -> None:
        self._ledger = ledger
        # Neighbours that pull equally hard would swap sides on a tie for ever.
        self._temper = rng.uniform(0.7, 1.3)
        self._scale = 1
        self._calm = 0
        self.round = 0

    def update(self, *, complete: bool) -> None:
        """Take a round if it is this node's turn. `complete`: no neighbour is still awaited."""
        links = [link for link in self._ledger.links if link.heard.round != FINISHED]
        if not links:
            if complete or self._ledger.links:
                self._finish()
            return
        if not (complete and self.due):
            return
        calm = 1 + min([link.heard.calm for link in links]) if all(map(_agrees, links)) else 0
        self._calm = min(calm, tuning.CALM_HOPS)
        scales = [link.heard.scale for link in links]
        self._scale = max(self._scale, self._ledger.rate.bit_length(), *scales)
        last = tuning.MIN_ROUNDS if self._calm == tuning.CALM_HOPS else tuning.MAX_ROUNDS
        if self.round >= last + tuning.ROUNDS_PER_DOUBLING * (self._scale - 1):
            self._finish()
        else:
            self._step()

    @property
    def due(self) -> bool:
        """Whether the neighbours are far enough for this node's next round."""
        links = [link for link in self._ledger.links if link.heard.round != FINISHED]
        if self.round == FINISHED or not links:
            return False
        # Nobody runs ahead of a neighbour that still waits for its own neighbours to start.
        slowest = min([link.heard.round for link in links])
        if slowest < max(self.round - tuning.MAX_LEAD_ROUNDS, min(self.round, 1)):
            return False
        reached = [k.heard.round >= self.round for k in links if k.said.round <= self.round]
        return not reached or 2 * sum(reached) > len(reached)  # of the links that do not rest

    def _step(self) -> None:
        ledger, grain = self._ledger, 1 << (self._scale - 1)
        unit = self._cost_unit(1)
        pull, spring = unit * self._pull(), 0.0
        if grain > 1:
            stiffness = tuning.SPRING * tuning.SPRING_DECAY**self.round * self._temper
            spring = stiffness * self._cost_unit(grain) * (grain - 1) / grain**2

        def side(link: Link, heard: Message | None, said: Message | None, out: bool) -> Side:
            cost, choice = link.cost if out else None, _centre(said)
            if link.heard.round == FINISHED:
                return Side(heard, _centre(heard), unit * grain * _IMMOVABLE, choice, 0.0, cost)
            if out:
                return Side(heard, choice, pull, choice, spring, cost)
            # The receiving end leans towards what the sender has chosen, which agrees sooner.
            return Side(heard, _centre(heard), pull / 2, choice, spring, cost)

        inward = [link for link in ledger.links if link.heard.offer]
        outward = [] if ledger.sink else list(filter(_negotiable, ledger.links))
        update = sticky.update(
            [side(link, link.heard.offer, link.said.bid, False) for link in inward],
            None if ledger.sink else [side(k, k.heard.bid, k.said.offer, True) for k in outward],
            rate=ledger.rate,
            penalty=ledger.penalty,
            spare=3 * grain,
            resolution=unit / 64,
        )
        self.round += 1
        bids = dict(zip(inward, update.inward, strict=True))
        offers = dict(zip(outward, update.outward, strict=True))
        for link in ledger.links:
            self._tell(link, bids.get(link), offers.get(link))

    def _tell(self, link: Link, bid: Message | None, offer: Message | None) -> None:
        said, heard, holds_until = link.said, link.heard, self.round
        if heard.round != FINISHED:
            messages = (bid, offer, said.bid, said.offer, heard.bid, heard.offer)
            if self.round > tuning.REST_AFTER_ROUNDS and not any(map(_centre, messages)):
                if said.round >= self.round:
                    return
                # Naming a later round keeps the neighbour from waiting while the link rests.
                holds_until += -(self.round + 1) % tuning.REST_ROUNDS
            said.round, said.calm, said.scale = holds_until, self._calm, self._scale
        said.bid, said.offer = bid, offer

    def _pull(self) -> float:
        """In units of cost. The higher the rates, the more of the damping is left to the spring."""
        growth: float = tuning.PULL_GROWTH ** (self.round / math.sqrt(self._scale))
        return self._temper * min(tuning.FIRST_PULL * growth / self._scale, tuning.MAX_PULL)

    def _cost_unit(self, grain: int) -> float:
        """The size of a difference in cost that matters here, for a step of `grain` units."""
        links, penalty = self._ledger.links, self._ledger.penalty
        costs = [link.cost.pieces[0][0] for link in links if link.cost.capacity] or [0]
        typical = min(statistics.median_low(costs), 2 * min(costs))
        bend = penalty.slope(2 * grain - 1) - penalty.slope(grain - 1)
        unit = max(penalty.slope(0) if self._ledger.sink else typical, bend)
        if unit > 2:
            return unit / SCALE
        # A node for which nothing costs anything borrows its neighbours' resolution.
        return 2.0 ** max([link.heard.offer[2] for link in links if link.heard.offer], default=-20)

    def _finish(self) -> None:
        """The sending end's choice becomes the flow. The last messages stay up for a while."""
        self.round = FINISHED
        for link in self._ledger.links:
            link.said.round, link.said.sent = FINISHED, _centre(link.said.offer)


def _negotiable(link: Link) -> bool:
    return link.capacity > 0 and (link.heard.round != FINISHED or link.heard.bid is not None)


def _agrees(link: Link) -> bool:
    said, heard = link.said, link.heard
    return _centre(said.offer) == _centre(heard.bid) and _centre(said.bid) == _centre(heard.offer)


def _centre(message: Message | None) -> int:
    return message[0] if message else 0
