"""The UDP datagrams in a pcap or pcapng file, read as a stream.

dpkt would give every pcapng interface the first one's link type, and pass a cut-off packet on as
whole. Scapy is larger than fairhop.
"""

import struct
from collections.abc import Iterator
from ipaddress import ip_address
from typing import BinaryIO, NamedTuple

from agent.common.address import Endpoint
from agent.common.errors import InputError

MAX_RECORD = 16 << 20

_PCAP = {0xA1B2C3D4: 1e-6, 0xA1B23C4D: 1e-9}  # seconds in a unit of a timestamp's second part
_SECTION, _BYTE_ORDER = 0x0A0D0D0A, 0x1A2B3C4D
_INTERFACE, _SIMPLE_PACKET, _ENHANCED_PACKET = 1, 3, 6
_RESOLUTION = 9
# By link type: where the EtherType is, if there is one, and where the IP header begins.
_LINK_TYPES: dict[int, tuple[int | None, int]] = {
    0: (None, 4),  # BSD loopback
    1: (12, 14),  # Ethernet
    12: (None, 0),  # raw IP, as are the next three
    101: (None, 0),
    228: (None, 0),
    229: (None, 0),
    108: (None, 4),  # OpenBSD loopback
    113: (14, 16),  # Linux "any"
    276: (0, 20),  # the same since libpcap 1.10
}
_IP, _VLAN = (b"\x08\x00", b"\x86\xdd"), (b"\x81\x00", b"\x88\xa8")
_UDP, _IPV6_OPTIONS = 17, (0, 43, 60)


class Frame(NamedTuple):
    time: float
    link_type: int
    data: bytes


class Captured(NamedTuple):
    time: float
    source: Endpoint
    destination: Endpoint
    payload: bytes
    size: int  # of the payload on the wire; more than was captured under a short snap length


def frames(file: BinaryIO) -> Iterator[Frame]:
    """Raises InputError where the file stops making sense, after all that came before."""
    magic = file.read(4)
    if not magic:
        raise InputError("it is empty")
    if int.from_bytes(magic) == _SECTION:
        return _pcapng(file, magic)
    for order in "<>":
        if len(magic) == 4 and (unit_s := _PCAP.get(struct.unpack(f"{order}I", magic)[0])):
            return _pcap(file, order, unit_s)
    raise InputError("it is no pcap or pcapng capture; make one with `tcpdump -w` or `run --pcap`")


def udp(frame: Frame) -> Captured | None:
    if frame.link_type not in _LINK_TYPES:
        raise InputError(
            f"its link type is {frame.link_type}; capture on an Ethernet or IP interface, or `any`"
        )
    data, (kind_at, start) = frame.data, _LINK_TYPES[frame.link_type]
    if kind_at is not None:
        while data[kind_at : kind_at + 2] in _VLAN:
            kind_at, start = start + 2, start + 4
        if data[kind_at : kind_at + 2] not in _IP:
            return None
    try:
        if data[start] >> 4 == 4:
            fragment, protocol, source, destination = struct.unpack_from(
                "!6xHxB2x4s4s", data, start
            )
            if fragment & 0x1FFF:
                return None
            start += 4 * (data[start] & 15)
        elif data[start] >> 4 == 6:
            protocol, source, destination = struct.unpack_from("!6xBx16s16s", data, start)
            start += 40
            while protocol in _IPV6_OPTIONS:
                protocol, start = data[start], start + 8 + 8 * data[start + 1]
        else:
            return None
        from_port, to_port, size = struct.unpack_from("!3H", data, start)
    except (IndexError, struct.error):
        return None
    if protocol != _UDP or size < 8:
        return None
    return Captured(
        frame.time,
        Endpoint(str(ip_address(source)), from_port),
        Endpoint(str(ip_address(destination)), to_port),
        data[start + 8 : start + size],
        size - 8,
    )


def _pcap(file: BinaryIO, order: str, unit_s: float) -> Iterator[Frame]:
    (link_type,) = struct.unpack(f"{order}16xI", _exactly(file, 20))
    while first := file.read(1):
        seconds, part, size, _ = struct.unpack(f"{order}4I", first + _exactly(file, 15))
        # The high bits of the link type describe checksums.
        yield Frame(seconds + part * unit_s, link_type & 0xFFFF, _exactly(file, size))


def _pcapng(file: BinaryIO, head: bytes) -> Iterator[Frame]:
    order, time = "<", 0.0
    interfaces: list[tuple[int, float]] = []  # link type, and seconds in a unit of time
    while head:
        head += _exactly(file, 12 - len(head))
        if int.from_bytes(head[:4]) == _SECTION:
            order, interfaces = ">" if int.from_bytes(head[8:]) == _BYTE_ORDER else "<", []
        kind, size = struct.unpack_from(f"{order}2I", head)
        body = (head[8:] + _exactly(file, size - 12))[:-4]
        try:
            if kind == _INTERFACE:
                interfaces.append((struct.unpack_from(f"{order}H", body)[0], _unit_s(body, order)))
            elif kind == _ENHANCED_PACKET:
                interface, high, low, size = struct.unpack_from(f"{order}4I", body)
                link_type, unit_s = interfaces[interface]
                time = (high << 32 | low) * unit_s
                yield Frame(time, link_type, body[20 : 20 + size])
            elif kind == _SIMPLE_PACKET:
                yield Frame(time, interfaces[0][0], body[4:])
        except (IndexError, struct.error):
            raise InputError("it is damaged") from None
        head = file.read(1)


def _unit_s(interface: bytes, order: str) -> float:
    at = 8
    while at + 4 <= len(interface):
        code, size = struct.unpack_from(f"{order}2H", interface, at)
        if code == _RESOLUTION:
            return float((2 if interface[at + 4] & 0x80 else 10) ** -(interface[at + 4] & 0x7F))
        at += 4 + size + -size % 4
    return 1e-6


def _exactly(file: BinaryIO, size: int) -> bytes:
    if not 0 <= size <= MAX_RECORD:
        raise InputError("it is damaged")
    data = file.read(size)
    if len(data) < size:
        raise InputError("it is cut off")
    return data
