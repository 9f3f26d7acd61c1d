"""A regression's estimating equations, with pseudo-outcomes z in place of the true class.

Since z_ik has the expectation of 1(row i is of class k), for any estimating function U

    Σ_i weight_i Σ_k z_ik U(θ; row i with its class set to k) = 0

targets the fit that the true values would give. This is augmented inverse-probability weighting,
and for a regression on a machine's labels it is known as design-based supervised learning (Egami,
Hinck, Stewart and Wei, arXiv:2306.04746). The sandwich sums over a row's copies.

With many terms the noise in z biases the root, as incidental parameters do. A linear model has an
exact correction, in `leverage`. In another with a misclassified regressor the estimate is then the
one-step estimator: one Newton step on these equations, from the fit to the outcome model's own
probabilities. That is linear in z, so its noise averages out.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from .._utils.linalg import Array
from .augmented import RESPONSE
from .core import Engine, Linearised, Values, deletion
from .inputs import GLMInputs
from .regression import Regression, Solution
from .validated.covariates import outer_fences
from .validated.leverage import Leverage
from .validated.source import ValidatedRows


@dataclass(frozen=True)
class RegressionEquations:
    """The equations for one set of pseudo-outcomes."""

    data: Regression  # its weights are not used
    engine: Engine
    has_many_terms: bool  # whether the outcome model leaves some columns out
    start: Array | None = None  # for Newton's method, in place of the plug-in fit

    @classmethod
    def of(cls, inputs: GLMInputs, engine: Engine) -> Self:
        """The equations of a model."""
        data = inputs.regression(engine.sample.weights[None])
        return cls(data, engine, len(inputs.spec.unbalanced) > 0)

    @property
    def is_one_step(self) -> bool:
        """Whether the estimate is the one-step estimator, and not the root."""
        data = self.data
        return self.has_many_terms and not (data.family.is_linear or data.copies.response_varies)

    def weighted(self, by_class: Array) -> Regression:
        """The regression whose copies have these shares of each row's weight."""
        return replace(self.data, weights=by_class * self.engine.sample.weights)

    @cached_property
    def _leverage(self) -> Leverage | None:
        copies, engine = self.data.copies, self.engine
        if not self.data.family.is_linear or not isinstance(engine, ValidatedRows):
            return None
        return Leverage(copies, engine.influence) if 0 < len(copies.fixed) < copies.width else None

    @cached_property
    def regression(self) -> Regression:
        """The weighted regression whose score equations these are."""
        correction = None if self._leverage is None else self._leverage.correction
        data = replace(self.weighted(self.engine.pseudo_outcomes), correction=correction)
        if not data.family.has_risk_sets or self._start is None:
            return data
        return data.family.stabilised(data, self.weighted(self.engine.posterior), self._start)

    @cached_property
    def _start(self) -> Array | None:
        """Starting values, if negative weights may give the objective more than one maximum."""
        if self.start is not None or self.data.family.is_linear or self.engine.is_exact:
            return self.start
        return None if self.plug_in is None or self.plug_in.divergent.any() else self.plug_in.coef

    @cached_property
    def plug_in(self) -> Solution | None:
        """The fit to the classes' posterior probabilities, whose weights are never negative."""
        return self.weighted(self.engine.posterior).fit()

    @cached_property
    def _one_step(self) -> Solution:
        assert self.plug_in is not None
        step = self.plug_in.bread @ self.regression.evaluate(self.plug_in.coef)[1]
        return replace(self.plug_in, coef=self.plug_in.coef + step)

    @cached_property
    def solution(self) -> Solution | None:
        """The estimate, if there is one."""
        if self.data.family.is_linear or self.engine.is_exact:
            return self.regression.fit()
        if self._start is None:
            return self.plug_in
        return self._one_step if self.is_one_step else self.regression.fit(self._start)

    @property
    def solved(self) -> Solution:
        """The estimate, once it is known to exist."""
        assert self.solution is not None
        return self.solution

    def _params(self, solution: Solution) -> tuple[Array, Array]:
        return self.data.family.params(self.data, solution.coef)

    @property
    def params(self) -> Array:
        """The user's parameters."""
        return self._params(self.solved)[0]

    @cached_property
    def _information(self) -> Array:
        """Minus the Hessian under the posterior's weights, with which no cluster's is negative."""
        return self.weighted(self.engine.posterior).evaluate(self.solved.coef)[2]

    def _deleted(self, rows: Array) -> Array:
        """`deletion` for a cluster. One that shares risk sets has no information of its own."""
        data = self.weighted(self.engine.posterior)
        whole, coef = self._information, self.solved.coef
        if data.family.has_risk_sets:
            rows = np.setdiff1d(np.arange(self.engine.sample.n_rows), rows)
        part = data.on(rows, data.weights[:, rows]).evaluate(coef)[2]
        remaining = part if data.family.has_risk_sets else whole - part
        return deletion(whole, remaining, self._params(self.solved)[1])

    @property
    def _linearised_at(self) -> Array:
        """The coefficients at which the influence function is taken."""
        return self.plug_in.coef if self.is_one_step and self.plug_in else self.solved.coef

    @cached_property
    def _is_outlier(self) -> Array | None:
        """The outlying rows, which only the validated rows' small-sample correction uses."""
        data = self.regression
        if data.copies.response_varies or not isinstance(self.engine, ValidatedRows):
            return None
        y = data.copies.table[RESPONSE]
        low, high = outer_fences(y, self.engine.sample.counts)
        return (y < low) | (y > high) | data.family.outliers(data, self._linearised_at)

    def linearised(self, contrasts: Array | None = None) -> Linearised:
        """`params` with their influence function, or the linear functions `contrasts` of them."""
        data, family, solved = self.regression, self.data.family, self.solved
        forms = np.eye(len(self.params)) if contrasts is None else contrasts
        bread = forms @ self._params(solved)[1] @ solved.bread
        coef = self._linearised_at
        extra = self._leverage.scores(*data.residual_coef(coef)) if self._leverage else None

        def refit(rows: Array, weights: Array, z: Array) -> tuple[Array, Values] | None:
            fit = data.on(rows, z * weights).fit(solved.coef)
            if fit is None or fit.divergent.any():
                return None
            params, jacobian = self._params(fit)
            return params - self.params, family.estfun(data, fit.coef, jacobian @ fit.bread)

        is_refitted = not (family.is_linear or family.has_risk_sets or self.is_one_step)
        return Linearised(
            forms @ self.params,
            family.estfun(data, coef, bread),
            rest=None if extra is None else lambda rows: bread @ extra(rows),
            n_coef=len(forms),
            refit=refit if is_refitted and contrasts is None else None,
            deleted=self._deleted if contrasts is None else None,
            is_outlier=self._is_outlier,
        )

    def second_order(self) -> Array:
        """How far the root is from the one-step estimator."""
        return self.params - self._params(self._one_step)[0]

    def replicate(self, engine: Engine, rows: Array) -> Array | None:
        """`params` in a bootstrap draw, or None if it has none."""
        drawn = replace(self, data=self.data.on(rows, engine.sample.weights[None]), engine=engine)
        if drawn.weighted(engine.posterior).estimable()[0].shape != self.data.to_user.shape:
            return None
        return None if drawn.solution is None or drawn.solved.divergent.any() else drawn.params
