"""Agents as processes of this machine, on free ports of the loopback interface."""

import asyncio
import os
import signal
import socket
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from importlib import import_module
from typing import Any

from agent.common.errors import FairhopError, InputError
from agent.common.validation import show
from coordinator.testbed.base import Options
from coordinator.testbed.nursery import Nursery, Worker
from coordinator.testbed.real import RealTestbed
from coordinator.topology.model import Topology

MAX_UNSHARED = 400  # a larger network shares a process for each core, unless told otherwise


@dataclass(frozen=True, slots=True)
class Placement:
    netns: str | None = None  # the path of a network namespace to run in
    settings: Mapping[str, Any] = field(default_factory=dict)  # fields of the agent's Config


class ProcessTestbed(RealTestbed):
    def __init__(self, topology: Topology, options: Options) -> None:
        if options.discover and not self.own_hosts:
            raise InputError("--discover needs interfaces: use --testbed sim, netns or docker")
        super().__init__(topology, options)
        self._nursery: Nursery | None = None
        self._workers: dict[str, Worker] = {}  # of the live nodes

    @property
    def pids(self) -> dict[str, int]:
        return {node: worker.pid for node, worker in self._workers.items()}

    def can_pause(self) -> bool:
        return self._processes(len(self.topology.nodes)) == len(self.topology.nodes)

    async def _freeze(self, node: str, frozen: bool) -> None:
        self._workers[node].signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def _placement(self, node: str) -> Placement:
        return Placement()

    async def _prepare(self) -> socket.socket:
        self._nursery = Nursery(self._preload())
        return socket.create_server(("127.0.0.1", 0), backlog=socket.SOMAXCONN)

    def _preload(self) -> list[str]:
        """What the workers will import beyond the agent itself."""
        modules = {
            "udp": "agent.forwarding.relay.forwarder",
            "kernel": "agent.forwarding.kernel.forwarder",
        }
        mode = self.options.forwarding
        return [modules[mode]] if mode else []

    async def _launch(self, nodes: Sequence[str]) -> None:
        assert self._nursery
        placements = {node: self._placement(node) for node in nodes}
        orders = []
        for group in self._groups(placements):
            worker = await self._nursery.fork()
            self._workers |= dict.fromkeys(group, worker)
            configs = [self._config(node) | dict(placements[node].settings) for node in group]
            orders.append((worker, configs, placements[group[0]].netns))
        rigging = {"impairment": self._impairment(), "witnessing": self._witnessing()}
        await asyncio.gather(*(w.order(nodes=c, netns=n, **rigging) for w, c, n in orders))
        await self._check()

    def _groups(self, placements: Mapping[str, Placement]) -> list[list[str]]:
        """The nodes of each process."""
        nodes = list(placements)
        count = self._processes(len(nodes))
        return [nodes[first::count] for first in range(count)]

    def _processes(self, nodes: int) -> int:
        unless_told = nodes if nodes <= MAX_UNSHARED else os.cpu_count() or 1
        return min(nodes, self.options.processes or unless_told)

    def _config(self, node: str) -> dict[str, Any]:
        place = {"bind": "127.0.0.1:0", "key_file": self.key_file}
        return self._settings(node) | self._relaying | place

    @cached_property
    def _relaying(self) -> dict[str, Any]:
        if self.options.forwarding != "udp":
            return {}
        return dict(import_module("coordinator.testbed.traffic").relay_settings(self.topology))

    async def _kill(self, node: str) -> None:
        await self._end(node, clean=False)

    async def _stop(self, node: str) -> None:
        await self._end(node, clean=True)

    async def _end(self, node: str, *, clean: bool) -> None:
        assert self._nursery
        shared = self._shares(node)
        worker = self._workers.pop(node)
        if clean or shared:
            await worker.order(node=node, clean=clean)
        if not shared:
            await worker.kill()
            self._nursery.release(worker)

    def _shares(self, node: str) -> bool:
        return list(self._workers.values()).count(self._workers[node]) > 1

    async def _filter(self, a: str, b: str) -> None:
        if (a, b) in self.blocked:
            self.switchboard.cut(a, b, one_way=(b, a) not in self.blocked)
        else:
            self.switchboard.heal(a, b)

    async def _check(self) -> None:
        for node, worker in self._workers.items():
            if worker.ended and node in self.coordinator.registry.tables:
                raise FairhopError(f"the process of node {show(node)} ended unexpectedly")

    async def _remove(self) -> None:
        if self._nursery:
            await self._nursery.close()
