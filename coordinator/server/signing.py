"""Authenticating the API calls that change something.

The client fetches a nonce and signs it together with the path and the body's digest. A nonce names
this start of the coordinator and is good once, for a minute, so a recorded call is useless.
"""

import hashlib
import secrets
import time

from agent.common.keys import Keyring

SCHEME = "Fairhop"
NONCE_S = 60


class Unauthorised(Exception):
    pass


def digest(body: bytes) -> str:
    return hashlib.sha256(body).hexdigest()


def authorization(keyring: Keyring, nonce: str, path: str, body: bytes) -> str:
    """The value of the Authorization header."""
    summary = digest(body)
    return f"{SCHEME} {nonce} {summary} {keyring.sign(_message(nonce, path, summary)).hex()}"


class Guard:
    """Only used nonces are remembered, so asking for many costs the coordinator no memory."""

    def __init__(self, keyring: Keyring) -> None:
        self._keyring = keyring
        self._boot = secrets.token_hex(16)
        self._started = time.monotonic()
        self._used: dict[str, float] = {}  # nonce: when it was issued

    def nonce(self) -> str:
        return f"{self._boot}.{int(self._age_s())}.{secrets.token_hex(8)}"

    def admit(self, header: str, path: str) -> str:
        """Spend the header's nonce, and return the digest that the body must have."""
        try:
            scheme, nonce, summary, tag = header.split()
            boot, second, _ = nonce.split(".")
            issued = int(second)
            signed = self._keyring.verifies(_message(nonce, path, summary), bytes.fromhex(tag))
        except ValueError:
            raise Unauthorised("this call must be signed") from None
        if scheme != SCHEME or not signed:
            raise Unauthorised("the call is not signed with the coordinator's key; see --key-file")
        now = self._age_s()
        self._used = {old: when for old, when in self._used.items() if when >= now - NONCE_S}
        if boot != self._boot or nonce in self._used or not now - NONCE_S <= issued <= now:
            raise Unauthorised("the nonce is used or out of date; fetch another")
        self._used[nonce] = issued
        return summary

    def _age_s(self) -> float:
        return time.monotonic() - self._started


def _message(nonce: str, path: str, summary: str) -> bytes:
    return f"fairhop api\n{nonce}\n{path}\n{summary}".encode()
