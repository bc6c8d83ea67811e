"""Starting the forwarder that an agent is configured for."""

import sys

from agent.errors import InputError
from agent.shell import Agent, Forwarder


async def attach(agent: Agent) -> Forwarder:
    if agent.config.forwarding == "udp":
        from agent.forwarding.relay import Relay

        return Relay(agent)
    require_kernel_routes()
    from agent.forwarding.kernel import KernelForwarder

    return KernelForwarder(agent)


def require_kernel_routes() -> None:
    if sys.platform != "linux":
        raise InputError("--forwarding kernel needs Linux")
