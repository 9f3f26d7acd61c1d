"""The empirical likelihood proper: row probabilities q that make given moments average to zero.

It maximises llf + Σ log(n q_i) subject to Σ q_i u_i(θ) = 0, with q profiled out through its
multipliers: n q_i = 1 / (1 + λ·u_i).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import Array, inverse_root
from ...likelihood.loglike import Evaluation, Order, value_only
from ...likelihood.moments import Moments
from ...optimize.newton import Solution, maximise
from ...optimize.polyhedron import Region
from ...optimize.problem import Problem

# A ridge on the multipliers, per row. It keeps them defined when u is the same in every row.
_DUAL_RIDGE = 1e-12
_MAXITER = 60  # ample for the multipliers, the intercepts and θ, which are nearly quadratic
_TOLERANCE = 1e-9  # on Newton's decrement; loose, because the Hessian is approximate
_MOMENT_TOL = 1e-11  # per row: a moment this near its target has reached it
_RANK_TOL = 1e-10  # relative singular value under which an intercept moves no moment
_MIN_INTERCEPT = -10.0  # an intercept below this has too little slope for Newton to lift it
_CORRECTION_STEPS = 4  # Newton steps in a second-order correction, which starts close to its target


@dataclass(frozen=True)
class Tilt:
    """The empirical likelihood's row probabilities q at one value of the parameters."""

    value: float  # Σ log(n q_i)
    factor: Array  # n q_i
    multipliers: Array
    information: Array  # the dual's negative Hessian in the multipliers


def solve_dual(values: Array, weights: Array) -> Tilt:
    """Owen's dual problem: maximise Σ weight log(1 + λ·u) for `values` u, moments × rows."""
    ridge = _DUAL_RIDGE * weights.sum()

    def dual(multipliers: Array, _: Order) -> Evaluation:
        denominator = 1 + multipliers @ values
        if denominator.min() <= 0:
            return value_only(-np.inf)
        scaled = values / denominator
        return Evaluation(
            weights @ np.log(denominator) - ridge * multipliers @ multipliers / 2,
            scaled @ weights - ridge * multipliers,
            -(scaled * weights) @ scaled.T - ridge * np.eye(len(values)),
        )

    origin = np.zeros(len(values))
    masses = maximise(dual, origin, Region.everywhere(len(values)), maxiter=_MAXITER)
    return Tilt(-masses.at.value, 1 / (1 + masses.theta @ values), masses.theta, -masses.at.hessian)


@dataclass(frozen=True)
class TiltedProblem:
    """A problem with moment constraints, given as an array of `Moments` terms."""

    problem: Problem
    terms: Array

    def tilt(self, theta: Array) -> Tilt:
        """Solve Owen's dual problem for the row probabilities at `theta`."""
        sample = self.problem.sample
        values = sample.gather(Moments(theta, self.problem.noise, self.terms).rows)
        return solve_dual(values, sample.row_weights)

    def objective(self, theta: Array, order: Order) -> Evaluation:
        """The profile objective. Its Hessian leaves out terms that vanish with the multipliers."""
        at = self.problem.objective(theta, order)
        if not np.isfinite(at.value):
            return at
        tilt = self.tilt(theta)
        if order == Order.VALUE:
            return value_only(at.value + tilt.value, at.llf)
        moments = Moments(theta, self.problem.noise, self.terms)
        _, jacobian = moments.total(self.problem.sample, tilt.factor)
        _, cross = moments.total(self.problem.sample, tilt.factor**2)
        root = inverse_root(tilt.information).T @ cross
        gradient = at.gradient - tilt.multipliers @ jacobian
        return Evaluation(at.value + tilt.value, gradient, at.hessian - root.T @ root, at.llf)

    @cached_property
    def _intercepts(self) -> Array:
        """A mask of the free intercepts that move the moments: the logit's for w, T's for T."""
        problem, size = self.problem, len(self.problem.region.interior)
        of_rates = (self.terms != self.terms[:, :1]).any(axis=(1, 2))
        intercepts = np.zeros(size, dtype=bool)
        # Emptying a class would also zero the moment of its rate, so leave the classes alone.
        intercepts[: problem.n_coef : problem.sample.n_columns] = not of_rates.all()
        per_cell = problem.noise.size // len(problem.noise.cells)
        intercepts[problem.n_coef :: per_cell] = of_rates.any()
        region = problem.region
        return intercepts & ~(region.equal + region.above).matrix.any(axis=0)

    def _totals(self, theta: Array) -> tuple[Array, Array]:
        return self.problem.moments(theta, self.terms).total(self.problem.sample)

    def _match_moments(self, theta: Array, target: Array | float, n_steps: int) -> Array:
        """Move the intercepts by Newton's method until the untilted moments sum to `target`."""
        theta = theta.copy()
        for _ in range(n_steps):
            total, jacobian = self._totals(theta)
            if np.abs(total - target).max() < _MOMENT_TOL * self.problem.sample.total:
                break
            slopes = jacobian[:, self._intercepts]
            step = np.linalg.lstsq(slopes, total - target, rcond=_RANK_TOL)[0]
            theta[self._intercepts] -= step / np.abs(step).max(initial=1.0)
        return theta

    def _second_order_correction(self, theta: Array, point: Array) -> Array:
        """Correct a step so that the moments change linearly along it.

        This is SQP's second-order correction. Where u hardly varies between rows, the objective is
        a narrow, curved ridge, and a straight step would leave it.
        """
        total, jacobian = self._totals(theta)
        return self._match_moments(point, total + jacobian @ (point - theta), _CORRECTION_STEPS)

    def maximise(self, start: Array) -> Solution:
        """The maximum nearest to `start`."""
        start = self.problem.region.inside(start)
        raised = np.where(self._intercepts, np.maximum(start, _MIN_INTERCEPT), start)
        starts = (start, self._match_moments(raised, 0.0, _MAXITER))
        best = max(starts, key=lambda point: self.objective(point, Order.VALUE).value)
        solution = maximise(
            self.objective,
            best,
            self.problem.region,
            tol=_TOLERANCE,
            maxiter=_MAXITER,
            correct=self._second_order_correction,
        )
        return self.problem.checked_for_separation(solution)
