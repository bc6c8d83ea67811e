"""All that passes between an agent and its forwarder: snapshots go down, events come up."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from agent.common.address import Endpoint, Peer
from agent.config.schema import Config
from agent.model.table import Settings


class Contact(NamedTuple):
    """How to reach a neighbour that is up."""

    session: bytes  # random, and the same at both ends until either restarts
    peer: Peer


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The node at one moment."""

    settings: Settings
    keys: tuple[bytes, ...]
    negotiating: bool
    routes: Mapping[str, int]  # next hop: weight
    contacts: Mapping[str, Contact]
    data_ports: Mapping[str, int | None]  # of every neighbour in the table, up or not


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

    def update(self, snapshot: Snapshot) -> None:
        """Follow the node. Traffic has left an old next hop when this returns."""

    def status(self) -> dict[str, Any]: ...

    async def drain(self) -> None:
        """Wait, briefly, for traffic that was on its way when the neighbours moved."""

    async def close(self) -> None: ...
