"""All that passes between an agent and its forwarder: snapshots go down, events come up."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from agent.common.address import Endpoint, Peer, Sockaddr
from agent.config.schema import Config
from agent.model.table import Settings


class Contact(NamedTuple):
    """A neighbour that is up, or is held as it was while it restarts."""

    session: bytes  # random, and the same at both ends until either restarts
    peer: Peer
    rank: int | None = 1  # as it announces: 0 on a sink, None without a route
    closed: bool = False  # it takes nobody's units: drained, withdrawn or leaving
    linked: bool = True  # the table gives the link to it some capacity
    restarting: bool = False  # its agent is away, and its kernel forwards

    def usable(self, *, by_sink: bool) -> bool:
        """Whether it will carry traffic that the plan does not send it. A sink has no links."""
        return self.rank is not None and not self.closed and (self.linked or by_sink)


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The node at one moment."""

    settings: Settings
    keys: tuple[bytes, ...]
    negotiating: bool
    routes: Mapping[str, int]  # next hop: weight
    contacts: Mapping[str, Contact]
    data_ports: Mapping[str, int | None]  # of every neighbour in the table, up or not
    stranded: bool = False  # a sink whose health command fails, and which no neighbour still uses
    resuming: bool = False  # the inherited next hops are yet to answer, and their route stays


@dataclass(frozen=True, slots=True)
class Surroundings:
    """What a forwarder is given when it starts."""

    config: Config
    control: Endpoint  # where the control socket listens
    on_status: Callable[[], None]  # the status has news
    on_rate: Callable[[int], None]  # the measured rate has moved


class Forwarder(Protocol):
    """Carries traffic along the node's routes."""

    @property
    def data_port(self) -> int | None: ...

    @property
    def inherited(self) -> Mapping[Peer, int]:
        """The next hops that the last process left in the kernel, without ports, and weights."""

    def update(self, snapshot: Snapshot) -> None:
        """Follow the node. Traffic has left an old next hop when this returns."""

    def admits(self, source: Sockaddr) -> bool:
        """Whether traffic could reach whoever sent this control datagram. If not, drop it."""

    def status(self) -> dict[str, Any]: ...

    async def drain(self) -> None:
        """Wait, briefly, for traffic that was on its way when the neighbours moved."""

    async def close(self, *, keep: bool = False) -> None:
        """With `keep`, the kernel goes on forwarding, and the next process takes over."""
