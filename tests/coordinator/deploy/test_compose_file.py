"""What `fairhop compose` writes. No engine is needed."""

import json
import re
import subprocess
import sys
from ipaddress import IPv4Network
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.cli.main import main
from coordinator.deploy.compose import compose_file, service_name, stack_file
from coordinator.topology import load
from coordinator.topology.model import NodeSpec, Topology
from tests.coordinator.deploy.engine import star

CHECKOUT = Path(__file__).parents[3]
AWKWARD = ["coordinator", "x-a", "A", "a", "no", "1e3", "08", "<<", "-", "$$", "$a", "a" * 200]
TEXT = st.text(st.characters(exclude_categories=["Cc", "Cs"]), min_size=1, max_size=30)


def mounted(text):
    return yaml.safe_load(text)["services"]["coordinator"]["volumes"][-1]["source"]


def test_the_committed_file_is_current(fairhop):
    written = fairhop("compose", "examples/paper.json", cwd=CHECKOUT).stdout
    remedy = "run: fairhop compose examples/paper.json > docker-compose.yml"
    assert written == (CHECKOUT / "docker-compose.yml").read_text(), remedy
    assert len(yaml.safe_load(written)["services"]) == 1 + 51


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(AWKWARD) | TEXT, min_size=1, max_size=12, unique=True), TEXT)
def test_any_names_stay_text_and_get_services_of_their_own(names, path):
    topology = Topology(nodes=tuple(NodeSpec(id=name) for name in names), links=())
    for text in compose_file(topology, path, None), stack_file(topology, path):
        services = yaml.safe_load(text)["services"]
        assert list(services) == ["coordinator", *map(service_name, names)]
        for name in names:
            assert re.fullmatch("[a-z0-9]([a-z0-9_-]{0,38}[a-z0-9])?", service_name(name))
            command = services[service_name(name)]["command"]
            assert command == ["fairhop-agent", "--id=" + name.replace("$", "$$")]
    assert mounted(compose_file(topology, path, None)) == path.replace("$", "$$")


def test_the_committed_file_is_unprivileged_and_outlasts_the_engine():
    for service in yaml.safe_load((CHECKOUT / "docker-compose.yml").read_text())[
        "services"
    ].values():
        assert not {"user", "cap_add", "privileged", "sysctls"} & service.keys()
        assert (service["cap_drop"], service["restart"]) == (["ALL"], "unless-stopped")


def test_each_router_hears_its_neighbours_whatever_their_names():
    topology = load(star(AWKWARD)).topology
    text = compose_file(topology, "t.json", None, IPv4Network("10.9.0.0/22"))
    _, sink, *leaves = yaml.safe_load(text)["services"].values()
    assert len({service["mac_address"] for service in [sink, *leaves]}) == len(AWKWARD) + 1
    for name, leaf in zip(AWKWARD, leaves, strict=True):
        assert leaf["command"][1] == "--id=" + name.replace("$", "$$")
        heard = leaf["environment"]["MESH_NEIGHBOURS"].split(", ")
        assert heard == [leaf["mac_address"], sink["mac_address"]]
        assert leaf["mac_address"] in sink["environment"]["MESH_NEIGHBOURS"]
    assert sink["environment"]["MESH_ADDRESSES"] == "10.9.2.1 10.9.0.3"


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--forwarding=kernel", "--swarm"], "Swarm"),
        (["--subnet=10.9.0.0/20"], "goes with --forwarding kernel"),
        (["--forwarding=kernel", "--subnet=10.9.0.0/29"], "too small for 4 nodes"),
    ],
)
def test_a_mesh_that_cannot_be_is_refused(diamond, capsys, flags, cause):
    assert main(["compose", str(diamond), *flags]) == 2
    assert cause in capsys.readouterr().err


def test_paths_start_at_the_file_that_is_written(diamond):
    elsewhere = diamond.parent / "elsewhere"
    elsewhere.mkdir()
    for folder, expected in (diamond.parent, "./diamond.json"), (elsewhere, str(diamond)):
        with (folder / "compose.yml").open("w") as output:
            command = [sys.executable, "-m", "coordinator", "compose", diamond.name]
            subprocess.run(command, stdout=output, cwd=diamond.parent, check=True)
        text = (folder / "compose.yml").read_text()
        assert mounted(text) == expected
        assert yaml.safe_load(text)["services"]["coordinator"]["build"]["context"] == str(CHECKOUT)


@pytest.mark.parametrize("how", ["flag", "stdin", "private"])
def test_a_file_that_the_coordinator_could_not_use_is_saved_anew(fairhop, diamond, how):
    diamond.chmod(0o600 if how == "private" else 0o644)
    arguments = {"flag": [diamond, "--w", "0.25"], "stdin": ["-"], "private": [diamond]}[how]
    done = fairhop("compose", *arguments, input=diamond.read_text(), cwd=diamond.parent)
    saved = diamond.parent / mounted(done.stdout)
    assert saved != diamond and str(saved) in done.stderr
    assert saved.stat().st_mode & 0o777 == 0o644
    assert load(saved).topology == load(diamond, w=0.25 if how == "flag" else None).topology


def test_a_path_with_a_colon_is_not_mounted(fairhop, diamond):
    odd = diamond.rename(diamond.with_name("12:00.json"))
    source = mounted(fairhop("compose", odd, cwd=odd.parent).stdout)
    assert ":" not in source
    assert (odd.parent / source).is_file()


def test_an_edited_copy_is_not_overwritten(fairhop, diamond):
    saved = diamond.parent / mounted(
        fairhop("compose", diamond, "--w=1", cwd=diamond.parent).stdout
    )
    saved.write_text("edited")
    done = fairhop("compose", diamond, "--w=1", cwd=diamond.parent)
    assert (done.returncode, done.stdout, saved.read_text()) == (2, "", "edited")
    assert saved.name in done.stderr


def test_a_stack_has_an_overlay_and_a_secret_and_publishes_nothing(fairhop, tmp_path):
    (tmp_path / "star.json").write_text(json.dumps(star(["a", "b"])))
    stack = yaml.safe_load(fairhop("compose", "star.json", "--swarm", cwd=tmp_path).stdout)
    assert stack["networks"]["mesh"]["driver"] == "overlay"
    assert list(stack["services"]) == ["coordinator", "gw", "a", "b"]
    for service in stack["services"].values():
        assert service["networks"] == ["mesh"]
        assert [secret["source"] for secret in service["secrets"]] == list(stack["secrets"])
        assert "ports" not in service
