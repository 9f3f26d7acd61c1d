"""Figures from tables. matplotlib is imported when the first one is drawn."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array
from .formats.cells import one_line
from .renaming import Names, check_names, rename
from .tables import checked_ratio, coefficient_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# Sizes are in inches.
_WIDTH, _HEIGHT = 6.4, 4.2
_ROW_HEIGHT = 0.4  # of one coefficient's two intervals
_MAX_HEIGHT = 60.0  # keeps the image of very many coefficients to a size that viewers open
_CELL_SIDE = 0.45  # of a heat map's cell, which holds a rate to three decimals
_MAX_MAP_SIDE = 9.0  # a heat map fits on a page
_MAX_ANNOTATED = 12  # with more classes the rates do not fit in the cells
_MAX_TICKS = 50  # more class names along a heat map would overlap
_LEGEND_ROW = 14  # the height of a legend's row, in points
_MAP_TICK_CHARACTERS = 24  # of names that fit side by side under a heat map
_AXES_TICK_CHARACTERS = 60  # the same under a whole figure
_FOOTNOTE_WIDTH = 55  # characters that fit under half of a figure
_DARK_CELL_RATE = 0.4  # a cell with a higher rate needs white text
_MAX_BINS = 50  # of a histogram of draws
_TRIMMED_SHARE = 0.002  # of the draws in each tail, which would stretch the histogram's axis
_MAX_SERIES = 10  # matplotlib's cycle has so many colours
_OPAQUE_POINTS = 200  # more are drawn fainter
_LARGEST_LOG_ODDS = 100.0  # a log axis overflows near exp(709); this is off any useful scale


def _figure(width: float, height: float) -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot.figure(figsize=(width, height), layout="constrained")


def _axes(ax: Axes | None, height: float = _HEIGHT) -> Axes:
    return _figure(_WIDTH, height).subplots() if ax is None else ax


def _escaped(text: object) -> str:
    """Escape a user's text, so that matplotlib does not read it as mathematics."""
    return one_line(text).replace("$", r"\$")


def _percent(level: float) -> str:
    return f"{100 * level:g}%"


def _finish(ax: Axes, x: str, y: str, title: str, legend_above: bool = False) -> Figure:
    """Label the axes. Data that fill them need the legend above, between them and the title."""
    ax.set(xlabel=_escaped(x), ylabel=_escaped(y), title=_escaped(title))
    if n_entries := len(ax.get_legend_handles_labels()[0]):
        if legend_above:
            place: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1)}
            ax.legend(fontsize="small", ncols=2, frameon=False, borderaxespad=0.1, **place)
            ax.set_title(_escaped(title), pad=_LEGEND_ROW * (math.ceil(n_entries / 2) + 0.7))
        else:
            ax.legend(fontsize="small")
    return ax.figure.figure  # type: ignore[return-value]


def add_footnote(figure: Figure, text: str, ax: Axes | None = None) -> None:
    """Write a caution under the user's axes, whose figure may show other fits, or under all."""
    text = textwrap.fill(_escaped(text), _FOOTNOTE_WIDTH)
    style: dict[str, Any] = {"color": "firebrick", "size": "small", "ha": "center"}
    if ax is None:
        figure.supxlabel(text, **style)
    else:
        ax.annotate(text, (0.5, 0), (0, -4), ax.xaxis.label, "offset points", va="top", **style)


def _band(ax: Axes, x: ArrayLike, frame: pd.DataFrame, y: str, label: str, level: float) -> None:
    ax.plot(x, frame[y], label=label)
    band = f"{_percent(level)} pointwise band"
    ax.fill_between(x, frame["lower"], frame["upper"], alpha=0.2, label=band)


def _tick_rotation(names: list[str], room: int) -> dict[str, Any]:
    """The style of tick labels under an axis that has `room` for so many characters."""
    if max(map(len, names)) * len(names) <= room:
        return {}
    angle = 90 if len(names) > _MAX_ANNOTATED else 40
    return {"rotation": angle, "ha": "right", "va": "center", "rotation_mode": "anchor"}


