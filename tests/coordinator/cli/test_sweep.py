import json

import pytest

from coordinator.cli.main import main
from tests import needs


@pytest.fixture
def fork(tmp_path):
    """Two sources of two units. Both are nearest to relay a; b costs one more."""
    edges = [("s", "a", 1), ("t", "a", 1), ("s", "b", 2), ("a", "gw", 1), ("b", "gw", 1)]
    document = {
        "directed": True,
        "nodes": [
            *({"id": name, "rate": 2} for name in "st"),
            *({"id": name} for name in "ab"),
            {"id": "gw", "sink": True},
        ],
        "edges": [{"source": a, "target": b, "cost": cost} for a, b, cost in edges],
    }
    (tmp_path / "fork.json").write_text(json.dumps(document))
    return str(tmp_path / "fork.json")


def test_each_setting_is_set_against_minimum_cost(fork, capsys):
    assert main(["sweep", fork, "--ws", "0.9,0.05,0.2,0.5", "--alpha", "2", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["minimum_cost"]["max_load"], result["minimum_cost"]["total_cost"]) == (4, 8)
    keys = ("w", "max_load_reduction", "cost_increase", "best_buy")
    assert [tuple(row[key] for key in keys) for row in result["rows"]] == [
        (0.05, 0, 0, False),
        (0.2, 0.25, 0.125, True),
        (0.5, 0.5, 0.25, True),
        (0.9, 0.5, 0.25, False),
    ]


def test_the_table_and_the_plot(fork, tmp_path, capsys):
    needs.module("matplotlib")
    assert main(["sweep", fork, "--alphas", "2", "--plot", str(tmp_path / "sweep.svg")]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert ["2", "0.5", "2", "-50%", "10", "+25.0%", "1.000", "########", "*"] in rows
    assert "w 0.5, alpha 2" in (tmp_path / "sweep.svg").read_text()


@pytest.mark.parametrize(
    "flags", ["--ws 0.5,2", "--ws nan", "--ws 0.1,,", "--alphas 0.5", "--alphas x", "--w 1 --ws 1"]
)
def test_a_bad_value_gets_one_line_that_names_the_flag(fork, flags, capsys):
    assert main(["sweep", fork, *flags.split()]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert flags.split()[0] in line
