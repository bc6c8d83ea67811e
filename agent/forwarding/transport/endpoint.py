"""The data socket, and an authenticated link over it to each neighbour.

It is not the control socket, and it is read in short turns, so no flood here can starve the hellos.
"""

import asyncio
import errno
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable, Mapping
from itertools import islice
from math import inf

from agent.common.address import Endpoint, Peer, Sockaddr, bind_udp
from agent.common.errors import InputError
from agent.config.schema import Config
from agent.forwarding.interface import Contact, Snapshot, Surroundings
from agent.forwarding.transport.mirror import MAX_FACTS, Fact, Mirror
from agent.forwarding.transport.seal import LABEL_SIZE, VERSION, Refused, Seal

PORT_OFFSET = 2000  # from the control port; leaves room for a process's run of consecutive ports
TURN = 64  # datagrams read before the event loop gets to do something else
MAX_DATAGRAM = 2048  # holds the largest payload behind the longest id

PACKET, CHUNK, ACKNOWLEDGEMENT = range(3)

_SO_MEMINFO = 55
_MEMINFO = struct.Struct("32xI")  # the ninth number counts drops


class DataLink:
    """One neighbour. When either end restarts, it starts afresh with the new session."""

    def __init__(self, name: str, session: bytes, peer: Peer, seal: Seal) -> None:
        self.name = name
        self.session = session
        self.peer = peer
        self.seal = seal
        self.mirror = Mirror()
        self.address: Sockaddr = (peer.host, 0)
        self.former: dict[str, Fact] = {}  # what it said before it restarted, for a while
        self.since = time.monotonic()  # the start of the session

    @property
    def facts(self) -> Mapping[str, Fact]:
        return self.former | self.mirror.heard if self.former else self.mirror.heard

    def renew(self, session: bytes, seal: Seal, *, unbroken: bool) -> None:
        self.former = dict(islice(self.facts.items(), MAX_FACTS)) if unbroken else {}
        self.session, self.seal, self.mirror = session, seal, Mirror()
        self.since = time.monotonic()


