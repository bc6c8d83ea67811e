"""Bad links on real sockets, for testbeds on one host. No flag of the agent turns this on."""

import asyncio
import hashlib
import json
import mmap
import random
import socket
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address
from pathlib import Path

from agent.common import files
from agent.common.address import Peer, Sockaddr
from agent.common.errors import InputError
from agent.runtime.shell import Send
from coordinator.testbed.medium import Medium
from coordinator.topology.flows import Hop
from coordinator.topology.model import Conditions

JACKS = 1 << 16
MAX_CUTS = 1 << 17  # directions
_EDITION, _COUNT, _CUTS = JACKS, JACKS + 1, JACKS + 2


class Switchboard:
    """The state of the links, in a file that the testbed and its agents all map into memory.

    A node is plugged into a *jack*, which is its port or, on a host of its own, the end of its
    address. The file holds 64-bit words: for each jack the hash of the node there, the edition of
    the links' conditions (which lie beside it as JSON), the number of cuts, and the cuts.
    """

    def __init__(self, path: Path) -> None:
        size = 8 * (_CUTS + MAX_CUTS)
        with path.open("a+b") as file:
            file.truncate(size)
            self._map = mmap.mmap(file.fileno(), size)
        self._words = memoryview(self._map).cast("Q")
        self._conditions = path.with_suffix(".json")

    @property
    def edition(self) -> int:
        return self._words[_EDITION]

    def cut(self, a: str, b: str, *, one_way: bool = False) -> None:
        cuts, link = self._cuts(), _direction(_hash(a), _hash(b))
        if link not in cuts:
            slot = cuts.index(0) if 0 in cuts else len(cuts)
            if slot == MAX_CUTS:
                raise InputError(f"more than {MAX_CUTS // 2:,} links are cut, which is the limit")
            self._words[_CUTS + slot] = link
            self._words[_COUNT] = max(len(cuts), slot + 1)
        if not one_way:
            self.cut(b, a, one_way=True)

    def heal(self, a: str, b: str) -> None:
        cuts = self._cuts()
        for link in _direction(_hash(a), _hash(b)), _direction(_hash(b), _hash(a)):
            if link in cuts:
                self._words[_CUTS + cuts.index(link)] = 0

    def publish(self, conditions: Mapping[Hop, Conditions]) -> None:
        rows = [[a, b, given.model_dump()] for (a, b), given in conditions.items()]
        files.replace(self._conditions, json.dumps(rows), durable=False)
        self._conditions.chmod(0o644)  # for a container's user, whatever the umask
        self._words[_EDITION] += 1

    def conditions(self, sender: str) -> dict[int, Conditions]:
        """Of the links out of a node, by the hash of their other end."""
        rows = json.loads(self._conditions.read_bytes())
        return {_hash(b): Conditions(**given) for a, b, given in rows if a == sender}

    def plug(self, node: str, jack: int) -> None:
        self._words[jack] = _hash(node)

    def namer(self, nodes: Iterable[str]) -> Callable[[int], str | None]:
        """A function that says which of these nodes is at a jack."""
        names = {_hash(node): node for node in nodes}
        return lambda jack: names.get(self._words[jack])

    def at(self, jack: int) -> int:
        return self._words[jack]

    def passes(self, sender: int, receiver: int) -> bool:
        return not self._words[_COUNT] or _direction(sender, receiver) not in self._cuts()

    def close(self) -> None:
        self._words.release()
        self._map.close()

    def _cuts(self) -> list[int]:
        return self._words[_CUTS : _CUTS + self._words[_COUNT]].tolist()


@dataclass(frozen=True, slots=True)
class Impairment:
    loss: float = 0.0
    duplicate: float = 0.0
    delay_ms: float = 0.0
    jitter_ms: float = 0.0  # each datagram is late by up to this much more, uniformly
    seed: int = 0
    switchboard: Path | str | None = None
    own_hosts: bool = False  # each node has an address of its own, and the testbed plugs it in

    def wrap(self, send: Send, node: str, port: int) -> Send:
        """`send` as it would be on such links, for the node at this port."""
        rng = random.Random(f"{self.seed} {node}")
        if self.switchboard:
            board = Switchboard(Path(self.switchboard))
            if not self.own_hosts:
                board.plug(node, port)
            send = _Links(send, board, node, rng, self.own_hosts).send
        if self.loss or self.duplicate or self.delay_ms or self.jitter_ms:
            send = partial(self._spoil, send, rng)
        return send

    def _spoil(self, send: Send, rng: random.Random, data: bytes, to: Sockaddr) -> None:
        if rng.random() < self.loss:
            return
        for _ in range(2 if rng.random() < self.duplicate else 1):
            _after((self.delay_ms + rng.random() * self.jitter_ms) / 1000, send, data, to)


class _Links:
    """The links out of one node, as the switchboard has them."""

    def __init__(
        self, send: Send, board: Switchboard, node: str, rng: random.Random, own_hosts: bool
    ) -> None:
        self._send, self._board, self._node = send, board, node
        self._chance, self._own_hosts = rng.random, own_hosts
        self._me = _hash(node)
        self._edition = 0
        self._media: dict[int, Medium] = {}

    def send(self, data: bytes, to: Sockaddr) -> None:
        board = self._board
        if board.edition != self._edition:
            self._edition = board.edition
            self._media = Medium.renew(self._media, board.conditions(self._node))
        if self._own_hosts and not self._media:
            return self._send(data, to)
        receiver = board.at(jack_of(to, self._own_hosts))
        if board.passes(self._me, receiver):
            medium = self._media.get(receiver)
            late_s = medium.carry(len(data), time.monotonic(), self._chance) if medium else 0.0
            if late_s is not None:
                _after(late_s, self._send, data, to)
        return None


def _after(late_s: float, send: Send, data: bytes, to: Sockaddr) -> None:
    if late_s:
        asyncio.get_running_loop().call_later(late_s, send, data, to)
    else:
        send(data, to)


def jack_of(address: Sockaddr, own_hosts: bool) -> int:
    """0, where no node is, for a group that several may hear."""
    if not own_hosts:
        return address[1]
    peer = Peer.of(address)
    if peer.scope and (name := socket.if_indextoname(peer.scope)).startswith("to"):
        return int(name.removeprefix("to"))  # a veth of netns/mesh.py, which leads to one node
    host = ip_address(peer.host)
    return 0 if host.is_multicast else int(host) % JACKS


def _direction(sender: int, receiver: int) -> int:
    return sender ^ receiver >> 1


def _hash(node: str) -> int:
    return int.from_bytes(hashlib.sha256(node.encode()).digest()[:8])
