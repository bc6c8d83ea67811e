"""Graphviz DOT, read by pydot, and what olsrd's dotdraw and batadv-vis write in it."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import accumulate, product
from typing import Any

from pydot.dot_parser import GraphParser
from pyparsing import ParseBaseException

from agent.common.errors import InputError
from agent.common.invisible import invisible_cause
from coordinator.topology.attributes import COST, even_delivery
from coordinator.topology.draft import Draft
from coordinator.topology.formats.olsr import BROKEN_ETX, DEFAULT_ROUTES
from coordinator.topology.model import check_size
from coordinator.topology.values import Record, node_id

# pydot takes a millisecond for each statement, and twice as long for each level of nesting.
MAX_CHARACTERS = 2**20
MAX_DEPTH = 5

_QUOTED = r'"(?:[^"\\]|\\.)*+"'
_NAME = re.compile(rf"{_QUOTED}|<.*>|[^:]*", re.DOTALL)  # what follows it is a port
_PREFIX = re.compile(r"[\da-f.:]+/[\d.]+", re.IGNORECASE)

Attributes = dict[str, str]
Graph = Mapping[str, Any]  # pydot's obj_dict, which alone keeps the order of the statements


def read(text: str, draft: Draft) -> None:
    graph = _parse(text, draft)
    found = _Contents(graph)
    draft.add_settings(Record(_unquoted(graph["attributes"]) | found.settings, "graph"))
    # dotdraw names its graph so, and gives a link's ETX as its label.
    olsr = graph["name"] == "topology" and graph["type"] == "digraph"
    kinds = {(a, b): attributes.get("label") for a, b, attributes in found.links}
    announced = {pair for pair, kind in kinds.items() if kind in ("HNA", "TT")}
    leaves = {b for _, b in announced}
    if leaves:
        draft.notes.say(f"announced networks and clients are not nodes: {len(leaves):,}")
    gateways = {a for a, b in announced if b.replace("/0.0.0.0", "/0") in DEFAULT_ROUTES}
    draft.aliases |= found.aliases
    for name, attributes in found.nodes.items():
        if not (name in leaves or name in found.aliases or (olsr and _PREFIX.fullmatch(name))):
            draft.add_node(
                name, Record(attributes | ({"sink": "1"} if name in gateways else {}), "")
            )
    directed = None if olsr or found.of_batman else graph["type"] == "digraph"
    for number, (a, b, attributes) in enumerate(found.links, 1):
        if attributes.get("label") not in ("HNA", "TT"):
            _add_link(a, b, Record(attributes, f"edge {number}"), directed, draft, etx=olsr)


def _add_link(
    a: str, b: str, link: Record, directed: bool | None, draft: Draft, *, etx: bool
) -> None:
    cost = None
    if not link.first(*COST):
        with suppress(InputError):  # most labels are only words
            cost = link.number("label")
            draft.notes.say("link costs are taken from 'label'")
    if etx and (cost or 0) >= BROKEN_ETX:
        cost = math.inf
    if directed and link.text("dir") in ("both", "none"):
        directed = False
    link.values |= {"source": draft.aliases.get(a, a), "target": draft.aliases.get(b, b)}
    draft.add_link(link, directed, cost, even_delivery(cost) if etx else None)


def _parse(text: str, draft: Draft) -> Graph:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"more than {MAX_CHARACTERS >> 20} MiB of DOT, which is the limit")
    marks = re.findall(r"[{}]", re.sub(_QUOTED, "", text))
    if max(accumulate(1 if mark == "{" else -1 for mark in marks), default=0) > MAX_DEPTH:
        raise InputError(f"more than {MAX_DEPTH} levels of subgraphs, which is the limit")
    try:
        graphs = GraphParser.parser.parse_string(text, parse_all=True)
    except ParseBaseException as error:
        reason = "the file is cut short" if error.loc >= len(text.rstrip()) else error.msg
        place = f"line {error.lineno}, column {error.column}"
        raise InputError(f"{place}: not valid DOT: {reason}{invisible_cause(text)}") from None
    except RecursionError:
        raise InputError("it is nested too deeply") from None
    if len(graphs) > 1:  # dotdraw writes one after each change
        draft.notes.say(f"only the last of the file's {len(graphs)} graphs is read")
    graph: Graph = graphs[-1].obj_dict
    return graph


class _Contents:
    """A graph's nodes and edges, each with the defaults that were in force where it stands."""

    def __init__(self, graph: Graph) -> None:
        self.nodes: dict[str, Attributes] = {}
        self.links: list[tuple[str, str, Attributes]] = []
        self.aliases: dict[str, str] = {}
        self.of_batman = False
        self.settings: Attributes = {}
        self._walk(graph, {"node": {}, "edge": {}, "graph": self.settings})

    def _walk(self, graph: Graph, defaults: dict[str, Attributes]) -> list[str]:
        """Returns the nodes that the graph names."""
        statements = [
            (statement, kind)
            for kind in ("nodes", "edges", "subgraphs")
            for same in graph[kind].values()
            for statement in same
        ]
        names: list[str] = []
        for statement, kind in sorted(statements, key=lambda item: item[0]["sequence"]):
            own = _unquoted(statement["attributes"])
            if kind == "edges":
                tails, heads = (self._name(end, defaults) for end in statement["points"])
                check_size(0, len(self.links) + len(tails) * len(heads))
                self.links += [(a, b, defaults["edge"] | own) for a, b in product(tails, heads)]
                names += tails + heads
            elif kind == "subgraphs":
                names += self._name(statement, defaults)
            elif statement["name"].lower() in defaults:
                defaults[statement["name"].lower()].update(own)
            else:
                names += self._name(statement["name"], defaults)
                self.nodes[names[-1]].update(own)
        return list(dict.fromkeys(names))

    def _name(self, end: str | Graph, defaults: dict[str, Attributes]) -> list[str]:
        if not isinstance(end, Mapping):
            spelt = _NAME.match(str(end))
            name = node_id(_text(spelt[0] if spelt else ""), "a node")
            self.nodes.setdefault(name, dict(defaults["node"]))
            return [name]
        names = self._walk(end, {kind: dict(values) for kind, values in defaults.items()})
        # batadv-vis groups a node's interfaces in a cluster that is named after the first.
        if names and ":" in names[0] and _text(end["name"]) == f"cluster_{names[0]}":
            self.of_batman = True
            self.aliases |= dict.fromkeys(names[1:], names[0])
        return names


def _unquoted(attributes: Mapping[str, object]) -> Attributes:
    values = {_text(key): _text(value) for key, value in attributes.items() if value is not None}
    return {key: value for key, value in values.items() if value != r"\N"}  # the node's own name


def _text(value: object) -> str:
    text = str(value)
    return text[1:-1].replace("\\\n", "").replace('\\"', '"') if text.startswith('"') else text
