"""What a node says about itself."""

from collections import Counter
from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import Field

from agent.model.table import Added, Frozen, Lanes, Settings

LinkState = Literal["starting", "up", "down", "one-way", "damped"]
Phase = Literal["negotiating", "improving", "settled"]


class NeighbourReport(Frozen):
    state: LinkState
    flow_out: int = 0
    flow_in: int = 0
    etx: float | None = None  # only where link costs are measured
    # Digests of what the node last told this neighbour and last heard from it. A set of reports
    # is a consistent view when each `said` equals the other end's `heard`.
    said: str = ""
    heard: str = ""
    restarting: Annotated[bool, Added] = False  # it is kept up while its agent is away
    hello_s: Annotated[float | None, Added] = None  # its interval, if that is not this node's
    lanes: Annotated[Lanes | None, Added] = None  # of the link to it, from a node that discovers


class Counters(Frozen):
    """Control traffic since the node started, as UDP payload."""

    datagrams: int = 0
    bytes: int = 0
    largest_datagram: int = 0
    received: int = 0
    pushes: int = 0  # improvements to the flow that ended at this node
    dropped: dict[str, int] = Field(default_factory=dict)  # by reason


class Report(Frozen):
    id: str
    boot: str  # random for each start, so counters of different starts can be added
    revision: int
    phase: Phase  # settled: its part of the proof holds, and its routes follow its flows
    sink: bool
    accepting: bool  # false while drained, withdrawn or leaving
    rate: int
    load: int
    unrouted: int
    price: float | None  # what one more unit from here would cost; None if it cannot be delivered
    routes: dict[str, int]  # next hop: weight. Empty on a sink, and on a node that is cut off
    neighbours: dict[str, NeighbourReport]
    counters: Counters
    mistakes: Annotated[tuple[str, ...], Added] = ()  # of set-up, each as a sentence
    settings: Annotated[Settings | None, Added] = None  # from a node that discovers
    charge: Annotated[float | None, Added] = None  # of its battery, from 0 to 1


def total(counters: Iterable[Counters]) -> Counters:
    parts = list(counters)
    dropped: Counter[str] = Counter()
    for part in parts:
        dropped.update(part.dropped)
    return Counters(
        datagrams=sum(part.datagrams for part in parts),
        bytes=sum(part.bytes for part in parts),
        largest_datagram=max((part.largest_datagram for part in parts), default=0),
        received=sum(part.received for part in parts),
        pushes=sum(part.pushes for part in parts),
        dropped=dict(dropped),
    )
