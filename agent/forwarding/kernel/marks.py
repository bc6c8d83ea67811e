"""Where in a mark the pins are kept. The bits of the mask need not lie together."""


class Marks:
    """Neighbours have *slots*, numbered from 1.

    A connection's mark has the slot that its requests go to in the upper half of the bits, and the
    slot that they come from in the lower half. A packet's mark has the slot that it is to take in
    the upper half, and the lowest bit set if it is a reply.
    """

    def __init__(self, mask: int) -> None:
        bits = [1 << place for place in range(32) if mask >> place & 1]
        half = len(bits) // 2
        self._lower, self._upper = bits[:half], bits[half:]
        self.slots = range(1, 1 << half)
        self.mask, self.onward_mask, self.back_mask = mask, sum(self._upper), sum(self._lower)
        self.reply = mask & -mask

    def onward(self, slot: int) -> int:
        return _spread(slot, self._upper)

    def back(self, slot: int) -> int:
        return _spread(slot, self._lower)


def _spread(number: int, bits: list[int]) -> int:
    return sum(bit for place, bit in enumerate(bits) if number >> place & 1)
