"""NetJSON NetworkGraph, alone or in a NetworkCollection."""

import math

from agent.common.errors import InputError
from coordinator.topology.attributes import even_delivery
from coordinator.topology.draft import Draft
from coordinator.topology.formats.olsr import BROKEN_ETX
from coordinator.topology.values import Record, node_id


def read(document: Record, draft: Draft) -> None:
    if document.text("type").lower() == "networkcollection":
        document = _first_graph(document, draft)
    draft.add_settings(_with_properties(document))
    for node in map(_with_properties, document.records("nodes")):
        name = node.name("id")
        draft.add_node(name, node)
        for address in node.items("local_addresses"):
            draft.aliases[node_id(address, node.place)] = name
    protocol, metric = document.text("protocol").lower(), document.text("metric").lower()
    olsr = metric.startswith("etx") or (protocol in ("olsr", "olsrd", "olsrv1") and not metric)
    links = [_with_properties(link) for link in document.records("links")]
    costs = [link.number("cost") if "cost" in link.values else None for link in links]
    least = min((cost for cost in costs if cost and 0 < cost < math.inf), default=1.0)
    for link, cost in zip(links, costs, strict=True):
        for end in ("source", "target"):
            if (name := link.name(end)) not in draft.nodes and name in draft.aliases:
                link.values[end] = draft.aliases[name]
        if link.text("status").lower() == "down" or (olsr and (cost or 0) >= BROKEN_ETX):
            cost = math.inf
        elif cost == 0:
            draft.notes.count(f"links of cost 0, given the least other cost, {least:g}", link.place)
            cost = least
        draft.add_link(link, document.flag("directed"), cost, even_delivery(cost) if olsr else None)


def _first_graph(collection: Record, draft: Draft) -> Record:
    members = collection.records("collection")
    graphs = [member for member in members if member.text("type").lower() == "networkgraph"]
    if not graphs:
        raise InputError("the NetworkCollection holds no NetworkGraph")
    if len(graphs) > 1:
        draft.notes.say(f"only the first of the collection's {len(graphs)} graphs is read")
    return graphs[0]


def _with_properties(record: Record) -> Record:
    properties = Record(record.values.get("properties", {}), f"{record.place}: properties")
    record.values = properties.values | record.values
    return record
