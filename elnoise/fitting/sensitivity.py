"""Refits under assumed noise rates: a grid of them, or draws from distributions."""

from __future__ import annotations

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._errors import ConstraintError, ELNoiseError, warn
from ..core.arrays import Array, generator, null_space
from ..core.parallel import run_all
from ..core.region import unmoved
from ..core.starts import is_switched, search
from ..design.preparation import constrained_region, impossible_rows, shortage
from ..design.spec import Layout, Rows, Spec, Statements
from ..design.statements import find_variable, on_parameters, pinned
from ..inference.bootstrap import Run
from ..inference.estimates import base_terms, to_user_scale
from ..inference.fit import Fitted, standard_errors
from ..inference.intervals import COLUMNS, share, wald
from ..inference.null_distribution import reference
from ..inference.nulls import build_null


def scenarios(rates: Any, run: Run) -> pd.DataFrame:
    """One row for each set of assumed rates: listed values are crossed, distributions drawn."""
    if isinstance(rates, pd.DataFrame):
        return rates.reset_index(drop=True).astype(float)
    rates = dict(rates)
    drawn = {
        name: value
        for name, value in rates.items()
        if hasattr(value, "rvs") or hasattr(value, "icdf")
    }
    listed = {n: np.ravel(np.asarray(v, dtype=float)) for n, v in rates.items() if n not in drawn}
    frame = pd.DataFrame(list(itertools.product(*listed.values())), columns=list(listed))
    if drawn:
        frame = frame.loc[frame.index.repeat(run.count)].reset_index(drop=True)
    for name, law in drawn.items():
        frame[name] = (law.ppf if hasattr(law, "ppf") else law.icdf)(run.rng.random(len(frame)))
    return frame[list(rates)]


def _relaxed(
    fitted: Fitted, spec: Spec, rows: Rows, restriction: Statements, assumed: Statements
) -> tuple[Fitted, bool]:
    """The fit without the constraints that the assumed rates replace, and if it is identified."""
    layout = spec.layout
    unassumed = null_space(on_parameters(assumed, layout).matrix)
    replaced = unmoved(on_parameters(spec.constraints, layout).matrix, unassumed)
    if not replaced.any():
        return fitted, True
    region = constrained_region(
        layout, spec.constraints[~replaced] + restriction, fitted.scale.to_user
    )
    problem = replace(fitted.problem, region=region)
    if shortage(problem, rows):
        return replace(fitted, problem=problem), False
    solution = search(problem, generator(None), given=[fitted.theta]).best
    return replace(fitted, problem=problem, solution=solution), True


def _scenario(
    fitted: Fitted, testable: bool, variables: list[int], alpha: float, values: Array
) -> tuple[Array, float, float, str]:
    """The four columns for the coefficients and w, the statistic, its p-value and a status."""
    layout, problem = fitted.layout, fitted.problem
    missing = np.full((4, layout.n_coef + layout.n_classes), np.nan)
    try:
        null = build_null(fitted, pinned(layout, variables, values))
    except ConstraintError:
        return missing, np.nan, np.nan, "invalid"
    within = replace(problem, region=null.region)
    if impossible_rows(within, layout):
        return missing, np.inf, 0.0, "impossible"
    solution, _ = null.search(problem, fitted.solution)
    statistic = pvalue = np.nan
    if testable and np.isfinite(solution.at.value):
        statistic = 2 * (fitted.solution.at.value - solution.at.value)
        pvalue = reference(fitted, null, solution.theta).pvalue(statistic)
    if not solution.converged:
        return missing, statistic, pvalue, solution.status
    if is_switched(within, solution) and not is_switched(problem, fitted.solution):
        return missing, np.nan, np.nan, "switched"
    refit = replace(fitted, problem=within, solution=solution)
    shares, cov = refit.joint_covariance(base_terms(layout))
    errors, cut = standard_errors(to_user_scale(refit, cov)), layout.n_coef
    coef = wald((fitted.scale.to_user @ solution.theta)[:cut], errors[:cut], alpha)
    rest = share(shares, errors[layout.n_params :], np.array(problem.sample.total), alpha)
    status = "unidentified" if refit.curvature.flat.size else "converged"
    return np.hstack([coef, rest]), statistic, pvalue, status


