"""Passes what happens in a simulation on to a timeline."""

from agent.protocol.node import Node
from agent.protocol.session.adjacency import Datagram
from coordinator.testbed.timeline.recorder import NodeState, Recorder


class Observer:
    def __init__(self, recorder: Recorder | None) -> None:
        self._recorder = recorder

    def changed(self, now: float, name: str, node: Node) -> None:
        if self._recorder:
            self._recorder.node(now, name, NodeState(node.phase, node.routes, {}))

    def sent(self, now: float, name: str, datagrams: list[Datagram]) -> None:
        if self._recorder:
            self._recorder.sent(now, len(datagrams), sum([len(data) for _, data in datagrams]))
