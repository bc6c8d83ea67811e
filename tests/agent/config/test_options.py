import pytest

from agent.common.errors import InputError
from agent.config.options import load

JOIN = ["--id", "a", "--coordinator", "localhost"]


def test_flags_beat_the_environment_which_beats_the_file(tmp_path):
    file = tmp_path / "agent.toml"
    file.write_text(
        'id = 8\ncoordinator = "hq"\nkey-file = "k"\nadvertise = "one"\n'
        "hello = 1\nhealth_interval = 1\nmeasure_etx = true\n"
    )
    environ = {"FAIRHOP_HELLO": "2", "FAIRHOP_HEALTH_INTERVAL": "2", "FAIRHOP_INTERFACE": "x, y"}
    [config] = load(["--config", str(file), "--hello", "3"], environ)
    assert (config.hello, config.health_interval, config.measure_etx) == (3, 2, True)
    assert (config.id, config.advertise, config.interface) == ("8", ("one",), ("x", "y"))
    assert config.key_file == tmp_path / "k"


def test_nodes_of_one_process_take_consecutive_ports_or_their_own(tmp_path):
    file = tmp_path / "agent.toml"
    file.write_text(
        'coordinator = "localhost"\nbind = "[::1]:9000"\n'
        '[nodes.a]\n[nodes."b c"]\nhello = 5\n[nodes.d]\nbind = "127.0.0.1:80"\n'
    )
    configs = load([], {"FAIRHOP_CONFIG": str(file)})
    assert [(config.id, str(config.endpoint), config.hello) for config in configs] == [
        ("a", "[::1]:9000", 1),
        ("b c", "[::1]:9001", 5),
        ("d", "127.0.0.1:80", 1),
    ]


def test_without_a_key_the_default_is_loopback():
    assert load(JOIN, {})[0].endpoint.host == "127.0.0.1"
    assert load([*JOIN, "--key-file", "k"], {})[0].endpoint.host == "*"


def test_a_neighbour_file_names_its_node(tmp_path):
    (tmp_path / "n.toml").write_text('id = "relay"')
    assert load(["--neighbours", str(tmp_path / "n.toml")], {})[0].id == "relay"


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ([], "give --id"),
        (["--id", "a"], "no source of neighbours"),
        ([*JOIN, "--neighbours", "n"], "not both"),
        ([*JOIN, "--id", "a"], "'a' is named twice"),
        ([*JOIN, "--hello", "nan"], "hello is 'nan'"),
        ([*JOIN, "--advertise", "0.0.0.0"], "nobody can be reached"),
        ([*JOIN, "--id", "b", "--advertise", "host:5"], "several nodes advertise"),
        ([*JOIN, "--id", "b", "--bind", ":65535"], "too many nodes"),
        ([*JOIN, "--peer", "host:5"], "ID=HOST:PORT"),
        ([*JOIN, "--colour"], "unrecognized"),
        (["--id", "a", "--coordinator", "hq"], "without a key"),
    ],
)
def test_bad_flags_are_named(words, cause):
    with pytest.raises(InputError, match=cause):
        load(words, {})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("helo = 2", "did you mean 'hello'"),
        ("hello = ", "agent.toml.*end of document"),
        ("nodes = ['a']", r"\[nodes.ID\]"),
        ("[nodes.a]\nkey_file = 'k'", "cannot have its own key_file"),
    ],
)
def test_bad_files_are_named(tmp_path, text, cause):
    (tmp_path / "agent.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        load([*JOIN, "--config", str(tmp_path / "agent.toml")], {})
