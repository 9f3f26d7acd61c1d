"""From the user's limits to a finished rule."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import ELNoiseError, InfeasibleError, check_choice, check_fraction, warn
from ..core.arrays import Array
from ..design.levels import by_class
from . import exact
from .task import Answer, Task, decide

Solver = Callable[[Task], Answer]
Errors = Callable[[Array], tuple[Array, Array]]  # costs -> class errors and their covariance


@dataclass(frozen=True)
class Goal:
    """The classes, with the limits on their errors and their weights in the objective."""

    classes: tuple[Any, ...]
    limits: Array  # NaN for a class with none
    weights: Array
    delta: float | None = None

    @property
    def limited(self) -> Array:
        """The classes that have a limit."""
        return np.flatnonzero(~np.isnan(self.limits))


@dataclass(frozen=True)
class Rule:
    """A classifier's numbers. It is saved as it stands."""

    goal: Goal
    method: str
    guarantee: str
    costs: Array | None  # predict argmax_k costs_k π_k ...
    threshold: float | None  # ... or the protected class where a score is at most this
    multipliers: Array
    dual_value: float
    feasible: bool
    working_limits: Array  # the limits, tightened for `delta`
    errors: Array
    errors_cov: Array
    notes: tuple[str, ...] = ()


def read_goal(
    alpha: Any, weights: Any, classes: tuple[Any, ...], reference: int, proportions: Array
) -> Goal:
    """Check and order the user's `alpha` and `weights`."""
    if not isinstance(alpha, Mapping | pd.Series):
        if len(classes) > 2 or np.ndim(alpha):
            raise ELNoiseError(
                f"Say which classes to protect, as in alpha={{{classes[0]!r}: 0.05}}."
            )
        alpha = {classes[reference]: alpha}
    if not len(alpha):
        raise ELNoiseError("alpha is empty. Give a limit for at least one class.")
    checked = {k: check_fraction(f"The limit alpha for class {k!r}", v) for k, v in alpha.items()}
    limits = by_class(checked, classes, "alpha", np.nan)
    if weights is None:
        free = np.isnan(limits) | ~np.isnan(limits).any()
        return Goal(classes, limits, free / free.sum())
    if isinstance(weights, str):
        check_choice("weights", weights, ("overall",))
        return Goal(classes, limits, proportions.copy())
    rho = by_class(weights, classes, "weights", 0.0)
    if not (np.isfinite(rho).all() and (rho >= 0).all() and rho.any()):
        raise ELNoiseError(f"weights must be finite, at least 0 and not all 0; got {weights!r}.")
    return Goal(classes, limits, rho)


def held_out_solver(task: Task) -> Answer:
    """The least multipliers under which held-out errors, which are not concave, meet the limits."""
    start = task.costs(np.zeros(len(task.limited)))
    costs = task.raised(start)
    multipliers, feasible = (costs - start)[task.limited], task.meets(costs)
    if not feasible:
        multipliers *= min(exact.PAPER_BOX / max(multipliers.max(), 1e-100), 1.0)
        costs = task.costs(multipliers)
    return Answer(multipliers, costs, task.lagrangian(multipliers, task.errors(costs)), feasible)


def find_solver(name: str, rng: np.random.Generator, held_out: bool = False) -> Solver:
    """The solver called `name`."""
    check_choice("solver", name, ("exact", "hooke-jeeves"))
    if name == "exact":
        return held_out_solver if held_out else exact.solve
    from . import hooke_jeeves

    return partial(hooke_jeeves.solve, seed=int(rng.integers(2**31)))


