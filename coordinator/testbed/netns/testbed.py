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
from coordinator.testbed.medium import conditions_of
from coordinator.testbed.netns import namespace
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS, Mesh
from coordinator.testbed.processes import Placement, ProcessTestbed
from coordinator.topology.model import Topology


class NetnsTestbed(ProcessTestbed):
    service_address = SERVICE_ADDRESS[4]
    own_hosts = True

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

    async def _rewire(self, old: Topology) -> None:
        ends = [[(link.source, link.target) for link in t.links] for t in (old, self.topology)]
        roles = [[(node.id, node.sink) for node in t.nodes] for t in (old, self.topology)]
        if ends[0] != ends[1] or roles[0] != roles[1]:
            self._wire()
        self.mesh.emulate(conditions_of(self.topology))

    def _wire(self) -> None:
        self.mesh.wire(self.topology)
        for node, host in self.mesh.hosts.items():
            self.switchboard.plug(node, host.number)

    def _processes(self, nodes: int) -> int:
        return nodes

    async def _prepare(self) -> socket.socket:
        self._wire()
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
        if self.options.discover:
            settings |= {"bind": None, "discover": ["to*"]}
        if self.options.forwarding == "kernel":
            from coordinator.testbed.traffic import kernel_settings

            settings |= kernel_settings(self.topology, self.mesh, node)
        return Placement(host.path, settings)

    def _impairment(self) -> dict[str, Any]:
        """nftables does the rest, but cannot delay, and many kernels lack netem."""
        return super()._impairment() | {"loss": 0, "duplicate": 0}

    async def _kill(self, node: str) -> None:
        self.mesh.power(node, on=False)
        await super()._kill(node)

    async def _filter(self, a: str, b: str) -> None:
        if (a, b) in self.blocked:
            self.mesh.cut(a, b, one_way=(b, a) not in self.blocked)
        else:
            self.mesh.heal(a, b)

    async def _remove(self) -> None:
        try:
            await super()._remove()
        finally:
            self.mesh.close()
