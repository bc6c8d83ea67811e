"""The agents' min-sum update: messages cut down to a few slopes, with a pull to stay put.

A node sorts the units that its inward links supply, and those that its outward links demand, by
price. Its best load is where the next unit in, across and out no longer pays. Its message for one
link is what one more or one less unit there would cost, from the others' next cheapest units. So
one sort of each side serves every link.

This stage only looks for a good flow to start from, so it may round and use floats. Whatever it
is given, each message that it makes is convex and centred on the node's own choice.
"""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate
from operator import itemgetter, sub
from typing import NamedTuple, TypeAlias

from agent.protocol.plc.costs import SCALE, Convex, Steps
from agent.protocol.plc.message import MAX_QUANTA, MAX_UNITS, Message, blocks, widths_of

# A slope, the number of units it holds for, and the index of the link they belong to.
# A plain tuple: an update builds and sorts hundreds, and named ones would take five times as long.
_Piece: TypeAlias = tuple[float, int, int]

_OWN = -1
_slope_of, _width_of = itemgetter(0), itemgetter(1)


class Side(NamedTuple):
    """One of a node's links, as its update sees it."""

    heard: Message | None  # None: nothing yet, which reads as no cost
    anchor: int
    pull: float  # the price of each unit by which the flow leaves `anchor`
    choice: int  # the node's last
    spring: float  # the rise in that price with each unit by which the flow leaves `choice`
    cost: Steps | None = None  # for a link out of the node


class Update(NamedTuple):
    inward: list[Message]
    outward: list[Message]


