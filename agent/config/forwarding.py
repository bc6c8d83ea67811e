"""The forwarding options of an agent."""

from ipaddress import ip_interface, ip_network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from agent.common import address
from agent.model.table import Frozen

MAX_PREFIXES = 256
_LOCAL_TABLE = 255


def endpoint(text: str) -> address.Endpoint:
    """Read `127.0.0.1:9000` or `[::1]:9000`. A bare port is on loopback."""
    found = address.parse(f"127.0.0.1:{text}" if text.isdigit() else text, default_port=0)
    if not address.literal(found.host) or address.literal(text.strip("[]")):
        raise ValueError("should read PORT, IP:PORT or [IPV6]:PORT")
    return found


Endpoint = Annotated[str, AfterValidator(lambda text: str(endpoint(text)))]
Prefixes = Annotated[
    tuple[Annotated[str, AfterValidator(lambda text: str(ip_network(text)))], ...],
    Field(max_length=MAX_PREFIXES),
]
Addresses = Annotated[
    tuple[Annotated[str, AfterValidator(lambda text: str(ip_interface(text)))], ...],
    Field(max_length=MAX_PREFIXES),
]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class ForwardingConfig(Frozen):
    forwarding: Literal["udp", "kernel"] | None = Field(
        default=None, description="carry packets through a UDP relay, or install kernel routes"
    )
    data_port: int | None = Field(
        default=None,
        ge=0,
        le=65535,
        description="UDP port of forwarding (default: control port + 2000)",
    )

    relay_listen: Endpoint | None = Field(
        default=None, description="where applications send datagrams"
    )
    relay_deliver: Endpoint | None = Field(
        default=None, description="where a sink hands datagrams over"
    )
    hop_limit: int = Field(
        default=255, ge=1, le=65535, description="most links that a datagram crosses"
    )
    rate_unit: Positive | None = Field(
        default=None,
        description="let the rate follow relayed traffic: this much a second is one unit",
    )
    rate_of: Literal["packets", "bytes"] = Field(
        default="packets", description="what the unit counts"
    )
    rate_smoothing: Positive = Field(
        default=10.0, description="seconds to average measured traffic over"
    )

    prefix: Prefixes = Field(default=(), description="a prefix that the sinks serve")
    own_address: Addresses = Field(default=(), description="an address of this node, for replies")
    allow_address: Prefixes = Field(
        default=(), description="a prefix that holds nodes' own addresses"
    )
    route_table: int = Field(
        default=254, ge=1, lt=2**32, description="kernel routing table; 254 is main"
    )
    # Numbers up to 4 are the kernel's and the administrator's.
    route_protocol: int = Field(
        default=104, ge=5, le=255, description="protocol number of kernel routes"
    )
    route_metric: int = Field(default=64, ge=1, lt=2**32, description="metric of kernel routes")
    keep_sysctls: bool = Field(
        default=False, description="only check the kernel's settings, write none"
    )

    @model_validator(mode="after")
    def _forwarding_is_complete(self) -> Self:
        if self.forwarding == "kernel" and not self.prefix:
            raise ValueError("kernel forwarding needs --prefix: what the sinks serve")
        if self.forwarding != "kernel" and (self.prefix or self.own_address):
            raise ValueError("--prefix and --own-address need --forwarding kernel")
        if self.forwarding != "udp" and (self.relay_listen or self.relay_deliver):
            raise ValueError("--relay-listen and --relay-deliver need --forwarding udp")
        versions = {ip_network(prefix).version for prefix in self.prefix}
        for own in self.own_address:
            if ip_interface(own).version not in versions:
                raise ValueError(f"--own-address {own} needs a --prefix of its IP version")
        if self.rate_unit and not self.relay_listen:
            raise ValueError(
                "--rate-unit measures what arrives at --relay-listen, which is not set"
            )
        if self.route_table == _LOCAL_TABLE:
            raise ValueError(f"--route-table {_LOCAL_TABLE} is the kernel's own")
        if self.relay_deliver and endpoint(self.relay_deliver).port == 0:
            raise ValueError("--relay-deliver needs a port other than 0")
        if self.relay_deliver and self.relay_deliver == self.relay_listen:
            raise ValueError("--relay-listen and --relay-deliver must differ")
        return self
