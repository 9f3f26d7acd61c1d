"""One pass over the rows for constant rates: the gradient, and what a preconditioner needs.

It costs rows × classes × columns, and holds nothing larger than the parameters.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from ..._utils.linalg import TINY, Array
from ...likelihood.loglike import state_at
from ...likelihood.misclassification import ConstantNoise
from ...likelihood.row_blocks import Block, Sample

# Log odds under these can be exponentiated, and then squared, as they are; by the float's bytes.
_NO_OVERFLOW = {4: 30.0, 8: 150.0}
# BLAS multiplies matrices this small without copying them, which halves the time of a product
# with few classes.
_SMALL_PRODUCT = 450_000
_MIN_ROWS = 64  # with fewer at a time, the calls cost more than that saves


@dataclass
class RowSums:
    """Sums over the rows, with r, ω and π as in `likelihood`."""

    llf: float
    by_coef: Array  # Σ (ω − π) x, for every class but the first
    by_cell: Array  # Σ ∂ log f / ∂T, answers × true
    cell_curvature: Array  # Σ (∂ log f / ∂T)², which is −Σ ∂² log f / ∂T²
    # These two are empty unless asked for, and have a row for every class.
    variance: Array  # Σ π (1 − π) x
    class_curvature: Array  # −Σ ∂² log f / ∂η² = Σ π (1 − π) − ω (1 − ω)

    def add_curvature(self, block: Block, proba: Array, posterior: Array) -> None:
        """Add a block to the last two sums."""
        variance = block.weigh(proba * (1 - proba))
        self.variance += variance.astype(block.x.dtype, copy=False) @ block.x.T
        self.class_curvature += (variance - block.weigh(posterior * (1 - posterior))).sum(axis=1)


def _tiles(x: Array, n_equations: int) -> list[slice]:
    """The runs of rows to multiply at a time."""
    most = _SMALL_PRODUCT // (n_equations * len(x))
    if most < _MIN_ROWS or not x.flags.f_contiguous:
        return [slice(None)]
    return [slice(start, start + most) for start in range(0, x.shape[1], most)]


def _add_plain(sums: RowSums, block: Block, coef: Array, rates: Array) -> None:
    """Rows with one label and no known class, whose factor t is one vector.

    With e = exp(η), f = t·e / Σe and ω − π = e (t / t·e − 1 / Σe), so that neither π nor ω has
    to be formed. The work is in the precision of the block's columns.
    """
    x, tiles = block.x, _tiles(block.x, len(coef))
    odds = np.empty((len(coef) + 1, len(block.index)), x.dtype)
    odds[0] = 0.0
    for rows in tiles:
        np.matmul(coef, x[:, rows], out=odds[1:, rows])
    if block.offset is not None:
        odds += block.offset
    if block.offset is not None or odds.max() > _NO_OVERFLOW[x.itemsize]:
        odds -= odds.max(axis=0)
    np.exp(odds, out=odds)
    sides = np.ones((2, len(odds)), x.dtype)
    sides[0] = rates[block.label]
    totals = sides @ odds
    inverse = 1 / totals
    weighted = block.weigh(inverse).astype(x.dtype, copy=False)
    by_cell = odds @ weighted[0]
    sums.by_cell[block.label] += by_cell
    sums.llf += float(block.weigh(np.log(np.divide(totals[0], totals[1], dtype=float))).sum())
    sums.llf += float(by_cell @ (rates[block.label] - sides[0]))  # all the rows share t's rounding
    if sums.variance.size:
        sums.add_curvature(block, odds * inverse[1], odds * np.outer(sides[0], inverse[0]))
    sides[1] = -1.0
    residual = sides[:, 1:].T @ weighted
    residual *= odds[1:]
    sums.by_coef += reduce(np.add, (residual[:, rows] @ x[:, rows].T for rows in tiles))
    np.square(odds, out=odds)
    sums.cell_curvature[block.label] += odds @ (weighted[0] * inverse[0])


def _add_any(sums: RowSums, block: Block, coef: Array, rates: Array, noise: ConstantNoise) -> None:
    state = state_at(block.proba(coef), rates[:, :, None], noise, block)
    sums.llf += float(block.weigh(state.log_likelihood).sum())
    sums.by_coef += block.weigh(state.posterior[1:] - state.proba[1:]) @ block.x.T
    if sums.variance.size:
        sums.add_curvature(block, state.proba, state.posterior)
    scores = state.ratio if block.ratings is None else state.posterior
    block.tally(scores, sums.by_cell)
    block.tally(scores**2, sums.cell_curvature)


def row_sums(
    coef: Array, rates: Array, noise: ConstantNoise, sample: Sample, with_curvature: bool = False
) -> RowSums:
    """The sums at `coef` and T. They are not finite if a row is impossible."""
    n_curvatures = sample.n_classes if with_curvature else 0
    by_cell, cell_curvature = np.zeros((2, *rates.shape))
    by_class = np.zeros((n_curvatures, coef.shape[1])), np.zeros(n_curvatures)
    sums = RowSums(0.0, np.zeros(coef.shape), by_cell, cell_curvature, *by_class)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        in_precision = {4: coef.astype(np.float32), 8: coef}
        for block in sample.blocks:
            if block.is_plain:
                _add_plain(sums, block, in_precision[block.x.itemsize], rates)
            else:
                _add_any(sums, block, coef, rates, noise)
        if noise.n_labels > 1:  # there ∂ log f / ∂T = ω / T
            sums.by_cell /= np.maximum(rates, TINY)
            sums.cell_curvature /= np.maximum(rates, TINY) ** 2
    return sums
