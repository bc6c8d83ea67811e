"""Edge lists: CSV and its relatives, or words on lines, with or without a header."""

import ast
import re
from collections import Counter
from itertools import chain, islice

from agent.common.errors import InputError
from agent.common.validation import show
from coordinator.topology import limits
from coordinator.topology.attributes import COST, SOURCE, TARGET
from coordinator.topology.draft import Draft
from coordinator.topology.formats import k7, sheets
from coordinator.topology.formats.known import unknown
from coordinator.topology.formats.sheets import NUMBER, Sheet, SheetRow
from coordinator.topology.model import MAX_LINKS, check_size
from coordinator.topology.values import Record

_END_COLUMNS = [
    (SOURCE, TARGET),
    (("source_id", "src_id", "from_id"), ("target_id", "dst_id", "to_id")),
    (("source_node", "src_node", "from_node"), ("target_node", "dst_node", "to_node")),
    (("node1", "node_1", "node_a", "nodea"), ("node2", "node_2", "node_b", "nodeb")),
    (("fromnodeid",), ("tonodeid",)),
]
_BY_POSITION = ["source", "target", "cost", "capacity"]
_ROW = r"(?m)^[ \t]*+[^\s#%,;]"
_OTHER_HEADERS = (["u", "v"], ["start", "end"], ["tail", "head"])


def read(text: str, draft: Draft) -> None:
    table = sheets.find_table(text, lambda columns: bool(_ends(columns)), draft.notes)
    if table is None:
        table = _without_header(text, draft)
    for old, new in _ends(table.columns).items():
        table.columns[table.columns.index(old)] = new
    if "pdr" in table.columns and "cost" not in table.columns:
        return k7.read_rows(table, draft)
    rows = limits.count(_ROW, text, MAX_LINKS + 1) - 1
    check_size(0, rows)
    if 2 * rows > MAX_LINKS and not (
        draft.reading.directed or {"type", "directed"} & {*table.columns}
    ):
        table = table._replace(rows=list(table.rows))
        a, b = map(table.columns.index, ("source", "target"))
        limits.check_pairs(
            (cells[a], cells[b]) for _, cells in table.rows if len(cells) > max(a, b)
        )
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
        raise unknown("no line names the two ends of a link")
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
        raise unknown(
            f"as an edge list its {width} columns need a header that names source and target"
        )
    else:
        _check_shape(sample)
        columns = _BY_POSITION[: max(len(row.cells) for row in sample)]
        draft.notes.say(f"there is no header, so the columns are read as {', '.join(columns)}")
    return sheets.table(list(columns), chain(sample, rows), separator, draft.notes)


def _separator(text: str) -> str:
    rows = [row.cells for row in sheets.first_rows(text, " ") if not row.is_comment]
    # Blanks of any kind and number. A comma is then a decimal one, or part of a name.
    plain = all(len(words) > 1 and all(map(NUMBER.fullmatch, words[2:])) for words in rows)
    if plain and not any(re.search("[,;|]", words[0] + words[1]) for words in rows):
        return " "
    recurring = _recurring(rows) if plain else 0
    for separator in sheets.SEPARATORS:
        rows = [row.cells for row in sheets.first_rows(text, separator) if not row.is_comment]
        if sum(len(cells) > 1 for cells in rows) * 2 >= len(rows):
            return " " if recurring > _recurring(rows) else separator
    return " "


def _recurring(rows: list[list[str]]) -> int:
    """How many names stand at both ends of links, as most do when rows are split rightly."""
    ends = [cells[:2] for cells in rows if len(cells) > 1]
    return len({source for source, _ in ends} & {target for _, target in ends})


def _check_shape(sample: list[SheetRow]) -> None:
    """With no header to go by, nearly all rows must look like links."""
    odd = [row for row in sample if not _is_link(row.cells)]
    if len(odd) > 1 and 4 * len(odd) > len(sample):
        raise unknown(f"line {odd[0].line} and many others are not two names and amounts")
    sources = {row.cells[0] for row in sample}
    for line, cells in sample:
        name, *rest = cells[-1].split()
        glued = rest and all(map(NUMBER.fullmatch, rest)) and name in sources
        if glued and len(cells) == 2 and cells[-1] not in sources:
            raise InputError(
                f"line {line}: {show(cells[-1])} seems to be a node and its link's values; "
                "use one separator between all columns"
            )


def _is_link(cells: list[str]) -> bool:
    amounts = filter(None, cells[2:])
    return len(cells) > 1 and all(NUMBER.fullmatch(k) and not k.startswith("-") for k in amounts)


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
