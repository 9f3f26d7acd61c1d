"""What ``sensitivity`` returns: a quantitative bias analysis."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from ..._utils.errors import ELNoiseError, check_fraction
from ...bias_analysis.scenarios import ANALYSIS, pooled, usable
from ...inference import intervals
from ...report import bias_analysis, plots
from ...report.document import Report
from ...report.renaming import Names
from ...report.tables import ODDS_RATIO, Table, checked_ratio, plural
from ...report.verdicts import headline, unless_ok
from ...specification.words import INTERVAL, SYMBOLS
from .report_frame import ReportFrame

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_BARS = 60  # more scenarios' intervals would overlap, and are drawn pooled


class _PooledFrame(ReportFrame):
    """The total error of a bias analysis, which reports itself beside the other analyses."""

    _metadata: ClassVar[list[str]] = [*ReportFrame._metadata, "_parts"]
    _parts: dict[str, Any] | None = None  # the arguments of `bias_analysis.tables`

    def summary(self, *, digits: int | None = None, names: Names | None = None) -> Report:
        """Return the bias analysis of the frame's parameters, or a changed frame as it is."""
        total = None if self._parts is None else self._parts["analyses"][bias_analysis.TOTAL]
        if self._parts is None or total is None or not self.equals(total.reindex(self.index)):
            return super().summary(digits=digits, names=names)
        tables, notes = bias_analysis.tables(list(self.index), **self._parts)
        return Report(self.title, tables, [*notes, *self.notes], digits=digits, names=names)


