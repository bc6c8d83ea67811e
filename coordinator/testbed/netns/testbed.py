"""Forked agents, each in its node's namespace.

The coordinator listens on the loopback interface of every namespace, so there is no management
network by which two nodes could meet, and no fault cuts an agent off from it.
"""

import socket
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any

from agent.common.address import COORDINATOR_PORT
from agent.common.errors import InputError
from coordinator.testbed.base import Options
from coordinator.testbed.netns import namespace
from coordinator.testbed.netns.mesh import Mesh
from coordinator.testbed.processes import Placement, ProcessTestbed
from coordinator.topology.model import Topology


class NetnsTestbed(ProcessTestbed):
    def __init__(self, topology: Topology, options: Options) -> None:
        super().__init__(topology, options)
        if options.processes:
            raise InputError("--processes does not apply to netns, where each node has its own")
        if options.forwarding == "kernel":
            from agent.forwarding.attach import require_kernel_routes

            require_kernel_routes()
        self.mesh = Mesh(options.loss, options.duplicate)
        self._served: set[str] = set()

    def inside(self, node: str) -> AbstractContextManager[None]:
        return self.mesh[node].entered()

    async def change(self, topology: Topology) -> None:
        self.mesh.wire(topology)
        await super().change(topology)

    async def _prepare(self) -> socket.socket:
        self.mesh.wire(self.topology)
        return await super()._prepare()

    def _preload(self) -> list[str]:
        return [*super()._preload(), namespace.__name__]

    async def _launch(self, nodes: Sequence[str]) -> None:
        for node in nodes:
            self.mesh.power(node, on=True)
            if node not in self._served:
                self._served.add(node)
                with self.inside(node):
                    listener = socket.create_server(("127.0.0.1", COORDINATOR_PORT))
                await self.coordinator.listen(listener)
        await super()._launch(nodes)

    def _placement(self, node: str) -> Placement:
        host = self.mesh[node]
        settings: dict[str, Any] = {"coordinator": "127.0.0.1", "bind": host.link_address[4]}
        if self.options.forwarding == "kernel":
            from coordinator.testbed.traffic import kernel_settings

            settings |= kernel_settings(self.topology, self.mesh, node)
        return Placement(host.path, settings)

    def _impairment(self) -> dict[str, Any]:
        """nftables does the rest, but cannot delay, and many kernels lack netem."""
        return {name: getattr(self.options, name) for name in ("delay_ms", "jitter_ms", "seed")}

    async def _kill(self, node: str) -> None:
        self.mesh.power(node, on=False)
        await super()._kill(node)

    async def _filter(self, a: str, b: str) -> None:
        (self.mesh.cut if (a, b) in self.blocked else self.mesh.heal)(a, b)

    async def _remove(self) -> None:
        try:
            await super()._remove()
        finally:
            self.mesh.close()
