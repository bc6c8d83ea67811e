"""The TCP server that agents join."""

import asyncio
import socket
from collections import Counter

from agent.common import logs
from agent.common.address import Peer, parse_destinations
from agent.common.errors import InputError
from agent.common.keys import Keyring
from agent.common.validation import show
from agent.runtime.uplink.messages import PULSE_S, Ask, Dismiss, Join, Message, Pulse, Status
from agent.runtime.uplink.stream import MAX_JOIN_BYTES, ChannelError, Stream
from coordinator.server.registry import Mistake, Registry

JOIN_S = 30.0
SILENCE_S = 3.5 * PULSE_S
MAX_STRANGERS = 4096  # connections that have not shown the key yet


class JoinedAgent:
    """A joined agent. From its first table on, a long silence ends its connection."""

    def __init__(self, channel: Stream, deadline: asyncio.Timeout) -> None:
        self.local_host = channel.local_host
        self._channel = channel
        self._deadline = deadline
        self._asked = 0
        self._questions: dict[int, asyncio.Future[None]] = {}

    def send(self, message: Message) -> None:
        self._channel.send(message)
        if self._deadline.when() is None:
            self._extend_deadline()

    def ask(self) -> "asyncio.Future[None]":
        self._asked += 1
        self._questions[self._asked] = answer = asyncio.Future[None]()
        self._channel.send(Ask(number=self._asked))
        return answer

    def heard(self, message: Status | Pulse) -> None:
        if isinstance(message, Status) and message.answers in self._questions:
            self._questions.pop(message.answers).set_result(None)
        self._extend_deadline()

    def dismiss(self, message: Dismiss) -> None:
        self._channel.send(message)
        self._channel.close()

    def end(self) -> None:
        for answer in self._questions.values():
            answer.set_result(None)

    def _extend_deadline(self) -> None:
        if not self._deadline.expired():
            self._deadline.reschedule(asyncio.get_running_loop().time() + SILENCE_S)


class Bootstrap:
    def __init__(self, registry: Registry, keyring: Keyring) -> None:
        self.refused: Counter[str] = Counter()  # connections, by reason
        self._registry = registry
        self._keyring = keyring
        self._servers: list[asyncio.Server] = []
        self._connections: dict[Stream, asyncio.Task[None]] = {}
        self._strangers: dict[Stream, None] = {}  # oldest first
        self._log = logs.get()

    async def listen(self, sock: socket.socket) -> None:
        server = await asyncio.start_server(self._accept, sock=sock, backlog=socket.SOMAXCONN)
        self._servers.append(server)

    async def close(self) -> None:
        for server in self._servers:
            server.close()
        for channel, task in self._connections.items():
            channel.close()
            task.cancel()
        await asyncio.gather(*self._connections.values(), return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(self._strangers) >= MAX_STRANGERS:
            # The oldest goes, so that idle connections cannot lock an agent out.
            oldest = next(iter(self._strangers))
            del self._strangers[oldest]
            oldest.close()
            self.refused["crowded"] += 1
        channel = Stream(reader, writer, self._keyring)
        origin = Peer.of(writer.get_extra_info("peername") or ("nowhere", 0)).host
        self._strangers[channel] = None
        self._connections[channel] = asyncio.create_task(self._serve(channel, origin))

    async def _serve(self, channel: Stream, origin: str) -> None:
        try:
            async with asyncio.timeout(JOIN_S):
                await channel.greet(as_agent=False)
                join = await channel.receive(MAX_JOIN_BYTES)
            self._strangers.pop(channel, None)
            await self._attend(await self._checked(join, origin), channel)
        except ChannelError as error:
            self.refused[error.kind] += 1
            self._log.warning("refused a connection from %s: %s", origin, error)
            if error.kind == "unauthentic":
                self._registry.note(Mistake(None, f"an agent at {origin} has another key"))
            # An agent with another key cannot read this, and learns just that from it.
            if error.kind in ("unknown", "unauthentic", "duplicate"):
                channel.send(Dismiss(why="refused", detail=str(error)))
        except (EOFError, OSError):
            pass
        finally:
            channel.close()
            self._strangers.pop(channel, None)
            del self._connections[channel]

    async def _checked(self, join: Message, origin: str) -> Join:
        if not isinstance(join, Join):
            raise ChannelError("malformed", "its first message is no request to join")
        try:
            parse_destinations(join.address)
        except InputError as error:
            raise ChannelError("malformed", str(error)) from None
        holder = await self._registry.holder(join.id)
        if objection := self._registry.objection(join):
            raise ChannelError("unknown", objection)
        if holder:
            text = (
                f"two hosts have the id {show(join.id)}: the one at {holder} is used,"
                f" and the one at {origin} is refused"
            )
            self._registry.note(Mistake(join.id, text))
            raise ChannelError("duplicate", text)
        return join

    async def _attend(self, join: Join, channel: Stream) -> None:
        async with asyncio.timeout(None) as deadline:
            session = JoinedAgent(channel, deadline)
            self._registry.join(join, session)
            self._log.info("%s joined, at %s", join.id, join.address)
            try:
                while True:
                    message = await channel.receive()
                    if not isinstance(message, Status | Pulse) or (
                        isinstance(message, Status) and message.report.id != join.id
                    ):
                        raise ChannelError("malformed", f"{join.id} sent no report of its own")
                    self._registry.hear(join.id, session, message)
                    session.heard(message)
            finally:
                self._registry.leave(join.id, session)
                session.end()
                self._log.info("%s is no longer connected", join.id)
