"""Rows of text as spreadsheets and scripts save them: any separator, titles and comments."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

from agent.errors import InputError
from coordinator.topology.errors import show
from coordinator.topology.notes import Notes
from coordinator.topology.values import Record, has_decimal_comma, plain_key

SEPARATORS = ("\t", ";", "|", ",", " ")
_HEADER_WITHIN = 50  # rows
_WORD = re.compile(r'"[^"]*"|\{.*\}|#.*|\S+')  # braces hold networkx's attributes


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "%", "//"))


class Table(NamedTuple):
    columns: list[str]
    rows: Iterable[Row]
    decimal_comma: bool


def split(text: str, separator: str) -> Iterator[Row]:
    """The rows that hold anything, without empty cells at their ends."""
    lines = io.StringIO(text)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        if separator == " ":
            rows = (Row(number, _words(line)) for number, line in enumerate(lines, 1))
        else:
            rows = (Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
        for row in rows:
            while row.cells and not row.cells[-1]:
                row.cells.pop()
            if row.cells and not row.cells[0].lower().startswith("sep="):
                yield row
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not valid CSV: {error}") from None


def find_table(text: str, is_header: Callable[[list[str]], bool], notes: Notes) -> Table | None:
    """The table under the first row that `is_header` accepts, with whichever separator fits."""
    for separator in SEPARATORS:
        for row in islice(split(text[:50_000], separator), _HEADER_WITHIN):
            if is_header(columns := headings(row)) and _heads_rows(text, separator, row):
                rows = split(text, separator)
                for above in rows:
                    if above.line == row.line:
                        break
                    if not above.is_comment:
                        notes.count("rows above the header skipped", f"line {above.line}")
                return table(columns, rows, notes)
    return None


def table(columns: list[str], rows: Iterator[Row], notes: Notes) -> Table:
    for column in columns:
        if column and columns.count(column) > 1:
            raise InputError(f"two columns are named {show(column)}")
    sample = list(islice(rows, 1000))
    comma = any(has_decimal_comma(cell) for row in sample for cell in row.cells)
    if comma:
        notes.say("numbers are read with a decimal comma")
    return Table(columns, _data(chain(sample, rows), columns, notes), comma)


def records(found: Table) -> Iterator[Record]:
    for line, cells in found.rows:
        values = {key: cell for key, cell in zip(found.columns, cells, strict=False) if key}
        yield Record(values, f"line {line}", decimal_comma=found.decimal_comma)


def headings(row: Row) -> list[str]:
    """Column names, without a comment mark before them or a unit after them."""
    cells = [row.cells[0].lstrip("#% "), *row.cells[1:]]
    return [plain_key(re.sub(r"[(\[].*", "", cell)) for cell in cells]


def _heads_rows(text: str, separator: str, header: Row) -> bool:
    """A header in a comment may be spaced otherwise than the rows, or be only prose."""
    if not header.is_comment:
        return True
    below = (row for row in split(text[:50_000], separator) if not row.is_comment)
    first = next(below, header)
    return first.line > header.line and len(first.cells) == len(header.cells)


def _words(line: str) -> list[str]:
    if line.lstrip().startswith(("#", "%")):
        return ("#" + line.lstrip("#% \t")).split()
    return [word.strip('"') for word in _WORD.findall(line) if not word.startswith("#")]


def _data(rows: Iterable[Row], columns: Sequence[str], notes: Notes) -> Iterator[Row]:
    for row in rows:
        if row.is_comment:
            notes.count("comment lines skipped", f"line {row.line}")
        elif len(row.cells) > len(columns):
            raise InputError(
                f"line {row.line} has {len(row.cells)} values for {len(columns)} columns; "
                "a value that holds the separator, such as a decimal comma, needs quotes"
            )
        elif plain_key(row.cells[0]) == columns[0] and headings(row) == columns:
            notes.count("repeated headers skipped", f"line {row.line}")
        else:
            yield row
