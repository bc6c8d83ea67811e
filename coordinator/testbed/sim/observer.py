"""Passes what happens in a simulation on to a timeline, a capture and the debug log."""

import sys

from agent.common.logs import printable
from agent.protocol.node import Node
from agent.protocol.session.explain import explain
from agent.protocol.session.local import Datagram
from coordinator.testbed.capture.writer import Capture
from coordinator.testbed.timeline.recorder import NodeState, Recorder


class Observer:
    def __init__(self, recorder: Recorder | None, capture: Capture | None, trace: bool) -> None:
        self._recorder, self._capture, self._trace = recorder, capture, trace
        self._traced: dict[str, NodeState] = {}

    def changed(self, now: float, name: str, node: Node) -> None:
        state = NodeState(node.phase, node.routes, node.neighbour_states())
        if self._recorder:
            self._recorder.node(now, name, state)
        if self._trace:
            self._trace_change(now, name, state)

    def sent(self, now: float, name: str, datagrams: list[Datagram]) -> None:
        if self._recorder:
            self._recorder.sent(now, len(datagrams), sum([len(data) for _, data in datagrams]))
        if self._capture:
            for address, data in datagrams:
                self._capture.datagram(now, name, str(address), data)
        if self._trace:
            for address, data in datagrams:
                _log(
                    now,
                    name,
                    f"-> {address if isinstance(address, str) else 'all'} {explain(data)}",
                )

    def _trace_change(self, now: float, name: str, new: NodeState) -> None:
        old, self._traced[name] = self._traced.get(name, NodeState("", {}, {})), new
        for other, state in new.neighbours.items():
            if state != old.neighbours.get(other, "starting"):
                _log(now, name, f"neighbour {other} is {state}")
        if new.phase != old.phase:
            _log(now, name, f"phase {new.phase}")
        if new.routes != old.routes:
            hops = ", ".join(f"{hop} ({weight})" for hop, weight in new.routes.items())
            _log(now, name, f"routes {f'via {hops}' if hops else 'none'}")


def _log(now: float, name: str, text: str) -> None:
    print(printable(f"{now:9.4f} {name}: {text}"), file=sys.stderr)
