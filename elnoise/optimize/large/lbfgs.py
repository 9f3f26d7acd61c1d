"""Limited-memory BFGS for constant rates in a box. It never forms the Hessian.

Each iteration

1. takes the step of a simple model B₀ of the information: a `Preconditioner` for the coefficients,
   and each rate's own curvature. The rates that this puts on a bound are held there;
2. corrects that step, on the face that remains, by the latest changes S in the position and Y in
   the negative gradient;
3. backtracks along the projection of the step until the objective rises.

With H₀ the inverse of B₀ on the face, Ŝ = H₀B₀S the part of S that lies in it, and D and L the
diagonal and the strict lower triangle of S'Y, the BFGS matrix has this inverse on the face:

    H₀ + U N⁻¹ U',    U = [Ŝ, H₀Y],    N = [(S − Ŝ)'B₀(S − Ŝ), L − Ŝ'Y; (L − Ŝ'Y)', −D − Y'H₀Y].
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.linalg import TINY, Array
from ..._utils.progress import Bar, progress
from ..newton import ENOUGH_RISE, FAR, LONGEST_STEP, ROUNDING, Solution
from ..separation import diverges, is_separated
from .objective import LogLike, Point
from .preconditioner import Preconditioner
from .simplexes import Simplexes

TOLERANCE = 1e-8  # the decrement at which to stop; the objective is then within about 1e-7
MAXITER = 2000

_MEMORY = 20  # pairs of changes; more save few iterations
_SCALES = (0.7, 1.5)  # how far the latest pair may rescale B₀
_MAX_TRIALS = 25  # of a line search
_BACKTRACK = (0.1, 0.5)  # the range of a trial's length over the last one's
_ROUNDING_DECREMENT = 1e-6  # a decrement that rounding in the objective can hide
_KEPT = 0.1  # the share of its distance from its bound that a rate keeps, at a decrement over `FAR`
_REFRESH_GROWTH = 0.7  # the preconditioner is remade ever more rarely, as the point settles
_REFRESH_GAP = 20  # but at least once in so many iterations
_ROUGH_DECREMENT = 1e-10  # for each coefficient, well above single precision's error in it
_FIRST_PROBE = 200  # iterations after which, and at each doubling, to check for separation


@dataclass(frozen=True)
class _Face:
    """The rates after the step of the simple model B₀, and which of them are off the bounds."""

    target: Array
    free: Array
    scaling: Array
    lower: Array


class _Memory:
    """The latest changes in the position and in the gradient, in a ring buffer."""

    def __init__(self, simplexes: Simplexes, n_coef: int) -> None:
        self._simplexes, self._n_coef, self._count = simplexes, n_coef, 0
        self._moves, self._changes = np.empty((2, _MEMORY, n_coef + len(simplexes.lower)))
        self._responses = np.empty((_MEMORY, n_coef))  # H₀Y, for the coefficients
        self._ages = np.zeros(_MEMORY)
        self._cross = np.zeros((_MEMORY, _MEMORY))  # S'Y, where the move is not the older

    def __len__(self) -> int:
        return min(self._count, _MEMORY)

    def clear(self) -> None:
        self._count = 0

    def add(self, move: Array, change: Array, response: Array) -> None:
        if move @ change <= 0:  # the objective is not concave along this move
            return
        place = self._count % _MEMORY
        self._count += 1
        self._moves[place], self._changes[place], self._ages[place] = move, change, self._count
        self._responses[place] = response
        self._cross[place, : len(self)] = self._changes[: len(self)] @ move

    def refresh(self, precondition: Preconditioner) -> None:
        self._responses[: len(self)] = precondition(self._changes[: len(self), : self._n_coef])

    def correction(self, gradient: Array, coef_step: Array, face: _Face) -> Array:
        """What the pairs add to the simple model's step, whose first part is `coef_step`."""
        count, n_coef = len(self), self._n_coef
        moves, changes = self._moves[:count], self._changes[:count]
        rate_moves, rate_changes = moves[:, n_coef:], changes[:, n_coef:]
        pulls = np.vstack([rate_changes, gradient[n_coef:]]) * face.scaling
        on_face = self._simplexes.tangent(face.scaling * face.free)(np.vstack([rate_moves, pulls]))
        basis = np.block(
            [[moves[:, :n_coef], on_face[:count]], [self._responses[:count], on_face[count:-1]]]
        )
        products, off_face = basis @ changes.T, rate_moves - on_face[:count]
        own, latest = np.diag(self._cross)[:count], (self._count - 1) % _MEMORY
        scale = np.clip(own[latest] / max(products[count + latest, latest], TINY), *_SCALES)
        is_later = self._ages[:count, None] > self._ages[:count]
        across = np.where(is_later, self._cross[:count, :count], 0.0) - products[:count]
        of_moves = (off_face / face.scaling) @ off_face.T / scale
        of_changes = -np.diag(own) - scale * products[count:]
        middle = np.block([[of_moves, across], [across.T, of_changes]])
        unit, scales = np.tile(own**-0.5, 2), np.repeat([1.0, scale], count)
        try:
            right = unit * scales * (basis @ gradient)
            weights = np.linalg.solve(middle * unit * unit[:, None], right)
        except np.linalg.LinAlgError:  # more pairs than dimensions
            return np.zeros(len(gradient))
        return (scale - 1) * np.append(coef_step, on_face[-1]) + (weights * unit * scales) @ basis


