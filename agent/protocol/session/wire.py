"""Datagrams to values and back. Nothing leaves here unchecked.

A datagram is one msgpack array:

    [version, kind, sender, session, counter, ack, held, mask, value..., mac]

Discovery adds two that belong to no session:

    [version, HELLO, sender, counter, slots, mac]
    [version, INTRO, name, boot, echo, mac]
"""

from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple

import msgpack

from agent.model.table import MAX_HELLO_S, MAX_ID_LENGTH, MAX_RATE, MAX_RESTART_S, MIN_HELLO_S
from agent.protocol.link import (
    FIELDS,
    FINISHED,
    FIRST_FIELDS,
    MAX_CHANGES,
    MAX_PRICE,
    MAX_TRAIL_TAGS,
    NO_ROUTE,
    TAG_BYTES,
    W_SCALE,
    Beacon,
    Label,
    Probe,
    Resumption,
    Verdict,
)
from agent.protocol.plc.costs import UNLIMITED
from agent.protocol.plc.message import Message, convex, well_formed

VERSION = 1
MAX_DATAGRAM = 1200
MAC_BYTES = 16
NONCE_BYTES = 8
MAX_SLOTS = 4096
HELD_UNIT_S = 1e-4

_BIG_INT = 1  # msgpack's own integers stop at 64 bits
_TRAIL_SIZES = range(TAG_BYTES, (MAX_TRAIL_TAGS + 1) * TAG_BYTES, TAG_BYTES)
_MAX_COUNT = 1 << 62


class Kind(IntEnum):
    OPEN = 0  # asks for a session
    ANSWER = 1  # echoes an OPEN's nonce
    DATA = 2  # without values, a hello or an acknowledgement
    PING = 3  # DATA that wants a reply at once
    BYE = 4
    MOVE = 5  # a PING that moves the session to the link it came by
    HELLO = 6  # multicast, for all sessions at once
    INTRO = 7  # gives a node's name to those who may not know it


# An enum is slow to look into.
_FIRST_IN_SESSION, _HELLO, _INTRO = int(Kind.DATA), int(Kind.HELLO), int(Kind.INTRO)


class BadDatagram(Exception):
    """A datagram that is dropped. The argument is the reason it is counted under."""


class Packet(NamedTuple):
    kind: int
    sender: int
    # The sender's nonce and the receiver's. Once both know them, a short hint stands for them.
    session: bytes | int
    counter: int = 0  # in an ANSWER, how many fields its sender knows; the first release says 0
    ack: int = 0  # the highest counter received; in an OPEN, 1 if its sender has no route
    held: int = 0  # how long ago that one came, so that round trips leave out the wait
    mask: int = 0  # which fields of `Statement` follow
    values: Sequence[Any] = ()


class Hello(NamedTuple):
    sender: int
    counter: int
    slots: int  # a bit for each session that the sender is in


class Intro(NamedTuple):
    name: str
    boot: bytes
    echo: bytes  # the boot of the INTRO that this one answers; empty in one that asks