class Transport:
    def __init__(
        self,
        surroundings: Surroundings,
        on_packet: Callable[[int, bytes], None] | None = None,
        on_facts: Callable[[], None] | None = None,
    ) -> None:
        self.links: dict[str, DataLink] = {}  # also those that are down: packets may be in flight
        self.up: dict[str, DataLink] = {}
        self.dropped: Counter[str] = Counter()
        config, control = surroundings.config, surroundings.control
        self._name = config.id
        self._mode = config.forwarding
        self._on_packet = on_packet
        self._on_facts = on_facts
        self._by_label: dict[bytes, DataLink] = {}
        self._listed_ports: Mapping[str, int | None] = {}
        self._contacts: Mapping[str, Contact] = {}
        self._sessions: Mapping[str, tuple[bytes, Peer]] = {}
        self._keys: tuple[bytes, ...] = ()
        self._timer: asyncio.TimerHandle | None = None
        self._loop = asyncio.get_running_loop()
        # A link-local address is nothing without its interface, which only the option names.
        host = config.endpoint.host if "%" in config.endpoint.host else control.host
        self.socket = listen(Endpoint(host, _own_port(config, control.port)), self._read)
        self.port: int = self.socket.getsockname()[1]
        # Only a port that cannot be guessed is advertised. Neighbours are also told it directly,
        # since after a restart the coordinator may not be there to do so.
        self.advertised = None if self.port == control.port + PORT_OFFSET else self.port
        self._greeting: dict[str, Fact] = {"port": self.port} if self.advertised else {}

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._loop.remove_reader(self.socket)
        self.socket.close()

    def follow(self, snapshot: Snapshot) -> bool:
        """Catch up with the node's keys and neighbours. True if the links may have changed."""
        if self._keys != snapshot.keys:
            self._keys = snapshot.keys
            for link in self.links.values():
                link.seal.rekey(snapshot.keys)
        self._contacts = snapshot.contacts
        sessions = {name: (c.session, c.peer) for name, c in snapshot.contacts.items()}
        if (sessions, snapshot.data_ports) == (self._sessions, self._listed_ports):
            return False
        self._sessions, self._listed_ports = sessions, snapshot.data_ports
        self.links = {name: link for name, link in self.links.items() if name in self._listed_ports}
        self.up = {name: self._link(name, *session) for name, session in sessions.items()}
        self._by_label = {link.seal.label: link for link in self.links.values()}
        self._flush()
        return True

    def tell(self, facts: Mapping[DataLink, Mapping[str, Fact]]) -> None:
        """Replace what these neighbours are to know."""
        for link, its_facts in facts.items():
            link.mirror.tell({**self._greeting, **its_facts})
        self._flush()

    def send(self, link: DataLink, kind: int, hop_limit: int, body: bytes) -> bool:
        try:
            self.socket.sendto(link.seal.wrap(kind, hop_limit, body), link.address)
        except OSError as error:
            self.dropped[why_unsent(error)] += 1
            return False
        return True

    def problems(self) -> list[str]:
        silent = [
            f"neighbour {name!r} does not answer on UDP port {link.address[1]}:"
            " forwarding needs that port open, and the same --forwarding at both ends"
            for name, link in self.up.items()
            if link.mirror.unanswered and not self._contacts[name].restarting
        ]
        return silent + [
            f"neighbour {name!r} has --forwarding {mode} and this node {self._mode}:"
            " no traffic passes between them"
            for name, link in self.up.items()
            if (mode := link.mirror.heard.get("mode")) in ("udp", "kernel") and mode != self._mode
        ]

    def _link(self, name: str, session: bytes, peer: Peer) -> DataLink:
        link = self.links.get(name)
        if link is None or link.session != session:
            seal = Seal(session, self._name, name, self._keys)
            if link:
                link.renew(session, seal, unbroken=name in self.up)
            else:
                link = self.links[name] = DataLink(name, session, peer, seal)
            link.mirror.tell(self._greeting)
        link.peer = peer
        self._locate(link)
        return link

    def _locate(self, link: DataLink) -> None:
        peer, port = link.peer, link.mirror.heard.get("port")
        if not (isinstance(port, int) and 0 < port < 65536):
            port = self._listed_ports[link.name] or min(peer.port + PORT_OFFSET, 65535)
        link.address = Peer(peer.host, port, peer.scope).sockaddr(self.socket.family)

    def _read(self) -> None:
        receive, links, on_packet = self.socket.recv, self._by_label, self._on_packet
        for _ in range(TURN):
            try:
                datagram = receive(MAX_DATAGRAM)
            except OSError:
                return
            try:
                link = links.get(datagram[:LABEL_SIZE])
                if link is None:
                    raise Refused("unknown-sender" if datagram[:1] == VERSION else "wrong-version")
                kind, hop_limit, body = link.seal.unwrap(datagram)
                if kind == PACKET and on_packet:
                    on_packet(hop_limit, body)
                else:
                    self._mirror(link, kind, body)
            except Refused as refusal:
                self.dropped[refusal.args[0]] += 1

    def _mirror(self, link: DataLink, kind: int, body: bytes) -> None:
        if kind == CHUNK:
            acknowledgement = link.mirror.receive(body)
            self._locate(link)
            self.send(link, ACKNOWLEDGEMENT, 0, acknowledgement)
            if self._on_facts:
                self._on_facts()
        elif kind == ACKNOWLEDGEMENT:
            link.mirror.acknowledge(body)
            self._flush()
        else:
            raise Refused("wrong-mode" if kind == PACKET else "malformed")

    def _flush(self) -> None:
        now, deadline = time.monotonic(), inf
        for link in self.up.values():
            if chunk := link.mirror.poll(now):
                self.send(link, CHUNK, 0, chunk)
            deadline = min(deadline, link.mirror.deadline)
        if self._timer:
            self._timer.cancel()
        self._timer = None if deadline == inf else call_at(deadline, self._flush)


def listen(endpoint: Endpoint, on_readable: Callable[[], None]) -> socket.socket:
    """A UDP socket whose buffer in the kernel is the only queue for what arrives."""
    sock = bind_udp(endpoint)
    asyncio.get_running_loop().add_reader(sock, on_readable)
    return sock


def overflows(sock: socket.socket) -> int:
    """Datagrams that found the socket's queue full. Only Linux tells."""
    try:
        return int(*_MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)))
    except (OSError, struct.error):
        return 0


def why_unsent(error: OSError) -> str:
    return "send-queue-full" if error.errno in (errno.EAGAIN, errno.ENOBUFS) else "send-failed"


def call_at(deadline: float, callback: Callable[[], None]) -> asyncio.TimerHandle:
    # uvloop rounds to milliseconds, and a timer that fires early would spin.
    delay_s = max(deadline - time.monotonic(), 0) + 0.001
    return asyncio.get_running_loop().call_later(delay_s, callback)


def _own_port(config: Config, control_port: int) -> int:
    if config.data_port is not None:
        return config.data_port
    if not config.endpoint.port:
        return 0
    if control_port + PORT_OFFSET > 65535:
        raise InputError(f"there is no port {PORT_OFFSET} above {control_port}: give --data-port")
    return control_port + PORT_OFFSET
