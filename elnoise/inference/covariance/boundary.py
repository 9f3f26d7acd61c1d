"""Profile likelihood intervals for estimates on a bound, and the variance that they add to others.

The sandwich treats a misclassification rate estimated at 0 as known. So each active constraint is
released in turn, until the profile log-likelihood has dropped by z²/2. That point is the end of the
rate's own interval. If the parameters have moved by d there, dd'/z² is added to their covariance,
so that a Wald interval reaches at least as far as they move along that profile.

With a few active constraints the profiles are exact. With many, they are approximated from the
slope and the curvature at the estimate, which needs no refit.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import linalg, special

from ..._utils.linalg import TINY, Array
from ..._utils.progress import progress
from ...likelihood.loglike import Evaluation, Order
from ...optimize.polyhedron import FEASIBLE, TIGHT
from ..estimates import FREE, ON_BOUND, Estimates, Quantities
from ..intervals import normal_quantile
from ..ratio_tests.profile import Interval, profile_interval
from ..uncertainty import USUAL_ALPHA, Limits
from .sandwich import Fit

_MAX_EXACT = 6  # an exact profile costs about half a fit
_MAX_PASSES = 60  # passes over the rows that one round of refining the approximation may take
_ROUNDS = 2  # each about squares the relative error in an interval's length
_BISECTIONS = 40
_PARALLEL = 1e-9  # unit normals that differ by less are one bound
_ALMOST_ALL = 1 - 1e-6  # of a rate's range: at its other bound some rows are impossible


class Bounds:
    """The active inequality constraints of a converged fit, and its class proportions of 0."""

    def __init__(self, fit: Fit, estimates: Estimates) -> None:
        self.fit, self.estimates = fit, estimates
        self._values = Quantities(fit.layout, estimates).variables
        self._intervals: dict[tuple[int, float], Interval] = {}
        self._moves: dict[float, Array] = {}
        self._at_fit: dict[tuple[int, ...], Evaluation] = {}  # over the rows with some labels

    def _alpha_on_bound(self, alpha: float) -> float:
        """The level at which the profile of a rate on its bound is cut.

        With rows of known class, a rate of 0 means that none was misclassified, which has the
        probability exp(−drop). The chi-square's cut-off would put that at 15% for alpha = 0.05, so
        the drop is −log alpha instead. This is the rule of three: an upper limit of 3/n.
        """
        if not self.fit.problem.known_classes.any():
            return alpha
        return min(alpha, float(special.chdtrc(1, -2 * np.log(alpha))))

    def _z(self, alpha: float) -> float:
        return normal_quantile(self._alpha_on_bound(alpha), self.fit.sampling.t_df)

    def interval(self, variable: int, alpha: float, error: float = 0.0) -> Interval:
        """A variable's profile interval. `error`, a standard error, sets the first step."""
        if (variable, alpha) not in self._intervals:
            estimate = float(self._values[variable])
            is_held_cell = variable in self._held_cells
            own_alpha = self._alpha_on_bound(alpha) if is_held_cell else alpha
            interval = profile_interval(self.fit, variable, estimate, error, own_alpha)
            self._intervals[variable, alpha] = interval
        return self._intervals[variable, alpha]

    @cached_property
    def _normals(self) -> Array:
        """The distinct active inequalities, as unit normals within the equalities."""
        region = self.fit.problem.region
        normals = region.above.matrix[region.tight(self.fit.theta)] @ region.directions
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        first = np.unique(np.round(normals / _PARALLEL) + 0.0, axis=0, return_index=True)[1]
        return normals[np.sort(first)]

    @cached_property
    def _inward(self) -> Array:
        """For each bound, the direction that leaves it with the others still active; bounds × θ."""
        normals = self._normals
        return linalg.pinvh(normals @ normals.T) @ normals @ self.fit.problem.region.directions.T

    @cached_property
    def _held_cells(self) -> Array:
        """The positions of the cells on a bound, those off the diagonal first."""
        layout, cells = self.fit.layout, np.argwhere(self.estimates.cell_state == ON_BOUND)
        on_diagonal = cells[:, 0] % layout.n_values == cells[:, 1]
        return layout.cell_variables(cells[np.argsort(on_diagonal, kind="stable")])

    def _cell_changes(self, moves: Array) -> Array:
        """How `moves` change the rates that are on a bound; moves × cells."""
        layout = self.fit.layout
        changes = layout.noise.to_coordinates(moves[:, layout.n_coef :])
        return changes[:, self._held_cells - layout.n_params]

    @cached_property
    def _profiled(self) -> dict[int, int]:
        """The bounds that get an exact profile, each with a rate that it alone fixes."""
        if not 0 < len(self._normals) <= _MAX_EXACT or not self.fit.solution.at.hessian.size:
            return {}
        moves = np.abs(self._cell_changes(self._inward)) > FEASIBLE
        alone = moves & (moves.sum(axis=0) == 1)
        return {j: int(self._held_cells[row.argmax()]) for j, row in enumerate(alone) if row.any()}

    def _design_effects(self, paths: Array) -> Array | float:
        """The design effects of the scores along `paths`, taken to be at least 1."""
        if self.fit.sampling.independent:
            return 1.0
        model_based, design_based = map(np.diag, self.fit.score_meats(paths))
        return np.maximum(design_based / np.maximum(model_based, TINY), 1.0)

    def _drop(self, step: Array) -> tuple[float, Array]:
        """The one-step profile: its drop after a step in the rates, and the move in all of θ.

        The objective and its gradient g are exact at the step, and need only the rows whose rates
        it changes. A Newton step H⁻¹g in the other parameters then gains g'H⁻¹g / 2.
        """
        problem, theta, noise = self.fit.problem, self.fit.theta, self.fit.problem.noise
        change = np.abs(noise.to_coordinates(step[problem.n_coef :])).reshape(-1, noise.n_classes)
        answers = (change > FEASIBLE * np.abs(step).max()).any(axis=1)
        labels = tuple(np.flatnonzero(answers[: noise.n_values] | (noise.n_labels > 1)).tolist())
        blocks = tuple(block for block in problem.sample.blocks if block.label in labels)
        part = replace(problem, sample=replace(problem.sample, blocks=blocks))
        if labels not in self._at_fit:
            self._at_fit[labels] = part.objective(theta, Order.GRADIENT)
        before, after = self._at_fit[labels], part.objective(theta + step, Order.GRADIENT)
        if not np.isfinite(after.value):
            return np.inf, step
        gradient = after.gradient - before.gradient
        response = self.fit.curvature.inverse @ gradient
        return before.value - after.value - gradient @ response / 2, step + response

    def _approximate(self, z: float) -> Array:
        """Each bound's move, from the slope and the curvature of its profile."""
        fit, inward, region = self.fit, self._inward, self.fit.problem.region
        paths = inward - inward @ fit.information @ fit.curvature.inverse
        slope = np.maximum(-inward @ fit.solution.at.gradient, 0.0)
        curvature = ((paths @ fit.information) * paths).sum(axis=1)
        target = z**2 / 2 * self._design_effects(paths) + np.zeros(len(paths))
        closing = np.maximum(-inward @ region.above.matrix.T, 0.0)
        slack = np.maximum(region.above.slack(fit.theta), TIGHT)
        limit = np.where(closing > FEASIBLE, slack / np.maximum(closing, TINY), np.inf).min(axis=1)
        limit = np.minimum(limit, 1 / np.abs(inward).max(axis=1)) * _ALMOST_ALL
        # Rows that agree with the bound each lose log(1 − u / limit); the rest is quadratic in u.
        rest = np.maximum(curvature - slope / limit, 0.0)
        low, high = np.zeros(len(limit)), limit
        for _ in range(_BISECTIONS):
            length = (low + high) / 2
            short = -slope * limit * np.log1p(-length / limit) + rest * length**2 / 2 < target
            low, high = np.where(short, length, low), np.where(short, high, length)
        moves = paths * length[:, None]
        share_of_rows = 1 if fit.layout.raters else 2 / fit.layout.n_classes
        if len(moves) * share_of_rows > _MAX_PASSES:
            return moves
        with progress("Rates on a bound", len(moves)) as bar:
            for j in range(len(moves)):
                if j not in self._profiled:
                    refined = self._refined(inward[j], length[j], limit[j], slope[j], target[j])
                    moves[j] = moves[j] if refined is None else refined
                bar.update()
        return moves

    def _refined(
        self, inward: Array, length: float, limit: float, slope: float, target: float
    ) -> Array | None:
        """The move at which `_drop` meets `target`, taking the drop to grow as a power."""
        known: tuple[float, float] | None = None
        for _ in range(_ROUNDS):
            drop, move = self._drop(length * inward)
            if not 0 < drop < np.inf:
                return None
            power = 2 - min(slope * length / drop, 1.0)
            if known is not None and abs(np.log(length / known[0])) > FEASIBLE:
                power = np.log(drop / known[1]) / np.log(length / known[0])
            known = length, drop
            length = min(length * (target / drop) ** (1 / max(power, 1)), limit)
        assert known is not None
        return move * length / known[0]

    def _exact_move(self, variable: int, alpha: float) -> Array:
        """The move to the far end of the interval of a variable that is on a bound."""
        interval, value = self.interval(variable, alpha), self._values[variable]
        return interval.moves[int(interval.upper - value > value - interval.lower)]

    def moves(self, alpha: float) -> Array:
        """The change in the parameters at the end of each bound's interval; bounds × θ."""
        if alpha in self._moves:
            return self._moves[alpha]
        fit, moves = self.fit, np.zeros((0, self.fit.problem.size))
        if fit.cells is not None:
            cells = fit.layout.cell_variables(fit.layout.noise.cells[fit.cells.vanished])
            moves = np.vstack([moves, *(self._exact_move(int(v), alpha) for v in cells)])
        elif len(self._normals):
            moves = np.zeros((len(self._normals), fit.problem.size))
            if len(self._profiled) < len(moves):
                moves = self._approximate(self._z(alpha))
            for j, variable in self._profiled.items():
                moves[j] = self._exact_move(variable, alpha)
        self._moves[alpha] = moves
        return moves

    @property
    def spread(self) -> Array:
        """Rows d/z, whose outer products add to the covariance of the solver's parameters."""
        spread = self.moves(USUAL_ALPHA) / self._z(USUAL_ALPHA)
        if self.fit.cells is not None:  # an empty cell's own log odds move from −∞
            spread[:, self.estimates.param_state == ON_BOUND] = 0.0
        return spread

    def spread_of_means(self, terms: Array) -> Array:
        """The changes d/z, as in `spread`, in the averages of `terms` over the rows."""
        problem, theta, moves = self.fit.problem, self.fit.theta, self.moves(USUAL_ALPHA)
        if len(moves) > _MAX_EXACT and self.fit.cells is None:
            jacobian = problem.moments(theta, terms).total(problem.sample)[1]
            return self.spread @ jacobian.T / problem.sample.total
        means = [problem.moments(t, terms).mean(problem.sample) for t in (theta, *(theta + moves))]
        return (np.array(means[1:]) - means[0]) / self._z(USUAL_ALPHA)

    def _cell_limits(self, alpha: float) -> Limits:
        held = self._held_cells.tolist()
        if not held or self.fit.cells is not None:
            return {variable: self.interval(variable, alpha).limits for variable in held}
        changes, values = self._cell_changes(self.moves(alpha)), self._values[held]
        down, up = (np.linalg.norm(np.maximum(sign * changes, 0.0), axis=0) for sign in (-1, 1))
        pairs = zip(*np.clip([values - down, values + up], 0, 1).tolist(), strict=True)
        exact = {v: self.interval(v, alpha).limits for v in self._profiled.values()}
        return dict(zip(held, pairs, strict=True)) | exact

    def share_limits(self, alpha: float) -> Limits:
        """Profile intervals for w with no covariates, where it is far from normal."""
        fit, layout = self.fit, self.fit.layout
        is_intercept_only = fit.problem.sample.n_columns == 1 and not layout.design.has_offset
        has_counts = fit.problem.outside_counts is not None
        if not is_intercept_only or not (fit.empty_classes.any() or has_counts):
            return {}
        first, shares = layout.n_variables - layout.n_classes, self._values[-layout.n_classes :]
        rough = np.sqrt(shares * (1 - shares).clip(0) / fit.problem.sample.total)
        rough *= self.estimates.states[first:] == FREE
        own = range(layout.n_classes) if layout.n_classes > 2 else layout.others
        limits = np.zeros((layout.n_classes, 2))
        for k in own:
            limits[k] = self.interval(first + k, alpha, rough[k]).limits
        if layout.n_classes == 2:
            limits[layout.reference] = 1 - limits[own[0], ::-1]
        # An intercept is the log of two shares' ratio, divided by the design's constant.
        with np.errstate(divide="ignore"):
            odds = np.log(limits[layout.others]) - np.log(limits[layout.reference, ::-1])
        odds = np.sort(odds * fit.scale.columns[0, 0], axis=1)
        follows = self.estimates.param_state[: layout.n_coef] == ON_BOUND
        follows |= layout.n_classes == 2
        positions = [*range(first, layout.n_variables), *np.flatnonzero(follows).tolist()]
        pairs = np.vstack([limits, odds[follows]]).tolist()
        return {v: (low, high) for v, (low, high) in zip(positions, pairs, strict=True)}

    def limits(self, alpha: float) -> Limits:
        """The profile intervals that replace Wald intervals."""
        return self._cell_limits(alpha) | self.share_limits(alpha)
