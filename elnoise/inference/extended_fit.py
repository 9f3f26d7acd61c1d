"""A fit with columns added to its logit.

They are the alternative of a specification test, or a variable by which the classes are to be
described and that the formula left out.
"""

from dataclasses import replace

import numpy as np

from .._utils.linalg import Array, whitener
from ..formula.design_info import matrix_design_info
from ..likelihood.loglike import split
from ..likelihood.row_blocks import Block
from ..optimize.constraints import Constraints
from ..optimize.polyhedron import Linear
from ..optimize.problem import Problem
from ..specification.scale import Scale
from .covariance.sandwich import Fit, RowValues

_NEW = 1e-9  # the share of a column's variance that the design must leave for it to count as new


def whitened_rest(problem: Problem, columns: RowValues) -> RowValues:
    """The residuals of `columns` on the design, made uncorrelated and of variance 1."""
    sample = problem.sample
    width = sample.n_columns
    stacks = (np.vstack([block.x, columns(block)]) for block in sample.blocks)
    gram = sum(b.weigh(both) @ both.T for b, both in zip(sample.blocks, stacks, strict=True))
    gram = np.asarray(gram) / sample.total
    slopes = np.linalg.solve(gram[:width, :width], gram[:width, width:]).T
    variance = np.diag(gram)[width:] - gram[0, width:] ** 2
    scale = 1 / np.sqrt(np.where(variance > _NEW * np.diag(gram)[width:], variance, np.inf))
    rest = gram[width:, width:] - slopes @ gram[:width, width:]
    rotation = whitener(rest, _NEW, scale)
    return lambda block: rotation @ (columns(block) - slopes @ block.x)


def widened(problem: Problem, theta: Array, columns: RowValues) -> tuple[Problem, Array, Array]:
    """The problem with `columns` added, `theta` padded with zeros, and a mask of its entries."""

    def wider(block: Block) -> Block:
        return replace(block, x=np.vstack([block.x, columns(block)]))

    sample, noise = problem.sample.mapped(wider), problem.noise
    coef, params = split(theta, noise)
    padding = [(0, 0), (0, sample.n_columns - coef.shape[1])]
    own = np.append(np.pad(np.ones(coef.shape, dtype=bool), padding), np.ones(noise.size, bool))
    natural = Constraints.natural(len(own) - noise.size, noise)
    width = natural.equal.matrix.shape[1]
    placed = np.flatnonzero(np.append(own, np.ones(width - len(own), dtype=bool)))
    move = Linear.pinning(placed, 0.0, width).matrix
    forms = (problem.constraints.equal, problem.constraints.above)
    constraints = natural.plus(*(Linear(f.matrix @ move, f.rhs).dense_if_small() for f in forms))
    ridge = np.eye(sample.n_columns)
    ridge[: coef.shape[1], : coef.shape[1]] = problem.ridge
    wide = replace(problem, sample=sample, constraints=constraints, ridge=ridge)
    return wide, np.append(np.pad(coef, padding), params), own


def with_columns(fit: Fit, columns: Array) -> Fit:
    """The fit with `columns` (columns × rows) in its logit; itself if they are there already."""
    centred = columns - columns.mean(axis=1, keepdims=True)
    rest = whitened_rest(fit.problem, lambda block: centred[:, block.index])
    if not len(rest(fit.problem.sample.blocks[0])):
        return fit
    problem, start, _ = widened(fit.problem, fit.theta, rest)
    n_columns = problem.sample.n_columns
    design_info = matrix_design_info([f"x{j}" for j in range(n_columns)])
    layout = replace(fit.layout, reference=0, design=design_info)
    scale = Scale.identity(layout.n_classes, n_columns)
    return Fit(layout, problem, problem.maximise(start), scale, fit.sampling, fit.cells)
