"""Owen's empirical likelihood on the estimating equations, with the pseudo-outcomes as data.

It maximises Σ log t_i over factors t that average 1, such that the estimates from the reweighted
rows meet the hypothesis. They are smooth in t, so the hypothesis is linearised, solved through
its multipliers (t_i = 1 / (1 + λ·u_i)), and linearised again until it holds.

That ratio takes the pseudo-outcomes as independent. It is scaled by the ratio of two Wald
statistics, one with the fit's own covariance and one with that of independent rows (a Rao-Scott
correction). This allows for clusters, strata, the targeting step and unseen misclassified rows. The
scale is 1 for independent rows, all validated.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import optimize, special

from ..._utils.errors import ConstraintError, ELNoiseError
from ..._utils.linalg import (
    SINGULAR,
    TINY,
    Array,
    blocks,
    class_probabilities,
    inverse_root,
    solve_symmetric,
    whitener,
)
from ...inference.ratio_tests.empirical_likelihood import solve_dual
from ...optimize.fractional_logit import FractionalLogit
from ..validated.sample import ValidationSample
from .equations import Equations, answer_table, class_totals

_TOLERANCE = 1e-4  # standard errors by which the reweighted estimates may miss the hypothesis
_ROUNDING = 1e-9  # relative; for a restriction that holds at the estimates, or for all weights
_MAX_ROUNDS = 60  # linearisations; a hypothesis that needs more cannot be met
_MIN_STEP = 1e-3  # if step halving goes below this, no weights can meet the hypothesis
_MEAN_FACTOR_TOL = 1e-6  # the factors average 1 unless the multipliers diverge
_MAX_DOUBLINGS = 10  # a limit that is 1,000 half-widths away is infinite
_MAX_RATIO = 9.0  # times the cut-off: a finite cap on the ratio, for the root finder
# An empty cell gets a pseudo-observation of this count, so that weight can be moved into it.
_PSEUDO_COUNT = 1e-3
# With no error in m rows the ratio is 2mt, and the exact 5% test rejects from mt = −log 0.025.
# This scale makes the chi-square agree with it there.
_EMPTY_CELL_SCALE = float(special.chdtri(1, 0.05) / (-2 * np.log(0.025)))


def _el_factors(u: Array, counts: Array) -> Array | None:
    """The t that maximise Σ count log t subject to Σ count t u = 0, or None if there are none."""
    factors = solve_dual(u * np.sqrt(counts.sum()), counts).factor  # on a scale of about 1
    return factors if abs(np.average(factors, weights=counts) - 1) < _MEAN_FACTOR_TOL else None


@dataclass(frozen=True)
class _Reweighted:
    """Linear contrasts Rθ of the estimates, as functions of the factors that reweight the rows."""

    sample: ValidationSample
    pseudo_outcomes: Array
    contrasts: Array  # on the vector of `Equations.estimates`
    start: Array

    def at(self, factors: Array) -> tuple[Array, Array] | None:
        """The contrasts, and each row's influence on them; None if the logit has no root."""
        sample, z, n_classes = self.sample, self.pseudo_outcomes, self.sample.n_classes
        weights, count = sample.weights * factors, len(self.contrasts)
        cuts = [self.start.size, -n_classes]
        of_coef, of_cells, of_shares = np.split(self.contrasts, cuts, axis=1)
        shares = z @ weights / weights.sum()
        values, influence = of_shares @ shares, of_shares @ (z - shares[:, None]) / weights.sum()
        if of_coef.any():
            fit = FractionalLogit(sample.x, z, weights, sample.offset).fit(self.start)
            if fit.separation is not None:
                return None
            bread = solve_symmetric(fit.information, of_coef.T).T.reshape(count, *fit.coef.shape)
            residuals = z - class_probabilities(fit.coef, sample.x, sample.offset)
            values += of_coef @ fit.coef.ravel()
            for k in range(1, n_classes):
                influence += bread[:, k - 1] @ sample.x * residuals[k]
        if of_cells.any():
            table = answer_table(sample, z, weights)
            totals = class_totals(table, sample.n_values)
            values += of_cells @ (table / totals).ravel()
            slopes = (of_cells / totals.ravel()).reshape(count, -1, sample.n_values, n_classes)
            rates = (table / totals).reshape(slopes.shape[1:])
            slopes -= (slopes * rates).sum(axis=2, keepdims=True)
            slopes = slopes.reshape(count, -1, n_classes).swapaxes(1, 2)
            for rows in blocks(sample.n_rows, count * n_classes):
                influence[:, rows] += (slopes @ sample.answers(rows) * z[:, rows]).sum(axis=1)
        return values, influence * (sample.weights / sample.counts)

    def ratio(self, origin: tuple[Array, Array], move: Array) -> float:
        """−2 Σ log t when the contrasts have moved by `move` standard errors from `origin`."""
        counts, (values, influence) = self.sample.counts, origin
        factors, near = np.ones(len(counts)), _TOLERANCE * max(np.abs(move).max(), 1.0)
        for _ in range(_MAX_ROUNDS):
            gap, length, reached = origin[0] + move - values, 1.0, None
            if np.abs(gap).max() < near and (factors != 1).any():
                return max(-2 * float(counts @ np.log(factors)), 0.0)
            while reached is None:
                if length < _MIN_STEP:
                    return np.inf
                trial = _el_factors(influence - length * gap[:, None] / counts.sum(), counts)
                reached = None if trial is None else self.at(trial)
                if reached is not None:
                    is_nearer = np.sum((origin[0] + move - reached[0]) ** 2) < gap @ gap
                    reached = reached if is_nearer else None
                length /= 2
            assert trial is not None
            factors, (values, influence) = trial, reached
        return np.inf


