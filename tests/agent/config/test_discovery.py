"""The options of a node that discovers."""

import socket

import pytest

from agent.common.errors import InputError
from agent.config import options
from agent.model.table import Settings


def load(words, **environ):
    (config,) = options.load(["--key-file=key", *words.split()], environ)
    return config


def test_an_interface_and_a_key_are_enough():
    config = load("--discover wlan0")
    assert (config.id, config.measure_etx) == (socket.gethostname(), True)
    assert config.settings() == Settings(rate=1)
    assert not load("--discover wlan0 --no-measure-etx").measure_etx


def test_options_lie_over_a_neighbour_file_s_settings():
    config = load("--sink --w 0", FAIRHOP_DISCOVER="eth0, wlan*=2")
    assert config.discover == ("eth0", "wlan*=2")
    assert config.settings(Settings(rate=3, alpha=2)) == Settings(sink=True, w=0, alpha=2)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        *[(f"--discover {bad}", "INTERFACE=COST") for bad in ("e=0", "e=x", "=1", "e=nan")],
        ("--discover e --sink --rate 2", "a sink has no rate"),
        ("--discover e --bind 10.0.0.1", "leave --bind out"),
        ("--discover e --bind :0", "one port for all nodes"),
        ("--discover e --id a --id b", "one node on a host"),
        ("--id a --coordinator c --rate 0", "--rate needs --discover"),
    ],
)
def test_a_bad_option_is_named(words, cause):
    with pytest.raises(InputError, match=cause):
        load(words)


def test_discovery_needs_a_key():
    with pytest.raises(InputError, match="--discover needs --key-file"):
        options.load(["--discover=e"], {})
