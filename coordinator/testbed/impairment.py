"""Bad links on real sockets, for testbeds on one host. No flag of the agent turns this on."""

import asyncio
import hashlib
import mmap
import random
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from agent.common.address import Sockaddr
from agent.common.errors import InputError
from agent.runtime.shell import Send

PORTS = 1 << 16
MAX_CUTS = 1 << 16


class Switchboard:
    """Which links are cut, in a file that the testbed and its agents all map into memory.

    It holds 64-bit words: for each port the hash of the node there, the number of cuts, and the
    cuts, each the XOR of its two ends' hashes.
    """

    def __init__(self, path: Path) -> None:
        size = 8 * (PORTS + 1 + MAX_CUTS)
        with path.open("a+b") as file:
            file.truncate(size)
            self._map = mmap.mmap(file.fileno(), size)
        self._words = memoryview(self._map).cast("Q")

    def cut(self, a: str, b: str) -> None:
        cuts, link = self._cuts(), _hash(a) ^ _hash(b)
        if link in cuts:
            return
        slot = cuts.index(0) if 0 in cuts else len(cuts)
        if slot == MAX_CUTS:
            raise InputError(f"more than {MAX_CUTS:,} links are cut, which is the limit")
        self._words[PORTS + 1 + slot] = link
        self._words[PORTS] = max(len(cuts), slot + 1)

    def heal(self, a: str, b: str) -> None:
        cuts, link = self._cuts(), _hash(a) ^ _hash(b)
        if link in cuts:
            self._words[PORTS + 1 + cuts.index(link)] = 0

    def plug(self, node: str, port: int) -> None:
        self._words[port] = _hash(node)

    def passes(self, port: int, other: int) -> bool:
        return not self._words[PORTS] or self._words[port] ^ self._words[other] not in self._cuts()

    def close(self) -> None:
        self._words.release()
        self._map.close()

    def _cuts(self) -> list[int]:
        return self._words[PORTS + 1 : PORTS + 1 + self._words[PORTS]].tolist()


@dataclass(frozen=True, slots=True)
class Impairment:
    loss: float = 0.0
    duplicate: float = 0.0
    delay_ms: float = 0.0
    jitter_ms: float = 0.0  # each datagram is late by up to this much more, uniformly
    seed: int = 0
    switchboard: Path | None = None

    def wrap(self, send: Send, node: str, port: int) -> Send:
        """`send` as it would be on such links, for the node at this port."""
        if self.switchboard:
            board = Switchboard(self.switchboard)
            board.plug(node, port)
            send = partial(_unless_cut, send, board, port)
        if self.loss or self.duplicate or self.delay_ms or self.jitter_ms:
            send = partial(self._spoil, send, random.Random(f"{self.seed} {node}"))
        return send

    def _spoil(self, send: Send, rng: random.Random, data: bytes, to: Sockaddr) -> None:
        if rng.random() < self.loss:
            return
        for _ in range(2 if rng.random() < self.duplicate else 1):
            if late_ms := self.delay_ms + rng.random() * self.jitter_ms:
                asyncio.get_running_loop().call_later(late_ms / 1000, send, data, to)
            else:
                send(data, to)


def _unless_cut(send: Send, board: Switchboard, port: int, data: bytes, to: Sockaddr) -> None:
    if board.passes(port, to[1]):
        send(data, to)


def _hash(node: str) -> int:
    return int.from_bytes(hashlib.sha256(node.encode()).digest()[:8])
