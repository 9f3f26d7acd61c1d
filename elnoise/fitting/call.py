"""A call of ``fit``: its options checked, the ridge chosen and the search run."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, ELNoiseError, check_choice, check_count, listing
from ..core import em, newton, tuning
from ..core.arrays import Array, Seed, generator
from ..core.noise import VaryingNoise
from ..core.problem import Problem
from ..core.sparse_cells import SparseCells, search_varying, with_cells
from ..core.starts import N_STARTS, Climb, Search, search
from ..design import frames
from ..design.inputs import Inputs
from ..design.levels import by_class, check_spelling
from ..design.preparation import Scale, check_identified, zero_cells
from ..design.spec import Layout, Rows
from ..inference.bootstrap import Run
from ..inference.fit import COV_TYPES, Fitted, Scheme
from .record import Outcome, conclude

N_BOOT = 200


@dataclass(frozen=True)
class FitOptions:
    """The arguments of ``fit``."""

    method: str
    cov_type: str
    cov_kwds: Mapping[str, Any] | None
    l2: float | str
    diag_penalty: Any
    n_starts: int | None
    start_params: Any
    maxiter: int | None
    tol: float | None
    rng: Seed
    n_jobs: int | None
    disp: bool


def _groups(inputs: Inputs, value: Any) -> Array:
    labels = inputs.per_row(value, "groups")
    if (n_missing := int(frames.is_missing(labels).sum())) > 0:
        raise DataError(f"groups is missing in {n_missing:,} rows. Fill them in, or drop them.")
    codes, found = frames.distinct(labels)
    check_spelling(found, "groups")
    if len(found) < 2:
        raise DataError("groups has only one cluster, and at least two are needed.")
    return codes


def _scheme(inputs: Inputs, rows: Rows, options: FitOptions) -> Scheme:
    cov_type, given = options.cov_type, dict(options.cov_kwds or {})
    check_choice("cov_type", cov_type, COV_TYPES)
    allowed = {"cluster": ["groups"], "bootstrap": ["groups", "n_boot"]}.get(cov_type, [])
    if unknown := [key for key in given if key not in allowed]:
        raise ELNoiseError(
            f"cov_type={cov_type!r} does not take cov_kwds {listing(unknown)}. 'cluster' takes "
            "'groups'; 'bootstrap' takes 'n_boot' and 'groups'."
        )
    if cov_type == "cluster" and given.get("groups") is None:
        raise ELNoiseError("cov_type='cluster' needs cov_kwds={'groups': a column or an array}.")
    if cov_type == "nonrobust" and inputs.spec.survey_weighted:
        raise ELNoiseError("cov_type='nonrobust' is wrong with sampling weights. Use 'HC0'.")
    groups = None if given.get("groups") is None else _groups(inputs, given["groups"])
    return Scheme(cov_type, rows.counts, groups, inputs.spec.survey_weighted)


def _diag_penalty(value: Any, problem: Problem, layout: Layout) -> Array | None:
    size = layout.n_classes
    value = [value] * size if isinstance(value, numbers.Real) else value
    penalty = by_class(value, layout.classes, "diag_penalty", 0.0)
    if not (np.isfinite(penalty) & (penalty >= 0)).all():
        raise ELNoiseError(
            f"diag_penalty must be a number of at least 0, or one for each of the {size} "
            f"classes; got {value!r}."
        )
    if not penalty.any():
        return None
    if layout.noise_design is not None or penalty[np.diag(zero_cells(problem))].any():
        raise ELNoiseError(
            "diag_penalty pulls constant diagonal rates towards 1, so it has no meaning with "
            "noise_formula= or with a diagonal rate fixed at 0. Leave it out."
        )
    return penalty


def _climber(options: FitOptions, layout: Layout) -> Climb:
    check_choice("method", options.method, ("newton", "em"))
    solver = em if options.method == "em" else newton
    tol = solver.TOLERANCE if options.tol is None else options.tol
    if not isinstance(tol, float | int) or not tol > 0:
        raise ELNoiseError(f"tol must be a positive number; got {tol!r}.")
    maxiter = (
        solver.MAXITER if options.maxiter is None else check_count("maxiter", options.maxiter, 0)
    )
    if options.method == "newton":
        return partial(Problem.climb, tol=tol, maxiter=maxiter)
    if layout.noise_design is not None:
        raise ELNoiseError(
            "method='em' is the paper's algorithm, which updates constant rates. With "
            "noise_formula= use method='newton'."
        )
    return partial(em.climb_by_em, tol=tol, maxiter=maxiter)


def solver_params(value: Any, layout: Layout, scale: Scale, what: str) -> Array:
    """Parameters in the user's units and order (by name if a Series), on the solver's scale."""
    if isinstance(value, pd.Series) and set(value.index) == set(layout.param_names):
        value = value[layout.param_names]
    params = np.asarray(value, dtype=float)
    if params.shape != (layout.n_params,) or not np.isfinite(params).all():
        raise ELNoiseError(
            f"{what} needs {layout.n_params} finite values, for {listing(layout.param_names)}."
        )
    return scale.to_solver @ params


def _ridge(
    problem: Problem, rows: Rows, scheme: Scheme, l2: Any, rng: np.random.Generator
) -> tuple[float, Array | None]:
    """The ridge to use and, if it was cross-validated, the path."""
    if isinstance(l2, str) and l2 == "cv":
        if isinstance(problem.noise, VaryingNoise):
            cells = np.ones(len(problem.noise.cells), dtype=bool)
            problem = with_cells(problem, SparseCells(cells, ~cells))
        held_out = tuning.held_out_shares(rows.labels, scheme.groups, rows.counts, rng)
        return tuning.choose_ridge(problem, held_out, rng)
    if not isinstance(l2, numbers.Real) or not 0 <= float(l2) < np.inf:
        raise ELNoiseError(f"l2 must be a number of at least 0, or 'cv'; got {l2!r}.")
    return float(l2), None


def _best_fit(
    problem: Problem,
    rng: np.random.Generator,
    n_starts: int,
    climb: Climb,
    given: Sequence[Array],
    scout: bool,
) -> tuple[Problem, Search, SparseCells | None]:
    """Search either kind of noise model. A noise formula's problem gains its sparse cells."""
    if not isinstance(problem.noise, VaryingNoise):
        return problem, search(problem, rng, n_starts, climb, given, scout), None
    cells, found = search_varying(problem, rng, n_starts, climb, given)
    return with_cells(problem, cells), found, cells


