"""Turning the flows on a node's links into shares of packets."""

from collections.abc import Iterator, Mapping
from itertools import cycle, islice
from math import gcd
from typing import TypeVar

MAX_KERNEL_WEIGHT = 256
_MAX_STORED_PERIOD = 4096

Hop = TypeVar("Hop")


def round_robin(weights: Mapping[Hop, int]) -> Iterator[Hop]:
    """Smooth weighted round robin, without end: weights 2 and 1 give a, b, a, not a, a, b."""
    period = sum(weights.values()) // gcd(*weights.values())
    turns = _turns(weights)
    return cycle(islice(turns, period)) if period <= _MAX_STORED_PERIOD else turns


def kernel_weights(weights: Mapping[Hop, int]) -> dict[Hop, int]:
    """The same ratios as nearly as 1 to 256 allow. A hop whose share rounds to 0 is left out."""
    unit = max(gcd(*weights.values()), max(weights.values()) / MAX_KERNEL_WEIGHT)
    kept = {hop: scaled for hop, weight in weights.items() if (scaled := round(weight / unit))}
    common = gcd(*kept.values())  # so a lone hop has weight 1, as the kernel reports it
    return {hop: weight // common for hop, weight in kept.items()}


def one_round(weights: Mapping[Hop, int], length: int) -> list[Hop]:
    """So many turns, evenly mixed, in which each hop has its share to within one."""
    return list(islice(round_robin(weights), length))


def _turns(weights: Mapping[Hop, int]) -> Iterator[Hop]:
    total = sum(weights.values())
    credit = dict.fromkeys(weights, 0)
    while True:
        for hop, weight in weights.items():
            credit[hop] += weight
        richest = max(credit, key=credit.__getitem__)
        credit[richest] -= total
        yield richest
