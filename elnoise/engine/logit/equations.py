"""The clean-label estimating equations, solved with pseudo-outcomes z in place of the true class.

    Σ weight x (z − π(x)) = 0        w_k = mean z_k        T[l, k] = Σ z_k 1(label l) / Σ z_k

All are smooth functions of totals of z, so one Jacobian turns the totals' covariance into theirs.
Estimates come in one vector: the coefficients on the solver's scale, the cells of T by rows, and w.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._utils.linalg import TINY, Array, blocks, class_probabilities, row_products, solved
from ...likelihood.misclassification import column_sums
from ...optimize.fractional_logit import FractionalLogit, LogitFit
from ..validated.influence import Influence, Totals, Values
from ..validated.rare_errors import allowance
from ..validated.sample import ValidationSample
from ..validated.targeting import Targeted, targeted

_MOST_CHANGE = 5.0  # in log odds; beyond it a one-step approximation cannot be trusted
_LARGE_TIE = 0.01  # of all the rows
_TIE_DIGITS = 12  # equal rows can get probabilities that differ by rounding


def answer_table(sample: ValidationSample, pseudo_outcomes: Array, weights: Array) -> Array:
    """Answers × classes: the weighted pseudo-outcomes of the rows that have each label."""
    table = np.zeros((sample.n_answers, sample.n_classes))
    for rows in blocks(sample.n_rows, sample.n_answers):
        table += sample.answers(rows) @ (pseudo_outcomes[:, rows] * weights[rows]).T
    return table


def class_totals(table: Array, n_values: int) -> Array:
    """For each cell of a table of answers × classes, its column's total within its own label."""
    totals = column_sums(table, n_values)
    return np.where(totals == 0, TINY, totals)


