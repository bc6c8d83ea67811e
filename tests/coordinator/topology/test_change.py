import pytest

from agent.common.errors import InputError
from agent.common.validation import validate
from coordinator.topology import generate
from coordinator.topology.change import Change, apply

LINE = generate.line(2)  # gw0 - n0 - n1


def changed(topology, **fields):
    return apply(topology, validate(Change, fields, "set"))


def test_only_the_given_fields_change():
    limited = changed(LINE, node="n0", rate=4, capacity=9)
    lifted = changed(limited, node="n0", capacity=None)
    assert (limited.node("n0").capacity, lifted.node("n0").capacity) == (9, None)
    assert lifted == changed(LINE, node="n0", rate=4) != LINE


def test_a_link_changes_in_one_direction():
    costs = {(k.source, k.target): k.cost for k in changed(LINE, link=["n0", "n1"], cost=3).links}
    assert (costs["n0", "n1"], costs["n1", "n0"]) == (3, 1)


def test_network_settings_reach_every_table():
    tables = changed(LINE, w=0, alpha=3).tables()
    assert {(table.settings.w, table.settings.alpha) for table in tables.values()} == {(0, 3)}


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"node": "n9", "rate": 1}, "unknown node 'n9'"),
        ({"node": "gw0", "rate": 1}, "a sink has no rate"),
        ({"node": "n0", "rate": -1}, "rate is -1"),
        ({"node": "n0", "rat": 1}, "did you mean 'rate'"),
        ({"node": "n0", "cost": 1}, "a node has no cost"),
        ({"node": "n0"}, "nothing to change"),
        ({"link": ["n1", "gw0"], "cost": 1}, "there is no link 'n1' -> 'gw0'"),
    ],
)
def test_a_bad_change_is_refused(fields, cause):
    with pytest.raises(InputError, match=cause):
        changed(LINE, **fields)
