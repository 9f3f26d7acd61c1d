"""Newton's method under linear constraints (sequential quadratic programming).

Where the objective is not concave, the Hessian's eigenvalues are modified to make it so.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .._utils.linalg import SINGULAR, Array, scaled_eigh
from .._utils.progress import progress
from ..likelihood.loglike import Evaluation, Order
from .polyhedron import FEASIBLE, TIGHT, Region, least_distance

Objective = Callable[[Array, Order], Evaluation]
# A step that cannot fail, such as an EM update, and a lower bound on what it gains.
Fallback = Callable[[Array, Evaluation], tuple[Array, float]]
# A second-order correction to the end of a step, given its start and its end.
Correction = Callable[[Array, Array], Array]

TOLERANCE = 1e-11  # the decrement at which to stop, near the rounding of a large objective
MAXITER = 200
ENOUGH_RISE = 1e-4  # the share of the promised rise that a step must deliver (Armijo's rule)
ROUNDING = 1e-14  # the relative error of an objective summed over the rows
# In any coefficient, unless one is larger already: the quadratic model is not good further.
LONGEST_STEP = 3.0
# A rate set to 0 too early makes rows nearly impossible. While the decrement is over this, a rate
# goes only part of the way to its bound.
FAR = 4.0

_FRACTION_TO_BOUNDARY = 0.8
# The least curvature allowed in a direction, relative to the diagonal. Nearly flat directions
# spoil the arithmetic of a step along bounds, and the next floor is then tried.
_CURVATURE_FLOORS = (SINGULAR, 1e-7, 1e-3)
_BACKTRACK = 0.35  # a trial step's length over the last one's
_SHORTEST_TRIAL = 1e-10  # as a share of the first; a shorter one changes nothing but rounding
_SHORT_STEP = 1e-3  # a longer step for a small gain is a slope on its way to infinity
_SAFE_STEP = 1e-5  # so short that it needs no line search: its error is its square
_ROUNDING_DECREMENT = 1e-7  # a decrement that rounding in the objective can hide
_MIN_FALLBACK_DECREMENT = 0.1  # a smaller one is left to Newton's quadratic convergence
_FALLBACK_SHARE = 0.5  # of the decrement, which the fallback must promise: what Newton's step gains
_FALLBACK_SHARE_IF_POOR = 0.02  # where the quadratic model is poor, and that step gains far less


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped, and why: converged, runaway, maxiter or stalled."""

    theta: Array
    at: Evaluation
    status: str
    history: tuple[float, ...]

    @property
    def converged(self) -> bool:
        """Whether this is a finite maximum."""
        return self.status == "converged"

    def is_next_to(self, theta: Array) -> bool:
        """Whether this is a maximum, and `theta` is within a standard error of it in every way."""
        move = theta - self.theta
        return self.converged and bool(0 <= -move @ self.at.hessian @ move < 1)


def _inverse_roots(information: Array) -> Iterator[tuple[Array, bool]]:
    """R with RR' the inverse of `information`, and whether that is positive definite.

    Later ones invert it with ever more curvature in its flattest directions.
    """
    factor, failed = lapack.dpotrf(information, clean=True)
    least_pivot = SINGULAR * np.maximum(np.diag(information), SINGULAR)
    is_definite = not failed and bool((np.diag(factor) ** 2 >= least_pivot).all())
    if is_definite:
        yield lapack.dtrtri(factor)[0], True
    values, directions = scaled_eigh(information)
    for floor in _CURVATURE_FLOORS[1:] if is_definite else _CURVATURE_FLOORS:
        yield directions / np.sqrt(np.maximum(np.abs(values), floor)), False


def _constrained_step(gradient: Array, root: Array, rows: Array, slack: Array) -> Array:
    """The step d that maximises g'd − d'(RR')⁻¹d / 2 with ``rows @ d + slack >= 0``.

    With d = RR'g + Rz, that is the shortest z that meets the inequalities.
    """
    free_step = root @ (gradient @ root)
    change = rows @ free_step
    if (change + slack >= 0).all():
        return free_step
    forms = rows @ root
    step = free_step + root @ least_distance(forms, -slack - change)
    if gradient @ step < FAR:
        return step
    return free_step + root @ least_distance(forms, -_FRACTION_TO_BOUNDARY * slack - change)


