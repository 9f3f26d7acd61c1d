"""A report as LaTeX that needs no package and stays within the margins of an article.

Without packages LaTeX can neither shrink a table nor break one, so widths are estimated here. Text
wraps; a wide table takes a smaller font, or is split by columns; a long one is split by rows.
"""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import replace

from .cells import Cell
from .grid import Grid, Printed
from .latex_characters import escape
from .page import GAP, Panel, continued, fit_page, text_width, unindented

# The article class's line in ems of each size, the least over its 10, 11 and 12 pt options.
_LINE = {"small": 35.5, "footnotesize": 38.5, "scriptsize": 42.0}
_HEADING_LINE = 22.0  # the same for large bold type, and safe for captions and indented notes
# The lines of one tabular at 12 pt: what a page holds, less room for the headings.
_MAX_LINES = {"small": 32, "footnotesize": 36, "scriptsize": 50}
_RULES = {False: (r"\hline",) * 3, True: (r"\toprule", r"\midrule", r"\bottomrule")}  # by booktabs


def _pieces(word: str, width: float) -> Iterator[str]:
    """A word in pieces no wider than `width`, cut after punctuation where there is some."""
    if text_width(word) <= width:
        yield word
        return
    for part in re.findall(r"[^\W_]*[\W_]|[^\W_]+", unicodedata.normalize("NFC", word)):
        piece = ""
        for char in part:
            if piece and text_width(piece + char) > width:
                yield piece
                piece = ""
            piece += char
        yield piece


def _breakable(text: str, width: float) -> str:
    """Escaped text that LaTeX can break into lines of `width`."""
    words = (r"\allowbreak{}".join(map(escape, _pieces(w, width))) for w in text.split(" "))
    return " ".join(words)


def _lines(text: str, width: float) -> list[str]:
    """About the lines into which LaTeX will break `text`."""
    if text_width(text) <= width:
        return text.split("\n")
    lines = [""]
    for piece in (piece for word in text.split(" ") for piece in _pieces(word + " ", width)):
        if lines[-1] and text_width(lines[-1] + piece) > width:
            lines.append("")
        lines[-1] += piece
    return lines


def _box(text: str, width: float, align: str, anchor: str) -> str:
    """Text for a cell, as a paragraph if it is wider than `width`."""
    if text_width(text) <= width + 1e-6:  # a column's width is its widest text's, after rounding
        return escape(text)
    ragged = {"l": r"\raggedright", "c": r"\centering", "r": r"\raggedleft"}[align]
    return rf"\parbox[{anchor}]{{{width:.2f}em}}{{{ragged}\strut {_breakable(text, width)}\strut}}"


def _cell(cell: Cell, width: float, align: str) -> str:
    if cell.wraps:
        text, indent = unindented(cell.text)
        margin = rf"\hspace*{{{indent:.2f}em}}" if indent else ""
        return margin + _box(text, width - indent, align, "t")
    text = r"\\".join(re.sub(r"(?<!e)-", "$-$", escape(line)) for line in cell.text.split("\n"))
    return r"\begin{tabular}[t]{@{}c@{}}" + text + r"\end{tabular}" if "\n" in cell.text else text


def _row_blocks(panel: Panel, most_lines: int) -> list[list[list[Cell]]]:
    """The rows in blocks that each fit on a page. A row taller than a page is itself cut."""
    header = sum(
        max(len(_lines(span.text, panel.width(span))) for span in spans)
        for spans in panel.grid.header()
    )
    room, rows = max(most_lines - header, 1), []
    for row in panel.grid.rows:
        lines = [_lines(cell.text, width) for cell, width in zip(row, panel.widths, strict=True)]
        height = max(map(len, lines))
        if height <= room:
            rows.append((row, height))
            continue
        for top in range(0, height, room):
            part = [Cell("".join(cell[top : top + room])) for cell in lines]
            rows.append((part, min(height - top, room)))
    blocks: list[list[list[Cell]]] = [[]]
    used = 0
    for row, height in rows:
        if used + height > room:
            blocks.append([])
            used = 0
        blocks[-1].append(row)
        used += height
    return blocks


