"""Authenticated messages over TCP.

Each end opens with a version and a fresh random nonce. A frame is then a length, JSON and a tag.
The tag covers both nonces, the direction and the frame's number, so a frame is valid in one place
of one connection only. That needs neither clock nor disk.

The first release refuses any other version, and keys that it does not know. So an end that knows
more starts its nonce with a mark, and only such an end is sent the keys that are `Added`.
"""

import asyncio
import os
from typing import Annotated, Any, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from agent.common.address import Peer
from agent.common.keys import TAG_BYTES, Keyring
from agent.model.table import Added
from agent.runtime.uplink.messages import Message

MAGIC = b"fairhop"
VERSION = 1
NONCE_BYTES = 16
EXTENDED = b"ext2"
MAX_FRAME_BYTES = 16 << 20
MAX_JOIN_BYTES = 8 << 10  # all that a stranger can make the coordinator hold

MESSAGE: TypeAdapter[Message] = TypeAdapter(
    Annotated[Message, Field(discriminator="type")],
    # By default pydantic keeps thousands of past values, such as digests and addresses.
    config=ConfigDict(cache_strings="keys", defer_build=True),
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
        self.extended = False  # the other end knows more than the first release
        self._sent = self._received = 0
        # A connection that has been reset already has no name, and will fail in `greet`.
        self.local_host = Peer.of(writer.get_extra_info("sockname") or ("", 0)).host

    async def greet(self, *, as_agent: bool) -> None:
        if self._writer.is_closing():
            raise EOFError
        mine = EXTENDED + os.urandom(NONCE_BYTES - len(EXTENDED))
        self._writer.write(MAGIC + bytes([VERSION]) + mine)
        if await self._reader.readexactly(len(MAGIC)) != MAGIC:
            raise ChannelError("malformed", "the other end does not speak fairhop's protocol")
        if (version := (await self._reader.readexactly(1))[0]) != VERSION:
            raise ChannelError("version", f"the other end has version {version}, not {VERSION}")
        theirs = await self._reader.readexactly(NONCE_BYTES)
        self.extended = theirs.startswith(EXTENDED)
        nonces = mine + theirs if as_agent else theirs + mine
        up, down = b"fairhop uplink\0" + nonces, b"fairhop downlink\0" + nonces
        self._outward, self._inward = (up, down) if as_agent else (down, up)

    def send(self, message: Message) -> None:
        transport = self._writer.transport
        if transport.get_write_buffer_size() > MAX_FRAME_BYTES:
            transport.abort()  # the other end has stopped reading
        if not transport.is_closing():
            unknown = None if self.extended else _ADDED_KEYS[type(message)]
            body = message.model_dump_json(exclude=unknown).encode()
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
            return MESSAGE.validate_json(body)
        except ValidationError:
            raise ChannelError("malformed", "a message is malformed") from None

    def close(self) -> None:
        self._writer.close()


def _added_keys(kind: Any) -> dict[str, Any]:
    """The keys that are `Added` anywhere within a type, as pydantic's `exclude` takes them."""
    if isinstance(kind, type) and issubclass(kind, BaseModel):
        return {
            name: keys
            for name, field in kind.model_fields.items()
            if (keys := Added in field.metadata or _added_keys(field.annotation))
        }
    within = dict(item for part in get_args(kind) for item in _added_keys(part).items())
    return {"__all__": within} if within and get_origin(kind) in (dict, list, tuple) else within


_ADDED_KEYS = {kind: _added_keys(kind) for kind in get_args(Message)}
