"""What ``get_margeff`` returns."""

from __future__ import annotations

import pandas as pd

from ...postestimation import margins
from ...report.document import Displayed, Report, Table
from ...report.renaming import Names
from ...report.tables import headed

_RATIO_NOTE = (
    "Each is a ratio of averaged predictions: at a level against its reference, at 1 against 0, "
    "or with a number raised by 1. Intervals and tests against 1 are on the log scale."
)


class MarginalEffects(Displayed):
    """Effects on what a model predicts, from ``get_margeff``.

    Attributes
    ----------
    margeff, margeff_se : pandas.Series
        The effects and their standard errors, named as the coefficients are. With
        ``scale="ratio"`` they are the risk ratios and theirs.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> results = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> results.get_margeff().margeff.index.tolist()
    ['x1', 'x2', 'x3']
    """

    _df: int | None = None  # for a pickle that lacks it

    def __init__(self, frame: pd.DataFrame, title: str, df: int | None = None) -> None:
        self._frame, self._title, self._df = frame, title, df
        self.margeff, self.margeff_se = frame["estimate"].copy(), frame["std_err"].copy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the effects, with intervals and tests of no effect.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        pandas.DataFrame
            ``estimate``, ``std_err``, ``lower``, ``upper``, ``z`` and ``pvalue``. A ratio's
            interval and test are made on the log scale.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.get_margeff().summary_frame()[["estimate", "lower", "upper"]].round(2)
            estimate  lower  upper
        x1      0.15   0.13   0.16
        x2      0.19   0.18   0.20
        x3      0.14   0.13   0.16
        """
        return margins.with_tests(self._frame, alpha, self._df)

    def summary(
        self, alpha: float = 0.05, *, digits: int | None = None, names: Names | None = None
    ) -> Report:
        """Report the effects.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        digits, names
            As for `Report`.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.get_margeff(scale="ratio").summary(digits=2).title
        'Risk ratios for P(true = 1), averaged over the rows'
        """
        table = Table("", headed(self.summary_frame(alpha), alpha, self._df))
        notes = [_RATIO_NOTE] if margins.holds_ratios(self._frame) else []
        return Report(self._title, [table], notes, digits=digits, names=names)
