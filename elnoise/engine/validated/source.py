"""Validated rows as a source of pseudo-outcomes: augmented inverse-probability weighting."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._utils.linalg import TINY, Array, indicators
from ...inference.covariance.survey_design import standard_errors
from ...inference.intervals import Columns, normal_quantile, share
from ...inference.uncertainty import USUAL_ALPHA
from ..core import Engine, Linearised, RowValues, table_ratios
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

    def cell_ratios(self, above: Array, below: Array, labels: Array) -> tuple[Array, Array]:
        """A ratio of 0 or 1 gets the standard error that reaches its empty cells' exact limit."""
        sample, n_values = self.sample, above.shape[2]
        table = np.array(
            [np.bincount(labels, z * sample.weights, n_values) for z in self.posterior]
        )
        ratios, totals, slopes = table_ratios(above, below, table)
        errors = standard_errors(
            self.cov(Linearised(ratios, lambda rows: slopes[..., labels[rows]]))
        )
        limit = self.empty_cell_limit(indicators(labels[sample.validated], n_values), USUAL_ALPHA)
        empty = np.where(ratios[:, None, None] == 0, above, below - above)
        hidden = (empty * limit * table.sum(axis=0)).sum(axis=(1, 2))
        reach = hidden / (hidden + totals + TINY) / normal_quantile(USUAL_ALPHA)
        return ratios, np.where((ratios == 0) | (ratios == 1), reach, errors)

    def narrowed(self, rows: Array, columns: Columns, alpha: float) -> Columns:
        """A subgroup's intervals for its shares, or Wilson's on its validated rows if narrower.

        That has the centre mean q + Σ V (Y − q) / p ÷ Σ V / p (Hájek's estimate), and is extended
        to hold the estimate. The rows count as if subsampled to the lowest selection probability.
        """
        sample, q, (value, error, lower, upper) = (
            self.sample,
            self.targeted.fitted[:, rows],
            columns,
        )
        prob, counts = sample.selection_prob[rows], sample.counts[rows]
        weights = counts * (sample.known[rows] >= 0) / prob
        if (
            self.is_exact
            or not sample.sampling.independent
            or (size := weights.sum() * prob.min()) < 1
        ):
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
        size = (labels @ weights) ** 2 / np.maximum(
            labels @ (weights**2 / sample.counts[rows]), TINY
        )
        return 1 - (alpha / 2) ** (self.influence.design_effect / np.maximum(size, TINY))
