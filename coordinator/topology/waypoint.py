"""A moving field, by the random waypoint model.

Each ordinary node heads for a random point of the unit square, and on arrival for another. Sinks
stay. The topology has a link for every pair that is ever in range, and timed steps cut and heal it.
"""

import math
import random
from typing import Any, NamedTuple, Unpack

from agent.common.errors import InputError
from agent.common.validation import within
from coordinator.topology import generate
from coordinator.topology.generate import Pair, Point, ShapeOptions
from coordinator.topology.model import Topology

TICKS_A_RANGE = 50  # ranges are checked whenever a node may have moved this share of one
MAX_POSITIONS = 2_000_000  # nodes times ticks; about ten seconds of work


class Moving(NamedTuple):
    topology: Topology
    steps: list[dict[str, Any]]


def moving_field(
    nodes: int = 50,
    sinks: int = 1,
    *,
    seconds: float = 60,
    speed: float = 0.005,
    max_steps: int,
    seed: int = 0,
    **options: Unpack[ShapeOptions],
) -> Moving:
    """It starts as the still field of this seed. `speed` is the highest, in sides a second."""
    within("--seconds", seconds, 0.1, 86_400)
    within("--speed", speed, 1e-6, 1)
    start = generate.field(nodes, sinks, seed=seed).nodes
    points = [(node.x or 0.0, node.y or 0.0) for node in start]
    radius = generate.radio_range(nodes, sinks)
    ticks = math.ceil(seconds * speed * TICKS_A_RANGE / radius)
    if ticks * len(points) > MAX_POSITIONS:
        raise _too_much("is too long to work out")
    rng = random.Random(f"waypoints {seed}")
    walkers = [_Walker(point, speed, rng) for point in points[:nodes]]
    first = linked = set(generate.in_range(points, radius))
    ever, changes = set(first), list[tuple[float, str, Pair]]()
    for tick in range(1, ticks + 1):
        places = [walker.walk(seconds / ticks) for walker in walkers] + points[nodes:]
        before, linked = linked, set(generate.in_range(places, radius))
        at = round(seconds * tick / ticks, 3)
        changes += [(at, "heal", pair) for pair in sorted(linked - before)]
        changes += [(at, "cut", pair) for pair in sorted(before - linked)]
        ever |= linked
        if len(changes) + len(ever) - len(first) >= max_steps:
            raise _too_much(f"needs more than {max_steps:,} steps, which is the limit")
    changes[:0] = [(0, "cut", pair) for pair in sorted(ever - first)]
    steps = [{"at": at, verb: [start[i].id for i in pair]} for at, verb, pair in changes]
    options.setdefault("costs", generate.FIELD_COSTS)
    topology = generate.build(points, sorted(ever), range(nodes, len(points)), rng, **options)
    return Moving(topology, [*steps, {"at": seconds, "mark": "still"}])


class _Walker:
    def __init__(self, place: Point, top_speed: float, rng: random.Random) -> None:
        self._place = self._goal = place
        self._speed = self._top_speed = top_speed
        self._rng = rng

    def walk(self, seconds: float) -> Point:
        while (needed_s := math.dist(self._place, self._goal) / self._speed) <= seconds:
            seconds -= needed_s
            self._place, self._goal = self._goal, (self._rng.random(), self._rng.random())
            # With speeds down to 0, more and more nodes would be stuck on a slow leg.
            self._speed = self._top_speed * self._rng.uniform(0.5, 1)
        (x, y), (to_x, to_y), share = self._place, self._goal, seconds / needed_s
        self._place = (x + share * (to_x - x), y + share * (to_y - y))
        return self._place


def _too_much(what: str) -> InputError:
    return InputError(f"this motion {what}; lower --seconds, --speed or --nodes")
