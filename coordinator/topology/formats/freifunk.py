"""Freifunk maps: meshviewer.json, and the graphs that meshnet-lab makes of them."""

import math

from coordinator.topology.draft import Draft
from coordinator.topology.values import Record


def read(document: Record, draft: Draft) -> None:
    for node in document.records("nodes"):
        node.values.pop("gateway", None)  # the gateway that the node uses, not a flag
        draft.add_node(node.name("node_id", "id"), node)
    links = document.records("links")
    full = _full_quality(links, draft)
    for link in links:
        if delivery := _delivery(link, full, draft):
            both = math.prod(delivery)
            draft.add_link(link, False, 1 / both if both else math.inf, delivery)
        else:
            draft.add_link(link, directed=False)


def _full_quality(links: list[Record], draft: Draft) -> int:
    """Maps give a share; a few pass on batman-adv's own scale."""
    given = [link.number(key) for link in links for key in _quality_keys(link)]
    if sum(quality > 1 for quality in given) * 2 > len(given):
        draft.notes.say("link quality is read on a scale of 0 to 255")
        return 255
    return 1


def _delivery(link: Record, full: int, draft: Draft) -> tuple[float, float] | None:
    keys = _quality_keys(link)
    if not keys:
        return None
    for key in keys:
        if not 0 <= link.number(key) < math.inf:
            raise link.error(key, f"but it must be from 0 to {full}")
        if link.number(key) > full:
            draft.notes.count(f"link qualities above {full}, read as {full}", link.place)
    # yanic writes 0 for an end that has not reported the link, as gateways often do not.
    keys = [key for key in keys if link.number(key)] or keys
    if len(keys) == 1:
        draft.notes.count("links with one quality, used for both directions", link.place)
    there, back = (min(link.number(key) / full, 1) for key in (keys[0], keys[-1]))
    return there, back


def _quality_keys(link: Record) -> list[str]:
    return [key for key in ("source_tq", "target_tq") if key in link.values]
