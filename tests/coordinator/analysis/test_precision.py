"""A result says so when the agents' numbers no longer stand for the stated problem."""

import json

import pytest

from coordinator.cli.main import main


def run(tmp_path, capsys, *, rate=4, cost=1.0, weight=1.0, **graph):
    edges = [("a", "b", 2), ("b", "gw", 1), ("c", "gw", 1)]
    document = {
        "graph": graph,
        "nodes": [
            *({"id": name, "rate": rate * (name == "a"), "weight": weight} for name in "abc"),
            {"id": "gw", "sink": True},
        ],
        "edges": [{"source": a, "target": b, "cost": k * cost} for a, b, k in edges],
    }
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert main(["run", str(tmp_path / "net.json"), "--testbed", "sim", "--json"]) == 0
    out, err = capsys.readouterr()
    caveats = json.loads(out)["caveats"]
    assert all(f"warning: {caveat}" in err for caveat in caveats)
    return caveats


@pytest.mark.parametrize(
    ("problem", "cause"),
    [
        ({"rate": 400_000, "alpha": 8}, "'a' and 1 more has reached the steepest slope"),
        ({"cost": 1e-13, "w": 0}, "round costs and weights to 1e-12"),
        ({"weight": 3e-13, "alpha": 8, "rate": 1000}, "round costs and weights to 1e-12"),
    ],
)
def test_a_problem_beyond_the_agents_precision_is_named(tmp_path, capsys, problem, cause):
    (caveat,) = run(tmp_path, capsys, **problem)
    assert cause in caveat


@pytest.mark.parametrize(
    "problem", [{}, {"rate": 100_000, "alpha": 8}, {"cost": 1e-5, "w": 0}, {"w": 1, "weight": 0}]
)
def test_any_other_has_no_caveat(tmp_path, capsys, problem):
    assert run(tmp_path, capsys, **problem) == []