def _pack_big(value: object) -> msgpack.ExtType:
    assert isinstance(value, int)
    return msgpack.ExtType(_BIG_INT, value.to_bytes(value.bit_length() // 8 + 1, signed=True))


def _unpack_big(code: int, data: bytes) -> int:
    if code != _BIG_INT:
        raise ValueError("unknown extension type")
    return int.from_bytes(data, signed=True)


_NO_MAC = bytes(MAC_BYTES)


def pack(value: object) -> bytes:
    packed: bytes = msgpack.packb(value, default=_pack_big, buf_size=MAX_DATAGRAM)
    return packed


def encode(packet: Packet | Hello | Intro) -> bytes:
    """The datagram up to the bytes of its MAC, which the caller appends."""
    if isinstance(packet, Packet):
        return pack((VERSION, *packet[:-1], *packet.values, _NO_MAC))[:-MAC_BYTES]
    kind = _HELLO if isinstance(packet, Hello) else _INTRO
    return pack((VERSION, kind, *packet, _NO_MAC))[:-MAC_BYTES]


def decode(data: bytes) -> Packet | Hello | Intro:
    """Check the header. The values wait for `check_values`, once the MAC has been verified."""
    if len(data) > MAX_DATAGRAM:
        raise BadDatagram("oversized")
    try:
        items = msgpack.unpackb(data, use_list=False, ext_hook=_unpack_big)
    except Exception:  # msgpack raises errors of many classes
        raise BadDatagram("malformed") from None
    if type(items) is not tuple or not items or type(items[0]) is not int:
        raise BadDatagram("malformed")
    if items[0] != VERSION:
        raise BadDatagram("wrong-version")
    if type(items[-1]) is not bytes or len(items[-1]) != MAC_BYTES:
        raise BadDatagram("malformed")
    if len(items) < 9:
        return _sessionless(items)
    _, kind, sender, session, counter, ack, held, mask = items[:8]
    named = type(session) is bytes and len(session) == 2 * NONCE_BYTES
    if not (
        type(kind) is type(sender) is type(counter) is type(ack) is type(held) is type(mask) is int
        and 0 <= kind | sender | counter | ack | held | mask < _MAX_COUNT
        and kind < _HELLO
        and (named or (type(session) is int and kind >= _FIRST_IN_SESSION))
        and mask >> len(FIELDS) == 0
        and mask.bit_count() == len(items) - 9
    ):
        raise BadDatagram("malformed")
    return Packet(kind, sender, session, counter, ack, held, mask, items[8:-1])


def _sessionless(items: tuple[Any, ...]) -> Hello | Intro:
    if len(items) == 6 and type(items[1]) is int:
        if items[1] == _HELLO:
            return Hello(_count(items[2]), _count(items[3]), _slots(items[4]))
        name, boot, echo = items[2:5]
        if items[1] == _INTRO and type(name) is str and 0 < len(name) <= MAX_ID_LENGTH:
            return Intro(name, _nonce(boot), b"" if echo == b"" else _nonce(echo))
    raise BadDatagram("malformed")


@lru_cache(maxsize=1024)
def indexes(mask: int) -> tuple[int, ...]:
    return tuple(index for index in range(len(FIELDS)) if mask >> index & 1)


def check_values(packet: Packet) -> list[tuple[int, Any]]:
    """The packet's values, each with the index of its field."""
    return [
        (index, _CHECKS[index](value))
        for index, value in zip(indexes(packet.mask), packet.values, strict=True)
    ]


def _integer(low: int, high: int) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        if type(value) is not int or not low <= value <= high:
            raise BadDatagram("malformed")
        return value

    return check


_count = _integer(0, _MAX_COUNT)
_price = _integer(-4 * MAX_PRICE, 4 * MAX_PRICE)
_bend = _integer(0, 4 * MAX_PRICE)
_units = _integer(0, UNLIMITED)
_slot = _integer(0, MAX_SLOTS - 1)
_slots = _integer(0, (1 << MAX_SLOTS) - 1)


def _nonce(value: Any) -> bytes:
    if type(value) is not bytes or len(value) != NONCE_BYTES:
        raise BadDatagram("malformed")
    return value


def _flag(value: Any) -> bool:
    if type(value) is not bool:
        raise BadDatagram("malformed")
    return value


def _need(value: Any) -> int | None:
    return None if value is None else _price(value)


def _label(value: Any) -> Label | None:
    if value is None:
        return None
    if type(value) is not tuple or len(value) != 3:
        raise BadDatagram("malformed")
    price, hops, trail = value
    if type(trail) is not bytes or len(trail) not in _TRAIL_SIZES:
        raise BadDatagram("malformed")
    return Label(_price(price), _count(hops), trail)


def _probe(value: Any) -> Probe | None:
    match value:
        case None:
            return None
        case (serial, id_, gain, bool(may_exit), slope, bend, limit):
            quote = _price(slope), _bend(bend), _units(limit)
            return Probe(_count(serial), _count(id_), _price(gain), may_exit, *quote)
    raise BadDatagram("malformed")


def _verdict(value: Any) -> Verdict | None:
    match value:
        case None:
            return None
        case (serial, units):
            return Verdict(_count(serial), _units(units))
    raise BadDatagram("malformed")


def _beacon(value: Any) -> Beacon | None:
    match value:
        case None:
            return None
        case (boot, slot, counter):
            return Beacon(_nonce(boot), _slot(slot), _count(counter))
    raise BadDatagram("malformed")


def _message(value: Any) -> Message | None:
    if value is None:
        return None
    if type(value) is not tuple or set(map(type, value)) != {int} or not well_formed(value):
        raise BadDatagram("malformed")
    if not convex(value):
        raise BadDatagram("non-convex")
    return value


_BY_NAME: dict[str, Callable[[Any], Any]] = {
    "round": _integer(FINISHED, _MAX_COUNT),
    "offer": _message,
    "bid": _message,
    "calm": _count,
    "scale": _integer(1, MAX_RATE.bit_length()),
    "ahead": _label,
    "back": _label,
    "sent": _integer(-_MAX_COUNT, _MAX_COUNT),
    "taken": _count,
    "probe_ahead": _probe,
    "probe_back": _probe,
    "verdict_ahead": _verdict,
    "verdict_back": _verdict,
    "rank": _integer(0, NO_ROUTE),
    "raises": _count,
    "accepted": _count,
    "closed": _flag,
    "released": _flag,
    "quality": _integer(1, 100),
    "fields": _integer(FIRST_FIELDS, _MAX_COUNT),
    "hello_ms": _integer(round(1000 * MIN_HELLO_S), 1000 * MAX_HELLO_S),
    "w": _integer(0, W_SCALE),
    "away_ms": _integer(0, 1000 * MAX_RESTART_S),
    "duplicate": _flag,
    "presumed": _integer(0, NO_ROUTE),
    "resuming": _integer(0, max(Resumption)),
    "beacon": _beacon,
    "changes": _integer(0, MAX_CHANGES),
    "veto": _count,
    "need": _need,
}
_CHECKS = tuple(_BY_NAME[name] for name in FIELDS)
