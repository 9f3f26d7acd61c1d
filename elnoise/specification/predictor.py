"""The fitted logit and noise rates, applied to rows in the user's units."""

from dataclasses import dataclass

import numpy as np

from .._utils.linalg import TINY, Array, softmax
from .spec import Layout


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
        """T as answers × true × rows; a single row stands for all if the rates are constant."""
        z = None if noise_design is None else noise_design.T
        return self.layout.noise.rates(self.params[self.layout.n_coef :], z)

    def observed(self, design: Array, noise_design: Array | None) -> Array:
        """The probabilities of the observed labels, by answer."""
        rates, proba = self.rates(noise_design), self.proba(design)
        if rates.shape[2] == 1:
            return rates[:, :, 0] @ proba
        return np.einsum("lkm,km->lm", rates, proba)

    def posterior(self, design: Array, noise_design: Array | None, ratings: Array) -> Array:
        """P(true | covariates, labels) ∝ π_k Π_r T_r[label_r, k].

        `ratings` is rows × labels, with −1 where one is missing. A row with none gets NaN.
        """
        rates, joint = self.rates(noise_design), self.proba(design)
        for number, labels in enumerate(ratings.T):
            rows = np.flatnonzero(labels >= 0)
            answers = number * self.layout.n_values + labels[rows].astype(int)
            product = joint[:, rows] * rates[answers, :, 0 if rates.shape[2] == 1 else rows].T
            joint[:, rows] = product / np.maximum(product.sum(axis=0), TINY)  # or it may underflow
        total = joint.sum(axis=0)
        return joint / np.where((ratings >= 0).any(axis=1) & (total > 0), total, np.nan)
