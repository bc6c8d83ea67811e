"""k7 connectivity traces: a line of JSON, then a CSV row for each measurement of a link."""

import math
from collections import defaultdict

from agent.common.errors import InputError
from coordinator.topology.draft import Draft
from coordinator.topology.formats import sheets
from coordinator.topology.model import check_size
from coordinator.topology.values import Record


def read(text: str, draft: Draft) -> None:
    rows = text[text.index("\n", text.index("{")) :]
    table = sheets.find_table(rows, lambda names: {"src", "dst", "pdr"} <= {*names}, draft.notes)
    if table is None:
        raise InputError("a k7 trace needs the columns src, dst and pdr")
    read_rows(table, draft, directed=True)


def read_rows(table: sheets.Sheet, draft: Draft, directed: bool | None = None) -> None:
    measured: dict[tuple[str, str], list[float]] = defaultdict(list)
    for row in sheets.records(table):
        if not (row.first("src", "source") and row.first("dst", "target") and row.first("pdr")):
            draft.notes.count("rows without both ends and a pdr, skipped", row.place)
        elif 0 <= (pdr := row.number("pdr")) <= 100:
            measured[row.name("src", "source"), row.name("dst", "target")].append(pdr)
            check_size(0, len(measured))
        else:
            raise row.error("pdr", "but it must be from 0 to 1")
    # A ratio a little over 1 comes of duplicate packets, not of a scale in per cent.
    full = 100 if any(max(ratios) > 2 for ratios in measured.values()) else 1
    unit = ", read in per cent," if full == 100 else ""
    draft.notes.say(f"each link costs 1/pdr, with its pdr{unit} averaged over its rows")
    for (source, target), ratios in measured.items():
        pdr = min(math.fsum(ratios) / len(ratios) / full, 1)
        link = Record({"source": source, "target": target}, "link")
        draft.add_link(link, directed, 1 / pdr if pdr else math.inf, (pdr, pdr))
