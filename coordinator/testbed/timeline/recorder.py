"""Writes a timeline: JSON Lines in order of time. docs/timelines.md describes the lines.

Every testbed tells the recorder the same things, so its timelines have one shape. Lines are written
as they come, and only each node's last state is kept.
"""

import json
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from coordinator.topology import Topology, to_native

VERSION = 1
BUSY_SAMPLE_S = 0.002  # between lines of control traffic while nodes change
IDLE_SAMPLE_S = 0.25

_encode = json.JSONEncoder(separators=(", ", ": "), check_circular=False).encode


class NodeState(NamedTuple):
    phase: str
    routes: Mapping[str, int]
    neighbours: Mapping[str, str]


_STOPPED = NodeState("stopped", {}, {})


class Recorder:
    def __init__(self, write: Callable[[bytes], object], testbed: str, topology: Topology) -> None:
        self._write = write
        self._t = 0.0
        self._shown: dict[str, NodeState] = {}
        self._frozen: dict[str, NodeState] = {}  # what paused nodes will wake up with
        self._datagrams = self._bytes = 0
        self._sampled_at = self._sample_at = 0.0
        self._line(0, {"version": VERSION, "testbed": testbed, "topology": to_native(topology)})

    def node(self, t: float, name: str, state: NodeState) -> None:
        if name in self._frozen:
            self._frozen[name] = state
        elif state != self._shown.get(name):
            self._show(t, name, state)

    def stopped(self, t: float, name: str) -> None:
        self._frozen.pop(name, None)
        self._show(t, name, _STOPPED)

    def paused(self, t: float, name: str) -> None:
        self._frozen[name] = self._shown.get(name, _STOPPED)
        self._show(t, name, self._frozen[name]._replace(phase="paused", routes={}))

    def resumed(self, t: float, name: str) -> None:
        self._show(t, name, self._frozen.pop(name))

    def sent(self, t: float, datagrams: int, size: int) -> None:
        self._datagrams += datagrams
        self._bytes += size
        if t >= self._sample_at:
            self._sample(t)

    def step(self, t: float, step: Mapping[str, Any]) -> None:
        self._line(t, {"step": step, "bytes": self._bytes})

    def settled(self, t: float) -> None:
        self._line(t, {"settled": True})
        self._sample(t)

    def reached(self, t: float) -> None:
        """Say that the record is whole up to now."""
        self._sample(t)

    def _show(self, t: float, name: str, new: NodeState) -> None:
        old, self._shown[name] = self._shown.get(name, _STOPPED), new
        if new.neighbours != old.neighbours:
            for other, state in new.neighbours.items():
                if state != old.neighbours.get(other, "starting"):
                    self._line(t, {"node": name, "neighbour": other, "state": state})
        if new.routes != old.routes:
            self._line(t, {"node": name, "routes": new.routes})
        if new.phase != old.phase:
            self._line(t, {"node": name, "phase": new.phase})
        self._sample_at = self._sampled_at + BUSY_SAMPLE_S

    def _sample(self, t: float) -> None:
        self._sampled_at, self._sample_at = t, t + IDLE_SAMPLE_S
        self._line(t, {"datagrams": self._datagrams, "bytes": self._bytes})

    def _line(self, t: float, fields: Mapping[str, Any]) -> None:
        if t > self._t:
            self._t = round(t, 6)
        self._write(f'{{"t": {self._t}, {_encode(fields)[1:]}\n'.encode())
