import pytest

from agent.common.errors import InputError
from agent.config import table_file
from agent.model.table import Lane


def read(tmp_path, text, node="a"):
    (tmp_path / "n.toml").write_text(text)
    return table_file.read(tmp_path / "n.toml", node)


def test_a_neighbour_has_one_link_unless_it_says_otherwise(tmp_path):
    table = read(
        tmp_path,
        "neighbours = [{id = 8}, {id = 'c', cost = 2, capacity = 3}, {id = 'd', lanes = []}]",
    )
    assert {neighbour.id: neighbour.lanes for neighbour in table.neighbours} == {
        "8": (Lane(),),
        "c": (Lane(cost=2, capacity=3),),
        "d": (),
    }
    saved = table_file.saved_path(tmp_path / "state", "../a")
    table_file.save(saved, table)
    assert saved.parent == tmp_path / "state"
    assert table_file.read(saved) == table


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("id = 'b'", "table of 'b', not of 'a'"),
        ("version = 2", "version 2"),
        ("neighbours = [{id = 'b', cost = -1}]", "neighbour 'b': cost is -1"),
        ("neighbours = [{id = 'b', adress = 'x'}]", "neighbour 'b'.*did you mean 'address'"),
        ("neighbours = [{id = 'b', address = 'x:y'}]", "neighbour 'b'.*port"),
        ("neighbours = [{id = 'b'}, {id = 'b'}]", "listed twice"),
        ("settings = {sink = true, rate = 1}", "a sink has no rate"),
        ("settings = {rat = 1}", "did you mean 'rate'"),
    ],
)
def test_a_bad_table_is_named(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