def _face(loglike: LogLike, point: Point, is_far: bool) -> tuple[_Face, Array]:
    """The simple model's step in the rates, and the gradient less what the columns' sums absorb."""
    simplexes, n_coef = loglike.simplexes, loglike.n_coef
    rates, scaling = point.position[n_coef:], loglike.scaling(point)
    pull = simplexes.reduced(point.gradient[n_coef:], scaling * simplexes.inside(rates))
    lower, upper = simplexes.lower, simplexes.upper
    if is_far:
        lower = lower + _KEPT * (rates - lower)
    for share in _BACKTRACK[1] ** np.arange(_MAX_TRIALS):
        target = simplexes.projected(rates + share * scaling * pull, scaling, lower, upper)
        if target is not None:
            break
    target = rates if target is None else target
    face = _Face(target, (target > lower) & (target < upper), scaling, lower)
    return face, np.append(point.gradient[:n_coef], pull)


def _search(
    loglike: LogLike, point: Point, gradient: Array, step: Array, face: _Face, with_curvature: bool
) -> Point | None:
    """Backtrack along the projection of `step` until the objective rises."""
    simplexes, n_coef = loglike.simplexes, loglike.n_coef
    longest = max(LONGEST_STEP, np.abs(point.position[:n_coef]).max())
    length = min(1.0, longest / max(np.abs(step[:n_coef]).max(), TINY))
    for _ in range(_MAX_TRIALS):
        position = point.position + length * step
        aim = np.where(face.free | (length < 1), position[n_coef:], face.target)
        lower, upper = (np.where(face.free, end, aim) for end in (face.lower, simplexes.upper))
        rates, shrink = simplexes.projected(aim, face.scaling, lower, upper), _BACKTRACK[1]
        if rates is not None:
            position[n_coef:] = rates
            if (slope := gradient @ (position - point.position)) > 0:
                trial = loglike.at(position, with_curvature)
                rise = trial.value - point.value
                if max(slope, abs(rise)) < loglike.error:  # the gradients are the more exact
                    bend = (trial.gradient - point.gradient) @ (position - point.position)
                    rise = slope + bend / 2
                    trial = replace(trial, value=point.value + rise)
                if rise >= ENOUGH_RISE * slope - ROUNDING * abs(point.value):
                    return trial
                shrink = float(np.clip(slope / (slope - rise) / 2, *_BACKTRACK))  # a parabola
        length *= shrink
    return None


