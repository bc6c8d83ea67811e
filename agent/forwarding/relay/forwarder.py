"""The UDP relay: applications' datagrams travel hop by hop to a sink.

packet    origin's length (2) | origin's id | payload      sealed on each link
delivery  version (1) | packet                             what a sink hands over
"""

import asyncio
import socket
import time
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from typing import Any

from agent.common.address import Peer, Sockaddr, local
from agent.common.loop import Timer
from agent.config.forwarding import endpoint
from agent.forwarding.interface import Snapshot, Surroundings
from agent.forwarding.meter import measure
from agent.forwarding.split import round_robin
from agent.forwarding.transport.endpoint import (
    PACKET,
    TURN,
    DataLink,
    Transport,
    listen,
    overflows,
    why_unsent,
)
from agent.forwarding.warnings import Warnings
from agent.model.forwarding import ForwardingStatus

MAX_PAYLOAD = 1200
DELIVERY_VERSION = b"\x01"
MAX_WAITING = 256  # packets kept while the node has no route
WAIT_S = 3.0
GREET_S = 1.0  # after a session opens: by then its other end is open too
DRAIN_S = 0.2  # for packets that neighbours sent just before they moved away


class Relay:
    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self._warnings = Warnings(surroundings)
        self._config = config = surroundings.config
        self._loop = asyncio.get_running_loop()
        name = config.id.encode()
        self._origin = len(name).to_bytes(2) + name
        self._sink = False
        self._weights: Mapping[DataLink, int] = {}
        self._turns: Iterator[DataLink] | None = None
        self._waiting: deque[tuple[float, int, bytes]] = deque()
        self._accepted = self._forwarded = self._delivered = 0
        self._unsampled: Counter[str] = Counter()
        self._sampling: asyncio.Task[None] | None = None
        self._inlet: socket.socket | None = None
        self._outlet: socket.socket | None = None
        with ExitStack() as opened:
            self._transport = Transport(surroundings, on_packet=self._carry, on_facts=self._heard)
            opened.callback(self._transport.close)
            self._greeter = Timer(self._greet)
            opened.callback(self._greeter.cancel)
            if config.relay_listen:
                self._inlet = listen(endpoint(config.relay_listen), self._accept)
                opened.enter_context(self._inlet)
                opened.callback(self._loop.remove_reader, self._inlet)
            if config.relay_deliver:
                self._destination = endpoint(config.relay_deliver)
                family = socket.AF_INET6 if ":" in self._destination.host else socket.AF_INET
                self._outlet = opened.enter_context(socket.socket(family, socket.SOCK_DGRAM))
                self._outlet.setblocking(False)
            self._opened = opened.pop_all()
        self._dropped = self._transport.dropped
        self.data_port = self._transport.advertised
        self.inherited: Mapping[Peer, int] = {}

    def update(self, snapshot: Snapshot) -> None:
        if self._transport.follow(snapshot):
            self._greeter.ring_by(time.monotonic() + GREET_S)
        self._sink = snapshot.settings.sink
        if self._config.rate_unit and not self._sampling:
            sampling = measure(self._surroundings, snapshot.settings.rate, self._take)
            self._sampling = self._loop.create_task(sampling)
        up = self._transport.up
        weights = {up[hop]: weight for hop, weight in snapshot.routes.items() if hop in up}
        if weights != self._weights:
            self._weights = weights
            self._turns = round_robin(weights) if weights else None
        self._expire()
        while self._waiting and (self._turns or self._sink):
            self._carry(*self._waiting.popleft()[1:])

    def admits(self, source: Sockaddr) -> bool:
        return True

    def status(self) -> dict[str, Any]:
        self._expire()
        lost = sum(overflows(sock) for sock in (self._transport.socket, self._inlet) if sock)
        problems = self._transport.problems()
        self._warnings.update(problems)
        if self._sink and not self._outlet:
            problems.append("this sink has no --relay-deliver, so it drops what arrives")
        return ForwardingStatus(
            mode="udp",
            port=self._transport.port,
            dropped=self._dropped + Counter({"receive-queue-full": lost}),
            problems=tuple(problems),
            listen=str(local(self._inlet)) if self._inlet else None,
            deliver=self._config.relay_deliver,
            accepted=self._accepted,
            forwarded=self._forwarded,
            delivered=self._delivered,
        ).model_dump(mode="json")

    async def drain(self) -> None:
        if self._forwarded or self._delivered:
            await asyncio.sleep(DRAIN_S)

    async def close(self, *, keep: bool = False) -> None:
        if self._sampling:
            self._sampling.cancel()
        self._opened.close()

    def _accept(self) -> None:
        assert self._inlet is not None
        for _ in range(TURN):
            try:
                payload = self._inlet.recv(MAX_PAYLOAD + 1)
            except OSError:
                return
            if len(payload) > MAX_PAYLOAD:
                self._dropped["too-large"] += 1
            else:
                self._accepted += 1
                self._unsampled["packets"] += 1
                self._unsampled["bytes"] += len(payload)
                self._carry(self._config.hop_limit, self._origin + payload)

    def _carry(self, hop_limit: int, packet: bytes) -> None:
        if self._sink:
            self._deliver(packet)
        elif not hop_limit:
            self._dropped["hop-limit"] += 1
        elif self._turns:
            self._forwarded += self._transport.send(
                next(self._turns), PACKET, hop_limit - 1, packet
            )
        elif len(self._waiting) < MAX_WAITING:
            self._waiting.append((time.monotonic() + WAIT_S, hop_limit, packet))
        else:
            self._dropped["no-route"] += 1

    def _deliver(self, packet: bytes) -> None:
        if not 0 <= len(packet) - 2 - int.from_bytes(packet[:2]) <= MAX_PAYLOAD:
            self._dropped["malformed"] += 1
        elif self._outlet is None:
            self._dropped["no-destination"] += 1
        else:
            try:
                self._outlet.sendto(DELIVERY_VERSION + packet, self._destination)
                self._delivered += 1
            except OSError as error:
                self._dropped[why_unsent(error)] += 1

    def _expire(self) -> None:
        while self._waiting and self._waiting[0][0] < time.monotonic():
            self._waiting.popleft()
            self._dropped["no-route"] += 1

    def _take(self) -> int | None:
        amount = self._unsampled.pop(self._config.rate_of, 0)
        return None if self._sink else amount

    def _heard(self) -> None:
        self._warnings.update(self._transport.problems())

    def _greet(self) -> None:
        """Name the mode, so that a neighbour with another one, or with none, is noticed."""
        self._transport.tell({link: {"mode": "udp"} for link in self._transport.up.values()})
