"""Topologies made from a seed. Nodes are n0, n1, ... and sinks gw0, gw1, ..."""

import math
import random
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise, product
from typing import TypedDict, Unpack

from agent.common.errors import InputError
from agent.common.validation import validate
from coordinator.topology.model import LinkSpec, NodeSpec, Topology, check_size

Point = tuple[float, float]
Pair = tuple[int, int]

RANGE = 1.6  # the paper's radio range, in units of 1 / sqrt(nodes): about eight neighbours
# A larger field is hardly ever connected by chance, so only its stragglers are drawn again.
REDRAW_WHOLE_UP_TO = 200
FIELD_COSTS = (1, 3)


class ShapeOptions(TypedDict, total=False):
    """What every shape takes."""

    sources: int | None  # how many nodes, picked at random, have a rate; None is all
    rate: int
    costs: tuple[float, float]  # each direction of each link draws from this range
    w: float
    alpha: float


def field(
    nodes: int = 50, sinks: int = 1, *, seed: int = 0, **options: Unpack[ShapeOptions]
) -> Topology:
    """The paper's connected random field. One sink is at the centre; several fall at random."""
    _check_counts(nodes + sinks, nodes=nodes, sinks=sinks)
    rng = random.Random(seed)
    count = nodes + sinks
    points = [(0.5, 0.5)] * count
    movable = range(nodes if sinks == 1 else count)
    stragglers: Sequence[int] = movable
    while True:
        for i in stragglers:
            points[i] = (round(rng.random(), 6), round(rng.random(), 6))
        pairs = in_range(points, radio_range(nodes, sinks))
        connected = _largest_part(count, pairs)
        if len(connected) == count:
            break
        stragglers = [i for i in movable if i not in connected]
        if nodes <= REDRAW_WHOLE_UP_TO or not stragglers:
            stragglers = movable
    options.setdefault("costs", FIELD_COSTS)
    return build(points, pairs, range(nodes, count), rng, **options)


def grid(
    rows: int = 7,
    columns: int = 7,
    sinks: int = 1,
    *,
    seed: int = 0,
    **options: Unpack[ShapeOptions],
) -> Topology:
    """One sink takes the centre cell; several take cells at random."""
    count = rows * columns
    _check_counts(count, rows=rows, columns=columns, sinks=sinks)
    if sinks >= count:
        raise InputError(f"a grid of {rows} by {columns} needs more cells than sinks ({sinks})")
    rng = random.Random(seed)
    points = [(column, row) for row, column in product(range(rows), range(columns))]
    pairs = [(i - 1, i) for i in range(count) if i % columns]
    pairs += [(i - columns, i) for i in range(columns, count)]
    centre = rows // 2 * columns + columns // 2
    places = [centre] if sinks == 1 else sorted(rng.sample(range(count), sinks))
    return build(points, pairs, places, rng, **options)


def line(
    nodes: int = 10, sinks: int = 1, *, seed: int = 0, **options: Unpack[ShapeOptions]
) -> Topology:
    """One sink is at an end; several are spaced evenly from end to end."""
    count = nodes + sinks
    _check_counts(count, nodes=nodes, sinks=sinks)
    places = [k * (count - 1) // max(sinks - 1, 1) for k in range(sinks)]
    points = [(i, 0) for i in range(count)]
    return build(points, list(pairwise(range(count))), places, random.Random(seed), **options)


def tree(
    nodes: int = 30, children: int = 2, *, seed: int = 0, **options: Unpack[ShapeOptions]
) -> Topology:
    """A tree filled level by level below its sink."""
    _check_counts(nodes + 1, nodes=nodes, children=children)
    points: list[Point] = []
    depth, width = 0, 1
    while left := nodes + 1 - len(points):
        points += [(round((i + 0.5) / width, 6), -depth / 8) for i in range(min(width, left))]
        depth, width = depth + 1, width * children
    pairs = [((i - 1) // children, i) for i in range(1, nodes + 1)]
    return build(points, pairs, [0], random.Random(seed), **options)


def radio_range(nodes: int, sinks: int) -> float:
    return RANGE / math.sqrt(nodes + sinks if sinks > 1 else nodes)


def _check_counts(total: int, **counts: int) -> None:
    for name, count in counts.items():
        if count < 1:
            raise InputError(f"{name} is {count}, but it must be at least 1")
    check_size(total, 0)


def in_range(points: Sequence[Point], radius: float) -> list[Pair]:
    """The pairs closer than `radius`, in linear time: only adjacent cells can hold one."""
    cells: dict[Pair, list[int]] = defaultdict(list)
    pairs = []
    for i, point in enumerate(points):
        x, y = int(point[0] / radius), int(point[1] / radius)
        for cell in product((x - 1, x, x + 1), (y - 1, y, y + 1)):
            pairs += [(j, i) for j in cells[cell] if math.dist(point, points[j]) < radius]
        cells[x, y].append(i)
    return pairs


def _largest_part(count: int, pairs: Sequence[Pair]) -> set[int]:
    parts = [{i} for i in range(count)]  # members of one part share one set
    for a, b in pairs:
        if parts[a] is not parts[b]:
            smaller, larger = sorted((parts[a], parts[b]), key=len)
            larger |= smaller
            for i in smaller:
                parts[i] = larger
    return max(parts, key=len)


def build(
    points: Sequence[Point],
    pairs: Sequence[Pair],
    sinks: Sequence[int],
    rng: random.Random,
    sources: int | None = None,
    rate: int = 1,
    costs: tuple[float, float] = (1, 1),
    w: float = 0.5,
    alpha: float = 1.5,
) -> Topology:
    names = {i: f"gw{k}" for k, i in enumerate(sinks)}
    ordinary = [i for i in range(len(points)) if i not in names]
    names |= {i: f"n{k}" for k, i in enumerate(ordinary)}
    if sources is not None and not 0 <= sources <= len(ordinary):
        raise InputError(f"sources is {sources}, but it must be from 0 to {len(ordinary)}")
    low, high = (
        validate(LinkSpec, {"source": "a", "target": "b", "cost": c}, "costs") for c in costs
    )
    if low.cost > high.cost:
        raise InputError(f"costs run from {low.cost:g} to {high.cost:g}; give the lower one first")
    # Costs are drawn first, so that one seed gives one network whatever the number of sources.
    links = [
        LinkSpec(source=names[a], target=names[b], cost=float(f"{rng.uniform(*costs):.9g}"))
        for pair in pairs
        for a, b in (pair, pair[::-1])
    ]
    senders = set(ordinary if sources is None else rng.sample(ordinary, sources))
    roles = [(i, {"rate": rate if i in senders else 0}) for i in ordinary]
    roles += [(i, {"sink": True}) for i in sinks]
    nodes = [
        validate(
            NodeSpec, {"id": names[i], "x": points[i][0], "y": points[i][1], **role}, "a source"
        )
        for i, role in roles
    ]
    return validate(Topology, {"w": w, "alpha": alpha, "nodes": nodes, "links": links}, "network")
