"""Averages over the rows of Σ_k h_k π_k(x): class proportions, mean rates, class errors."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._utils.linalg import Array
from .loglike import split
from .misclassification import Noise
from .row_blocks import Block, Sample

# Either h itself, as moments × classes × rows of a block, or an array C of moments × observed ×
# true that stands for h_k = Σ_l C[l, k] T[l, k]. An observed axis of length 1 stands for all.
Terms = Callable[[Block], Array] | Array


def proportion_terms(n_classes: int) -> Array:
    """The terms whose averages are the class proportions."""
    return np.eye(n_classes)[:, None, :]


@dataclass(frozen=True)
class Moments:
    """The moments Σ_k h_k π_k(x) at the parameters `theta`, where `terms` gives h."""

    theta: Array
    noise: Noise
    terms: Terms

    def _parts(self, block: Block) -> tuple[Array, Array, Array | None]:
        """Return π, h and T for a block. T is None unless h depends on it."""
        coef, params = split(self.theta, self.noise)
        proba = block.proba(coef)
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

    def mean(self, sample: Sample) -> Array:
        """The weighted mean of the rows."""
        sums = [block.weigh(self.rows(block)).sum(axis=1) for block in sample.blocks]
        return np.sum(sums, axis=0) / sample.total

    def total(self, sample: Sample, tilt: Array | None = None) -> tuple[Array, Array]:
        """The weighted sum of the rows and its Jacobian; `tilt` multiplies the weights."""
        total, jacobian = self._total(sample.blocks[0], tilt)
        for block in sample.blocks[1:]:
            more, slopes = self._total(block, tilt)
            total, jacobian = total + more, jacobian + slopes
        return total, jacobian

    def _total(self, block: Block, tilt: Array | None) -> tuple[Array, Array]:
        # ∂(Σ_k h_k π_k) / ∂η_j = π_j (h_j − Σ_k h_k π_k)
        proba, terms, rates = self._parts(block)
        values = _contract(terms, proba)
        mass = block.weigh(proba if tilt is None else proba * tilt[block.index])
        slopes = (terms[:, 1:] - values[:, None]) * mass[1:]
        by_coef = (slopes.reshape(-1, mass.shape[1]) @ block.x.T).reshape(len(values), -1)
        by_noise = np.zeros((len(values), self.noise.size))
        if rates is not None and not callable(self.terms):
            by_noise = self.noise.rates_jacobian(block, rates, mass, self.terms)
        return values @ mass.sum(axis=0), np.hstack([by_coef, by_noise])


def _contract(terms: Array, proba: Array) -> Array:
    """Σ_k h_k π_k, as moments × rows. The last axis of `terms` may have length 1."""
    if terms.shape[2] == 1:
        return terms[:, :, 0] @ proba
    return np.einsum("rkm,km->rm", terms, proba)
