"""A report as HTML. The styles are inline, since notebooks and mail drop style sheets."""

from html import escape

from .grid import Grid, Printed

_TABLE = "border-collapse:collapse;border-top:2px solid;border-bottom:2px solid;margin-bottom:1em"
_CAPTION = "caption-side:top;text-align:left;font-weight:bold;padding:0.3em 0"
_RULE = ";border-bottom:1px solid"
_UNBROKEN, _BREAKABLE = ";white-space:nowrap", ";overflow-wrap:anywhere"


def _cell(tag: str, text: str, align: str, style: str = "", attributes: str = "") -> str:
    style = f"text-align:{align};vertical-align:top;padding:0.1em 0.6em{style}"
    return f'<{tag}{attributes} style="{style}">{escape(text)}</{tag}>'


def _table(grid: Grid) -> list[str]:
    aligns = grid.aligns
    wrapping = [_BREAKABLE if grid.is_prose(j) else _UNBROKEN for j in range(len(aligns))]
    lines = [f'<table style="{_TABLE}">']
    if grid.caption:
        lines.append(f'<caption style="{_CAPTION}">{escape(grid.caption)}</caption>')
    head = []
    for level, spans in enumerate(grid.header(), start=1):
        if level == grid.depth:
            cells = [_cell("th", s.text, aligns[s.start], _RULE) for s in spans]
        else:
            cells = [_cell("th", s.text, "center", "", f' colspan="{s.size}"') for s in spans]
        head.append(f"<tr>{''.join(cells)}</tr>")
    if head:
        lines += ["<thead>", *head, "</thead>"]
    lines.append("<tbody>")
    for row in grid.rows:
        cells = [_cell("th", c.text, "left", ";font-weight:normal") for c in row[: grid.n_labels]]
        for j in range(grid.n_labels, len(row)):
            cells.append(_cell("td", row[j].text, aligns[j], wrapping[j]))
        rule = ' style="border-top:1px solid"' if row[0].starts_section else ""
        lines.append(f"<tr{rule}>{''.join(cells)}</tr>")
    return [*lines, "</tbody>", "</table>"]


def write(report: Printed) -> str:
    """The report as a fragment, which MathJax leaves alone."""
    lines = ['<div class="elnoise tex2jax_ignore mathjax_ignore">']
    lines.append(f"<h4>{escape(report.title)}</h4>")
    lines += [line for grid in report.grids for line in _table(grid)]
    if report.notes:
        lines += ["<ul>", *(f"<li>{escape(note)}</li>" for note in report.notes), "</ul>"]
    return "\n".join([*lines, "</div>"])


def write_page(report: Printed) -> str:
    """The report as a whole page, which tells the browser its encoding."""
    head = f'<head><meta charset="utf-8"><title>{escape(report.title)}</title></head>'
    return f"<!DOCTYPE html>\n<html>\n{head}\n<body>\n{write(report)}\n</body>\n</html>\n"
