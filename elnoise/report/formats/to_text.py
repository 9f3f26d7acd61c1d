"""A report as plain text."""

import itertools
import textwrap

from .cells import INDENT
from .grid import Grid, Printed

WIDTH = 88
_NARROWEST_PROSE = 26
_GAP = "  "


def _widths(grid: Grid, prose: list[bool]) -> list[int]:
    widths = [
        max(map(len, [*heading[-1:], *grid.texts(j)])) for j, heading in enumerate(grid.headings)
    ]
    fixed = sum(w + len(_GAP) for w, wraps in zip(widths, prose, strict=True) if not wraps)
    room = max((WIDTH - fixed) // max(sum(prose), 1), _NARROWEST_PROSE)
    widths = [min(w, room) if wraps else w for w, wraps in zip(widths, prose, strict=True)]
    for span in itertools.chain.from_iterable(grid.header()):
        under = sum(widths[j] + len(_GAP) for j in span.columns) - len(_GAP)
        widths[span.start] += max(len(span.text) - under, 0)
    return widths


def _table(grid: Grid) -> list[str]:
    prose = [grid.is_prose(j) for j in range(len(grid.numeric))]
    widths = _widths(grid, prose)

    def line(texts: tuple[str, ...]) -> str:
        cells = zip(texts, widths, grid.numeric, strict=True)
        return _GAP.join(t.rjust(w) if right else t.ljust(w) for t, w, right in cells).rstrip()

    head: list[str] = []
    body: list[str] = []
    for spans in grid.header()[:-1]:
        rooms = [len(_GAP.join(" " * widths[j] for j in span.columns)) for span in spans]
        head.append(_GAP.join(map(str.center, (s.text for s in spans), rooms)).rstrip())
    for row in grid.rows:
        parts = [
            textwrap.wrap(cell.text, width) if wraps else [cell.text]
            for cell, width, wraps in zip(row, widths, prose, strict=True)
        ]
        body += [""] * row[0].starts_section
        body += map(line, itertools.zip_longest(*parts, fillvalue=""))
    if grid.depth:
        head.append(line(tuple(heading[-1] for heading in grid.headings)))
        head.append("-" * max(map(len, head + body)))
    body = [text.replace(INDENT, "  ") for text in body]
    return [grid.caption, *head, *body] if grid.caption else head + body


def write(report: Printed) -> str:
    """The report with its columns lined up by spaces."""
    blocks = [_table(grid) for grid in report.grids]
    if report.notes:
        notes = (textwrap.fill(f"- {note}", WIDTH, subsequent_indent="  ") for note in report.notes)
        blocks.append(["Notes", *notes])
    return f"{report.title}\n{'=' * len(report.title)}\n" + "\n\n".join(map("\n".join, blocks))
