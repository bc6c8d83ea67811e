import json

import pytest

from coordinator.cli.main import main
from tests import needs


@pytest.fixture
def lifetime(diamond, capsys):
    def run(*flags, code=0, **nodes):
        document = json.loads(diamond.read_text())
        document["nodes"] = [node | nodes.get(node["id"], {}) for node in document["nodes"]]
        diamond.write_text(json.dumps(document))
        assert main(["lifetime", str(diamond), *map(str, flags)]) == code
        return capsys.readouterr()

    return run


def test_unequal_batteries_run_out_together(lifetime):
    needs.module("ortools")
    result = json.loads(lifetime("--json", b={"energy": 300}, c={"energy": 900}).out)
    assert result["bound"] == pytest.approx(1200 / 4)
    assert result["minimum_cost"] == {"seconds": 75, "route_cost": 8, "first_empty": "b"}
    assert result["fixed_weights"]["seconds"] == 150
    assert 0.97 * 300 < result["battery_aware"]["seconds"] <= 300
    sent = [
        sum(
            p["seconds"] * f["flow"]
            for p in result["schedule"]
            for f in p["flows"]
            if f["source"] == relay
        )
        for relay in "bc"
    ]
    assert max(sent[0] / 300, sent[1] / 900) == pytest.approx(1)
    assert result["rebalancing_bytes"] > 0


def test_receiving_and_idling_count_too(lifetime):
    needs.module("ortools")
    battery = {"energy": 1000, "receive_energy": 0.5, "idle_energy": 2}
    result = json.loads(lifetime("--json", b=battery, c=battery).out)
    assert result["minimum_cost"]["seconds"] == 1000 / (4 * 1.5 + 2)
    assert result["bound"] == pytest.approx(1000 / (2 * 1.5 + 2))
    assert result["battery_aware"]["seconds"] == pytest.approx(result["bound"], rel=0.03)


def test_a_relay_on_mains_takes_over_for_good(lifetime):
    result = json.loads(lifetime("--json", b={"energy": 100}).out)
    assert (result["battery_aware"]["seconds"], result["bound"]) == (None, None)
    assert "for ever" in lifetime().out


def test_a_file_without_energies_gets_equal_ones_and_a_plot(lifetime, tmp_path):
    needs.module("matplotlib")
    out, err = lifetime("--plot", tmp_path / "charges.svg")
    assert "every ordinary node gets 100,000" in err
    assert ["Battery-aware", "25,000", "s"] in [line.split()[:3] for line in out.splitlines()]
    assert "Charge (%)" in (tmp_path / "charges.svg").read_text()


def test_batteries_that_nothing_drains_are_refused(lifetime):
    assert "no battery is ever drained" in lifetime(code=2, gw={"energy": 5}).err


def test_an_energy_that_is_no_number_is_named_and_the_file_still_opens(lifetime):
    assert "node 'b': energy is 'solar'" in lifetime(b={"energy": "solar"}).err
