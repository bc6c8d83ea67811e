"""Recognises a format by content. Each module's `read` fills a draft; it loads only when needed."""

import re
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from agent.common.errors import InputError
from coordinator.topology import documents
from coordinator.topology.draft import Draft
from coordinator.topology.formats.known import unknown
from coordinator.topology.values import Record

# Tried in this order on the start of the text.
_SIGNATURES = {
    "graphml": r"\A\s*+<(?:[?!]|(?:\w+:)?graphml|html|gexf)",
    "batman": r'\A\s*+\{\s*+"(?:primary|secondary|router)"\s*+:[^{}]*+\}\s*+(?:\{|\Z)',
    "k7": r"\A\s*+\{.*\}[ \t]*+\n\s*+[\w\"].*\bpdr\b",
    "olsr": r"^Table: (?:Links|Topology)",
    "dot": r"\A(?:\s|(?://|#).*+|/\*(?s:.*?)\*/)*+(?:strict\s++)?(?:di)?graph\b\s*+"
    r'(?:[\w.]++|"(?:[^"\\]|\\.)*+")?\s*+\{(?!\s*+\'|\}\s*+\S)',
    "gml": r'(?:^[ \t]*+|\A(?:\s*+\w++\s++(?:"[^"]*+"|[^\s\[]++))++\s++)graph\s*+\[',
}


def read(text: str, draft: Draft) -> None:
    start = text[:100_000]
    for module, signature in _SIGNATURES.items():
        if re.search(signature, start, re.IGNORECASE | re.MULTILINE):
            return _read_as(module, text, draft)
    if re.search(r"^\*(?:vertices|network)\b", start, re.IGNORECASE | re.MULTILINE):
        raise unknown("it looks like Pajek's")
    if documents.is_document(text):
        return read_parsed(documents.parse(text), draft)
    return _read_as("edge_list", text, draft)


def read_parsed(data: object, draft: Draft) -> None:
    document = Record(data, "the top level")
    _read_as(_dialect(document), document, draft)


def read_node_table(text: str, draft: Draft) -> None:
    if text.lstrip().startswith("{"):
        nodes = Record(documents.parse(text), "the top level")
        import_module(f"{__name__}.batman").read_nodes(nodes, draft)
    else:
        _read_as("node_table", text, draft)


def _read_as(module: str, content: str | Record, draft: Draft) -> None:
    import_module(f"{__name__}.{module}").read(content, draft)


def _dialect(document: Record) -> str:
    if document.text("type").lower() in ("networkgraph", "networkcollection"):
        return "netjson"
    if document.first("vis", "batadv") and not document.first("nodes"):
        return "batman"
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
        raise InputError(
            "this Freifunk nodes.json holds no links; use the map's meshviewer.json, "
            "or its graph.json with --nodes nodes.json"
        )
    return "node_link"


def _any_has(document: Record, section: str, *keys: str) -> bool:
    items: Any = document.values.get(section)
    items = [*items.values()] if isinstance(items, Mapping) else items
    return isinstance(items, list) and any(
        key in item for item in items if isinstance(item, Mapping) for key in keys
    )
