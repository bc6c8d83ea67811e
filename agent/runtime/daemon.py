"""A node's life from start to clean stop, and the process that holds one node or many."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from typing import Any

from agent.common import heap, logs, loop
from agent.common.address import Endpoint
from agent.common.errors import FairhopError, InputError
from agent.common.keys import Keyring
from agent.config.schema import Config
from agent.forwarding.attach import attach
from agent.forwarding.interface import Surroundings
from agent.model.table import Table
from agent.protocol.node import Node
from agent.runtime import local
from agent.runtime.battery import Battery
from agent.runtime.health import Health
from agent.runtime.reporter import Reporter
from agent.runtime.shell import Agent, Send
from agent.runtime.tables import Tables
from agent.runtime.uplink.client import Uplink
from agent.runtime.uplink.messages import Ask, Assign, Dismiss, Order

LEAVE_S = 2.0  # the longest that a stopping node waits for its neighbours to move
ASK_FIRST_S = 0.25  # for a coordinator to be reached, before a node that discovers starts alone

# Lets a testbed stand between a node and its socket. It is given the node's id and port.
Tap = Callable[[Send, str, int], Send]


class Daemon:
    """One node, with all that feeds it tables and takes its reports."""

    def __init__(self, config: Config, keyring: Keyring, tap: Tap | None = None) -> None:
        self.config = config
        self.agent = Agent(config, keyring, announce=self._announce, fail=self._end)
        if tap:
            self.agent.send = tap(self.agent.send, config.id, self.agent.port)
        self.ended: asyncio.Future[Exception] = asyncio.Future()  # why the node cannot go on
        self._uplink = (
            Uplink(self.agent, config.coordinator, self._obey) if config.coordinator else None
        )
        self._tables: Tables | None = None
        self.reporter = Reporter(self.agent, self._uplink)
        self._tasks: list[asyncio.Task[None]] = []
        self._aside: asyncio.Task[None] | None = None

    async def open(self) -> None:
        config, agent = self.config, self.agent
        self._tables = tables = Tables(config, agent.log)
        table = tables.first()
        if config.forwarding:
            control = Endpoint(agent.host, agent.port)
            agent.forwarder = attach(Surroundings(config, control, self._announce, agent.set_rate))
        if config.health_command:
            health = Health(agent, config.health_command)
            await health.check_first()
            self._spawn(health.watch())
        if config.battery:
            battery = Battery(agent, config.battery)
            await battery.read()
            self._spawn(battery.watch())
        agent.log.info("listening on %s, UDP port %d", agent.host, agent.port)
        if table:
            agent.configure(table)
        if self._uplink:
            self._spawn(self._stay_joined(self._uplink))
            self._spawn(tables.keep_saved())
            if config.discover and table is None:
                self._spawn(self._start_alone(self._uplink, tables))
        self._spawn(self.reporter.pulse())

    def reload(self) -> None:
        """Take up the keyring's present keys and the neighbour file's present table."""
        self.agent.rekey()
        if self._tables and (table := self._tables.reload()) and self.agent.node:
            self.agent.configure(table)

    async def close(self, *, clean: bool = True, restart: bool = False) -> None:
        """A clean stop lets the neighbours move first. Any other looks like a crash to them.

        Only a clean stop that is no `restart` takes the node's routes out of the kernel.
        """
        agent = self.agent
        try:
            if clean and agent.node:
                if restart and self.config.forwarding == "kernel" and agent.node.can_be_waited_for:
                    await self._go_away(agent.node)
                else:
                    await self._hand_over(agent.node)
                    agent.goodbye()
                self.reporter.report()
                agent.log.info("stopped for a restart" if restart else "stopped")
        finally:
            agent.close()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            forwarder, agent.forwarder = agent.forwarder, None
            if forwarder:
                await forwarder.close(keep=restart or not clean)
            self.reporter.pacer.cancel()

    async def _go_away(self, node: Node) -> None:
        self.agent.announce_restart()
        await _until(lambda: node.prepared, min(self.config.hello, LEAVE_S))
        self.agent.depart()

    async def _hand_over(self, node: Node) -> None:
        self.agent.leave()
        await _until(lambda: not node.relied_on, LEAVE_S)
        if self.agent.forwarder:
            await self.agent.forwarder.drain()

    async def _start_alone(self, uplink: Uplink, tables: Tables) -> None:
        """The way to the coordinator may lead through the neighbours that are yet to be found."""
        while self.agent.node is None:
            await asyncio.sleep(ASK_FIRST_S)
            if not (uplink.connected or self.agent.node) and (table := tables.present()):
                self.agent.configure(table)

    async def _stay_joined(self, uplink: Uplink) -> None:
        dismissal = await uplink.run()
        kind = FairhopError if dismissal.why == "replaced" else InputError
        self._end(kind(f"coordinator {self.config.coordinator}: {dismissal.detail}"))

    def _obey(self, order: Order) -> None:
        self.reporter.pacer.start_afresh()
        if isinstance(order, Ask):
            self.reporter.report(answers=order.number)
        elif isinstance(order, Dismiss):
            if order.why == "removed" and self.agent.node:
                self._aside = self._spawn(self._stand_aside(self.agent.node))
        elif self._tables:
            given = order.table if isinstance(order, Assign) else order.amendment
            if self._aside:
                self._aside.cancel()
                self._aside = None
                self.agent.leave(False)
            if table := self._tables.obey(given):
                self.agent.configure(table)

    async def _stand_aside(self, node: Node) -> None:
        """A node that was removed runs on without neighbours, since the edit may be undone."""
        self.agent.log.warning("removed from the topology; idle until it is listed again")
        await self._hand_over(node)
        self.agent.configure(Table(id=self.config.id))

    def _announce(self) -> None:
        if self.agent.node:
            self.reporter.pacer.changed(self.agent.node)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> "asyncio.Task[None]":
        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._end(error)

        task = asyncio.create_task(work)
        task.add_done_callback(check)
        self._tasks = [*(other for other in self._tasks if not other.done()), task]
        return task

    def _end(self, error: Exception) -> None:
        if not self.ended.done():
            self.ended.set_result(error)


async def _until(condition: Callable[[], bool], limit_s: float) -> None:
    deadline = time.monotonic() + limit_s
    while not condition() and time.monotonic() < deadline:
        await asyncio.sleep(0.01)


async def serve(
    configs: Sequence[Config],
    stop: asyncio.Event,
    tap: Tap | None = None,
    *,
    signals: bool = False,
) -> None:
    """Run nodes until `stop` is set, or one of them fails."""
    keyring = Keyring(configs[0].key_file)
    daemons: list[Daemon] = []
    failures: list[Exception] = []
    restart = asyncio.Event()

    def stop_for_restart() -> None:
        if not stop.is_set():
            restart.set()
            stop.set()

    def reload() -> None:
        try:
            keyring.reload()
            logs.get().info("reloading; keys in force: %d", len(keyring.keys))
        except InputError as error:
            logs.get().error("%s; keeping the present keys", error)
        for daemon in daemons:
            daemon.reload()

    async def live(daemon: Daemon) -> None:
        failure = None
        try:
            await daemon.open()
            either: list[asyncio.Future[Any]] = [daemon.ended, stopped]
            await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
            failure = daemon.ended.result() if daemon.ended.done() else None
        except FairhopError as error:
            failure = error
        finally:
            if failure:
                failures.append(failure)
                stop.set()
            await daemon.close(clean=failure is None, restart=restart.is_set())

    if signals:
        loop.on_signals(stop=stop.set, reload=reload, restart=stop_for_restart)
    stopped, tidying = asyncio.create_task(stop.wait()), asyncio.create_task(heap.keep_flat())
    try:
        for config in configs:
            daemons.append(Daemon(config, keyring, tap))
        async with local.serving(lambda: [daemon.reporter.describe() for daemon in daemons]):
            await asyncio.gather(*map(live, daemons))
    finally:
        stopped.cancel()
        tidying.cancel()
        for daemon in daemons:
            daemon.agent.close()
    if failures:
        raise failures[0]


def run(configs: Sequence[Config], tap: Tap | None = None) -> None:
    """Be the process of these nodes: its loop, log and signals."""
    logs.setup(configs[0].log_format, configs[0].log_level)
    loop.run(serve(configs, asyncio.Event(), tap, signals=True))
