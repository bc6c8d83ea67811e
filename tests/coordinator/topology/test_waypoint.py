import pytest

from coordinator.cli.main import main
from coordinator.testing import Network
from coordinator.topology.generate import field
from coordinator.topology.waypoint import moving_field


def pairs(topology):
    return {frozenset((link.source, link.target)) for link in topology.links}


@pytest.mark.parametrize(("seed", "sinks"), [(0, 1), (1, 3)])
def test_it_starts_as_the_still_field_and_every_step_changes_a_link(seed, sinks):
    topology, steps = moving_field(30, sinks, seed=seed, seconds=100, max_steps=10_000)
    still, linked, used = field(30, sinks, seed=seed), pairs(topology), set()
    assert topology.nodes == still.nodes
    assert [step["at"] for step in steps] == sorted(step["at"] for step in steps)
    for before, step in zip([{"at": 0}, *steps], steps[:-1], strict=False):
        if before["at"] == 0 < step["at"]:
            assert linked == pairs(still)
        pair = frozenset(step.get("cut") or step["heal"])
        assert (pair in linked) == ("cut" in step)
        linked ^= {pair}
        used |= linked if step["at"] else set()
    assert used | pairs(still) == pairs(topology) != pairs(still)
    assert moving_field(30, sinks, seed=seed, seconds=100, max_steps=10_000) == (topology, steps)


def test_the_written_pair_of_files_runs_to_the_optimum(tmp_path, capsys):
    moves, topology = tmp_path / "moves.json", tmp_path / "field.json"
    flags = ["--nodes=10", "--seconds=10", "--speed=0.03", f"--scenario={moves}"]
    assert main(["generate", *flags]) == 0
    topology.write_text(capsys.readouterr().out)
    with Network(topology, testbed="sim") as network:
        network.play(moves, verify=True)
    assert network.timeline().steps[-1] == (pytest.approx(10, abs=1e-3), "mark still")
    assert len(network.timeline().steps) > 10


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--speed=0.1"], "--speed needs --scenario"),
        (["grid", "--scenario=s"], "only a field can move"),
        (["--scenario=s", "--speed=0"], "--speed is 0.0"),
        (["--scenario=s", "--seconds=nan"], "--seconds is nan"),
        (["--scenario=s", "--speed=1", "--seconds=80000"], "too long to work out"),
        (["--scenario=s", "--speed=0.5"], "more than 10,000 steps"),
        (["--scenario=missing/s", "--nodes=3"], "cannot write missing/s"),
    ],
)
def test_bad_motion_is_refused(tmp_path, monkeypatch, capsys, flags, cause):
    monkeypatch.chdir(tmp_path)
    assert main(["generate", *flags]) == 2
    said = capsys.readouterr()
    assert cause in said.err and not said.out and not list(tmp_path.iterdir())
