"""Empirical Bayes shrinkage of the raters' tables in the Dawid-Skene model.

Column k of rater r's table has the prior Dirichlet(s m_r[:, k]), worth s rows. Its mean is a centre
m that all raters share, with the odds of a right answer multiplied by exp(γ δ), where δ is the
rater's log odds ratio of being right in the *other* classes. So a rater who guesses in a common
class is not trusted in a rare one.

Fitting the tables would let an item vouch for its own votes. They are integrated out instead, by
zero-order collapsed variational Bayes (CVB0): in class k, rater r's vote l has the probability

    (n_r[l, k] + s m_r[l, k]) / (Σ_l n_r[l, k] + s),

where n_r holds the rater's expected counts on the other items. m, s and γ are estimated from that
leave-one-out likelihood. Raters who give only one answer are left out (`constant_raters`).

For standard errors and tests, the fixed point is restated as the maximum of an ordinary `Problem`:
the prior becomes a `RatePrior`, and each row gets an offset, the log of its leave-one-out
likelihood over its fitted one.

References
----------
Asuncion, Welling, Smyth and Teh (2009). On smoothing and inference for topic models. UAI.
Dawid and Skene (1979). Maximum likelihood estimation of observer error-rates using the EM
algorithm. Applied Statistics 28, 20-28.
Minka (2000). Estimating a Dirichlet distribution. Technical report.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from .._utils.linalg import TINY, Array, softmax
from ..likelihood.loglike import split
from ..likelihood.misclassification import column_sums
from ..likelihood.penalties import MEAN_PRIOR_SIZE, RateCounts, RatePrior
from .constant_raters import constant_raters
from .multistart import plain_logit
from .problem import Problem
from .vote_starts import tied_cells

_PRIOR_MEAN = np.array([np.log(8.0), 0.5])  # of the normal priors on log s and γ
_PRIOR_VARIANCE = np.array([4.0, 0.25])  # wide, so that a few raters outweigh them
_LOWER = np.array([np.log(3.0), -1.0])  # under it, sharp tables and posteriors confirm each other
_UPPER = np.array([np.log(500.0), 1.0])  # over it, the raters have one table in effect
_DAMPING = 0.7  # of a scoring step in log s and γ, since the posteriors move at the same time
_LONGEST_STEP = 0.5  # the scores' outer product is a poor curvature further off
_TOLERANCE = 1e-3  # the largest change in a posterior at which to stop
_MAX_SWEEPS = 300
# The majority vote overstates a rare class, which could then settle on the votes of those who
# guess. So at first this multiple of the votes holds the centre at one accuracy in all classes.
_START_VOTES = 10.0
_START_TOLERANCE = 0.02  # the change in the posteriors at which the centre is released
_DISPERSION_TOLERANCE = 5e-3  # the change at which the dispersion 1 / s is no longer estimated
_EXTRA_DISPERSION = 1 / 40  # is then added to it, because too large an s understates a rare class
_SLOPE_ROUNDS = 2  # refits of the slopes, between runs of sweeps
_SLOPE_TOLERANCE = 1e-3  # loose, since the final fit refines them
_JEFFREYS = 0.5  # the prior count of each answer, so that no frequency is 0
_MIN_RATE = 1e-5  # the prior's curvature is 1 / rate², and any more would swamp the other rates'


@dataclass(frozen=True)
class Shrinkage:
    """What a fit with shrunk rates adds to its problem. It is saved as it stands."""

    strength: float  # s
    counts: Array  # s m_r, as answers × true; 0 in the fixed cells
    anchor: Array  # T at the fixed point
    held_out: Array  # classes × rows: the log of the leave-one-out factor over the fitted one

    def applied_to(self, problem: Problem) -> Problem:
        """`problem` with the prior, and with each row's own votes left out of its factor."""
        sample = problem.sample.mapped(lambda b: replace(b, held_out=self.held_out[:, b.index]))
        prior = RatePrior(problem.constant_noise, self.counts, True, self.anchor)
        return replace(problem, sample=sample, prior=prior)

    def without_rows(self) -> Self:
        """The prior alone."""
        return replace(self, held_out=self.held_out[:, :0].copy())

    def left_out(self, posterior: Array) -> Array:
        """The rows' `posterior` at the fitted tables, with each row's own votes left out."""
        with np.errstate(divide="ignore"):  # a class that is ruled out stays so
            return softmax(np.log(posterior) + self.held_out)