def _heat_map(matrix: pd.DataFrame, ax: Axes, observed: str) -> Figure:
    from matplotlib.colors import PowerNorm

    rates, size = matrix.to_numpy(), len(matrix)
    # Colour by the square root, or every rate off the diagonal would look white.
    image = ax.imshow(rates, cmap="Blues", norm=PowerNorm(0.5, 0, 1), interpolation="nearest")
    if size <= _MAX_ANNOTATED:
        style: dict[str, Any] = {"ha": "center", "va": "center", "size": min(11, 80 / size)}
        for (row, column), rate in np.ndenumerate(rates):
            colour = "white" if rate > _DARK_CELL_RATE else "black"
            ax.text(column, row, f"{rate:.3f}", color=colour, **style)
    else:
        ax.figure.colorbar(image, ax=ax, ticks=[0, 0.01, 0.05, 0.1, 0.25, 0.5, 1], shrink=0.8)
    font: dict[str, Any] = {"fontsize": "small"} if size > _MAX_ANNOTATED else {}
    for axis, labels in ((ax.xaxis, matrix.columns), (ax.yaxis, matrix.index)):
        ticks = range(0, len(labels), math.ceil(size / _MAX_TICKS))
        names = [_escaped(labels[tick]) for tick in ticks]
        turned = _tick_rotation(names, _MAP_TICK_CHARACTERS) if axis is ax.xaxis else {}
        axis.set_ticks(ticks, names, **font, **turned)
    return _finish(ax, "true class", observed, f"P({observed} | true class)")


def transition(matrices: pd.DataFrame | Mapping[str, pd.DataFrame], ax: Axes | None) -> Figure:
    """T as a heat map, or one for each of several labels, which share the room of `ax`."""
    if isinstance(matrices, pd.DataFrame):
        matrices = {"observed label": matrices}
    n_columns = len(matrices) if len(matrices) <= 3 else math.ceil(math.sqrt(len(matrices)))
    n_rows = math.ceil(len(matrices) / n_columns)
    if ax is not None and len(matrices) == 1:
        panels = [ax]
    elif ax is not None:
        room = ax.get_subplotspec()
        if room is None:
            raise ELNoiseError("Several heat maps need an ax that is a subplot, or no ax at all.")
        cells = room.subgridspec(n_rows, n_columns)
        panels = [ax.figure.add_subplot(cells[number]) for number in range(len(matrices))]
        ax.set_axis_off()
    else:
        smallest = _HEIGHT if len(matrices) == 1 else _WIDTH / 2
        n_classes = max(map(len, matrices.values()))
        side = min(max(smallest, _CELL_SIDE * n_classes + 1), _MAX_MAP_SIDE)
        figure = _figure(1.15 * side * n_columns, side * n_rows)
        panels = [figure.add_subplot(n_rows, n_columns, n + 1) for n in range(len(matrices))]
    for (name, matrix), panel in zip(matrices.items(), panels, strict=True):
        figure = _heat_map(matrix, panel, name)
    return figure


