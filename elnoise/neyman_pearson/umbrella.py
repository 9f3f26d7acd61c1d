"""Tong's umbrella threshold, and Yao et al.'s adjustment of it for label noise."""

import numpy as np
from scipy import special

from .._utils.linalg import Array
from .lagrangian import ROUNDING

DEFAULT_DELTA = 0.05  # the umbrella has no form that holds only on average


def fewest_rows(alpha: float, delta: float) -> int:
    """The fewest calibration rows whose largest score is a safe threshold: (1 − α)^n ≤ δ."""
    return int(np.ceil(np.log(delta) / np.log1p(-alpha) - ROUNDING))


def order_index(size: int, alpha: float, delta: float, discount: Array | float = 0.0) -> int | None:
    """The least k whose error, less `discount`, passes `alpha` with probability `delta` at most."""
    rank = np.arange(1, size + 1)  # at the k-th score, 1 − error is Beta(k, n − k + 1)
    safe = 1 - special.betaincinv(rank, size - rank + 1, delta) - discount <= alpha + ROUNDING
    return int(safe.argmax()) + 1 if safe.any() else None


def noise_discount(candidates: Array, own: Array, other: Array, m0: float, m1: float) -> Array:
    """By how much the error on the observed class overstates that on the true class.

    `own` and `other` are held-out scores of rows labelled as the protected class and as the other
    class; `m0` and `m1` are the probabilities that such rows truly are the protected class.
    """
    below = [np.searchsorted(np.sort(s), candidates, side="right") / len(s) for s in (own, other)]
    return np.maximum((1 - m0) / (m0 - m1) * (below[0] - below[1]), 0.0)
