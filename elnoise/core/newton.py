"""Newton's method on a polyhedron, for objectives that need not be concave."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from .arrays import Array, inverse_root
from .likelihood import Evaluation, Order
from .region import Region, nonnegative_fit, shortest

Objective = Callable[[Array, Order], Evaluation]
# A safe move from a point, and a lower bound on what it gains.
Fallback = Callable[[Array, Evaluation], tuple[Array, float]]
# A second-order correction to the end of a step, given its start and its end.
Correction = Callable[[Array, Array], Array]

TOLERANCE = 1e-11
MAXITER = 200
ENOUGH_RISE = 1e-4  # the share of the promised rise that a step must deliver (Armijo's rule)
ROUNDING = 1e-14  # the relative error of an objective summed over the rows
LONGEST_STEP = (
    3.0  # in any coefficient, unless one is larger already: the model is not good further
)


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


def _root(information: Array) -> tuple[Array, bool]:
    """R with RR' the inverse of `information`, and whether that is positive definite."""
    factor, failed = lapack.dpotrf(information, clean=True)
    if failed or (np.diag(factor) ** 2 < 1e-12 * np.maximum(np.diag(information), 1e-12)).any():
        return inverse_root(information), False
    return lapack.dtrtri(factor)[0], True


def _held(theta: Array, gradient: Array, region: Region) -> Array:
    """The binding inequalities that the gradient presses against."""
    held = region.tight(theta)
    if held.any():
        normals = region.above.matrix[held] @ region.directions
        held[held] = nonnegative_fit(-normals.T, gradient @ region.directions) > 0
    return held


def newton_step(theta: Array, at: Evaluation, region: Region) -> tuple[Array, bool]:
    """The step that maximises the quadratic model in the region, and whether it is concave."""
    held = _held(theta, at.gradient, region)
    basis = region.face(held)
    if not basis.shape[1]:
        return np.zeros(len(theta)), True
    root, concave = _root(-basis.T @ at.hessian @ basis)
    root = basis @ root
    step = root @ (at.gradient @ root)
    rows = region.above.matrix[~held]
    slack = np.maximum(region.above.slack(theta)[~held], 0.0)
    if (rows @ step + slack < 0).any():
        # Far from the maximum, a rate set to 0 makes rows nearly impossible: go part of the way.
        forms = rows @ root
        for share in (1.0, 0.8):
            bent = step + root @ shortest(forms, -share * slack - rows @ step)
            if at.gradient @ bent < 4.0:
                break
        step = bent
        if (region.above.slack(theta + step) < 0).any():
            step = region.inside(theta + step) - theta
    return step, concave


def _search(
    objective: Objective,
    theta: Array,
    at: Evaluation,
    step: Array,
    region: Region,
    correct: Correction | None,
) -> tuple[Array, Evaluation, float] | None:
    """Backtrack along `step` until the objective rises."""
    slope = at.gradient @ step
    rounding = 1e-14 * abs(at.value)
    first = length = min(1.0, max(3.0, np.abs(theta).max()) / np.abs(step).max())
    while length > 1e-10 * first:
        point = region.snap(theta + length * step)
        point = point if correct is None else correct(theta, point)
        trial = objective(point, Order.HESSIAN if length == first else Order.VALUE)
        if trial.value - at.value >= 1e-4 * length * slope - rounding:
            trial = trial if length == first else objective(point, Order.HESSIAN)
            if np.isfinite(trial.value):
                return point, trial, length
        length *= 0.35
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
) -> Solution:
    """Climb from `start`, an allowed point, until the Newton decrement is under `tol`.

    No step lowers the objective by more than its rounding error. `fallback` is taken whenever
    it promises more than Newton's step, and after a step that had to be cut back.
    """
    theta = start
    at = at or objective(theta, Order.HESSIAN)
    history = [at.value]
    if not np.isfinite(at.value):
        return Solution(theta, at, "stalled", tuple(history))
    status, troubled, fell_back = "maxiter", False, False
    for _ in range(maxiter + 1):
        step, concave = newton_step(theta, at, region)
        decrement = at.gradient @ step
        # Under a loose tolerance, a long step for a small gain is a slope on its way to infinity.
        if decrement < min(tol, TOLERANCE) or (decrement < tol and np.abs(step).max() < 1e-3):
            status = "converged"
            if concave and np.abs(step).max(initial=0.0) < 1e-5:
                theta = region.snap(theta + step)
            break
        if len(history) > maxiter:
            break
        if fallback is not None and not fell_back and (troubled or decrement > 0.1):
            point, gain = fallback(theta, at)
            if gain > (0.02 if troubled or not concave else 0.5) * decrement:
                trial = objective(point, Order.HESSIAN)
                if trial.value > at.value:
                    theta, at, fell_back = point, trial, True
                    history.append(at.value)
                    continue
        found = _search(objective, theta, at, step, region, correct)
        if found is None:
            status = "converged" if decrement < 1e-7 else "stalled"
            break
        theta, at, length = found
        troubled, fell_back = length < 1, False
        history.append(at.value)
    return Solution(theta, at, status, tuple(history))
