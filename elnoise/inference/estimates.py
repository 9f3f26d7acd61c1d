"""A fit's estimates in the user's units, and the quantities that follow from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from ..core.arrays import Array
from ..core.moments import Terms, proportion_terms
from ..core.noise import ConstantNoise
from ..core.region import unmoved
from ..design.preparation import zero_cells
from ..design.spec import Layout, Statements
from .fit import Fitted

FREE, ON_BOUND, FIXED = 0, 1, 2


@dataclass(frozen=True)
class Estimates:
    """What a report needs, with no row of the data. It is saved as it stands."""

    params: Array
    moments: Array  # w or, with a noise formula, the joint table of observed × true
    cov: Array  # of params, then moments
    param_state: Array  # FREE, ON_BOUND or FIXED
    cell_state: Array  # the same for the cells of T
    llf: float
    profile_el: float
    n_free: int
    status: str
    retvals: dict[str, Any]
    cov_type: str
    cov_info: dict[str, Any]
    l2: float
    diag_penalty: Array | None
    shrunk: Array | None  # a noise formula's sparse cells
    vanished: Array | None
    restriction: Statements  # the hypothesis of a restricted fit

    @property
    def states(self) -> Array:
        """The state of everything that a statement can name."""
        shares = np.full(len(self.cell_state), FREE)
        return np.concatenate([self.param_state, self.cell_state.ravel(), shares])


@dataclass(frozen=True)
class Quantity:
    """Values, and their Jacobian in the estimates' params and moments."""

    value: Array
    jacobian: Array

    def __mul__(self, other: Quantity) -> Quantity:
        jacobian = self.jacobian * other.value[..., None] + other.jacobian * self.value[..., None]
        return Quantity(self.value * other.value, jacobian)

    def __truediv__(self, other: Quantity) -> Quantity:
        inverse = 1 / np.maximum(other.value, 1e-100)
        return self * Quantity(inverse, -other.jacobian * inverse[..., None] ** 2)

    def __getitem__(self, where: Any) -> Quantity:
        return Quantity(self.value[where], self.jacobian[where])

    def sum(self, axis: int) -> Quantity:
        """The sum along an axis, which stays with length 1."""
        return Quantity(self.value.sum(axis, keepdims=True), self.jacobian.sum(axis, keepdims=True))


def base_terms(layout: Layout) -> Terms:
    """The averages that, with the parameters, determine T, M, w and γ."""
    size = layout.n_classes
    if isinstance(layout.noise, ConstantNoise):
        return proportion_terms(size)
    return np.eye(size**2).reshape(-1, size, size)


class Derived:
    """The estimates as quantities that the delta method can combine."""

    def __init__(self, layout: Layout, estimates: Estimates) -> None:
        size, cut, noise = layout.n_classes, layout.n_params, layout.noise
        everything = Quantity(
            np.append(estimates.params, estimates.moments), np.eye(len(estimates.cov))
        )
        self._layout = layout
        self.params, moments = everything[:cut], everything[cut:]
        if isinstance(noise, ConstantNoise):
            rates = self.params[layout.n_coef :]
            jacobian = np.zeros((size, size, len(estimates.cov)))
            jacobian[:, :, layout.n_coef : cut] = noise.lift
            self.transition = Quantity(noise.rates(rates.value)[:, :, 0], jacobian)
            self.proportions = moments
        else:
            joint = moments[np.arange(size**2).reshape(size, size)]
            self.transition, self.proportions = joint / joint.sum(0), joint.sum(0)[0]

    @property
    def confusion(self) -> Quantity:
        """M, observed × true."""
        joint = self.transition * self.proportions[None]
        return joint / joint.sum(1)

    def drm(self, constant: Array) -> Quantity:
        """The coefficients with log(w_k / w_reference) taken off the constant."""
        layout, coef = self._layout, self.params[: self._layout.n_coef]
        odds = self.proportions[layout.others] / self.proportions[[layout.reference]]
        ratio = np.maximum(odds.value, 1e-100)
        return Quantity(
            coef.value - np.kron(np.log(ratio), constant),
            coef.jacobian - np.kron(odds.jacobian / ratio[:, None], constant[:, None]),
        )

    @property
    def variables(self) -> Quantity:
        """What statements can name: the parameters, the cells of T, and w."""
        parts = (self.params, self.transition, self.proportions)
        width = self.params.jacobian.shape[1]
        return Quantity(
            np.concatenate([part.value.ravel() for part in parts]),
            np.vstack([part.jacobian.reshape(-1, width) for part in parts]),
        )


def states(fitted: Fitted) -> tuple[Array, Array]:
    """Whether each parameter and each cell of T is free, on a bound or fixed."""
    problem, noise, cut = fitted.problem, fitted.problem.noise, fitted.problem.n_coef

    def state(rows: Array) -> Array:
        held = unmoved(rows, fitted.curvature.directions).astype(int)
        return held + unmoved(rows, problem.region.directions)

    params = state(fitted.scale.to_user)
    if isinstance(noise, ConstantNoise):
        rows = np.pad(noise.lift.reshape(-1, noise.size), [(0, 0), (cut, 0)])
        return params, state(rows).reshape(noise.n_classes, -1)
    assert fitted.cells is not None
    params[cut:][np.repeat(fitted.cells.vanished, noise.n_columns)] = ON_BOUND
    cells = np.where(zero_cells(problem) | np.eye(noise.n_classes, dtype=bool), FIXED, FREE)
    cells[tuple(noise.cells[fitted.cells.vanished].T)] = ON_BOUND
    np.fill_diagonal(cells, cells.min(axis=0))
    return params, cells


def to_user_scale(fitted: Fitted, cov: Array) -> Array:
    """A joint covariance with its parameters in the user's units."""
    chain = linalg.block_diag(fitted.scale.to_user, np.eye(len(cov) - len(fitted.theta)))
    cov = chain @ cov @ chain.T
    return (cov + cov.T) / 2
