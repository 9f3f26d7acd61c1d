"""Fitting rates that depend on covariates, where some cells have next to no rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._utils.linalg import Array, inverse_root
from ..likelihood.loglike import split
from .multistart import Maximiser, search
from .newton import Solution
from .polyhedron import Linear
from .problem import Problem, constant_problem

# Precision of the ridge on a sparse cell's slopes, per standard deviation of z.
_PRECISION = 0.5
_ROWS_PER_COEFFICIENT = 3.0  # a cell that expects fewer rows has its slopes shrunk
_MAX_SLOPE = 15.0  # per standard deviation of z; a steeper one is diverging
_MAX_STD_ERROR = 2.0  # of any combination of a cell's slopes; the ridge's prior is narrower
_NO_ROWS = 1e-4  # a cell that expects fewer rows is fixed at a rate of 0
_NEVER = -30.0  # the log odds that stand for that rate
MIN_RATE = 0.005  # a start's rates, from which a logit can move either way


@dataclass(frozen=True)
class SparseCells:
    """For each cell of a varying noise model: are its slopes shrunk, and is it held at 0?"""

    shrunk: Array
    vanished: Array


def _width(problem: Problem) -> int:
    return problem.noise.size // len(problem.noise.cells)


def with_ridge(problem: Problem, shrunk: Array) -> Problem:
    """`problem` with a ridge on the slopes of the cells marked."""
    precision = np.outer(shrunk, np.arange(_width(problem)) > 0).ravel() * _PRECISION
    return replace(problem, noise_ridge=precision if precision.any() else None)


def with_cells(problem: Problem, cells: SparseCells) -> Problem:
    """`problem` with the sparse cells shrunk and the empty ones held at a rate of 0."""
    width = _width(problem)
    held = np.flatnonzero(np.repeat(cells.vanished, width))
    values = np.where(held % width == 0, _NEVER, 0.0)
    fixed = Linear.pinning(problem.n_coef + held, values, problem.size)
    return with_ridge(problem, cells.shrunk).restricted(fixed)


def _unsupported(problem: Problem, solution: Solution) -> Array:
    """The cells whose slopes diverge, or that the data hardly determine."""
    width, n_cells = _width(problem), len(problem.noise.cells)
    slopes = split(solution.theta, problem.noise)[1].reshape(n_cells, width)[:, 1:]
    if width == 1 or not solution.at.hessian.size:
        return np.zeros(n_cells, dtype=bool)
    basis = problem.region.directions
    root = basis @ inverse_root(-basis.T @ solution.at.hessian @ basis)
    own = root[problem.n_coef :].reshape(n_cells, width, -1)[:, 1:]
    widest = np.linalg.norm(own, ord=2, axis=(1, 2))  # the largest error of any combination
    return (np.abs(slopes) > _MAX_SLOPE).any(axis=1) | (widest > _MAX_STD_ERROR)


def search_varying(
    problem: Problem,
    rng: np.random.Generator,
    n_starts: int,
    maximise: Maximiser = Problem.maximise,
    given: Sequence[Array] = (),
) -> tuple[SparseCells, list[Solution]]:
    """Fit with every cell shrunk, then lift the ridge from the cells that have enough rows."""
    noise, width = problem.noise, _width(problem)
    starts = list(given)
    if n_starts:
        constant = constant_problem(problem, problem.constraints.zero_cells)
        coef, params = split(search(constant, rng, n_starts)[0].theta, constant.noise)
        matrix = constant.noise.rates(params)[:, :, 0]
        starts.append(np.append(coef, noise.from_matrix(np.maximum(matrix, MIN_RATE))))
    all_shrunk = with_ridge(problem, np.ones(len(noise.cells), dtype=bool))
    solutions = search(all_shrunk, rng, max(n_starts - 1, 0), maximise, starts, pilot=False)
    first = solutions[0]
    if first.at.counts is None:
        return SparseCells(*np.zeros((2, len(noise.cells)), dtype=bool)), solutions
    expected = first.at.counts[tuple(noise.cells.T)]
    vanished = expected < _NO_ROWS
    shrunk = ~vanished & (expected < _ROWS_PER_COEFFICIENT * width) & (width > 1)
    while True:
        cells = SparseCells(shrunk, vanished)
        final = with_cells(problem, cells)
        last = maximise(final, first.theta)
        free = ~shrunk & ~vanished & (width > 1)
        unsupported = _unsupported(final, last) & free
        if not unsupported.any() and first.converged and not last.converged:
            unsupported = free
        if not unsupported.any():
            return cells, [last]
        shrunk = shrunk | unsupported
