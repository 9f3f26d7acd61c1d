"""Preconditioning: the solver sees a constant and uncorrelated columns of unit variance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._errors import DataError, listing
from .arrays import Array

_CHUNK = 16384
# A column is collinear when the columns before it leave less than this share of its variance.
_UNEXPLAINED = 1e-12


@dataclass(frozen=True)
class Basis:
    """The map between a design's own columns and the solver's."""

    mean: Array
    rotation: Array  # columns × (columns − 1), applied to the centred design
    constant: Array  # the combination of columns that equals 1
    deviation: Array

    def apply(self, design: Array) -> Array:
        """The solver's columns × rows array for a rows × columns design."""
        out = np.empty((len(self.mean), len(design)))
        out[0] = 1.0
        np.matmul(self.rotation.T, (design - self.mean).T, out=out[1:])
        return out

    @property
    def to_user(self) -> Array:
        """The matrix that turns the solver's coefficients into the design's."""
        slopes = self.rotation - np.outer(self.constant, self.mean @ self.rotation)
        return np.column_stack([self.constant, slopes])

    @property
    def ridge(self) -> Array:
        """The quadratic form that sums the squared slopes of the standardised columns."""
        slopes = self.to_user * self.deviation[:, None]
        shift = slopes[:, :1].copy()
        if shift.any():  # dummies make up the constant: their common level is not a slope
            slopes -= shift @ (shift.T @ slopes) / np.sum(shift**2)
        return slopes.T @ slopes


def _moments(design: Array, weights: Array | None) -> tuple[Array, Array]:
    origin = design[0]
    chunks = [slice(i, i + _CHUNK) for i in range(0, len(design), _CHUNK)]
    share = np.ones(len(design)) if weights is None else weights
    mean = origin + sum(share[c] @ (design[c] - origin) for c in chunks) / share.sum()
    cov = np.zeros((design.shape[1],) * 2)
    for chunk in chunks:
        centred = design[chunk] - mean
        if weights is not None:
            centred *= np.sqrt(weights[chunk])[:, None]
        cov += centred.T @ centred
    return mean, cov / share.sum()


def _factorise(design: Array, weights: Array | None) -> tuple[Basis, dict[int, Array]]:
    """The basis of the independent columns, and each other column's relation to them."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean, cov = _moments(design, weights)
    if not np.isfinite(cov).all():
        raise DataError("The covariates hold values too large to square. Rescale them.")
    deviation = np.sqrt(np.diag(cov))
    deviation[deviation <= 1e-14 * np.abs(mean)] = 0.0
    scale = np.divide(1, deviation, out=np.zeros_like(mean), where=deviation > 1e-150)
    corr = cov * scale * scale[:, None]
    size = len(mean)
    rotation = np.zeros((size, size))
    relations: dict[int, Array] = {}
    for j in range(size):
        column = -rotation[:, :j] @ (rotation[:, :j].T @ corr[:, j])
        column[j] = 1.0
        left = column @ corr @ column
        if left > _UNEXPLAINED:
            rotation[:, j] = column / np.sqrt(left)
        else:
            column[np.abs(column) < 1e-6] = 0.0
            relations[j] = column * np.where(scale > 0, scale, 1.0)
    constant = np.zeros(size)
    for j in sorted(relations, key=lambda j: deviation[j] > 0):
        level = relations[j] @ mean
        if abs(level) > 1e-8 * (np.abs(relations[j]) @ (np.abs(mean) + deviation)):
            constant = relations.pop(j) / level
            break
    kept = rotation.any(axis=0)
    return Basis(mean, rotation[:, kept] * scale[:, None], constant, deviation), relations


def independent_columns(design: Array, weights: Array | None) -> Array:
    """Positions of the columns that earlier ones do not explain."""
    return np.setdiff1d(np.arange(design.shape[1]), list(_factorise(design, weights)[1]))


def find_basis(design: Array, weights: Array | None, names: Sequence[str]) -> Basis:
    """Precondition `design`, refusing one with collinear columns or no constant."""
    basis, relations = _factorise(design, weights)
    for j, relation in relations.items():
        others = [names[i] for i in np.flatnonzero(relation).tolist() if i != j]
        if not others:
            raise DataError(
                f"Column {names[j]!r} has one value in all the rows used, so it is collinear "
                "with the constant. Remove it from the model."
            )
        raise DataError(
            f"Column {names[j]!r} is collinear with {listing(others)}, so their coefficients "
            "cannot be told apart. Remove one of them; if they are powers, centre the variable; "
            "if they are a cr() or cc() spline, give it constraints='center'."
        )
    if not basis.constant.any():
        raise DataError(
            "The design has no constant, which the density ratio model needs. Keep the intercept "
            "in the formula (no '- 1' or '0 +'), or use statsmodels.api.add_constant(exog)."
        )
    return basis