def fit(
    inputs: Inputs, problem: Problem, scale: Scale, options: FitOptions
) -> tuple[Fitted, Outcome]:
    """Fit the model."""
    layout, rows, rng = inputs.spec.layout, inputs.rows, generator(options.rng)
    assert rows is not None
    scheme, climb = _scheme(inputs, rows, options), _climber(options, layout)
    n_boot = check_count("n_boot", (options.cov_kwds or {}).get("n_boot", N_BOOT), 2)
    problem = replace(problem, diag_penalty=_diag_penalty(options.diag_penalty, problem, layout))
    given = []
    if options.start_params is not None:
        given.append(solver_params(options.start_params, layout, scale, "start_params"))
    is_newton = options.method == "newton"
    # With the rates known there is little to be found from further starts.
    searching = is_newton and not given and problem.region.directions[layout.n_coef :].any()
    n_starts = options.n_starts
    n_starts = (
        (N_STARTS if searching else 1) if n_starts is None else check_count("n_starts", n_starts)
    )
    check_identified(problem, rows)

    l2, path = _ridge(problem, rows, scheme, options.l2, rng)
    problem = replace(problem, l2=l2)
    problem, found, cells = _best_fit(problem, rng, n_starts - len(given), climb, given, is_newton)
    if not np.isfinite(found.best.at.value):
        raise ELNoiseError("No start gave the data any probability. Check the constraints.")
    fitted = Fitted(layout, problem, found.best, scale, scheme, cells)
    retvals = {"method": options.method, "n_starts": n_starts, "cv_path": path}
    run = Run(n_boot, rng, options.n_jobs, options.disp) if scheme.cov_type == "bootstrap" else None
    return fitted, conclude(fitted, rows, retvals, found.others, run=run)
