"""The true classes' shares by subgroup, and a variable's distribution within each class."""

from __future__ import annotations

import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._utils.errors import DataError, ELNoiseError, check_fraction
from ..._utils.limits import MAX_POINTS, check_limit
from ..._utils.linalg import Array
from ..._utils.parallel import one_thread
from ..._utils.types import Data, PerRow
from ...data import frames
from ...engine.validated.source import ValidatedRows
from ...inference import intervals
from ...postestimation.class_distributions import WithinClasses, subgroup_shares
from ...postestimation.subgroups import Subgroups, subgroup_table
from ...report.document import Displayed, Report, Table
from ...report.tables import headed
from ...saving import old_names
from ...saving.files import restore
from ...specification.words import at_level
from ..base import BaseResults
from ..logit_state import LogitState
from ..outputs.report_frame import ReportFrame


class ClassDistribution(Displayed):
    """A variable's distribution within each true class, from ``class_distribution``.

    Each method returns ``estimate``, ``std_err``, ``lower`` and ``upper``, with intervals at level
    1 − `alpha`.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.class_distribution("x1").mean()["estimate"].round(2).to_dict()
    {0: 0.05, 1: 1.11}
    """

    @one_thread
    def __init__(self, results: LogitState, values: Array, name: str, in_formula: bool) -> None:
        self._arguments = copy.copy(results), values, name, in_formula
        uncertainty = results._row_uncertainty
        wider = uncertainty if in_formula else results._allowing_for(values[None], [(name, values)])
        self._name, self._classes = name, results._layout.class_index("true")
        self._within = WithinClasses(wider, values, results._rows.weights, results._df)
        self._is_refitted = wider is not uncertainty

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments

    def _fit_verdict(self) -> str | None:
        return self._arguments[0]._fit_verdict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        old = state["_found"]  # only format 1 pickled a state
        results = restore("results", old_names.results_inside(old))
        vars(self).update(vars(type(self)(results, old.values, state["_name"], True)))

    def mean(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the mean in each class.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            By class.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.class_distribution("x1").mean()["std_err"].round(2).to_dict()
        {0: 0.05, 1: 0.05}
        """
        return intervals.table(self._classes, *self._within.mean(alpha))

    def cdf(self, points: ArrayLike, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the share of each class at or below some values.

        Parameters
        ----------
        points : array_like
            The values.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            By point and class.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.class_distribution("x1").cdf([0])["estimate"].round(2).tolist()
        [0.49, 0.21]
        """
        check_limit("points", np.size(points), MAX_POINTS)
        points = frames.numbers(pd.Series(np.ravel(points)), "points")
        if not len(points) or np.isnan(points).any():
            raise ELNoiseError("points must be one or more numbers, with none missing.")
        return self._long(self._within.cdf(points, alpha), points, "point")

    def quantile(self, q: ArrayLike = (0.25, 0.5, 0.75), alpha: float = 0.05) -> pd.DataFrame:
        """Estimate quantiles in each class.

        Parameters
        ----------
        q : array_like
            The levels, between 0 and 1.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            By level and class.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.class_distribution("x1").quantile(0.5)["estimate"].round(1).tolist()
        [0.0, 1.1]
        """
        check_limit("quantiles", np.size(q), MAX_POINTS)
        if not np.size(q):
            raise ELNoiseError("q is empty. Give one or more levels, such as 0.5.")
        levels = np.array([check_fraction("q", level) for level in np.ravel(q)])
        return self._long(self._within.quantile(levels, alpha), levels, "q")

    def _long(self, columns: Array, first: Array, name: str) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([pd.Index(first, name=name), self._classes])
        return intervals.table(index, *columns)

    def summary(self, *, digits: int | None = None) -> Report:
        """Report the means and quartiles.

        Parameters
        ----------
        digits : int, optional
            The decimals to show.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.class_distribution("x1").summary(digits=2).title
        'Distribution of x1 by true class'
        """
        quartiles = self.quantile()["estimate"].to_numpy().reshape(3, -1).T
        frame = headed(self.mean(), 0.05).rename(columns={"estimate": "mean"})
        frame[["25%", "median", "75%"]] = quartiles
        refitted = f"The formula lacks {self._name}, so the model was refitted with it added."
        notes = [refitted] if self._is_refitted else []
        title = f"Distribution of {self._name} by true class"
        return Report(title, [Table("", frame)], notes, digits=digits)


def class_distribution(self: LogitState, covariate: PerRow) -> ClassDistribution:
    """Estimate a covariate's distribution within each true class.

    Parameters
    ----------
    covariate : str or array_like
        A numeric column of the data or of the design, or one value for each row. If the
        formula lacks it, a likelihood is refitted with it added, since it may say more about
        the class than the covariates do.

    Returns
    -------
    ClassDistribution

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.class_distribution("x1").mean()["estimate"].round(2).tolist()
    [0.05, 1.11]
    """
    values = frames.numbers(self._inputs.column(covariate, "covariate"), "The covariate")
    if not np.isfinite(values).all():
        raise DataError("The covariate is missing or infinite in some rows of the fit.")
    name = covariate if isinstance(covariate, str) else getattr(covariate, "name", None)
    is_known = isinstance(covariate, str) and covariate in self._rows.columns
    return ClassDistribution(self, values, str(name or "the values"), is_known)


@one_thread
def get_proportions(
    self: BaseResults,
    by: PerRow | list[str] | Data | None = None,
    alpha: float = 0.05,
    *,
    contrast: str | None = None,
) -> ReportFrame:
    """Estimate each true class's share, in all the rows or in each subgroup.

    Parameters
    ----------
    by : str, list, array_like or data frame, optional
        Columns, or one value for each row, that define the subgroups. A row where one is
        missing is in none. If the formula lacks them, a likelihood is refitted with them added.
    alpha : float
        One minus the confidence level.
    contrast : {"difference", "ratio"}, optional
        Compare each subgroup with the first. This adds the columns ``pvalue`` and ``joint_pvalue``,
        which is of Wald's test that all the subgroups are alike.

    Returns
    -------
    ReportFrame
        ``estimate``, ``std_err``, ``lower`` and ``upper``, by subgroup and true class. With
        clusters, a subgroup has its own degrees of freedom: its clusters less its strata. One that
        has none gets NaN, with a warning.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> res.get_proportions(by=data["x1"] > 0)["estimate"].round(2).tolist()
    [0.71, 0.29, 0.41, 0.59]
    """
    classes = self._labels.class_index("true")
    if by is None and contrast is None:
        frame = self.summary_frame("proportions", alpha).set_axis(classes)
        return ReportFrame(at_level(frame, alpha), title="Class proportions")
    groups = Subgroups.of(by, len(self._rows.labels), self._inputs.column)
    engine, counts = getattr(self, "_engine", None), self._rows.counts

    def interval(value: Array, error: Array, rows: Array, df: int | None) -> intervals.Columns:
        size = np.array(len(rows) if counts is None else counts[rows].sum())
        own = intervals.share(value, error, size, alpha, df)
        return engine.narrowed(rows, own, alpha) if isinstance(engine, ValidatedRows) else own

    shares, design = partial(subgroup_shares, self._class_moments(groups)), self._sampling
    frame, notes = subgroup_table(shares, groups, classes, interval, contrast, alpha, design)
    return ReportFrame(at_level(frame, alpha), title="Class proportions by subgroup", notes=notes)
