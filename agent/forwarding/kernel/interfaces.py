"""What the kernel knows of an interface and of a neighbour on it, after <linux/if_link.h>."""

import struct
from typing import NamedTuple

from agent.common.nlsocket import Requests, attribute, attributes
from agent.forwarding.kernel.rtmsg import Gateway, family_of, packed, text

_GET_LINK, _GET_NEIGHBOUR = 18, 30
_LINK = struct.Struct("BxHiII")  # family, hardware type, index, flags and their mask
_NEIGHBOUR = struct.Struct("B3xi4x")  # family and interface
_ETHERNET = 1
_WORKING = 0x10001  # up, with a carrier
_NAME, _LINK_INFO, _KIND, _DATA = 3, 18, 1, 2
_ADDRESS, _HARDWARE_ADDRESS = 1, 2
# The kinds of tunnel, each with the attributes that may hold its far end.
_TUNNELS = {
    "vxlan": (2, 16),
    "geneve": (2, 7),
    **dict.fromkeys(("gre", "gretap", "ip6gre", "ip6gretap"), (7,)),
    **dict.fromkeys(("ipip", "sit", "ip6tnl"), (3,)),
    **dict.fromkeys(("wireguard", "tun", "ovpn", "xfrm"), ()),
}


class Device(NamedTuple):
    number: int
    name: str
    working: bool
    ethernet: bool  # its frames name their sender
    tunnel: bool
    far_end: str | None  # of a tunnel, if the kernel tells


def interface(requests: Requests, number: int) -> Device | None:
    try:
        message = requests.ask(_GET_LINK, 0, _LINK.pack(0, 0, number, 0, 0))
    except OSError:
        return None
    _, hardware, _, flags, _ = _LINK.unpack_from(message)
    found = attributes(message[_LINK.size :])
    info = attributes(found.get(_LINK_INFO, b""))
    places = _TUNNELS.get(_string(info.get(_KIND, b"")))
    data = attributes(info.get(_DATA, b"")) if places else {}
    ends = (text(data[place]) for place in places or () if any(data.get(place, b"")))
    return Device(
        number,
        _string(found[_NAME]),
        working=flags & _WORKING == _WORKING,
        ethernet=hardware == _ETHERNET,
        tunnel=places is not None,
        far_end=next(ends, None),
    )


def mac_address(requests: Requests, neighbour: Gateway) -> bytes | None:
    question = _NEIGHBOUR.pack(family_of(neighbour.address), neighbour.interface)
    question += attribute(_ADDRESS, packed(neighbour.address))
    try:
        message = requests.ask(_GET_NEIGHBOUR, 0, question)
    except OSError:
        return None
    return attributes(message[_NEIGHBOUR.size :]).get(_HARDWARE_ADDRESS)


def _string(value: bytes) -> str:
    return value.rstrip(b"\0").decode(errors="surrogateescape")
