"""The check, where validated rows exist, that the noise does not depend on the covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..core.arrays import generator
from ..core.likelihood import split
from ..core.noise import VaryingNoise
from ..core.problem import Problem
from ..core.region import Region
from ..core.sparse_cells import search_varying, with_cells
from ..design.formula.recipe import matrix_recipe
from ..design.preparation import Scale, zero_cells
from ..design.statements import parse
from ..inference.fit import Fitted
from ..inference.null_distribution import reference
from ..inference.nulls import build_null
from .identification import Check

_MOST_SLOPES = 24


def _with_varying_rates(fitted: Fitted) -> Fitted | None:
    """The fit with rates that vary along the covariates or, if they are many, the scores."""
    problem, layout = fitted.problem, fitted.layout
    cells = layout.noise.cells[~zero_cells(problem)[tuple(layout.noise.cells.T)]]
    coef, params = split(fitted.theta, problem.noise)
    axes = np.eye(coef.shape[1] - 1)
    if len(cells) * len(axes) > _MOST_SLOPES:
        axes = linalg.orth(coef[:, 1:].T).T
    if not len(cells) * len(axes):
        return None
    axes = linalg.block_diag(1.0, axes)
    blocks = tuple(replace(block, z=axes @ block.x) for block in problem.sample.blocks)
    noise = VaryingNoise(layout.n_classes, cells, len(axes))
    size = problem.n_coef + noise.size
    sample = replace(problem.sample, blocks=blocks)
    wider = Problem(sample, noise, Region.everywhere(size), problem.ridge, problem.l2)
    matrix = np.maximum(problem.noise.rates(params, None)[:, :, 0], 0.005)
    start = np.append(coef, noise.from_matrix(matrix))
    sparse, found = search_varying(wider, generator(None), 0, given=[start])
    recipe = matrix_recipe([f"z{j}" for j in range(len(axes))])
    layout = replace(layout, noise_design=recipe, noise_cells=cells)
    wider = with_cells(wider, sparse)
    return Fitted(layout, wider, found.best, Scale(np.eye(size)), fitted.scheme, sparse)


def constant_noise_check(fitted: Fitted) -> tuple[Check, ...]:
    """Test constant rates against varying ones; nothing if there is no way or no need to."""
    if not fitted.problem.sample.validated.any():
        return ()
    design = fitted.layout.noise_design
    if design is not None and len(design.names) == 1:
        return ()
    wider = fitted if design is not None else _with_varying_rates(fitted)
    if wider is None:
        return ()
    null = build_null(wider, parse("constant_noise", wider.layout))
    restricted, _ = null.climb(wider.problem, wider.theta)
    law = reference(wider, null, restricted.theta)
    pvalue = law.pvalue(2 * (wider.solution.at.value - restricted.at.value)) if law.df else 1.0
    if pvalue >= 0.01:
        finding = f"The validated rows agree with constant noise rates (p = {pvalue:.2g})."
        return (Check("constant noise", "ok", pvalue, finding),)
    finding = f"The noise rates depend on the covariates (p = {pvalue:.2g})"
    if design is not None:
        return (Check("constant noise", "ok", pvalue, f"{finding}, which noise_formula allows."),)
    remedy = "Refit with noise_formula= naming the covariates that the errors follow."
    return (Check("constant noise", "fail", pvalue, f"{finding}, against the model.", remedy),)
