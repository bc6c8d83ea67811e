"""The opening: rounds of sticky min-sum that find a flow at or near the optimum.

There is no common clock. A node takes its next round when most neighbours have reached its present
one, and stops when all links within a few hops agree. Whatever it has then is a valid start for the
pushes, so nothing here decides whether the optimum comes, only how soon.

Plain min-sum swings for ever between flows that tie, so each node makes its choices sticky:
- The *pull* is a price on each unit by which a link's flow leaves an *anchor*: the node's last
  choice on a link out, and the sender's on a link in. It grows with the rounds.
- The *spring* is a price that grows with the distance from the last choice. It fades.
- The *temper* is a random factor on both, so that no two neighbours pull equally hard.
- The *grain* is the highest rate heard of, rounded down to a power of two: a typical step of flow.
- A message reaches *spare* units beyond twice the node's choice, so that flow can grow.

Invariants:
- Every message said is well formed and convex.
- A node that has finished has said so on every link, and never negotiates again.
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
from agent.protocol.plc.message import Message, centre_of, convex, exponent_of, well_formed


class Negotiation:
    def __init__(self, ledger: Ledger, rng: random.Random) -> None:
        self._ledger = ledger
        # Neighbours that pull equally hard would swap sides on a tie for ever.
        self._temper = rng.uniform(0.7, 1.3)
        self._scale = 1
        self._calm = 0
        self.round = 0

    def opened(self, link: Link) -> None:
        link.said.minsum.round = self.round

    def conclude(self) -> bool:
        """Take the messages down if the neighbours have finished too: the inflow is then known."""
        links = self._ledger.links
        if self.round != FINISHED or any(link.heard.minsum.round != FINISHED for link in links):
            return False
        for link in links:
            link.said.minsum.offer = link.said.minsum.bid = None
        return True

    def check(self) -> None:
        for link in self._ledger.links:
            said = link.said.minsum
            assert (said.round == FINISHED) == (self.round == FINISHED)
            for message in filter(None, (said.offer, said.bid)):
                assert well_formed(message) and convex(message)

    def update(self, *, complete: bool) -> None:
        """Take a round if it is this node's turn. `complete`: no neighbour is still awaited."""
        links = [link for link in self._ledger.links if link.heard.minsum.round != FINISHED]
        if not links:
            if complete or self._ledger.links:
                self._finish()
            return
        if not (complete and self.due):
            return
        calm = (
            1 + min([link.heard.minsum.calm for link in links]) if all(map(_agrees, links)) else 0
        )
        self._calm = min(calm, tuning.CALM_HOPS)
        scales = [link.heard.minsum.scale for link in links]
        self._scale = max(self._scale, self._ledger.rate.bit_length(), *scales)
        last = tuning.MIN_ROUNDS if self._calm == tuning.CALM_HOPS else tuning.MAX_ROUNDS
        if self.round >= last + tuning.ROUNDS_PER_DOUBLING * (self._scale - 1):
            self._finish()
        else:
            self._step()

    @property
    def due(self) -> bool:
        """Whether the neighbours are far enough for this node's next round."""
        links = [link for link in self._ledger.links if link.heard.minsum.round != FINISHED]
        if self.round == FINISHED or not links:
            return False
        # Nobody runs ahead of a neighbour that still waits for its own neighbours to start.
        slowest = min([link.heard.minsum.round for link in links])
        if slowest < max(self.round - tuning.MAX_LEAD_ROUNDS, min(self.round, 1)):
            return False
        reached = [
            k.heard.minsum.round >= self.round for k in links if k.said.minsum.round <= self.round
        ]
        return not reached or 2 * sum(reached) > len(reached)  # of the links that do not rest

    def _step(self) -> None:
        ledger, grain = self._ledger, 1 << (self._scale - 1)
        unit = self._cost_unit(1)
        pull, spring = unit * self._pull(), 0.0
        if grain > 1:
            stiffness = tuning.SPRING * tuning.SPRING_DECAY**self.round * self._temper
            spring = stiffness * self._cost_unit(grain) * (grain - 1) / grain**2

        def side(link: Link, heard: Message | None, said: Message | None, out: bool) -> Side:
            cost, choice = link.cost if out else None, centre_of(said)
            if link.heard.minsum.round == FINISHED:
                return Side(
                    heard, centre_of(heard), unit * grain * tuning.IMMOVABLE_PULL, choice, 0.0, cost
                )
            if out:
                return Side(heard, choice, pull, choice, spring, cost)
            # The receiving end leans towards what the sender has chosen, which agrees sooner.
            return Side(heard, centre_of(heard), pull / 2, choice, spring, cost)

        inward = [link for link in ledger.links if link.heard.minsum.offer]
        outward = [] if ledger.sink else list(filter(_negotiable, ledger.links))
        update = sticky.update(
            [side(link, link.heard.minsum.offer, link.said.minsum.bid, False) for link in inward],
            None
            if ledger.sink
            else [side(k, k.heard.minsum.bid, k.said.minsum.offer, True) for k in outward],
            rate=ledger.rate,
            penalty=ledger.penalty,
            spare=tuning.SPARE_GRAINS * grain,
            resolution=unit * tuning.RESOLUTION,
        )
        self.round += 1
        bids = dict(zip(inward, update.inward, strict=True))
        offers = dict(zip(outward, update.outward, strict=True))
        for link in ledger.links:
            self._tell(link, bids.get(link), offers.get(link))

    def _tell(self, link: Link, bid: Message | None, offer: Message | None) -> None:
        said, heard, holds_until = link.said.minsum, link.heard.minsum, self.round
        if heard.round != FINISHED:
            messages = (bid, offer, said.bid, said.offer, heard.bid, heard.offer)
            if self.round > tuning.REST_AFTER_ROUNDS and not any(map(centre_of, messages)):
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
        costs = [link.cost.lowest for link in links if link.cost.capacity] or [0]
        typical = min(statistics.median_low(costs), 2 * min(costs))
        bend = penalty.slope(2 * grain - 1) - penalty.slope(grain - 1)
        unit = max(penalty.slope(0) if self._ledger.sink else typical, bend)
        if unit > 2:
            return unit / SCALE
        # A node for which nothing costs anything borrows its neighbours' resolution.
        offers = filter(None, (link.heard.minsum.offer for link in links))
        return 2.0 ** max(map(exponent_of, offers), default=-20)

    def _finish(self) -> None:
        """The sending end's choice becomes the flow. The last messages stay up for a while."""
        self.round = FINISHED
        for link in self._ledger.links:
            link.said.minsum.round = FINISHED
            self._ledger.send(link, centre_of(link.said.minsum.offer))


def _negotiable(link: Link) -> bool:
    return link.capacity > 0 and (
        link.heard.minsum.round != FINISHED or link.heard.minsum.bid is not None
    )


def _agrees(link: Link) -> bool:
    said, heard = link.said.minsum, link.heard.minsum
    return centre_of(said.offer) == centre_of(heard.bid) and centre_of(said.bid) == centre_of(
        heard.offer
    )
