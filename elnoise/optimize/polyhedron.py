"""The set of parameters that linear constraints allow."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse

from .._utils.errors import ConstraintError
from .._utils.linalg import TINY, Array, null_space

TIGHT = 1e-11  # slack under which an inequality binds: rounding, after a few matrix products
FEASIBLE = 1e-9  # by how much an equality may be missed: a linear programme's own precision
_RANK = 1e-12  # singular values under this share of the largest are rounding
_OUT_OF_REACH = 1e12  # an inequality this many times slacker than the worst is violated cannot bind
_MIN_RESIDUAL = 1e-14  # least squares leaves less only where the inequalities contradict
_PLAINLY_STRICT = 1e-6  # with more slack, no linear programme is needed to show an interior
_BARELY_STRICT = 1e-10  # with less, that programme has found none
_INTERIOR_SLACK = 0.02  # the slack to give the interior point, where there is that much
_MAX_DENSE = 1_000_000  # entries, past which forms with a few entries each are held sparse


def contradiction() -> ConstraintError:
    """The error for constraints that nothing meets."""
    return ConstraintError(
        "The constraints contradict each other, or ask for rates that are not probabilities "
        "(each column of T sums to 1). Remove or correct one of them."
    )


@dataclass(frozen=True)
class Linear:
    """Linear forms and their right-hand sides. Only a region needs the matrix to be dense."""

    matrix: Any
    rhs: Array

    @classmethod
    def empty(cls, size: int) -> Linear:
        """No forms, on `size` parameters."""
        return cls(np.zeros((0, size)), np.zeros(0))

    @classmethod
    def pinning(cls, positions: Array, values: Array | float, size: int) -> Linear:
        """The forms that give the parameters at `positions` their `values`."""
        count = len(positions)
        rhs = values + np.zeros(count)
        if count * size > _MAX_DENSE:
            entries = np.ones(count), positions, np.arange(count + 1)
            return cls(sparse.csr_array(entries, (count, size)), rhs)
        matrix = np.zeros((count, size))
        matrix[np.arange(count), positions] = 1.0
        return cls(matrix, rhs)

    def dense_if_small(self) -> Linear:
        """The same forms, as an array unless that would be large."""
        if sparse.issparse(self.matrix) and np.prod(self.matrix.shape) <= _MAX_DENSE:
            return Linear(self.matrix.toarray(), self.rhs)
        return self

    def padded(self, size: int) -> Linear:
        """The same forms on `size` parameters, the further ones unused."""
        count, width = self.matrix.shape
        if sparse.issparse(self.matrix):
            more = sparse.csr_array((count, size - width))
            return Linear(sparse.hstack([self.matrix, more], "csr"), self.rhs)
        return Linear(np.hstack([self.matrix, np.zeros((count, size - width))]), self.rhs)

    def __len__(self) -> int:
        return len(self.rhs)

    def __getitem__(self, rows: Any) -> Linear:
        return Linear(self.matrix[rows], self.rhs[rows])

    def __add__(self, other: Linear) -> Linear:
        both, rhs = (self.matrix, other.matrix), np.append(self.rhs, other.rhs)
        if any(map(sparse.issparse, both)):
            return Linear(sparse.vstack(list(map(sparse.csr_array, both)), "csr"), rhs)
        return Linear(np.vstack(both), rhs)

    def slack(self, theta: Array) -> Array:
        """The left-hand sides less the right-hand sides."""
        return self.matrix @ theta - self.rhs

    def normalised(self) -> Linear:
        """The same restrictions, each with a largest entry of 1."""
        size = np.abs(self.matrix).max(axis=1, initial=0.0)
        size[size == 0] = 1.0
        return Linear(self.matrix / size[:, None], self.rhs / size)


def unmoved(rows: Array, directions: Array) -> Array:
    """Which of the linear forms `rows` stay constant along all `directions`."""
    change = np.abs(rows @ directions).max(axis=1, initial=0.0)
    return change <= FEASIBLE * np.abs(rows).max(axis=1, initial=0.0)


def least_distance(matrix: Array, rhs: Array) -> Array:
    """Least distance programming: the shortest z with ``matrix @ z >= rhs``, by NNLS."""
    length = np.linalg.norm(matrix, axis=1)
    usable = length > TINY
    distance = rhs[usable] / length[usable]
    scale = distance.max(initial=0.0)
    if scale < TINY:
        return np.zeros(matrix.shape[1])
    distance = np.maximum(distance / scale, -_OUT_OF_REACH)
    system = np.vstack([matrix[usable].T / length[usable], distance])
    target = np.zeros(len(system))
    target[-1] = 1.0
    residual = system @ nonnegative_fit(system, target) - target
    return residual[:-1] * scale / max(-residual[-1], _MIN_RESIDUAL)


def nonnegative_fit(matrix: Array, target: Array) -> Array:
    """Non-negative least squares, with a slower fallback for degenerate problems."""
    try:
        return optimize.nnls(matrix, target, maxiter=30 * matrix.shape[1] + 30)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return optimize.lsq_linear(matrix, target, (0, np.inf), method="bvls").x


@dataclass(frozen=True)
class Region:
    """A polyhedron, with a point at which every inequality is strict."""

    equal: Linear
    above: Linear  # matrix @ theta >= rhs
    interior: Array

    @classmethod
    def everywhere(cls, size: int) -> Region:
        """No constraints."""
        return cls(Linear.empty(size), Linear.empty(size), np.zeros(size))

    @cached_property
    def directions(self) -> Array:
        """The directions that the equalities leave open."""
        return null_space(self.equal.matrix)

    @cached_property
    def _single(self) -> tuple[Array, Array]:
        """The coordinates that a constraint names alone, and its value for each."""
        both = self.equal + self.above
        alone = both[np.count_nonzero(both.matrix, axis=1) == 1]
        return np.nonzero(alone.matrix)[1], alone.rhs / alone.matrix.sum(axis=1) + 0.0

    def snap(self, theta: Array) -> Array:
        """`theta`, exactly on the bounds and fixed values that rounding made it miss."""
        where, values = self._single
        near = np.abs(theta[where] - values) < TIGHT
        theta = theta.copy()
        theta[where[near]] = values[near]
        return theta

    def contains(self, theta: Array) -> bool:
        """Whether `theta` meets the constraints."""
        met = np.abs(self.equal.slack(theta)) < FEASIBLE
        return bool(met.all() and (self.above.slack(theta) > -TIGHT).all())

    def tight(self, theta: Array) -> Array:
        """Which inequalities bind at `theta`."""
        return self.above.slack(theta) <= TIGHT

    def strongly_active(self, theta: Array, gradient: Array) -> Array:
        """The strongly active inequalities: those whose Lagrange multiplier is positive."""
        held = self.tight(theta)
        normals, pull = self.above.matrix[held] @ self.directions, gradient @ self.directions
        if np.count_nonzero(normals, axis=0).max(initial=0) <= 1:  # such as rates at 0
            held[held] = normals @ pull < 0
        else:
            held[held] = nonnegative_fit(-normals.T, pull) > 0
        return held

    def face(self, held: Array) -> Array:
        """The directions that stay open when the inequalities `held` are equalities."""
        if not held.any():
            return self.directions
        return null_space(np.vstack([self.equal.matrix, self.above.matrix[held]]))

    def inside(self, theta: Array, margin: float = 0.0) -> Array:
        """The nearest allowed point, moved a share `margin` of the way to the interior."""
        basis = self.directions
        point = self.interior + basis @ (basis.T @ (theta - self.interior))
        point = point + basis @ least_distance(self.above.matrix @ basis, -self.above.slack(point))
        if margin:
            touched = self.above.matrix.any(axis=0)
            coupled = self.equal.matrix[self.equal.matrix[:, touched].any(axis=1)].any(axis=0)
            pull = (self.interior - point) * (touched | coupled)
            point = point + margin * basis @ (basis.T @ pull)
        return self.snap(point)

    def extent(self, form: Array) -> Array:
        """The least and the greatest value in the region of a form that it bounds."""
        basis, start = self.directions, form @ self.interior
        if unmoved(form[None], basis)[0]:
            return np.array([start, start])
        rows, slack = -self.above.matrix @ basis, self.above.slack(self.interior)
        best = (
            sign * optimize.linprog(sign * form @ basis, rows, slack, bounds=(None, None)).fun
            for sign in (1, -1)
        )
        return start + np.array(list(best))

    def restricted(self, equal: Linear, above: Linear | None = None) -> Region:
        """The part of the region that meets further constraints."""
        above = self.above if above is None else self.above + above
        return build_region(self.equal + equal, above, self.interior)


def build_region(equal: Linear, above: Linear, start: Array) -> Region:
    """The region, with inequalities that cannot be strict turned into equalities."""
    equal, above = equal.normalised(), above.normalised()
    for _ in range(len(above) + 1):  # each round turns at least one inequality into an equality
        point = start
        if len(equal):
            point = start - np.linalg.lstsq(equal.matrix, equal.slack(start), rcond=_RANK)[0]
        basis = null_space(equal.matrix)
        settled = unmoved(above.matrix, basis)
        missed = np.abs(equal.slack(point)) > FEASIBLE * (1 + np.abs(equal.rhs))
        if missed.any() or (above.slack(point)[settled] < -FEASIBLE).any():
            raise contradiction()
        equal = equal + above[settled & (np.abs(above.slack(point)) < TIGHT)]
        above = above[~settled]
        if (above.slack(point) > _PLAINLY_STRICT).all():
            break
        # Maximise the least slack. If that is zero, the rows that prevent more are equalities.
        forms = above.matrix @ basis
        best = optimize.linprog(
            np.append(np.zeros(basis.shape[1]), -1.0),
            A_ub=np.column_stack([-forms, np.ones(len(above))]),
            b_ub=above.slack(point),
            bounds=[(None, None)] * basis.shape[1] + [(None, 1.0)],
        )
        if best.x is None or best.x[-1] < -FEASIBLE:
            raise contradiction()
        if best.x[-1] > _BARELY_STRICT:
            room = min(best.x[-1] / 2, _INTERIOR_SLACK)
            point = point + basis @ least_distance(forms, room - above.slack(point))
            break
        forced = best.ineqlin.marginals < -FEASIBLE
        equal, above = equal + above[forced], above[~forced]
    return Region(equal, above, Region(equal, above, point).snap(point))
