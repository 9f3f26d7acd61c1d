"""The empirical likelihood proper: row masses q that make given moments average to zero.

It maximises llf + Σ log(n q_i) subject to Σ q_i u_i(θ) = 0, with q profiled out through its
multipliers: n q_i = 1 / (1 + λ·u_i).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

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

    @cached_property
    def _levers(self) -> Array:
        """The free intercepts that move the moments: of the classes for w, of the cells for T."""
        problem, size = self.problem, len(self.problem.region.interior)
        of_rates = (self.terms != self.terms[:, :1]).any(axis=(1, 2))
        levers = np.zeros(size, dtype=bool)
        # Emptying a class would also zero the moment of its rate, so leave the classes alone.
        levers[: problem.n_coef : problem.sample.n_columns] = not of_rates.all()
        levers[problem.n_coef :: problem.noise.size // len(problem.noise.cells)] = of_rates.any()
        region = problem.region
        return levers & ~(region.equal + region.above).matrix.any(axis=0)

    def _totals(self, theta: Array) -> tuple[Array, Array]:
        return self.problem.moments(theta, self.terms).total(self.problem.sample)

    def _shifted(self, theta: Array, target: Array | float, turns: int) -> Array:
        """`theta` with its intercepts moved until the moments' plain totals reach `target`."""
        theta = theta.copy()
        for _ in range(turns):
            total, jacobian = self._totals(theta)
            if np.abs(total - target).max() < 1e-11 * self.problem.sample.total:
                break
            step = np.linalg.lstsq(jacobian[:, self._levers], total - target, rcond=1e-10)[0]
            theta[self._levers] -= step / np.abs(step).max(initial=1.0)
        return theta

    def _straighten(self, theta: Array, point: Array) -> Array:
        """Correct a step so that the moments change linearly along it.

        Where u hardly varies between rows, the objective is a narrow, curved ridge, and a
        straight step would fall off it.
        """
        total, jacobian = self._totals(theta)
        return self._shifted(point, total + jacobian @ (point - theta), 4)

    def climb(self, start: Array) -> Solution:
        """The maximum nearest to `start`."""
        start = self.problem.region.inside(start)
        lifted = np.where(self._levers, np.maximum(start, -10.0), start)
        starts = (start, self._shifted(lifted, 0.0, 60))
        best = max(starts, key=lambda point: self.objective(point, False).value)
        found = maximise(
            self.objective, best, self.problem.region, tol=1e-9, maxiter=60, bend=self._straighten
        )
        return self.problem.judged(found)
