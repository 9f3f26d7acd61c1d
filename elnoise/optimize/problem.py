"""The objective of one fit, and its local maximisation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._utils.linalg import TINY, Array
from ..likelihood import loglike
from ..likelihood.loglike import NO_HESSIAN, Evaluation, Order, split, value_only
from ..likelihood.misclassification import ConstantNoise, Noise, column_sums
from ..likelihood.moments import Moments, Terms
from ..likelihood.penalties import NoiseRidge, RateCounts, RatePrior, Ridge, Term
from ..likelihood.row_blocks import Sample
from .constraints import Constraints
from .large import lbfgs
from .large.objective import LogLike
from .large.preconditioner import RidgeAxes
from .newton import MAXITER, TOLERANCE, Solution, maximise
from .polyhedron import Linear, Region
from .separation import FLAT, SATURATED, largest_log_odds

START_MARGIN = 1e-3  # how far a start is pulled off the bounds, where rows can be impossible
_WIDE_MARGIN = 0.05  # the same, if some rows are still impossible
_SHRINK_SLOPES = (1.0, 0.3, 0.0)  # for a start whose probabilities underflow
_M_STEP_ITERATIONS = 30  # the M-step is concave, and only has to improve
_CHEAP_HESSIAN = 1e10  # operations, a fraction of a second: Newton then finishes for L-BFGS
_COLUMNS_PER_EXP = 40  # the columns whose products take as long as a class's elementwise work
_CHEAP_START = 1e7  # rows × coefficients: L-BFGS then converges in a fraction of a second
_LBFGS_STEPS = 10  # its iterations that count as one of Newton's


def blank(size: int, order: Order) -> Evaluation:
    """An evaluation of 0, to which penalties and outside data are added."""
    hessian = np.zeros((size, size)) if order == Order.HESSIAN else NO_HESSIAN
    return Evaluation(0.0, np.zeros(0 if order == Order.VALUE else size), hessian, 0.0)


def with_terms(at: Evaluation, terms: tuple[Term, ...], theta: Array) -> Evaluation:
    """`at`, whose arrays are changed in place, plus `terms`."""
    value, llf = at.value, at.llf
    for term in terms:
        added = term.add_to(theta, at)
        value, llf = value + added, llf if term.is_penalty else llf + added
    return replace(at, value=value, llf=llf) if np.isfinite(value) else value_only(-np.inf, llf)


_OWN_SLOPES_SHARE = 1 / 25  # of a learner's ridge, since a class's own scores are its best evidence


@dataclass(frozen=True)
class Problem:
    """Rows, a noise model with its constraints, outside data and penalties."""

    sample: Sample
    constraints: Constraints
    ridge: Array  # the form that sums one equation's squared standardised slopes
    l2: float = 0.0
    diag_penalty: Array | None = None
    noise_ridge: Array | None = None  # a precision for each noise parameter
    outside_counts: Array | None = None  # another study's table, answers × true
    prior: RatePrior | None = None  # of shrunk rates
    solver: str = "auto"  # or "newton" or "lbfgs"; every refit inherits it
    ridge_axes: RidgeAxes = field(default_factory=RidgeAxes)
    learned: Array | None = None  # a learner's scores and the linear ones: 2 × classes × columns

    @property
    def noise(self) -> Noise:
        """The noise model."""
        return self.constraints.noise

    @property
    def constant_noise(self) -> ConstantNoise:
        """The noise model, where the caller knows its rates to be constant."""
        assert isinstance(self.noise, ConstantNoise)
        return self.noise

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
    def gradient_cost(self) -> float:
        """Roughly the operations of a gradient, counting the elementwise work of the softmax."""
        sample = self.sample
        return 4.0 * sample.size * sample.n_classes * (sample.n_columns + _COLUMNS_PER_EXP)

    @property
    def uses_lbfgs(self) -> bool:
        """Whether L-BFGS is used. It needs constraints that are a box."""
        if self.solver == "auto":
            return self.constraints.large_box is not None
        return self.solver == "lbfgs" and self.constraints.box is not None

    @property
    def has_cheap_starts(self) -> bool:
        """Whether further starts are worth their time."""
        return not self.uses_lbfgs or self.sample.size * self.n_coef < _CHEAP_START

    @property
    def keeps_hessian(self) -> bool:
        """Whether a run ends with Newton's method, and so with the Hessian."""
        is_cheap = self.constraints.large_box is None and self.hessian_cost < _CHEAP_HESSIAN
        return is_cheap or not self.uses_lbfgs

    @cached_property
    def loglike(self) -> LogLike:
        """The objective as L-BFGS sees it."""
        box, noise = self.constraints.box, self.constant_noise
        assert box is not None
        counts = tuple(term for term in self.terms if isinstance(term, RateCounts))
        return LogLike(
            self.sample,
            noise,
            box.simplexes,
            counts,
            self.l2,
            self.ridge,
            self.ridge_axes,
            self.ridge_term.gradient,
        )

    @property
    def least_l2(self) -> float:
        """The ridge that is part of the model. A learner's scores, nearly collinear, have one."""
        return float(self.learned is not None)

    @property
    def penalised(self) -> bool:
        """Whether the user's penalties pull the estimates away from the likelihood's maximum."""
        return self.l2 > self.least_l2 or self.diag_penalty is not None

    @cached_property
    def ridge_term(self) -> Ridge:
        """The ridge. With a learner it is light on each class's slopes in its own scores.

        That is the off-diagonal regularisation of Dirichlet calibration (Kull and others 2019,
        arXiv:1910.12656).
        """
        ridge = Ridge(self.l2 * self.ridge, self.noise.n_classes)
        if self.learned is None:
            return ridge
        own = np.einsum("jk,skc->skjc", np.eye(ridge.n_classes), self.learned)
        own = (own[:, :, 1:] - own[:, :, :1]).reshape(-1, ridge.n_classes - 1, own.shape[-1])
        added = [(0, 0), (0, 0), (0, len(self.ridge) - own.shape[-1])]  # columns, in a wider fit
        return ridge.lighter_along(np.pad(own, added), _OWN_SLOPES_SHARE)

    @cached_property
    def terms(self) -> tuple[Term, ...]:
        """What the objective holds beside the rows' likelihood."""
        noise = self.noise
        terms: list[Term] = []
        if self.l2:
            terms.append(self.ridge_term)
        if self.noise_ridge is not None:
            terms.append(NoiseRidge(self.noise_ridge))
        if self.diag_penalty is not None:
            assert isinstance(noise, ConstantNoise)
            prior = noise.identity.reshape(-1, noise.n_classes) * self.diag_penalty
            terms.append(RateCounts(noise, prior, is_penalty=True))
        return (*terms, *self.outside_data)

    @property
    def outside_data(self) -> tuple[RateCounts, ...]:
        """The terms that have a sampling variance: another study's table, and the raters' prior."""
        terms: tuple[RateCounts, ...] = () if self.prior is None else (self.prior,)
        if self.outside_counts is None:
            return terms
        return (*terms, RateCounts(self.constant_noise, self.outside_counts))

    @property
    def known_classes(self) -> Array:
        """The rows whose true class is known, here or in another study; answers × true."""
        validated = self.sample.validated
        return validated if self.outside_counts is None else validated + self.outside_counts

    def restricted(self, equal: Linear | None = None, above: Linear | None = None) -> Self:
        """The problem under further constraints."""
        return replace(self, constraints=self.constraints.plus(equal, above))

    def moments(self, theta: Array, terms: Terms) -> Moments:
        """The moments that `terms` define, at the parameters `theta`."""
        return Moments(theta, self.noise, terms)

    def beside_rows(self, theta: Array, order: Order) -> Evaluation:
        """The part of the objective that comes from penalties and outside data."""
        return with_terms(blank(len(theta), order), self.terms, theta)

    def outside_information(self, theta: Array) -> Array:
        """The information in `outside_data`."""
        return -with_terms(blank(len(theta), Order.HESSIAN), self.outside_data, theta).hessian

    def objective(self, theta: Array, order: Order = Order.HESSIAN) -> Evaluation:
        """The penalised log-likelihood."""
        at = loglike.evaluate(theta, self.noise, self.sample, order)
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
        rates = noise.rates(theta[n_coef:])[:, :, 0]
        counts = at.counts + sum(t.at(rates)[1] for t in self.terms if isinstance(t, RateCounts))
        counts = np.where(counts > np.sqrt(TINY), counts, 0.0)
        if self.constraints.fixed_cells.all():
            return theta, 0.0
        m_step = (RateCounts(noise, counts),)

        def expected(params: Array, order: Order) -> Evaluation:
            return with_terms(blank(len(params), order), m_step, params)

        totals, current = column_sums(counts, noise.n_values), theta[n_coef:]
        matrix = np.divide(counts, totals, out=rates, where=totals > 0)
        params = noise.from_matrix(matrix)
        if not self._rate_region.contains(params):
            best = maximise(expected, current, self._rate_region, maxiter=_M_STEP_ITERATIONS)
            params = best.theta
        point = np.append(theta[:n_coef], params)
        if not self.region.contains(point):  # a hypothesis ties rates to coefficients
            return theta, 0.0
        return point, expected(params, Order.VALUE).value - expected(current, Order.VALUE).value

    def _starts_near(self, start: Array) -> Iterator[Array]:
        """An allowed point near `start`, and then safer ones, in case some rows are impossible."""
        allowed = self.constraints
        yield start if allowed.contains(start) else allowed.inside(start, START_MARGIN)
        for shrink in _SHRINK_SLOPES:
            shrunk = np.append(shrink * start[: self.n_coef], start[self.n_coef :])
            yield allowed.inside(shrunk, _WIDE_MARGIN)

    def maximise(self, start: Array, *, tol: float = TOLERANCE, maxiter: int = MAXITER) -> Solution:
        """The maximum nearest to `start`, which need not be allowed. The limits are Newton's."""
        if self.uses_lbfgs:
            tol = max(tol / _LBFGS_STEPS, lbfgs.TOLERANCE)
            return self.maximise_by_lbfgs(start, tol=tol, maxiter=_LBFGS_STEPS * maxiter)
        return self.maximise_by_newton(start, tol=tol, maxiter=maxiter)

    def maximise_by_newton(
        self, start: Array, *, tol: float, maxiter: int, known: Sequence[Solution] = ()
    ) -> Solution:
        """Safeguarded Newton, cut short on reaching one of the `known` maxima."""
        region = self.region  # refuses a model that is too large, before any Hessian is formed
        for point in self._starts_near(start):
            at = self.objective(point)
            if np.isfinite(at.value):
                break
        options: dict[str, Any] = {"tol": tol, "maxiter": maxiter, "at": at, "known": known}
        solution = maximise(self.objective, point, region, fallback=self.update_rates, **options)
        return self.checked_for_separation(solution)

    def maximise_by_lbfgs(self, start: Array, *, tol: float, maxiter: int) -> Solution:
        """L-BFGS, finished by Newton's method where that is cheap."""
        for point in self._starts_near(start):
            solution = lbfgs.ascend(self.loglike, point, tol, maxiter, not self.keeps_hessian)
            if np.isfinite(solution.at.value):
                break
        if not self.keeps_hessian:
            return solution
        is_cut_short = solution.status == "maxiter" and maxiter < lbfgs.MAXITER
        tol = TOLERANCE if tol <= lbfgs.TOLERANCE else tol
        maxiter = 0 if is_cut_short else MAXITER
        last = self.maximise_by_newton(solution.theta, tol=tol, maxiter=maxiter)
        return replace(last, history=solution.history + last.history[1:])

    def few_steps(self, start: Array, count: int) -> Array:
        """Where `count` of Newton's steps lead from an allowed point, or as much work by L-BFGS."""
        if self.uses_lbfgs:
            return lbfgs.ascend(self.loglike, start, 0.1, 2 * count, False).theta
        return maximise(self.objective, start, self.region, maxiter=count).theta

    def empty_classes(self, theta: Array) -> Array:
        """In a model with no slopes, the classes whose share is on its bound of 0."""
        intercepts = np.append(0.0, theta[: self.sample.n_classes - 1])
        return (intercepts < intercepts.max() - SATURATED) & (self.sample.n_columns == 1)

    def checked_for_separation(self, solution: Solution) -> Solution:
        """`solution`, marked as divergent if saturated probabilities leave slopes no curvature.

        With no slopes, an intercept that diverges is only a share of 0: a maximum on a bound.
        """
        if not np.isfinite(solution.at.value) or self.sample.n_columns == 1:
            return solution
        basis = self.region.directions
        basis = basis[:, ~basis[self.n_coef :].any(axis=0)]
        curvature = np.abs(np.linalg.eigvalsh(basis.T @ solution.at.hessian @ basis))
        if curvature.min(initial=np.inf) > FLAT * self.sample.total:
            return solution
        coef, _ = split(solution.theta, self.noise)
        is_saturated = largest_log_odds(coef, self.sample) > SATURATED
        return replace(solution, status="runaway") if is_saturated else solution


def constant_problem(problem: Problem, zero: Array) -> Problem:
    """The same rows and ridge with one label at constant rates, and the cells `zero` fixed at 0."""
    noise = ConstantNoise(problem.sample.n_classes, 1, problem.sample.n_extra)
    natural = Constraints.natural(problem.n_coef, noise)
    fixed = Linear.pinning(natural.size + np.flatnonzero(zero), 0.0, natural.size + zero.size)
    bare = replace(problem, diag_penalty=None, noise_ridge=None, outside_counts=None, prior=None)
    return replace(bare, constraints=natural.plus(fixed))


def plain_problem(problem: Problem) -> Problem:
    """The logit that takes the observed labels, or their majority vote, as true."""
    clean = replace(problem, sample=problem.sample.as_clean())
    return constant_problem(clean, ~np.eye(problem.sample.n_classes, dtype=bool))
