"""Edge lists: CSV and its relatives, or words on lines, with or without a header."""

import ast
import re
from collections import Counter
from itertools import chain, islice

from agent.common.errors import InputError
from coordinator.topology.attributes import COST, SOURCE, TARGET
from coordinator.topology.draft import Draft
from coordinator.topology.formats import k7, sheets
from coordinator.topology.formats.sheets import NUMBER, Sheet, SheetRow
from coordinator.topology.model import check_size
from coordinator.topology.values import Record

_END_COLUMNS = [
    (SOURCE, TARGET),
    (("source_id", "src_id", "from_id"), ("target_id", "dst_id", "to_id")),
    (("source_node", "src_node", "from_node"), ("target_node", "dst_node", "to_node")),
    (("node1", "node_1", "node_a", "nodea"), ("node2", "node_2", "node_b", "nodeb")),
    (("fromnodeid",), ("tonodeid",)),
]
_BY_POSITION = ["source", "target", "cost", "capacity"]
_ROW = re.compile(r"^[ \t]*+[^\s#%,;]", re.MULTILINE)
_OTHER_HEADERS = (["u", "v"], ["start", "end"], ["tail", "head"])


def read(text: str, draft: Draft) -> None:
    table = sheets.find_table(text, lambda columns: bool(_ends(columns)), draft.notes)
    if table is None:
        table = _without_header(text, draft)
    for old, new in _ends(table.columns).items():
        table.columns[table.columns.index(old)] = new
    if "pdr" in table.columns and "cost" not in table.columns:
        return k7.read_rows(table, draft)
    check_size(0, sum(1 for _ in _ROW.finditer(text)) - 1)  # at once, not a million rows later
    for record in sheets.records(table):
        _unpack_attributes(record)
        kind = record.text("type").lower()  # Gephi's column
        draft.add_link(record, {"directed": True, "undirected": False}.get(kind))
    return draft.note_unused()


def _ends(columns: list[str]) -> dict[str, str]:
    """The columns that hold a link's ends, and their usual names."""
    for sources, targets in _END_COLUMNS:
        source = next((name for name in sources if name in columns), None)
        target = next((name for name in targets if name in columns), None)
        if source and target:
            return {source: "source", target: "target"}
    return {}


def _without_header(text: str, draft: Draft) -> Sheet:
    separator = _separator(text)
    rows = sheets.without_comments(sheets.split(text, separator), draft.notes)
    sample = list(islice(rows, 1000))
    if not sample or all(len(row.cells) < 2 for row in sample):
        raise InputError("it is in no known format, and no line names the two ends of a link")
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    header = None
    while _is_heading(sample, width):
        header = sample.pop(0)
        draft.notes.count("rows above the links skipped", f"line {header.line}")
    if header and len(header.cells) == width:
        columns = _BY_POSITION[:2] + sheets.headings(header)[2:]
        if {*sheets.headings(header)[:2]} & {*COST, "capacity"} or {*columns[2:]} & {*columns[:2]}:
            raise InputError(f"line {header.line}: the header must name both source and target")
        draft.notes.say("the first two columns are read as source and target")
    elif width > len(_BY_POSITION):
        raise InputError(
            f"it is in no known format; as an edge list its {width} columns need a header "
            "that names source and target"
        )
    else:
        columns = _BY_POSITION[: max(len(row.cells) for row in sample)]
        draft.notes.say(f"there is no header, so the columns are read as {', '.join(columns)}")
    return sheets.table(list(columns), chain(sample, rows), separator, draft.notes)


def _separator(text: str) -> str:
    rows = [row.cells for row in sheets.first_rows(text, " ") if not row.is_comment]
    if all(map(_is_plain, rows)):
        return " "  # blanks of any kind and number, and any comma is a decimal one
    for separator in sheets.SEPARATORS:
        rows = [row.cells for row in sheets.first_rows(text, separator) if not row.is_comment]
        if sum(len(cells) > 1 for cells in rows) * 2 >= len(rows):
            return separator
    return " "


def _is_plain(words: list[str]) -> bool:
    """Two names with no separator in them, then only numbers."""
    names = len(words) > 1 and not re.search("[,;|]", words[0] + words[1])
    return names and all(map(NUMBER.fullmatch, words[2:]))


def _is_heading(rows: list[SheetRow], width: int) -> bool:
    """Whether the first row is unlike the rest, and names no node of theirs."""
    first, rest = rows[0].cells, [row.cells for row in rows[1:]]
    if not rest or any(name in cells[:2] for cells in rest for name in first[:2]):
        return False
    return (
        len(first) != width
        or first[:2] in _OTHER_HEADERS
        or any(
            not NUMBER.fullmatch(cell)
            and all(NUMBER.fullmatch(cells[i]) for cells in rest[-5:] if len(cells) > i)
            for i, cell in enumerate(first)
        )
    )


def _unpack_attributes(record: Record) -> None:
    """networkx's write_edgelist ends each line with a Python dict."""
    cell = record.values.get("cost", "")
    if cell.startswith("{"):
        try:
            attributes = ast.literal_eval(cell[:10_000])  # reads literals and runs nothing
        except (ValueError, TypeError, SyntaxError, RecursionError, MemoryError):
            raise record.error("cost", "which is neither a number nor plain attributes") from None
        del record.values["cost"]
        record.values = Record(attributes, record.place).values | record.values