def _summing_matrix(codes: Array, weights: Array, size: int) -> sparse.csr_array:
    """The matrix that adds up weighted votes by their codes."""
    return sparse.csr_array((weights, (codes, np.arange(len(codes)))), (size, len(codes)))


class _Sweeps:
    """The CVB0 iteration. Arrays have a row for each class, and a column for each row or vote."""

    def __init__(self, problem: Problem, freq: Array | None, strength: float | None) -> None:
        sample, self.problem = problem.sample, problem
        ratings = sample.gather(lambda block: np.asarray(block.ratings)).T
        self.row, self.rater = np.nonzero(ratings >= 0)
        self.answer = ratings[self.row, self.rater]
        self.value = self.answer % sample.n_values
        self.is_right = np.arange(sample.n_classes)[:, None] == self.value
        self.is_diagonal = np.eye(sample.n_values, sample.n_classes) > 0
        self.is_free = ~problem.constraints.fixed_cells
        self.is_free_vote = self.is_free.T.take(self.answer, axis=1)
        self.first_votes = np.flatnonzero(np.diff(self.row, prepend=-1))
        self.weights = sample.row_weights
        self.own = self.weights if freq is None else self.weights / freq  # of one occurrence
        self.by_answer = _summing_matrix(self.answer, self.weights[self.row], sample.n_answers)
        self.by_value = _summing_matrix(self.value, self.weights[self.row], sample.n_values)
        self.ties = tied_cells(problem)
        self.outside = sum(t.counts for t in problem.terms if isinstance(t, RateCounts))
        everything = np.ones((sample.n_classes, 1), dtype=bool)
        self.allowed = sample.gather(
            lambda b: everything.repeat(len(b.index), 1) if b.allowed is None else b.allowed
        )

        # A constant rater's prior is its own frequencies, unless constraints say more of its table.
        is_own = self.is_free & (self.over_ties(np.ones(self.is_free.shape)) == 1)
        self.is_constant = constant_raters(sample)
        self.is_constant &= is_own.reshape(len(self.is_constant), -1).all(axis=1)
        self.is_counted = ~self.is_constant[self.rater]
        self.is_counted_vote = self.is_free_vote & self.is_counted

        self.is_tuning = strength is None
        self.strength, self.transfer = strength or float(np.exp(_PRIOR_MEAN[0])), _PRIOR_MEAN[1]
        votes = self.is_right + (self.value >= sample.n_classes) / sample.n_classes
        votes = (self.per_row(votes * self.is_counted) + TINY) * self.allowed
        self.posterior = votes / votes.sum(axis=0)
        self.centre_votes = _START_VOTES * self.by_value.data.sum()
        counted = self.posterior[:, self.row] * self.is_counted
        self.centre = self.pooled(self.by_value @ counted.T + 1.0)

    def per_row(self, by_vote: Array) -> Array:
        """The sums over each row's votes."""
        return np.add.reduceat(by_vote, self.first_votes, axis=1)

    def over_ties(self, cells: Array) -> Array:
        """For each cell, the sum over those that a constraint makes equal to it."""
        return np.bincount(self.ties, cells.ravel())[self.ties].reshape(cells.shape)

    def pooled(self, table: Array) -> Array:
        """The centre: `table`'s columns, each with a few votes from a table of one accuracy.

        Without those a rare class's column could drift to the others', and its share collapse.
        One more vote is spread over each column (Perks' prior), so that no cell tends to 0 or 1.
        """
        n_classes, shares = table.shape[1], table.sum(axis=1) / table.sum()
        accuracy = np.trace(table) / table.sum()
        symmetric = np.repeat(shares[:, None], n_classes, axis=1)
        symmetric[:n_classes] = (shares[:n_classes].sum() - accuracy) / (n_classes - 1)
        np.fill_diagonal(symmetric, accuracy)
        one_vote = table.sum() / self.by_value.data.sum()  # on the scale of `table`
        table = table + one_vote * (self.centre_votes * symmetric + 1 / len(table))
        return table / table.sum(axis=0)

    def skill(self, right: Array, totals: Array) -> Array:
        """δ, a rater's log odds ratio of a right vote in the other classes, shrunk by s rows."""
        accuracy = np.diag(self.centre)[:, None]
        prior = self.strength * accuracy.mean()
        expected = (totals * accuracy).sum(axis=0) - totals * accuracy + prior
        right = right.sum(axis=0) - right + prior
        totals = totals.sum(axis=0) - totals + self.strength
        wrong, expected_wrong = (np.maximum(totals - part, TINY) for part in (right, expected))
        return np.log(right * expected_wrong / (expected * wrong))

    def tilts(self, skill: Array) -> tuple[Array, Array]:
        """The ratio m_r / m of a rater's prior mean to the centre, for right and wrong answers."""
        odds = np.exp(self.transfer * skill)
        other = 1 / (1 + np.diag(self.centre)[:, None] * (odds - 1))
        return odds * other, other

    def tables(self) -> tuple[Array, Array, Array]:
        """n_r as answers × true, and its diagonals and column sums as classes × raters."""
        counts = self.by_answer @ self.posterior.take(self.row, axis=1).T + self.outside
        counts = self.over_ties(counts)
        tables = counts.reshape(-1, *self.centre.shape)
        return counts, np.diagonal(tables, 0, 1, 2).T, tables.sum(axis=1).T

    def fitted(self) -> tuple[Array, Array]:
        """T's posterior mean, within the constraints' fixed cells, and the prior's counts."""
        counts, right, totals = self.tables()
        on_right, on_other = (tilt.T[:, None] for tilt in self.tilts(self.skill(right, totals)))
        tilt = np.where(self.is_diagonal, on_right, on_other)
        answers = counts.reshape(tilt.shape).sum(axis=2, keepdims=True) + _JEFFREYS
        frequencies = answers / answers.sum(axis=1, keepdims=True)
        means = np.where(self.is_constant[:, None, None], frequencies, self.centre * tilt)
        constraints, n_values = self.problem.constraints, len(self.centre)
        floor = _MIN_RATE * column_sums(counts, n_values) - counts
        prior = np.maximum(self.strength * means.reshape(counts.shape), floor) * self.is_free
        fixed, free = constraints.cells(constraints.interior) * ~self.is_free, counts + prior
        free = free * self.is_free
        room = (1 - column_sums(fixed, n_values)) / np.maximum(column_sums(free, n_values), TINY)
        return fixed + free * room, prior

    def sweep(self) -> Array:
        """Each vote's leave-one-out probability in each class. m, s and γ then take a step."""
        counts, right, totals = self.tables()
        posterior = self.posterior.take(self.row, axis=1)
        own = posterior * self.own[self.row]
        totals = np.maximum(totals.take(self.rater, axis=1) - own, 0.0)
        right = np.maximum(right.take(self.rater, axis=1) - own * self.is_right, 0.0)
        skill = self.skill(right, totals)
        on_right, on_other = self.tilts(skill)
        prior = (self.strength * self.centre.T).take(self.value, axis=1)
        prior *= np.where(self.is_right, on_right, on_other)
        cell = np.maximum(counts.T.take(self.answer, axis=1) - own, 0.0) + prior + TINY
        column = totals + self.strength
        proba = cell / column
        if not self.is_free.all():
            proba = np.where(self.is_free_vote, proba, self.fitted()[0][self.answer].T + TINY)
        proba[:, ~self.is_counted] = 1.0

        # The part of each vote that the prior accounts for is what the prior is fitted to.
        posterior = posterior * self.is_counted_vote
        from_prior = posterior * prior / cell
        residuals = self.is_right - np.diag(self.centre)[:, None] * on_right
        # In a rare class, chance agreement passes for differences between raters: it counts less.
        sizes = (posterior @ self.weights[self.row])[:, None] + TINY
        by_strength = (from_prior - posterior * self.strength / column) * sizes / sizes.max()
        scores = [by_strength, from_prior * residuals * skill]
        self.step(self.per_row(np.array([part.sum(axis=0) for part in scores])))
        mass = from_prior * self.weights[self.row] + TINY
        of_right = (mass * on_right).sum(axis=1) / mass.sum(axis=1)
        of_other = (mass * on_other).sum(axis=1) / mass.sum(axis=1)
        mean_tilt = np.where(self.is_diagonal, of_right, of_other)
        self.centre = self.pooled(self.by_value @ from_prior.T / mean_tilt + TINY)
        return proba

    def step(self, scores: Array) -> None:
        """Take a scoring step in log s and γ, from each row's derivatives in them."""
        now = np.array([np.log(self.strength), self.transfer])
        slope = scores @ self.weights + (_PRIOR_MEAN - now) / _PRIOR_VARIANCE
        step = slope / (scores**2 @ self.weights + 1 + 1 / _PRIOR_VARIANCE)
        moved = np.clip(now + _DAMPING * step.clip(-_LONGEST_STEP, _LONGEST_STEP), _LOWER, _UPPER)
        self.strength = float(np.exp(moved[0])) if self.is_tuning else self.strength
        self.transfer = moved[1]

    def run(self, proba: Array) -> Array:
        """Sweep until the posteriors settle, and return π: `proba` with new intercepts."""
        for _ in range(_MAX_SWEEPS):
            shift = (self.posterior @ self.weights + TINY) / (proba @ self.weights + TINY)
            proba = proba * shift[:, None]
            proba /= proba.sum(axis=0)
            logs = self.per_row(np.log(self.sweep())) + np.log(proba + TINY)
            previous = self.posterior
            self.posterior = softmax(np.where(self.allowed, logs, -np.inf))
            change = np.abs(self.posterior - previous).max()
            if self.centre_votes != MEAN_PRIOR_SIZE:
                if change < _START_TOLERANCE:
                    self.centre_votes = MEAN_PRIOR_SIZE
            elif self.is_tuning and change < _DISPERSION_TOLERANCE:
                self.is_tuning, self.strength = False, 1 / (1 / self.strength + _EXTRA_DISPERSION)
            elif change < _TOLERANCE:
                break
        return proba

    def result(self) -> Shrinkage:
        """The prior and the leave-one-out ratios, as the sweeps left them."""
        (rates, prior), strength = self.fitted(), self.strength
        ratios = self.sweep() / np.maximum(rates[self.answer].T, TINY)
        held_out = self.per_row(np.log(ratios) * self.is_free_vote)
        return Shrinkage(strength, prior / self.over_ties(np.ones(prior.shape)), rates, held_out)


def shrink(problem: Problem, freq: Array | None, strength: float | None) -> tuple[Shrinkage, Array]:
    """The shrinkage, with `strength` or else one from the data, and the parameters that it gives.

    `freq` holds the frequency weights.
    """
    sweeps, sample, noise = _Sweeps(problem, freq, strength), problem.sample, problem.noise
    coef = plain_logit(problem)
    for rounds_left in reversed(range(1 + _SLOPE_ROUNDS * (sample.n_columns > 1))):
        proba = sample.gather(lambda block, coef=coef: block.proba(coef))  # type: ignore[misc]
        shift = np.log((sweeps.run(proba) + TINY) / (proba + TINY))
        coef[:, 0] += np.median(shift[1:] - shift[0], axis=1)
        shrinkage = sweeps.result()
        theta = np.append(coef, noise.from_matrix(shrinkage.anchor))
        if rounds_left:
            solution = shrinkage.applied_to(problem).maximise(theta, tol=_SLOPE_TOLERANCE)
            coef = split(solution.theta, noise)[0].copy()
    return shrinkage, theta
