"""Small array tools shared by the solvers."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

TINY = 1e-100  # replaces 0 in a divisor; a product of three such does not underflow
UNDERFLOW = 1e-300  # the least probability whose log is taken
_RANK_TOL = 1e-10  # singular values under this are rounding, for rows with a largest entry of 1
SINGULAR = 1e-12  # eigenvalues under this are rounding, for a matrix with a unit diagonal
_BLOCK_ENTRIES = 200_000  # the arrays of one block of rows then stay in the cache
_MIN_BLOCK_ROWS = 512  # shorter blocks make matrix products slow


def generator(rng: Seed) -> np.random.Generator:
    """A generator for `rng`; None stands for a fixed seed, so that calls repeat."""
    return np.random.default_rng(0 if rng is None else rng)


def softmax(logits: Array) -> Array:
    """Normalise exp(logits) over the first axis, in place."""
    logits -= logits.max(axis=0)
    np.exp(logits, out=logits)
    logits /= logits.sum(axis=0)
    return logits


def class_probabilities(coef: Array, x: Array, offset: Array | None = None) -> Array:
    """Classes × rows probabilities of a logit whose first class has no coefficients."""
    logits = np.empty((len(coef) + 1, x.shape[1]))
    logits[0] = 0.0
    np.matmul(coef, x, out=logits[1:])
    if offset is not None:
        logits += offset
    return softmax(logits)


def row_products(left: Array, right: Array) -> Array:
    """Every row of `left` times every row of `right`, the latter varying fastest."""
    return (left[:, None, :] * right).reshape(-1, right.shape[1])


def null_space(rows: Array) -> Array:
    """An orthonormal basis, as columns, of the directions that `rows` map to zero.

    A coordinate that is in no row keeps its unit vector. One that is alone in a row is exactly
    zero in every direction, so that rounding cannot move a rate off its bound.
    """
    size = rows.shape[1]
    used = rows != 0
    alone = used.sum(axis=1) == 1
    fixed = used[alone].any(axis=0)
    mixed = used[~alone].any(axis=0) & ~fixed
    basis = np.eye(size)[:, ~(fixed | mixed)]
    if not mixed.any():
        return basis
    _, values, vectors = np.linalg.svd(rows[~alone][:, mixed])
    rest = np.zeros((size, int(mixed.sum() - (values > _RANK_TOL).sum())))
    rest[mixed] = vectors[len(vectors) - rest.shape[1] :].T
    return np.hstack([basis, rest])


def scaled_eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues of `matrix` scaled to a unit diagonal, and directions in its own coordinates.

    ``(directions / values) @ directions.T`` is the inverse of `matrix`.
    """
    diagonal = np.abs(np.diag(matrix))
    scale = 1 / np.sqrt(np.maximum(diagonal, SINGULAR))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return values, vectors * scale[:, None]


def whitener(cov: Array, floor: float, scale: Array | float = 1.0) -> Array:
    """W for which W cov W' is the identity, within the directions that have variance.

    Those are the eigenvectors whose eigenvalue exceeds `floor`, once each variable has been
    multiplied by its `scale`.
    """
    values, vectors = np.linalg.eigh(cov * np.outer(scale, scale))
    return (vectors[:, values > floor] / np.sqrt(values[values > floor])).T * scale


def inverse_root(matrix: Array) -> Array:
    """R with RR' the inverse of `matrix`, made positive definite where it is not."""
    values, directions = scaled_eigh(matrix)
    return directions / np.sqrt(np.maximum(np.abs(values), SINGULAR))


def blocks(n_rows: int, width: int) -> Iterator[slice]:
    """Slices of the rows that fit in the cache, if each row takes `width` numbers."""
    step = max(_BLOCK_ENTRIES // max(width, 1), _MIN_BLOCK_ROWS)
    return (slice(start, min(start + step, n_rows)) for start in range(0, n_rows, step))


def indicators(codes: Array, n_codes: int) -> Array:
    """The one-hot encoding of `codes`, as codes × rows. A row with the code −1 is all 0."""
    return (np.arange(n_codes)[:, None] == codes).astype(float)


def solve_symmetric(matrix: Array, right: Array) -> Array:
    """Solve matrix @ x = right, for a symmetric matrix that rounding may have made singular."""
    solution, failed = lapack.dposv(matrix, right)[1:]
    if failed:
        root = inverse_root(matrix)
        return root @ (root.T @ right)
    return solution


def covariance_deficit(matrix: Array, floor: Array) -> Array:
    """The factor F that raises a covariance `matrix` to `floor`, wherever it is below that.

    In the basis that makes both diagonal, matrix + FF' holds the larger of their two variances.
    """
    total = matrix + floor
    root = inverse_root(total)
    shares, directions = np.linalg.eigh(root.T @ matrix @ root)
    missing = 1 - 2 * shares
    return total @ root @ directions[:, missing > 0] * np.sqrt(missing[missing > 0])
