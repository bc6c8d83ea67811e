"""Datagram authentication: keyed BLAKE2s, cut to 128 bits."""

from collections.abc import Sequence
from hashlib import blake2s
from hmac import compare_digest

from agent.protocol.session.wire import MAC_BYTES, pack

# Keeps these MACs apart from every other use of the shared key.
_PERSON = b"fh-ctrl1"


def sender_number(name: str) -> int:
    """What stands for a node's name in a header. The MAC covers the whole name."""
    return int.from_bytes(blake2s(name.encode(errors="replace"), digest_size=4).digest())


def direction(sender: str, receiver: str) -> bytes:
    """Context that stops a datagram from being reflected, or shown to another neighbour."""
    return blake2s(pack((sender, receiver)), digest_size=16).digest()


class Keys:
    """The first key signs and any verifies. With none, the MAC is only a checksum."""

    __slots__ = ("_keyed",)

    def __init__(self, keys: Sequence[bytes]) -> None:
        self.replace(keys)

    def replace(self, keys: Sequence[bytes]) -> None:
        self._keyed = [
            blake2s(key=key, digest_size=MAC_BYTES, person=_PERSON) for key in keys or [b""]
        ]

    def seal(self, context: bytes, body: bytes) -> bytes:
        mac = self._keyed[0].copy()
        mac.update(context + body)
        return body + mac.digest()

    def verify(self, context: bytes, datagram: bytes) -> bool:
        signed, claimed = context + datagram[:-MAC_BYTES], datagram[-MAC_BYTES:]
        for keyed in self._keyed:
            mac = keyed.copy()
            mac.update(signed)
            if compare_digest(mac.digest(), claimed):
                return True
        return False