def _with_pseudo_observations(equations: Equations, cells: Array) -> tuple[ValidationSample, Array]:
    """The rows and their pseudo-outcomes, with a pseudo-observation in each empty cell."""
    sample, z = equations.sample, equations.targeted.pseudo_outcomes
    if not len(cells):
        return sample, z
    (answer, true), rows = cells.T, sample.validated
    inflated = sample.weights[rows] / sample.selection_prob[rows]
    members = sample.answers(rows)[answer] * inflated
    typical = members @ (inflated / sample.counts[rows]) / np.maximum(members.sum(axis=1), TINY)
    table = equations.table[answer]
    expected = (table / np.maximum(table.sum(axis=1, keepdims=True), TINY)).T
    mean_weight = sample.weights.sum() / sample.counts.sum()
    inflation = np.maximum(typical / mean_weight, 1.0)
    residuals = (np.eye(sample.n_classes)[:, true] - expected) * inflation
    number, label = np.divmod(answer, sample.n_values)
    ratings = sample.ratings
    if ratings is not None:
        own = np.where(np.arange(ratings.shape[1]) == number[:, None], label[:, None], -1)
        ratings = np.vstack([ratings, own])
    wider = replace(
        sample,
        labels=np.append(sample.labels, label),
        x=np.hstack([sample.x, np.eye(len(sample.x))[:, [0] * len(cells)]]),
        counts=np.append(sample.counts, np.full(len(cells), _PSEUDO_COUNT)),
        weights=np.append(sample.weights, np.full(len(cells), _PSEUDO_COUNT * mean_weight)),
        offset=None if sample.offset is None else np.pad(sample.offset, [(0, 0), (0, len(cells))]),
        ratings=ratings,
    )
    return wider, np.hstack([z, expected + residuals])


