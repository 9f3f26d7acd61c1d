"""A report as an Excel workbook. Importing this module needs openpyxl."""

import io
import math
import re
import textwrap
from typing import Any

from openpyxl import Workbook
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter

from .cells import Cell
from .grid import Grid, Printed
from .to_csv import looks_like_formula

# Widths are in characters, and heights in points.
_NARROWEST = 10  # a column holds a number with its sign and four decimals
_WIDEST = 50  # longer text wraps
_PADDING = 2
_SENTENCE = 70  # the least room for a note or a fact
_LINE_HEIGHT = 15  # Excel's default
_TALLEST = 409  # Excel allows no taller row
_RULE = Side(style="thin")
# Excel reads _x0020_ as a space, unless its first underscore is itself written as _x005F_.
_OPENS_ESCAPE = re.compile(r"_(?=x[0-9a-fA-F]{4}_)")


def _widths(grids: list[Grid]) -> list[int]:
    """The columns' widths, which all the tables share. Facts run on across the columns."""
    widths = [_NARROWEST] * max((len(grid.numeric) for grid in grids), default=1)
    for grid in grids:
        for j in range(len(grid.numeric) if grid.depth else grid.n_labels):
            longest = max(map(len, [*grid.headings[j][-1:], *grid.texts(j)]))
            widths[j] = max(widths[j], min(longest + _PADDING, _WIDEST))
    while sum(widths[1:]) < _SENTENCE:
        widths.append(_NARROWEST)
    return widths


class _Sheet:
    """A worksheet that is filled from the top."""

    def __init__(self, sheet: Any, widths: list[int]) -> None:
        self.sheet, self.widths, self.row = sheet, widths, 1
        for j, width in enumerate(widths, start=1):
            sheet.column_dimensions[get_column_letter(j)].width = width

    def put(self, value: Cell, columns: range, align: str = "left", bold: bool = False) -> None:
        """Write a value across some columns of the current row."""
        cell = self.sheet.cell(self.row, columns.start + 1)
        if value.number is not None and math.isfinite(value.number):
            cell.value, cell.number_format = value.number, value.excel_format
        elif value.text:
            cell.value = _OPENS_ESCAPE.sub("_x005F_", value.text)
            cell.data_type = "s"  # openpyxl would take "=..." for a formula
            cell.quotePrefix = looks_like_formula(value.text)  # and so would Excel, on editing
        cell.alignment = Alignment(horizontal=align, vertical="top", wrap_text=True)
        if bold:
            cell.font = Font(name=cell.font.name, size=cell.font.size, bold=True)
        if len(columns) > 1:
            self.sheet.merge_cells(None, self.row, columns.start + 1, self.row, columns.stop)
        # Excel does not fit a row's height to merged cells.
        lines = len(textwrap.wrap(value.text, sum(self.widths[j] for j in columns)))
        size = self.sheet.row_dimensions[self.row]
        if lines > 1:
            size.height = min(max(size.height or 0, lines * _LINE_HEIGHT), _TALLEST)

    def sentence(self, text: str, bold: bool = False) -> None:
        """Write a row of text across the sheet."""
        self.put(Cell(text), range(len(self.widths)), bold=bold)
        self.row += 1

    def rule(self, n_columns: int) -> None:
        """Draw a rule above the current row."""
        for j in range(1, n_columns + 1):
            self.sheet.cell(self.row - 1, j).border = Border(bottom=_RULE)

    def table(self, grid: Grid) -> None:
        """Write a table, after an empty row."""
        self.row += 1
        aligns = grid.aligns
        end = len(aligns) if grid.depth else len(self.widths)
        if grid.caption:
            self.put(Cell(grid.caption), range(end), bold=True)
            self.row += 1
        self.rule(end)
        for level, spans in enumerate(grid.header(), start=1):
            for span in spans:
                align = aligns[span.start] if level == grid.depth else "center"
                self.put(Cell(span.text), span.columns, align, bold=True)
            self.row += 1
        self.rule(end)
        for values in grid.rows:
            if values[0].starts_section:
                self.rule(end)
            for j, value in enumerate(values):
                self.put(value, range(j, end if j == len(values) - 1 else j + 1), aligns[j])
            self.row += 1
        self.rule(end)


def write(report: Printed) -> bytes:
    """One sheet, whose numbers are unrounded and formatted to show as they print."""
    book = Workbook()
    book.properties.creator = None
    book.active.title = "Report"
    book.active.sheet_properties.pageSetUpPr.fitToPage = True
    book.active.page_setup.fitToHeight = 0  # one page wide, and as long as it takes
    sheet = _Sheet(book.active, _widths(report.grids))
    sheet.sentence(report.title, bold=True)
    for grid in report.grids:
        sheet.table(grid)
    sheet.row += 1
    for note in report.notes:
        sheet.sentence(note)
    out = io.BytesIO()
    book.save(out)
    return out.getvalue()
