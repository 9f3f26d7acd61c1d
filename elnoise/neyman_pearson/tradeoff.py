"""The least objective over a grid of limits."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError, check_fraction, warn
from .._utils.limits import MAX_GRID, check_limit
from .._utils.progress import progress
from ..inference.intervals import normal_quantile
from ..specification.inputs import Inputs
from . import cutting_plane
from .arguments import Weights
from .from_learner import Builder, builder_for
from .rules import NO_COVARIANCE, Goal, held_out_solver


def _read_grid(grid: Mapping[Any, Any]) -> list[dict[Any, float]]:
    """Every combination of the limits, all checked before any is solved."""
    if not isinstance(grid, Mapping) or not grid:
        raise ELNoiseError("Give the limits as a dict from labels to lists, as {'a': [0.05, 0.1]}.")
    # A range is counted without being written out.
    sizes = [len(axis) if isinstance(axis, range) else np.size(axis) for axis in grid.values()]
    if not all(sizes):
        raise ELNoiseError("A list of limits in alpha is empty. Give at least one limit in each.")
    size = math.prod(float(length) for length in sizes)
    check_limit("combinations of limits", size, MAX_GRID, "Use a coarser grid.")
    axes = [
        [check_fraction(f"The limit alpha for {key!r}", limit) for limit in np.ravel(axis).tolist()]
        for key, axis in grid.items()
    ]
    return [dict(zip(grid, limits, strict=True)) for limits in itertools.product(*axes)]


def tradeoff(
    builder: Builder, inputs: Inputs, grid: Mapping[Any, Any], weights: Weights, alpha: float
) -> pd.DataFrame:
    """The least objective at each combination of limits, with a pointwise 1 − `alpha` band.

    The best rule moves with the estimates, but only to second order in the Lagrangian, so the
    objective's standard error is that of Σ (ρ + λ) error with the rule held fixed.
    """
    points, z = _read_grid(grid), normal_quantile(alpha, builder.sampling.t_df)
    first = builder.goal(points[0], weights)
    builder = builder_for(first, builder, inputs)
    problem, names = builder.problem(first), first.names(builder.layout.labels)
    solve = held_out_solver if problem.held_out else cutting_plane.solve

    def record(goal: Goal) -> dict[str, Any]:
        answer = solve(replace(problem, limits=goal.limits))
        errors, spread = np.full(len(names), np.nan), np.nan
        if answer.feasible:
            choice = problem.decide(answer.costs)
            errors = problem.error_types.rates(problem.masses, choice).clip(0, 1)
            if (cov := builder.model_covariance(goal, choice)) is not None:
                spread = np.sqrt(max(answer.costs @ cov @ answer.costs, 0))
        value = first.weights @ errors
        lower, upper = np.clip([value - z * spread, value + z * spread], 0, first.weights.sum())
        return (
            {f"alpha[{names[kind]}]": goal.limits[kind] for kind in goal.limited}
            | {"feasible": answer.feasible, "objective": value, "std_err": spread}
            | {"lower": lower, "upper": upper}
            | {f"error[{name}]": error for name, error in zip(names, errors, strict=True)}
        )

    if not builder.affords_covariance(first):
        warn(NO_COVARIANCE)
    records = []
    with progress("Trade-off", len(points)) as bar:
        for limits in points:
            records.append(record(builder.goal(limits, weights)))
            bar.update()
    return pd.DataFrame(records)
