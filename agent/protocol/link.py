"""What neighbours tell each other.

Each end of a link publishes one `Statement`: `said` at that end, `heard` at the other. The other
end always sees a whole past version of it, never a mix of two, and in the end sees the newest.
Everything above the wire is built on that.

A statement has one part for each stage of the protocol. Any stage may read any part, but only its
owner writes `said`, and only the channel writes `heard`.

Fields are only ever added, at the end of the wire's order. The handshake tells how many the other
end knows, and it is sent no others: at this end, those stay at their defaults in `heard`.
"""

from dataclasses import dataclass, field, fields
from enum import IntEnum
from operator import attrgetter
from typing import NamedTuple

from agent.protocol.plc.costs import UNDELIVERED, Steps
from agent.protocol.plc.message import Message

NO_ROUTE = (1 << 62) - 1  # the rank of a node without a next hop
FINISHED = -1  # the round of a node that has stopped negotiating
TRACKING = 1 << 30  # the round of one that follows moving demand, for which nobody waits
MAX_CHANGES = 1 << 62
FIRST_FIELDS = 19  # how many fields every agent knows
W_SCALE = 10**6  # w travels as a whole number
TAG_BYTES = 4
MAX_TRAIL_TAGS = 40
# No honest value comes near these, and the wire takes more. A node builds on nothing beyond
# them, so that one neighbour cannot make it say what the others would drop.
MAX_PRICE = UNDELIVERED << 4
MAX_HOPS = 1 << 24


class Label(NamedTuple):
    """The best known way for one more unit, from a vertex to an exit."""

    price: int
    hops: int
    trail: bytes  # tags of the vertices on the way, the nearest last


class Probe(NamedTuple):
    """A request to push flow, with the quote for the arcs it has crossed."""

    serial: int  # counts the probes on this arc
    id: int
    gain: int  # as its origin expects it; the greater gain wins a conflict
    may_exit: bool  # it began with units in hand, so it need not close a cycle
    slope: int
    bend: int
    limit: int


class Verdict(NamedTuple):
    serial: int  # of the probe that is answered
    units: int


class Beacon(NamedTuple):
    """How to tell from a node's multicast hellos that it is still in this session."""

    boot: bytes  # random for each start, and covered by their MAC
    slot: int  # the bit that stands for the session
    counter: int  # of the last hello before the session


class Resumption(IntEnum):
    """How far a restarted node has taken over from its last start."""

    DONE = 0
    VOUCHED = 1  # it keeps the inherited next hops that have vouched for themselves
    FROZEN = 2  # its kernel still uses all of them


@dataclass(slots=True)
class MinSumPart:
    """Owned by optimiser/negotiation.py."""

    round: int = 0  # the last for which my messages may stand
    offer: Message | None = None  # about my link to you
    bid: Message | None = None  # about your link to me
    calm: int = 0  # the rounds from the last disagreement that I know of, up to `round`
    scale: int = 1  # bit length of the highest rate I have heard of


@dataclass(slots=True)
class PricePart:
    """Owned by optimiser/prices.py."""

    ahead: Label | None = None  # for one more unit from you
    back: Label | None = None  # for one unit less to you
    need: int | None = None  # above this price your `ahead` is no use to me; None: tell me all


@dataclass(slots=True)
class FlowPart:
    """Owned by optimiser/ledger.py. A flow is a sum of two, so that either end can change it."""

    sent: int = 0  # towards the flow from me to you
    taken: int = 0  # towards the flow from you to me


@dataclass(slots=True)
class PushPart:
    """Owned by optimiser/pushes.py."""

    probe_ahead: Probe | None = None
    probe_back: Probe | None = None
    verdict_ahead: Verdict | None = None
    verdict_back: Verdict | None = None


@dataclass(slots=True)
class DemandPart:
    """Owned by optimiser/demand.py."""

    changes: int = 0  # of settings, as far as I know
    veto: int = 0  # for so many hops from me, nobody may negotiate again


