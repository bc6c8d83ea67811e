"""Authentication and replay protection for the datagrams of one adjacency.

    version (1) | label (7) | counter (8) | kind (1) | hop limit (2) | body | tag (16)

Label and key are derived from the adjacency's session and the sender's id. A datagram is therefore
worthless on another link, in the other direction, and once either end has restarted.
"""

from collections.abc import Sequence
from hashlib import blake2b
from hmac import compare_digest
from struct import Struct

VERSION = b"\x01"
LABEL_SIZE = 8  # with the version
WINDOW = 256  # a datagram may be overtaken by fewer than this many

_HEADER = Struct(f"!{LABEL_SIZE}sQBH")
_HEADER_SIZE = _HEADER.size
_TAG_SIZE = 16
OVERHEAD = _HEADER_SIZE + _TAG_SIZE


class Refused(Exception):
    """A datagram is dropped. The argument is the reason to count it under."""


class Seal:
    def __init__(self, session: bytes, here: str, there: str, keys: Sequence[bytes]) -> None:
        self._outward = _direction(session, here)
        self._inward = _direction(session, there)
        self._own_label = _label(self._outward)
        self.label = _label(self._inward)  # how the neighbour's datagrams begin
        self._counter = 0
        self._newest = [0] * WINDOW  # the highest counter seen with each remainder
        self.rekey(keys)

    def rekey(self, keys: Sequence[bytes]) -> None:
        """The first key signs and any verifies. With none, the tag is only a checksum."""
        keys = keys or [b""]
        self._signer = _mac(keys[0], self._outward)
        self._verifiers = [_mac(key, self._inward) for key in keys]

    def wrap(self, kind: int, hop_limit: int, body: bytes) -> bytes:
        self._counter += 1
        signed = _HEADER.pack(self._own_label, self._counter, kind, hop_limit) + body
        mac = self._signer.copy()
        mac.update(signed)
        return signed + mac.digest()

    def unwrap(self, datagram: bytes) -> tuple[int, int, bytes]:
        """Return kind, hop limit and body, or raise Refused."""
        if len(datagram) < OVERHEAD:
            raise Refused("malformed")
        signed = datagram[:-_TAG_SIZE]
        for verifier in self._verifiers:
            mac = verifier.copy()
            mac.update(signed)
            if compare_digest(mac.digest(), datagram[-_TAG_SIZE:]):
                break
        else:
            raise Refused("unauthentic")
        _, counter, kind, hop_limit = _HEADER.unpack_from(signed)
        slot = counter % WINDOW
        if counter <= self._newest[slot]:
            raise Refused("replayed")
        self._newest[slot] = counter
        return kind, hop_limit, signed[_HEADER_SIZE:]


def _direction(session: bytes, sender: str) -> bytes:
    return len(session).to_bytes(2) + session + sender.encode()


def _label(direction: bytes) -> bytes:
    return VERSION + blake2b(direction, digest_size=LABEL_SIZE - 1).digest()


def _mac(key: bytes, direction: bytes) -> blake2b:
    derived = blake2b(direction, key=key, person=b"fairhop data").digest()
    return blake2b(key=derived, digest_size=_TAG_SIZE)
