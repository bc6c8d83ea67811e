"""What forwarding says about itself."""

from typing import Literal

from agent.model.table import Frozen


class KernelRoute(Frozen):
    prefix: str
    via: dict[str, int]  # gateway: weight. Empty for a route that discards


class ForwardingStatus(Frozen):
    mode: Literal["udp", "kernel"]
    port: int
    dropped: dict[str, int]  # by reason
    problems: tuple[str, ...] = ()  # what does not work, and what that costs

    listen: str | None = None
    deliver: str | None = None
    accepted: int = 0  # packets from local applications
    forwarded: int = 0  # packets sent on, the node's own included
    delivered: int = 0  # packets that a sink handed over

    routes: tuple[KernelRoute, ...] = ()  # as read back from the kernel; the sinks' prefixes first
    route_count: int = 0  # `routes` lists only the first few hundred
    pinning: bool = False  # new connections keep their path
