"""The profile of the empirical likelihood, and intervals that invert its ratio test."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._utils.errors import ConstraintError, ConvergenceWarning, ELNoiseError, warn
from ..._utils.linalg import SINGULAR, Array
from ..._utils.progress import progress
from ...optimize.multistart import is_switched
from ...specification.restrictions import fixed_at
from ..covariance.sandwich import Fit
from ..intervals import normal_quantile
from .chi_bar_square import adjustments, null_distribution
from .restricted_fit import Null, build_null, needs_moments, with_zero_rates_freed

_TOLERANCE = 1e-5  # on Newton's decrement; it leaves an error in the ratio far under `_ROOT_TOL`
_MARGIN = 1e-6  # an average over the rows cannot be reweighted to 0 or 1, so it stops this short
_INTERIOR_STEP = 1e-4  # a start that breaks the constraints is moved this far inside them
_RANK_TOL = 1e-10  # a smaller relative singular value is rounding
_ROOT_TOL = 2e-3  # on the signed root; one more secant step then leaves about its square
_MIN_BRACKET = 1e-6  # a bracket narrower than this many first steps is taken as a point
_MAX_DISTANCE = 1e4  # with no limit within this many first steps, the interval is unbounded
_MAX_GROWTH = 4.0  # one step may multiply the distance by this, so that each fit starts nearby
_MAX_STEPS = 40  # enough to bisect down to `_MIN_BRACKET` if the secant steps fail
_MAX_FAILURES = 2  # after more unconverged fits than this, the search stops with a warning
_ROWS_IN_FIRST_STEP = 10.0  # with no standard error, the first step is this many rows' share
_NEGATIVE_RATIO_TOL = 1e-3  # a ratio further under 0 shows that the fit missed its maximum
_GRID_POINTS = {1: 41, 2: 17}  # on each axis of a plot of one variable or two; each costs a fit
_GRID_REACH = 1.5  # a plot runs to this multiple of the critical value


@dataclass(frozen=True)
class Interval:
    """A profile interval, and how the solver's parameters have moved at each limit."""

    lower: float
    upper: float
    moves: Array  # 2 × parameters

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and the upper confidence limit."""
        return self.lower, self.upper


class Profile:
    """The EL ratio as a function of some variables (positions among `Layout.variable_names`)."""

    def __init__(self, fit: Fit, variables: Sequence[int], estimate: Array) -> None:
        self.variables = list(variables)
        self.fit = with_zero_rates_freed(fit, fixed_at(fit.layout, self.variables, 0.0))
        self._solved: list[tuple[Array, Array]] = [(np.asarray(estimate), fit.theta)]
        self.status = ""  # of the latest fit; empty if there was none to make
        self.least = 0.0

    def nearest(self, values: Array) -> tuple[Array, Array]:
        """The point solved so far that is nearest to `values`, and its parameters."""
        return min(self._solved, key=lambda item: np.abs(item[0] - values).max())

    def _start(self, null: Null, values: Array) -> Array:
        """A start for the restricted fit: the nearest solution so far, plus one Newton step."""
        theta = self.nearest(values)[1]
        if len(null.equalities):
            forms = null.equal.matrix
            bread = self.fit.bread(forms)
            slack = null.equal.slack(theta)
            step = np.linalg.lstsq(bread @ forms.T, slack, rcond=_RANK_TOL)[0] @ bread
            theta = theta - step / max(1.0, np.abs(step).max() / max(1.0, np.abs(theta).max()))
        allowed = null.constraints
        return theta if allowed.contains(theta) else allowed.inside(theta, _INTERIOR_STEP)

    def __call__(self, *values: float) -> float:
        """The ratio over its design effect; infinite where the values are impossible."""
        point, self.status = np.array(values, dtype=float), ""
        try:
            null = build_null(self.fit, fixed_at(self.fit.layout, self.variables, point))
        except ConstraintError:
            return np.inf
        solution, _ = null.maximise(self.fit.problem, self._start(null, point), _TOLERANCE)
        if not np.isfinite(solution.at.value):
            return np.inf
        self.status = solution.status
        if solution.converged and not is_switched(self.fit.problem, solution):
            self._solved.append((point, solution.theta))
        ratio = 2 * (self.fit.solution.at.value - solution.at.value)
        self.least = min(self.least, ratio)
        if not adjustments(self.fit):
            return ratio
        factors = null_distribution(self.fit, null, solution.theta).factors
        return ratio / max(factors.max() if len(point) == 1 else factors.mean(), SINGULAR)

    def limits(self) -> tuple[float, float]:
        """The least and the greatest value that the constraints allow a single variable."""
        layout, allowed = self.fit.layout, self.fit.problem.constraints
        if needs_moments(fixed_at(layout, self.variables, 0.0), layout)[0]:
            return _MARGIN, 1 - _MARGIN
        if (cell := self.variables[0] - layout.n_params) < 0:
            return -np.inf, np.inf
        box = allowed.box
        if box is not None and (allowed.large_box or box.tie.max() + 1 == box.tie.size):
            ends = np.array([box.lower.flat[cell], box.upper.flat[cell]])
        else:
            form = allowed.cell_forms[[cell]]
            ends = np.clip(allowed.region.extent(form.matrix[0]) - form.rhs[0], 0, 1)
        low, high = ends.round(12)
        return low + 0.0, high


def _confidence_limit(
    profile: Profile, estimate: float, step: float, limit: float, root: float
) -> float:
    """The value at which the signed root of the ratio reaches `root`, on the side of `step`.

    The root is nearly linear in the distance, so this takes secant steps within a bracket.
    """
    sign = np.sign(step)
    room = sign * (limit - estimate)
    if room < SINGULAR:
        return limit
    distance, failures = min(abs(step), room), 0
    furthest = room if room < np.inf else _MAX_DISTANCE * abs(step)
    inside, outside, previous = 0.0, np.inf, (0.0, 0.0)
    with progress("Profile") as bar:
        for _ in range(_MAX_STEPS):
            ratio = profile(limit if distance == room else estimate + sign * distance)
            bar.update()
            signed_root = np.sqrt(max(ratio, 0.0))
            # A fit that stopped short overstates the ratio, and would end the interval too early.
            stopped_short = profile.status in ("maxiter", "stalled")
            unconverged = stopped_short and signed_root > root - _ROOT_TOL
            failures += unconverged
            if failures > _MAX_FAILURES:
                break
            if signed_root <= root and distance >= furthest:
                return limit
            inside, outside = (distance, outside) if signed_root < root else (inside, distance)
            trial = np.nan
            if np.isfinite(signed_root) and signed_root != previous[1]:
                slope = (signed_root - previous[1]) / (distance - previous[0])
                trial, previous = distance + (root - signed_root) / slope, (distance, signed_root)
            close = abs(signed_root - root) < _ROOT_TOL and inside <= trial <= min(outside, room)
            if close or outside - inside < _MIN_BRACKET * abs(step):
                if unconverged:
                    break
                return estimate + sign * (trial if close else outside)
            if not inside < trial < outside:
                trial = (inside + outside) / 2 if np.isfinite(outside) else _MAX_GROWTH * distance
            distance = min(trial, _MAX_GROWTH * distance, room)
    warn(
        "The fits along the profile did not converge, so the interval runs to the edge of the "
        "range on that side. The model is probably weakly identified: see diagnostics().",
        ConvergenceWarning,
    )
    return limit


def profile_interval(
    fit: Fit, variable: int, estimate: float, error: float, alpha: float
) -> Interval:
    """The values that the ratio test does not reject. A rough standard `error` starts the search.

    Every value but a bound lies inside the parameter space, so the cut-off is the chi-square's.
    """
    profile = Profile(fit, [variable], np.array([estimate]))
    low, high = profile.limits()
    z = normal_quantile(alpha, fit.sampling.t_df)
    step = z * error if error > 0 else _ROWS_IN_FIRST_STEP / fit.problem.sample.total
    lower = float(_confidence_limit(profile, estimate, -step, low, z))
    upper = float(_confidence_limit(profile, estimate, step, high, z))
    if profile.least < -_NEGATIVE_RATIO_TOL:
        warn(
            "The profile rose above the fit, which had missed its maximum, so the interval is "
            "unreliable. Refit with more n_starts.",
            ConvergenceWarning,
        )
    moves = np.zeros((2, fit.problem.size))
    for side, end in enumerate((lower, upper)):
        (reached,), theta = profile.nearest(np.array([end]))
        if reached != estimate and np.isfinite(end):
            moves[side] = (theta - fit.theta) * (end - estimate) / (reached - estimate)
    lower, upper = 0.0 if lower == _MARGIN else lower, 1.0 if upper == 1 - _MARGIN else upper
    return Interval(lower, upper, moves)


def critical_ratio(count: int, alpha: float, df: int | None) -> float:
    """The critical value of a ratio on `count` restrictions: chi-square, or count × F."""
    if df is None:
        return float(special.chdtri(count, alpha))
    return float(count * special.fdtri(count, df, 1 - alpha))


def ratio_grid(
    ratio: Callable[[Array], float],
    ends: Callable[[float], Sequence[tuple[float, float]]],
    estimate: Array,
    cut_off: float,
) -> tuple[list[Array], Array, float]:
    """Axes around the confidence region of one or two variables, the ratio, and its cut-off.

    `ends` gives each variable's interval at a critical value.
    """
    limits = np.array(ends(_GRID_REACH * cut_off))
    if not np.isfinite(limits).all() or np.ptp(limits, axis=1).min() == 0:
        raise ELNoiseError("There is no profile to draw: the parameter is fixed, or unbounded.")
    axes = [np.linspace(low, high, _GRID_POINTS[len(limits)]) for low, high in limits]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)
    values = np.empty(grid.shape[:-1])
    # Work outwards, so that each fit starts from a neighbour.
    distance = np.abs((grid - estimate) / np.ptp(axes, axis=1)).sum(axis=-1)
    with progress("Profile", values.size) as bar:
        for where in sorted(np.ndindex(values.shape), key=distance.__getitem__):
            values[where] = ratio(grid[where])
            bar.update()
    return axes, values, cut_off


def profile_grid(
    fit: Fit, variables: Sequence[int], points: Sequence[tuple[float, float]], alpha: float
) -> tuple[list[Array], Array, float]:
    """`ratio_grid` for a likelihood. `points` are the estimates and their standard errors."""

    def ends(cut_off: float) -> list[tuple[float, float]]:
        pairs, level = zip(variables, points, strict=True), float(special.chdtrc(1, cut_off))
        return [profile_interval(fit, variable, *point, level).limits for variable, point in pairs]

    estimate = np.array([value for value, _ in points])
    profile = Profile(fit, variables, estimate)
    cut_off = critical_ratio(len(variables), alpha, fit.sampling.t_df)
    return ratio_grid(lambda point: profile(*point), ends, estimate, cut_off)
