import pytest

from agent.config.forwarding import MARK_MASK
from agent.forwarding.kernel.marks import Marks


@pytest.mark.parametrize("mask", [MARK_MASK, 0xF, 0xFFFF0000, 0x81818181])
def test_each_slot_has_values_of_its_own_inside_the_mask(mask):
    marks = Marks(mask)
    assert len(marks.slots) == 2 ** (mask.bit_count() // 2) - 1
    assert (marks.onward_mask | marks.back_mask, marks.onward_mask & marks.back_mask) == (mask, 0)
    assert marks.reply & marks.back_mask == marks.reply > 0
    for value, half in (marks.onward, marks.onward_mask), (marks.back, marks.back_mask):
        values = set(map(value, marks.slots))
        assert len(values) == len(marks.slots)
        assert all(0 < each == each & half for each in values)
