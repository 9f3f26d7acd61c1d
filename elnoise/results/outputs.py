"""What the results' methods return."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import ELNoiseError, check_fraction
from ..core.arrays import Array
from ..diagnostics.goodness import Goodness
from ..diagnostics.identification import Check
from ..fitting import sensitivity
from ..inference import intervals, margins
from ..inference.averages import Distribution
from ..inference.ratio import Ratio
from ..report import plots
from ..report.document import Displayed, Report, Table, facts
from ..report.summaries import headed, verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class _Test(Displayed):
    """A statistic with its p-value."""

    def __init__(self, found: Ratio | Goodness) -> None:
        self.statistic, self.pvalue = float(found.statistic), float(found.pvalue)
        self.df, self.distribution = int(found.df), found.distribution

    def _report(self, title: str, hypothesis: str, notes: Sequence[str]) -> Report:
        row = {"statistic": [self.statistic], "df": [self.df], "p-value": [self.pvalue]}
        head = facts("", {"Hypothesis": hypothesis, "Reference": self.distribution})
        return Report(title, [head, Table("", pd.DataFrame(row, index=["result"]))], notes)


class ELTestResult(_Test):
    """An empirical likelihood ratio test, from ``el_test``.

    Attributes
    ----------
    statistic : float
        Twice the drop in the log empirical likelihood, less any penalty.
    pvalue : float
        From the reference named in `distribution`.
    df : int
        The number of restrictions; for a chi-bar-square, its largest degrees of freedom.
    distribution : str
        The reference, and what it is adjusted for.
    hypothesis : str
        What was tested.
    restricted : ELNoisyLogitResults or None
        The fit under the hypothesis; None if some rows are impossible under it.
    unrestricted : ELNoisyLogitResults
        The fit that it was compared with: the original, unless the test found a better maximum.
    n_failed : int
        Bootstrap replicates that found no finite maximum.
    """

    def __init__(self, found: Ratio, hypothesis: str, restricted: Any, unrestricted: Any) -> None:
        super().__init__(found)
        self.hypothesis, self.n_failed, self._notes = hypothesis, found.n_failed, found.notes
        self.restricted, self.unrestricted = restricted, unrestricted

    def summary(self) -> Report:
        """Return the test as a report."""
        lost = [f"{self.n_failed} replicates failed and were left out."] * bool(self.n_failed)
        return self._report(
            "Empirical likelihood ratio test", self.hypothesis, [*self._notes, *lost]
        )


class FitTestResult(_Test):
    """A goodness-of-fit test, from ``test_fit``.

    Attributes
    ----------
    statistic, pvalue : float
        The score statistic for further terms, and its p-value.
    df : int
        The number of further coefficients.
    distribution : str
        The reference, and what it is adjusted for.
    """

    def summary(self) -> Report:
        """Return the test as a report."""
        advice = (
            "The model misses part of the shape, and may be mistaking that for noise. Add squares, "
            "interactions or splines, and see whether the noise rates move."
        )
        hypothesis = "the formula's terms describe the log odds"
        return self._report("Goodness of fit", hypothesis, [advice] * (self.pvalue < 0.05))


class Diagnostics(Displayed):
    """Checks on a fit, from ``diagnostics``.

    Attributes
    ----------
    ok : bool
        Whether no check warns or fails.
    verdict : str
        The outcome in a few words.
    table : pandas.DataFrame
        One row a check: ``status`` (ok, note, warn or fail), ``value``, ``finding``, ``remedy``.
    """

    def __init__(self, checks: Sequence[Check]) -> None:
        self.verdict = verdict(checks)
        self.ok = self.verdict == "ok"
        self.table = pd.DataFrame(map(vars, checks)).set_index("name").rename_axis("check")

    def summary(self) -> Report:
        """Return the checks as a report, with the remedies as notes."""
        remedies = [f"{name}: {text}" for name, text in self.table["remedy"].items() if text]
        tables = [
            facts("", {"Verdict": self.verdict}),
            Table("", self.table[["status", "finding"]]),
        ]
        return Report("Diagnostics", tables, remedies)


class Prediction:
    """Predictions with their uncertainty, from ``get_prediction``.

    Attributes
    ----------
    predicted, se : pandas.DataFrame
        The predictions and their standard errors, rows × classes.
    """

    def __init__(self, predicted: pd.DataFrame, se: Array, is_probability: bool) -> None:
        self.predicted = predicted
        self.se = pd.DataFrame(se, index=predicted.index, columns=predicted.columns)
        self._columns = intervals.probability if is_probability else intervals.wald

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with intervals, which stay in [0, 1] for probabilities.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            One row for each input row. The columns have two levels: ``estimate``, ``std_err``,
            ``lower`` and ``upper``, then the class.
        """
        frame = self.predicted
        columns = self._columns(frame.to_numpy(), self.se.to_numpy(), alpha)
        names = pd.MultiIndex.from_product([intervals.COLUMNS, frame.columns])
        return pd.DataFrame(np.hstack(columns), index=frame.index, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the ``lower`` and ``upper`` parts of `summary_frame`."""
        return self.summary_frame(alpha)[["lower", "upper"]]


class MarginalEffects(Displayed):
    """Effects on the probabilities of the true classes, from ``get_margeff``.

    Attributes
    ----------
    margeff, margeff_se : pandas.Series
        The effects and their standard errors, named as the coefficients are.
    """

    def __init__(self, frame: pd.DataFrame, title: str) -> None:
        self._frame, self._title = frame, title
        self.margeff, self.margeff_se = frame["estimate"], frame["std_err"]

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate``, ``std_err``, ``lower``, ``upper``, ``z`` and ``pvalue``."""
        return margins.with_tests(self._frame, alpha)

    def summary(self, alpha: float = 0.05) -> Report:
        """Return the effects as a report, with intervals at level 1 − `alpha`."""
        return Report(self._title, [Table("", headed(self.summary_frame(alpha), alpha))])


class ClassDistribution(Displayed):
    """A variable's distribution within each true class, from ``class_distribution``.

    Each method returns ``estimate``, ``std_err``, ``lower`` and ``upper``, with intervals at level
    1 − `alpha`.
    """

    def __init__(self, found: Distribution, name: str, classes: pd.Index) -> None:
        self._found, self._name, self._classes = found, name, classes

    def mean(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, by class."""
        return intervals.table(self._classes, *self._found.mean(alpha))

    def cdf(self, points: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Return the share at or below each of `points`, by point and class."""
        points = np.ravel(points).astype(float)
        return self._long(self._found.cdf(points, alpha), points, "point")

    def quantile(self, q: Any = (0.25, 0.5, 0.75), alpha: float = 0.05) -> pd.DataFrame:
        """Return the quantiles at the levels `q`, by level and class."""
        levels = np.array([check_fraction("q", level) for level in np.ravel(q)])
        return self._long(self._found.quantile(levels, alpha), levels, "q")

    def _long(self, columns: Array, first: Array, name: str) -> pd.DataFrame:
        index = pd.MultiIndex.from_product([pd.Index(first, name=name), self._classes])
        return intervals.table(index, *columns)

    def summary(self) -> Report:
        """Return the means and quartiles as a report."""
        quartiles = self.quantile()["estimate"].to_numpy().reshape(3, -1).T
        frame = headed(self.mean(), 0.05).rename(columns={"estimate": "mean"})
        frame[["25%", "median", "75%"]] = quartiles
        return Report(f"Distribution of {self._name} by true class", [Table("", frame)])


class SensitivityFrame(pd.DataFrame):
    """The tidy frame that ``sensitivity`` returns: one row for each scenario and parameter.

    Its columns are ``scenario``, the assumed rates, ``parameter``, ``estimate``, ``std_err``,
    ``lower``, ``upper``, the scenario's EL ratio ``statistic`` and ``pvalue``, whether the data
    have ``rejected`` it, and its ``status``.
    """

    @property
    def _constructor(self) -> type[SensitivityFrame]:
        return SensitivityFrame

    def pooled(self, alpha: float = 0.05) -> pd.DataFrame:
        """Combine the scenarios, as probabilistic bias analysis does.

        Parameters
        ----------
        alpha : float
            One minus the level of the interval.

        Returns
        -------
        pandas.DataFrame
            For each parameter, the median and interval over both the scenarios, equally weighted,
            and sampling error. Rejected scenarios count too, unless you filter them out first.
        """
        return sensitivity.pooled(self, check_fraction("alpha", alpha))

    def plot_estimates(
        self, parameter: str | None = None, rate: str | None = None, ax: Axes | None = None
    ) -> Figure:
        """Plot a parameter's intervals against an assumed rate, marking the rejected scenarios.

        Parameters
        ----------
        parameter : str, optional
            A coefficient or proportion; by default the last class's proportion.
        rate : str, optional
            The horizontal axis; by default the assumed rate with the most values.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        rates = list(self.columns[1 : self.columns.get_loc("parameter")])
        parameter = parameter or self["parameter"].iloc[-1]
        rate = rate or max(rates, key=lambda name: self[name].nunique())
        part = self[self["parameter"] == parameter]
        if not len(part) or rate not in rates:
            raise ELNoiseError(f"Choose a value of the column 'parameter', and a rate in {rates}.")
        return plots.sensitivity(part, rate, parameter, ax)
