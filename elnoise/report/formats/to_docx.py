"""A report as a Word document. Importing this module needs python-docx."""

import io
from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor

from .grid import Printed
from .page import GAP, Panel, fit_page, unindented

_FONT, _POINTS = "Times New Roman", 10
# Where Times is missing, its stand-in can be this much wider, and a number must not wrap even then.
_SLACK = 1.2
_PAGE = 468  # points between margins of an inch, on US Letter
_LINE = {points: _PAGE / (_SLACK * points) - GAP for points in (_POINTS, 9, 8, 7)}  # in ems
_CELL_MARGIN = 0.2  # in ems; the rest of the gap between columns is further slack
_LEADING = 1.2  # a line's height, in ems
_TWIPS = 20  # in a point
_HEAVY, _LIGHT = 8, 4  # rules, in eighths of a point
_MAX_KEPT = 25  # a table with no more rows than this stays on one page
_LONGEST_PROPERTY = 255  # Word's limit on a document's title


def _element(parent: Any, tag: str, **attributes: object) -> Any:
    """Append an XML element for which python-docx has no method."""
    child = OxmlElement(f"w:{tag}", {qn(f"w:{k}"): str(v) for k, v in attributes.items()})
    parent.append(child)
    return child


def _rules(cell: Any, sides: dict[str, int]) -> None:
    if sides:
        borders = _element(cell._tc.get_or_add_tcPr(), "tcBorders")
        for side, weight in sides.items():
            _element(borders, side, val="single", sz=weight, color="000000")


def _fill(cell: Any, text: str, points: int, align: WD_ALIGN_PARAGRAPH, keep: bool) -> None:
    paragraph = cell.paragraphs[0]
    text, indent = unindented(text)
    paragraph.add_run(text).font.size = Pt(points)
    paragraph.paragraph_format.left_indent = Pt(points * indent)
    paragraph.paragraph_format.line_spacing = Pt(_LEADING * points)  # or empty cells are taller
    paragraph.alignment = align
    paragraph.paragraph_format.keep_with_next = keep


def _new_table(document: Any, panel: Panel, points: int) -> Any:
    """An empty table whose columns have the panel's widths."""
    table = document.add_table(0, len(panel.widths))
    for column, width in zip(table.columns, panel.widths, strict=True):
        column.width = Pt((width + GAP) * _SLACK * points)
    properties = table._tbl.tblPr
    margins = _element(properties, "tblCellMar")
    for side in ("left", "right"):
        _element(margins, side, w=int(_CELL_MARGIN * points * _TWIPS), type="dxa")
    for look in properties.findall(qn("w:tblLook")):
        properties.append(look)  # Word insists that it comes last
    return table


def _table(document: Any, panel: Panel, points: int) -> None:
    grid = panel.grid
    if grid.caption:
        document.add_paragraph(grid.caption, "Caption").paragraph_format.keep_with_next = True
    table = _new_table(document, panel, points)
    aligns = [getattr(WD_ALIGN_PARAGRAPH, align.upper()) for align in grid.aligns]
    for level, spans in enumerate(grid.header(), start=1):
        row, last = table.add_row(), level == grid.depth
        _element(row._tr.get_or_add_trPr(), "tblHeader")  # repeated on every page
        cells = row.cells
        for span in spans:
            cell = cells[span.start].merge(cells[span.columns[-1]])
            align = aligns[span.start] if last else WD_ALIGN_PARAGRAPH.CENTER
            _fill(cell, span.text, points, align, keep=True)
            sides = {"top": _HEAVY} if level == 1 else {}
            _rules(cell, sides | {"bottom": _LIGHT} if last else sides)
    for number, values in enumerate(grid.rows, start=1):
        last = number == len(grid.rows)
        sides = {"top": _HEAVY} if number == 1 and not grid.depth else {}
        sides |= {"top": _LIGHT} if values[0].starts_section else {}
        for cell, value, align in zip(table.add_row().cells, values, aligns, strict=True):
            _fill(cell, value.text, points, align, not last and len(grid.rows) <= _MAX_KEPT)
            _rules(cell, sides | {"bottom": _HEAVY} if last else sides)
    document.add_paragraph()  # or Word would join this table to the next


def write(report: Printed) -> bytes:
    """The document, with real tables ruled as journals rule them."""
    document = docx.Document()
    properties = document.core_properties
    properties.title = report.title[:_LONGEST_PROPERTY]
    properties.author = properties.comments = ""
    section = document.sections[0]
    section.left_margin = section.right_margin = Inches(1)
    for name in ("Normal", "Caption"):
        style = document.styles[name]
        style.font.name, style.font.size = _FONT, Pt(_POINTS)
        style.font.color.rgb = RGBColor(0, 0, 0)
        style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1)
        style.paragraph_format.line_spacing = 1
    heading = document.add_heading(level=2)
    heading.paragraph_format.space_after = Pt(_POINTS)
    font = heading.add_run(report.title).font
    font.name, font.color.rgb = _FONT, RGBColor(0, 0, 0)
    for grid in report.grids:
        points, panels = fit_page(grid, _LINE)
        for panel in panels:
            _table(document, panel, points)
    for note in report.notes:
        document.add_paragraph(note, None if report.label else "List Bullet")
    out = io.BytesIO()
    document.save(out)
    return out.getvalue()