def _pieces(sides: Sequence[Side], spare: int) -> list[_Piece]:
    """What the links' other ends ask for each unit, with the link's cost and the pull added."""
    pieces: list[_Piece] = []
    add = pieces.append
    for index, (heard, anchor, pull, choice, spring, cost) in enumerate(sides):
        if heard is None:
            heard = (0, spare, 0) + (0,) * len(widths_of(0, spare))
        centre, reach, exponent, *rises = heard
        quantum, start = 2.0**exponent, 0
        slopes = zip(accumulate(rises), widths_of(centre, reach), strict=True)
        capacity = cost.capacity if cost else MAX_UNITS
        lanes = cost if cost and len(cost.pieces) > 1 else None
        extra = cost.lowest / SCALE if cost and capacity else 0.0
        if not (anchor or spring or lanes) and centre + reach <= capacity:  # most links
            for quanta, width in slopes:
                add((quanta * quantum + extra + pull, width, index))
            continue
        for quanta, width in slopes:
            if start + width > capacity and (width := capacity - start) <= 0:
                break
            if lanes:
                extra = lanes.slope(start + width // 2) / SCALE
            slope = quanta * quantum + extra
            end = start + width
            if start < anchor:
                stop = end if end < anchor else anchor
                add((slope - pull + spring * ((start + stop) / 2 - choice), stop - start, index))
                start = stop
            if start < end:
                add((slope + pull + spring * ((start + end) / 2 - choice), end - start, index))
                start = end
    pieces.sort()
    return pieces


def _best_load(supply: list[_Piece], demand: list[_Piece], penalty: Convex) -> int:
    """The load up to which one more unit in, across and out still lowers the cost."""
    load = i = j = 0
    supplied = demanded = 0
    while load < penalty.capacity and i < len(supply) and j < len(demand):
        end = min(supplied + supply[i][1], demanded + demand[j][1], penalty.capacity)
        worth = -(supply[i][0] + demand[j][0]) * SCALE
        if penalty.slope(end - 1) >= worth:
            while load < end:
                middle = (load + end) // 2
                load, end = (middle + 1, end) if penalty.slope(middle) < worth else (load, middle)
            break
        load = end
        if end == supplied + supply[i][1]:
            i, supplied = i + 1, end
        if end == demanded + demand[j][1]:
            j, demanded = j + 1, end
    return load


def _split(pieces: list[_Piece], load: int) -> tuple[list[_Piece], list[_Piece]]:
    """The costs of giving up the units in use, and of taking on others; each cheapest first."""
    used: list[_Piece] = []
    for position, (slope, width, index) in enumerate(pieces):
        if width > load:
            if load:
                used.append((-slope, load, index))
            return used[::-1], [(slope, width - load, index), *pieces[position + 1 :]]
        used.append((-slope, width, index))
        load -= width
    return used[::-1], []


def _across(pieces: list[_Piece], penalty: Convex, load: int, step: int, most: int) -> list[_Piece]:
    """The same pieces seen from the node's other side: the load moves by `step` with each unit."""
    result: list[_Piece] = []
    done = 0
    for slope, width, _ in pieces:
        end = min(done + width, most)
        while done < end:
            block = min(end - done, 1 + done // 3)
            middle = done + block // 2
            extra = penalty.slope(load + middle) if step > 0 else -penalty.slope(load - 1 - middle)
            result.append((slope + extra / SCALE, block, _OWN))
            done += block
        if done == most:
            break
    return result


class _Merged:
    """Sorted pieces that those of a link in use can be left out of, without sorting again."""

    __slots__ = ("_ends", "_own", "_slopes")

    def __init__(self, pieces: list[_Piece], in_use: Iterable[int]) -> None:
        pieces.sort()
        self._slopes = list(map(_slope_of, pieces))
        self._ends = [0, *accumulate(map(_width_of, pieces))]
        self._own: dict[int, list[tuple[int, int]]] = {index: [] for index in in_use}
        if own := self._own:
            for (_, width, index), start in zip(pieces, self._ends, strict=False):
                if index in own:
                    own[index].append((start, width))

    def without(self, index: int, units: int) -> tuple[int, list[float]]:
        """How many of `units` the others cover, and the slope in the middle of each block."""
        ends, slopes, own = self._ends, self._slopes, self._own.get(index)
        if not own:
            units = min(units, ends[-1])
            return units, [slopes[bisect_right(ends, at) - 1] for at in blocks(units)[1]]
        units = min(units, ends[-1] - sum([width for _, width in own]))
        found, skipped, passed = [], 0, 0
        for middle in blocks(units)[1]:
            while passed < len(own) and own[passed][0] <= middle + skipped:
                skipped += own[passed][1]
                passed += 1
            found.append(slopes[bisect_right(ends, middle + skipped) - 1])
        return units, found


def _message(
    side: Side, index: int, choice: int, more: _Merged, less: _Merged, spare: int, exponent: int
) -> Message:
    """One link's message, short of the cost of its cheapest lane."""
    _, _, pull, _, spring, cost = side
    room = (cost.capacity if cost else MAX_UNITS) - choice
    reach, above = more.without(index, min(room, choice + spare))
    slopes = [slope + pull for slope in above]
    if choice:
        slopes[:0] = [-slope - pull for slope in reversed(less.without(index, choice)[1])]
    if spring:
        offsets = [*(-at for at in reversed(blocks(choice)[1])), *blocks(reach)[1]]
        slopes = [slope + spring * at for slope, at in zip(slopes, offsets, strict=True)]
    if cost and len(cost.pieces) > 1:
        widths = widths_of(choice, reach)
        middles = [end - 1 - w // 2 for end, w in zip(accumulate(widths), widths, strict=True)]
        slopes = [
            slope + (cost.slope(at) - cost.lowest) / SCALE
            for slope, at in zip(slopes, middles, strict=True)
        ]
    per_quantum = 2.0**-exponent
    quanta = sorted([round(slope * per_quantum) for slope in slopes])
    if quanta and (quanta[0] < -MAX_QUANTA or quanta[-1] > MAX_QUANTA):
        quanta = [max(-MAX_QUANTA, min(q, MAX_QUANTA)) for q in quanta]
    return (choice, reach, exponent, *map(sub, quanta, [0, *quanta]))


def _messages(
    sides: Sequence[Side],
    choices: Mapping[int, int],
    more: _Merged,
    less: _Merged,
    spare: int,
    exponent: int,
) -> list[Message]:
    messages: list[Message] = []
    per_quantum = 2.0**-exponent / SCALE
    idle: dict[tuple[float, float], Message] = {}  # most links are, and differ only in their cost
    for index, side in enumerate(sides):
        cost = side.cost
        if index in choices or (cost and (cost.capacity < spare or len(cost.pieces) > 1)):
            message = _message(side, index, choices.get(index, 0), more, less, spare, exponent)
        elif (pulls := (side.pull, side.spring)) in idle:
            message = idle[pulls]
        else:
            message = idle[pulls] = _message(side, index, 0, more, less, spare, exponent)
        if cost and len(message) > 3:
            centre, reach, _, lowest, *rises = message
            lowest = min(lowest + round(cost.lowest * per_quantum), MAX_QUANTA)
            message = (centre, reach, exponent, lowest, *rises)
        messages.append(message)
    return messages


def update(
    inward: Sequence[Side],
    outward: Sequence[Side] | None,
    *,
    rate: int,
    penalty: Convex,
    spare: int,
    resolution: float,
) -> Update:
    """One node's messages for all its links, in O(d log d). A sink has `outward` None.

    The centres of the messages are the node's choice: the flows that are best by what it has heard.
    Each message reaches `spare` units past twice its centre, and is exact to about `resolution`.
    """
    exponent = max(-200, min(200, math.floor(math.log2(resolution))))
    supply = _pieces(inward, spare)
    if rate:  # worth as much as a message can say
        supply.insert(0, (-MAX_QUANTA * 2.0**exponent, rate, _OWN))
        supply.sort()
    demand = [(0.0, MAX_UNITS, _OWN)] if outward is None else _pieces(outward, spare)
    load = min(_best_load(supply, demand, penalty), MAX_UNITS // 2)
    in_used, in_free = _split(supply, load)
    out_used, out_free = _split(demand, load)
    rise = min(penalty.capacity - load, load + spare)

    def answer(
        sides: Sequence[Side],
        used: list[_Piece],
        free: list[_Piece],
        far_used: list[_Piece],
        far_free: list[_Piece],
    ) -> list[Message]:
        if not sides:
            return []
        choices: dict[int, int] = {}
        for _, width, index in used:
            if index != _OWN:
                choices[index] = choices.get(index, 0) + width
        # One more unit on a link either raises the load or displaces a unit on its own side.
        more = _Merged(_across(far_free, penalty, load, 1, rise) + used, choices)
        less = _Merged(
            _across(far_used, penalty, load, -1, load) + free if choices else [], choices
        )
        return _messages(sides, choices, more, less, spare, exponent)

    return Update(
        answer(inward, in_used, in_free, out_used, out_free),
        answer(outward or (), out_used, out_free, in_used, in_free),
    )
