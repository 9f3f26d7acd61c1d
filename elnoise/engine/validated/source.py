"""Validated rows as a source of pseudo-outcomes: augmented inverse-probability weighting."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._utils.linalg import TINY, Array, indicators
from ...inference.accuracy import Measures
from ...inference.intervals import Columns, normal_quantile, share
from ...inference.uncertainty import USUAL_ALPHA
from ..core import Engine, Linearised, RowValues
from .influence import Influence
from .rare_errors import unseen_error_variance
from .sample import ValidationSample
from .targeting import Targeted, targeted


@dataclass(frozen=True)
class ValidatedRows(Engine):
    """The engine whose pseudo-outcomes come from an outcome model and its targeting step."""

    sample: ValidationSample
    logits: Array  # of the cross-fitted outcome model, classes × rows
    by_label: bool  # whether the selection probabilities are the shares validated under each label

    @cached_property
    def targeted(self) -> Targeted:
        """The outcome model after the targeting step."""
        return targeted(self.sample, self.logits)

    @cached_property
    def influence(self) -> Influence:
        """What the influence functions of all estimates share."""
        return Influence(self.targeted)

    @property
    def pseudo_outcomes(self) -> Array:
        return self.targeted.pseudo_outcomes

    @property
    def posterior(self) -> Array:
        return self.targeted.imputed

    @property
    def is_exact(self) -> bool:
        return self.sample.is_complete

    def row_influence(self, estimate: Linearised) -> RowValues:
        return self.influence.of_rows(estimate)

    def added_variance(self, estimate: Linearised) -> Array:
        """The small-sample correction for misclassified rows that validation did not find."""
        return unseen_error_variance(self.influence, estimate)

    def resampled(self, seed: np.random.SeedSequence) -> tuple[Self, Array] | None:
        """The outcome model is held fixed, and the targeting step is repeated."""
        if (draw := self.sample.resampled(self.by_label, seed)) is None:
            return None
        return replace(self, sample=draw[0], logits=self.logits[:, draw[1]]), draw[1]

    def accuracy(self, measures: Measures, answers: Array, groups: Array) -> tuple[Array, Array]:
        """A measure of 0 or 1 gets the standard error that reaches its empty cells' exact limit."""
        sample, shape = self.sample, (groups.max() + 1, len(measures.said))
        is_in, labels, n_cells = (groups >= 0) & (answers >= 0), answers % shape[1], np.prod(shape)
        cells, is_known = np.where(is_in, groups * shape[1] + labels, -1), sample.known >= 0

        def tally(by_class: Array) -> Array:
            sums = [np.bincount(cells + 1, z, n_cells + 1) for z in by_class * sample.weights]
            return np.array(sums)[:, 1:].reshape(-1, *shape).swapaxes(0, 1)

        # Targeting balances on one label in all the rows. Any other table is made to agree with
        # its validated rows here: a cell holds at least those, and is empty if they show it so.
        is_balanced = not groups.any() and sample.n_answers == sample.n_values
        raw = tally(self.posterior if is_balanced else self.pseudo_outcomes)
        seen, totals = tally(self.posterior * is_known), raw.sum(axis=1, keepdims=True)
        tables = np.maximum(raw, seen) * ((seen > 0) | ~seen.any(axis=1, keepdims=True))
        tables *= totals / (tables.sum(axis=1, keepdims=True) + TINY)
        values, slopes = measures.at(tables)
        values[np.isnan(measures.at(seen)[0])] = np.nan

        def terms(rows: slice | Array) -> Array:
            return slopes.transpose(2, 0, 1, 3)[..., groups[rows], labels[rows]] * is_in[rows]

        cov = self.cov(Linearised(values.ravel(), terms))
        limit = self.empty_cell_limit(indicators(cells[is_known], n_cells), USUAL_ALPHA)
        hidden = (np.abs(slopes) * limit.reshape(totals.shape) * totals).sum(axis=(1, 2, 3))
        is_edge = ((values == 0) | (values == 1)).ravel()
        # Hidden rows join a sensitivity's denominator, but are in a predictive value's already.
        # The difference counts in subgroups, whose few rows can hide many.
        is_counted = np.resize([False, False, True, True], values.shape[1]) & groups.any()
        reach = hidden.clip(max=1) * np.resize(is_counted, len(hidden))
        reach = np.maximum(reach, hidden / (1 + hidden)) / normal_quantile(USUAL_ALPHA)
        return values, cov * np.outer(~is_edge, ~is_edge) + np.diag(is_edge * reach**2)

    def narrowed(self, rows: Array, columns: Columns, alpha: float) -> Columns:
        """A subgroup's intervals for its shares, or Wilson's on its validated rows if narrower.

        That has the centre mean q + Σ V (Y − q) / p ÷ Σ V / p (Hájek's estimate), and is extended
        to hold the estimate. The rows count as if subsampled to the lowest selection probability.
        """
        sample, q = self.sample, self.targeted.fitted[:, rows]
        value, error, lower, upper = columns
        prob, counts = sample.selection_prob[rows], sample.counts[rows]
        weights = counts * (sample.known[rows] >= 0) / prob
        size = weights.sum() * prob.min()
        if self.is_exact or not sample.sampling.independent or size < 1:
            return columns
        centre = q @ counts / counts.sum() + (self.posterior[:, rows] - q) @ weights / weights.sum()
        centre = centre.clip(0, 1)
        low, high = share(centre, np.sqrt(centre * (1 - centre) / size), size, alpha)[2:]
        low, high = np.minimum(low, value), np.maximum(high, value)
        lower, upper = np.where(high - low < upper - lower, [low, high], [lower, upper])
        return value, error, lower, upper

    def empty_cell_limit(self, labels: Array, alpha: float) -> Array:
        """For each label, the upper limit for the share of a class that none of its rows showed.

        `labels` is labels × validated rows, with 1 where a row has the label. The limit is Clopper
        and Pearson's 1 − (alpha / 2)^(1/m), with m Kish's effective number of those rows.
        """
        sample, rows = self.sample, self.sample.validated
        weights = sample.weights[rows] / sample.selection_prob[rows]
        squares = labels @ (weights**2 / sample.counts[rows])
        size = (labels @ weights) ** 2 / np.maximum(squares, TINY)
        return 1 - (alpha / 2) ** (self.influence.design_effect / np.maximum(size, TINY))