def newton_step(theta: Array, at: Evaluation, region: Region) -> tuple[Array, bool]:
    """The step that maximises the quadratic model in the region, and whether it is concave."""
    held = region.strongly_active(theta, at.gradient)
    basis = region.face(held)
    if not basis.shape[1]:
        return np.zeros(len(theta)), True
    rows = region.above.matrix[~held]
    slack = np.maximum(region.above.slack(theta)[~held], 0.0)
    for root, concave in _inverse_roots(-basis.T @ at.hessian @ basis):  # noqa: B007
        step = _constrained_step(at.gradient, basis @ root, rows, slack)
        if (rows @ step + slack > -FEASIBLE).all() and at.gradient @ step > -TOLERANCE:
            break
    if (region.above.slack(theta + step) < -TIGHT).any():
        step = region.inside(theta + step) - theta
    return step, concave


def _line_search(
    objective: Objective,
    theta: Array,
    at: Evaluation,
    step: Array,
    region: Region,
    correct: Correction | None,
) -> tuple[Array, Evaluation, float] | None:
    """Backtrack along `step` until the objective rises: the point, its evaluation, the length."""
    slope, rounding = at.gradient @ step, ROUNDING * abs(at.value)
    first = length = min(1.0, max(LONGEST_STEP, np.abs(theta).max()) / np.abs(step).max())
    while slope > 0 and length > _SHORTEST_TRIAL * first:
        point = region.snap(theta + length * step)
        point = point if correct is None else correct(theta, point)
        trial = objective(point, Order.HESSIAN if length == first else Order.VALUE)
        if trial.value - at.value >= ENOUGH_RISE * length * slope - rounding:
            trial = trial if length == first else objective(point, Order.HESSIAN)
            if np.isfinite(trial.value):
                return point, trial, length
        length *= _BACKTRACK
    return None


def maximise(
    objective: Objective,
    start: Array,
    region: Region,
    *,
    tol: float = TOLERANCE,
    maxiter: int = MAXITER,
    fallback: Fallback | None = None,
    correct: Correction | None = None,
    at: Evaluation | None = None,
    known: Sequence[Solution] = (),
) -> Solution:
    """Maximise from `start`, an allowed point, until the Newton decrement is under `tol`.

    No step lowers the objective by more than its rounding error. `fallback` is taken whenever
    it promises more than Newton's step, and after a step that had to be cut back. A run
    whose step lands on one of the `known` maxima ends there, and that one is returned.
    """
    theta = start
    at = at or objective(theta, Order.HESSIAN)
    history = [at.value]
    if not np.isfinite(at.value):
        return Solution(theta, at, "stalled", tuple(history))
    status, was_cut, fell_back = "maxiter", False, False
    with progress("Fitting") as bar:
        for _ in range(maxiter + 1):
            step, concave = newton_step(theta, at, region)
            decrement, longest = at.gradient @ step, np.abs(step).max(initial=0.0)
            if abs(decrement) < (tol if longest < _SHORT_STEP else min(tol, TOLERANCE)):
                status = "converged"
                if concave and longest < _SAFE_STEP:
                    theta = region.snap(theta + step)
                break
            for peak in known:
                if concave and peak.is_next_to(theta + step):
                    return peak
            if len(history) > maxiter:
                break
            bar.update()
            if fallback and not fell_back and (was_cut or decrement > _MIN_FALLBACK_DECREMENT):
                point, gain = fallback(theta, at)
                share = _FALLBACK_SHARE_IF_POOR if was_cut or not concave else _FALLBACK_SHARE
                if gain > share * decrement:
                    trial = objective(point, Order.HESSIAN)
                    if trial.value > at.value:
                        theta, at, fell_back = point, trial, True
                        history.append(at.value)
                        continue
            accepted = _line_search(objective, theta, at, step, region, correct)
            if accepted is None:
                status = "converged" if abs(decrement) < _ROUNDING_DECREMENT else "stalled"
                break
            theta, at, length = accepted
            was_cut, fell_back = length < 1, False
            history.append(at.value)
    return Solution(theta, at, status, tuple(history))
