"""NetJSON NetworkGraph, alone or in a NetworkCollection."""

import math

from agent.common.errors import InputError
from coordinator.topology.attributes import even_delivery
from coordinator.topology.draft import Draft
from coordinator.topology.formats.olsr import BROKEN_ETX, DEFAULT_ROUTES, etx_unit
from coordinator.topology.values import Record, node_id


def read(document: Record, draft: Draft) -> None:
    if document.text("type").lower() == "networkcollection":
        document = _first_graph(document, draft)
    draft.add_settings(_with_properties(document))
    networks = {}  # OLSRv2 lists what a router announces as nodes, each with its prefix
    for node in map(_with_properties, document.records("nodes")):
        name = node.name("id")
        if node.text("type") in ("attached", "lan") and (prefix := _prefix(node)):
            networks[name] = prefix
            draft.notes.count("announced networks, which are not nodes", prefix)
            continue
        draft.add_node(name, node)
        for address in node.items("local_addresses"):
            draft.aliases[node_id(address, node.place)] = name
    links = []
    for link in map(_with_properties, document.records("links")):
        for end in ("source", "target"):
            if (name := link.name(end)) not in draft.nodes and name in draft.aliases:
                link.values[end] = draft.aliases[name]
        if link.name("target") not in networks:
            links.append(link)
        elif networks[link.name("target")] in DEFAULT_ROUTES:
            draft.add_node(link.name("source"), Record({"sink": True}, link.place), amend=True)
    _add_links(document, links, draft)


def _add_links(document: Record, links: list[Record], draft: Draft) -> None:
    protocol, metric = document.text("protocol").lower(), document.text("metric").lower()
    etx = metric.startswith("etx") or (protocol in ("olsr", "olsrd", "olsrv1") and not metric)
    costs = [link.number("cost") if "cost" in link.values else None for link in links]
    if etx and any(costs) and (unit := etx_unit(filter(None, costs))) > 1:
        draft.notes.say(f"ETX is read in fixed point, where {unit} is 1")
        costs = [cost and cost / unit for cost in costs]
    for link, cost in zip(links, costs, strict=True):
        if link.text("status").lower() == "down" or (etx and (cost or 0) >= BROKEN_ETX):
            cost = math.inf
        elif draft.reading.ratios:
            cost = None
        draft.add_link(link, document.flag("directed"), cost, even_delivery(cost) if etx else None)


def _prefix(node: Record) -> str | None:
    words = f"{node.text('prefix')} {node.text('label')}".split()
    return next((word for word in words if "/" in word), None)


def _first_graph(collection: Record, draft: Draft) -> Record:
    members = collection.records("collection")
    graphs = [member for member in members if member.text("type").lower() == "networkgraph"]
    if not graphs:
        raise InputError("the NetworkCollection holds no NetworkGraph")
    if len(graphs) > 1:
        draft.notes.say(f"only the first of the collection's {len(graphs)} graphs is read")
    return graphs[0]


def _with_properties(record: Record) -> Record:
    record.values = record.child("properties").values | record.values
    return record
