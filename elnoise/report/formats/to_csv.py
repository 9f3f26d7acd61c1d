"""A report as CSV."""

import csv
import io

from .cells import Cell
from .grid import Printed


def looks_like_formula(text: str) -> bool:
    """Whether a spreadsheet would run this text."""
    return text.lstrip().startswith(("=", "+", "-", "@"))


def _field(cell: Cell, rounded: bool) -> str:
    if cell.number is None:
        return "'" + cell.text if looks_like_formula(cell.text) else cell.text
    # A bound such as <0.001 would not be read as a number.
    as_printed = rounded and isinstance(cell.number, float) and cell.text[0] not in "<>"
    return cell.text if as_printed else str(cell.number)


def write(report: Printed) -> str:
    """The tables one under another, with their numbers in full unless the user chose decimals."""
    rows = [[Cell(report.title)]]
    for grid in report.grids:
        rows.append([])
        if grid.caption:
            rows.append([Cell(grid.caption)])
        rows += [list(map(Cell, level)) for level in zip(*grid.headings, strict=True)]
        rows += grid.rows
    if report.notes:
        rows += [[], *([Cell(note)] for note in report.notes)]
    out = io.StringIO()
    fields = ([_field(cell, report.is_rounded) for cell in row] for row in rows)
    csv.writer(out, lineterminator="\n").writerows(fields)
    return out.getvalue()
