"""The objective of one fit, and a climb to its nearest maximum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from . import likelihood
from .arrays import TINY, Array
from .constraints import Constraints
from .likelihood import NO_HESSIAN, Evaluation, Order, split, value_only
from .moments import Moments, Terms
from .newton import MAXITER, TOLERANCE, Solution, maximise
from .noise import ConstantNoise, Noise, column_sums
from .objective_terms import NoiseRidge, RateCounts, Ridge, Term
from .region import Linear, Region
from .sample import Sample

# Information per row, on the solver's scale, below which a direction counts as flat.
FLAT = 1e-9
# A log odds beyond which a probability is 0 or 1 for the purposes of the data.
_SATURATED = 15.0
# How far a start is pulled off the bounds: a little, then more if some rows are still impossible.
START_MARGIN, _WIDE_MARGIN = 1e-3, 0.05
_SHRINK_SLOPES = (1.0, 0.3, 0.0)  # for a start whose probabilities underflow
_M_STEP_ITERATIONS = 30  # the M-step is concave, and only has to improve


def blank(size: int, order: Order) -> Evaluation:
    """An evaluation of zero, for terms to add to."""
    hessian = np.zeros((size, size)) if order == Order.HESSIAN else NO_HESSIAN
    return Evaluation(0.0, np.zeros(0 if order == Order.VALUE else size), hessian, 0.0)


def with_terms(at: Evaluation, terms: tuple[Term, ...], theta: Array) -> Evaluation:
    """`at`, whose arrays are changed in place, plus `terms`."""
    value, llf = at.value, at.llf
    for term in terms:
        added = term.add_to(theta, at)
        value, llf = value + added, llf if term.is_penalty else llf + added
    return replace(at, value=value, llf=llf) if np.isfinite(value) else value_only(-np.inf, llf)


@dataclass(frozen=True)
class Problem:
    """Rows, a noise model with its constraints, outside data and penalties."""

    sample: Sample
    constraints: Constraints
    ridge: Array  # the form that sums one equation's squared standardised slopes
    l2: float = 0.0
    diag_penalty: Array | None = None
    noise_ridge: Array | None = None  # a precision for each noise parameter
    outside_counts: Array | None = None  # another study's table, slots × true

    @property
    def noise(self) -> Noise:
        """The noise model."""
        return self.constraints.noise

    @property
    def region(self) -> Region:
        """The constraints as a polyhedron."""
        return self.constraints.region

    @property
    def n_coef(self) -> int:
        """The number of coefficients."""
        return self.constraints.n_coef

    @property
    def size(self) -> int:
        """The number of parameters."""
        return self.constraints.size

    @property
    def hessian_cost(self) -> float:
        """Roughly the operations that it takes to form the Hessian and decompose it."""
        dense = self.size if self.noise.n_labels > 1 else self.n_coef + self.noise.n_classes
        return float(self.sample.size) * dense**2 + 10.0 * self.size**3

    @property
    def penalised(self) -> bool:
        """Whether the user's penalties pull the estimates away from the likelihood's maximum."""
        return self.l2 > 0 or self.diag_penalty is not None

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """What the objective holds beside the rows' likelihood."""
        noise = self.noise
        terms: list[Term] = []
        if self.l2:
            terms.append(Ridge(self.l2 * self.ridge, noise.n_classes))
        if self.noise_ridge is not None:
            terms.append(NoiseRidge(self.noise_ridge))
        if self.diag_penalty is not None:
            assert isinstance(noise, ConstantNoise)
            prior = np.tile(np.diag(self.diag_penalty), (noise.n_labels, 1))
            terms.append(RateCounts(noise, prior, is_penalty=True))
        return (*terms, *self.outside_data)

    @property
    def outside_data(self) -> tuple[RateCounts, ...]:
        """The terms that are data."""
        if self.outside_counts is None:
            return ()
        assert isinstance(self.noise, ConstantNoise)
        return (RateCounts(self.noise, self.outside_counts),)

    @property
    def known_classes(self) -> Array:
        """The rows whose true class is known, here or in another study; slots × true."""
        validated = self.sample.validated
        return validated if self.outside_counts is None else validated + self.outside_counts

    def restricted(self, equal: Linear | None = None, above: Linear | None = None) -> Problem:
        """The problem under further constraints."""
        return replace(self, constraints=self.constraints.plus(equal, above))

    def moments(self, theta: Array, terms: Terms) -> Moments:
        """`terms` at `theta`."""
        return Moments(theta, self.noise, terms)

    def beside_rows(self, theta: Array, order: Order) -> Evaluation:
        """The sum of `terms`."""
        return with_terms(blank(len(theta), order), self.terms, theta)

    def objective(self, theta: Array, order: Order = Order.HESSIAN) -> Evaluation:
        """The penalised log-likelihood."""
        at = likelihood.evaluate(theta, self.noise, self.sample, order)
        return with_terms(at, self.terms, theta) if self.terms else at

    @cached_property
    def _rate_region(self) -> Region:
        """The constraints as they bear on the rates alone."""
        n_coef, region = self.n_coef, self.region
        parts = (part[part.matrix[:, n_coef:].any(axis=1)] for part in (region.equal, region.above))
        equal, above = (Linear(part.matrix[:, n_coef:], part.rhs) for part in parts)
        return Region(equal, above, region.interior[n_coef:])

    def update_rates(self, theta: Array, at: Evaluation) -> tuple[Array, float]:
        """The EM update of constant rates, and a lower bound on what it gains."""
        noise, n_coef = self.noise, self.n_coef
        if not isinstance(noise, ConstantNoise) or at.counts is None:
            return theta, 0.0
        counts = at.counts + sum(t.counts for t in self.terms if isinstance(t, RateCounts))
        counts = np.where(counts > np.sqrt(TINY), counts, 0.0)
        if self.constraints.fixed_cells.all():
            return theta, 0.0
        m_step = (RateCounts(noise, counts),)

        def expected(params: Array, order: Order) -> Evaluation:
            return with_terms(blank(len(params), order), m_step, params)

        totals, current = column_sums(counts), theta[n_coef:]
        matrix = np.divide(counts, totals, out=noise.rates(current)[:, :, 0], where=totals > 0)
        params = noise.from_matrix(matrix)
        if not self._rate_region.contains(params):
            params = maximise(
                expected, current, self._rate_region, maxiter=_M_STEP_ITERATIONS
            ).theta
        point = np.append(theta[:n_coef], params)
        if not self.region.contains(point):  # a hypothesis ties rates to coefficients
            return theta, 0.0
        return point, expected(params, Order.VALUE).value - expected(current, Order.VALUE).value

    def climb(self, start: Array, *, tol: float = TOLERANCE, maxiter: int = MAXITER) -> Solution:
        """Safeguarded Newton from `start`, which need not be allowed."""
        allowed = self.constraints
        point = start if allowed.contains(start) else allowed.inside(start, START_MARGIN)
        at = self.objective(point)
        for shrink in _SHRINK_SLOPES:
            if np.isfinite(at.value):
                break
            point = np.append(shrink * start[: self.n_coef], start[self.n_coef :])
            point = allowed.inside(point, _WIDE_MARGIN)
            at = self.objective(point)
        solution = maximise(
            self.objective,
            point,
            self.region,
            tol=tol,
            maxiter=maxiter,
            fallback=self.update_rates,
            at=at,
        )
        return self.judged(solution)

    def empty_classes(self, theta: Array) -> Array:
        """In a model with no slopes, the classes whose share is on its bound of 0."""
        intercepts = np.append(0.0, theta[: self.sample.n_classes - 1])
        return (intercepts < intercepts.max() - _SATURATED) & (self.sample.n_columns == 1)

    def judged(self, solution: Solution) -> Solution:
        """`solution`, marked as a runaway if saturated probabilities leave slopes no curvature.

        With no slopes, an intercept that runs away is only a share of 0: a maximum on a bound.
        """
        if not np.isfinite(solution.at.value) or self.sample.n_columns == 1:
            return solution
        basis = self.region.directions
        basis = basis[:, ~basis[self.n_coef :].any(axis=0)]
        curvature = np.abs(np.linalg.eigvalsh(basis.T @ solution.at.hessian @ basis))
        if curvature.min(initial=np.inf) > FLAT * self.sample.total:
            return solution
        coef, _ = split(solution.theta, self.noise)
        reach = max(np.abs(coef @ block.x).max() for block in self.sample.blocks)
        return replace(solution, status="runaway") if reach > _SATURATED else solution


def constant_problem(problem: Problem, zero: Array) -> Problem:
    """The same rows and ridge with one label at constant rates, and the cells `zero` fixed at 0."""
    natural = Constraints.natural(problem.n_coef, ConstantNoise(problem.sample.n_classes))
    fixed = Linear.pinning(natural.size + np.flatnonzero(zero), 0.0, natural.size + zero.size)
    return Problem(problem.sample, natural.plus(fixed), problem.ridge, problem.l2)


def plain_problem(problem: Problem) -> Problem:
    """The logit that takes the observed labels, or their majority vote, as true."""
    clean = replace(problem, sample=problem.sample.as_clean())
    return constant_problem(clean, ~np.eye(problem.sample.n_classes, dtype=bool))
