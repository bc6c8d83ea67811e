"""A node's life from start to clean stop, and the process that holds one node or many."""

import asyncio
import time
from collections.abc import Callable, Coroutine, Sequence
from pathlib import Path
from typing import Any

from agent.common import files, logs, loop
from agent.common.address import Endpoint
from agent.common.errors import FairhopError, InputError
from agent.common.keys import Keyring
from agent.config import table_file
from agent.config.schema import Config
from agent.forwarding.attach import attach
from agent.forwarding.interface import Surroundings
from agent.model.table import Table
from agent.runtime.health import Health
from agent.runtime.journal import Journal
from agent.runtime.pacer import Pacer
from agent.runtime.shell import Agent, Send
from agent.runtime.uplink.client import Uplink
from agent.runtime.uplink.messages import PULSE_S, Ask, Assign, Pulse, Status

LEAVE_S = 2.0  # the longest that a stopping node waits for its neighbours to move

# Lets a testbed stand between a node and its socket. It is given the node's id and port.
Tap = Callable[[Send, str, int], Send]


class Daemon:
    """One node, with all that feeds it tables and takes its reports."""

    def __init__(self, config: Config, keyring: Keyring, tap: Tap | None = None) -> None:
        self.config = config
        self.agent = Agent(config, keyring, announce=self._announce, fail=self._end)
        if tap:
            self.agent.send = tap(self.agent.send, config.id, self.agent.port)
        # Set when the node cannot go on: to the reason, or to None if it was removed.
        self.ended: asyncio.Future[Exception | None] = asyncio.Future()
        self._uplink = config.coordinator and Uplink(self.agent, config.coordinator, self._obey)
        self._saved = config.state and table_file.saved_path(config.state, config.id)
        self._pacer = Pacer(self._report)
        self._journal = Journal(self.agent.log, config.status_file)
        self._sent: Status | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._unsaved = asyncio.Event()

    async def open(self) -> None:
        config, agent = self.config, self.agent
        table = self._first_table()
        if config.forwarding:
            control = Endpoint(agent.host, agent.port)
            agent.forwarder = attach(Surroundings(config, control, self._announce, agent.set_rate))
        if config.health_command:
            health = Health(agent, config.health_command)
            await health.check_first()
            self._spawn(health.watch())
        agent.log.info("listening on %s, UDP port %d", agent.host, agent.port)
        if table:
            agent.configure(table)
        if self._uplink:
            self._spawn(self._stay_joined(self._uplink))
        if self._uplink and self._saved:
            self._spawn(self._keep_saved(self._saved))
        self._spawn(self._pulse())

    def reload(self) -> None:
        """Take up the keyring's present keys and the neighbour file's present table."""
        self.agent.rekey()
        if self.config.neighbours:
            try:
                self.agent.configure(table_file.read(self.config.neighbours, self.config.id))
            except InputError as error:
                self.agent.log.error("%s; keeping the present table", error)

    async def close(self, *, clean: bool = True) -> None:
        """A clean stop lets the neighbours move first. Any other looks like a crash to them."""
        agent = self.agent
        try:
            if clean and agent.node:
                agent.leave()
                deadline = time.monotonic() + LEAVE_S
                while agent.node.relied_on and time.monotonic() < deadline:
                    await asyncio.sleep(0.01)
                if agent.forwarder:
                    await agent.forwarder.drain()
                agent.goodbye()
                self._report()
                agent.log.info("stopped")
        finally:
            agent.close()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            forwarder, agent.forwarder = agent.forwarder, None
            if forwarder:
                await forwarder.close()
            self._pacer.cancel()

    def _first_table(self) -> Table | None:
        if self.config.neighbours:
            return table_file.read(self.config.neighbours, self.config.id)
        if self._saved and (files.exists(self._saved) or not self._uplink):
            try:
                return table_file.read(self._saved, self.config.id)
            except InputError as error:
                if not self._uplink:
                    raise
                self.agent.log.warning("%s; waiting for the coordinator instead", error)
        return None

    async def _stay_joined(self, uplink: Uplink) -> None:
        dismissal = await uplink.run()
        if dismissal.why == "removed":
            self.agent.log.info("removed from the topology")
            self._end(None)
        else:
            kind = FairhopError if dismissal.why == "replaced" else InputError
            self._end(kind(f"coordinator {self.config.coordinator}: {dismissal.detail}"))

    def _obey(self, order: Assign | Ask) -> None:
        self._pacer.start_afresh()
        if isinstance(order, Ask):
            self._report(answers=order.number)
            return
        table = _with_known_addresses(order.table, self.agent.table)
        if table != self.agent.table or self.agent.node is None:
            self._unsaved.set()
        self.agent.configure(table)

    async def _keep_saved(self, path: Path) -> None:
        while await self._unsaved.wait():
            self._unsaved.clear()
            try:
                await asyncio.to_thread(table_file.save, path, self.agent.table)
            except OSError as error:
                self.agent.log.warning("cannot save the table as %s: %s", path, error.strerror)

    def _announce(self) -> None:
        if self.agent.node:
            self._pacer.changed(self.agent.node)

    async def _pulse(self) -> None:
        while True:
            await asyncio.sleep(PULSE_S)
            self._report(briefly=True)

    def _report(self, *, answers: int | None = None, briefly: bool = False) -> None:
        node, forwarder = self.agent.node, self.agent.forwarder
        if node is None:
            return
        forwarding = forwarder.status() if forwarder else None
        status = Status(report=node.report(), forwarding=forwarding, answers=answers)
        if self._uplink:
            if briefly and self._sent and _same_but_for_counters(status, self._sent):
                self._uplink.send(Pulse(counters=status.report.counters))
            else:
                self._uplink.send(status)
                self._sent = status
        self._journal.record(status)

    def _spawn(self, work: Coroutine[Any, Any, None]) -> None:
        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and isinstance(error := task.exception(), Exception):
                self._end(error)

        self._tasks.append(asyncio.create_task(work))
        self._tasks[-1].add_done_callback(check)

    def _end(self, error: Exception | None) -> None:
        if not self.ended.done():
            self.ended.set_result(error)


