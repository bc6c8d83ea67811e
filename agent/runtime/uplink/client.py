"""Joining the coordinator, again and again. The node routes on while it is away."""

import asyncio
import random
import socket
from collections.abc import Callable

from agent.common import address
from agent.common.address import Endpoint
from agent.common.errors import InputError
from agent.runtime.shell import Agent
from agent.runtime.uplink.messages import PULSE_S, Amend, Ask, Assign, Dismiss, Join, Message, Order
from agent.runtime.uplink.stream import ChannelError, Stream

FIRST_RETRY_S = 0.05
MAX_RETRY_S = 2.0
CONNECT_S = 10.0
GREETING_S = 30.0  # a thousand agents may be joining at once


class Uplink:
    def __init__(self, agent: Agent, coordinator: str, obey: Callable[[Order], None]) -> None:
        self._agent = agent
        self._coordinator = address.parse(coordinator, address.COORDINATOR_PORT)
        self._obey = obey
        self._channel: Stream | None = None
        self._assigned = False  # until a table has come, a report would be about an older one

    @property
    def connected(self) -> bool:
        return self._channel is not None

    def send(self, message: Message) -> None:
        if self._channel and self._assigned:
            self._channel.send(message)

    async def run(self) -> Dismiss:
        """Stay connected until the coordinator refuses a node that has no table, or replaces it."""
        retry_s, logged = FIRST_RETRY_S, ""
        while True:
            try:
                dismissal = await self._converse()
                # A coordinator started on the wrong file must not bring a running network down.
                if dismissal.why == "replaced" or self._agent.node is None:
                    return dismissal
                self._obey(dismissal)
                trouble = dismissal.detail
            except EOFError:
                trouble = "the connection was closed"
            except (OSError, ChannelError, InputError) as error:
                trouble = address.reason(error)
            finally:
                if self._channel:
                    self._channel.close()
                if self._assigned:
                    retry_s, logged = FIRST_RETRY_S, ""
                self._channel, self._assigned = None, False
            if trouble != logged:
                logged = trouble
                self._agent.log.warning("coordinator %s: %s; retrying", self._coordinator, trouble)
            await asyncio.sleep(retry_s * random.uniform(0.5, 1))
            retry_s = min(2 * retry_s, MAX_RETRY_S)

    async def _converse(self) -> Dismiss:
        channel = await self._connect()
        channel.send(self._join(channel.local_host))
        self._channel = channel
        while True:
            match message := await channel.receive():
                case Dismiss():
                    return message
                case Assign() | Amend() | Ask():
                    if not self._assigned:
                        self._agent.log.info("joined the coordinator at %s", self._coordinator)
                    self._assigned = True
                    self._obey(message)
                case _:
                    raise ChannelError("malformed", "the other end is no coordinator")

    async def _connect(self) -> Stream:
        # The address facing the coordinator may be advertised, so the node must listen on it.
        ipv4 = self._agent.host == "0.0.0.0" and not self._agent.config.advertise
        async with asyncio.timeout(CONNECT_S):
            reader, writer = await asyncio.open_connection(
                *self._coordinator, family=socket.AF_INET if ipv4 else socket.AF_UNSPEC
            )
        channel = Stream(reader, writer, self._agent.keyring)
        try:
            if hasattr(socket, "TCP_USER_TIMEOUT") and not writer.is_closing():
                # An unacknowledged pulse then shows that the coordinator's host is gone.
                writer.get_extra_info("socket").setsockopt(
                    socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, int(2000 * PULSE_S)
                )
            async with asyncio.timeout(GREETING_S):
                await channel.greet(as_agent=True)
        except BaseException:
            channel.close()
            raise
        return channel

    def _join(self, facing: str) -> Join:
        agent = self._agent
        chosen = [address.parse_destinations(text, agent.port) for text in agent.config.advertise]
        everywhere = not chosen and address.is_wildcard(agent.host)
        own = Endpoint(facing if everywhere else agent.host, agent.port)
        return Join(
            id=agent.config.id,
            address=",".join(str(one) for several in chosen or [[own]] for one in several),
            everywhere=everywhere,
            data_port=agent.forwarder.data_port if agent.forwarder else None,
            running=agent.node is not None,
            discovers=bool(agent.config.discover),
        )
