"""The profile of the empirical likelihood, and intervals that invert its ratio test."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._errors import ConstraintError, ConvergenceWarning, ELNoiseError, warn
from ..core.arrays import Array
from ..core.starts import is_switched
from ..design.preparation import solver_forms
from ..design.statements import pinned
from .fit import Fitted
from .intervals import normal_quantile
from .null_distribution import adjustments, reference
from .nulls import Null, build_null, needs_moments, released

_TOLERANCE = 1e-5
_MARGIN = 1e-6  # how near an average over the rows may be pushed to 0 or 1


class Profile:
    """The EL ratio as a function of some variables (positions among those of statements)."""

    def __init__(self, fitted: Fitted, variables: Sequence[int], estimate: Array) -> None:
        self.variables = list(variables)
        self.fitted = released(fitted, pinned(fitted.layout, self.variables, 0.0))
        self._known: list[tuple[Array, Array]] = [(np.asarray(estimate), fitted.theta)]
        self.status = ""  # of the latest fit; empty if there was none to make
        self.least = 0.0

    def _start(self, null: Null, values: Array) -> Array:
        """The nearest solution so far, moved as the information predicts."""
        _, theta = min(self._known, key=lambda item: np.abs(item[0] - values).max())
        forms, inverse = null.equal.matrix, self.fitted.curvature.inverse
        if len(forms):
            pull = np.linalg.lstsq(forms @ inverse @ forms.T, null.equal.slack(theta), rcond=1e-10)
            step = inverse @ forms.T @ pull[0]
            theta = theta - step / max(1.0, np.abs(step).max() / max(1.0, np.abs(theta).max()))
        return theta if null.region.contains(theta) else null.region.inside(theta, 1e-4)

    def __call__(self, *values: float) -> float:
        """The ratio over its design effect; infinite where the values are impossible."""
        point, self.status = np.array(values, dtype=float), ""
        try:
            null = build_null(self.fitted, pinned(self.fitted.layout, self.variables, point))
        except ConstraintError:
            return np.inf
        found, _ = null.climb(self.fitted.problem, self._start(null, point), _TOLERANCE)
        if not np.isfinite(found.at.value):
            return np.inf
        self.status = found.status
        if found.converged and not is_switched(self.fitted.problem, found):
            self._known.append((point, found.theta))
        ratio = 2 * (self.fitted.solution.at.value - found.at.value)
        self.least = min(self.least, ratio)
        if not adjustments(self.fitted):
            return ratio
        factors = reference(self.fitted, null, found.theta).factors
        return ratio / max(factors.max() if len(point) == 1 else factors.mean(), 1e-12)

    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that the constraints allow a single variable."""
        layout, region = self.fitted.layout, self.fitted.problem.region
        found = pinned(layout, self.variables, 0.0)
        if needs_moments(found, layout)[0]:
            return _MARGIN, 1 - _MARGIN
        if self.variables[0] < layout.n_params:
            return -np.inf, np.inf
        form = solver_forms(found, layout, self.fitted.scale.to_user)[0]
        low, high = np.clip(region.extent(form.matrix[0]) - form.rhs[0], 0, 1).round(12)
        return low + 0.0, high


def _endpoint(profile: Profile, estimate: float, step: float, limit: float, root: float) -> float:
    """Where the signed root of the ratio reaches `root`, on the side of `step`."""
    sign = np.sign(step)
    room = sign * (limit - estimate)
    if room < 1e-12:
        return limit
    distance, failures = min(abs(step), room), 0
    inside, outside, previous = 0.0, np.inf, (0.0, 0.0)
    for _ in range(40):
        ratio = profile(limit if distance == room else estimate + sign * distance)
        height = np.sqrt(max(ratio, 0.0))
        # A fit that stopped short overstates the ratio, and would end the interval too early.
        unsure = height > root - 2e-3 and profile.status in ("maxiter", "stalled")
        failures += unsure
        if failures > 2:
            break
        if height <= root and distance >= (room if room < np.inf else 1e4 * abs(step)):
            return limit
        inside, outside = (distance, outside) if height < root else (inside, distance)
        guess = np.nan
        if np.isfinite(height) and height != previous[1]:
            slope = (height - previous[1]) / (distance - previous[0])
            guess, previous = distance + (root - height) / slope, (distance, height)
        close = abs(height - root) < 2e-3 and inside <= guess <= min(outside, room)
        if close or outside - inside < 1e-6 * abs(step):
            if unsure:
                break
            return estimate + sign * (guess if close else outside)
        if not inside < guess < outside:
            guess = (inside + outside) / 2 if np.isfinite(outside) else 4 * distance
        distance = min(guess, 4 * distance, room)
    warn(
        "The fits along the profile did not converge, so the interval runs to the edge of the "
        "range on that side. The model is probably weakly identified: see diagnostics().",
        ConvergenceWarning,
    )
    return limit


def profile_interval(
    fitted: Fitted, variable: int, estimate: float, error: float, alpha: float
) -> tuple[float, float]:
    """The values that the ratio test keeps. `error`, a rough standard error, sets the first step.

    Every value but a bound lies inside the parameter space, so the cut-off is the chi-square's.
    """
    profile = Profile(fitted, [variable], np.array([estimate]))
    low, high = profile.limits()
    z = normal_quantile(alpha)
    step = z * error if error > 0 else 10 / fitted.problem.sample.total
    lower = float(_endpoint(profile, estimate, -step, low, z))
    upper = float(_endpoint(profile, estimate, step, high, z))
    if profile.least < -1e-3:
        warn(
            "The profile rose above the fit, which had missed its maximum, so the interval is "
            "unreliable. Refit with more n_starts.",
            ConvergenceWarning,
        )
    return 0.0 if lower == _MARGIN else lower, 1.0 if upper == 1 - _MARGIN else upper


def profile_grid(
    fitted: Fitted, variables: Sequence[int], points: Sequence[tuple[float, float]], alpha: float
) -> tuple[list[Array], Array, float]:
    """Axes around the confidence region of one or two variables, the ratio, and its cut-off."""
    cut = float(special.chdtri(len(variables), alpha))
    wide = float(special.chdtrc(1, 1.5 * cut))
    axes = [
        np.linspace(
            *profile_interval(fitted, variable, *point, wide), 41 if len(points) == 1 else 17
        )
        for variable, point in zip(variables, points, strict=True)
    ]
    if not np.isfinite(axes).all() or min(map(np.ptp, axes)) == 0:
        raise ELNoiseError("There is no profile to draw: the parameter is fixed, or unbounded.")
    estimate = np.array([value for value, _ in points])
    profile = Profile(fitted, variables, estimate)
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    ratio = np.empty(grid.shape[:-1])
    # Work outwards, so that each fit starts from a neighbour.
    distance = np.abs((grid - estimate) / np.ptp(axes, axis=1)).sum(axis=-1)
    for where in sorted(np.ndindex(ratio.shape), key=distance.__getitem__):
        ratio[where] = profile(*grid[where])
    return axes, ratio, cut
