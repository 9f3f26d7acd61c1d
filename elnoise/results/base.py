"""The results' estimates, standard errors and Wald tests."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._errors import ConvergenceWarning, ELNoiseError, warn
from ..core.arrays import Array
from ..core.parallel import one_thread
from ..design.predictor import Predictor
from ..design.spec import Rows, Spec
from ..design.statements import parse_contrast
from ..fitting.record import Outcome, revive
from ..inference import wald
from ..inference.averages import Averages
from ..inference.estimates import FREE, ON_BOUND
from ..inference.fit import Fitted
from ..inference.intervals import Tables
from ..inference.profile import profile_interval


class Estimated(LikelihoodModelResults):
    """The state of a results object, and what is read straight from it."""

    scale = 1.0
    _use_t = False

    def __init__(self, model: Any, outcome: Outcome, fitted: Fitted | None = None) -> None:
        # statsmodels' constructor only stores `params` and a covariance, which are computed here.
        self.model = model
        self._spec: Spec = model._inputs.spec
        self._layout = self._spec.layout
        self._outcome, self._estimates = outcome, outcome.estimates
        self._predictor = Predictor(self._layout, self._estimates.params)
        self._solved = fitted
        self._bound_intervals: dict[tuple[int, int, float], tuple[float, float]] = {}

    @property
    def _rows(self) -> Rows:
        return self.model._rows

    @property
    def _fitted(self) -> Fitted:
        if self._outcome.tilt is not None:
            raise ELNoiseError(
                "A fit restricted by a hypothesis on w or on mean rates gives estimates and "
                "predictions only. Use the unrestricted fit for further inference."
            )
        if self._solved is None:
            problem, scale = self.model._prepared
            self._solved = revive(self._spec, self._rows, problem, scale, self._outcome)
        return self._solved

    def _for_inference(self) -> Fitted:
        if not self.converged:
            warn("The fit did not converge, so this result is unreliable.", ConvergenceWarning)
        return self._fitted

    @property
    def _averages(self) -> Averages:
        return Averages(self._for_inference(), self._estimates)

    @cached_property
    def _tables(self) -> Tables:
        return Tables(self._spec, self._estimates, self._at_bound)

    def _point(self, variable: int) -> tuple[float, float]:
        """A variable's estimate and standard error, which is 0 unless it is free."""
        found = self._tables.derived.variables[variable]
        free = self._estimates.states[variable] == FREE
        return float(found.value), float(self._tables.errors(found.jacobian)) if free else 0.0

    def _at_bound(self, observed: int, true: int, alpha: float) -> tuple[float, float]:
        key = (int(observed), int(true), float(alpha))
        if key not in self._bound_intervals:
            if not self.converged or self._outcome.tilt is not None:
                return 0.0, 1.0
            if self.model._inputs.rows is None:
                warn("Without the data, a rate on its bound has an interval only at alpha=0.05.")
                return np.nan, np.nan
            variable = self._layout.n_params + key[0] * self._layout.n_classes + key[1]
            with one_thread:
                ends = profile_interval(self._fitted, variable, *self._point(variable), alpha)
            self._bound_intervals[key] = ends
        return self._bound_intervals[key]

    def _series(self, values: Array) -> pd.Series:
        return pd.Series(values, index=self._layout.param_names, copy=True)

    def _by_term(self, values: Array) -> pd.DataFrame:
        layout = self._layout
        table = values[: layout.n_coef].reshape(layout.n_classes - 1, -1).T
        classes = layout.class_index("true")[layout.others]
        return pd.DataFrame(table, index=layout.design.names, columns=classes, copy=True)

    def _square(self, values: Array) -> pd.DataFrame:
        rows, columns = map(self._layout.class_index, ("observed", "true"))
        return pd.DataFrame(values, index=rows, columns=columns, copy=True)

    @property
    def params(self) -> pd.Series:
        """The coefficients, then the off-diagonal rates or the noise formula's coefficients."""
        return self._series(self._estimates.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors: NaN for a rate on its bound, 0 for a fixed one."""
        return self._series(self._tables.bse)

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics against 0; NaN for rates, which need `el_test`."""
        return self._series(self._tables.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of `tvalues`."""
        values = self._series(2 * special.ndtr(-np.abs(self._tables.tvalues)))
        # stargazer gives NaN three stars and None none, and has no hook that works for every
        # order of imports. So it alone gets None.
        if sys._getframe(1).f_globals.get("__name__", "").startswith("stargazer."):
            return values.astype(object).where(values.notna(), None)
        return values

    @property
    def on_bound(self) -> pd.Series:
        """Whether each parameter is estimated on a bound."""
        return self._series(self._estimates.param_state == ON_BOUND)

    @property
    def classes(self) -> list[Any]:
        """The labels, in order."""
        return list(self._layout.classes)

    @property
    def coef(self) -> pd.DataFrame:
        """The logit's coefficients, terms × non-reference classes."""
        return self._by_term(self._estimates.params)

    @property
    def drm_params(self) -> pd.DataFrame:
        """The density ratio model's parameters: as `coef`, with γ in the constant's row."""
        return self._by_term(self._tables.derived.drm(self._spec.constant).value)

    @property
    def transition_matrix(self) -> pd.DataFrame:
        """P(observed label | true class): rows observed, columns true; columns sum to 1."""
        return self._square(self._tables.derived.transition.value)

    @property
    def confusion_matrix(self) -> pd.DataFrame:
        """P(true class | observed label): rows observed, columns true; rows sum to 1."""
        return self._square(self._tables.derived.confusion.value)

    @property
    def class_proportions(self) -> pd.Series:
        """The shares of the true classes."""
        shares = self._tables.derived.proportions.value
        return pd.Series(shares, index=self._layout.class_index("true"), copy=True)

    def _class_masses(self) -> Array:
        masses = self._predictor.proba(self._rows.design)
        for factor in (self._rows.weights, self._outcome.tilt):
            masses *= 1.0 if factor is None else factor
        return masses / masses.sum(axis=1, keepdims=True)

    @property
    def el_weights(self) -> pd.Series:
        """The mass that the reference class's distribution puts on each row."""
        return pd.Series(self._class_masses()[self._layout.reference], index=self._rows.index)

    @property
    def converged(self) -> bool:
        """Whether the fit reached a finite maximum."""
        return self._estimates.status == "converged"

    @property
    def mle_retvals(self) -> dict[str, Any]:
        """The solver's record.

        It holds ``converged``, ``status``, ``iterations``, ``history`` (the objective at each
        iteration), ``start_objectives`` and, for ``l2="cv"``, ``cv_path`` (rows of l2 and score).
        """
        return {
            "converged": self.converged,
            "status": self._estimates.status,
            **self._estimates.retvals,
        }

    @property
    def llf(self) -> float:
        """The log-likelihood of the observed labels given the covariates, without penalties."""
        return self._estimates.llf

    @property
    def profile_el(self) -> float:
        """The profile log empirical likelihood."""
        return self._estimates.profile_el

    @property
    def nobs(self) -> int:
        """The number of rows used, counting frequency weights."""
        return self._spec.nobs

    @property
    def df_model(self) -> int:
        """The number of free parameters, less the intercepts."""
        return self._estimates.n_free - (self._layout.n_classes - 1)

    @property
    def df_resid(self) -> int:
        """`nobs` less the number of free parameters."""
        return self.nobs - self._estimates.n_free

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the free parameters."""
        return -2 * self.llf + 2 * self._estimates.n_free

    @property
    def bic(self) -> float:
        """Schwarz's criterion, counting the free parameters."""
        return -2 * self.llf + float(np.log(self.nobs)) * self._estimates.n_free

    @property
    def l2(self) -> float:
        """The ridge that was used."""
        return self._estimates.l2

    @property
    def cov_type(self) -> str:
        """The kind of covariance."""
        return self._estimates.cov_type

    @property
    def cov_kwds(self) -> dict[str, Any]:
        """``n_groups``, ``n_boot`` and ``n_failed``, where they apply."""
        return dict(self._estimates.cov_info)

    @property
    def normalized_cov_params(self) -> Array:
        """`cov_params` as an array."""
        free = self._estimates.param_state == FREE
        return self._estimates.cov[: len(free), : len(free)] * np.outer(free, free)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance of `params`, with zeros for rates fixed or on a bound.

        With no arguments it is a labelled frame. The arguments are statsmodels'.
        """
        if args or kwargs:
            return super().cov_params(*args, **kwargs)
        names = self._layout.param_names
        return pd.DataFrame(self.normalized_cov_params, index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The ends, in columns 0 and 1. A rate's interval stays within [0, 1]; on a bound it
            is that of `conf_int_el`.
        """
        return self._tables.params(alpha)[["lower", "upper"]].set_axis([0, 1], axis=1)

    def summary_frame(self, part: str = "coef", alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate one group of estimates.

        Parameters
        ----------
        part : {"coef", "odds_ratios", "transition", "confusion", "proportions", "drm"}
            The group. Rows are named ``T[observed|true]``, ``M[true|observed]`` and ``w[class]``.
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``estimate``, ``std_err``, ``lower`` and ``upper``.
        """
        return self._tables.part(part, alpha)

    def t_test(self, r_matrix: Any) -> ContrastResults:
        """Test linear hypotheses one at a time, by z-tests.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            Statements as for `el_test`, or statsmodels' R or (R, q) on `params`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return wald.t_test(self._tables, parse_contrast(r_matrix, self._layout), self.df_resid)

    def wald_test(
        self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        r_matrix : str, list of str, array_like or tuple
            As for `t_test`.
        use_f : bool, optional
            Refer to the F distribution, not the chi-square.
        scalar : bool
            Accepted for statsmodels' sake; the statistic is always a number.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        found = parse_contrast(r_matrix, self._layout)
        return wald.wald_test(self._tables, found, self.df_resid if use_f else None)

    def f_test(self, r_matrix: Any) -> ContrastResults:
        """Return ``wald_test(r_matrix, use_f=True)``."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term of the formula, over all its columns in all the equations.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with a single coefficient.
        extra_constraints : list of (name, hypothesis), optional
            Further tests.
        combine_terms : list of str, optional
            For each, a joint test of the terms whose names contain it.
        scalar : bool
            Accepted for statsmodels' sake.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        extra, combine = extra_constraints or (), combine_terms or ()
        return wald.wald_test_terms(self._tables, skip_single, extra, combine)

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> None:
        """Refuse: statsmodels' version assumes one equation. Give the contrasts to `t_test`."""
        raise ELNoiseError("t_test_pairwise is not available. Give the contrasts to t_test.")
