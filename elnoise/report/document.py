"""A report of tables and notes, and its text, HTML, LaTeX, Markdown and CSV forms."""

from __future__ import annotations

import csv
import html
import io
import numbers
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

WIDTH = 88
_PROSE = 40  # a column with text longer than this is wrapped
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "-": "-{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
}


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def cell_text(value: Any, column: str = "") -> str:
    """A value as it is printed."""
    if not _is_number(value):
        return " ".join(str(value).splitlines())
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if np.isnan(value):
        return ""
    if column in ("P>|z|", "p-value"):
        return "<0.001" if value < 0.001 else f"{value:.3f}"
    if column == "z" and abs(value) < 1e6:
        return f"{value:.2f}"
    return f"{value + 0.0:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.2e}"


@dataclass(frozen=True)
class Table:
    """A captioned frame. Without a header it is a list of facts: names and one column of values."""

    caption: str
    frame: pd.DataFrame
    header: bool = True

    def cells(self) -> list[list[Any]]:
        """The header, if any, then the rows, each starting with its name."""
        head = [[str(self.frame.index.name or ""), *map(str, self.frame.columns)]]
        rows = [[str(name), *rest] for name, *rest in self.frame.itertuples(name=None)]
        return head * self.header + rows

    def text(self) -> list[list[str]]:
        """`cells` as they are printed."""
        names = ["", *map(str, self.frame.columns)]
        return [list(map(cell_text, row, names)) for row in self.cells()]

    def numeric(self) -> list[bool]:
        """Which columns are aligned to the right."""
        return [False, *(self.header and dtype.kind in "fiu" for dtype in self.frame.dtypes)]

    def widths(self) -> list[int]:
        """The longest text in each column."""
        return [max(map(len, column)) for column in zip(*self.text(), strict=True)]

    def prose(self) -> list[bool]:
        """Which columns hold sentences."""
        return [j > 0 and width > _PROSE for j, width in enumerate(self.widths())]


def facts(caption: str, items: dict[str, Any]) -> Table:
    """A list of named facts."""
    return Table(caption, pd.Series(items, dtype=object).to_frame("value"), header=False)


