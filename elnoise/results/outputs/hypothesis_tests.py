"""What the tests return."""

from __future__ import annotations

from typing import Any

import pandas as pd
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ...diagnostics.score_test import Goodness
from ...inference.ratio_tests.el_ratio import Ratio
from ...inference.uncertainty import USUAL_ALPHA
from ...report.document import Displayed, Report, Table, facts
from ...report.verdicts import CarriesVerdict, with_verdict


class _Test(Displayed):
    """A statistic with its p-value."""

    _title: str
    _hypothesis: str

    def __init__(self, test: Ratio | Goodness) -> None:
        self.statistic, self.pvalue = float(test.statistic), float(test.pvalue)
        self.df, self.distribution = int(test.df), test.distribution

    def _remarks(self) -> list[str]:
        raise NotImplementedError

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
        row = {"statistic": [self.statistic], "df": [self.df], "p-value": [self.pvalue]}
        head = facts("", {"Hypothesis": self._hypothesis, "Reference": self.distribution})
        tables = [head, Table("", pd.DataFrame(row, index=["result"]))]
        return Report(self._title, tables, self._remarks(), digits=digits)


class ELTestResult(_Test):
    """An empirical likelihood ratio test, from ``el_test``.

    Attributes
    ----------
    statistic : float
        Twice the drop in the log empirical likelihood, less any penalty.
    pvalue : float
        From the null distribution named in `distribution`.
    df : int
        The number of restrictions; for a chi-bar-square, its largest degrees of freedom.
    distribution : str
        The null distribution, and what it is adjusted for.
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

    _title = "Empirical likelihood ratio test"

    def __init__(
        self,
        test: Ratio,
        hypothesis: str,
        restricted: LikelihoodModelResults | None,
        unrestricted: LikelihoodModelResults,
    ) -> None:
        super().__init__(test)
        self.hypothesis, self.n_failed, self._notes = hypothesis, test.n_failed, test.notes
        self.restricted, self.unrestricted = restricted, unrestricted

    def _remarks(self) -> list[str]:
        lost = [f"{self.n_failed} replicates failed and were left out."] if self.n_failed else []
        return [*self._notes, *lost]

    @property
    def _hypothesis(self) -> str:  # type: ignore[override]
        return self.hypothesis


class FitTestResult(_Test):
    """A goodness-of-fit test, from ``test_fit``.

    Attributes
    ----------
    statistic, pvalue : float
        The score statistic for further terms, and its p-value.
    df : int
        The number of further coefficients.
    distribution : str
        The null distribution, and what it is adjusted for.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> test = res.test_fit()
    >>> round(test.statistic, 1), test.df
    (3.2, 4)
    """

    _title, _hypothesis = "Goodness of fit", Goodness.hypothesis

    def __init__(self, test: Goodness) -> None:
        super().__init__(test)
        self._hypothesis = test.hypothesis

    def _remarks(self) -> list[str]:
        advice = (
            "The logit is misspecified, and the fit may be mistaking that for noise. Add squares, "
            "interactions or splines, and see whether the noise rates move."
        )
        is_of_shape = self._hypothesis == Goodness.hypothesis
        return [advice] if is_of_shape and self.pvalue < USUAL_ALPHA else []


class _Contrast(ContrastResults, CarriesVerdict):
    """statsmodels' Wald test, shown with the verdict of a fit that is not ok."""

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        shown = super().summary(*args, **kwargs)
        if isinstance(shown, str):
            return f"{self._verdict_line()}\n{shown}"
        shown.title = ". ".join(filter(None, [shown.title, self._verdict_line()]))
        return shown


class _Terms(WaldTestResults, CarriesVerdict):
    """statsmodels' tests of terms, shown with the verdict of a fit that is not ok."""

    def __str__(self) -> str:
        return f"{self._verdict_line()}\n{super().__str__()}"


@with_verdict.register(ContrastResults | WaldTestResults)
def _(test: Any, verdict: str) -> Any:
    if verdict:
        test.__class__ = _Contrast if isinstance(test, ContrastResults) else _Terms
        test._verdict = verdict
    return test
