"""Netlink's sockets and framing, after <linux/netlink.h>.

The sockets block, because the kernel answers within the call and a route must be in place before
the neighbours are told of it.
"""

import asyncio
import os
import select
import socket
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

ACK, REPLACE, EXCLUSIVE, CREATE = 0x4, 0x100, 0x200, 0x400
U32 = struct.Struct("I")

_REQUEST, _INTERRUPTED, _DUMP = 0x1, 0x10, 0x300
_ERROR, _DONE = 2, 3
_HEADER = struct.Struct("IHHII")  # length, kind, flags, sequence number and the sender's port
_ATTRIBUTE = struct.Struct("HH")  # length and type
_NESTED = 0x8000
_SOL_NETLINK, _STRICT_CHECK, _SO_RCVBUFFORCE = 270, 12, 33
_BUFFER = 1 << 16
_QUEUE_BYTES = 1 << 21  # holds the echo of a few thousand of our own changes
_TURN = 256  # reads of events, before the event loop gets to do something else


class Request(NamedTuple):
    kind: int
    flags: int
    body: bytes


class Event(NamedTuple):
    kind: int
    body: bytes


LOST = Event(0, b"")  # the queue overflowed, so anything may have happened


class Requests:
    def __init__(self, family: int) -> None:
        self._socket = _open(family, groups=0)
        self._sequence = 0
        self.interrupted = False  # a change overtook the last dump, which may have skipped some
        self.port: int = self._socket.getsockname()[0]
        with suppress(OSError):  # from Linux 4.20 on, this lets the kernel filter a dump
            self._socket.setsockopt(_SOL_NETLINK, _STRICT_CHECK, 1)

    def close(self) -> None:
        self._socket.close()

    def ask(self, kind: int, flags: int, body: bytes) -> bytes:
        """The one answer, which is empty for an acknowledgement."""
        self._send([Request(kind, flags, body)])
        while True:
            for answer in self._receive():
                return answer or b""

    def dump(self, kind: int, body: bytes) -> Iterator[list[bytes]]:
        """The answers, a few hundred at a time. Read them to the end before the next dump."""
        self._send([Request(kind, _DUMP, body)])
        self.interrupted = False
        while True:
            answers = self._receive()
            yield [answer for answer in answers if answer is not None]
            if None in answers:
                return

    def tell(self, requests: Iterable[Request]) -> None:
        """Send these in one datagram, and raise the first error."""
        self._send(requests)
        with suppress(BlockingIOError):
            while True:
                self._receive(socket.MSG_DONTWAIT)

    def _send(self, requests: Iterable[Request]) -> None:
        self._sequence = number = (self._sequence + 1) % 2**32
        self._socket.send(
            b"".join(
                _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, number, 0) + body
                for kind, flags, body in requests
            )
        )

    def _receive(self, flags: int = 0) -> list[bytes | None]:
        """One datagram's answers to the last request. None is their end."""
        answers: list[bytes | None] = []
        batch = self._socket.recv(_BUFFER, flags)
        for (kind, its_flags, sequence, _), body in records(batch, _HEADER):
            if sequence != self._sequence:
                continue
            self.interrupted |= bool(its_flags & _INTERRUPTED)
            ends = kind in (_ERROR, _DONE)
            if ends and (code := -struct.unpack_from("i", body)[0]):
                raise OSError(code, os.strerror(code))
            answers.append(None if ends else body)
        return answers


class Events:
    """What others do in the kernel, leaving out what was asked from `own_port`."""

    def __init__(self, family: int, groups: int, own_port: int | None = None) -> None:
        self.socket = _open(family, groups)
        self.socket.setblocking(False)
        with suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _QUEUE_BYTES)
        self._own_port = own_port
        # An overflow is an error on the socket, after which uvloop would stop watching it for
        # good. Seen through an epoll of its own, it is only something to read.
        self._poll = select.epoll()
        self._poll.register(self.socket, select.EPOLLIN)
        self._loop: asyncio.AbstractEventLoop | None = None

    def watch(self, on_readable: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._poll.fileno(), on_readable)

    def close(self) -> None:
        if self._loop:
            self._loop.remove_reader(self._poll.fileno())
        self._poll.close()
        self.socket.close()

    def read(self) -> Iterator[Event]:
        for _ in range(_TURN):
            try:
                batch = self.socket.recv(_BUFFER)
            except BlockingIOError:
                return
            except OSError:
                yield LOST
                continue
            for (kind, _, _, port), body in records(batch, _HEADER):
                if port != self._own_port:
                    yield Event(kind, body)

    def discard(self) -> None:
        while list(self.read()):
            pass


def records(data: bytes, header: struct.Struct) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Split a run of records that each open with their length and are padded to four bytes."""
    at = 0
    while at + header.size <= len(data):
        fields = header.unpack_from(data, at)
        yield fields[1:], data[at + header.size : at + fields[0]]
        at += (fields[0] + 3) & ~3


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def nested(kind: int, *parts: bytes) -> bytes:
    return attribute(kind | _NESTED, b"".join(parts))


def attributes(data: bytes) -> dict[int, bytes]:
    return {kind & ~_NESTED: value for (kind,), value in records(data, _ATTRIBUTE)}


def number(found: dict[int, bytes], kind: int, default: int = 0) -> int:
    return int(*U32.unpack(found[kind])) if kind in found else default


def claim(name: str) -> socket.socket | None:
    """A lock that the kernel keeps for each network namespace and frees when we die."""
    lock = socket.socket(socket.AF_UNIX)
    try:
        lock.bind(f"\0fairhop {name}")
    except OSError:
        lock.close()
        return None
    return lock


def _open(family: int, groups: int) -> socket.socket:
    sock = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, family)
    sock.bind((0, groups))
    return sock
