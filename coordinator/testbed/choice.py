"""Testbeds by name. Only the chosen one is imported."""

from importlib import import_module

from agent.errors import InputError
from coordinator.testbed.base import Options, Testbed
from coordinator.topology.model import Topology

TESTBEDS = {
    "processes": "ProcessTestbed",
    "sim": "SimTestbed",
    "docker": "DockerTestbed",
    "netns": "NetnsTestbed",
}


def make(name: str, topology: Topology, options: Options) -> Testbed:
    if name not in TESTBEDS:
        raise InputError(f"there is no testbed {name!r}, only {', '.join(TESTBEDS)}")
    kind: type[Testbed] = getattr(import_module(f"coordinator.testbed.{name}"), TESTBEDS[name])
    return kind(topology, options)


def default_timeout_s(topology: Topology, options: Options) -> float:
    """Long enough for a large network on a busy machine, and for slow hellos to be missed."""
    return round(120 + 30 * options.hello_s + 0.25 * len(topology.links))
