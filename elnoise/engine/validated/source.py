"""Validated rows as a source of pseudo-outcomes: augmented inverse-probability weighting."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._utils.linalg import TINY, Array
from ..core import Engine, Linearised, RowValues
from .influence import Influence
from .rare_errors import allowance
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
        return allowance(self.influence, estimate.influence, estimate.n_coef, estimate.refit)

    def resampled(self, seed: np.random.SeedSequence) -> tuple[Self, Array] | None:
        """The outcome model is held fixed, and the targeting step is repeated."""
        if (draw := self.sample.resampled(self.by_label, seed)) is None:
            return None
        return replace(self, sample=draw[0], logits=self.logits[:, draw[1]]), draw[1]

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
