"""What makes min-sum come to rest, and soon.

Plain min-sum swings for ever between flows that tie, and its prices rise no faster than a unit can
gather costs by circling. So a node adds terms of its own to the messages that it reads and sends:

- The *pull* is a price on each unit by which a link's flow leaves an *anchor*: the node's last
  choice on a link out, and the sender's on a link in. It grows with the rounds, and faster with
  the *heat*: the rounds in which the node has disagreed with a neighbour. It starts faint, so
  that min-sum ends at the very optimum, unless the node can see that there will be ties.
- The *spring* is a price that grows with the distance from the last choice. It fades.
- The *fever* brings the spring back and speeds the pull, where flows keep swinging under a
  penalty that outweighs the links' costs.
- The *temper* is a random factor on both, so that no two neighbours pull equally hard.
- The *toll* is a price on opening an idle link while prices around it climb. Those links lead
  mostly in circles, so the climb speeds up, and the toll goes when it ends.

All are multiples of the *unit*, a difference in cost that matters at this node. The *grain* is the
highest rate heard of, rounded down to a power of two: a typical step of flow.
"""

import math
import random
from collections.abc import Sequence

from agent.protocol import tuning
from agent.protocol.link import FINISHED, Link
from agent.protocol.optimiser.ledger import Ledger
from agent.protocol.optimiser.sticky import Side
from agent.protocol.plc.costs import SCALE, Steps
from agent.protocol.plc.message import Message, centre_of, exponent_of, fixed_at, flat, slope_above


class _Climb:
    """How fast a price has been rising, a round."""

    def __init__(self) -> None:
        self.speed = 0.0
        self._last = math.inf

    def note(self, price: float, unit: float) -> None:
        known = max(abs(price), abs(self._last)) < tuning.IMMOVABLE_PULL * unit
        self.speed += tuning.CLIMB_SMOOTHING * ((price - self._last if known else 0) - self.speed)
        self._last = price


class Stickiness:
    def __init__(self, ledger: Ledger, rng: random.Random) -> None:
        self._ledger = ledger
        self._temper = 1 + tuning.TEMPER * rng.uniform(-1, 1)
        self._demand, self._supply = _Climb(), _Climb()
        self.unit = self._pull = self._spring = self._immovable = 0.0
        self._toll_in = self._toll_out = 0.0
        self.priors: dict[Link, Message] | None = None  # while tracking: bids not yet heard
        self.stuck = False  # disagreement has outlasted what the pull can mend

    def cool(self, rounds: int, heat: int, scale: int) -> None:
        """Set the terms for a round of a search that is to end. `scale`: the grain's bit length."""
        growth: float = tuning.PULL_GROWTH**rounds * tuning.HEAT_GROWTH**heat
        # The higher the rates, the more of the damping is left to the spring.
        weaker = 1 / math.sqrt(scale)
        costs = self._costs()
        tied = len(set(costs)) < len(costs)
        first = tuning.FIRST_TIED_PULL * weaker**1.5 if tied else tuning.FIRST_PULL / weaker
        steep = scale > 1 and self._bend(1 << (scale - 1)) > min(costs, default=0)
        fever = tuning.FEVER_GROWTH ** max(0, heat - tuning.FEVER_HEAT) if steep else 1.0
        pull = min(first * growth**weaker * fever, tuning.MAX_PULL)
        self.stuck = pull > tuning.STUCK_PULL
        spring = tuning.SPRING * min(tuning.SPRING_DECAY**rounds * fever, 1.0)
        self._set(pull, spring, scale, costs)

    def hold(self, scale: int) -> None:
        """Set the terms for a round that follows moving demand."""
        self._set(tuning.TRACKING_PULL / scale, tuning.TRACKING_SPRING, scale, self._costs())

    def inward(self, links: Sequence[Link]) -> list[Side]:
        sides = []
        for link in links:
            heard, choice = link.heard.minsum.offer, centre_of(link.said.minsum.bid)
            if self._is_fixed(link):
                sides.append(self._fixed(heard or fixed_at(link.flow_in), choice, None))
            else:
                heard = heard or flat(-self._immovable, link.flow_in, 0)  # as a source would offer
                # The receiving end leans towards what the sender has chosen, which agrees sooner.
                anchor = centre_of(heard)
                pull = self._pull / 2 + (0 if choice or anchor else self._toll_in)
                sides.append(Side(heard, anchor, pull, choice, self._spring))
        return sides

    def outward(self, links: Sequence[Link]) -> list[Side]:
        sides = []
        for link in links:
            heard, choice = link.heard.minsum.bid, centre_of(link.said.minsum.offer)
            if self._is_fixed(link):
                sides.append(self._fixed(heard or fixed_at(link.flow_out), choice, link.cost))
            else:
                pull = self._pull + (0 if choice or centre_of(heard) else self._toll_out)
                if heard is None and self.priors:
                    heard = self.priors.get(link)
                sides.append(Side(heard, choice, pull, choice, self._spring, link.cost))
        return sides

    def _is_fixed(self, link: Link) -> bool:
        """Never while tracking: the other end may yet join in, and that pull would then circle."""
        return link.heard.minsum.round == FINISHED and self.priors is None

    def _fixed(self, heard: Message, choice: int, cost: Steps | None) -> Side:
        return Side(heard, centre_of(heard), self._immovable, choice, 0.0, cost)

    def _costs(self) -> list[int]:
        """Of the links out, the cheapest first."""
        return sorted([link.cost.lowest for link in self._ledger.links if link.cost.capacity])

    def _set(self, pull: float, spring: float, scale: int, costs: list[int]) -> None:
        typical = min(costs[(len(costs) - 1) // 2], 2 * costs[0]) if costs else 0
        grain = 1 << (scale - 1)
        self.unit = unit = self._cost_unit(1, typical)
        self._pull = self._temper * pull * unit
        self._immovable = tuning.IMMOVABLE_PULL * grain * unit
        self._spring = 0.0
        if grain > 1:
            coarse = self._cost_unit(grain, typical)
            self._spring = self._temper * spring * coarse * (grain - 1) / grain**2

        demand = supply = math.inf  # the prices of one more unit out, and of one more in
        for link in self._ledger.links:
            heard = link.heard.minsum
            if heard.bid and link.capacity and not self._ledger.sink:
                demand = min(demand, slope_above(heard.bid) + link.cost.lowest / SCALE)
            if heard.offer:
                supply = min(supply, slope_above(heard.offer))
        self._demand.note(demand, unit)
        self._supply.note(supply, unit)
        most = tuning.MAX_TOLL * unit
        self._toll_in = min(max(0.0, tuning.TOLL_IN * self._demand.speed), most)
        self._toll_out = min(max(0.0, tuning.TOLL_OUT * self._supply.speed), most)

    def _bend(self, grain: int) -> int:
        """How much dearer a unit of load is after a step of `grain` units."""
        penalty = self._ledger.penalty
        return penalty.slope(2 * grain - 1) - penalty.slope(grain - 1)

    def _cost_unit(self, grain: int, typical: int) -> float:
        """The size of a difference in cost that matters here, for a step of `grain` units."""
        links, penalty = self._ledger.links, self._ledger.penalty
        unit = max(penalty.slope(0) if self._ledger.sink else typical, self._bend(grain))
        if unit > 2:
            return unit / SCALE
        # A node for which nothing costs anything borrows its neighbours' resolution.
        offers = filter(None, (link.heard.minsum.offer for link in links))
        return 2.0 ** max(map(exponent_of, offers), default=-20)