def _rate_variables(names: pd.Index, layout: Layout) -> list[int]:
    variables = [find_variable(name, layout) for name in names]
    for name, variable in zip(names, variables, strict=True):
        if not 0 <= variable - layout.n_params < layout.n_classes**2:
            raise ConstraintError(
                f"sensitivity assumes rates such as 'T[0|1]'; {name!r} is not one."
            )
    return variables


def sensitivity(
    fitted: Fitted,
    spec: Spec,
    rows: Rows,
    restriction: Statements,
    rates: Any,
    alpha: float,
    run: Run,
) -> pd.DataFrame:
    """The tidy frame of refits."""
    layout = spec.layout
    if layout.noise_design is not None:
        raise ELNoiseError(
            "sensitivity assumes constant rates, which a model with noise_formula= does not have. "
            "Run it on the fit without noise_formula=."
        )
    try:
        assumed = scenarios(rates, run)
    except (TypeError, ValueError):
        raise ELNoiseError(
            "Give the assumed rates as a dict such as {'T[0|1]': [0.1, 0.2]}, whose values are "
            "numbers, lists or scipy distributions, or as a data frame with a scenario in each row."
        ) from None
    variables, values = _rate_variables(assumed.columns, layout), assumed.to_numpy(dtype=float)
    if not values.size or not ((values >= 0) & (values <= 1)).all():
        raise ConstraintError(
            "Assumed rates must lie between 0 and 1. For draws, use a distribution on that range, "
            "such as scipy.stats.beta."
        )
    base, testable = _relaxed(fitted, spec, rows, restriction, pinned(layout, variables, values[0]))
    work = partial(_scenario, base, testable, variables, alpha)
    found = run_all(work, list(values), run.n_jobs, run.disp, "Sensitivity")
    columns, statistic, pvalue, status = (np.array(part) for part in zip(*found, strict=True))
    if (statistic < -1e-4).any():
        warn("A scenario fits better than the model, which missed its maximum. Raise n_starts.")
    if testable and fitted.problem.penalised:
        warn("The fit is penalised, and the scenarios' p-values do not allow for its bias.")
    if lost := int((status != "converged").sum()):
        warn(f"{lost} of {len(status)} scenarios have no usable fit: see the column 'status'.")
    names = layout.param_names[: layout.n_coef] + layout.proportion_names
    each = np.repeat(np.arange(len(assumed)), len(names))
    frame = assumed.iloc[each].rename_axis("scenario").reset_index()
    frame["parameter"] = names * len(assumed)
    frame[COLUMNS] = np.moveaxis(columns, 1, 2).reshape(-1, 4)
    return frame.assign(
        statistic=statistic[each],
        pvalue=pvalue[each],
        rejected=pvalue[each] < alpha,
        status=status[each],
    )


def pooled(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The median and interval of the mixture of the scenarios' normal sampling distributions."""

    def quantiles(name: str, part: pd.DataFrame) -> list[float]:
        centre, error = part["estimate"].to_numpy(), part["std_err"].to_numpy().clip(1e-300)
        span = (centre - 10 * error).min() - 1e-9, (centre + 10 * error).max() + 1e-9

        def excess(value: float, level: float) -> float:
            return float(special.ndtr((value - centre) / error).mean() - level)

        ends = [optimize.brentq(excess, *span, (q,)) for q in (0.5, alpha / 2, 1 - alpha / 2)]
        if name.startswith("w["):
            ends = list(np.clip(ends, 0, 1))
        return [ends[0], np.sqrt(centre.var() + np.mean(error**2)), *ends[1:]]

    usable = frame[frame["status"] == "converged"]
    rows = {name: quantiles(name, part) for name, part in usable.groupby("parameter", sort=False)}
    return pd.DataFrame.from_dict(rows, orient="index", columns=COLUMNS)