class _Ascent:
    """A maximisation in progress. Its history outlasts the change to double precision."""

    def __init__(self, loglike: LogLike, start: Array, maxiter: int, judge: bool) -> None:
        self.position, self.maxiter, self.judge = loglike.position(start), maxiter, judge
        self.exact, self.history = loglike, [-np.inf]
        self._memory, self._decrement = _Memory(loglike.simplexes, loglike.n_coef), np.inf
        self._next_refresh, self._next_probe = 1.0, _FIRST_PROBE

    def _step(self, loglike: LogLike, point: Point, coef_step: Array) -> tuple[Array, Array, _Face]:
        """The gradient on the simplexes, the step, and its face."""
        while True:
            was_far = self._decrement > FAR
            face, gradient = _face(loglike, point, was_far)
            step = np.append(coef_step, face.target - point.position[loglike.n_coef :])
            if len(self._memory):
                step += self._memory.correction(gradient, coef_step, face)
            self._decrement = float(gradient @ step)
            if not was_far or self._decrement > FAR:
                return gradient, step, face

    def _is_diverging(self, point: Point) -> bool:
        if point.sums.variance.size and is_separated(self.exact, point):
            return True
        if not self.judge or len(self.history) < self._next_probe:
            return False
        self._next_probe *= 2
        return diverges(self.exact, point, at_rest=False)

    def run(self, loglike: LogLike, tol: float, bar: Bar) -> tuple[Point, str]:
        """Maximise `loglike` until the decrement is under `tol`: the last point, and the status."""
        point, n_coef, memory = loglike.at(self.position, True), loglike.n_coef, self._memory
        # The values so far are in single precision, or there are none.
        self.history = [value - self.history[-1] + point.value for value in self.history[:-1]]
        self.history.append(point.value)
        if not np.isfinite(point.value):
            return point, "stalled"
        while True:
            if point.sums.variance.size:
                precondition = loglike.preconditioner(point)
                coef_step = precondition(point.gradient[:n_coef])
                memory.refresh(precondition)
            gradient, step, face = self._step(loglike, point, coef_step)
            has_landed = loglike.error > 0 or not step[n_coef:][~face.free].any()
            if abs(self._decrement) < tol and has_landed:
                return point, "converged"
            if len(self.history) > self.maxiter:
                return point, "maxiter"
            refresh, trial = len(self.history) >= self._next_refresh, None
            if self._decrement > 0:
                trial = _search(loglike, point, gradient, step, face, refresh)
            if trial is None and len(memory):
                memory.clear()
                continue
            if trial is None:
                return point, "converged" if self._decrement < _ROUNDING_DECREMENT else "stalled"
            if refresh:
                self._next_refresh += min(self._next_refresh * _REFRESH_GROWTH, _REFRESH_GAP)
            last_step, coef_step = coef_step, precondition(trial.gradient[:n_coef])
            move, change = trial.position - point.position, point.gradient - trial.gradient
            memory.add(move, change, last_step - coef_step)
            point, self.position = trial, trial.position
            self.history.append(point.value)
            bar.update()
            if self._is_diverging(point):
                return point, "runaway"


def ascend(
    loglike: LogLike, start: Array, tol: float, maxiter: int, judge: bool = True
) -> Solution:
    """Maximise from `start`, an allowed point, until the decrement is under `tol`.

    With many rows the first steps are in single precision, and the last in double. No step
    lowers the objective by more than its rounding error. Without `judge`, only the plainest
    separation is told from a maximum.
    """
    ascent, rough, sample = _Ascent(loglike, start, maxiter, judge), loglike.rough(), loglike.sample
    rough_tol = max(tol, _ROUGH_DECREMENT * loglike.n_coef * sample.total / sample.size)
    with progress("Fitting") as bar:
        if rough is not None and ascent.run(rough, rough_tol, bar)[1] == "runaway":
            point, status = loglike.at(ascent.position), "runaway"
        else:
            point, status = ascent.run(loglike, tol, bar)
        can_judge = judge and status != "runaway" and np.isfinite(point.value)
        if can_judge and diverges(loglike, point, status == "converged"):
            status = "runaway"
    theta = loglike.theta(point.position)
    return Solution(theta, loglike.evaluation(point), status, tuple(ascent.history))
