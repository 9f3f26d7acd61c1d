"""The results of a likelihood fit."""

from __future__ import annotations

import numpy as np

from .._errors import check_fraction
from ..aipw.study import Study
from ..core.arrays import Array
from ..core.parallel import one_thread
from ..design.scale import Scale
from ..fitting.aipw_call import planning_basis
from ..neyman_pearson.from_fit import Classification
from ..report.document import Report
from ..report.renaming import Names
from ..report.summaries import estimate_tables, fit_facts, fit_notes
from .figures import Plotted
from .planning import Planned
from .refits import Refitted
from .rows import Predicted
from .wald_tests import WaldTested


class ELNoisyLogitResults(Refitted, Planned, Plotted, Predicted, WaldTested):
    """A fitted logit for noisy labels, from `ELNoisyLogit.fit`.

    The names that it shares with statsmodels' results mean the same, so it can stand in
    ``summary_col`` and stargazer tables. Everything is labelled by the data's own classes.

    Attributes
    ----------
    model : ELNoisyLogit
        The model that was fitted.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.transition_matrix.to_numpy().round(2).tolist()
    [[0.88, 0.09], [0.12, 0.91]]
    """

    _kind = "results"
    _rule_basis = "The errors rest on the fitted model, so read its diagnostics."

    def _rule_builder(self, rng: np.random.Generator) -> Classification:
        return Classification(self._row_uncertainty, self._rows, rng)

    def _planning_basis(self) -> tuple[Study, Scale, Array, str]:
        self._for_inference()
        return planning_basis(self._inputs, self._sampling, self._predictor)

    @one_thread
    def summary(
        self,
        alpha: float = 0.05,
        *,
        odds_ratios: bool = False,
        digits: int | None = None,
        names: Names | None = None,
        full: bool = False,
    ) -> Report:
        """Report the fit, its verdict, the coefficients, the noise rates and the class proportions.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        odds_ratios : bool
            Show odds ratios, with their intervals and p-values, in place of log odds.
        digits : int, optional
            The decimals to show.
        names : dict, optional
            Names to show for the variables, as ``{"bmi": "Body mass index"}``.
        full : bool
            Cut no table, and compute the standard errors even where that is slow.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.summary(odds_ratios=True, digits=2, names={"x1": "Age"}).tables[1].index.tolist()
        ['Intercept', 'Age', 'x2', 'x3']
        """
        figures = self._figures(check_fraction("alpha", alpha), full)
        tables, cuts = estimate_tables(figures, odds_ratios, full)
        tables, notes = [fit_facts(figures, self.aic, self.bic), *tables], fit_notes(figures) + cuts
        return Report("Logit with noisy labels", tables, notes, digits=digits, names=names)
