"""GML. networkx's reader refuses parallel links without `multigraph 1`, as the Topology Zoo has
them, and also repeated or undeclared nodes.
"""

import html
import re
from collections.abc import Iterator
from typing import Any

from agent.common.errors import InputError
from agent.common.validation import show
from coordinator.topology import limits
from coordinator.topology.draft import Draft
from coordinator.topology.model import MAX_NODES, check_size
from coordinator.topology.values import Record, node_id

MAX_DEPTH = 100

_TOKEN = re.compile(r'#.*|"[^"]*"|[\[\]"]|[^\s\[\]"]+')

Block = dict[str, list[Any]]  # a key may be repeated


def read(text: str, draft: Draft) -> None:
    one_way = draft.reading.directed or re.search(r"directed\s+1", text)
    check_size(limits.count(r"node\s*+\[", text, MAX_NODES), 0)
    check_size(0, limits.count(r"edge\s*+\[", text) * (1 if one_way else 2))
    graphs = _block(_tokens(text), 0).get("graph", [])
    if len(graphs) != 1 or not isinstance(graphs[0], dict):
        raise InputError(f"it holds {len(graphs)} graphs, and one is needed")
    nodes, links = (
        [Record(_plain(block), f"{kind} {i}") for i, block in enumerate(graphs[0].pop(kind, []), 1)]
        for kind in ("node", "edge")
    )
    graph = Record(_plain(graphs[0]), "graph")
    draft.add_settings(graph)
    # GML's ids are numbers, so networkx and others keep a node's real name in its label.
    labels = {node.name("id"): node.text("label") for node in nodes}
    if all(labels.values()) and len(set(labels.values())) == len(labels):
        draft.aliases |= labels
    for node in nodes:
        name = draft.aliases.get(node.name("id"), node.name("id"))
        if name == node.text("label"):
            del node.values["label"]
        draft.add_node(node_id(name, node.place), node)
    for link in links:
        for end in ("source", "target"):
            link.values[end] = draft.aliases.get(link.name(end), link.name(end))
        draft.add_link(link, directed=bool(graph.flag("directed")))
    draft.note_unused()


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line, seen = 1, 0
    for match in _TOKEN.finditer(text):
        line, seen = line + text.count("\n", seen, match.start()), match.start()
        if not match[0].startswith("#"):
            yield match[0], line


def _block(tokens: Iterator[tuple[str, int]], depth: int) -> Block:
    block: Block = {}
    for key, line in tokens:
        if key == "]" and depth:
            return block
        token, _ = next(tokens, ("]", line))
        if not key[0].isalpha() and key[0] != "_":
            raise InputError(f"line {line}: not valid GML: {show(key)} stands where a key should")
        if token in ("]", '"'):
            raise InputError(f"line {line}: not valid GML: {show(key)} has no whole value")
        if depth > MAX_DEPTH:
            raise InputError(f"line {line}: it is nested too deeply")
        value = _block(tokens, depth + 1) if token == "[" else _unescape(token.strip('"'))
        block.setdefault(key.lower(), []).append(value)
    if depth:
        raise InputError("not valid GML: the file ends before its last ]")
    return block


def _unescape(text: str) -> str:
    # html.unescape alone would also take the "&reg" in "east&region".
    return re.sub(r"&#?\w{1,10};", lambda entity: html.unescape(entity[0]), text)


def _plain(value: Any) -> Any:
    """A repeated key is a list; networkx marks a list of one with a first item of its own."""
    if not isinstance(value, dict):
        return value
    return {
        key: _plain(items[0])
        if len(items) == 1
        else [_plain(item) for item in items if item != "_networkx_list_start"]
        for key, items in value.items()
    }
