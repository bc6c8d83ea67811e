"""Agents on real sockets that read a battery's file."""

import json
import urllib.request

import pytest

from agent.common import files
from agent.common.errors import InputError
from agent.runtime.battery import charge_in
from coordinator.cli.main import main
from tests.live import Site, eventually


def test_traffic_leaves_a_draining_node_and_returns_when_it_is_charged(tmp_path, capsys):
    gauge = tmp_path / "gauge"
    files.replace(gauge, "100\n")
    with Site(tmp_path) as site:

        def get(path):
            with urllib.request.urlopen(f"http://{site.http}{path}") as answer:
                return answer.read().decode()

        def routes():
            return json.loads(get("/api/v1/network?fresh=1"))["nodes"]["a"]["routes"]

        site.coordinator()
        site.agent("a", "c", "gw")
        relay = site.agent("b", flags=[f"--battery={gauge}", "--battery-interval=0.02"])
        eventually(lambda: routes() == {"b": 2, "c": 2})
        files.replace(gauge, "50\n")
        eventually(lambda: routes() == {"b": 1, "c": 3})
        files.replace(gauge, "20\n")
        eventually(lambda: routes() == {"c": 4})
        assert 'fairhop_node_charge{node="b"} 0.2' in get("/metrics")
        assert main(["status", "--api", site.http]) == 0
        assert "battery 20%" in capsys.readouterr().out

        files.replace(gauge, "4711\n")
        eventually(lambda: "no charge" in site.log(relay))
        assert routes() == {"c": 4}
        files.replace(gauge, "100\n")
        eventually(lambda: routes() == {"b": 2, "c": 2})
        assert site.log(relay).count("keeping the present weight") == 1


@pytest.mark.parametrize(
    ("contents", "name", "charge"),
    [
        ({"capacity": "37\n"}, "capacity", 0.37),
        ({"level": "\ufeff12.5 %\r\n"}, "level", 0.125),
        ({"energy_now": "2500000", "energy_full": "10000000"}, "energy_now", 0.25),
        (
            {"type": "Battery", "capacity": "61", "charge_now": "305", "charge_full": "500"},
            "",
            0.61,
        ),
        ({"type": "Battery", "capacity": "40", "status": "Charging"}, "", 0.4),
        ({"type": "Battery", "capacity": "80", "status": "Not charging\n"}, "", 1),
        ({"capacity": "103"}, "capacity", 1),
    ],
)
def test_the_forms_of_a_gauge(tmp_path, contents, name, charge):
    for file, text in contents.items():
        (tmp_path / file).write_text(text)
    assert charge_in(tmp_path / name) == charge


@pytest.mark.parametrize("text", [None, "", "nan", "-3", "250", "full"])
def test_what_is_no_charge_is_named(tmp_path, text):
    if text is not None:
        (tmp_path / "gauge").write_text(text)
    with pytest.raises(InputError, match="gauge"):
        charge_in(tmp_path / "gauge")
