"""Convex costs in fixed point, so that every host compares them exactly and alike."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple, Protocol

from agent.model.table import Lane, Settings

# A power of ten, so that costs which tie as decimals also tie here.
SCALE = 10**12
MAX_SLOPE = 1 << 160
# The price of an undelivered unit: above any route, so delivering more always comes first.
UNDELIVERED = 1 << 184
UNLIMITED = 1 << 48


class Quote(NamedTuple):
    """What moving flow along an arc costs: unit k (from 0) at most `slope + k * bend`.

    The first unit costs exactly `slope`, and the bound holds for `limit` units.
    """

    slope: int
    bend: int
    limit: int

    def then(self, other: "Quote") -> "Quote":
        """The quote for this arc followed by another."""
        return Quote(self.slope + other.slope, self.bend + other.bend, min(self.limit, other.limit))

    def worthwhile(self) -> int:
        """How many units each lower the cost."""
        if self.slope >= 0:
            return 0
        return min(self.limit, -(self.slope // self.bend)) if self.bend > 0 else self.limit


class Convex(Protocol):
    """A convex cost of whole units, from 0 to `capacity`."""

    capacity: int

    def slope(self, units: int) -> int:
        """The cost of going from `units` to `units + 1`."""

    def more(self, units: int) -> Quote: ...

    def less(self, units: int) -> Quote: ...


class Steps:
    """A cost given by its pieces: (slope, the number of units where it ends), in order."""

    __slots__ = ("capacity", "lowest", "pieces")

    def __init__(self, pieces: Sequence[tuple[int, int]], capacity: int = UNLIMITED) -> None:
        # Equal slopes become one piece, so that a push can cross them in one go.
        self.pieces = tuple(dict(pieces).items())
        self.capacity = min(capacity, pieces[-1][1]) if pieces else 0
        self.lowest = self.slope(0)

    def _piece(self, units: int) -> tuple[int, int, int]:
        start = 0
        for slope, end in self.pieces:
            if units < end:
                return slope, start, end
            start = end
        return MAX_SLOPE, start, UNLIMITED

    def slope(self, units: int) -> int:
        return self._piece(units)[0]

    def more(self, units: int) -> Quote:
        slope, _, end = self._piece(units)
        return Quote(slope, 0, min(end, self.capacity) - units)

    def less(self, units: int) -> Quote:
        slope, start, _ = self._piece(units - 1)
        return Quote(-slope, 0, units - start)


class Power:
    """`factor * units ** alpha`, for alpha above 1."""

    __slots__ = ("alpha", "capacity", "factor")

    def __init__(self, factor: Fraction, alpha: float, capacity: int = UNLIMITED) -> None:
        self.factor = round(factor * SCALE)
        self.alpha = alpha
        self.capacity = capacity

    def slope(self, units: int) -> int:
        return _power_slope(self.factor, self.alpha, units)

    def more(self, units: int) -> Quote:
        return self._quote(units, 1, min(max(units, 8), self.capacity - units))

    def less(self, units: int) -> Quote:
        return self._quote(units - 1, -1, max(units // 2, min(units, 8)))

    def _quote(self, first: int, step: int, limit: int) -> Quote:
        slope = self.slope(first)
        if limit <= 1:
            return Quote(step * slope, 0, limit)
        # The slopes curve one way only, so the tangent or else the chord lies above them all.
        tangent = abs(self.slope(first + step) - slope)
        chord = -(-abs(self.slope(first + step * (limit - 1)) - slope) // (limit - 1))
        rounding = 0 if self.alpha.is_integer() else 2 + (slope >> 48)
        return Quote(step * slope, max(tangent, chord) + rounding, limit)


@lru_cache(maxsize=4096)
def _power_slope(factor: int, alpha: float, units: int) -> int:
    if units == 0 or alpha.is_integer():
        rise: int = (units + 1) ** int(alpha) - units ** int(alpha)
        return min(MAX_SLOPE, factor * rise)
    # Not a difference of two powers: that would cancel most of the digits at high loads.
    return min(MAX_SLOPE, round(factor * units**alpha * math.expm1(alpha * math.log1p(1 / units))))


def _decimal(number: float) -> Fraction:
    return Fraction(repr(number))


def penalty(settings: Settings) -> Convex:
    """A node's term of the objective, `w * phi(load)`."""
    factor = _decimal(settings.w) * _decimal(settings.effective_weight)
    capacity = UNLIMITED if settings.capacity is None else settings.capacity
    if factor and settings.slopes is None and settings.alpha > 1:
        return Power(factor, float(settings.alpha), capacity)
    slopes = [round(factor * _decimal(slope) * SCALE) for slope in settings.slopes or (1,)]
    return Steps(list(zip(slopes, [*range(1, len(slopes)), UNLIMITED], strict=True)), capacity)


def link_cost(lanes: Sequence[Lane], factor: float) -> Steps:
    """A link's term of the objective: its lanes fill cheapest first."""
    pieces, end = [], 0
    for lane in sorted(lanes, key=lambda lane: lane.cost):
        if lane.capacity != 0 and end < UNLIMITED:
            end = min(UNLIMITED, end + (lane.capacity or UNLIMITED))
            # Never free, even at w = 1: then no optimum sends flow round in a circle.
            pieces.append((max(1, round(factor * lane.cost * SCALE)), end))
    return Steps(pieces)
