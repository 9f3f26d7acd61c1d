"""The fitted logit and noise rates, applied to new rows in the user's units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.arrays import Array, softmax
from .new_rows import new_design, new_frame
from .spec import Layout

__all__ = ["Predictor", "new_design", "new_frame"]


@dataclass(frozen=True)
class Predictor:
    """A layout with values for its parameters. Outputs have one column for each row."""

    layout: Layout
    params: Array

    def linear(self, design: Array) -> Array:
        """Each class's log odds against the reference."""
        return self.layout.full_coef(self.params) @ design.T

    def proba(self, design: Array) -> Array:
        """The probabilities of the true classes."""
        return softmax(self.linear(design))

    def rates(self, noise_design: Array | None) -> Array:
        """T as observed × true × rows; a single row stands for all if the rates are constant."""
        z = None if noise_design is None else noise_design.T
        return self.layout.noise.rates(self.params[self.layout.n_coef :], z)

    def observed(self, design: Array, noise_design: Array | None) -> Array:
        """The probabilities of the observed labels."""
        return np.einsum("lkm,km->lm", self.rates(noise_design), self.proba(design))

    def posterior(self, design: Array, noise_design: Array | None, labels: Array) -> Array:
        """The probabilities of the true classes given the observed label too (−1: missing)."""
        rates = self.rates(noise_design)
        where = np.arange(len(labels)) if rates.shape[2] > 1 else 0
        joint = rates[labels, :, where].T * self.proba(design)
        total = joint.sum(axis=0)
        return joint / np.where((labels >= 0) & (total > 0), total, np.nan)
