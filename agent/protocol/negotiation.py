"""The opening: rounds of sticky min-sum that find a flow at or near the optimum."""

import random
import statistics

from agent.protocol.ledger import Ledger
from agent.protocol.state import FINISHED
from agent.solver import sticky
from agent.solver.costs import SCALE
from agent.solver.sticky import Message, Side

ROUNDS, P0, GROW, CAP, RES, SPARE, PIN, RB, SINK0 = 30, 0.1, 1.05, 1, 64, 3, 0, 0, 0
_MAX_LEAD = 3
_NOTHING: Message = (0, 0, 0)


class Negotiation:
    def __init__(self, ledger: Ledger, rng: random.Random) -> None:
        self._ledger = ledger
        self._temper = rng.uniform(0.5, 1.5)
        self._scale = 0
        self._unit = 0.0
        self.round = 0

    def update(self, *, complete: bool) -> None:
        links = self._ledger.links
        rounds = [link.heard.round for link in links]
        if (
            self.round >= ROUNDS + RB * max(0, self._scale - 1)
            or FINISHED in rounds
            or (complete and not links)
        ):
            self._finish()
        elif complete and self._my_turn(rounds):
            self._step()

    def _my_turn(self, rounds: list[int]) -> bool:
        level = sum(other >= self.round for other in rounds)
        return 2 * level > len(rounds) and min(rounds) >= max(
            self.round - _MAX_LEAD, min(self.round, 1)
        )

    def _cost_unit(self) -> float:
        ledger = self._ledger
        costs = [link.cost.slope(0) for link in ledger.links if link.cost.capacity]
        bend = ledger.penalty.slope(1) - ledger.penalty.slope(0)
        return max(statistics.median_low(costs or [0]), bend, 1) / SCALE

    def _step(self) -> None:
        ledger = self._ledger
        links = ledger.links
        self._unit = self._unit or self._cost_unit()
        self._scale = max(ledger.rate.bit_length(), self._scale, *(k.heard.scale for k in links))
        pull = self._unit * self._temper * min(P0 * GROW**self.round, CAP)
        if ledger.sink and ledger.flat_exit and SINK0:
            pull = 0
        ins = [k for k in links if k.heard.offer or not k.heard.round]
        outs = [] if ledger.sink else [k for k in links if k.capacity]
        inward = [Side(k.heard.offer or _NOTHING, _choice(k.said.bid), pull) for k in ins]
        if PIN and self.round >= ROUNDS - PIN:
            inward = [
                Side(k.heard.offer or _NOTHING, _choice(k.heard.offer), pull * 20) for k in ins
            ]
        outward = [Side(k.heard.bid, _choice(k.said.offer), pull, k.cost) for k in outs]
        update = sticky.update(
            inward,
            None if ledger.sink else outward,
            rate=ledger.rate,
            penalty=ledger.penalty,
            spare=int(SPARE) << max(0, self._scale - 1),
            resolution=self._unit / RES,
        )
        self.round += 1
        for link in links:
            link.said.round, link.said.scale = self.round, self._scale
            link.said.bid = link.said.offer = None
        for link, message in zip(ins, update.inward, strict=True):
            link.said.bid = message
        for link, message in zip(outs, update.outward, strict=True):
            link.said.offer = message

    def _finish(self) -> None:
        self.round = FINISHED
        for link in self._ledger.links:
            said = link.said
            said.sent = _choice(said.offer)
            said.round, said.offer, said.bid = FINISHED, None, None


def _choice(message: Message | None) -> int:
    return message[0] if message else 0
