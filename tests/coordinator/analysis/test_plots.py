import pytest

from agent.common.errors import InputError
from coordinator.analysis import canvas
from coordinator.analysis.central import solve, without
from coordinator.analysis.plots import plotter
from coordinator.convergence import Faults
from coordinator.topology.generate import grid
from tests import needs


def test_both_routings_are_drawn_with_their_figures(tmp_path):
    needs.module("matplotlib")
    topology = grid(5, 5, alpha=2)
    plotter(tmp_path / "flows.svg")(topology, solve(topology))
    drawn = (tmp_path / "flows.svg").read_text()
    assert "Minimum cost" in drawn
    assert "Balanced (w 0.5, alpha 2)" in drawn
    assert "maximum load 6, total cost 60," in drawn


@pytest.mark.parametrize("dead", [{"gw0"}, {"gw0", "n0", "n1", "n2"}])
def test_a_network_with_nothing_left_to_route_is_still_drawn(tmp_path, dead):
    needs.module("matplotlib")
    plotter(tmp_path / "flows.png")(without(grid(2, 2), Faults(dead=dead)), {})
    assert (tmp_path / "flows.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["flows.txt", "absent/flows.png", "folder.png"])
def test_a_bad_path_is_refused_before_any_work(tmp_path, name):
    (tmp_path / "folder.png").mkdir()
    with pytest.raises(InputError, match="cannot plot to"):
        plotter(tmp_path / name)


def test_a_missing_matplotlib_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(canvas, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="pip install matplotlib"):
        plotter(tmp_path / "flows.png")
