"""Standard errors in a large model, by preconditioned conjugate gradients.

The sandwich of a function with gradient J needs only H⁻¹J', for the information H. Conjugate
gradients find it from Hessian-vector products, so H is never formed or inverted. Each function
costs one solution, which makes this the cheaper way for a few functions only.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._utils.errors import ConvergenceWarning, warn
from ..._utils.linalg import TINY, Array
from ..._utils.progress import progress
from ...optimize.large.hessian_products import Information
from ...optimize.problem import Problem
from ...optimize.separation import FLAT

# The residual's squared length, as a share of the first. A sandwich is then good to about 1e-4.
_TOLERANCE = 1e-10
_ROUGH_TOLERANCE = 1e-5  # for a curvature, whose error is of the order of that share itself
_MAX_PROFILED = 3  # the bounds that move the functions most; each costs one more solution
_MAX_STEPS = 2000
USUAL_STEPS = 150  # iterations of a typical solution, to compare its cost with that of inverting H
_BISECTIONS = 40
_NEARLY_ALL = -1 + 1e-12  # keeps log1p finite, where rows would lose all their likelihood


class Solver:
    """Solves Hx = b at `theta`. Rates on a bound are held fixed, except those `freed`."""

    def __init__(self, problem: Problem, theta: Array, freed: Array | None = None) -> None:
        self._loglike = loglike = problem.loglike
        self._point = loglike.at(loglike.position(theta), with_curvature=True)
        self._rates = self._point.position[loglike.n_coef :]
        self._free = loglike.simplexes.inside(self._rates)
        if freed is not None:
            self._free |= (loglike.simplexes.summed(1.0 * freed) > 0) & loglike.simplexes.movable
        self._information = Information(loglike, self._point, self._free)
        self._solved: dict[bytes, tuple[Array, bool]] = {}

    def _in_position(self, row: Array) -> Array:
        """A gradient in the parameters, as one in the large solver's coordinates."""
        loglike, noise = self._loglike, self._loglike.noise
        by_cell = np.zeros(loglike.simplexes.tie.shape)
        by_cell[tuple(noise.cells.T)] = row[loglike.n_coef :]
        return np.append(row[: loglike.n_coef], loglike.simplexes.summed(by_cell))

    def _solve(self, row: Array) -> tuple[Array, bool]:
        flat = FLAT * self._loglike.sample.total
        solved = self._information.solved(self._in_position(row), _TOLERANCE, _MAX_STEPS, flat)
        if solved.curvature < flat:
            return self._information.roughly_solved(self._in_position(row)), True
        if not solved.converged:
            warn(
                "The information is so ill-conditioned that this standard error may be too "
                "small. Fit with a stronger ridge (l2=).",
                ConvergenceWarning,
            )
        return solved.move, False

    def _moves(self, jacobian: Array) -> list[tuple[Array, bool]]:
        """H⁻¹ times each row, and whether H is singular along it. The latest are cached."""
        keys, earlier = [row.tobytes() for row in jacobian], self._solved
        self._solved = {}
        with progress("Standard errors", len(keys)) as bar:
            for key, row in zip(keys, jacobian, strict=True):
                self._solved[key] = earlier[key] if key in earlier else self._solve(row)
                bar.update()
        return [self._solved[key] for key in keys]

    def bread(self, jacobian: Array) -> Array:
        """J H⁻¹, for the Jacobian J."""
        moves = [self._loglike.theta(move) for move, _ in self._moves(jacobian)]
        return np.reshape(moves, jacobian.shape)

    def undetermined(self, jacobian: Array) -> Array:
        """Which functions change along a direction with no information."""
        return np.array([is_flat for _, is_flat in self._moves(jacobian)], dtype=bool)

    @cached_property
    def _held(self) -> Array:
        return self._loglike.simplexes.movable & ~self._free

    @cached_property
    def _scaling(self) -> Array:
        return self._loglike.scaling(self._point) * self._free

    def _reduced_gradient(self, gradient: Array) -> Array:
        """The reduced gradient: as each held rate grows, the free rates of its column shrink."""
        loglike = self._loglike
        return loglike.simplexes.reduced(gradient[loglike.n_coef :], self._scaling)[self._held]

    def _profile_curvature(self, bound: int) -> float:
        """The Schur complement e'He − (He)'H⁻¹(He), for the move e that releases a held rate."""
        loglike, simplexes = self._loglike, self._loglike.simplexes
        unit = 1.0 * (np.arange(len(self._rates)) == np.flatnonzero(self._held)[bound])
        offsetting = self._scaling * simplexes.balancer(self._scaling)(simplexes.sums(unit))
        release = np.append(np.zeros(loglike.n_coef), unit - offsetting)
        gradient, flat = self._information.times(release), FLAT * loglike.sample.total
        solved = self._information.solved(gradient, _ROUGH_TOLERANCE, _MAX_STEPS, flat)
        return max(float(gradient @ (release - solved.move)), 0.0) if solved.converged else 0.0

    def _interval_lengths(self, z: float, profiled: Sequence[int] = ()) -> Array:
        """The change in each held rate at which the objective has dropped by z²/2.

        With the rate's gradient g and curvature h, and n = g − its slope, a change u loses about
        −n log(1 − u) − (g²/h) log(1 + u h / g). For the bounds `profiled`, the other parameters
        follow and regain q v² / 2, where v = u / (1 + u h / g) and q is the curvature that the
        profile lacks.
        """
        loglike, point, held = self._loglike, self._point, self._held
        lower, upper = loglike.simplexes.lower[held], loglike.simplexes.upper[held].clip(None, 1)
        gradient = np.maximum(point.gradient[loglike.n_coef :][held], TINY)
        rows = gradient - self._reduced_gradient(point.gradient)
        curvature = loglike.simplexes.summed(point.cell_curvature)[held]
        steepness = np.maximum(curvature / gradient, TINY)
        lacking = np.zeros(len(gradient))
        for j in profiled:
            lacking[j] = max(rows[j] + gradient[j] * steepness[j] - self._profile_curvature(j), 0.0)
        rates = self._rates[held]
        near, far = np.zeros(len(rates)), lower + upper - 2 * rates
        for _ in range(_BISECTIONS):
            change = (near + far) / 2
            growth = np.maximum(steepness * change, _NEARLY_ALL)
            gain = gradient / steepness * np.log1p(growth)
            gain += lacking * (change / (1 + growth)) ** 2 / 2
            short = -rows * np.log1p(-change) - gain < z**2 / 2
            near, far = np.where(short, change, near), np.where(short, far, change)
        return near

    def bound_moves(self, jacobian: Array, z: float) -> Array:
        """How each function has moved where each bound's profile has dropped; functions × bounds.

        Releasing the bound e moves the rest by −H⁻¹He, and so a function by (J − (JH⁻¹)H) e.
        """
        slopes = np.zeros((len(jacobian), self._held.sum()))
        for number, (move, _) in enumerate(self._moves(jacobian)):
            gradient = self._in_position(jacobian[number]) - self._information.times(move)
            slopes[number] = self._reduced_gradient(gradient)
        effect = np.abs(slopes * self._interval_lengths(z))
        effect /= np.maximum(effect.max(axis=1, keepdims=True, initial=0), TINY)
        largest = np.argsort(-effect.sum(axis=0))[:_MAX_PROFILED]
        return slopes * self._interval_lengths(z, largest.tolist())
