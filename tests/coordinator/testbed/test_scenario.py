import json

import pytest

from agent.common.errors import InputError
from coordinator.testbed import scenario
from coordinator.topology import load


@pytest.fixture
def read(diamond, tmp_path):
    def from_text(text):
        path = tmp_path / "scenario"
        path.write_text(text if isinstance(text, str) else json.dumps({"steps": text}))
        return scenario.read(path, load(diamond).topology)

    return from_text


@pytest.mark.parametrize(
    "text",
    [
        [{"kill": "b"}, {"cut": ["a", "c"]}, {"set": {"node": "a", "rate": 5}}],
        "steps:\n  - kill: b\n  - cut: [a, c]\n  - set: {node: a, rate: 5}\n",
        'steps = [{kill = "b"}, {cut = ["a", "c"]}, {set = {node = "a", rate = 5}}]\n',
    ],
    ids=["json", "yaml", "toml"],
)
def test_formats_read_alike(read, text):
    assert list(map(str, read(text))) == ["kill b", "cut a c", "set a rate=5"]


def test_a_number_names_a_node():
    assert scenario.Step(cut=[8, "9"]).cut == ("8", "9")


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        ({"kil": "b"}, "did you mean 'kill'"),
        ({"kill": "gx"}, "'gx'"),
        ({"kill": None}, "exactly one of"),
        ({"kill": "b", "start": "b"}, "exactly one of"),
        ({}, "exactly one of"),
        ("kill b", "keys and values"),
        ({"cut": ["a", "gw"]}, "no link between 'a' and 'gw'"),
        ({"heal": ["a"]}, "heal"),
        ({"set": {"node": "a", "rate": -1}}, "rate is -1"),
        ({"set": {"node": "gw", "rate": 1}}, "a sink has no rate"),
        ({"at": -1, "kill": "c"}, "at is -1"),
        ({"at": "soon", "kill": "c"}, "at is 'soon'"),
        ({"at": True, "kill": "c"}, "at is True"),
        ({"at": 1e9, "kill": "c"}, "604800"),
        ({"at": 3}, "exactly one of"),
        ({"mark": "a\nb"}, "control characters"),
        ({"kill": "c", "one_way": True}, "one_way goes with cut"),
        ({"pause": "b"}, "'b' is not running"),
        ({"set": {"link": ["a", "c"], "emulate": {"loss": 2}}}, "set.emulate.loss is 2"),
        ({"set": {"node": "a", "emulate": {"loss": 0.1}}}, "a node has no emulate"),
    ],
)
def test_a_bad_step_is_refused_by_its_number(read, step, cause):
    with pytest.raises(InputError, match="scenario: step 2: ") as refusal:
        read([{"kill": "b"}, step])
    assert cause in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"version": 2, "steps": []}', "version is 2"),
        ("{}", "steps is missing"),
        ([{"kill": "b"}] * (scenario.MAX_STEPS + 1), "at most 10000"),
        ([{"at": 2, "kill": "b"}, {"kill": "c"}, {"at": 1, "kill": "a"}], "step 3: at is 1, but"),
    ],
    ids=["version", "no steps", "too many", "time runs backwards"],
)
def test_a_bad_file_is_refused(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)
