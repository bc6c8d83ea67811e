"""The debug log: every datagram that a node sends or gets, and what it decides in between."""

from collections.abc import Iterable, Mapping

from agent.common import logs
from agent.protocol.node import Node
from agent.protocol.session.explain import explain
from agent.protocol.session.local import Address, Datagram


class Trace:
    def __init__(self, log: logs.Log) -> None:
        self._log = log
        self._phase = ""
        self._routes: Mapping[str, int] = {}

    def received(self, node: Node, data: bytes, source: Address) -> None:
        self._log.debug("<- %s %s", _who(node, source), explain(data))

    def ran(self, node: Node, outgoing: Iterable[Datagram]) -> None:
        if node.phase != self._phase:
            self._phase = node.phase
            self._log.debug("phase %s", node.phase)
        if node.routes != self._routes:
            self._routes = node.routes
            hops = ", ".join(f"{hop} ({weight})" for hop, weight in node.routes.items())
            self._log.debug("routes %s", f"via {hops}" if hops else "none")
        for address, data in outgoing:
            self._log.debug("-> %s %s", _who(node, address), explain(data))


def _who(node: Node, address: Address) -> str:
    """The neighbour's name once it is up, and until then its address."""
    if isinstance(address, frozenset):  # all that a host's name resolves to
        return "|".join(sorted(_who(node, one) for one in address))
    for name in node.neighbour_states():
        if node.address(name) == address:
            return name
    if isinstance(address, tuple):
        host, port, *_ = address
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    return str(address)