@dataclass(slots=True)
class RoutePart:
    """Owned by routes.py."""

    rank: int = NO_ROUTE
    raises: int = 0  # how often my rank went up
    accepted: int = 0  # the last of your raises that I have taken into account
    closed: bool = False  # send me nothing
    released: bool = False  # you are closed, and I no longer route through you
    presumed: int = NO_ROUTE  # your rank in our last session, which I go by while you resume
    resuming: int = 0  # a Resumption


@dataclass(slots=True)
class SessionPart:
    """Owned by session/adjacency.py."""

    quality: int = 100  # percent of your datagrams that reach me
    fields: int = FIRST_FIELDS  # how many fields I know
    hello_ms: int = 1000
    w: int = W_SCALE // 2
    away_ms: int = 0  # I am restarting: go on using me for so long
    duplicate: bool = False  # with a BYE: another host has your id


@dataclass(slots=True)
class DiscoveryPart:
    """Owned by session/discovery.py."""

    beacon: Beacon | None = None


@dataclass(slots=True)
class Statement:
    minsum: MinSumPart = field(default_factory=MinSumPart)
    prices: PricePart = field(default_factory=PricePart)
    flows: FlowPart = field(default_factory=FlowPart)
    pushes: PushPart = field(default_factory=PushPart)
    demand: DemandPart = field(default_factory=DemandPart)
    routes: RoutePart = field(default_factory=RoutePart)
    session: SessionPart = field(default_factory=SessionPart)
    discovery: DiscoveryPart = field(default_factory=DiscoveryPart)


# In the order of the bits of a datagram's mask. A new field goes last, with a check in wire.py.
FIELDS = (
    *("round", "offer", "bid", "calm", "scale", "ahead", "back", "sent", "taken"),
    *("probe_ahead", "probe_back", "verdict_ahead", "verdict_back"),
    *("rank", "raises", "accepted", "closed", "released", "quality"),
    *("fields", "hello_ms", "w", "away_ms", "duplicate", "presumed", "resuming", "beacon"),
    *("changes", "veto", "need"),
)
_PARTS = {
    member.name: part.name
    for part in fields(Statement)
    for member in fields(getattr(Statement(), part.name))
}
assert _PARTS.keys() == set(FIELDS)
PART_OF = {name: _PARTS[name] for name in FIELDS}
values_of = attrgetter(*(f"{part}.{name}" for name, part in PART_OF.items()))


def mask_of(*names: str) -> int:
    """The bits of these fields, or of all fields of these parts."""
    return sum(1 << bit for bit, name in enumerate(FIELDS) if {name, PART_OF[name]} & {*names})


@dataclass(slots=True, eq=False)
class Link:
    """A neighbour that is up. A new session gets a new `Link`, with no flow on it."""

    name: str
    cost: Steps  # of sending to it; capacity 0 if there is no link that way
    said: Statement = field(default_factory=Statement)
    heard: Statement = field(default_factory=Statement)
    up: bool = True
    fields: int = len(FIELDS)  # how many both ends know
    confirmed: bool = False  # the neighbour has been heard in this session

    @property
    def extended(self) -> bool:
        """Whether the neighbour knows more than the first release's fields and kinds."""
        return self.fields > FIRST_FIELDS

    @property
    def rank(self) -> int:
        """The neighbour's rank. One that is resuming says none, and keeps its old one."""
        heard, presumed = self.heard.routes.rank, self.said.routes.presumed
        return heard if heard < presumed else presumed

    @property
    def away(self) -> bool:
        """Whether the neighbour is restarting."""
        return self.heard.session.away_ms > 0

    @property
    def multicast(self) -> bool:
        """Whether both ends' hellos are multicast."""
        return self.said.discovery.beacon is not None and self.heard.discovery.beacon is not None

    @property
    def flow_out(self) -> int:
        units = self.said.flows.sent + self.heard.flows.taken
        return units if units > 0 else 0

    @property
    def flow_in(self) -> int:
        units = self.heard.flows.sent + self.said.flows.taken
        return units if units > 0 else 0

    @property
    def capacity(self) -> int:
        return 0 if self.heard.routes.closed else self.cost.capacity
