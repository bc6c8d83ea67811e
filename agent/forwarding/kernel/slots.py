"""Which number each neighbour has in the marks. No I/O and no clock."""

from collections.abc import Mapping, Set
from zlib import crc32

from agent.forwarding.kernel.rtmsg import Gateway


class Slots:
    """Marks outlive neighbours and processes, so a slot changes hands as rarely as it can."""

    def __init__(self, numbers: range) -> None:
        # The last process's slots, with their gateways, until those neighbours are back.
        self.orphans: dict[int, Set[Gateway]] = {}
        self._numbers = numbers
        self._owners: dict[int, str] = {}  # present or last, the longest absent first

    def assign(self, neighbours: Mapping[str, Set[Gateway]]) -> dict[str, int]:
        """If there are too few slots, new neighbours get them in this order."""
        slots = {name: slot for slot, name in self._owners.items() if name in neighbours}
        for name, gateways in neighbours.items():
            if name not in slots and (slot := self._find(name, gateways, set(slots.values()))):
                slots[name] = slot
        for name, slot in slots.items():
            self._owners.pop(slot, None)
            self._owners[slot] = name
        return slots

    def _find(self, name: str, gateways: Set[Gateway], taken: Set[int]) -> int | None:
        for slot, known in self.orphans.items():
            if known & gateways:
                del self.orphans[slot]
                return slot
        # Starting from the name gives the same slots after a clean stop, which forgets them.
        start = crc32(name.encode(errors="replace")) % len(self._numbers)
        unused = [*self._numbers[start:], *self._numbers[:start]]
        choices = [slot for slot in unused if slot not in self._owners] + list(self._owners)
        return next((s for s in choices if s not in taken and s not in self.orphans), None)
