"""Fitting rates that depend on covariates, where some cells have next to no rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .arrays import Array
from .likelihood import split
from .newton import Solution
from .noise import VaryingNoise
from .problem import Problem
from .region import Linear
from .starts import Climb, Search, choose, constant_problem, search

# Precision of the ridge on a sparse cell's slopes, per standard deviation of z.
_PRECISION = 0.5
# A cell's slopes are free when it expects this many rows for each of its coefficients...
_ROWS_PER_COEFFICIENT = 3.0
# ...and no slope, per standard deviation of z, passes this.
_STEEPEST = 15.0
# The log odds at which a cell that expects no rows is held.
_NEVER = -30.0


@dataclass(frozen=True)
class SparseCells:
    """For each cell of a varying noise model: are its slopes shrunk, and is it held at 0?"""

    shrunk: Array
    vanished: Array


def with_ridge(problem: Problem, shrunk: Array) -> Problem:
    """`problem` with a ridge on the slopes of the cells marked."""
    assert isinstance(problem.noise, VaryingNoise)
    precision = np.outer(shrunk, np.arange(problem.noise.n_columns) > 0).ravel() * _PRECISION
    return replace(problem, noise_ridge=precision if precision.any() else None)


def with_cells(problem: Problem, cells: SparseCells) -> Problem:
    """`problem` with the sparse cells shrunk and the empty ones held at a rate of 0."""
    assert isinstance(problem.noise, VaryingNoise)
    width = problem.noise.n_columns
    rows = np.eye(len(problem.region.interior))[problem.n_coef :]
    values = np.tile(np.where(np.arange(width) == 0, _NEVER, 0.0), len(cells.vanished))
    region = problem.region.restricted(Linear(rows, values)[np.repeat(cells.vanished, width)])
    return replace(with_ridge(problem, cells.shrunk), region=region)


def search_varying(
    problem: Problem,
    rng: np.random.Generator,
    n_starts: int,
    climb: Climb = Problem.climb,
    given: Sequence[Array] = (),
) -> tuple[SparseCells, Search]:
    """Fit with every cell shrunk, then free the cells that the data can carry."""
    noise = problem.noise
    assert isinstance(noise, VaryingNoise)
    starts = list(given)
    if n_starts:
        zero = ~np.eye(noise.n_classes, dtype=bool)
        zero[tuple(noise.cells.T)] = False
        constant = constant_problem(problem, zero)
        coef, params = split(search(constant, rng, n_starts).best.theta, constant.noise)
        matrix = constant.noise.rates(params, None)[:, :, 0]
        starts.append(np.append(coef, noise.from_matrix(np.maximum(matrix, 0.005))))
    steady = with_ridge(problem, np.ones(len(noise.cells), dtype=bool))
    found = search(steady, rng, max(n_starts - 1, 0), climb, starts, scout=False)
    first = found.best
    if first.at.counts is None:
        return SparseCells(*np.zeros((2, len(noise.cells)), dtype=bool)), found
    expected = first.at.counts[tuple(noise.cells.T)]
    vanished = expected < 1e-4
    shrunk = ~vanished & (expected < _ROWS_PER_COEFFICIENT * noise.n_columns)
    shrunk &= noise.n_columns > 1
    while True:
        cells = SparseCells(shrunk, vanished)
        final = with_cells(problem, cells)
        last: Solution = climb(final, first.theta)
        slopes = split(last.theta, noise)[1].reshape(len(expected), -1)[:, 1:]
        steep = (np.abs(slopes) > _STEEPEST).any(axis=1) & ~shrunk
        if not steep.any():
            return cells, choose(final, [last])
        shrunk = shrunk | steep
