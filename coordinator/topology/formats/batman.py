"""What batman-adv networks publish: batadv-vis's JSON, and graph.json and nodes.json of the maps
that ffmap-backend and hopglass draw.

A link's `metric` or `tq` there is already a cost: 255 over batman-adv's quality.
"""

from collections.abc import Mapping

from agent.common.errors import InputError
from coordinator.topology import documents
from coordinator.topology.draft import Draft
from coordinator.topology.values import Record, node_id


def read(content: str | Record, draft: Draft) -> None:
    if isinstance(content, str):
        _read_lines(content, draft)
    elif "vis" in content.values:
        _read_vis(content, draft)
    else:
        _read_graph(content.child("batadv"), draft)


def read_nodes(document: Record, draft: Draft) -> None:
    """Names, places, gateways and clients, for the nodes of a graph."""
    listed = document.values.get("nodes")
    if isinstance(listed, Mapping):  # version 1 has them by id
        document.values["nodes"] = list(listed.values())
    for node in document.records("nodes"):
        info = node.child("nodeinfo")
        if (name := info.text("node_id")) in draft.nodes:
            values = {key: info.values.get(key) for key in ("hostname", "location")}
            clients = node.child("statistics").values.get("clients")
            values["clients"] = clients.get("total") if isinstance(clients, Mapping) else clients
            draft.add_node(name, Record(values | node.child("flags").values, ""), amend=True)
        else:
            draft.notes.count("nodes that the graph does not hold, left out", node.place)


def _read_graph(graph: Record, draft: Draft) -> None:
    names = []
    for node in graph.records("nodes"):
        names.append(name := node.name("node_id", "id"))
        draft.aliases[node.name("id", "node_id")] = name
        draft.add_node(name, node)
    for link in graph.records("links"):
        for end in "source", "target":
            position = link.number(end)
            if not (position.is_integer() and 0 <= position < len(names)):
                raise link.error(end, f"but it must be a position among the {len(names)} nodes")
            link.values[end] = names[int(position)]
        draft.add_link(link, cost=link.number("tq") if "tq" in link.values else None)


def _read_vis(document: Record, draft: Draft) -> None:
    links = []
    for node in document.records("vis"):
        name = node.name("primary")
        draft.aliases |= {node_id(other, node.place): name for other in node.items("secondary")}
        draft.add_node(name, Record({"clients": len(node.items("clients"))}, node.place))
        for link in node.records("neighbors"):
            link.place = f"{node.place}: {link.place}"
            draft.aliases.setdefault(link.text("router") or name, name)
            link.values["router"] = name
            links.append(link)
    _add_links(links, "metric", draft)


def _read_lines(text: str, draft: Draft) -> None:
    """batadv-vis -f json: an object on each line."""
    links = []
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip():
            continue
        try:
            entry = Record(documents.parse(line), f"line {number}")
        except InputError:
            raise InputError(f"line {number} is not one whole JSON object") from None
        if "primary" in entry.values:
            draft.add_node(entry.name("primary"), Record({}, entry.place))
        elif "secondary" in entry.values:
            draft.aliases[entry.name("secondary")] = entry.name("of")
        elif "gateway" not in entry.values:  # that is a client
            links.append(entry)
    _add_links(links, "label", draft)


def _add_links(links: list[Record], cost_key: str, draft: Draft) -> None:
    """The ends are interfaces, and a node may have several."""
    for link in links:
        for end, key in ("source", "router"), ("target", "neighbor"):
            link.values[end] = draft.aliases.get(link.name(key), link.name(key))
        draft.add_link(link, cost=link.number(cost_key))
