"""GraphML. networkx's reader refuses mixed directions and loose types, which real files have."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from agent.common.errors import InputError
from agent.common.validation import show
from coordinator.topology import limits
from coordinator.topology.draft import Draft
from coordinator.topology.formats.known import unknown
from coordinator.topology.model import check_size
from coordinator.topology.values import Record


def read(text: str, draft: Draft) -> None:
    one_way = draft.reading.directed or re.search(r"""=\s*["'](?:directed|true)["']""", text)
    nodes, links = (limits.count(rf"<(?:\w+:)?{tag}\s", text) for tag in ("node", "edge"))
    check_size(nodes, links if one_way else 2 * links)
    root = _parse(text)
    graphs = root.findall("graph")
    if len(graphs) != 1:
        raise InputError(f"it holds {len(graphs)} graphs, and one is needed")
    graph = graphs[0]
    if graph.find(".//hyperedge") is not None:
        raise InputError("it holds a hyperedge, and a link has only two ends")
    keys = _Keys(root)
    draft.add_settings(keys.record(graph, "graph"))
    for i, element in enumerate(graph.iter("node"), 1):
        record = keys.record(element, f"<node> {i}")
        record.values = dict(_drawing(element)) | record.values
        draft.add_node(record.name("id"), record)
    directed: dict[Element, bool | None] = {}
    for part in graph.iter("graph"):  # outer ones first; a nested graph may have its own default
        default = {"directed": True, "undirected": False}.get(part.get("edgedefault", "").lower())
        if default is not None:
            directed |= dict.fromkeys(part.iter("edge"), default)
    for i, element in enumerate(graph.iter("edge"), 1):
        draft.add_link(keys.record(element, f"<edge> {i}"), directed.get(element))
    draft.note_unused()


def _parse(text: str) -> Element:
    # With no entity declared there is nothing to expand, and expat never fetches a DTD.
    if "<!ENTITY" in text:
        raise InputError("it declares XML entities, which are not read; write their text in place")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"not valid XML: {error}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    if root.tag != "graphml":
        raise unknown(f"this is XML with the root {show(root.tag)}, not GraphML")
    return root


class _Keys:
    """The declared attributes: their names and defaults."""

    def __init__(self, root: Element) -> None:
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"graph": {}, "node": {}, "edge": {}}
        for key in root.findall("key"):
            name = self._names[key.get("id", "")] = key.get("attr.name") or key.get("id", "")
            for kind, defaults in self._defaults.items():
                if key.get("for", "all") in (kind, "all") and (default := key.findtext("default")):
                    defaults[name] = default

    def record(self, element: Element, place: str) -> Record:
        values: dict[str, str | None] = {}
        for data in element.findall("data"):
            name = self._names.get(data.get("key", ""), data.get("key", ""))
            if values.setdefault(name, data.text) != data.text:
                raise InputError(f"{place}: {show(name)} is given twice")
        return Record({**self._defaults[element.tag], **values, **element.attrib}, place)


def _drawing(node: Element) -> Iterator[tuple[str, object]]:
    """yEd keeps a node's label and position in elements of its own."""
    label = node.findtext("data//NodeLabel")
    if label and label.strip():
        yield "label", label
    geometry = node.find("data//Geometry")
    if geometry is not None:
        yield "position", geometry.attrib