def _tightened(task: Task, goal: Goal, solver: Solver, errors: Errors) -> tuple[Task, Answer]:
    """Solve under limits lowered by z standard errors, to a fixed point.

    A model-based error's standard error shrinks with it, so it is lowered on the logit scale. A
    held-out one's does not, since the correction for noise subtracts two counts.
    """
    answer, limited = solver(task), task.limited
    limits, shift = task.limits[limited], np.zeros(len(limited))
    for turn in range(0 if goal.delta is None else 10):
        if not answer.feasible:
            break
        value, cov = errors(answer.costs)
        margin = -special.ndtri(goal.delta) * np.sqrt(np.diag(cov).clip(0))[limited]
        wanted = np.minimum(margin / np.maximum(value * (1 - value), 1e-12)[limited], 30.0)
        if task.held_out:
            if (margin >= limits).any():
                return task, replace(answer, feasible=False)
            wanted = special.logit(limits) - special.logit(np.minimum(limits - margin, 0.9999))
        wanted = np.maximum(wanted, shift) if turn > 2 else wanted  # stop any see-saw
        if (wanted - shift).min() > -0.02 and (wanted - shift).max() < 2e-3:
            break
        shift = wanted
        task = task.with_limits(special.expit(special.logit(limits) - shift))
        answer = solver(task)
    return task, answer


def _infeasible(task: Task, goal: Goal, errors: Errors) -> InfeasibleError:
    """The error, with limits that were tried and found to work."""
    limits, solver = task.limits[task.limited], held_out_solver if task.held_out else exact.solve
    least = 0.0 if task.held_out else exact.shortfall(task)
    rough = task.held_out or goal.delta is not None

    def relaxed(extra: float) -> Array:
        return np.minimum(np.ceil((limits + least + extra) * 1e4) / 1e4, 0.9999)

    def works(extra: float) -> bool:
        return _tightened(task.with_limits(relaxed(extra)), goal, solver, errors)[1].feasible

    low, high = 0.0, 0.01 if rough else 1e-4
    while high < 1 and not works(high):
        low, high = high, 2 * high
    for _ in range(3 if high > 1e-3 else 0):
        middle = (low + high) / 2
        low, high = (low, middle) if works(middle) else (middle, high)
    labels = [goal.classes[k] for k in task.limited]
    asked, nearest = (dict(zip(labels, v.tolist(), strict=True)) for v in (limits, relaxed(high)))
    cause = "the classes overlap too much"
    if least < 1e-12 and goal.delta is not None:
        cause = f"the errors are too uncertain to hold them with probability {1 - goal.delta:g}"
    elif least < 1e-12 and not task.held_out:
        cause = "too many rows have the same probabilities to be divided finely enough"
    return InfeasibleError(
        f"The limits {asked} are infeasible: {cause}. The nearest limits that can be met are "
        f"{nearest}. Relax them, or add covariates or rows.",
        nearest,
        float((relaxed(high) - limits).max()),
    )


def sampling_errors(task: Task, costs: Array) -> tuple[Array, Array]:
    """The errors, and their covariance if only the rows are random, not the probabilities."""
    errors = task.errors(costs)
    wrong = decide(task.scores, costs) != np.arange(len(costs))[:, None]
    influence = task.masses * (wrong - errors[:, None])
    return errors, influence @ influence.T


def build_rule(
    task: Task,
    goal: Goal,
    proportions: Array,
    solver: Solver,
    errors: Errors,
    on_infeasible: str,
    method: str,
) -> Rule:
    """Solve `task` and describe the result."""
    check_choice("on_infeasible", on_infeasible, ("raise", "warn"))
    working, answer = _tightened(task, goal, solver, errors)
    guarantee = "Each limit is met on average: about half of all samples exceed a binding one."
    if goal.delta is not None:
        guarantee = (
            f"Each limit holds with probability {1 - goal.delta:g} in large samples, allowing for "
            "the estimation of the noise rates."
        )
    if not answer.feasible:
        if on_infeasible == "raise":
            raise _infeasible(task, goal, errors)
        guarantee = "None: the limits are infeasible, and this rule does not meet them."
        warn(
            "The limits are infeasible. This rule has multipliers up to 200 and does not meet them."
        )
    value, cov = errors(answer.costs)
    miss = float(working.excess(value).max()) if answer.feasible else 0.0
    return Rule(
        goal=goal,
        method=method,
        guarantee=guarantee,
        costs=answer.costs / np.maximum(proportions, 1e-100),
        threshold=None,
        multipliers=answer.multipliers,
        dual_value=answer.dual_value,
        feasible=answer.feasible,
        working_limits=working.limits,
        errors=value,
        errors_cov=cov,
        notes=(f"The search left an estimated error {miss:.2g} over its limit.",) * (miss > 1e-6),
    )
