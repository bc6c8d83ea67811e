"""Testbeds by name. Only the chosen one is imported."""

import os
from importlib import import_module

from agent.common.errors import InputError
from coordinator.testbed.base import Options, Testbed
from coordinator.topology.model import Topology

TESTBEDS = {
    "processes": "ProcessTestbed",
    "sim": "SimTestbed",
    "docker": "DockerTestbed",
    "netns": "NetnsTestbed",
}
_LINKS_A_CORE = 1_000  # a round of min-sum on so many takes a slow core a third of a second


def make(name: str, topology: Topology, options: Options) -> Testbed:
    if name not in TESTBEDS:
        raise InputError(f"there is no testbed {name!r}, only {', '.join(TESTBEDS)}")
    kind: type[Testbed] = getattr(import_module(f"coordinator.testbed.{name}"), TESTBEDS[name])
    return kind(topology, options)


def default_hello_s(name: str, topology: Topology) -> float:
    """1 s, unless so many agents share each core that they would take each other for dead."""
    if name == "sim":
        return 1.0
    return max(1.0, round(len(topology.links) / _LINKS_A_CORE / (os.cpu_count() or 1)))


def default_timeout_s(topology: Topology, options: Options) -> float:
    """Long enough for a large network on a busy machine, and for slow hellos to be missed."""
    return round(120 + 30 * options.hello_s + 0.25 * len(topology.links))