def _ratio_axis(ax: Axes, which: str) -> None:
    """A log scale for "x" or "y", whose ticks read 0.5, 1, 2 and not as powers of ten."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = ax.get_xlim() if which == "x" else ax.get_ylim()
    if high / low < 10:  # too narrow to hold three of 1, 2, 5, 10, ...
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high / low < 2000:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5), numticks=12))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def coefficients(
    frame: pd.DataFrame,
    naive: pd.DataFrame,
    ax: Axes | None,
    ratio: str | None,
    exponentiate: bool,
    names: Names | None,
) -> Figure:
    """Corrected and naive coefficients with intervals. Their exponentials are called `ratio`."""
    scale = checked_ratio(ratio).lower() if exponentiate else coefficient_name(ratio, "coefficient")
    shown = check_names(names)
    ax = _axes(ax, min(max(2.6, 1.4 + _ROW_HEIGHT * len(frame)), _MAX_HEIGHT))
    rows = np.arange(len(frame))
    for name, table, shift, colour in (
        ("corrected", frame, -0.13, "C0"),
        ("naive", naive, 0.13, "grey"),
    ):
        points = table[["lower", "estimate", "upper"]].to_numpy().T
        if np.isnan(points[1]).all():
            continue
        if exponentiate:
            points = np.exp(points.clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS))
        errors = np.diff(points, axis=0)
        ax.errorbar(points[1], rows + shift, xerr=errors, fmt="o", color=colour, label=name)
    ax.axvline(1 if exponentiate else 0, color="black", linewidth=0.6)
    if exponentiate:
        _ratio_axis(ax, "x")
    labels = [rename(label, shown, may_be_symbol=False) for label in frame.index]
    ax.set_yticks(rows, list(map(_escaped, labels)))
    ax.set_ylim(len(frame) - 0.5, -0.5)
    return _finish(ax, scale, "", "Corrected and naive estimates", legend_above=True)


def profile(
    names: list[str],
    grids: list[Array],
    ratio: Array,
    estimate: Array,
    critical: float,
    level: float,
    ax: Axes | None,
) -> Figure:
    """The EL ratio along one variable, or its confidence region for two."""
    ax, ratio = _axes(ax), np.where(np.isfinite(ratio), ratio, np.nan)
    if len(names) == 1:
        ax.plot(grids[0], ratio)
        label = f"{_percent(level)} critical value"
        ax.axhline(critical, color="grey", linestyle="--", label=label)
        ax.plot(estimate, [0], "ko", label="estimate", clip_on=False)
        return _finish(ax, names[0], "EL ratio statistic", "Empirical likelihood profile")
    ax.contourf(*grids, ratio.T, levels=[-1, critical], colors=["C0"], alpha=0.25)
    ax.contour(*grids, ratio.T, levels=[critical], colors=["C0"])
    ax.plot(*estimate, "ko", label="estimate", clip_on=False)
    title = f"{_percent(level)} empirical likelihood region"
    return _finish(ax, names[0], names[1], title, legend_above=True)


def calibration(frame: pd.DataFrame, label: str, rater: str | None, ax: Axes | None) -> Figure:
    """Observed and fitted label frequencies, against the true class's log odds.

    A row's probability of the label, Σ_k T[label, k] π_k, lies between its least and its greatest
    T[label, k]. The columns "floor" and "ceiling" are each bin's means of those two.
    """
    ax, score, seen = _axes(ax), frame["score"], frame["observed"]
    spread = np.abs([seen - frame["lower"], frame["upper"] - seen])
    ax.errorbar(score, seen, spread, fmt="ko", markersize=3, linewidth=0.8, label="observed label")
    marker = "s" if len(frame) == 1 else ""  # with no covariate there is no curve
    ax.plot(score, frame["fitted"], marker=marker, label="fitted, observed label")
    ax.plot(score, frame["true"], ":", marker=marker, label="fitted, true class")
    style: dict[str, Any] = {"color": "grey", "linestyle": "--", "linewidth": 0.8}
    for rates, name in ((frame["floor"], "noise floor and ceiling"), (frame["ceiling"], None)):
        if np.allclose(rates, rates.iloc[0]):
            ax.axhline(rates.iloc[0], label=name, **style)
        else:
            ax.plot(score, rates, label=name, **style)
    share = f"share of {label}" if rater is None else f"share of {label} in {rater}"
    title = "Calibration of the observed label"
    return _finish(ax, f"log odds of true class {label}", share, title, legend_above=True)


def roc(frame: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """Power against the limit on the type I error."""
    ax = _axes(ax)
    _band(ax, frame["alpha"], frame, "power", "on true labels", level)
    ax.plot([0, 1], [0, 1], color="grey", linewidth=0.6)
    return _finish(ax, "limit on the type I error", "1 - type II error", "NP-ROC curve")


def tradeoff(frame: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """The objective as one or two limits vary, with the infeasible ones marked."""
    varied = [c for c in frame if c.startswith("alpha[") and frame[c].nunique() > 1]
    if len(varied) not in (1, 2):
        raise ELNoiseError(f"A plot needs one or two limits that vary; {len(varied)} do.")
    ax, frame = _axes(ax), frame.sort_values(varied)
    infeasible = frame[~frame["feasible"]]
    if len(varied) == 1:
        _band(ax, frame[varied[0]], frame, "objective", "least objective", level)
    else:
        table = frame.pivot(index=varied[1], columns=varied[0], values="objective")
        mesh = ax.pcolormesh(table.columns, table.index, table.to_numpy(), shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="least objective")
    if len(infeasible):
        height = infeasible[varied[1]] if len(varied) == 2 else np.zeros(len(infeasible))
        ax.plot(infeasible[varied[0]], height, "x", color="grey", label="infeasible")
    x, y = [*varied, "objective"][:2]
    title = "Trade-off between the limits and the objective"
    return _finish(ax, x, y, title, legend_above=len(varied) == 2)


def _dodged(count: int, room: float) -> Array:
    """Shifts that set `count` series side by side within `room`."""
    return room * (np.arange(count) - (count - 1) / 2) / count


def proportions(frame: pd.DataFrame, label: str, level: float, ax: Axes | None) -> Figure:
    """Shares with intervals along the index's first level, in a series for each value of the rest.

    Numbers and dates are joined by a line, and other subgroups stand in turn.
    """
    ax, groups = _axes(ax), frame.index.get_level_values(0)
    levels = groups.unique()
    is_axis = levels.dtype.kind in "iufM" and len(levels) > 2
    rest = frame.index.droplevel(0) if frame.index.nlevels > 1 else pd.Index([""] * len(frame))
    series = rest.unique()
    for key, shift in zip(series, _dodged(len(series), 0.5), strict=True):
        own = rest.isin([key])
        part, name = frame[own], ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
        if is_axis:
            (line,) = ax.plot(groups[own], part["estimate"], "o-", markersize=4)
            band: dict[str, Any] = {"color": line.get_color(), "alpha": 0.2, "lw": 0}
            ax.fill_between(groups[own], part["lower"], part["upper"], **band)
        else:
            errors = np.diff(part[["lower", "estimate", "upper"]].to_numpy().T, axis=0).clip(0)
            place = levels.get_indexer(groups[own]) + shift
            line = ax.errorbar(place, part["estimate"], errors, fmt="o")  # type: ignore[assignment]
        line.set_label(_escaped(name) if len(series) > 1 else "_alone")
    if not is_axis:
        names = [_escaped(name) for name in levels]
        ax.set_xticks(range(len(levels)), names, **_tick_rotation(names, _AXES_TICK_CHARACTERS))
        ax.set_xlim(-0.5, len(levels) - 0.5)
    elif levels.dtype.kind != "M" and (levels == np.round(levels)).all():
        ax.locator_params(axis="x", integer=True)
        ax.ticklabel_format(axis="x", useOffset=False)
    title = f"Corrected proportions, with {_percent(level)} intervals"
    figure = _finish(ax, str(groups.name or ""), label, title, legend_above=True)
    if legend := ax.get_legend():
        legend.set_title(_escaped(", ".join(str(name or "") for name in rest.names)))
        ax.set_title(title, pad=_LEGEND_ROW * (math.ceil(len(series) / 2) + 1.7))
    return figure


def sensitivity(
    frame: pd.DataFrame, rates: list[str], parameter: str, as_ratio: bool, ax: Axes | None
) -> Figure:
    """One parameter's intervals against the first of `rates`, in a series for each of the rest."""
    ax, (rate, *others) = _axes(ax), rates
    tested, rejected = frame["pvalue"].notna(), frame["rejected"].astype(bool)
    place, values = frame[rate].to_numpy(copy=True), np.unique(frame[rate])
    colours = np.select([rejected, tested], ["C3", "C0"], "grey")
    others = [name for name in others if frame[name].nunique() > 1]
    series = list(frame.groupby(others).indices.values()) if others else []
    if is_crossed := 0 < len(series) <= _MAX_SERIES and 1 < len(values) < len(frame):
        shifts = _dodged(len(series), np.diff(values).min() / 2)
        for number, own in enumerate(series):
            own = own[np.argsort(place[own])]
            place[own], colours[own] = place[own] + shifts[number], f"C{number}"
            name = ", ".join(f"{other} = {frame[other].iloc[own[0]]:g}" for other in others)
            ax.plot(place[own], frame["estimate"].iloc[own], f"C{number}", label=_escaped(name))
        ax.set_xticks(values)
    for own, marker, label in (
        (tested & ~rejected, "o", "not rejected"),
        (rejected, "x", "fits worse, if the model is right"),
        (~tested & ~rejected, "o", "not tested"),
    ):
        if own.any():
            part, colour = frame[own], "black" if is_crossed else colours[own][0]
            ax.vlines(place[own], part["lower"], part["upper"], colours[own].tolist(), alpha=0.7)
            ax.plot(place[own], part["estimate"], marker, color=colour, label=label)
    if as_ratio:
        _ratio_axis(ax, "y")
    title = "Sensitivity to the noise rates"
    return _finish(ax, f"assumed {rate}", parameter, title, legend_above=True)


