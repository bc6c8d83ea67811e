"""Authenticated messages over TCP.

Each end opens with a version and a fresh random nonce. A frame is then a length, JSON and a tag.
The tag covers both nonces, the direction and the frame's number, so a frame is valid in one place
of one connection only. That needs neither clock nor disk.
"""

import asyncio
import os
from typing import Annotated

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from agent.common.address import Peer
from agent.common.keys import TAG_BYTES, Keyring
from agent.runtime.uplink.messages import Message

MAGIC = b"fairhop"
VERSION = 1
NONCE_BYTES = 16
MAX_FRAME_BYTES = 16 << 20
MAX_JOIN_BYTES = 8 << 10  # all that a stranger can make the coordinator hold

_MESSAGE: TypeAdapter[Message] = TypeAdapter(
    Annotated[Message, Field(discriminator="type")],
    # By default pydantic keeps thousands of past values, such as digests and addresses.
    config=ConfigDict(cache_strings="keys"),
)


class ChannelError(Exception):
    """The other end broke the protocol. `kind` is one of a few words, to count by."""

    def __init__(self, kind: str, detail: str) -> None:
        super().__init__(detail)
        self.kind = kind


class Stream:
    def __init__(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, keyring: Keyring
    ) -> None:
        self._reader = reader
        self._writer = writer
        self._keyring = keyring
        self._outward = self._inward = b""
        self._sent = self._received = 0
        # A connection that has been reset already has no name, and will fail in `greet`.
        self.local_host = Peer.of(writer.get_extra_info("sockname") or ("", 0)).host

    async def greet(self, *, as_agent: bool) -> None:
        if self._writer.is_closing():
            raise EOFError
        mine = os.urandom(NONCE_BYTES)
        self._writer.write(MAGIC + bytes([VERSION]) + mine)
        if await self._reader.readexactly(len(MAGIC)) != MAGIC:
            raise ChannelError("malformed", "the other end does not speak fairhop's protocol")
        if (version := (await self._reader.readexactly(1))[0]) != VERSION:
            raise ChannelError("version", f"the other end has version {version}, not {VERSION}")
        theirs = await self._reader.readexactly(NONCE_BYTES)
        nonces = mine + theirs if as_agent else theirs + mine
        up, down = b"fairhop uplink\0" + nonces, b"fairhop downlink\0" + nonces
        self._outward, self._inward = (up, down) if as_agent else (down, up)

    def send(self, message: Message) -> None:
        transport = self._writer.transport
        if transport.get_write_buffer_size() > MAX_FRAME_BYTES:
            transport.abort()  # the other end has stopped reading
        if not transport.is_closing():
            body = message.model_dump_json().encode()
            tag = self._keyring.sign(self._outward + self._sent.to_bytes(8) + body)
            self._sent += 1
            self._writer.write(len(body).to_bytes(4) + body + tag)

    async def receive(self, limit: int = MAX_FRAME_BYTES) -> Message:
        """The next message. Raises ChannelError, EOFError or OSError."""
        length = int.from_bytes(await self._reader.readexactly(4))
        if length > limit:
            raise ChannelError("oversized", f"a message of {length:,} bytes is too large")
        frame = await self._reader.readexactly(length + TAG_BYTES)
        body, tag = frame[:length], frame[length:]
        if not self._keyring.verifies(self._inward + self._received.to_bytes(8) + body, tag):
            raise ChannelError("unauthentic", "the two ends do not have the same key")
        self._received += 1
        try:
            return _MESSAGE.validate_json(body)
        except ValidationError:
            raise ChannelError("malformed", "a message is malformed") from None

    def close(self) -> None:
        self._writer.close()
