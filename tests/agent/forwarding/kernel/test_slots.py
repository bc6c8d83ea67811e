from agent.forwarding.kernel.rtmsg import Gateway
from agent.forwarding.kernel.slots import Slots


def neighbours(names):
    return {name: {Gateway(f"fe80::{name}", 1)} for name in names}


def test_a_slot_changes_hands_only_when_no_unused_one_is_left():
    slots = Slots(range(1, 4))
    first = slots.assign(neighbours("ab"))
    second = slots.assign(neighbours("bc"))
    assert second["b"] == first["b"] and second["c"] not in first.values()
    assert slots.assign(neighbours("abc")) == first | second
    assert slots.assign(neighbours("dabc")) == first | second
    assert slots.assign(neighbours("bcd"))["d"] == first["a"]


def test_the_last_processs_slots_wait_for_their_neighbours():
    slots = Slots(range(1, 4))
    slots.orphans = {3: neighbours("a")["a"], 1: neighbours("b")["b"]}
    assert slots.assign(neighbours("cd")) == {"c": 2}
    assert slots.assign(neighbours("abc")) == {"a": 3, "b": 1, "c": 2}
    assert not slots.orphans
