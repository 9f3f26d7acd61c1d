"""A cheap approximation to the coefficients' information, for solvers that never form it.

Give every class coefficients of its own, and ignore the terms between classes. Class k's
information is then Σ c_ik x x' plus the ridge. The weights c_ik gather on the rows near that class,
so the columns z, which are white over all rows, have a mean m_k there. Taking them to stay white,

    information_k = a_k [1, m_k'; m_k, I + m_k m_k'] + l2 R,    with a_k = Σ_i c_ik,

which is diagonal once z is centred at m_k and turned to the axes of R.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._utils.linalg import TINY, Array
from .gradient import RowSums

# Misclassification lowers the plain logit's information; far from a maximum, even to 0.
_MIN_KEPT = 0.2
_MIN_CURVATURE = 1e-10  # per row, for a class whose every probability is 0 or 1
_NEARLY_DIAGONAL = 0.5  # the ridge's other entries then change no curvature by a larger share


class RidgeAxes:
    """The eigenvalues and eigenvectors of a ridge's form in the slopes, kept for its refits."""

    def __init__(self) -> None:
        self._latest: tuple[Array, Array, Array] | None = None

    def of(self, form: Array) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of `form`, without the intercept's row and column."""
        latest = self._latest
        if latest is None or latest[0] is not form:
            values, vectors = np.linalg.eigh(form[1:, 1:])
            self._latest = latest = form, values.clip(0), vectors
        return latest[1:]


@dataclass(frozen=True)
class Preconditioner:
    """The inverse of that approximation. Arrays have a row for every class."""

    curvature: Array  # a_k
    centre: Array  # m_k
    of_slopes: Array  # 1 / (a_k + l2 × eigenvalue)
    axes: Array | None  # None where the columns' own axes will do

    @classmethod
    def of(
        cls, sums: RowSums, total: float, l2: float, ridge: Array, ridge_axes: RidgeAxes
    ) -> Self:
        """From sums `with_curvature`, over rows of weight `total`, and l2 R."""
        variance, n_classes = sums.variance[:, :1], len(sums.variance)
        curvature = np.maximum(sums.class_curvature[:, None], _MIN_KEPT * variance)
        # Only differences between classes count, so each class's own step goes too far.
        curvature = (curvature + _MIN_CURVATURE * total) * n_classes / (n_classes - 1)
        centre = sums.variance[:, 1:] / np.maximum(variance, TINY)
        values, axes = np.diag(ridge)[1:], None
        off_diagonal = np.sqrt(max(np.vdot(ridge, ridge) - values @ values, 0.0))
        if l2 * off_diagonal > _NEARLY_DIAGONAL * (curvature.min() + l2 * values.min(initial=1.0)):
            values, axes = ridge_axes.of(ridge)
        return cls(curvature, centre, 1 / (curvature + l2 * values), axes)

    def __call__(self, gradients: Array) -> Array:
        """The steps for flat gradients in the coefficients, along the last axis."""
        if not gradients.size:
            return gradients
        n_classes, n_slopes = self.centre.shape
        pull = gradients.reshape(-1, n_classes - 1, n_slopes + 1)
        pull = np.concatenate([-pull.sum(axis=1, keepdims=True), pull], axis=1)
        slopes = pull[..., 1:] - self.centre * pull[..., :1]
        if self.axes is None:
            slopes *= self.of_slopes
        else:
            turned = (slopes.reshape(len(pull) * n_classes, -1) @ self.axes).reshape(slopes.shape)
            turned *= self.of_slopes
            slopes = (turned.reshape(len(pull) * n_classes, -1) @ self.axes.T).reshape(slopes.shape)
        level = pull[..., :1] / self.curvature - (slopes * self.centre).sum(-1, keepdims=True)
        steps = np.concatenate([level, slopes], axis=-1)
        return (steps[:, 1:] - steps[:, :1]).reshape(gradients.shape)