@dataclass(frozen=True)
class Equations:
    """The solved equations."""

    targeted: Targeted
    logit: LogitFit

    @classmethod
    def solve(
        cls, sample: ValidationSample, logits: Array, start: Array | None = None
    ) -> Equations:
        """Solve them, given the log odds of a cross-fitted outcome model."""
        outcome = targeted(sample, logits)
        return cls(
            outcome,
            FractionalLogit(sample.x, outcome.imputed, sample.weights, sample.offset).fit(start),
        )

    @property
    def sample(self) -> ValidationSample:
        """The rows and their sampling design."""
        return self.targeted.sample

    @cached_property
    def influence(self) -> Influence:
        """What the covariances of all totals share."""
        return Influence(self.targeted)

    def proba(self, rows: slice | Array) -> Array:
        """π, classes × rows."""
        sample = self.sample
        return class_probabilities(self.logit.coef, sample.x[:, rows], sample.offset_of(rows))

    @cached_property
    def shares(self) -> Array:
        """w, the true classes' shares."""
        return self.targeted.imputed @ self.sample.weights / self.sample.weights.sum()

    @cached_property
    def table(self) -> Array:
        """The weight in each cell of label × true class."""
        sample, imputed = self.sample, self.targeted.imputed
        if sample.ratings is None:
            return answer_table(sample, imputed, sample.weights)
        # Targeting balances on the majority vote alone, so one label's cell can fall below the
        # weight of its validated rows: that is its floor. A column that is still empty is imputed
        # from the outcome model.
        certain = answer_table(sample, imputed, sample.weights * (sample.known >= 0))
        table = np.maximum(
            answer_table(sample, self.targeted.pseudo_outcomes, sample.weights), certain
        )
        modelled = answer_table(sample, imputed + TINY**0.5, sample.weights)
        return np.where(class_totals(table, self.sample.n_values) > TINY, table, modelled)

    @cached_property
    def rates(self) -> Array:
        """T, answers × classes."""
        return self.table / class_totals(self.table, self.sample.n_values)

    @property
    def estimates(self) -> Array:
        """The coefficients, the cells of T, and w."""
        return np.concatenate([self.logit.coef.ravel(), self.rates.ravel(), self.shares])

    @cached_property
    def bread(self) -> Array:
        """The inverse of the logit's information."""
        return solved(self.logit.information, np.eye(self.logit.coef.size))

    @cached_property
    def _totals(self) -> Totals:
        sample = self.sample
        return Totals(
            self.influence,
            lambda rows: np.vstack([sample.x[:, rows], sample.x[:1, rows], sample.answers(rows)])[
                None
            ],
            len(sample.x) + 1 + sample.n_answers,
        )

    def _chain(self) -> Array:
        """The estimates' Jacobian in `_totals`."""
        sample, n_coef, width = self.sample, self.logit.coef.size, len(self.sample.x)
        n_classes, values = sample.n_classes, np.arange(sample.n_values)
        chain = np.zeros((len(self.estimates), n_classes, self._totals.n_quantities))
        chain[:n_coef, 1:, :width] = self.bread.reshape(n_coef, -1, width)
        chain[-n_classes:, :, width] = (
            np.eye(n_classes) - self.shares[:, None]
        ) / sample.weights.sum()
        # A floor of one row's weight keeps the derivative finite where a label never meets a class.
        totals = np.maximum(
            class_totals(self.table, self.sample.n_values),
            sample.weights.min() / sample.counts.max(),
        )
        for answer, true in np.ndindex(self.rates.shape):
            first, observed = answer - answer % len(values), answer % len(values)
            slope = ((values == observed) - self.rates[answer, true]) / totals[answer, true]
            chain[n_coef + answer * n_classes + true, true, width + 1 + first + values] = slope
        return chain.reshape(len(chain), -1)

    def _centred(self, totals: Totals, rows: slice) -> Array:
        """Each row's influence on the totals, with the logit's score x (z − π) in place of x z."""
        x = self.sample.x[:, rows]
        parts = totals.rows(rows).reshape(self.sample.n_classes, totals.n_quantities, -1)
        parts[:, : len(x)] -= self.proba(rows)[:, None] * x
        return parts.reshape(totals.size, -1)

    def _coef_effects(self, forms: Array, bread: Array) -> Values:
        """The a_ik of `unseen`, for linear forms of the coefficients."""
        x = self.sample.x
        totals = Totals(self.influence, lambda rows: x[None, :, rows], len(x))
        return totals.effects(np.pad(forms @ bread, [(0, 0), (len(x), 0)]))

    def sandwich(self, forms: Array) -> Array:
        """The covariance of linear forms of `estimates`. Ratios of totals need no centring."""
        totals, chain = self._totals, forms @ self._chain()
        return self.sample.meat(lambda rows: chain @ self._centred(totals, rows), totals.size)

    def allowance(self, forms: Array) -> Array:
        """What unseen misclassified rows add to that. The coefficients come first."""
        sample, n_coef = self.sample, self.logit.coef.size

        def refit(rows: Array, weights: Array, z: Array) -> tuple[Array, Values] | None:
            logit = FractionalLogit(sample.x[:, rows], z, weights, sample.offset_of(rows))
            if (fit := logit.fit(self.logit.coef)).separation is not None:
                return None
            bread = solved(fit.information, np.eye(n_coef))
            own = forms[:n_coef, :n_coef]
            return own @ (fit.coef - self.logit.coef).ravel(), self._coef_effects(own, bread)

        return allowance(self.influence, self._totals.effects(forms @ self._chain()), n_coef, refit)

    def of_means(self, values: Array, jacobian: Array) -> tuple[Array, Array]:
        """The means of `values` and their covariance, given their Jacobian in the coefficients."""
        sample, width = self.sample, len(self.sample.x)
        totals = Totals(self.influence, lambda rows: sample.x[None, :, rows], width)
        chain = np.pad(jacobian @ self.bread, [(0, 0), (width, 0)])
        total = sample.weights.sum()
        mean = values @ sample.weights / total

        def influence(rows: slice) -> Array:
            return chain @ self._centred(totals, rows) + (values[:, rows] - mean[:, None]) / total

        unseen = allowance(self.influence, totals.effects(chain), len(chain))
        return mean, sample.meat(influence, totals.size) + unseen

    def class_moments(self, values: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The means of value × z_k as quantities × classes, and their covariance, flattened.

        `values` gives quantities × classes (or 1) × rows for row positions.
        """
        sample, positions = self.sample, np.arange(self.sample.n_rows)

        def by_class(rows: slice | Array) -> Array:
            return np.asarray(values(positions[rows]), dtype=float).swapaxes(0, 1)

        first = by_class(slice(0, 1))
        totals, total = Totals(self.influence, by_class, first.shape[1]), sample.weights.sum()
        mean = totals.estimate / total
        cov = sample.meat(lambda rows: totals.rows(rows) - mean.reshape(-1, 1), totals.size)
        cov += allowance(self.influence, totals.effects(np.eye(totals.size)))
        order = np.arange(totals.size).reshape(mean.shape).T.ravel()
        return mean.T, cov[np.ix_(order, order)] / total**2

    def left_out_proba(self) -> Array:
        """π, with the one-step leave-one-out value for each validated row.

        A classifier's errors are counted on those rows, and would be too low in sample. Rows in a
        large group of tied probabilities keep theirs, since no classifier can split such a group.
        """
        sample, targeted = self.sample, self.targeted
        rows, proba = sample.validated, self.proba(slice(None))
        fitted = proba[:, rows]
        residuals = targeted.pseudo_outcomes[:, rows] - (
            fitted if sample.is_complete else targeted.fitted_validated
        )
        residuals *= sample.weights[rows] / sample.counts[rows]
        tie = np.unique(proba[-1].round(_TIE_DIGITS), return_inverse=True)[1]
        residuals *= np.bincount(tie, sample.counts)[tie[rows]] < _LARGE_TIE * sample.counts.sum()
        for block in blocks(len(rows), self.logit.coef.size):
            x = sample.x[:, rows[block]]
            dfbeta = (self.bread @ row_products(residuals[1:, block], x)).reshape(-1, *x.shape)
            fitted[1:, block] *= np.exp(-(dfbeta * x).sum(axis=1).clip(-_MOST_CHANGE, _MOST_CHANGE))
        proba[:, rows] = fitted / fitted.sum(axis=0)
        return proba

    def empty_cell_limit(self, alpha: float) -> Array:
        """Answers × 1: the Clopper-Pearson upper limit for the weight in an empty cell.

        The cell's share of its label is at most 1 − (alpha / 2)^(1/m), where m is
        Kish's effective number of validated rows with that label.
        """
        sample, rows = self.sample, self.sample.validated
        weights, answers = sample.weights[rows] / sample.selection_prob[rows], sample.answers(rows)
        size = (answers @ weights) ** 2 / np.maximum(
            answers @ (weights**2 / sample.counts[rows]), TINY
        )
        share = 1 - (alpha / 2) ** (self.influence.design_effect / np.maximum(size, TINY))
        return (share * self.table.sum(axis=1))[:, None]

    def replicate(
        self, logits: Array, by_label: bool, seed: np.random.SeedSequence
    ) -> Array | None:
        """A bootstrap draw's estimates, or None if it has none. The outcome model is held fixed."""
        if (draw := self.sample.resampled(by_label, seed)) is None:
            return None
        drawn, rows = draw
        equations = Equations.solve(drawn, logits[:, rows], self.logit.coef)
        return equations.estimates if equations.logit.separation is None else None
