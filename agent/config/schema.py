"""How one node is run. Each field is a flag, an environment variable and a key of the TOML file."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, ConfigDict, Field, model_validator

from agent.common import address, logs
from agent.common.errors import InputError
from agent.config.discovery import DiscoveryConfig
from agent.config.forwarding import ForwardingConfig
from agent.model.table import MAX_HELLO_S, MAX_RESTART_S, MIN_HELLO_S, NodeId


def _bindable(text: str) -> str:
    address.parse(text, address.AGENT_PORT)
    return text


def _reachable(text: str) -> str:
    address.parse_destinations(text)
    return text


def _assigned(text: str) -> str:
    name, _, where = text.rpartition("=")
    if not name:
        raise InputError(f"{text[:80]!r} should read ID=HOST:PORT")
    _reachable(where)
    return text


Seconds = Annotated[float, Field(ge=MIN_HELLO_S, le=MAX_HELLO_S, allow_inf_nan=False)]
Reachable = Annotated[str, AfterValidator(_reachable)]


class Config(ForwardingConfig, DiscoveryConfig):
    model_config = ConfigDict(coerce_numbers_to_str=True)

    id: NodeId = Field(
        description="the node's name (default with --discover: the host's); "
        "repeat to run many nodes in one process"
    )
    coordinator: Reachable | None = Field(
        default=None,
        description=f"where to join: HOST[:{address.COORDINATOR_PORT}]",
    )
    neighbours: Path | None = Field(
        default=None, description="a neighbour table as TOML or JSON, instead of a coordinator"
    )
    state: Path | None = Field(
        default=None, description="a folder in which to save the table, and to start from it"
    )
    key_file: Path | None = Field(default=None, description="the key from `fairhop keygen`")
    insecure: bool = Field(default=False, description="listen beyond loopback without a key")
    bind: Annotated[str, AfterValidator(_bindable)] | None = Field(
        default=None,
        description=f"where to listen: HOST[:{address.AGENT_PORT}], port 0 for a free one "
        "(default: every address, or loopback without a key)",
    )
    advertise: tuple[Reachable, ...] = Field(
        default=(),
        max_length=16,
        description="where neighbours reach this node: HOST[:PORT] "
        "(default: the bound address, or the one that faces the coordinator)",
    )
    peer: tuple[Annotated[str, AfterValidator(_assigned)], ...] = Field(
        default=(), description="ID=HOST[:PORT]: call this neighbour here, whatever it advertises"
    )
    interface: tuple[str, ...] = Field(
        default=(), description="where to look for link-local neighbours (default: everywhere)"
    )
    hello: Seconds = Field(default=1.0, description="seconds between hellos")
    measure_etx: bool = Field(
        default=False, description="measure link costs from lost hellos (default: with --discover)"
    )
    control_rate: Annotated[float, Field(ge=100, le=1e12)] | None = Field(
        default=None, description="bytes a second to which the search for the optimum is slowed"
    )
    restart_time: Annotated[float, Field(gt=0, le=MAX_RESTART_S)] = Field(
        default=15.0, description="seconds for which neighbours use its kernel after SIGUSR1"
    )
    health_command: str | None = Field(
        default=None, description="a shell command; while it fails, the node takes no units"
    )
    health_interval: Seconds = Field(
        default=5.0, description="seconds between health checks, and the most that one may take"
    )
    battery: Path | None = Field(
        default=None,
        description="a power_supply folder, or a file with the charge in per cent; "
        "the node's weight rises as that falls",
    )
    battery_size: Annotated[float, Field(ge=1e-3, le=1)] = Field(
        default=1.0, description="its full energy, as a share of the network's largest battery"
    )
    battery_interval: Seconds = Field(default=10.0, description="seconds between its readings")
    status_file: Path | None = Field(
        default=None, description="keep the node's latest report here, as JSON"
    )
    log_format: logs.Format = Field(default="text", description="how to write the log")
    log_level: logs.Level = Field(default="info", description="the least that is logged")

    @model_validator(mode="before")
    @classmethod
    def _discovery_measures(cls, values: Any) -> Any:
        discovers = isinstance(values, dict) and values.get("discover")
        return {"measure_etx": True} | values if discovers else values

    @model_validator(mode="after")
    def _has_a_table(self) -> Self:
        if self.coordinator and self.neighbours and not self.discover:
            raise ValueError("give --coordinator or --neighbours, not both")
        if not (self.discover or self.coordinator or self.neighbours or self.state):
            raise ValueError(
                "no source of neighbours; give --discover, --coordinator, --neighbours or --state"
            )
        if self.discover and not self.secured:
            raise ValueError("--discover needs --key-file (see `fairhop keygen`), or --insecure")
        if self.discover and not (address.is_wildcard(self.endpoint.host) and self.endpoint.port):
            raise ValueError(
                "--discover listens on every address, at one port for all nodes; "
                "leave --bind out, or give just :PORT"
            )
        return self

    @property
    def secured(self) -> bool:
        return self.insecure or self.key_file is not None

    @property
    def endpoint(self) -> address.Endpoint:
        default = address.EVERYWHERE if self.secured else "127.0.0.1"
        return address.parse(self.bind or default, address.AGENT_PORT)
