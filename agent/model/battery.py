"""From a battery's charge to its node's weight.

A network lives longest when its bottleneck nodes run out together. They do, very nearly, if each
weighs its load by the inverse square of the energy that it has left. The weight moves in steps,
since each change costs control traffic, and rises back only on a clear gain, so that a noisy
reading moves no route.
"""

import math

from agent.model.table import MAX_COST, Settings

STEP = 0.9  # of the energy left: finer steps add traffic and next to no life
EXPONENT = 2  # at 1, the busiest nodes still run out first
RECOVERY = 0.04  # of a full charge, beyond a step: gauges give whole per cent, and wobble by one
NEARLY_EMPTY = 0.02  # below this charge a node relays only what has no other way,
LAST_RESORT = 1e4  # for which its weight outgrows that of a long detour over weak nodes
EMPTY = 0.005  # no gauge tells lower charges apart


class Gauge:
    """The steps of one battery. `size` is its full energy as a share of the network's largest."""

    def __init__(self, size: float = 1.0) -> None:
        self._size = size
        self._counted = 1.0  # the charge that the present weight stands for

    def read(self, charge: float) -> bool:
        """Take a charge from 0 to 1. Returns whether the weight has changed."""
        charge, before = max(charge, EMPTY), self._counted
        if charge <= before * STEP or charge >= min(before + RECOVERY, 1.0):
            self._counted = STEP ** math.floor(math.log(charge, STEP))
        return self._counted != before

    def weigh(self, settings: Settings) -> Settings:
        factor = (self._size * self._counted) ** -EXPONENT
        if self._counted < NEARLY_EMPTY:
            factor *= LAST_RESORT
        own = 1.0 if settings.weight is None else settings.weight
        return settings.model_copy(update={"weight": min(own * factor, MAX_COST)})
