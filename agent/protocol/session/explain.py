"""A datagram in words, for the debug log and `fairhop decode`."""

from collections.abc import Mapping

from agent.protocol.link import FIELDS, FINISHED, NO_ROUTE, TRACKING, Beacon, Label, Probe, Verdict
from agent.protocol.plc.costs import UNDELIVERED, UNLIMITED
from agent.protocol.session import wire
from agent.protocol.session.wire import BadDatagram, Hello, Intro, Kind, Packet

_SPECIAL = {
    ("round", FINISHED): "finished",
    ("round", TRACKING): "tracking",
    ("rank", NO_ROUTE): "none",
    ("presumed", NO_ROUTE): "none",
    ("limit", UNLIMITED): "none",
}


def explain(data: bytes) -> str:
    """What a datagram says. Its MAC is not checked, so it may be anybody's."""
    try:
        packet = wire.decode(data)
        if isinstance(packet, Hello):
            return f"HELLO #{packet.counter} to all, in {packet.slots.bit_count()} sessions"
        if isinstance(packet, Intro):
            aim = f"to {packet.echo.hex()}" if packet.echo else "asks who is there"
            return f"INTRO {packet.name!r} boot {packet.boot.hex()} {aim}"
        values = {FIELDS[index]: value for index, value in wire.check_values(packet)}
    except BadDatagram as error:
        return f"{error.args[0]} datagram of {len(data)} bytes"
    return _header(packet) + (f": {_listed(values)}" if values else "")


def _header(packet: Packet) -> str:
    kind = Kind(packet.kind)
    if kind in (Kind.OPEN, Kind.ANSWER) and isinstance(packet.session, bytes):
        mine, echo = packet.session[: wire.NONCE_BYTES], packet.session[wire.NONCE_BYTES :]
        return f"{kind.name} nonce {mine.hex()}" + (f" to {echo.hex()}" if any(echo) else "")
    name = "HELLO" if kind == Kind.DATA and not packet.mask else kind.name
    return f"{name} #{packet.counter} ack {packet.ack}"


def _listed(values: Mapping[str, object]) -> str:
    return " ".join(f"{name}={_value(name, value)}" for name, value in values.items())


def _value(name: str, value: object) -> str:
    if isinstance(value, Beacon | Label | Probe | Verdict):
        parts = {key: part for key, part in value._asdict().items() if key != "trail"}
        return f"({_listed(parts)})"
    if isinstance(value, tuple):
        return f"[{' '.join(_value(name, part) for part in value)}]"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        if name == "price" and value > UNDELIVERED // 2:
            return "undelivered"
        return _SPECIAL.get((name, value)) or (f"{value:.4g}" if abs(value) > 1e9 else str(value))
    if isinstance(value, bytes):
        return value.hex()
    return "none" if value is None else repr(value)
