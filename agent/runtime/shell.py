"""The socket, clock and timer around a node's state machine."""

import asyncio
import random
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Any

from agent.common import address, logs
from agent.common.address import Peer, Sockaddr
from agent.common.errors import InputError
from agent.common.keys import Keyring
from agent.common.loop import Timer
from agent.config.discovery import pattern
from agent.config.schema import Config
from agent.forwarding.interface import Contact, Forwarder, Snapshot
from agent.model.battery import Gauge
from agent.model.table import Table
from agent.protocol.link import NO_ROUTE
from agent.protocol.node import Node
from agent.protocol.tuning import Tuning
from agent.runtime.control import ControlSocket
from agent.runtime.interfaces import Interfaces
from agent.runtime.locator import Destination, Locator
from agent.runtime.past_file import PastFile
from agent.runtime.segments import Segments
from agent.runtime.trace import Trace

Send = Callable[[bytes, Sockaddr], None]

BATCH = 512  # datagrams read in one go, so that a flood cannot starve timers or other nodes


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
        self._tuning = Tuning(config.hello, config.measure_etx, control_rate=config.control_rate)
        self._past_file = PastFile(config, self._tuning, self.log)
        self._segments: Segments | None = None
        with ExitStack() as opened:
            secured = config.insecure or bool(keyring.keys)
            self._control = ControlSocket(config.endpoint, secured=secured)
            opened.callback(self._control.socket.close)
            self._interfaces = self._watch_interfaces(opened)
            self._opened = opened.pop_all()
        self.host, self.port = self._control.host, self._control.port
        self._locator = Locator(config, self._control.family, self._wake)
        self._timer = Timer(self._wake)
        self._seen: tuple[int, Mapping[str, int]] | None = None
        self._working: set[int] = set()  # interfaces
        self._restarting: set[str] = set()  # neighbours
        self._rate: int | None = None
        self._gauge = Gauge(config.battery_size) if config.battery else None
        self.charge: float | None = None
        self._send_errors: set[int | None] = set()  # each kind is logged once
        self._withdrawn = self._leaving = self._offline = self._closed = False

    def configure(self, table: Table) -> None:
        if self._closed:
            return
        self.table = table
        problem = _problem(table, self._rate, self._gauge)
        if self.node is None:
            self.node = self._start(problem)
            self._follow_interfaces()
        elif problem != self.node.table:
            self.node.configure(problem, time.monotonic())
        self._locator.update(self.node, table)
        self._refresh()

    def set_rate(self, units: int | None) -> None:
        """Use a measured rate instead of the table's."""
        self._rate = units
        if self.node:
            self.configure(self.table)

    def set_charge(self, charge: float) -> None:
        """Raise the table's weight as the battery runs down."""
        self.charge = round(charge, 2)
        if self._gauge and self._gauge.read(charge) and self.node:
            self.configure(self.table)

    def withdraw(self, withdrawn: bool) -> None:
        self._withdrawn = withdrawn
        if self.node:
            self.node.withdraw(withdrawn or self._leaving, time.monotonic())
            self._wake()

    def leave(self, leaving: bool = True) -> None:
        """Withdraw, whatever a health check finds from now on."""
        self._leaving = leaving
        self.withdraw(self._withdrawn)

    def set_offline(self, offline: bool) -> None:
        """A sink whose own way out is broken sends its own traffic through the mesh."""
        self._offline = offline
        self._refresh()

    def rekey(self) -> None:
        if self.node:
            self.node.rekey(self.keyring.keys)
            self._refresh()

    def peer(self, neighbour: str) -> Peer | None:
        """Where a neighbour that is up answers from."""
        where: Any = self.node.address(neighbour) if self.node else None
        return Peer.of(where) if isinstance(where, tuple) else None

    def announce_restart(self) -> None:
        if self.node:
            self.node.restart(self.config.restart_time)
            self._past_file.write(self.node.past(time.monotonic()), final=False)
            self._wake()

    def depart(self) -> None:
        """End the sessions that cannot outlast this process, and leave the others open."""
        if self.node:
            outgoing = self.node.depart(time.monotonic())
            if self.forwarder:
                self.forwarder.update(self._snapshot(self.node))
            self._transmit(outgoing)
            self._past_file.write(self.node.past(time.monotonic()), final=True)

    def goodbye(self) -> None:
        if self.node:
            self._transmit(self.node.goodbye(time.monotonic()))
            self._past_file.write(self.node.past(time.monotonic()), final=True)

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._locator.close()
        self._timer.cancel()
        self._loop.remove_reader(self._control.socket.fileno())
        self._opened.close()

    def _watch_interfaces(self, opened: ExitStack) -> Interfaces | None:
        interfaces, problem = None, "it needs Linux"
        try:
            if self._control.informed:
                interfaces = Interfaces(self._follow_interfaces)
                opened.callback(interfaces.close)
        except OSError as error:
            problem = f"the interfaces cannot be watched: {address.reason(error)}"
        if self.config.discover:
            if interfaces is None:
                raise InputError(f"--discover does not work here; {problem}")
            patterns = list(map(pattern, self.config.discover))
            self._segments = Segments(patterns, self._control, interfaces, self.log)
        return interfaces

    def _follow_interfaces(self) -> None:
        node, interfaces, now = self.node, self._interfaces, time.monotonic()
        if node is None or interfaces is None:
            return
        before, self._working = self._working, set(filter(interfaces.works, interfaces.by_index))
        if self._segments:
            node.attach(self._segments.refresh(), self._segments.of, now)
        if lost := before - self._working:
            interface_of: Callable[[Any], int | None] = self._control.interface_of
            node.sever(lambda where: interface_of(where) in lost, now)
        if self._working - before:
            node.recall(now)
        self._timer.ring_by(now)

    def _start(self, table: Table) -> Node:
        inherited = self.forwarder.inherited if self.forwarder else {}
        past = self._past_file.read(inherited=bool(inherited))
        self._past_file.write(past, final=False)

        def weight_at(where: Any) -> int:
            host, _, scope = Peer.of(where)
            return sum(
                n for hop, n in inherited.items() if hop.host == host and scope in (0, hop.scope)
            )

        now, keys, rng = time.monotonic(), self.keyring.keys, random.SystemRandom()
        past = past._replace(inherited=weight_at if inherited else None)
        node = Node(table, keys=keys, tuning=self._tuning, rng=rng, now=now, past=past)
        if self._withdrawn:
            node.withdraw(True, now)
        # Only now: until here, the calls of quicker neighbours have waited in the socket.
        self._loop.add_reader(self._control.socket.fileno(), self._wake)
        return node

    def _refresh(self) -> None:
        self._seen = None
        self._wake()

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
        self._read(node, now)
        outgoing = node.poll(now) if now >= node.deadline else []
        if self._trace:
            self._trace.ran(node, outgoing)
        seen, self._seen = self._seen, (node.changes, node.routes)
        changed = seen != self._seen
        # Traffic leaves an old next hop before that hop is told so.
        if changed and self.forwarder:
            snapshot = self._snapshot(node)
            self.forwarder.update(snapshot)
            self._note_restarts(node, snapshot, now)
        self._transmit(outgoing)
        if changed:
            self.announce()
        self._timer.ring_by(node.deadline)

    def _read(self, node: Node, now: float) -> None:
        control, forwarder = self._control, self.forwarder
        for _ in range(BATCH):
            try:
                data, source, arrival = control.receive()
            except OSError:
                break
            if arrival and self._segments:
                source = self._segments.scoped(source, arrival)
            if forwarder and not forwarder.admits(source):
                node.dropped["off-link"] += 1
            elif node.receive(data, source, now) and arrival:
                control.remember(source, arrival)
            if self._trace:
                self._trace.received(node, data, source)

    def _snapshot(self, node: Node) -> Snapshot:
        ports: dict[str, int | None] = dict.fromkeys(node.neighbour_states())
        ports |= {neighbour.id: neighbour.data_port for neighbour in self.table.neighbours}
        offline = self._offline and node.table.settings.sink and not self._leaving
        return Snapshot(
            settings=node.table.settings,
            keys=tuple(self.keyring.keys),
            negotiating=node.phase == "negotiating",
            routes=node.routes,
            contacts={name: contact for name in ports if (contact := self._contact(node, name))},
            data_ports=ports,
            stranded=offline and not node.relied_on,
            resuming=node.frozen,
        )

    def _contact(self, node: Node, name: str) -> Contact | None:
        link, session, peer = node.link(name), node.session(name), self.peer(name)
        if not (link and session and peer):
            return None
        rank = link.rank if link.rank < NO_ROUTE else None
        closed = link.heard.routes.closed
        return Contact(session, peer, rank, closed, link.capacity > 0, restarting=link.away)

    def _note_restarts(self, node: Node, snapshot: Snapshot, now: float) -> None:
        """To wait for a neighbour is a promise that a crash of this node must not break."""
        before = self._restarting
        self._restarting = {name for name, it in snapshot.contacts.items() if it.restarting}
        if self._restarting != before:
            self._past_file.write(node.past(now), final=False)

    def _transmit(self, outgoing: Iterable[tuple[Any, bytes]]) -> None:
        destination: Destination
        for destination, data in outgoing:
            for sockaddr in destination if isinstance(destination, frozenset) else [destination]:
                self.send(data, sockaddr)

    def _send(self, data: bytes, sockaddr: Sockaddr) -> None:
        try:
            self._control.send(data, sockaddr)
        except OSError as error:
            # A full buffer, a filter or a missing route is one more way to lose a datagram.
            if error.errno not in self._send_errors:
                self._send_errors.add(error.errno)
                self.log.info(
                    "cannot send to %s: %s", Peer.of(sockaddr).host, address.reason(error)
                )


def _problem(table: Table, rate: int | None, gauge: Gauge | None) -> Table:
    """The table as the state machine needs it, so that a new address is no change to it."""
    settings = gauge.weigh(table.settings) if gauge else table.settings
    if rate is not None and not settings.sink:
        settings = settings.model_copy(update={"rate": rate})
    unplaced = {"address": None, "data_port": None}
    neighbours = tuple(neighbour.model_copy(update=unplaced) for neighbour in table.neighbours)
    return table.model_copy(update={"settings": settings, "neighbours": neighbours})
