"""Plain tables, in which nothing is cut or read as markup, so that grep and awk work on them."""

from collections.abc import Collection, Sequence

from rich.cells import cell_len


def aligned(
    head: Sequence[str], rows: Sequence[Sequence[object]], *, left: Collection[str] = ()
) -> list[str]:
    """The lines of a table. Columns are flush right, but for the first and those in `left`."""
    cells = [[str(value) for value in row] for row in (head, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - cell_len(cell))
        return cell + gap if column == 0 or head[column] in left else gap + cell

    return ["  ".join(map(padded, range(len(row)), row)).rstrip() for row in cells]
