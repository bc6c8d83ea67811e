import json

import pytest

from coordinator.analysis.central import minimum_cost, solve
from coordinator.analysis.metrics import cost_increase, load_reduction, measure
from coordinator.cli.main import main
from coordinator.experiments.paper.rounds import draw
from tests import needs


def test_one_trial_gives_the_exact_figures_the_tables_and_three_plots(fairhop, tmp_path):
    needs.module("matplotlib")
    done = fairhop("paper", "--trials", 1, "--seed", 1, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "1 of 1 trials" in done.stderr
    assert "At alpha 2, node splitting needs more rounds in 1 of the trials" in done.stdout
    folder = tmp_path / "paper-results"
    plots = {file.name for file in folder.glob("*.png") if file.read_bytes().startswith(b"\x89PNG")}
    assert plots == {"load-and-cost.png", "fairness.png", "rounds.png"}

    results = json.loads((folder / "results.json").read_text())
    assert len(results["rows"]) == 8
    for row in results["rows"][4:]:  # one set of sources each
        topology = draw(1, share=row["share"], alpha=row["alpha"])
        before, after = (measure(topology, way(topology)) for way in (minimum_cost, solve))
        assert row["max_load_reduction"] == pytest.approx(load_reduction(before, after))
        assert row["cost_increase"] == pytest.approx(cost_increase(before, after))
        assert row["jain"] == pytest.approx(after.jain)
    methods = {spread["method"] for spread in results["rounds"]}
    assert methods == {"Algorithm 1", "Node splitting", "Agents"}


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--trials", "0", "--trials is 0"),
        ("--jobs", "-1", "--jobs is -1"),
        ("--output", __file__, "cannot make the folder"),
    ],
)
def test_bad_input_is_refused_before_any_trial(flag, value, cause, capsys):
    assert main(["paper", flag, value]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
