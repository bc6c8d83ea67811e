"""Rows of text as spreadsheets and scripts save them: any separator, titles and comments."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from agent.common.errors import InputError
from agent.common.validation import show
from coordinator.topology.notes import Notes
from coordinator.topology.values import Record, has_decimal_comma, plain_key

SEPARATORS = ("\t", ";", "|", ",", " ")
_END = "\0"  # follows the last line; it lands in a value if a quote is left open
_HEADER_WITHIN = 50  # rows
_START = 50_000  # characters that are enough to tell a table's form
NUMBER = re.compile(
    r"[+-]?(?:\d[\d.,]*+|\.\d++)(?:e[+-]?\d+)?|[+-]?(?:nan|inf)|\{.*", re.IGNORECASE
)
_WORD = re.compile(r'"[^"]*"|\{.*\}|#.*|\S+')  # braces hold networkx's attributes


class SheetRow(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "%", "//"))


class Sheet(NamedTuple):
    columns: list[str]
    rows: Iterable[SheetRow]
    decimal: str | None


def split(text: str, separator: str) -> Iterator[SheetRow]:
    """The rows that hold anything, without empty cells at their ends."""
    for line, cells in _cells(text, separator):
        if cells and cells[-1].endswith("\n" + _END):
            first = line - cells[-1].count("\n")
            raise InputError(f"line {first}: a quote opens and never closes")
        if row := _trimmed(line, cells):
            yield row


def first_rows(text: str, separator: str) -> list[SheetRow]:
    """A look at the start, with a separator that may be the wrong one."""
    rows = (_trimmed(*row) for row in _cells(text[:_START], separator))
    return list(islice(filter(None, rows), _HEADER_WITHIN))


def find_table(text: str, is_header: Callable[[list[str]], bool], notes: Notes) -> Sheet | None:
    """The table under the first row that `is_header` accepts, with whichever separator fits."""
    for separator in SEPARATORS:
        start = first_rows(text, separator)
        for i, row in enumerate(start):
            columns = headings(row)
            if not is_header(columns) or any(map(NUMBER.fullmatch, row.cells)):
                continue
            # A comment or a title can hold a header's words too, as in "links from A to B".
            below = next((other for other in start[i + 1 :] if not other.is_comment), row)
            plain = not row.is_comment and (separator != " " or is_header(columns[:2]))
            if plain or len(below.cells) == len(row.cells):
                for above in start[:i]:
                    if not above.is_comment:
                        notes.count("rows above the header skipped", f"line {above.line}")
                return table(columns, islice(split(text, separator), i + 1, None), separator, notes)
    return None


def table(columns: list[str], rows: Iterator[SheetRow], separator: str, notes: Notes) -> Sheet:
    for column, count in Counter(columns).items():
        if column and count > 1:
            raise InputError(f"two columns are named {show(column)}")
    sample = list(islice(rows, 1000))
    decimal = "." if separator in ", " else None
    if any(has_decimal_comma(cell) for row in sample for cell in row.cells):
        notes.say("numbers are read with a decimal comma")
        decimal = ","
    return Sheet(columns, _data(chain(sample, rows), columns, notes), decimal)


def without_comments(rows: Iterable[SheetRow], notes: Notes) -> Iterator[SheetRow]:
    for row in rows:
        if row.is_comment:  # noted, since a node's id may start like a comment
            notes.count("comment lines skipped", f"line {row.line}")
        else:
            yield row


def records(found: Sheet) -> Iterator[Record]:
    for line, cells in found.rows:
        values = {key: cell for key, cell in zip(found.columns, cells, strict=False) if key}
        yield Record(values, f"line {line}", decimal=found.decimal)


def headings(row: SheetRow) -> list[str]:
    """Column names, without a comment mark before them or a unit after them."""
    cells = [row.cells[0].lstrip("#% "), *row.cells[1:]]
    return [plain_key(re.sub(r"[(\[].*", "", cell)) for cell in cells]


def _cells(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(f"{text}\n{_END}")
    if separator == " ":
        yield from enumerate(map(_words, lines), 1)
        return
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not valid CSV: {error}") from None


def _trimmed(line: int, cells: list[str]) -> SheetRow | None:
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    if not cells or cells[0] == _END or cells[0].lower().startswith("sep="):
        return None
    return SheetRow(line, cells)


def _words(line: str) -> list[str]:
    if line.lstrip().startswith(("#", "%")):
        return ("#" + line.lstrip("#% \t")).split()
    return [word.strip('"') for word in _WORD.findall(line) if not word.startswith("#")]


def _data(rows: Iterable[SheetRow], columns: Sequence[str], notes: Notes) -> Iterator[SheetRow]:
    for row in without_comments(rows, notes):
        if len(row.cells) > len(columns):
            raise InputError(
                f"line {row.line} has {len(row.cells)} values for {len(columns)} columns; "
                "a value that holds the separator, such as a decimal comma, needs quotes"
            )
        elif plain_key(row.cells[0]) == columns[0] and headings(row) == columns:
            notes.count("repeated headers skipped", f"line {row.line}")
        else:
            if "" in columns and any(
                c for name, c in zip(columns, row.cells, strict=False) if not name
            ):
                notes.count("values in a column with no name, not used", f"line {row.line}")
            yield row
