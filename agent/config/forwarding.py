"""The forwarding options of an agent."""

from ipaddress import ip_interface, ip_network
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from agent.common import address
from agent.model.table import Frozen

MAX_PREFIXES = 256
MARK_MASK = 0xFF0000F0  # clear of the bits of mwan3, Kubernetes and Tailscale
MARK_BITS = range(4, 17, 2)  # half of them number the neighbours
PIN_TABLES = 256  # from --pin-table on
RULE_PRIORITY = 32_000  # after other programs' rules, and before the main table's at 32,766
RULE_PRIORITIES = 263  # from --rule-priority on
_MAIN_PRIORITY = 32_766
_LOCAL_TABLE = 255


def endpoint(text: str) -> address.Endpoint:
    """Read `127.0.0.1:9000` or `[::1]:9000`. A bare port is on loopback."""
    found = address.parse(f"127.0.0.1:{text}" if text.isdigit() else text, default_port=0)
    if not address.literal(found.host) or address.literal(text.strip("[]")):
        raise ValueError("should read PORT, IP:PORT or [IPV6]:PORT")
    return found


def _mask(written: object) -> object:
    try:
        return int(written, 0) if isinstance(written, str) else written
    except ValueError:
        raise ValueError(f"should be a number such as {MARK_MASK:#x}") from None


Mask = Annotated[int, BeforeValidator(_mask), Field(ge=0, lt=2**32)]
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
        description="let the rate follow own traffic: this much a second is one unit",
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
    mark_mask: Mask | None = Field(
        default=None,
        description=f"mark bits that pin connections; 0 pins none (default: {MARK_MASK:#x})",
    )
    pin_table: int = Field(
        default=104_000,
        gt=_LOCAL_TABLE,
        le=2**32 - PIN_TABLES,
        description=f"first of {PIN_TABLES} routing tables for pins",
    )
    rule_priority: int | None = Field(
        default=None,
        ge=1,
        le=_MAIN_PRIORITY - RULE_PRIORITIES,
        description=f"first priority of the routing rules for pins (default: {RULE_PRIORITY})",
    )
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
        if self.rate_unit and self.forwarding == "kernel" and not self.own_address:
            raise ValueError("--rate-unit measures the traffic of --own-address, which is not set")
        if self.mark_mask and self.mark_mask.bit_count() not in MARK_BITS:
            raise ValueError(
                f"--mark-mask {self.mark_mask:#x} needs an even number of bits,"
                f" from {MARK_BITS[0]} to {MARK_BITS[-1]}"
            )
        if 0 <= self.route_table - self.pin_table < PIN_TABLES:
            raise ValueError(f"--route-table {self.route_table} is among those of --pin-table")
        if self.rate_unit and self.forwarding != "kernel" and not self.relay_listen:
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
