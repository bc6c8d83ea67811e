"""What olsrd's jsoninfo and txtinfo plugins print."""

import math
import re
from collections.abc import Iterable
from typing import Any

from agent.common.errors import InputError
from coordinator.topology.attributes import even_delivery
from coordinator.topology.draft import Draft
from coordinator.topology.values import Record, node_id

BROKEN_ETX = 4096
_FIXED_POINT = 1024
DEFAULT_ROUTES = ("0.0.0.0/0", "::/0", "2000::/3")

# txtinfo's headings, and jsoninfo's keys for the same things.
_COLUMNS = {
    "dest. ip": "destinationip",
    "destination ip": "destinationip",
    "last hop ip": "lasthopip",
    "local ip": "localip",
    "remote ip": "remoteip",
    "ip address": "ipaddress",
    "lq": "linkquality",
    "nlq": "neighborlinkquality",
    "etx": "cost",
}
_HEADING = re.compile("|".join([*map(re.escape, _COLUMNS), r"\S+"]))
_COST = ("tcedgecost", "linkcost", "cost")


def read(content: str | Record, draft: Draft) -> None:
    document = _txtinfo(content) if isinstance(content, str) else content
    for part in document.records("data"):  # early jsoninfo wraps each section
        document.values |= part.values
    for entry in document.records("mid"):
        _read_aliases(entry, draft)
    entries = document.records("topology")
    if not entries:
        entries = document.records("links")
        draft.notes.say("there is no topology table, so only this router's own links are read")
    costs = [_cost(entry) for entry in entries]
    unit = 1 if isinstance(content, str) else etx_unit(costs)
    for entry, cost in zip(entries, costs, strict=True):
        etx = cost / unit
        ends = entry.name("lasthopip", "localip"), entry.name("destinationip", "remoteip")
        source, target = (draft.aliases.get(end, end) for end in ends)
        draft.nodes.setdefault(source, {})
        draft.nodes.setdefault(target, {})
        entry.values |= {"source": source, "target": target}
        delivery = _delivery(entry, etx) if draft.reading.loss_from_quality else None
        draft.add_link(entry, None, math.inf if etx >= BROKEN_ETX or not etx else etx, delivery)
    for entry in document.records("hna"):
        _read_announcement(entry, draft)


def etx_unit(costs: Iterable[float]) -> int:
    """What stands for an ETX of 1. olsrd wrote fixed point at first, and writes plain ETX today."""
    # No fixed-point cost is below a tenth of 1024, which is what a wired link can have.
    return _FIXED_POINT if all(cost >= 100 or not cost for cost in costs) else 1


def _cost(entry: Record) -> float:
    if key := entry.first(*_COST):
        return entry.number(key)
    quality = entry.number("linkquality") * entry.number("neighborlinkquality")
    return 1 / quality if quality else math.inf


def _delivery(entry: Record, etx: float) -> tuple[float, float] | None:
    """A router's link quality is what it hears, so what it sends is the neighbour's."""
    if entry.first("linkquality") and entry.first("neighborlinkquality"):
        return entry.number("neighborlinkquality"), entry.number("linkquality")
    return even_delivery(etx)


def _read_aliases(entry: Record, draft: Draft) -> None:
    main = Record(entry.values.get("main", entry.values), entry.place).name("ipaddress")
    for alias in entry.items("aliases"):
        if isinstance(alias, dict):
            alias = Record(alias, entry.place).name("ipaddress")
        draft.aliases[node_id(alias, entry.place)] = main


def _read_announcement(entry: Record, draft: Draft) -> None:
    prefix = entry.text("destination", "network")
    if "/" not in prefix:
        prefix += "/" + entry.text("genmask", "netmask").replace("0.0.0.0", "0")
    if prefix in DEFAULT_ROUTES:
        gateway = draft.aliases.get(entry.name("gateway"), entry.name("gateway"))
        if gateway not in draft.nodes:
            draft.notes.count("gateways with no link, dropped", entry.place)
        else:
            draft.add_node(gateway, Record({"sink": True}, entry.place), amend=True)


def _txtinfo(text: str) -> Record:
    sections: dict[str, list[dict[str, Any]]] = {}
    rows = None
    columns: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if title := re.match(r"table: (\w+)", line.strip().lower()):
            wanted = title[1] in ("topology", "links", "hna", "mid")
            rows, columns = sections.setdefault(title[1], []) if wanted else None, []
        elif rows is None or not line.strip():
            continue
        elif not columns:
            columns = [_COLUMNS.get(word, word) for word in _HEADING.findall(line.lower())]
        elif "ipaddress" in columns:
            main, *aliases = line.replace(";", " ").split() or [""]
            rows.append({"ipaddress": main, "aliases": aliases})
        elif len(cells := line.split()) < len(columns):
            raise InputError(
                f"line {number} has {len(cells)} of its table's {len(columns)} columns"
            )
        else:
            rows.append(dict(zip(columns, cells, strict=False)))
    return Record(sections, "txtinfo")
