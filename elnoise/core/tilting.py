"""The empirical likelihood proper: row masses q that make given moments average to zero.

It maximises llf + Σ log(n q_i) subject to Σ q_i u_i(θ) = 0, with q profiled out through its
multipliers: n q_i = 1 / (1 + λ·u_i).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .arrays import Array, inverse_root
from .likelihood import Evaluation, value_only
from .moments import Moments
from .newton import Solution, maximise
from .problem import Problem
from .region import Region

# A ridge on the multipliers, per row. It keeps them defined when u is the same in every row.
_STEADY = 1e-12


@dataclass(frozen=True)
class Tilt:
    """The row masses at one value of the parameters."""

    value: float  # Σ log(n q_i)
    factor: Array  # n q_i
    multipliers: Array
    spread: Array  # the curvature in the multipliers


@dataclass(frozen=True)
class TiltedProblem:
    """A problem with moment constraints, given as an array of `Moments` terms."""

    problem: Problem
    terms: Array

    def tilt(self, theta: Array) -> Tilt:
        """Solve for the masses."""
        sample = self.problem.sample
        values = sample.gather(Moments(theta, self.problem.noise, self.terms).rows)
        weights = sample.row_weights
        steady = _STEADY * sample.total

        def dual(multipliers: Array, _: bool) -> Evaluation:
            level = 1 + multipliers @ values
            if level.min() <= 0:
                return value_only(-np.inf)
            scaled = values / level
            return Evaluation(
                weights @ np.log(level) - steady * multipliers @ multipliers / 2,
                scaled @ weights - steady * multipliers,
                -(scaled * weights) @ scaled.T - steady * np.eye(len(values)),
            )

        origin = np.zeros(len(values))
        found = maximise(dual, origin, Region.everywhere(len(values)), maxiter=60)
        return Tilt(-found.at.value, 1 / (1 + found.theta @ values), found.theta, -found.at.hessian)

    def objective(self, theta: Array, derivatives: bool = True) -> Evaluation:
        """The profile objective. Its Hessian leaves out terms that vanish with the multipliers."""
        at = self.problem.objective(theta, derivatives)
        if not np.isfinite(at.value):
            return at
        tilt = self.tilt(theta)
        if not derivatives:
            return value_only(at.value + tilt.value, at.llf)
        moments = Moments(theta, self.problem.noise, self.terms)
        _, jacobian = moments.total(self.problem.sample, tilt.factor)
        bend = inverse_root(tilt.spread).T @ moments.total(self.problem.sample, tilt.factor**2)[1]
        gradient = at.gradient - tilt.multipliers @ jacobian
        return Evaluation(at.value + tilt.value, gradient, at.hessian - bend.T @ bend, at.llf)

    def _balanced(self, theta: Array) -> Array:
        """Shift the intercepts until the moments average to zero with equal masses."""
        problem, theta = self.problem, theta.copy()
        intercepts = np.arange(0, problem.n_coef, problem.sample.n_columns)
        of_rates = (self.terms != self.terms[:, :1]).any(axis=(1, 2))
        if of_rates.any():  # move the rates: emptying the class would also zero these moments
            width = problem.noise.size // len(problem.noise.cells)
            cells = np.arange(problem.n_coef, len(theta), width)
            theta[cells] = np.maximum(theta[cells], -10.0)
            intercepts = cells if of_rates.all() else np.append(intercepts, cells)
        for _ in range(60):
            total, jacobian = Moments(theta, problem.noise, self.terms).total(problem.sample)
            if np.abs(total).max() < 1e-9 * problem.sample.total:
                break
            step = np.linalg.lstsq(jacobian[:, intercepts], total, rcond=1e-10)[0]
            theta[intercepts] -= step / max(1.0, np.abs(step).max())
        return theta

    def climb(self, start: Array) -> Solution:
        """The maximum nearest to `start`."""
        starts = [self.problem.region.inside(point) for point in (start, self._balanced(start))]
        best = max(starts, key=lambda point: self.objective(point, False).value)
        return self.problem.climb(best, tol=1e-9, objective=self.objective)
