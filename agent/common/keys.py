"""The shared keys. A key file holds one in hex, or two during a rotation; the first signs."""

import hmac
import os
import re
import stat
from collections.abc import Sequence
from pathlib import Path

from agent.common import files
from agent.common.errors import InputError

KEY_BYTES = 32
TAG_BYTES = 16
MAX_KEYS = 2
_HEADER = "# fairhop keys, version 1. The first signs; any verifies.\n"


class Keyring:
    """The keys in force. With none, tags are made with a key that everyone knows."""

    def __init__(self, path: Path | None = None, *, keys: Sequence[bytes] = ()) -> None:
        self.path = path
        self.keys = tuple(keys)
        self.reload()

    def reload(self) -> None:
        """Read the file again. If that fails, the keys stay as they were."""
        if self.path:
            self.keys = read(self.path)

    def sign(self, message: bytes) -> bytes:
        return _tag(self.keys[0] if self.keys else b"", message)

    def verifies(self, message: bytes, tag: bytes) -> bool:
        return any(hmac.compare_digest(_tag(key, message), tag) for key in self.keys or [b""])


def generate() -> bytes:
    return os.urandom(KEY_BYTES)


def create(path: Path) -> None:
    write(path, [generate()])


def dump(keys: Sequence[bytes]) -> str:
    return _HEADER + "".join(f"{key.hex()}\n" for key in keys)


def write(path: Path, keys: Sequence[bytes]) -> None:
    """A new file is for its owner alone. An existing one stays readable by those it was."""
    try:
        old = path.stat() if path.exists() else None
        files.replace(path.resolve(), dump(keys), mode=0o600)
        if old:
            os.chown(path, old.st_uid, old.st_gid)
            path.chmod(stat.S_IMODE(old.st_mode))
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def read(path: Path) -> tuple[bytes, ...]:
    # No message may quote a line, or a path that is a key: they would end up in a log.
    if _is_key(str(path)):
        raise InputError("the key file's name looks like a key; give the path of a file instead")
    keys = []
    for number, line in enumerate(files.read_text(path).splitlines(), 1):
        if word := line.partition("#")[0].strip():
            if not _is_key(word):
                raise InputError(
                    f"{path}, line {number}: a key is {2 * KEY_BYTES} hex digits; "
                    "make one with `fairhop keygen`"
                )
            keys.append(bytes.fromhex(word))
    if not 1 <= len(keys) <= MAX_KEYS:
        raise InputError(f"{path} holds {len(keys)} keys; it needs one, or two during a rotation")
    return tuple(keys)


def _is_key(word: str) -> bool:
    return len(word) == 2 * KEY_BYTES and bool(re.fullmatch("[0-9a-fA-F]+", word))


def _tag(key: bytes, message: bytes) -> bytes:
    return hmac.digest(key, message, "sha256")[:TAG_BYTES]