def _with_known_addresses(table: Table, old: Table) -> Table:
    """A restarted coordinator has no address yet for neighbours that this node already knows."""
    known = {
        neighbour.id: {"address": neighbour.address, "data_port": neighbour.data_port}
        for neighbour in old.neighbours
    }
    neighbours = tuple(
        neighbour if neighbour.address else neighbour.model_copy(update=known.get(neighbour.id))
        for neighbour in table.neighbours
    )
    return table.model_copy(update={"neighbours": neighbours})


def _same_but_for_counters(new: Status, old: Status) -> bool:
    report = new.report.model_copy(update={"counters": old.report.counters})
    return (report, new.forwarding) == (old.report, old.forwarding)


async def serve(
    configs: Sequence[Config],
    stop: asyncio.Event,
    tap: Tap | None = None,
    *,
    signals: bool = False,
) -> None:
    """Run nodes until `stop` is set, all have been removed, or one of them fails."""
    keyring = Keyring(configs[0].key_file)
    daemons: list[Daemon] = []
    failures: list[Exception] = []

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
            await daemon.close(clean=failure is None)

    if signals:
        loop.on_signals(stop=stop.set, reload=reload)
    stopped = asyncio.create_task(stop.wait())
    try:
        for config in configs:
            daemons.append(Daemon(config, keyring, tap))
        await asyncio.gather(*map(live, daemons))
    finally:
        stopped.cancel()
        for daemon in daemons:
            daemon.agent.close()
    if failures:
        raise failures[0]


def run(configs: Sequence[Config], tap: Tap | None = None) -> None:
    """Be the process of these nodes: its loop, log and signals."""
    logs.setup(configs[0].log_format, configs[0].log_level)
    loop.run(serve(configs, asyncio.Event(), tap, signals=True))
