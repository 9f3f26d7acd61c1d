"""The interface through which every standard error of a fit is computed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._utils.errors import warn
from .._utils.linalg import Array
from ..specification.inputs import no_rows
from .accuracy import Measures
from .covariance.survey_design import standard_errors
from .estimates import ON_BOUND, LogitEstimates

Limits = dict[int, tuple[float, float]]  # by a variable's position in `Layout.variable_names`
# Row positions -> quantities × classes (or 1) × rows.
ClassValues = Callable[[Array], Array]
ClassMoments = Callable[[ClassValues], tuple[Array, Array]]  # as `Uncertainty.class_moments`
USUAL_ALPHA = 0.05


class Uncertainty:
    """What is known from a stored covariance. Each kind of fit adds what its rows can tell."""

    def __init__(
        self, estimates: LogitEstimates, saved: Mapping[float, Limits] | None = None
    ) -> None:
        self.estimates, self._limits = estimates, dict(saved or {})

    @property
    def is_cheap(self) -> bool:
        """Whether `cov` takes little time, so that it may be used without being asked for."""
        return self.estimates.cov is not None

    @property
    def cov(self) -> Array:
        """The covariance of the estimates' params and moments."""
        if self.estimates.cov is None:
            raise no_rows()
        return self.estimates.cov

    def of_estimates(self, jacobian: Any) -> Array:
        """The covariance of functions of the params and moments, by the delta method."""
        return jacobian @ (jacobian @ self.cov).T

    def std_errors(self, jacobian: Any) -> Array:
        """The standard errors alone, for many such functions."""
        return standard_errors(self.cov, jacobian)

    def of_coef(self, jacobian: Array) -> Array:
        """The covariance of functions of the leading params: the coefficients, say."""
        spare = len(self.estimates.params) + len(self.estimates.moments) - jacobian.shape[1]
        return self.of_estimates(np.pad(jacobian, [(0, 0), (0, spare)]))

    def on_active_bound(self, jacobian: Any) -> Array:
        """Which functions of the params and moments are fixed by an active inequality."""
        return np.zeros(jacobian.shape[0], dtype=bool)

    def limits(self, alpha: float) -> Limits:
        """The intervals that replace those made from a standard error."""
        if alpha not in self._limits:
            self._limits[alpha] = self._find_limits(alpha)
        return self._limits[alpha]

    def share_limits(self, alpha: float) -> Limits:
        """At least those of `limits` that belong to the class proportions and the intercepts."""
        return self.limits(alpha)

    def _find_limits(self, alpha: float) -> Limits:
        on_bound = np.flatnonzero(self.estimates.states == ON_BOUND).tolist()
        if on_bound:
            warn("Without the data, a rate on its bound has an interval only at alpha=0.05.")
        return dict.fromkeys(on_bound, (np.nan, np.nan))

    def of_means(self, values: Array, jacobian: Array) -> tuple[Array, Array]:
        """The weighted means of `values` (quantities × rows), and their covariance.

        `jacobian` is the means' derivative in the coefficients.
        """
        raise no_rows()

    def pseudo_outcomes(self) -> Array:
        """Classes × rows, whose weighted means estimate those of the true class's indicators."""
        raise no_rows()

    def class_moments(self, values: ClassValues) -> tuple[Array, Array]:
        """E[value × 1(true class = k)] as quantities × classes, and its covariance, flattened."""
        raise no_rows()

    def accuracy(self, measures: Measures, answers: Array, groups: Array) -> tuple[Array, Array]:
        """Subgroups × measures, and their covariance. `answers` are one label's rows of T."""
        raise no_rows()

    def allowing_for(self, columns: Array) -> Uncertainty:
        """The uncertainty once `columns` (columns × rows) are added as predictors of the class."""
        return self
