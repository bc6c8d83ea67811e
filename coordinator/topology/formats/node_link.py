"""Node-link documents: the native format, and what networkx, D3 and others write.

They share a shape, so the keys tell them apart. A native file is held to more: a misspelt key or an
undeclared node is a mistake there, and other tools' files are full of both.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

from agent.common.errors import InputError
from agent.common.validation import likely, show
from coordinator.topology import limits
from coordinator.topology.attributes import ENERGY, LINK_KEYS, NODE_KEYS, SOURCE, TARGET
from coordinator.topology.draft import Draft
from coordinator.topology.formats.known import unknown
from coordinator.topology.model import MAX_LINKS, LinkSpec, NodeSpec, check_size
from coordinator.topology.native import check_version
from coordinator.topology.values import Record

_GRAPH_KEYS = ("w", "alpha", "fairhop", "name")
_TOP_KEYS = ("nodes", "edges", "links", "graph", "directed", "multigraph", *_GRAPH_KEYS)
_BARE = {"source", "target", "cost"}
_ID = ("id", "node_id", "name", "key")


def read(document: Record, draft: Draft) -> None:
    graph = _graph(document)
    if "nodes" in graph.values and "nodes" not in document.values:  # JSON Graph Format
        document, graph = graph, Record({}, "graph")
    if "edges" in document.values and "links" in document.values:
        raise InputError("it has both 'edges' and 'links'; put them all under one")
    section = document.first("edges", "links") or "edges"
    links = document.items(section)
    if links and all(isinstance(item, str) for item in links):
        raise unknown(f"its {section} are words, such as {show(links[0])}")
    directed = document.flag("directed")
    _check_size(links, one_way=bool(draft.reading.directed or directed))
    node_records = _nodes(document)
    records = {
        i: _link(item, f"{section}[{i}]")
        for i, item in enumerate(links)
        if not (section == "edges" and type(item) is dict and item.keys() == _BARE)
    }
    link_records = list(records.values())

    typos, foreign = _strange_keys(draft, document, graph, node_records, link_records)
    ours = graph.first("w", "fairhop") or any(n.first("sink", "rate") for n in node_records)
    if typos and (ours or not foreign):
        raise InputError(typos[0])
    if not node_records and not links:
        raise unknown("it has no 'nodes' and no 'edges' or 'links', so it is not a topology")
    draft.strict = bool(node_records) and bool(ours or (section == "edges" and not foreign))

    check_version(graph.values.get("fairhop", 1))
    draft.add_settings(document)
    draft.add_settings(graph)
    if node_records and not any(record.first(*_ID) for record in node_records):
        for i, record in enumerate(node_records):
            record.values["id"] = i
    names = [record.name(*_ID) for record in node_records]
    for name, record in zip(names, node_records, strict=True):
        draft.add_node(name, record)
    if section == "links":
        _resolve_positions(link_records, names, draft, "multigraph" in document.values)
    for i, item in enumerate(links):
        if i in records:
            draft.add_link(records[i], directed)
        else:
            draft.add_bare_link(item, f"{section}[{i}]", directed)
    draft.note_unused()


def _check_size(links: list[Any], *, one_way: bool) -> None:
    check_size(0, len(links))
    if not one_way and 2 * len(links) > MAX_LINKS:
        pairs = (k for k in links if isinstance(k, Mapping) and "directed" not in k)
        limits.check_pairs((str(k.get("source")), str(k.get("target"))) for k in pairs)


def _graph(document: Record) -> Record:
    graph = document.values.get("graph", {})
    if isinstance(graph, list) and all(_is_pair(item) for item in graph):  # networkx 1
        graph = dict(graph)
    return Record(graph, "graph")


def _is_pair(item: Any) -> bool:
    return isinstance(item, list) and len(item) == 2 and isinstance(item[0], str)


def _nodes(document: Record) -> list[Record]:
    nodes = document.values.get("nodes")
    if isinstance(nodes, Mapping):
        check_size(len(nodes), 0)
        records = [Record(fields or {}, f"node {show(name)}") for name, fields in nodes.items()]
        for name, record in zip(nodes, records, strict=True):
            record.values["id"] = name
        return records
    items = document.items("nodes")
    check_size(len(items), 0)
    return [
        Record(item if isinstance(item, Mapping) else {"id": item}, f"nodes[{i}]")
        for i, item in enumerate(items)
    ]


def _link(item: object, place: str) -> Record:
    if isinstance(item, (list, tuple)) and 2 <= len(item) <= 3:
        item = dict(zip(("source", "target", "cost"), item, strict=False))
    return Record(item, place)


def _strange_keys(
    draft: Draft, document: Record, graph: Record, nodes: list[Record], links: list[Record]
) -> tuple[list[str], bool]:
    """A message for each key that looks misspelt, and whether there are other unknown keys."""
    typos, foreign = [], False
    chosen = {draft.reading.rate_from, draft.reading.cost_from, *draft.reading.ignore}
    groups: list[tuple[list[Record], Collection[str], tuple[str, ...]]] = [
        ([document], _TOP_KEYS, _TOP_KEYS),
        ([graph], _GRAPH_KEYS, _GRAPH_KEYS),
        (nodes, NODE_KEYS, tuple(k for k in NodeSpec.model_fields if k not in ENERGY)),
        (links, LINK_KEYS, tuple(LinkSpec.model_fields)),
    ]
    for records, known, native in groups:
        for record in records:
            for key in record.values:
                if key in known:
                    continue
                meant = None if key in chosen else _misspelling_of(key, native)
                if meant and meant not in record.values:
                    typos.append(
                        f"{record.place}: unknown key {show(key)}; did you mean {meant!r}?"
                    )
                    continue
                foreign = True
                if record is document or record is graph:
                    draft.notes.count("keys of the graph not used", show(key))
    return typos, foreign


@lru_cache(maxsize=1024)
def _misspelling_of(key: str, known: tuple[str, ...]) -> str | None:
    """Catches 'cots' and 'alfa', and lets words such as 'host', 'date' and 'count' pass."""
    meant = likely(key, known, 0.66)
    if meant is None or abs(len(key) - len(meant)) > 2:
        return None
    cutoff = 0.85 if key[0] != meant[0] else 0.75 if len(key) > len(meant) else 0.66
    return likely(key, [meant], cutoff)


def _resolve_positions(links: list[Record], names: list[str], draft: Draft, networkx: bool) -> None:
    """D3 and networkx 1 give a link's ends as positions in the list of nodes."""
    ends = [(link, link.first(*keys) or "") for link in links for keys in (SOURCE, TARGET)]
    values: list[Any] = [link.values.get(key) for link, key in ends]
    if not values or not all(type(value) is int and 0 <= value < len(names) for value in values):
        return
    undeclared = [str(value) not in draft.nodes for value in values]
    if all(undeclared) or (networkx and any(undeclared)):  # networkx declares every node
        draft.notes.say("link ends are read as positions in the list of nodes")
        for (link, key), position in zip(ends, values, strict=True):
            link.values[key] = names[position]
