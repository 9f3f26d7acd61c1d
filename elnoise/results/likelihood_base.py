"""What a likelihood fit holds beyond its estimates: the solver's view, and its fit statistics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.base.model import LikelihoodModel

from .._errors import ConvergenceWarning, ELNoiseError, warn
from ..core.arrays import Array
from ..design.inputs import Inputs
from ..diagnostics.added_columns import check_not_a_label, warn_if_errors_follow
from ..diagnostics.checks import Check, skipped
from ..diagnostics.verdict import FURTHER_NAME, first_checks, later_checks
from ..fitting.record import revive
from ..inference.estimates import Estimates
from ..inference.fit import Fit
from ..inference.labels import label_residuals, null_llf, row_posterior
from ..inference.likelihood_uncertainty import LikelihoodUncertainty
from ..inference.ranking import ranking_posterior
from ..inference.uncertainty import Uncertainty
from .base import BaseResults


class LikelihoodBase(BaseResults):
    """The state of a likelihood fit."""

    @classmethod
    def _of_fit(
        cls,
        model: LikelihoodModel,
        inputs: Inputs,
        fit: Fit,
        estimates: Estimates,
        checks: tuple[Check, ...],
    ) -> Self:
        results = cls(model, inputs, estimates, checks, fit.sampling)
        results._likelihood = LikelihoodUncertainty(estimates, lambda: fit)
        return results

    @cached_property
    def _likelihood(self) -> LikelihoodUncertainty:
        inputs, estimates, sampling = self._inputs, self._estimates, self._sampling
        return LikelihoodUncertainty(estimates, lambda: revive(inputs, estimates, sampling))

    def _uncertainty_from_rows(self) -> LikelihoodUncertainty:
        return self._likelihood

    @property
    def _fit(self) -> Fit:
        if self._estimates.tilt is not None:
            raise ELNoiseError(
                "A fit restricted by a hypothesis on w or on mean rates gives estimates and "
                "predictions only. Use the unrestricted fit for further inference."
            )
        return self._likelihood.fit

    def _for_inference(self) -> Fit:
        if not self.converged:
            warn("The fit did not converge, so this result is unreliable.", ConvergenceWarning)
        return self._fit

    @property
    def _row_uncertainty(self) -> LikelihoodUncertainty:
        self._for_inference()
        return self._likelihood

    def _allowing_for(self, columns: Array, variables: Sequence[tuple[str, Array]]) -> Uncertainty:
        own = self._row_uncertainty
        for name, values in variables:
            check_not_a_label(values, name, self._spec, self._rows)
        wider = own.allowing_for(columns)
        if wider is not own and isinstance(wider, LikelihoodUncertainty):
            warn_if_errors_follow(wider.fit, wider.estimates, self._rows)
        return wider

    def _ranking_posterior(self) -> Array:
        return ranking_posterior(self._spec, self._estimates, self._rows)

    def _state(self) -> dict[str, Any]:
        state = super()._state()
        if self._inputs.rows is not None and self._likelihood.at_hand:
            # A loaded fit then has the same errors to the last digit, on any machine.
            state["estimates"] = replace(self._estimates, cov=self._likelihood.held_cov)
        return state

    def _later_checks(self) -> tuple[Check, ...]:
        if self._estimates.tilt is not None:
            if any(item.name == FURTHER_NAME for item in self._checks):
                return ()
            return (skipped(FURTHER_NAME, "the fit is restricted by moments", "See the free fit."),)
        fit, done = self._fit, {item.name for item in self._checks}
        checks: tuple[Check, ...] = ()
        if "convergence" not in done:  # of a file of format 1, only the check of the starts is kept
            checks = tuple(
                c for c in first_checks(fit, self._estimates, self._rows) if c.name not in done
            )
        return checks + later_checks(fit, self._estimates, self._rows, self._checks + checks)

    @property
    def el_weights(self) -> pd.Series:
        """The mass that the reference class's distribution puts on each row."""
        masses = self._predictor.proba(self._rows.design)[self._layout.reference]
        for factor in (self._rows.weights, self._estimates.tilt):
            masses = masses if factor is None else masses * factor
        return pd.Series(masses / masses.sum(), index=self._rows.index)

    @property
    def drm_params(self) -> pd.DataFrame:
        """The density ratio model's parameters: as `coef`, with γ in the constant's row."""
        return self._by_term(self._quantities.drm(self._spec.constant))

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
        """The log-likelihood of the labels and of any `validation_counts`, without penalties."""
        return self._estimates.llf

    @property
    def profile_el(self) -> float:
        """The profile log empirical likelihood."""
        return self._estimates.profile_el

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

    @cached_property
    def llnull(self) -> float:
        """The log-likelihood with no covariates, and each label at its own frequencies."""
        return null_llf(self._spec, self._likelihood.fit)

    @property
    def llr(self) -> float:
        """Twice the gain of `llf` over `llnull`."""
        return 2 * (self.llf - self.llnull)

    @property
    def llr_pvalue(self) -> float:
        """The chi-square p-value of `llr` on `df_model`; only a guide if rates are estimated."""
        return float(special.chdtrc(self.df_model, max(self.llr, 0.0))) if self.df_model else np.nan

    @property
    def prsquared(self) -> float:
        """McFadden's pseudo-R², 1 − `llf` / `llnull`."""
        return 1 - self.llf / self.llnull

    def _per_row(self, values: Array, columns: pd.Index, single: int) -> pd.Series | pd.DataFrame:
        """A frame of `values` (columns × rows) or, with two classes, one column."""
        if len(values) == 2:
            return pd.Series(values[single], index=self._rows.index)
        return pd.DataFrame(values.T, index=self._rows.index, columns=columns)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The log odds of the true classes against the reference, as in statsmodels."""
        layout, linear = self._layout, self._predictor.linear(self._rows.design)
        values = self._per_row(linear, layout.class_index("true"), layout.others[0])
        return values if values.ndim == 1 else values.iloc[:, layout.others]

    @property
    def resid_response(self) -> pd.Series | pd.DataFrame:
        """Each observed label's indicator less its fitted probability."""
        has, chance = label_residuals(self._predictor, self._rows)
        return self._per_row(has - chance, self._layout.slot_index(), self._layout.others[0])

    @property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """`resid_response` over its standard deviation."""
        has, chance = label_residuals(self._predictor, self._rows)
        with np.errstate(divide="ignore", invalid="ignore"):  # a label that cannot occur
            values = (has - chance) / np.sqrt(chance * (1 - chance))
        return self._per_row(values, self._layout.slot_index(), self._layout.others[0])

    @property
    def resid_dev(self) -> pd.Series | pd.DataFrame:
        """The deviance residual of each observed label's indicator."""
        has, chance = label_residuals(self._predictor, self._rows)
        deviance = -2 * (special.xlogy(has, chance) + special.xlogy(1 - has, (1 - chance).clip(0)))
        values = np.sign(has - chance) * np.sqrt(np.abs(deviance))
        return self._per_row(values, self._layout.slot_index(), self._layout.others[0])

    @property
    def resid_generalized(self) -> pd.Series | pd.DataFrame:
        """Each true class's posterior less its probability: the score in its log odds."""
        values = row_posterior(self._predictor, self._rows) - self._predictor.proba(
            self._rows.design
        )
        return self._per_row(values, self._layout.class_index("true"), self._layout.others[0])
