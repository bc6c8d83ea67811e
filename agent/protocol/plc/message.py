"""The agents' PLC message: a convex cost of one link's flow, in a bounded number of slopes.

It is exact around a *centre*, its sender's own choice. It has three slopes of one unit on each
side, then one for each block of doubling length:

    (centre, reach, exponent, lowest slope, rise to the next, rise to the next, ...)

It covers flows from 0 to `centre + reach`. Slopes are whole multiples of `2 ** exponent`.

It stays the flat tuple that the wire carries, since a node builds two for each link in each round.
"""

import math
from functools import lru_cache
from itertools import accumulate
from typing import TypeAlias

Message: TypeAlias = tuple[int, ...]

MAX_UNITS = (1 << 32) - 1
MAX_QUANTA = 1 << 30
_MAX_BLOCKS = 16


def centre_of(message: Message | None) -> int:
    return message[0] if message else 0


def exponent_of(message: Message) -> int:
    return message[2]


def slope_above(message: Message) -> float:
    """The cost of one unit more than the centre: infinite if there is no room for it."""
    centre, reach, exponent = message[:3]
    if not reach:
        return math.inf
    return math.ldexp(sum(message[3 : 4 + _count(centre)]) if centre else message[3], exponent)


def slope_below(message: Message) -> float:
    """The cost of the last unit up to the centre."""
    centre, _, exponent = message[:3]
    return math.ldexp(sum(message[3 : 3 + _count(centre)]), exponent) if centre else -math.inf


def fixed_at(units: int) -> Message:
    """The message of an end that takes so many units for nothing, and no more."""
    units = min(units, MAX_UNITS)
    return (units, 0, 0, *[0] * _count(units))


def flat(slope: float, centre: int, reach: int) -> Message:
    """The message of an end that asks one price for every unit."""
    centre, reach = min(centre, MAX_UNITS), min(reach, MAX_UNITS)
    mantissa, exponent = math.frexp(slope)
    rises = [0] * (len(widths_of(centre, reach)) - 1)
    return (centre, reach, exponent - 20, round(mantissa * 2**20), *rises)


def _count(units: int) -> int:
    widths, _ = blocks(units)
    return len(widths)


@lru_cache(maxsize=1024)
def blocks(units: int) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The widths and the middles of the blocks that cover so many units, nearest first."""
    widths: list[int] = []
    left, width = units, 1
    # Very many units take longer strides, so that a message has a bounded size.
    growth = 2 if units < 1 << (_MAX_BLOCKS - 3) else 6
    while left > 0:
        widths.append(min(width, left))
        left -= width
        width *= growth if len(widths) >= 3 else 1
    middles = (end - width / 2 for end, width in zip(accumulate(widths), widths, strict=True))
    return tuple(widths), tuple(middles)


@lru_cache(maxsize=4096)
def widths_of(centre: int, reach: int) -> tuple[int, ...]:
    return blocks(centre)[0][::-1] + blocks(reach)[0]


def well_formed(message: Message) -> bool:
    if len(message) < 3:
        return False
    centre, reach, exponent, *slopes = message
    return (
        0 <= centre <= MAX_UNITS
        and 0 <= reach <= MAX_UNITS
        and -200 <= exponent <= 200
        and len(slopes) == len(widths_of(centre, reach))
        and (not slopes or -2 * MAX_QUANTA <= min(slopes) <= max(slopes) <= 2 * MAX_QUANTA)
    )


def convex(message: Message) -> bool:
    rises = message[4:]
    return not rises or min(rises) >= 0
