"""The socket, clock and timer around a node's state machine."""

import asyncio
import random
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from agent.common import address, logs
from agent.common.address import Peer, Sockaddr
from agent.common.keys import Keyring
from agent.common.loop import Timer
from agent.config.schema import Config
from agent.forwarding.interface import Contact, Forwarder, Snapshot
from agent.model.table import Table
from agent.protocol.node import Node
from agent.protocol.tuning import Tuning
from agent.runtime.locator import Destination, Locator
from agent.runtime.trace import Trace

Send = Callable[[bytes, Sockaddr], None]

BATCH = 512  # datagrams read in one go, so that a flood cannot starve timers or other nodes
READ_BYTES = 2048  # more than any valid datagram, so that an oversized one is seen as such


class Agent:
    """One node on one UDP socket. It starts to run when it is given its first table."""

    def __init__(
        self,
        config: Config,
        keyring: Keyring,
        *,
        announce: Callable[[], None],
        fail: Callable[[Exception], None],
    ) -> None:
        self.config = config
        self.keyring = keyring
        self.announce = announce  # there is something new to report
        self.log = logs.get(config.id)
        self.node: Node | None = None
        self.table = Table(id=config.id)
        self.forwarder: Forwarder | None = None
        self.send: Send = self._send
        self._fail = fail
        self._trace = Trace(self.log) if config.log_level == "debug" else None
        self._loop = asyncio.get_running_loop()
        self._socket = address.require_key(
            address.bind_udp(config.endpoint), secured=config.insecure or bool(keyring.keys)
        )
        self.host, self.port = address.local(self._socket)
        self._locator = Locator(config, self._socket.family, self._wake)
        self._timer = Timer(self._wake)
        self._seen: tuple[int, Mapping[str, int]] | None = None
        self._rate: int | None = None
        self._send_errors: set[int | None] = set()  # each kind is logged once
        self._withdrawn = self._leaving = self._closed = False

    def configure(self, table: Table) -> None:
        if self._closed:
            return
        self.table = table
        problem = _problem(table, self._rate)
        if self.node is None:
            self.node = self._start(problem)
        elif problem != self.node.table:
            self.node.configure(problem, time.monotonic())
        self._locator.update(self.node, table)
        self._seen = None
        self._wake()

    def set_rate(self, units: int | None) -> None:
        """Use a measured rate instead of the table's."""
        self._rate = units
        if self.node:
            self.configure(self.table)

    def withdraw(self, withdrawn: bool) -> None:
        self._withdrawn = withdrawn or self._leaving
        if self.node:
            self.node.withdraw(self._withdrawn, time.monotonic())
            self._wake()

    def leave(self) -> None:
        """Withdraw for good, whatever a health check finds from now on."""
        self._leaving = True
        self.withdraw(True)

    def rekey(self) -> None:
        if self.node:
            self.node.rekey(self.keyring.keys)
            self._seen = None
            self._wake()

    def peer(self, neighbour: str) -> Peer | None:
        """Where a neighbour that is up answers from."""
        where: Any = self.node.address(neighbour) if self.node else None
        return Peer.of(where) if isinstance(where, tuple) else None

    def goodbye(self) -> None:
        if self.node:
            self._transmit(self.node.goodbye(time.monotonic()))

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._locator.close()
        self._timer.cancel()
        self._loop.remove_reader(self._socket.fileno())
        self._socket.close()

    def _start(self, table: Table) -> Node:
        tuning = Tuning(hello_s=self.config.hello, measure_etx=self.config.measure_etx)
        now = time.monotonic()
        node = Node(
            table, keys=self.keyring.keys, tuning=tuning, rng=random.SystemRandom(), now=now
        )
        if self._withdrawn:
            node.withdraw(True, now)
        # Only now: until here, the calls of quicker neighbours have waited in the socket.
        self._loop.add_reader(self._socket.fileno(), self._wake)
        return node

    def _wake(self) -> None:
        if self.node and not self._closed:
            try:
                self._step(self.node)
            except Exception as error:
                # The loop would log it and go on, leaving a node that is neither dead nor alive.
                self._fail(error)

    def _step(self, node: Node) -> None:
        # Reading comes first on a timer too: after a pause, the hellos are there but unread.
        now = time.monotonic()
        for _ in range(BATCH):
            try:
                data, source = self._socket.recvfrom(READ_BYTES)
            except OSError:
                break
            node.receive(data, source, now)
            if self._trace:
                self._trace.received(node, data, source)
        outgoing = node.poll(now) if now >= node.deadline else []
        if self._trace:
            self._trace.ran(node, outgoing)
        seen, self._seen = self._seen, (node.changes, node.routes)
        changed = seen != self._seen
        # Traffic leaves an old next hop before that hop is told so.
        if changed and self.forwarder:
            self.forwarder.update(self._snapshot(node))
        self._transmit(outgoing)
        if changed:
            self.announce()
        self._timer.ring_by(node.deadline)

    def _snapshot(self, node: Node) -> Snapshot:
        ports = {neighbour.id: neighbour.data_port for neighbour in self.table.neighbours}
        return Snapshot(
            settings=node.table.settings,
            keys=tuple(self.keyring.keys),
            negotiating=node.phase == "negotiating",
            routes=node.routes,
            contacts={
                name: Contact(session, peer)
                for name in ports
                if (session := node.session(name)) and (peer := self.peer(name))
            },
            data_ports=ports,
        )

    def _transmit(self, outgoing: Iterable[tuple[Any, bytes]]) -> None:
        destination: Destination
        for destination, data in outgoing:
            for sockaddr in destination if isinstance(destination, frozenset) else [destination]:
                self.send(data, sockaddr)

    def _send(self, data: bytes, sockaddr: Sockaddr) -> None:
        try:
            self._socket.sendto(data, sockaddr)
        except OSError as error:
            # A full buffer, a filter or a missing route is one more way to lose a datagram.
            if error.errno not in self._send_errors:
                self._send_errors.add(error.errno)
                self.log.info(
                    "cannot send to %s: %s", Peer.of(sockaddr).host, address.reason(error)
                )


def _problem(table: Table, rate: int | None) -> Table:
    """The table as the state machine needs it, so that a new address is no change to it."""
    settings = table.settings
    if rate is not None and not settings.sink:
        settings = settings.model_copy(update={"rate": rate})
    unplaced = {"address": None, "data_port": None}
    neighbours = tuple(neighbour.model_copy(update=unplaced) for neighbour in table.neighbours)
    return table.model_copy(update={"settings": settings, "neighbours": neighbours})
