"""Piecewise linear convex (PLC) functions with whole breakpoints, held as slopes.

Min-sum never needs a function's value, only where it is least, so the constant is left out.
"""

from collections.abc import Iterable
from dataclasses import dataclass


class Infeasible(ArithmeticError):
    """A function would be infinite everywhere: no flow meets the constraints."""


@dataclass(slots=True)
class Plc:
    """Finite from `start` to `end`, with `f(start + k + 1) - f(start + k) == slopes[k]`.

    The slopes never decrease. Functions share their lists, so none is ever changed.
    """

    start: int
    slopes: list[float]

    @property
    def end(self) -> int:
        return self.start + len(self.slopes)

    def up_to(self, end: int) -> "Plc":
        """The same function, infinite beyond `end`."""
        if end < self.start:
            raise Infeasible
        return Plc(self.start, self.slopes[: end - self.start])


def convolve(parts: Iterable[Plc]) -> Plc:
    """The infimal convolution: z -> the least sum of the parts at points that add up to z.

    Each further unit goes to the part where it is cheapest, so the slopes are merged. Python's
    sort finds the d sorted runs and merges their n slopes in O(n log d).
    """
    start = 0
    slopes: list[float] = []
    for part in parts:
        start += part.start
        slopes += part.slopes
    slopes.sort()
    return Plc(start, slopes)
