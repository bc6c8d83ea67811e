import json
from functools import reduce

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.common.errors import InputError
from coordinator.server.state import SavedState, Store, merge
from coordinator.topology import load
from coordinator.topology.change import Change, apply
from tests.live import diamond

BASE = load(diamond()).topology
VALUES = st.integers(1, 4)
CHANGES = st.lists(
    st.builds(Change, node=st.sampled_from("abc"), rate=VALUES)
    | st.builds(Change, node=st.sampled_from("abc"), drained=st.booleans())
    | st.builds(Change, link=st.sampled_from([("a", "b"), ("b", "a")]), cost=VALUES)
    | st.builds(Change, alpha=VALUES),
    max_size=4,
)


def changed(*changes):
    return reduce(apply, (Change(**change) for change in changes), BASE)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(CHANGES)
def test_a_change_on_one_side_only_is_kept(changes):
    other = reduce(apply, changes, BASE)
    assert merge(BASE, other, BASE) == merge(BASE, BASE, other) == other


def test_the_file_wins_only_where_it_was_edited():
    live = changed({"node": "a", "rate": 5, "weight": 2}, {"link": ("a", "b"), "cost": 3})
    merged = merge(BASE, live, changed({"node": "a", "rate": 6}))
    assert merged == changed({"node": "a", "rate": 6, "weight": 2}, {"link": ("a", "b"), "cost": 3})


def test_live_changes_go_with_their_node_and_a_new_sink_has_no_rate():
    document = diamond(a="z")
    document["nodes"][1]["sink"] = True
    edited = load(document).topology
    live = changed({"node": "a", "rate": 5}, {"node": "b", "rate": 1})
    assert merge(BASE, live, edited) == edited


def test_a_file_edited_while_the_coordinator_was_down_is_merged_once(tmp_path):
    store = Store(tmp_path / "state.json")
    live = changed({"node": "b", "drained": True}, {"w": 0.1})
    store.save(SavedState.of(BASE).model_copy(update={"topology": live}))
    assert store.resume(BASE).topology == live
    drained = {"node": "b", "drained": True}
    assert store.resume(changed({"w": 0.9})).topology == changed(drained, {"w": 0.9})
    assert store.resume(BASE).topology == changed(drained)


@pytest.mark.parametrize("text", ["", '{"version": 1', json.dumps({"version": 2})])
def test_a_bad_state_file_is_refused_and_left_alone(tmp_path, text):
    (tmp_path / "s").write_text(text)
    with pytest.raises(InputError, match="move it away"):
        Store(tmp_path / "s").resume(BASE)
    assert (tmp_path / "s").read_text() == text
