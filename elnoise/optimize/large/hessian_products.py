"""The information's product with a vector, and its inverse's, without the matrix.

Along a move (δη, δT), and with r, ω and π as in `likelihood`, a row's terms change by

    δω = v − ω a,    δπ = π (δη − π·δη),    δr = r (δη − a),

where v = ω δη + r δT[label] and a = Σ_k v_k. With several labels, r δT is ω Σ_answers δT / T.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._utils.linalg import TINY, Array
from ..._utils.progress import progress
from ...likelihood.loglike import state_at
from ...likelihood.misclassification import RowState
from ...likelihood.row_blocks import Block
from .objective import LogLike, Point

_MAX_KEPT = 20_000_000  # rows × classes, up to which the E-step is kept between products


@dataclass(frozen=True)
class Solved:
    """The result of a run of conjugate gradients."""

    move: Array
    converged: bool
    curvature: float  # the least met along any direction, for a move of length 1


class Information:
    """The negative Hessian at a point `with_curvature`, in the coefficients and `free` rates."""

    def __init__(self, loglike: LogLike, point: Point, free: Array) -> None:
        self.loglike, (self._coef, self._cells) = loglike, loglike.parts(point.position)
        self._of_coef = loglike.preconditioner(point)
        self._scaling = loglike.scaling(point) * free
        self._tangent = loglike.simplexes.tangent(self._scaling)
        sample, self._kept = loglike.sample, None
        if sample.size * sample.n_classes <= _MAX_KEPT:
            self._kept = list(self._states())

    def _states(self) -> Iterator[tuple[Block, RowState]]:
        rates, noise = self._cells[:, :, None], self.loglike.noise
        for block in self.loglike.sample.blocks:
            yield block, state_at(block.proba(self._coef), rates, noise, block)

    def times(self, move: Array) -> Array:
        """The information times `move`."""
        loglike = self.loglike
        coef_move, cell_move = loglike.parts(move)
        inverse = 1 / np.maximum(self._cells, TINY)
        by_coef, by_cell = loglike.ridge_gradient(coef_move), np.zeros(cell_move.shape)
        counts = np.zeros(cell_move.shape)
        for block, state in self._kept or self._states():
            eta = np.zeros(state.proba.shape)
            np.matmul(coef_move, block.x, out=eta[1:])
            if block.ratings is None:
                moved = state.posterior * eta + state.ratio * cell_move[block.label, :, None]
            else:
                answers, given = block.incidence
                moved = state.posterior * (eta + (cell_move * inverse)[answers].T @ given)
            gain = moved.sum(axis=0)
            moved -= state.posterior * gain
            if block.ratings is None:
                block.tally(state.ratio * (gain - eta), by_cell)
            else:
                block.tally(-moved, by_cell)
                block.tally(state.posterior, counts)
            eta -= np.einsum("km,km->m", state.proba, eta)
            by_coef += block.weigh(state.proba[1:] * eta[1:] - moved[1:]) @ block.x.T
        if loglike.noise.n_labels > 1:  # there the gradient is counts / T
            by_cell *= inverse
        by_cell += counts * cell_move * inverse**2
        by_cell += sum(term.products(self._cells, cell_move) for term in loglike.rate_counts)
        return np.append(by_coef, loglike.simplexes.summed(by_cell))

    def roughly_solved(self, pull: Array) -> Array:
        """The preconditioner's move for the gradient `pull`."""
        n_coef = self.loglike.n_coef
        return np.append(self._of_coef(pull[:n_coef]), self._tangent(self._scaling * pull[n_coef:]))

    def _reduced(self, pull: Array) -> Array:
        n_coef = self.loglike.n_coef
        of_rates = self.loglike.simplexes.reduced(pull[n_coef:], self._scaling)
        return np.append(pull[:n_coef], of_rates * (self._scaling > 0))

    def solved(self, pull: Array, tol: float, maxiter: int, flat: float) -> Solved:
        """The move whose product is `pull`, by preconditioned conjugate gradients.

        They stop when the residual's squared length has fallen to a share `tol`, or at a
        direction with less curvature than `flat`, which is then the move.
        """
        move, residual, least = np.zeros(len(pull)), self._reduced(pull), np.inf
        direction = self.roughly_solved(residual)
        size = float(residual @ direction)
        enough = tol * max(size, TINY)
        with progress("Solving") as bar:
            for _ in range(maxiter):
                if size <= enough:
                    break
                product = self.times(direction)
                curvature = direction @ product
                least = min(least, curvature / (direction @ direction))
                if least < flat:
                    return Solved(direction, False, least)
                move += size / curvature * direction
                residual = self._reduced(residual - size / curvature * product)
                rough = self.roughly_solved(residual)
                previous, size = size, float(residual @ rough)
                direction = rough + size / previous * direction
                bar.update()
        return Solved(move, size <= enough, least)
