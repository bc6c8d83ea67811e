"""Recognises a format by content. Each module's `read` fills a draft; it loads only when needed."""

import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from agent.common.errors import InputError
from coordinator.topology import documents
from coordinator.topology.draft import Draft
from coordinator.topology.values import Record

# Tried in this order on the start of the text.
_SIGNATURES = {
    "graphml": r"\A\s*+<(?:[?!]|(?:\w+:)?graphml|html|gexf)",
    "k7": r"\A\s*+\{.*\}[ \t]*+\n\s*+[\w\"].*\bpdr\b",
    "olsr": r"^Table: (?:Links|Topology)",
    "gml": r"^[ \t]*+graph\s*+\[",
}


def read(text: str, draft: Draft) -> None:
    start = text[:100_000]
    for module, signature in _SIGNATURES.items():
        if re.search(signature, start, re.IGNORECASE | re.MULTILINE):
            return _read_as(module, text, draft)
    if documents.is_document(text):
        return read_parsed(documents.parse(text), draft)
    return _read_as("edge_list", text, draft)


def read_parsed(data: object, draft: Draft) -> None:
    document = Record(data, "the top level")
    _read_as(_dialect(document), document, draft)


def read_node_table(text: str, draft: Draft) -> None:
    _read_as("node_table", text, draft)


def _read_as(module: str, content: str | Record, draft: Draft) -> None:
    import_module(f"{__name__}.{module}").read(content, draft)


def _dialect(document: Record) -> str:
    if document.text("type").lower() in ("networkgraph", "networkcollection"):
        return "netjson"
    topology = document.values.get("topology")
    if isinstance(topology, Mapping):
        return "containerlab"
    if topology is not None or _any_has(document, "data", "topology", "links"):
        return "olsr"
    if _any_has(document, "links", "remoteIP"):
        return "olsr"
    if _any_has(document, "links", "source_tq", "target_tq"):
        return "freifunk"
    if _any_has(document, "nodes", "is_online") and "links" in document.values:
        return "freifunk"
    if _any_has(document, "nodes", "nodeinfo"):
        raise InputError("this Freifunk nodes.json holds no links; use the map's meshviewer.json")
    return "node_link"


def _any_has(document: Record, section: str, *keys: str) -> bool:
    items: Any = document.values.get(section)
    return isinstance(items, list) and any(
        key in item for item in items if isinstance(item, Mapping) for key in keys
    )
