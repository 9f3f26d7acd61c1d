"""The results' plots. Each takes ``ax=`` and returns the figure."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._utils.errors import ELNoiseError, check_count, check_fraction, listing
from ..._utils.parallel import one_thread
from ..._utils.types import Data, Label, PerRow
from ...data.categories import find_label
from ...inference.intervals import table, wald
from ...neyman_pearson.arguments import Weights
from ...postestimation.residuals import calibration
from ...report import plots
from ...report.renaming import Names
from ...specification.restrictions import find_variable
from ..base import BaseResults
from ..logit_state import LogitState
from .classify import np_roc, np_tradeoff
from .distribution import get_proportions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_HEAT_MAPS = 16  # more on one figure cannot be read


def plot_transition(
    self: LogitState, ax: Axes | None = None, *, rater: str | Sequence[str] | None = None
) -> Figure:
    """Draw `transition_matrix` as a heat map, or with several labels a row, one for each.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    rater : str or list of str, optional
        With several labels a row, the ones to draw; by default all.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.plot_transition().axes[0].get_title()
    'P(observed label | true class)'
    """
    raters, matrix = self._layout.raters, self.transition_matrix
    chosen: Sequence[int] = range(len(raters))
    if rater is not None:
        asked = rater if pd.api.types.is_list_like(rater) else [str(rater)]
        chosen = [self._find_label(name, "rater") for name in asked]
    if not raters:
        return plots.transition(matrix, ax)
    if not 0 < len(chosen) <= _MAX_HEAT_MAPS:
        raise ELNoiseError(
            f"A figure holds 1 to {_MAX_HEAT_MAPS} heat maps, not {len(chosen):,}. Choose "
            f"labels with rater=, from {listing(raters)}."
        )
    by = self._layout.noise_by
    titles = [name if by is None else f"label at {by} = {name}" for name in raters]
    return plots.transition({titles[r]: matrix.loc[raters[r]] for r in chosen}, ax)


def plot_coefficients(
    self: BaseResults,
    alpha: float = 0.05,
    ax: Axes | None = None,
    *,
    exponentiate: bool = False,
    odds_ratios: bool = False,
    names: Names | None = None,
) -> Figure:
    """Draw the corrected and the naive slopes, with their intervals.

    Parameters
    ----------
    alpha : float
        One minus the confidence level.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    exponentiate, odds_ratios : bool
        Either draws exp of the slopes, on a log axis.
    names : dict, optional
        Names to show for the variables, as for `Report`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.plot_coefficients(exponentiate=True, names={"x1": "Age"}).axes[0].get_xlabel()
    'odds ratio'
    """
    shown = np.flatnonzero(self._is_slope)
    frame = self.compare_naive().iloc[shown]
    value, error = frame["naive"].to_numpy(), frame["naive_std_err"].to_numpy()
    naive = table(frame.index, *wald(value, error, alpha, self._df))
    ours = self._params_table(alpha).iloc[shown]
    return plots.coefficients(ours, naive, ax, self._ratio_name, exponentiate or odds_ratios, names)


@one_thread
def plot_profile(
    self: LogitState,
    name: str,
    other: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Draw the empirical likelihood profile of one quantity, or the region of two.

    Parameters
    ----------
    name, other : str
        Rates, coefficients or proportions, as for `conf_int_el`; `other` is optional.
    alpha : float
        One minus the confidence level.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.plot_profile("T[1|0]").axes[0].get_ylabel()
    'EL ratio statistic'
    """
    names, alpha = [name] if other is None else [name, other], check_fraction("alpha", alpha)
    variables = [find_variable(item, self._layout) for item in names]
    axes, ratio, cut_off = self._profile(variables, alpha)
    estimate = self._quantities.variables[variables]
    return plots.profile(names, axes, ratio, estimate, cut_off, 1 - alpha, ax)


def plot_fit(
    self: LogitState,
    label: Label | None = None,
    bins: int = 20,
    ax: Axes | None = None,
    *,
    rater: str | None = None,
) -> Figure:
    """Draw a calibration plot of the label, with the bounds that misclassification sets.

    The floor and ceiling are the least and the greatest probability of the label over the true
    classes: with two, the false positive rate and the sensitivity. Under a noise formula they are
    each bin's means.

    Parameters
    ----------
    label : label, optional
        The class; by default the last one that is not the reference.
    bins : int
        The number of equal groups of rows along the class's log odds.
    ax : matplotlib.axes.Axes, optional
        Where to draw.
    rater : str, optional
        With several labels a row, or groups of ``noise_by``, the one to draw; by default the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.plot_fit(bins=10).axes[0].get_xlabel()
    'log odds of true class 1'
    """
    layout, position = self._layout, 0 if rater is None else self._find_label(rater, "rater")
    k = layout.others[-1] if label is None else find_label(label, layout.classes, "label")
    frame = calibration(self._predictor, self._rows, k, check_count("bins", bins, 2), position)
    name = layout.raters[position] if layout.raters else None
    name = name if layout.noise_by is None else f"{layout.noise_by} = {name}"
    return plots.calibration(frame, layout.labels[k], name, ax)


def plot_proportions(
    self: LogitState,
    by: PerRow | list[str] | Data,
    label: Label | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Draw `get_proportions`: the true classes' shares by subgroup or over time, with intervals.

    Parameters
    ----------
    by : str, list, array_like or data frame
        The subgroups, as for `get_proportions`. The first column is the horizontal axis, along
        which numbers and dates are joined by a line. Each value of the others is a series.
    label : label, optional
        The class to draw; by default the one that is not the reference, or of three or more, all.
    alpha : float
        One minus the confidence level.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> res.plot_proportions(data["x1"] > 0).axes[0].get_ylabel()
    'share of true class 1'
    """
    if by is None:
        raise ELNoiseError("by must name the subgroups, as in plot_proportions('year').")
    layout, frame = self._layout, get_proportions(self, by, alpha)
    if label is None and layout.n_classes > 2:
        frame.index = frame.index.set_names([*frame.index.names[:-1], "true class"])
        return plots.proportions(frame, "share", 1 - alpha, ax)
    k = layout.others[0] if label is None else find_label(label, layout.classes, "label")
    frame = frame.iloc[k :: layout.n_classes].droplevel(-1)
    return plots.proportions(frame, f"share of true class {layout.labels[k]}", 1 - alpha, ax)


def plot_np_roc(
    self: LogitState,
    alpha: ArrayLike | None = None,
    protected: Label | None = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Draw `np_roc`: power on the true labels against the limit on the type I error.

    Parameters
    ----------
    alpha, protected, level
        As for `np_roc`.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.plot_np_roc([0.05, 0.1, 0.5]).axes[0].get_title()
    'NP-ROC curve'
    """
    return plots.roc(np_roc(self, alpha, protected, level), level, ax)


def plot_np_tradeoff(
    self: LogitState,
    alpha: Mapping[Any, ArrayLike],
    weights: Weights = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Figure:
    """Draw `np_tradeoff`: the least objective as one or two limits vary.

    Parameters
    ----------
    alpha, weights, level
        As for `np_tradeoff`. One or two limits must be lists; with one, the band is drawn too.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.plot_np_tradeoff({0: [0.05, 0.1]}).axes[0].get_xlabel()
    'alpha[0]'
    """
    return plots.tradeoff(np_tradeoff(self, alpha, weights, level), level, ax)
