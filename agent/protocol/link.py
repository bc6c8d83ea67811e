"""What neighbours tell each other.

Each end of a link publishes one `Statement`. The other end always sees a whole past version of it,
never a mix of two, and in the end sees the newest. Everything above the wire is built on that.
"""

from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import NamedTuple, TypeAlias

from agent.protocol.plc.costs import UNDELIVERED, Steps
from agent.protocol.plc.message import Message

NO_ROUTE = (1 << 62) - 1  # the rank of a node without a next hop
FINISHED = -1  # the round of a node that has stopped negotiating
TAG_BYTES = 4
MAX_TRAIL_TAGS = 40
# No honest value comes near these, and the wire takes more. A node builds on nothing beyond
# them, so that one neighbour cannot make it say what the others would drop.
MAX_PRICE = UNDELIVERED << 4
MAX_HOPS = 1 << 24

# The price of one more unit from a vertex, the length of its path, and tags of vertices on it.
Label: TypeAlias = tuple[int, int, bytes]
# The serial of the probe that is answered, and the units pushed.
Verdict: TypeAlias = tuple[int, int]


class Probe(NamedTuple):
    """A request to push flow, with the quote for the arcs it has crossed."""

    serial: int  # counts the probes on this arc
    id: int
    gain: int  # as its origin expects it; the greater gain wins a conflict
    may_exit: bool  # it began with units in hand, so it need not close a cycle
    slope: int
    bend: int
    limit: int


@dataclass(slots=True)
class Statement:
    """The order of the fields is part of the wire format."""

    # Min-sum: see negotiation.py.
    round: int = 0
    offer: Message | None = None  # about my link to you
    bid: Message | None = None  # about your link to me
    calm: int = 0  # all links within so many hops of me agree
    scale: int = 1  # bit length of the highest rate I have heard of
    # Prices: see prices.py.
    ahead: Label | None = None  # for one more unit from you
    back: Label | None = None  # for one unit less to you
    # A link's flow is the sum of two counters, so that either end can change it.
    sent: int = 0
    taken: int = 0
    # Pushes: see pushes.py.
    probe_ahead: Probe | None = None
    probe_back: Probe | None = None
    verdict_ahead: Verdict | None = None
    verdict_back: Verdict | None = None
    # Routes: see routes.py.
    rank: int = NO_ROUTE
    raises: int = 0  # how often my rank went up
    accepted: int = 0  # the last of your raises that I have taken into account
    closed: bool = False  # send me nothing
    released: bool = False  # you are closed, and I no longer route through you
    quality: int = 100  # percent of your datagrams that reach me


FIELDS = tuple(f.name for f in fields(Statement))
values_of = attrgetter(*FIELDS)


def mask_of(*names: str) -> int:
    return sum(1 << FIELDS.index(name) for name in names)


@dataclass(slots=True, eq=False)
class Link:
    """A neighbour that is up. A new session gets a new `Link`, with no flow on it."""

    name: str
    cost: Steps  # of sending to it; capacity 0 if there is no link that way
    said: Statement = field(default_factory=Statement)
    heard: Statement = field(default_factory=Statement)
    up: bool = True

    @property
    def flow_out(self) -> int:
        units = self.said.sent + self.heard.taken
        return units if units > 0 else 0

    @property
    def flow_in(self) -> int:
        units = self.heard.sent + self.said.taken
        return units if units > 0 else 0

    @property
    def capacity(self) -> int:
        return 0 if self.heard.closed else self.cost.capacity
