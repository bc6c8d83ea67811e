"""A result as other tools read it: the topology with each node's load and each link's flow."""

import csv
import io
import json
import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from agent.common.errors import FairhopError, InputError
from coordinator.topology.flows import Flows, totals
from coordinator.topology.model import Topology
from coordinator.topology.native import VERSION, to_native

Row = dict[str, Any]

HELP = "write the result as NetJSON (.json), GraphML (.graphml) or CSV (.csv, .nodes.csv)"


def exporter(path: str | os.PathLike[str]) -> Callable[[Topology, Flows], None]:
    """Check the path now, so that no run is wasted on a result that cannot be saved."""
    file = Path(path)
    suffix = next((suffix for suffix in _FORMATS if file.name.lower().endswith(suffix)), None)
    if suffix is None:
        raise InputError(f"cannot export to {str(file)!r}: use one of {', '.join(_FORMATS)}")
    writable = os.access(file if os.access(file, os.F_OK) else file.parent, os.W_OK)
    if not writable or file.is_dir() or not file.parent.is_dir():
        raise InputError(f"cannot export to {str(file)!r}: no file can be written there")

    def export(topology: Topology, flows: Flows) -> None:
        try:
            file.write_text(_FORMATS[suffix](topology, flows), encoding="utf-8", newline="")
        except OSError as error:
            raise FairhopError(f"cannot export to {str(file)!r}: {error.strerror}") from None

    return export


def netjson(topology: Topology, flows: Flows) -> str:
    document = {
        "type": "NetworkGraph",
        "protocol": "fairhop",
        "version": str(VERSION),
        "metric": "cost",
        "directed": True,
        "properties": {"w": topology.w, "alpha": topology.alpha},
        "nodes": [_with_properties(row, "id", "label") for row in _nodes(topology, flows)],
        "links": [
            _with_properties(row, "source", "target", "cost") for row in _links(topology, flows)
        ],
    }
    return json.dumps(document, indent=2) + "\n"


def graphml(topology: Topology, flows: Flows) -> str:
    import networkx as nx

    graph: nx.MultiDiGraph[str] = nx.MultiDiGraph(**to_native(topology)["graph"])
    for row in _nodes(topology, flows):
        graph.add_node(row.pop("id"), **row)
    for number, row in enumerate(_links(topology, flows)):
        graph.add_edge(row.pop("source"), row.pop("target"), key=f"e{number}", **row)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + "\n".join(nx.generate_graphml(graph)) + "\n"


def nodes_csv(topology: Topology, flows: Flows) -> str:
    columns = ["id", "label", "sink", "rate", "capacity", "load", "unrouted"]
    return _csv(columns, _nodes(topology, flows))


def links_csv(topology: Topology, flows: Flows) -> str:
    return _csv(["source", "target", "cost", "capacity", "flow"], _links(topology, flows))


_FORMATS = {
    ".json": netjson,
    ".netjson": netjson,
    ".graphml": graphml,
    ".nodes.csv": nodes_csv,
    ".csv": links_csv,
}


def _nodes(topology: Topology, flows: Flows) -> list[Row]:
    sent, received = totals(flows)
    rows = []
    for node in topology.nodes:
        row = node.model_dump(exclude_defaults=True) | {"sink": node.sink, "rate": node.rate}
        if node.slopes:
            row["slopes"] = " ".join(map(str, node.slopes))  # GraphML has no lists
        row["load"] = received[node.id] if node.sink else sent[node.id]
        row["unrouted"] = 0 if node.sink else node.rate + received[node.id] - sent[node.id]
        rows.append(row)
    return rows


def _links(topology: Topology, flows: Flows) -> list[Row]:
    """A pair's flow fills the cheapest of its parallel links first."""
    left = Counter(flows)
    rows = [link.model_dump(exclude_none=True, exclude={"emulate"}) for link in topology.links]
    for row in sorted(rows, key=lambda row: row["cost"]):
        pair = row["source"], row["target"]
        row["flow"] = min(left[pair], row.get("capacity", left[pair]))
        left[pair] -= row["flow"]
    return rows


def _with_properties(row: Row, *standard: str) -> Row:
    return {key: row.pop(key) for key in standard if key in row} | {"properties": row}


def _csv(columns: list[str], rows: list[Row]) -> str:
    text = io.StringIO()
    # Quoted, so that a spreadsheet that splits at semicolons finds no formula after one.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(columns)
    writer.writerows([_inert(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def _inert(cell: object) -> object:
    """A spreadsheet runs a cell that starts like a formula, unless an apostrophe comes first."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
