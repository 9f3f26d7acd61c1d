"""Averages over the rows of Σ_k h_k π_k(x): class proportions, mean rates, class errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .arrays import Array, class_probabilities
from .likelihood import split
from .noise import Noise
from .sample import Block, Sample

# Either h itself, as moments × classes × rows of a block, or an array C of moments × observed ×
# true that stands for h_k = Σ_l C[l, k] T[l, k].
Terms = Callable[[Block], Array] | Array


def proportion_terms(n_classes: int) -> Terms:
    """The terms whose averages are the class proportions."""
    return np.repeat(np.eye(n_classes)[:, None, :], n_classes, axis=1)


@dataclass(frozen=True)
class Moments:
    """Some terms, at given parameters."""

    theta: Array
    noise: Noise
    terms: Terms

    def _parts(self, block: Block) -> tuple[Array, Array, Array | None]:
        coef, params = split(self.theta, self.noise)
        proba = class_probabilities(coef, block.x)
        if callable(self.terms):
            return proba, self.terms(block), None
        if (self.terms == self.terms[:, :1]).all():  # the columns of T sum to 1
            return proba, self.terms[:, 0, :, None], None
        rates = self.noise.rates(params, block.z)
        return proba, np.einsum("rlk,lkm->rkm", self.terms, rates), rates

    def rows(self, block: Block) -> Array:
        """Each row's values, moments × rows."""
        proba, terms, _ = self._parts(block)
        return _contract(terms, proba)

    def total(self, sample: Sample, tilt: Array | None = None) -> tuple[Array, Array]:
        """The weighted sum of the rows and its Jacobian; `tilt` multiplies the weights."""
        sums, jacobians = zip(*(self._total(block, tilt) for block in sample.blocks), strict=True)
        return np.sum(sums, axis=0), np.sum(jacobians, axis=0)

    def _total(self, block: Block, tilt: Array | None) -> tuple[Array, Array]:
        proba, terms, rates = self._parts(block)
        values = _contract(terms, proba)
        mass = block.weigh(proba if tilt is None else proba * tilt[block.index])
        slopes = (terms[:, 1:] - values[:, None]) * mass[1:]
        by_coef = (slopes.reshape(-1, mass.shape[1]) @ block.x.T).reshape(len(values), -1)
        by_noise = np.zeros((len(values), self.noise.size))
        if rates is not None and not callable(self.terms):
            by_noise = np.tensordot(self.terms, self.noise.rates_jacobian(block, rates, mass))
        return values @ mass.sum(axis=0), np.hstack([by_coef, by_noise])


def _contract(terms: Array, proba: Array) -> Array:
    if terms.shape[2] == 1:
        return terms[:, :, 0] @ proba
    return np.einsum("rkm,km->rm", terms, proba)
