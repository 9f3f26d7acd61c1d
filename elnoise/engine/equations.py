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

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from .._utils.linalg import Array
from .augmented import Copies, Regression, Solution
from .core import Linearised, Values
from .families.glm import Family
from .inputs import GLMInputs
from .validated.leverage import Leverage
from .validated.sample import ValidationSample
from .validated.source import ValidatedRows


def _effects(regression: Regression, solution: Solution) -> Values:
    """Each row's term in the user's coefficients, if it had each class."""
    bread = regression.to_user @ solution.bread
    return lambda rows: bread @ regression.scores(solution.coef, rows)


@dataclass(frozen=True)
class GLMEquations:
    """The equations for one set of pseudo-outcomes."""

    copies: Copies
    family: Family
    to_user: Array
    engine: ValidatedRows
    has_many_terms: bool  # whether the outcome model leaves some columns out

    @classmethod
    def of(cls, inputs: GLMInputs, engine: ValidatedRows) -> GLMEquations:
        """The equations."""
        spec = inputs.spec
        return cls(inputs.kept_copies, spec.family, spec.to_user, engine, len(spec.unbalanced) > 0)

    @property
    def is_one_step(self) -> bool:
        """Whether the estimate is the one-step estimator, and not the root."""
        return self.has_many_terms and not (self.family.is_linear or self.copies.response_varies)

    @property
    def sample(self) -> ValidationSample:
        """The labels, the validated classes and the sampling design."""
        return self.engine.sample

    def weighted(self, by_class: Array) -> Regression:
        """The regression whose copies have these shares of each row's weight."""
        return Regression(self.copies, self.family, self.to_user, by_class * self.sample.weights)

    @cached_property
    def _leverage(self) -> Leverage | None:
        applies = self.family.is_linear and 0 < len(self.copies.fixed) < self.copies.width
        return Leverage(self.copies, self.engine.influence) if applies else None

    @cached_property
    def regression(self) -> Regression:
        """The weighted GLM whose score equations these are."""
        correction = None if self._leverage is None else self._leverage.correction
        return replace(self.weighted(self.engine.pseudo_outcomes), correction=correction)

    @cached_property
    def plug_in(self) -> Solution | None:
        """The fit to the outcome model's probabilities, whose weights are never negative."""
        return self.weighted(self.engine.posterior).fit()

    @cached_property
    def _one_step(self) -> Solution:
        assert self.plug_in is not None
        step = self.plug_in.bread @ self.regression.evaluate(self.plug_in.coef)[1]
        return replace(self.plug_in, coef=self.plug_in.coef + step)

    @cached_property
    def solution(self) -> Solution | None:
        """The estimate, if there is one."""
        if self.family.is_linear or self.sample.is_complete:
            return self.regression.fit()
        if self.plug_in is None or self.plug_in.divergent.any():
            return self.plug_in
        return self._one_step if self.is_one_step else self.regression.fit(self.plug_in.coef)

    @property
    def solved(self) -> Solution:
        """The estimate, once it is known to exist."""
        assert self.solution is not None
        return self.solution

    @property
    def params(self) -> Array:
        """The user's coefficients."""
        return self.to_user @ self.solved.coef

    @property
    def _linearised(self) -> Solution:
        """The point at which the estimate's influence is taken."""
        return self.plug_in if self.is_one_step and self.plug_in else self.solved

    def linearised(self) -> Linearised:
        """`params` with their influence function."""
        coef, bread = self._linearised.coef, self.to_user @ self.solved.bread
        extra = self._leverage and self._leverage.scores(*self.regression.residual_coef(coef))

        def refit(rows: Array, weights: Array, z: Array) -> tuple[Array, Values] | None:
            fit = self.regression.on(rows, z * weights).fit(self.solved.coef)
            if fit is None or fit.divergent.any():
                return None
            return self.to_user @ fit.coef - self.params, _effects(self.regression, fit)

        size, is_linear = len(self.to_user), self.family.is_linear or self.is_one_step
        rest = None if extra is None else lambda rows: bread @ extra(rows)
        terms = _effects(self.regression, self._linearised)
        return Linearised(self.params, terms, None, rest, size, None if is_linear else refit)

    def second_order(self) -> Array:
        """How far the root is from the one-step estimator."""
        return self.params - self.to_user @ self._one_step.coef

    def replicate(self, engine: ValidatedRows, rows: Array) -> Array | None:
        """`params` in a bootstrap draw, or None if it has none."""
        drawn = replace(self, copies=self.copies.take(rows), engine=engine)
        if drawn.weighted(engine.posterior).estimable()[0].shape != self.to_user.shape:
            return None
        return None if drawn.solution is None or drawn.solved.divergent.any() else drawn.params