class SensitivityFrame(ReportFrame):
    """The tidy frame that ``sensitivity`` returns: one row for each scenario and parameter.

    Its columns are ``scenario``, the assumed rates, ``parameter``, ``estimate``, ``std_err``,
    ``lower``, ``upper``, the scenario's EL ratio ``statistic`` and ``pvalue``, whether that test
    has ``rejected`` it, its ``status``, the verdict of its ``diagnostics``, and ``unbounded``: the
    estimate or, for a share of 0, its one-step estimate without that bound. The test rests on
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

    def summary(
        self,
        *,
        exponentiate: bool = False,
        odds_ratios: bool = False,
        digits: int | None = None,
        names: Names | None = None,
    ) -> Report:
        """Return the scenarios, and then their estimates, as a report.

        Parameters
        ----------
        exponentiate, odds_ratios : bool
            Either shows the coefficients as odds, risk, rate or hazard ratios, as the model has.
        digits, names
            As for `Report`.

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
        own = ["parameter", *intervals.COLUMNS]
        if not {"scenario", *own} <= set(self.columns):
            return super().summary(digits=digits, names=names)
        rows, ratio = self._on_scale(exponentiate or odds_ratios)
        frame = rows._plain()
        scenarios = frame.drop(columns=[*own, "unbounded"], errors="ignore")
        scenarios = scenarios.drop_duplicates("scenario")
        if "pvalue" in scenarios and scenarios["pvalue"].isna().all():  # none was tested
            scenarios = scenarios.drop(columns=["statistic", "pvalue", "rejected"], errors="ignore")
        tables = [Table("Scenarios", scenarios.set_index("scenario"))]
        estimates = frame[["scenario", *own]].set_index(["scenario", "parameter"])
        if ratio:
            is_share = frame["parameter"].isin(self._shares()).to_numpy()
            ratios = intervals.as_odds_ratios(estimates[~is_share]).drop(columns="std_err")
            tables.append(Table(plural(ratio), ratios.rename(columns={"estimate": ratio.lower()})))
            tables.append(Table("Class proportions", estimates[is_share]))
        else:
            tables.append(Table("Estimates", estimates))
        return Report(self.title, tables, self.notes, digits=digits, names=names)

    def _fit_verdict(self) -> str:
        """Each scenario is a fit with its own checks, so this counts their verdicts."""
        if not {"scenario", "diagnostics"} <= set(self.columns):
            return ""
        verdicts = self.drop_duplicates("scenario")["diagnostics"].fillna("")
        counts = Counter(map(headline, filter(unless_ok, verdicts)))
        total = f"of {len(verdicts):,} scenarios"
        return "; ".join(f"{kind} in {counts[kind]:,} {total}" for kind in sorted(counts))

    def _on_scale(self, exponentiate: bool) -> tuple[SensitivityFrame, str]:
        """The rows to show, and the name of their ratios or "". A threshold has no ratio."""
        about = self.attrs.get(ANALYSIS, {})
        if not exponentiate:
            return self, ""
        rows = self[~self["parameter"].isin(about.get("ancillary", ()))]
        return rows, checked_ratio(about.get("ratio", ODDS_RATIO))

    def _rates(self) -> list[str]:
        """The columns of assumed rates."""
        return list(self.columns[1 : self.columns.get_loc("parameter")])

    def _shares(self) -> list[str]:
        """The parameters that are class proportions."""
        if ANALYSIS in self.attrs:
            return list(self.attrs[ANALYSIS]["shares"])
        # An old pickle does not say, but a share is never outside [0, 1].
        outside = ((self[["estimate", "lower", "upper"]] - 0.5).abs() > 0.5).any(axis=1)
        names = set(self["parameter"]) - set(self["parameter"][outside])
        return [name for name in names if name.startswith("w[") and not name.startswith("w[T.")]

    def _analyses(
        self, alpha: float, exponentiate: bool
    ) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """The conventional analysis, systematic error alone and total error, and notes on them."""
        facts, shares = self.attrs.get(ANALYSIS), self._shares()
        alpha = check_fraction("alpha", alpha)
        total, systematic, notes = pooled(pd.DataFrame(self), alpha, shares)
        analyses = {bias_analysis.SYSTEMATIC: systematic, bias_analysis.TOTAL: total}
        is_share = total.index.isin(shares)
        if facts is not None and set(total.index) <= set(facts["conventional"]):
            value, error = np.reshape([facts["conventional"][n] for n in total.index], (-1, 2)).T
            of_shares = intervals.share(value.clip(0, 1), error, facts["nobs"], alpha, facts["df"])
            of_coef = intervals.wald(value, error, alpha, facts["df"])
            naive = intervals.table(total.index, *np.where(is_share, of_shares, of_coef))
            analyses = {bias_analysis.CONVENTIONAL: naive} | analyses
        for frame in analyses.values() if exponentiate else ():
            frame.loc[~is_share] = intervals.as_odds_ratios(frame.loc[~is_share])
        return analyses, notes

    def pooled(
        self, alpha: float = 0.05, *, exponentiate: bool = False, odds_ratios: bool = False
    ) -> ReportFrame:
        """Combine the scenarios, as probabilistic bias analysis does.

        Parameters
        ----------
        alpha : float
            One minus the level of the interval.
        exponentiate, odds_ratios : bool
            Either gives the coefficients as the model's ratios. Class proportions stay as they are.

        Returns
        -------
        ReportFrame
            For each parameter, the median and interval of the total error: over both the
            scenarios, equally weighted, and sampling error. Rejected scenarios count too, unless
            you filter them out first. Its ``summary()`` and ``save()`` add the assumed rates, the
            conventional estimate, and the interval for systematic error alone.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.sensitivity({"T[1|1]": [0.85, 0.9]}).pooled().tail(2).round(2)
              estimate  std_err  lower  upper
        w[0]      0.51     0.02   0.48   0.54
        w[1]      0.49     0.02   0.46   0.52
        """
        shown, ratio = self._on_scale(exponentiate or odds_ratios)
        analyses, notes = shown._analyses(alpha, bool(ratio))
        title = "Estimates pooled over the assumed rates"
        frame = _PooledFrame(analyses[bias_analysis.TOTAL].copy(), title=title, notes=notes)
        frame.attrs = {key: self.attrs[key] for key in self.attrs.keys() & {SYMBOLS}}
        frame.attrs[INTERVAL] = f"{100 - 100 * alpha:.10g}% interval"
        if "scenario" in self:
            # One parameter has a row for each scenario, even in frames that were joined.
            rows = self[self["parameter"] == self["parameter"].value_counts().index[0]]
            frame._parts = {
                "analyses": analyses,
                "scenarios": pd.DataFrame(rows).drop(columns=["scenario"]),
                "about": self.attrs.get(ANALYSIS, {"shares": self._shares()}),
                "attrs": frame.attrs,
                "alpha": alpha,
                "odds_ratios": bool(ratio),
            }
        return frame

    def plot_estimates(
        self,
        parameter: str | None = None,
        rate: str | None = None,
        ax: Axes | None = None,
        *,
        exponentiate: bool = False,
        odds_ratios: bool = False,
        alpha: float = 0.05,
    ) -> Figure:
        """Plot a parameter over the scenarios.

        A grid is drawn as intervals against one assumed rate, in a series for each value of the
        others, with the rejected scenarios marked.
        Draws, or over 60 scenarios, are drawn as a histogram above the conventional interval and
        those of systematic and total error; given `rate`, as points against it.

        Parameters
        ----------
        parameter : str, optional
            A coefficient or proportion; by default the last class's proportion or, with
            `exponentiate`, the last coefficient.
        rate : str, optional
            The horizontal axis; for a grid, by default the assumed rate with the most values.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        exponentiate, odds_ratios : bool
            Either draws a coefficient as the model's ratio, on a log axis.
        alpha : float
            One minus the level of the pooled intervals.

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
        rows, ratio = self._on_scale(exponentiate or odds_ratios)
        rates, shares, names = self._rates(), self._shares(), rows["parameter"].unique().tolist()
        if parameter is None and names:
            parameter = ([n for n in names if ratio and n not in shares] or names)[-1]
        if parameter not in names or rate not in (None, *rates):
            raise ELNoiseError(f"Choose a value of the column 'parameter', and a rate in {rates}.")
        part = self[self["parameter"] == parameter]
        as_ratio = bool(ratio) and parameter not in shares
        name = f"{ratio.lower()} of {parameter}" if as_ratio else str(parameter)
        shown = intervals.as_odds_ratios(part) if as_ratio else part
        if len(part) <= _MAX_BARS and not self.attrs.get(ANALYSIS, {}).get("distributions"):
            rate = rate or max(rates, key=lambda name: self[name].nunique())
            others = [other for other in rates if other != rate]
            return plots.sensitivity(shown, [rate, *others], name, as_ratio, ax)
        if not len(usable(part)):
            raise ELNoiseError(f"No scenario estimates {parameter!r}: see the column 'status'.")
        analyses = {kind: own.iloc[0] for kind, own in part._analyses(alpha, as_ratio)[0].items()}
        return plots.bias_analysis(usable(shown), analyses, rate, name, as_ratio, 1 - alpha, ax)
