"""A topology as fairhop writes it: networkx's node-link JSON."""

import json
from collections.abc import Mapping
from typing import Any

from agent.common.errors import InputError
from agent.common.validation import show, validate
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

VERSION = 1  # written as graph.fairhop


def to_native(topology: Topology) -> dict[str, Any]:
    pairs = {(link.source, link.target) for link in topology.links}
    return {
        "directed": True,
        "multigraph": len(pairs) < len(topology.links),
        "graph": {"fairhop": VERSION, "w": topology.w, "alpha": topology.alpha},
        "nodes": [_node(node) for node in topology.nodes],
        "edges": [_link(link) for link in topology.links],
    }


def from_native(document: Mapping[str, Any]) -> Topology:
    """The exact inverse of `to_native`. What people wrote goes through `load` instead."""
    try:
        graph = dict(document["graph"])
        parts = {"nodes": document["nodes"], "links": document["edges"]}
    except (KeyError, TypeError, ValueError):
        raise InputError("a saved topology needs graph, nodes and edges") from None
    check_version(graph.pop("fairhop", VERSION))
    return validate(Topology, graph | parts, "saved topology")


def to_text(topology: Topology) -> str:
    """JSON with a line for each node and link, for editors and diffs."""
    parts = []
    for key, value in to_native(topology).items():
        if isinstance(value, list):
            # In one go, for speed. A string cannot hold these marks, as its quotes are escaped.
            rows = json.dumps(value)[1:-1]
            for first in '{"id": ', '{"source": ':
                rows = rows.replace(f", {first}", f",{first}").replace(first, f"\n    {first}")
            parts.append(f'  "{key}": [{rows}\n  ]')
        else:
            parts.append(f'  "{key}": {json.dumps(value)}')
    return "{\n" + ",\n".join(parts) + "\n}\n"


def check_version(version: object) -> None:
    if version not in (VERSION, str(VERSION)):
        raise InputError(f"format version {show(version)} is unknown; this release reads {VERSION}")


def _link(link: LinkSpec) -> dict[str, Any]:
    fields: dict[str, Any] = {"source": link.source, "target": link.target, "cost": link.cost}
    if link.capacity is not None:
        fields["capacity"] = link.capacity
    if link.emulate:
        fields["emulate"] = link.emulate.model_dump(exclude_defaults=True)
    return fields


def _node(node: NodeSpec) -> dict[str, Any]:
    fields = node.model_dump(mode="json", exclude_defaults=True)
    # A rate of 0 is written too: a file with no rates at all means 1 everywhere.
    return fields if node.sink else {"id": node.id, "rate": node.rate} | fields