def bias_analysis(
    frame: pd.DataFrame,
    analyses: Mapping[str, pd.Series],
    rate: str | None,
    parameter: str,
    as_ratio: bool,
    level: float,
    ax: Axes | None,
) -> Figure:
    """The draws' estimates, as a histogram or against a `rate`, and each analysis's interval."""
    ax, colours = _axes(ax), ("grey", "C0", "C1")[-len(analyses) :]
    # A draw that empties a class has infinite log odds, and its interval runs off the axis.
    with np.errstate(divide="ignore"):
        forward, back = (np.log, np.exp) if as_ratio else (np.asarray, np.asarray)
        limits = [row[["lower", "estimate", "upper"]] for row in analyses.values()]
        points = forward(np.array(limits))
        values = forward(frame["estimate"].to_numpy())
    finite = np.append(values[np.isfinite(values)], points[np.isfinite(points)])
    points = back(points.clip(finite.min(initial=np.inf), finite.max(initial=-np.inf)))
    labels = [
        f"{kind}: {row['estimate']:#.3g} ({row['lower']:#.3g} to {row['upper']:#.3g})"
        for kind, row in analyses.items()
    ]
    title = f"Bias analysis of {len(frame):,} draws, with {_percent(level)} intervals"
    if rate is not None:
        opacity = np.clip(_OPAQUE_POINTS / len(frame), 0.1, 1)
        ax.plot(frame[rate], frame["estimate"], ".", color="C0", markersize=4, alpha=opacity)
        for (lower, middle, upper), colour, label in zip(points, colours, labels, strict=True):
            ax.axhline(middle, color=colour, label=label)
            for limit in (lower, upper):
                ax.axhline(limit, color=colour, linestyle="--", linewidth=0.8)
        if as_ratio:
            _ratio_axis(ax, "y")
        return _finish(ax, f"assumed {rate}", parameter, title, legend_above=True)
    values = values[np.isfinite(values)]
    levels = [_TRIMMED_SHARE, 1 - _TRIMMED_SHARE]
    span = np.quantile(values, levels, method="nearest") if len(values) else (0, 0)
    counts, edges = np.histogram(values, min(_MAX_BINS, 1 + len(values) // 5), (span[0], span[1]))
    if span[0] < span[1]:
        ax.stairs(counts / counts.max(), back(edges), fill=True, color="C0", alpha=0.35)
    rows = -0.2 * np.arange(1, len(points) + 1)
    for point, row, colour, label in zip(points, rows, colours, labels, strict=True):
        errors = np.diff(point)[:, None]
        ax.errorbar(point[1], row, xerr=errors, fmt="o", color=colour, capsize=3, label=label)
    ax.set_yticks([0.5, *rows], ["corrected\nestimates", *analyses])
    ax.set_ylim(rows[-1] - 0.15, 1.05)
    if as_ratio:
        _ratio_axis(ax, "x")
    return _finish(ax, parameter, "", title, legend_above=True)
