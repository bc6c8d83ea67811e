"""A table of nodes and their attributes, to go with the links of another file."""

from agent.common.errors import InputError
from agent.common.validation import show
from coordinator.topology.attributes import ENERGY, NODE_KEYS
from coordinator.topology.draft import Draft
from coordinator.topology.formats import sheets

_ID = ("id", "node", "node_id", "name", "label")


def read(text: str, draft: Draft) -> None:
    table = sheets.find_table(text, _is_header, draft.notes)
    if table is None:
        raise InputError("a node table needs a header with a column named id and at least one more")
    key = next(key for key in _ID if key in table.columns)
    seen = set()
    for record in sheets.records(table):
        name = record.name(key)
        del record.values[key]
        if name not in draft.ends and name not in draft.nodes:
            if name.lower().rstrip(":") in ("total", "totals", "sum", "grand total"):
                raise InputError(f"{record.place}: {show(name)} looks like a totals row; remove it")
            draft.notes.count("nodes of the table that no link names", show(name))
        draft.add_node(name, record, amend=name not in seen)
        seen.add(name)
    for column in table.columns:
        if column not in (*NODE_KEYS, *ENERGY, key, draft.reading.rate_from, ""):
            draft.notes.count("columns of the node table not used", show(column))


def _is_header(columns: list[str]) -> bool:
    return len(columns) > 1 and any(key in columns for key in _ID)
