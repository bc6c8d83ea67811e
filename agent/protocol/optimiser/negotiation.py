"""Rounds of sticky min-sum, which find flows at or near the optimum.

There is no common clock. A node takes its next round when most neighbours have reached its present
one, and stops when no link nearby has disagreed for a while. Whatever it has then is a valid start
for the pushes, so nothing here decides whether the optimum comes, only how soon.

Most links are far from being used, or from being given up. A new message is said only if it
differs from the last by a good share of that *margin*. Meanwhile the link *rests*: its statement
names a later round, so that the neighbour does not wait.

A node that *tracks* moving demand takes its rounds by a timer instead, until it is told to finish.

Invariants:
- Every message said is well formed and convex.
- A node has said on every link whether it has finished.
- No neighbour that waits for rounds is told one behind the node's own, so the slowest can go on.
"""

import math
import random
from collections.abc import Mapping

from agent.protocol import tuning
from agent.protocol.link import FINISHED, TRACKING, Link
from agent.protocol.optimiser import sticky
from agent.protocol.optimiser.ledger import Ledger
from agent.protocol.optimiser.stickiness import Stickiness
from agent.protocol.plc.message import (
    Message,
    centre_of,
    convex,
    flat,
    slope_above,
    slope_below,
    well_formed,
)


class Negotiation:
    def __init__(self, ledger: Ledger, rng: random.Random) -> None:
        self._ledger = ledger
        self._rng = rng
        self._stickiness = Stickiness(ledger, rng)
        self._scale = 1
        self._heat = 0
        self._unrest = 0  # the last round in which a link nearby is known to have disagreed
        self._chosen: dict[Link, int] = {}
        self.plan: dict[Link, int] = {}  # choices that routes may follow; a new object on a change
        self.round = 0
        self.tracking = False

    @property
    def finished(self) -> bool:
        return self.round == FINISHED

    @property
    def _spare(self) -> int:
        return tuning.SPARE_GRAINS << (self._scale - 1)

    def opened(self, link: Link) -> None:
        link.said.minsum.round = TRACKING if self.tracking else self.round

    def track(self, prices: Mapping[Link, float]) -> None:
        """Begin again from the price of a unit beyond each link, and go on until `finish`."""
        self._stickiness.priors = {
            link: flat(price, link.flow_out, link.flow_out + self._spare)
            for link, price in prices.items()
        }
        self.round, self.tracking, self._chosen = 0, True, {}
        for link in self._ledger.links:
            said = link.said.minsum
            said.round, said.calm, said.offer, said.bid = TRACKING, TRACKING, None, None

    def update(self, *, complete: bool) -> None:
        """Take a round if it is this node's turn. `complete`: no neighbour is still awaited."""
        links = [link for link in self._ledger.links if link.heard.minsum.round != FINISHED]
        scales = [link.heard.minsum.scale for link in links]
        self._scale = max([self._scale, self._ledger.rate.bit_length(), *scales])
        if self.tracking:
            self._stickiness.hold(self._scale)
            self._step()
        elif not links:
            if complete or self._ledger.links:
                self.finish()
        elif complete and self.due:
            if self._has_converged(links):
                self.finish()
            elif self._sits_out():
                self._pass(links)
            else:
                self._stickiness.cool(self.round, self._heat, self._scale)
                self._step()

    @property
    def due(self) -> bool:
        """Whether the neighbours are far enough for this node's next round."""
        mine, lead = self.round, tuning.MAX_LEAD_ROUNDS
        rounds = [r for k in self._ledger.links if (r := k.heard.minsum.round) != FINISHED]
        # Nobody runs ahead of a neighbour that still waits for its own neighbours to start.
        if mine == FINISHED or not rounds or min(rounds) < max(mine - lead, min(mine, 1)):
            return False
        awake = [theirs >= mine for theirs in rounds if theirs <= mine + lead]
        return not awake or 2 * sum(awake) > len(awake)

    def finish(self) -> None:
        """The sending end's choice becomes the flow. The last messages stay up for a while."""
        self.round, self.tracking, self._stickiness.priors = FINISHED, False, None
        for link in self._ledger.links:
            link.said.minsum.round = FINISHED
            self._ledger.send(link, centre_of(link.said.minsum.offer) - link.flow_out)

    def conclude(self) -> bool:
        """Take the messages down if the neighbours have finished too: the inflow is then known."""
        links = self._ledger.links
        if self.round != FINISHED or any(link.heard.minsum.round != FINISHED for link in links):
            return False
        for link in links:
            link.said.minsum.offer = link.said.minsum.bid = None
        self.plan, self._chosen = {}, {}
        return True

    def check(self) -> None:
        for link in self._ledger.links:
            said = link.said.minsum
            assert (said.round == FINISHED) == self.finished
            assert said.round >= self.round or link.heard.minsum.round in (FINISHED, TRACKING)
            for message in filter(None, (said.offer, said.bid)):
                assert well_formed(message) and convex(message)

    def _has_converged(self, links: list[Link]) -> bool:
        if all(map(_agrees, links)):
            heard = max([link.heard.minsum.round - link.heard.minsum.calm for link in links])
            self._unrest = max(self._unrest, min(heard, self.round))
        else:
            self._unrest = self.round
            self._heat += 1
        doublings = self._scale - 1
        if self.round - self._unrest >= tuning.calm_rounds(self._unrest):
            return self.round >= tuning.MIN_ROUNDS + tuning.MIN_ROUNDS_A_DOUBLING * doublings
        return self.round >= tuning.MAX_ROUNDS + tuning.MAX_ROUNDS_A_DOUBLING * doublings

    def _sits_out(self) -> bool:
        stuck = self._stickiness.stuck and self._unrest == self.round
        return stuck and self._rng.random() < tuning.SIT_OUT_SHARE

    def _pass(self, links: list[Link]) -> None:
        """Let the last messages stand for one more round."""
        self.round += 1
        for link in links:
            if (said := link.said.minsum).round < self.round:
                said.round, said.calm = self.round, self.round - self._unrest

    def _step(self) -> None:
        ledger, stickiness = self._ledger, self._stickiness
        inward = list(filter(_supplies, ledger.links))
        outward = [] if ledger.sink else list(filter(_demands, ledger.links))
        update = sticky.update(
            stickiness.inward(inward),
            None if ledger.sink else stickiness.outward(outward),
            rate=ledger.rate,
            penalty=ledger.penalty,
            spare=self._spare,
            resolution=stickiness.unit * tuning.RESOLUTION,
        )
        self.round += 1
        bids = dict(zip(inward, update.inward, strict=True))
        offers = dict(zip(outward, update.outward, strict=True))
        for link in ledger.links:
            self._tell(link, bids.get(link), offers.get(link))
        self._replan({link: units for link in outward if (units := centre_of(offers[link]))})

    def _replan(self, chosen: dict[Link, int]) -> None:
        """Routes follow only choices that have lasted, since a new next hop may cost a raise."""
        lasting = {link: units for link, units in chosen.items() if link in self._chosen}
        self._chosen = chosen
        if self.tracking:
            ripe = self.round >= tuning.WARM_UP_ROUNDS
        else:
            ripe = self.round >= tuning.FIRST_PLAN_ROUND and not self.round % tuning.PLAN_ROUNDS
        if ripe and lasting and lasting != self.plan:
            self.plan = lasting

    def _tell(self, link: Link, bid: Message | None, offer: Message | None) -> None:
        said, heard = link.said.minsum, link.heard.minsum
        if heard.round == FINISHED:
            said.bid, said.offer = bid, offer
            return
        idle = not any(map(centre_of, (bid, offer, said.bid, said.offer, heard.bid, heard.offer)))
        share = tuning.IDLE_MARGIN_SHARE if idle else tuning.BUSY_MARGIN_SHARE
        noise = tuning.NOISE * self._stickiness.unit
        untold = 0 if self.tracking else self._unrest - (said.round - said.calm)
        news = (
            said.scale != self._scale
            or untold
            > (tuning.UNTOLD_UNREST_SHARE * tuning.calm_rounds(self._unrest) if idle else 0)
            or _differs(offer, said.offer, heard.bid, share, noise)
            or _differs(bid, said.bid, heard.offer, share, noise)
        )
        if not news and said.round >= self.round:
            return
        said.bid, said.offer, said.scale = bid, offer, self._scale
        if not self.tracking:
            rests = (idle or not news) and self.round > tuning.MAX_LEAD_ROUNDS
            said.round = self.round + rests * tuning.REST_ROUNDS
            said.calm = said.round - self._unrest


def _supplies(link: Link) -> bool:
    heard = link.heard.minsum
    return heard.offer is not None or (heard.round == FINISHED and link.flow_in > 0)


def _demands(link: Link) -> bool:
    heard = link.heard.minsum
    return link.capacity > 0 and (heard.round != FINISHED or bool(heard.bid or link.flow_out))


def _agrees(link: Link) -> bool:
    said, heard = link.said.minsum, link.heard.minsum
    offered, bid = centre_of(said.offer), centre_of(said.bid)
    return offered == centre_of(heard.bid) and bid == centre_of(heard.offer)


def _differs(
    new: Message | None, old: Message | None, heard: Message | None, share: float, noise: float
) -> bool:
    """Whether `new` is worth saying in place of `old`, beside the other end's message."""
    if new == old:
        return False
    if not (new and old and heard and centre_of(new) == centre_of(old) == centre_of(heard)):
        return True
    for slope, sign in (slope_above, 1), (slope_below, -1):
        now, before = sign * slope(new), sign * slope(old)
        if now != before:
            margin = min(now, before) + sign * slope(heard)
            if math.inf in (now, before) or abs(now - before) > share * margin + noise:
                return True
    return False
