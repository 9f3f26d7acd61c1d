"""Preconditioning: the solver sees a constant and uncorrelated columns of unit variance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from .._utils.errors import DataError, listing
from .._utils.linalg import Array

_CHUNK_FLOATS = 200_000  # so many values are centred at a time, to stay in the cache
_MIN_CHUNK_ROWS = 2048  # shorter chunks make the cross product of a wide design slow
# A column is collinear when the columns before it leave less than this share of its variance.
_COLLINEARITY_TOL = 1e-12
_CHOLESKY_TOL = 1e-6  # if every column keeps this share, one Cholesky factor is accurate enough
_CONSTANT_TOL = 1e-14  # a deviation under this share of the mean is the mean's rounding
_MIN_DEVIATION = 1e-150  # the square of a smaller standard deviation could underflow
_COEFFICIENT_TOL = 1e-6  # a smaller coefficient in a collinear relation is rounding
_ZERO_RELATION_TOL = 1e-8  # a relation equals 0 if it is under this share of its terms' sizes
# From this many columns a row's values lie together in memory, which suits the products of
# L-BFGS; and the rotation is applied this many columns at a time, to skip its zeros.
_WIDE_COLUMNS = 128


@dataclass(frozen=True)
class Basis:
    """The map between a design's own columns and the solver's."""

    mean: Array
    rotation: Array  # columns × (columns − 1), applied to the centred design
    constant: Array  # the combination of columns that equals 1
    deviation: Array

    def apply(self, design: Array) -> Array:
        """The solver's columns × rows array for a rows × columns design."""
        width, centred = len(self.mean), design - self.mean
        out = np.empty((width, len(design)), order="F" if width >= _WIDE_COLUMNS else "C")
        out[0] = 1.0
        for first in range(1, width, _WIDE_COLUMNS):
            used = first + _WIDE_COLUMNS  # a whitened column is made of those up to its own
            part = self.rotation[:used, first - 1 : used - 1]
            np.matmul(part.T, centred[:, :used].T, out=out[first:used])
        return out

    @cached_property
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
    """The weighted mean and covariance of the columns. A constant's variance is exactly 0."""
    origin, step = design[0], max(_CHUNK_FLOATS // design.shape[1], _MIN_CHUNK_ROWS)
    chunks = [slice(i, i + step) for i in range(0, len(design), step)]
    total, offset = len(design) if weights is None else weights.sum(), np.zeros(len(origin))
    for chunk in chunks:
        moved = design[chunk] - origin
        offset += (np.ones(len(moved)) if weights is None else weights[chunk]) @ moved
    mean, cov = origin + offset / total, np.zeros((len(origin),) * 2)
    for chunk in chunks:
        centred = design[chunk] - mean
        if weights is not None:
            centred *= np.sqrt(weights[chunk])[:, None]
        cov += centred.T @ centred
    return mean, cov / total


def _whitening(corr: Array) -> tuple[Array, dict[int, Array]]:
    """Upper triangular W with W' corr W the identity, but for zeros in the collinear columns.

    For each of those it also gives the combination of columns, up to its own, that does not vary.
    """
    size, varies = len(corr), np.diag(corr) > 0
    rotation = np.zeros((size, size))
    if varies.any():
        factor, failed = lapack.dpotrf(corr[np.ix_(varies, varies)], clean=True)
        if not failed and np.diag(factor).min() ** 2 > _CHOLESKY_TOL:
            rotation[np.ix_(varies, varies)] = lapack.dtrtri(factor)[0]
            return rotation, {j: 1.0 * (np.arange(size) == j) for j in range(size) if not varies[j]}
    relations: dict[int, Array] = {}
    for j in range(size):  # Gram and Schmidt's method
        column = np.zeros(size)
        column[:j] = -rotation[:j, :j] @ (corr[j, :j] @ rotation[:j, :j])
        column[j] = 1.0
        unexplained = column[: j + 1] @ corr[: j + 1, : j + 1] @ column[: j + 1]
        if unexplained > _COLLINEARITY_TOL:
            rotation[:, j] = column / np.sqrt(unexplained)
        else:
            relations[j] = np.where(np.abs(column) < _COEFFICIENT_TOL, 0.0, column)
    return rotation, relations


def _factorise(design: Array, weights: Array | None) -> tuple[Basis, dict[int, Array]]:
    """The basis of the independent columns, and each other column's relation to them.

    The first relation that equals something other than 0 gives the constant.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        mean, cov = _moments(design, weights)
    if not np.isfinite(cov).all():
        raise DataError("The covariates hold values too large to square. Rescale them.")
    deviation = np.sqrt(np.diag(cov))
    deviation[deviation <= _CONSTANT_TOL * np.abs(mean)] = 0.0
    scale = np.divide(1, deviation, out=np.zeros_like(mean), where=deviation > _MIN_DEVIATION)
    rotation, standardised = _whitening(cov * scale * scale[:, None])
    relations = {int(j): r * np.where(scale > 0, scale, 1.0) for j, r in standardised.items()}
    constant = np.zeros(len(mean))
    for j in sorted(relations, key=lambda j: deviation[j] > 0):
        level = relations[j] @ mean
        if abs(level) > _ZERO_RELATION_TOL * (np.abs(relations[j]) @ (np.abs(mean) + deviation)):
            constant = relations.pop(j) / level
            break
    kept = rotation.any(axis=0)
    return Basis(mean, rotation[:, kept] * scale[:, None], constant, deviation), relations


def independent_columns(design: Array, weights: Array | None) -> Array:
    """Positions of the columns that earlier ones do not explain."""
    return np.setdiff1d(np.arange(design.shape[1]), list(_factorise(design, weights)[1]))


def find_basis(
    design: Array, weights: Array | None, names: Sequence[str], needs_constant: bool = True
) -> Basis:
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
    if needs_constant and not basis.constant.any():
        raise DataError(
            "The design has no constant, which the density ratio model needs. Keep the intercept "
            "in the formula (no '- 1' or '0 +'), or use statsmodels.api.add_constant(exog)."
        )
    return basis
