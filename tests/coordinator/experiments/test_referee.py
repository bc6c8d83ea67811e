"""The checks behind `fairhop trials` and `fairhop chaos` can fail, and say how to replay."""

import pytest

from agent.common.errors import FairhopError
from agent.protocol.routes import Routes
from coordinator.cli.main import main
from coordinator.experiments.chaos import chaos
from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
from coordinator.topology.change import Change, apply
from tests.networks import diamond


def test_flows_that_are_not_optimal_are_refused():
    referee = Referee(diamond(), Options())
    referee.simulation.start_all()
    with pytest.raises(FairhopError, match="objective"):
        referee.expect_optimum(apply(diamond(), Change(link=("a", "c"), cost=50)))


def test_a_node_that_ignores_ranks_is_caught_with_its_seed(monkeypatch, capsys):
    monkeypatch.setattr(Routes, "_below", lambda self, link, floor: link.heard.routes.rank < 2**61)
    assert main(["chaos", "--count", "8", "--max-nodes", "7", "--jobs", "1"]) == 1
    lines = capsys.readouterr().out.splitlines()
    at = next(k for k, line in enumerate(lines) if line.startswith("FAIL loop at"))
    assert main(lines[at + 1].split()[2:]) == 1
    assert lines[at] in capsys.readouterr().out


def test_a_seed_always_tells_the_same_story():
    stories = [], []
    for story in stories:
        chaos(3, 8, story.append)
    assert stories[0] == stories[1]
    assert len(stories[0]) > 1


def test_trials_count_their_results(fairhop):
    result = fairhop("trials", "--count", 3, "--max-nodes", 6)
    assert (result.returncode, result.stdout) == (0, "3 passed, 0 failed\n")


def test_the_size_of_the_networks_can_be_bounded_from_below(fairhop):
    result = fairhop("trials", "--count", 1, "--min-nodes", 16, "--max-nodes", 16)
    assert result.returncode == 0
    assert 16 <= int(result.stdout.split()[0]) <= 19  # with its sinks
    result = fairhop("chaos", "--min-nodes", 13)
    assert result.stderr == "fairhop: --min-nodes is 13, but it must be from 3 to 12\n"


def test_a_bad_count_is_one_line(fairhop):
    result = fairhop("chaos", "--count", 0)
    assert result.returncode == 2
    assert result.stderr == "fairhop: --count is 0, but it must be from 1 to 1,000,000\n"