@dataclass(frozen=True)
class ELRatio:
    """The empirical likelihood ratio for linear contrasts of the estimates."""

    equations: Equations
    contrasts: Array  # on the vector of `Equations.estimates`
    cov: Array  # of the contrasts, as the fit reports it

    @cached_property
    def estimate(self) -> Array:
        """The contrasts at the estimates."""
        return self.contrasts @ self.equations.estimates

    @cached_property
    def _of_cells(self) -> Array:
        """The contrasts' parts on T, as contrasts × answers × classes."""
        equations = self.equations
        on_cells = self.contrasts[:, equations.logit.coef.size : -equations.sample.n_classes]
        return on_cells.reshape(-1, *equations.rates.shape)

    @cached_property
    def _empty_cells(self) -> Array:
        """The cells at 0 that the contrasts involve, directly or by a rate of 1 in their column."""
        rates, named = self.equations.rates, self._of_cells.any(axis=0)
        of_full_column = class_totals(1.0 * (named & (rates == 1)), self.equations.sample.n_values)
        return np.argwhere((rates == 0) & (named | (of_full_column >= 1)))

    @cached_property
    def _standardised(self) -> tuple[_Reweighted, tuple[Array, Array], Array, Array]:
        """The contrasts, whitened by the covariance that they would have with independent rows.

        It returns their reweighting problem, their values and influence at equal weights, the
        whitening matrix, and the matrix that undoes it.
        """
        sample, z = _with_pseudo_observations(self.equations, self._empty_cells)
        problem = _Reweighted(sample, z, self.contrasts, self.equations.logit.coef)
        if (origin := problem.at(np.ones(sample.n_rows))) is None:
            raise ELNoiseError(
                "The validated rows are too near to separation for an empirical likelihood of "
                "the coefficients. Use wald_test or conf_int."
            )
        independent = (origin[1] * sample.counts) @ origin[1].T
        # A constant contrast, such as w[0] + w[1], varies only by rounding and cannot be whitened.
        size = np.abs(self.contrasts) @ np.abs(self.equations.estimates)
        deviation = np.sqrt(np.diag(independent))
        deviation[deviation <= _ROUNDING * size] = np.inf
        root = whitener(independent, SINGULAR**0.5, 1 / deviation)
        whitened = replace(problem, contrasts=root @ self.contrasts)
        return whitened, (root @ origin[0], root @ origin[1]), root, independent @ root.T

    @property
    def rank(self) -> int:
        """The number of independent contrasts."""
        return len(self._standardised[2])

    def _is_refuted(self, target: Array) -> bool:
        """Whether a rate is to be 0 or 1 although a validated row shows otherwise."""
        sample = self.equations.sample
        seen = sample.answers(sample.validated) @ sample.truth.T
        for contrast, on_cells, value in zip(self.contrasts, self._of_cells, target, strict=True):
            if np.count_nonzero(contrast) == 1 and on_cells.any():
                rate, cell = value / on_cells.sum(), on_cells != 0
                others = class_totals(seen, self.equations.sample.n_values)[cell] - seen[cell]
                if (rate <= 0 and seen[cell].any()) or (rate >= 1 and (others >= 1).any()):
                    return True
        return False

    def __call__(self, target: Array) -> float:
        """The scaled ratio for the hypothesis that the contrasts equal `target`."""
        problem, origin, root, back = self._standardised
        gap = target - self.estimate
        move, rounding = root @ gap, _ROUNDING * (np.abs(target) + np.abs(self.estimate))
        if (np.abs(back @ move - gap) > rounding + _TOLERANCE * np.abs(back) @ np.abs(move)).any():
            raise ConstraintError("The restrictions contradict each other, or cannot hold.")
        if self._is_refuted(target):
            return np.inf
        if np.abs(move).max(initial=0.0) < _TOLERANCE:
            return 0.0
        if len(self._empty_cells):
            scale = _EMPTY_CELL_SCALE / self.equations.engine.influence.design_effect
        else:
            scale = np.sum((move @ inverse_root(root @ self.cov @ root.T)) ** 2) / (move @ move)
        # A coefficient's ratio levels off, and scaled down it might never reach a critical value.
        # So the distance is scaled in its place, which is the same to first order.
        is_of_coef = self.contrasts[:, : problem.start.size].any()
        shrunk = min(scale, 1.0) if is_of_coef else 1.0
        return float(scale / shrunk * problem.ratio(origin, np.sqrt(shrunk) * move))

    def binding(self, target: Array, is_equality: Array) -> Array:
        """Which restrictions bind, when those that are not equalities read contrast ≥ target.

        They are those with a positive multiplier at the nearest point that meets them all.
        """
        gap = target - self.estimate
        if is_equality.all() or not (is_equality | (gap > 0)).any():
            return is_equality
        deviation = np.sqrt(np.maximum(np.diag(self.cov), TINY))
        correlation = self.cov / deviation / deviation[:, None] + SINGULAR**0.5 * np.eye(len(gap))
        root = np.linalg.cholesky(correlation)
        lowest = np.where(is_equality, -np.inf, 0.0)
        right = np.linalg.solve(root, gap / deviation)
        multipliers = optimize.lsq_linear(root.T, right, (lowest, np.inf), method="bvls").x
        return is_equality | (multipliers > 0)

    def interval(self, cut_off: float, lowest: float, highest: float) -> tuple[float, float]:
        """The values of a single contrast at which the ratio is at most `cut_off`."""
        estimate, error = float(self.estimate[0]), float(np.sqrt(self.cov[0, 0]))

        def excess(value: float) -> float:
            """Nearly linear in `value`, and finite."""
            return float(np.sqrt(min(self(np.array([value])), _MAX_RATIO * cut_off) / cut_off) - 1)

        def limit(bound: float) -> float:
            inner, reach = estimate, np.sign(bound - estimate) * error * np.sqrt(cut_off)
            for _ in range(_MAX_DOUBLINGS):
                outer = float(np.clip(estimate + reach, lowest, highest))
                if excess(outer) > 0:
                    return float(optimize.brentq(excess, inner, outer, xtol=_TOLERANCE * error))
                if outer == bound:
                    break
                inner, reach = outer, 2 * reach
            return bound

        return limit(lowest), limit(highest)
