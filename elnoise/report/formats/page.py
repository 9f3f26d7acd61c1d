"""Fitting a table to the width of a page, for LaTeX and Word. Lengths are in ems."""

import itertools
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeVar

from .cells import INDENT
from .grid import Grid, Span

Size = TypeVar("Size")

GAP = 0.9  # between columns
# Upper bounds on the widths of Computer Modern's characters, kerning included.
_WIDTHS = {
    **dict.fromkeys("dghknoquvxy", 0.56),
    **dict.fromkeys("ABCDEFGHIJKLNOPQRSTUVXYZw+<>=&@_", 0.79),
    **dict.fromkeys("0123456789acez$*/?{}\\", 0.5),
    **dict.fromkeys("frstI()", 0.4),
    **dict.fromkeys("bp", 0.59),
    **dict.fromkeys("j -\xa0", 0.34),
    **dict.fromkeys("il.,:;![]|", 0.28),
}
_WIDEST = 1.03
_MINUS = 0.45  # a minus sign's width beyond a hyphen's
# How narrow a column may get by wrapping, before the table is split instead.
_NARROWEST_TEXT = 12.0
_NARROWEST_HEADING = 7.0
_LABELS_SHARE = 0.5  # the most of the page that row labels can insist on


def text_width(text: str) -> float:
    """About how wide `text` is set, erring on the wide side."""
    if "\n" in text:
        return max(map(text_width, text.split("\n")))
    letters = (c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    return sum(_WIDTHS.get(c, _WIDEST) for c in letters) + _MINUS * text.count("-")


def unindented(text: str) -> tuple[str, float]:
    """A row label and its indent, which a page sets as a margin, so that every line has it."""
    bare = text.lstrip(INDENT)
    return bare, text_width(text.removesuffix(bare))


@dataclass(frozen=True)
class Panel:
    """Some of a table's columns, after its row labels, with widths that fit the page."""

    grid: Grid
    widths: list[float]

    def width(self, span: Span) -> float:
        """The room under a heading."""
        return sum(self.widths[j] for j in span.columns) + GAP * (span.size - 1)


def _width_ranges(grid: Grid, page: float) -> tuple[list[float], list[float]]:
    """Each column's least width, and its width if nothing wraps. Numbers never wrap."""
    least, full = [], []
    for j in range(len(grid.numeric)):
        cap = _NARROWEST_TEXT
        if j < grid.n_labels:
            cap = min(cap, _LABELS_SHARE * page / grid.n_labels - GAP)
        cells = [(row[j], text_width(row[j].text)) for row in grid.rows]
        least.append(max(min(w, cap) if cell.wraps else w for cell, w in cells))
        full.append(max(w for _, w in cells))
    for span in itertools.chain.from_iterable(grid.header()):
        gaps = GAP * (span.size - 1)
        needed = text_width(span.text) - gaps
        longest_word = max(map(text_width, span.text.split(" "))) - gaps
        for j in span.columns:
            least[j] = max(least[j], min(longest_word, _NARROWEST_HEADING) / span.size)
            full[j] = max(full[j], needed / span.size)
    return least, full


def _share_out(least: list[float], full: list[float], page: float) -> list[float]:
    """Widen the columns from `least` towards `full`, those that lack little first."""
    widths, spare = list(least), max(page - sum(least) - GAP * (len(least) - 1), 0.0)
    order = sorted(range(len(least)), key=lambda j: full[j] - least[j])
    for done, j in enumerate(order):
        extra = min(full[j] - least[j], spare / (len(order) - done))
        widths[j], spare = widths[j] + extra, spare - extra
    return widths


def _panels(grid: Grid, page: float) -> list[Panel]:
    """The table within the width `page`: wrapped, and if that is not enough, split by columns."""
    least, full = _width_ranges(grid, page)
    labels = list(range(grid.n_labels))

    def fits(columns: list[int]) -> bool:
        return sum(least[j] + GAP for j in labels + columns) - GAP <= page

    # Columns under one heading stay together if they can.
    values = range(grid.n_labels, len(least))
    groups: list[list[int]] = []
    for _, members in itertools.groupby(values, lambda j: grid.headings[j][:-1]):
        group = list(members)
        groups += [group] if fits(group) else [[j] for j in group]
    parts: list[list[int]] = [[]]
    for group in groups:
        if parts[-1] and not fits(parts[-1] + group):
            parts.append([])
        parts[-1] += group
    fitted = []
    for number, part in enumerate(parts):
        columns = labels + part
        widths = _share_out([least[j] for j in columns], [full[j] for j in columns], page)
        shown = grid.select(columns)
        fitted.append(Panel(replace(shown, caption=continued(grid)) if number else shown, widths))
    return fitted


def _stacked(grid: Grid) -> Grid:
    """The table with each estimate's interval on a line of its own."""
    rows = [
        [replace(c, text=c.text.replace(" (", "\n(")) if c.is_estimate else c for c in row]
        for row in grid.rows
    ]
    return replace(grid, rows=rows)


def fit_page(grid: Grid, lines: Mapping[Size, float]) -> tuple[Size, list[Panel]]:
    """The first type size at which the table fits whole, or else the first, with the table split.

    `lines` has the page's width in ems of each size. Before it is split, a regression table is
    tried with its intervals under its estimates.
    """
    forms = [grid]
    if grid.is_centred:
        unbroken = [(*own[:-1], own[-1].replace("% CI", "%\xa0CI")) for own in grid.headings]
        forms = [grid := replace(grid, headings=unbroken), _stacked(grid)]
    for form, (size, line) in itertools.product(forms, lines.items()):
        if len(parts := _panels(form, line)) == 1:
            return size, parts
    size = next(iter(lines))
    return size, _panels(forms[-1], lines[size])


def continued(grid: Grid) -> str:
    """The caption of a later part of a table."""
    ending = " (continued)"
    return grid.caption and grid.caption.removesuffix(ending) + ending
