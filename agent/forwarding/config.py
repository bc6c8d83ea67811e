"""The `[forwarding]` section of an agent's configuration."""

from ipaddress import ip_address, ip_interface, ip_network
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from agent.table import Frozen

MAX_PREFIXES = 256
_LOCAL_TABLE = 255


def endpoint(text: str) -> tuple[str, int]:
    """Read `127.0.0.1:9000` or `[::1]:9000`."""
    host, _, port = text.rpartition(":")
    try:
        if 0 <= int(port) < 65536 and (":" in host) == host.startswith("["):
            return str(ip_address(host.strip("[]"))), int(port)
    except ValueError:
        pass
    raise ValueError(f"{text!r} is not an IP address and a port, like 127.0.0.1:9000 or [::1]:9000")


def _endpoint(text: str) -> str:
    endpoint(text)
    return text


def _listed(value: Any) -> Any:
    """Flags and the environment give a list as one string."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


Endpoint = Annotated[str, AfterValidator(_endpoint)]
Prefixes = Annotated[
    tuple[Annotated[str, AfterValidator(lambda text: str(ip_network(text)))], ...],
    Field(max_length=MAX_PREFIXES),
    BeforeValidator(_listed),
]
Addresses = Annotated[
    tuple[Annotated[str, AfterValidator(lambda text: str(ip_interface(text)))], ...],
    Field(max_length=MAX_PREFIXES),
    BeforeValidator(_listed),
]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class ForwardingConfig(Frozen):
    model_config = ConfigDict(defer_build=True)

    mode: Literal["udp", "kernel"] | None = Field(
        None, description="carry packets through a UDP relay, or install kernel routes"
    )
    port: int | None = Field(
        None, ge=0, le=65535, description="UDP data port (default: the control port plus one)"
    )

    listen: Endpoint | None = Field(None, description="relay: where applications send datagrams")
    deliver: Endpoint | None = Field(None, description="relay: where a sink hands them over")
    hop_limit: int = Field(255, ge=1, le=65535, description="relay: most links a packet crosses")
    rate_unit: Positive | None = Field(
        None, description="relay: follow measured traffic, taking this much a second as one unit"
    )
    rate_of: Literal["packets", "bytes"] = Field("packets", description="relay: what is measured")
    rate_smoothing: Positive = Field(10.0, description="relay: seconds to average the rate over")

    prefixes: Prefixes = Field((), description="kernel: the prefixes that the sinks serve")
    addresses: Addresses = Field((), description="kernel: this node's own addresses, for replies")
    allow: Prefixes = Field(
        ("0.0.0.0/0", "::/0"), description="kernel: where other nodes' addresses may lie"
    )
    table: int = Field(254, ge=1, lt=2**32, description="kernel: routing table (254 is main)")
    # Numbers up to 4 are the kernel's and the administrator's.
    protocol: int = Field(104, ge=5, le=255, description="kernel: protocol number of the routes")
    metric: int = Field(64, ge=1, lt=2**32, description="kernel: metric of the routes")
    sysctl: bool = Field(True, description="kernel: write the settings that multipath needs")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.mode == "kernel" and not self.prefixes:
            raise ValueError("kernel forwarding needs the prefixes that the sinks serve")
        if self.table == _LOCAL_TABLE:
            raise ValueError(f"table {_LOCAL_TABLE} is the kernel's own")
        if self.rate_unit and not (self.mode == "udp" and self.listen):
            raise ValueError("rate_unit measures the relay's traffic: it needs mode udp and listen")
        if self.deliver and endpoint(self.deliver)[1] == 0:
            raise ValueError("deliver needs a port other than 0")
        if self.deliver and self.deliver == self.listen:
            raise ValueError("listen and deliver are the same, so packets would circle for ever")
        return self