def _header(panel: Panel, aligns: list[str]) -> list[str]:
    lines = []
    for level, spans in enumerate(panel.grid.header(), start=1):
        last, cells = level == panel.grid.depth, []
        for span in spans:
            text = _box(span.text, panel.width(span), aligns[span.start] if last else "c", "b")
            edge = "@{}" if span is spans[-1] else ""
            spanning = rf"\multicolumn{{{span.size}}}{{c{edge}}}{{{text}}}"
            cells.append(text if last or not text else spanning)
        lines.append(" & ".join(cells) + r" \\")
    return lines


def _tabular(panel: Panel, size: str, booktabs: bool) -> list[str]:
    grid, lines, (top, middle, bottom) = panel.grid, [], _RULES[booktabs]
    aligns = [align[0] for align in grid.aligns]
    if grid.caption:
        caption = _breakable(grid.caption, _HEADING_LINE)
        lines.append(rf"\noindent\textbf{{{caption}}}\par\nopagebreak\smallskip")
    lines.append(rf"\noindent{{\{size}\setlength{{\tabcolsep}}{{{GAP / 2:g}em}}%")
    lines += [rf"\begin{{tabular}}{{@{{}}{''.join(aligns)}@{{}}}}", top]
    lines += _header(panel, aligns)
    for number, row in enumerate(grid.rows):
        if row[0].starts_section if number else grid.depth:
            lines.append(middle)
        lines.append(" & ".join(map(_cell, row, panel.widths, aligns)) + r" \\")
    return [*lines, bottom, r"\end{tabular}}\par\medskip"]


def _tabulars(
    grid: Grid, sizes: Mapping[str, float], booktabs: bool = False, other_lines: int = 0
) -> list[list[str]]:
    """The table in parts that each fit on a page, beside `other_lines` of text."""
    size, panels = fit_page(grid, sizes)
    parts = []
    for panel in panels:
        for number, rows in enumerate(_row_blocks(panel, _MAX_LINES[size] - other_lines)):
            caption = continued(grid) if number else panel.grid.caption
            block = replace(panel.grid, caption=caption, rows=rows)
            parts.append(_tabular(Panel(block, panel.widths), size, booktabs))
    return parts


def _floats(report: Printed) -> str:
    """A report of one table as a numbered float, in the largest type that needs the fewest pages.

    A float cannot break, so each further page has its own.
    """
    (grid,), notes = report.grids, " ".join(report.notes)
    n_lines = min(len(_lines(notes, _LINE["scriptsize"])), _MAX_LINES["small"] // 2)
    by_size = (_tabulars(grid, {size: _LINE[size]}, report.booktabs, n_lines) for size in _LINE)
    parts = min(by_size, key=len)
    parts[-1].append(rf"{{\scriptsize\raggedright {_breakable(notes, _HEADING_LINE)}\par}}")
    heading = rf"\caption{{{_breakable(report.title, _HEADING_LINE)}}}\label{{{report.label}}}"
    lines = []
    for part in parts:
        lines += [r"\begin{table}[!htbp]\centering", heading + r"\smallskip", *part, r"\end{table}"]
        heading = rf"\tablename~\ref{{{report.label}}} (continued)\par"
    return "\n".join(lines)


def write(report: Printed) -> str:
    """The report as a fragment for ``\\input``."""
    if report.label:
        return _floats(report)
    title = _breakable(report.title, _HEADING_LINE)
    lines = [r"\par\begingroup\small\raggedright"]
    lines.append(rf"\noindent\textbf{{\large {title}}}\par\nopagebreak\medskip")
    lines += [line for grid in report.grids for part in _tabulars(grid, _LINE) for line in part]
    if report.notes:
        items = (rf"\item {_breakable(note, _HEADING_LINE)}" for note in report.notes)
        lines += [r"\begin{itemize}", *items, r"\end{itemize}"]
    return "\n".join([*lines, r"\endgroup"])
