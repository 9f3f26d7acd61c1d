"""Figures from tables. matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import ELNoiseError
from ..core.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _axes(ax: Axes | None, height: float = 4.2) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from None
    return pyplot.subplots(figsize=(6.4, height), layout="constrained")[1]


def _plain(text: Any) -> str:
    """A user's name as text, not as mathematics."""
    return str(text).replace("$", r"\$")


def _finish(ax: Axes, x: str, y: str, title: str) -> Figure:
    ax.set(xlabel=_plain(x), ylabel=_plain(y), title=_plain(title))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small")
    return ax.figure.figure  # type: ignore[return-value]


def _band(ax: Axes, x: Any, frame: pd.DataFrame, value: str, label: str, level: float) -> None:
    ax.plot(x, frame[value], label=label)
    ax.fill_between(
        x, frame["lower"], frame["upper"], alpha=0.2, label=f"{level:.0%} pointwise band"
    )


def transition(matrix: pd.DataFrame, ax: Axes | None) -> Figure:
    """T as a heat map with its values."""
    ax = _axes(ax, 4.8)
    # Colour by the square root, or every rate off the diagonal would look white.
    ax.imshow(np.sqrt(matrix.to_numpy()), cmap="Blues", vmin=0, vmax=1)
    for (row, column), value in np.ndenumerate(matrix.to_numpy()):
        colour, size = "white" if value > 0.4 else "black", min(11, 60 / len(matrix))
        ax.text(column, row, f"{value:.3f}", ha="center", va="center", color=colour, fontsize=size)
    names = [_plain(label) for label in matrix.index]
    slanted: dict[str, Any] = {"rotation": 35, "ha": "right"} if max(map(len, names)) > 6 else {}
    ax.set_xticks(range(len(names)), names, **slanted)
    ax.set_yticks(range(len(names)), names)
    return _finish(ax, "true class", "observed label", "P(observed label | true class)")


def coefficients(frame: pd.DataFrame, z: float, ax: Axes | None) -> Figure:
    """Corrected and naive coefficients with their intervals."""
    ax = _axes(ax, max(2.6, 1.2 + 0.4 * len(frame)))
    rows = np.arange(len(frame))
    for name, shift, colour in (("corrected", -0.13, "C0"), ("naive", 0.13, "grey")):
        half = z * frame[f"{name}_std_err"]
        ax.errorbar(frame[name], rows + shift, xerr=half, fmt="o", color=colour, label=name)
    ax.axvline(0, color="black", linewidth=0.6)
    ax.set_yticks(rows, [_plain(name) for name in frame.index])
    ax.set_ylim(len(frame) - 0.5, -1.3)  # the room at the top is for the legend
    return _finish(ax, "coefficient (log odds)", "", "What the correction changed")


def profile(
    names: list[str],
    grids: list[Array],
    ratio: Array,
    estimate: Array,
    cut: float,
    level: float,
    ax: Axes | None,
) -> Figure:
    """The EL ratio along one variable, or its confidence region for two."""
    ax, ratio = _axes(ax), np.where(np.isfinite(ratio), ratio, np.nan)
    if len(names) == 1:
        ax.plot(grids[0], ratio)
        ax.axhline(cut, color="grey", linestyle="--", label=f"{level:.0%} cut-off")
        ax.plot(estimate, [0], "ko", label="estimate", clip_on=False)
        return _finish(ax, names[0], "EL ratio statistic", "Empirical likelihood profile")
    ax.contourf(*grids, ratio.T, levels=[-1, cut], colors=["C0"], alpha=0.25)
    ax.contour(*grids, ratio.T, levels=[cut], colors=["C0"])
    ax.plot(*estimate, "ko", label="estimate", clip_on=False)
    return _finish(ax, names[0], names[1], f"{level:.0%} empirical likelihood region")


def calibration(
    frame: pd.DataFrame, label: str, floor: float, ceiling: float, ax: Axes | None
) -> Figure:
    """Observed and fitted label frequencies along the score."""
    ax, seen = _axes(ax), frame["observed"]
    spread = np.abs([seen - frame["lower"], frame["upper"] - seen])
    ax.errorbar(
        frame["score"], seen, spread, fmt="ko", markersize=3, linewidth=0.8, label="observed label"
    )
    ax.plot(frame["score"], frame["fitted"], label="fitted, observed label")
    ax.plot(frame["score"], frame["true"], ":", label="fitted, true class")
    ax.axhline(floor, color="grey", linestyle="--", linewidth=0.8, label="noise floor and ceiling")
    ax.axhline(ceiling, color="grey", linestyle="--", linewidth=0.8)
    return _finish(
        ax, f"log odds of true class {label}", f"share of {label}", "Fit along the score"
    )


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
    lost = frame[~frame["feasible"]]
    if len(varied) == 1:
        _band(ax, frame[varied[0]], frame, "objective", "least objective", level)
    else:
        table = frame.pivot(index=varied[1], columns=varied[0], values="objective")
        mesh = ax.pcolormesh(table.columns, table.index, table.to_numpy(), shading="nearest")
        ax.figure.colorbar(mesh, ax=ax, label="least objective")
    if len(lost):
        height = lost[varied[1]] if len(varied) == 2 else np.zeros(len(lost))
        ax.plot(lost[varied[0]], height, "x", color="grey", label="infeasible")
    return _finish(ax, varied[0], [*varied, "objective"][1], "The price of the limits")


def sensitivity(frame: pd.DataFrame, rate: str, parameter: str, ax: Axes | None) -> Figure:
    """One parameter's intervals against an assumed rate."""
    ax = _axes(ax)
    many = len(frame) > 60
    for rejected, colour, label in (
        (False, "C0", "not rejected"),
        (True, "C3", "rejected by the data"),
    ):
        part = frame[frame["rejected"] == rejected]
        if len(part):
            ax.vlines(part[rate], part["lower"], part["upper"], colour, alpha=0.15 if many else 0.7)
            marker = "x" if rejected else "o"
            ax.plot(
                part[rate],
                part["estimate"],
                marker,
                color=colour,
                markersize=3 if many else 6,
                label=label,
            )
    return _finish(ax, f"assumed {rate}", parameter, "Sensitivity to the noise rates")