def _text_table(table: Table) -> list[str]:
    widths, prose = table.widths(), table.prose()
    fixed = sum(width + 2 for width, wraps in zip(widths, prose, strict=True) if not wraps)
    room = max((WIDTH - fixed) // max(sum(prose), 1), 26)
    widths = [
        min(width, room) if wraps else width for width, wraps in zip(widths, prose, strict=True)
    ]
    lines = []
    for row in table.text():
        parts = [
            textwrap.wrap(c, room) if wraps else [c] for c, wraps in zip(row, prose, strict=True)
        ]
        for depth in range(max(map(len, parts))):
            cells = (part[depth] if depth < len(part) else "" for part in parts)
            padded = map(
                lambda c, w, right: c.rjust(w) if right else c.ljust(w),
                cells,
                widths,
                table.numeric(),
            )
            lines.append("  ".join(padded).rstrip())
    if table.header:
        lines.insert(1, "-" * max(map(len, lines)))
    return lines


def _html_table(table: Table) -> list[str]:
    lines = ["<table>"]
    if table.caption:
        style = "caption-side:top;text-align:left;font-weight:bold;padding-top:0.8em"
        lines.append(f'<caption style="{style}">{html.escape(table.caption)}</caption>')
    for i, row in enumerate(table.text()):
        cells = []
        for j, (text, right) in enumerate(zip(row, table.numeric(), strict=True)):
            tag = "th" if j == 0 or (i == 0 and table.header) else "td"
            style = f"text-align:{'right' if right else 'left'};padding:0 0.6em"
            cells.append(f'<{tag} style="{style}">{html.escape(text)}</{tag}>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return [*lines, "</table>"]


def _latex(text: str) -> str:
    return re.sub(r"-\{\}(?!-)", "-", "".join(_LATEX.get(char, char) for char in text))


def _latex_table(table: Table) -> list[str]:
    prose = table.prose()
    paragraph = f"p{{{0.6 / max(sum(prose), 1) - 0.02 * (sum(prose) > 1):.2f}\\linewidth}}"
    numeric = table.numeric()
    columns = "".join(paragraph if p else "lr"[r] for p, r in zip(prose, numeric, strict=True))
    rows = [
        " & ".join(re.sub(r"^-(?=\d)", "$-$", _latex(cell)) for cell in row) + r" \\"
        for row in table.text()
    ]
    if table.header:
        rows.insert(1, r"\hline")
    caption = [rf"\noindent\textbf{{{_latex(table.caption)}}}\par\nopagebreak"] * bool(
        table.caption
    )
    opening = rf"\noindent\begin{{tabular}}{{{columns}}}"
    return [*caption, opening, r"\hline", *rows, r"\hline", r"\end{tabular}\par\medskip"]


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|~^$#])", r"\\\1", html.escape(text, quote=False))


def _markdown_table(table: Table) -> list[str]:
    rows = [[_markdown(cell) for cell in row] for row in table.text()]
    rows = rows if table.header else [[""] * len(rows[0]), *rows]
    rows.insert(1, ["---:" if right else ":---" for right in table.numeric()])
    caption = [f"**{_markdown(table.caption)}**", ""] * bool(table.caption)
    return caption + [f"| {' | '.join(row)} |" for row in rows]


def _csv_cell(value: Any) -> str:
    """Numbers in full; text that a spreadsheet would run as a formula, behind an apostrophe."""
    if _is_number(value):
        return "" if np.isnan(value) else str(value)
    text = cell_text(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


class Report:
    """Tables and notes that print as text and display in a notebook.

    Attributes
    ----------
    title : str
        The heading.
    tables : list of pandas.DataFrame
        The tables, with their numbers unrounded.
    notes : list of str
        The notes under the tables.
    """

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str] = ()) -> None:
        self.title, self.notes = title, list(notes)
        self._tables = [table for table in tables if len(table.frame)]
        self.tables = [table.frame for table in self._tables]

    def as_text(self) -> str:
        """Return the report as plain text."""
        blocks = [[t.caption] * bool(t.caption) + _text_table(t) for t in self._tables]
        notes = (textwrap.fill(f"- {note}", WIDTH, subsequent_indent="  ") for note in self.notes)
        blocks += [["Notes", *notes]] * bool(self.notes)
        return f"{self.title}\n{'=' * len(self.title)}\n" + "\n\n".join(map("\n".join, blocks))

    def as_html(self) -> str:
        """Return the report as an HTML fragment, with all text escaped."""
        lines = ['<div class="elnoise tex2jax_ignore mathjax_ignore">']
        lines.append(f"<h4>{html.escape(self.title)}</h4>")
        lines += [line for table in self._tables for line in _html_table(table)]
        if self.notes:
            lines += ["<ul>", *(f"<li>{html.escape(note)}</li>" for note in self.notes), "</ul>"]
        return "\n".join([*lines, "</div>"])

    def as_latex(self) -> str:
        """Return the report as a LaTeX fragment, which needs no package."""
        lines = [rf"\noindent\textbf{{\large {_latex(self.title)}}}\par\nopagebreak\medskip"]
        lines.append(r"\begingroup\small")
        lines += [line for table in self._tables for line in _latex_table(table)]
        if self.notes:
            items = (rf"\item {_latex(note)}" for note in self.notes)
            lines += [r"\begin{itemize}", *items, r"\end{itemize}"]
        return "\n".join([*lines, r"\endgroup"])

    def as_markdown(self) -> str:
        """Return the report as Markdown, with pipe tables."""
        blocks = [[f"### {_markdown(self.title)}"], *map(_markdown_table, self._tables)]
        blocks += [[f"- {_markdown(note)}" for note in self.notes]] * bool(self.notes)
        return "\n\n".join(map("\n".join, blocks))

    def as_csv(self) -> str:
        """Return the report as CSV, with unrounded numbers and no cell that is a formula."""
        rows: list[list[Any]] = [[self.title]]
        for table in self._tables:
            rows += [[], *[[table.caption]] * bool(table.caption), *table.cells()]
        rows += [[], *([note] for note in self.notes)] if self.notes else []
        out = io.StringIO()
        csv.writer(out, lineterminator="\n").writerows([map(_csv_cell, row) for row in rows])
        return out.getvalue()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Displayed:
    """Gives an object the display and the exports of its ``summary()``."""

    def summary(self) -> Report:
        """Return the report."""
        raise NotImplementedError

    def as_text(self) -> str:
        """Return the summary as plain text."""
        return self.summary().as_text()

    def as_html(self) -> str:
        """Return the summary as an HTML fragment."""
        return self.summary().as_html()

    def as_latex(self) -> str:
        """Return the summary as a LaTeX fragment."""
        return self.summary().as_latex()

    def as_markdown(self) -> str:
        """Return the summary as Markdown."""
        return self.summary().as_markdown()

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        return self.summary().as_csv()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
