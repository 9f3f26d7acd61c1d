"""What the results' methods return."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from .._errors import ELNoiseError, check_fraction
from ..core.arrays import Array
from ..diagnostics.checks import Check, passed, verdict
from ..diagnostics.goodness import Goodness
from ..fitting.scenarios import pooled
from ..inference import intervals
from ..inference.ratio import Ratio
from ..inference.uncertainty import USUAL_ALPHA
from ..report import plots
from ..report.document import Displayed, Report, Table, facts
from ..report.renaming import Names
from .exportable import ReportFrame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from .base import BaseResults


class _Test(Displayed):
    """A statistic with its p-value."""

    def __init__(self, test: Ratio | Goodness) -> None:
        self.statistic, self.pvalue = float(test.statistic), float(test.pvalue)
        self.df, self.distribution = int(test.df), test.distribution

    def _report(
        self, title: str, hypothesis: str, notes: Sequence[str], digits: int | None
    ) -> Report:
        row = {"statistic": [self.statistic], "df": [self.df], "p-value": [self.pvalue]}
        head = facts("", {"Hypothesis": hypothesis, "Reference": self.distribution})
        return Report(
            title, [head, Table("", pd.DataFrame(row, index=["result"]))], notes, digits=digits
        )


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

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.el_test("symmetric").restricted.params[["T[1|0]", "T[0|1]"]].round(2).tolist()
    [0.11, 0.11]
    """

    def __init__(
        self,
        test: Ratio,
        hypothesis: str,
        restricted: BaseResults | None,
        unrestricted: BaseResults,
    ) -> None:
        super().__init__(test)
        self.hypothesis, self.n_failed, self._notes = hypothesis, test.n_failed, test.notes
        self.restricted, self.unrestricted = restricted, unrestricted

    def summary(self, *, digits: int | None = None) -> Report:
        """Report the test.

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
        >>> res.el_test("symmetric").summary().tables[1].round(2)
                statistic  df  p-value
        result       1.88   1     0.17
        """
        lost = [f"{self.n_failed} replicates failed and were left out."] if self.n_failed else []
        return self._report(
            "Empirical likelihood ratio test", self.hypothesis, [*self._notes, *lost], digits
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

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> test = res.test_fit()
    >>> round(test.statistic, 1), test.df
    (3.2, 4)
    """

    _hypothesis = Goodness.hypothesis

    def __init__(self, test: Goodness) -> None:
        super().__init__(test)
        self._hypothesis = test.hypothesis

    def summary(self, *, digits: int | None = None) -> Report:
        """Report the test.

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
        >>> res.test_fit().summary().tables[1].round(2)
                statistic  df  p-value
        result       3.24   4     0.52
        """
        advice = (
            "The model misses part of the shape, and may be mistaking that for noise. Add squares, "
            "interactions or splines, and see whether the noise rates move."
        )
        is_of_shape = self._hypothesis == Goodness.hypothesis
        notes = [advice] if is_of_shape and self.pvalue < USUAL_ALPHA else []
        return self._report("Goodness of fit", self._hypothesis, notes, digits)


class Diagnostics(Displayed):
    """Checks on a fit, from ``diagnostics``.

    Attributes
    ----------
    ok : bool
        Whether no check warns or fails.
    verdict : str
        The outcome in a few words, naming any check that could not be run.
    table : pandas.DataFrame
        One row a check: ``status`` (ok, note, skipped, warn or fail), ``value``,
        ``finding``, ``remedy``.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> checks = res.diagnostics()
    >>> checks.ok, checks.table.loc["anchor rows", "status"]
    (True, 'ok')
    """

    def __init__(self, checks: Sequence[Check]) -> None:
        self.verdict, self.ok = verdict(checks), passed(checks)
        table = pd.DataFrame(
            map(vars, checks), columns=["name", "status", "value", "finding", "remedy"]
        )
        self.table = table.set_index("name").rename_axis("check")

    def summary(self) -> Report:
        """Report the checks, with the remedies as notes.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.diagnostics().summary().tables[1].loc["convergence", "finding"]
        'The fit converged to a finite maximum.'
        """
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

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.get_prediction({"x1": 1, "x2": 1, "x3": 0}).predicted[1].round(2).tolist()
    [0.71]
    """

    _df: int | None = None

    def __init__(
        self, predicted: pd.DataFrame, se: Array, is_probability: bool, df: int | None = None
    ) -> None:
        self.predicted, self._is_probability, self._df = predicted, is_probability, df
        self.se = pd.DataFrame(se, index=predicted.index, columns=predicted.columns)

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_columns" in state:  # format 1 pickled the function that makes the intervals
            state["_is_probability"] = state.pop("_columns") is intervals.probability
        vars(self).update(state)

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

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> frame = res.get_prediction({"x1": 1, "x2": 1, "x3": 0}).summary_frame()
        >>> frame.xs(1, axis=1, level=1).round(2)
           estimate  std_err  lower  upper
        0      0.71     0.04   0.63   0.78
        """
        frame, interval = (
            self.predicted,
            intervals.probability if self._is_probability else intervals.wald,
        )
        columns = interval(frame.to_numpy(), self.se.to_numpy(), alpha, self._df)
        parts = (pd.DataFrame(values, frame.index, frame.columns) for values in columns)
        return pd.concat(parts, axis=1, keys=intervals.COLUMNS)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute intervals for the predictions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The ``lower`` and ``upper`` parts of `summary_frame`.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> ends = res.get_prediction({"x1": 1, "x2": 1, "x3": 0}).conf_int()
        >>> ends.xs(1, axis=1, level=1).round(2)
           lower  upper
        0   0.63   0.78
        """
        return self.summary_frame(alpha)[["lower", "upper"]]


class SensitivityFrame(ReportFrame):
    """The tidy frame that ``sensitivity`` returns: one row for each scenario and parameter.

    Its columns are ``scenario``, the assumed rates, ``parameter``, ``estimate``, ``std_err``,
    ``lower``, ``upper``, the scenario's EL ratio ``statistic`` and ``pvalue``, whether that test
    has ``rejected`` it, its ``status``, the verdict of its ``diagnostics``, and ``unbounded``: the
    estimate or, for a share of 0, where beyond its bound the data would put it. The test rests on
    the model, and is made only if the fit with estimated rates passes its checks.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.sensitivity({"T[1|1]": 0.9})["parameter"].tolist()
    ['Intercept', 'x1', 'x2', 'x3', 'w[0]', 'w[1]']
    """

    title = "Sensitivity to the noise rates"
    _row_labels = ("scenario", "parameter")

    def summary(self, *, digits: int | None = None, names: Names | None = None) -> Report:
        """Return the scenarios, and then their estimates, as a report.

        Parameters
        ----------
        digits : int, optional
            The decimals to show.
        names : dict, optional
            Names to show for the variables, as for `Report`.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.sensitivity({"T[1|1]": 0.9}).summary(digits=2).title
        'Sensitivity to the noise rates'
        """
        frame, own = pd.DataFrame(self), ["parameter", *intervals.COLUMNS]
        if not {"scenario", *own} <= set(frame.columns):
            return super().summary(digits=digits, names=names)
        scenarios = frame.drop(columns=[*own, "unbounded"], errors="ignore").drop_duplicates(
            "scenario"
        )
        tables = {
            "Scenarios": scenarios.set_index("scenario"),
            "Estimates": frame[["scenario", *own]].set_index(["scenario", "parameter"]),
        }
        return Report(self.title, tables, self.notes, digits=digits, names=names)

    def pooled(self, alpha: float = 0.05) -> ReportFrame:
        """Combine the scenarios, as probabilistic bias analysis does.

        Parameters
        ----------
        alpha : float
            One minus the level of the interval.

        Returns
        -------
        ReportFrame
            For each parameter, the median and interval over both the scenarios, equally weighted,
            and sampling error. Rejected scenarios count too, unless you filter them out first.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.sensitivity({"T[1|1]": [0.85, 0.9]}).pooled().tail(2).round(2)
              estimate  std_err  lower  upper
        w[0]      0.51     0.02   0.48   0.54
        w[1]      0.49     0.02   0.46   0.52
        """
        frame = pooled(self, check_fraction("alpha", alpha))
        return ReportFrame(frame, title="Estimates pooled over the assumed rates")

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

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.sensitivity({"T[1|1]": [0.85, 0.9]}).plot_estimates("w[1]").axes[0].get_ylabel()
        'w[1]'
        """
        rates = list(self.columns[1 : self.columns.get_loc("parameter")])
        parameter = parameter or self["parameter"].iloc[-1]
        rate = rate or max(rates, key=lambda name: self[name].nunique())
        part = self[self["parameter"] == parameter]
        if not len(part) or rate not in rates:
            raise ELNoiseError(f"Choose a value of the column 'parameter', and a rate in {rates}.")
        return plots.sensitivity(part, rate, parameter, ax)
