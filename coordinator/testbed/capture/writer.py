"""A run's control datagrams as a pcap file.

Every testbed writes the addresses that the namespace testbed really has, so that a filter such as
`host 10.1.0.7` means the seventh node in any capture.
"""

import struct
from collections.abc import Callable
from ipaddress import IPv4Address

from agent.common.address import AGENT_PORT
from coordinator.testbed.addresses import LINK_NETWORKS
from coordinator.topology.model import Topology

_MICROSECONDS, _RAW_IP, _UDP = 0xA1B2C3D4, 101, 17
_ANYONE = IPv4Address("255.255.255.255").packed


class Capture:
    def __init__(self, write: Callable[[bytes], None], topology: Topology) -> None:
        self._write = write
        self._addresses: dict[str | None, bytes] = {
            node.id: LINK_NETWORKS[4][number].packed
            for number, node in enumerate(topology.nodes, 1)
        }
        write(struct.pack("<IHHiIII", _MICROSECONDS, 2, 4, 0, 0, 0xFFFF, _RAW_IP))

    def datagram(self, t: float, sender: str, receiver: str | None, data: bytes) -> None:
        """`t` is on the timeline's clock. A datagram for no node in particular is a broadcast."""
        ends = self._addresses[sender] + self._addresses.get(receiver, _ANYONE)
        size = 28 + len(data)
        words = (0x4500, size, 0, 0x4000, 64 << 8 | _UDP)
        checksum = -(sum(words) + sum(struct.unpack("!4H", ends))) % 0xFFFF
        self._write(
            struct.pack("<4I", *divmod(round(max(t, 0) * 1e6), 10**6), size, size)
            + struct.pack("!6H8s4H", *words, checksum, ends, AGENT_PORT, AGENT_PORT, size - 20, 0)
            + data
        )
