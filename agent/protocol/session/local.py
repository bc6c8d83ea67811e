"""What the sessions of one node share."""

import random
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from agent.protocol.link import FIELDS, FIRST_FIELDS
from agent.protocol.session.auth import Keys
from agent.protocol.tuning import MAX_MISTAKES, Tuning

Address: TypeAlias = Hashable
Datagram: TypeAlias = tuple[Address, bytes]


class _Mistake(NamedTuple):
    text: str
    until: float


class Mistakes:
    """Errors of set-up that show at this node. Each lapses unless it is seen again."""

    def __init__(self, tuning: Tuning) -> None:
        self.changed = False
        self._tuning = tuning
        self._seen: dict[Hashable, _Mistake] = {}

    @property
    def texts(self) -> tuple[str, ...]:
        return tuple(mistake.text for mistake in self._seen.values())

    def note(self, kind: str, about: Hashable, text: str, now: float) -> None:
        old = self._seen.get((kind, about))
        if old or len(self._seen) < MAX_MISTAKES:
            self._seen[kind, about] = _Mistake(text, now + self._tuning.mistake_s)
            self.changed |= old is None or old.text != text

    def clear(self, kind: str, about: Hashable) -> None:
        self.changed |= self._seen.pop((kind, about), None) is not None

    def expire(self, now: float) -> None:
        for key in [key for key, mistake in self._seen.items() if now >= mistake.until]:
            del self._seen[key]
            self.changed = True


@dataclass(slots=True)
class Local:
    name: str
    number: int
    keys: Keys
    tuning: Tuning
    rng: random.Random
    mistakes: Mistakes
    outbox: list[Datagram] = field(default_factory=list)
    w: float = 0.5
    stranded: bool = False  # the node needs a route and has none

    @property
    def fields(self) -> int:
        return FIRST_FIELDS if self.tuning.first_release else len(FIELDS)


def host_of(address: Address) -> str:
    """An address as an operator would write it."""
    return str(address[0] if isinstance(address, tuple) else address).removeprefix("::ffff:")
