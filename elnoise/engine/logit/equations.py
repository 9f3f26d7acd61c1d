"""The clean-label estimating equations, solved with pseudo-outcomes z in place of the true class.

    Σ weight x (z − π(x)) = 0        w_k = mean z_k        T[l, k] = Σ z_k 1(label l) / Σ z_k

All are smooth functions of totals of z, so one Jacobian turns the totals' covariance into theirs.
Estimates come in one vector: the coefficients on the solver's scale, the cells of T by rows, and w.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from ..._utils.linalg import TINY, Array, blocks, class_probabilities, row_products, solve_symmetric
from ...likelihood.misclassification import column_sums
from ...optimize.fractional_logit import FractionalLogit, LogitFit, information
from ..core import Linearised, Values, deletion
from ..validated.sample import ValidationSample
from ..validated.source import ValidatedRows
from ..validated.targeting import Targeted

_MAX_DFBETA = 5.0  # in log odds; beyond it a one-step approximation cannot be trusted
_MAX_TIE_SHARE = 0.01  # a classifier must take or leave so large a group of tied rows whole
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

    engine: ValidatedRows
    logit: LogitFit

    @classmethod
    def solve(cls, engine: ValidatedRows, start: Array | None = None) -> Self:
        """Solve them. After the targeting step, the imputed classes have the same totals as z."""
        sample = engine.sample
        logit = FractionalLogit(sample.x, engine.posterior, sample.weights, sample.offset)
        return cls(engine, logit.fit(start))

    @property
    def sample(self) -> ValidationSample:
        """The rows and their sampling design."""
        return self.engine.sample

    @property
    def targeted(self) -> Targeted:
        """The outcome model."""
        return self.engine.targeted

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
        table = answer_table(sample, self.targeted.pseudo_outcomes, sample.weights)
        table = np.maximum(table, certain)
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
        return solve_symmetric(self.logit.information, np.eye(self.logit.coef.size))

    def _terms(self, rows: slice | Array) -> Array:
        """The f whose totals in each class give the estimates: x, 1 and the labels' indicators."""
        sample = self.sample
        return np.vstack([sample.x[:, rows], sample.x[:1, rows], sample.answers(rows)])[None]

    def _jacobian(self) -> Array:
        """The estimates' Jacobian in those totals, as estimates × (classes × terms)."""
        sample, n_coef, width = self.sample, self.logit.coef.size, len(self.sample.x)
        n_classes, values = sample.n_classes, np.arange(sample.n_values)
        chain = np.zeros((len(self.estimates), n_classes, width + 1 + sample.n_answers))
        chain[:n_coef, 1:, :width] = self.bread.reshape(n_coef, -1, width)
        centring = np.eye(n_classes) - self.shares[:, None]
        chain[-n_classes:, :, width] = centring / sample.weights.sum()
        # A floor of one row's weight keeps the derivative finite where a label never meets a class.
        one_row = sample.weights.min() / sample.counts.max()
        totals = np.maximum(class_totals(self.table, sample.n_values), one_row)
        for answer, true in np.ndindex(self.rates.shape):
            first, observed = answer - answer % len(values), answer % len(values)
            slope = ((values == observed) - self.rates[answer, true]) / totals[answer, true]
            chain[n_coef + answer * n_classes + true, true, width + 1 + first + values] = slope
        return chain.reshape(len(chain), -1)

    def of_coef(self, contrasts: Array, bread: Array | None = None) -> Linearised:
        """Linear functions of the coefficients. The logit's score is x z − x π."""
        x, chain = self.sample.x, contrasts @ (self.bread if bread is None else bread)
        return Linearised(
            contrasts @ self.logit.coef.ravel(),
            lambda rows: x[None, :, rows],
            np.pad(chain, [(0, 0), (len(x), 0)]).reshape(len(chain), -1, len(x)),
            lambda rows: -chain @ row_products(self.proba(rows)[1:], x[:, rows]),
            len(contrasts),
        )

    def linearised(self, contrasts: Array) -> Linearised:
        """Linear functions of `estimates`, of which the first are all the coefficients."""
        sample, n_coef = self.sample, self.logit.coef.size
        own = contrasts[:n_coef, :n_coef]
        centring = self.of_coef(own).rest
        assert centring is not None

        def rest(rows: slice) -> Array:  # ratios of totals need no centring
            return np.pad(centring(rows), [(0, len(contrasts) - n_coef), (0, 0)])

        def refit(rows: Array, weights: Array, z: Array) -> tuple[Array, Values] | None:
            logit = FractionalLogit(sample.x[:, rows], z, weights, sample.offset_of(rows))
            if (fit := logit.fit(self.logit.coef)).separation is not None:
                return None
            refitted = self.of_coef(own, solve_symmetric(fit.information, np.eye(n_coef)))
            return own @ (fit.coef - self.logit.coef).ravel(), refitted.influence

        def deleted(rows: Array) -> Array:
            part = information(self.proba(rows), sample.x[:, rows], sample.weights[rows])
            return deletion(self.logit.information, self.logit.information - part, own)

        jacobian = (contrasts @ self._jacobian()).reshape(len(contrasts), sample.n_classes, -1)
        return Linearised(
            contrasts @ self.estimates, self._terms, jacobian, rest, n_coef, refit, deleted
        )

    def left_out_proba(self) -> Array:
        """π, with the one-step leave-one-out value for each validated row.

        A classifier's errors are counted on those rows, and would be too low in sample. Rows in a
        large group of tied probabilities keep theirs, since no classifier can split such a group.
        """
        sample, targeted = self.sample, self.targeted
        rows, proba = sample.validated, self.proba(slice(None))
        fitted = proba[:, rows]
        expected = fitted if sample.is_complete else targeted.fitted_validated
        residuals = targeted.pseudo_outcomes[:, rows] - expected
        residuals *= sample.weights[rows] / sample.counts[rows]
        tie = np.unique(proba[-1].round(_TIE_DIGITS), return_inverse=True)[1]
        tie_sizes = np.bincount(tie, sample.counts)
        residuals *= tie_sizes[tie[rows]] < _MAX_TIE_SHARE * sample.counts.sum()
        for block in blocks(len(rows), self.logit.coef.size):
            x = sample.x[:, rows[block]]
            dfbeta = (self.bread @ row_products(residuals[1:, block], x)).reshape(-1, *x.shape)
            fitted[1:, block] *= np.exp(-(dfbeta * x).sum(axis=1).clip(-_MAX_DFBETA, _MAX_DFBETA))
        proba[:, rows] = fitted / fitted.sum(axis=0)
        return proba

    def replicate(self, contrasts: Array, engine: ValidatedRows, rows: Array) -> Array | None:
        """Linear functions of `estimates` in a bootstrap draw, or None if it is separated."""
        drawn = Equations.solve(engine, self.logit.coef)
        return contrasts @ drawn.estimates if drawn.logit.separation is None else None
