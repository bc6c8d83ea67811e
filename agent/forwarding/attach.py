"""Starting the forwarder that an agent is configured for. The other is never imported."""

import sys

from agent.common.errors import InputError
from agent.forwarding.interface import Forwarder, Surroundings


def attach(surroundings: Surroundings) -> Forwarder:
    if surroundings.config.forwarding == "udp":
        from agent.forwarding.relay.forwarder import Relay

        return Relay(surroundings)
    require_kernel_routes()
    from agent.forwarding.kernel.forwarder import KernelForwarder

    return KernelForwarder(surroundings)


def require_kernel_routes() -> None:
    if sys.platform != "linux":
        raise InputError("--forwarding kernel needs Linux")
