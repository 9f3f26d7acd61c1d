"""From a solution to what a results object keeps, and back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from ..core.arrays import Array
from ..core.newton import Solution
from ..core.problem import Problem
from ..core.sparse_cells import SparseCells, with_cells
from ..core.tilting import TiltedProblem
from ..design.preparation import Scale, solver_forms
from ..design.spec import Rows, Spec, Statements
from ..diagnostics.identification import Check, quick_checks
from ..inference.bootstrap import Run, bootstrap_covariance
from ..inference.estimates import ON_BOUND, Estimates, base_terms, states, to_user_scale
from ..inference.fit import Fitted, Scheme
from ..inference.nulls import needs_moments


@dataclass(frozen=True)
class Outcome:
    """What a results object is made from."""

    estimates: Estimates
    checks: tuple[Check, ...]
    groups: Array | None = None  # cluster codes
    tilt: Array | None = None  # n q_i, for a fit restricted by moments


def _tilted_moments(fitted: Fitted, terms: Array) -> tuple[Array, Array, Array]:
    """Row factors, base moments and covariance for a fit whose `terms` must average to zero."""
    problem, base = fitted.problem, np.asarray(base_terms(fitted.layout))
    tilt = TiltedProblem(problem, terms).tilt(fitted.theta).factor
    moments = problem.moments(fitted.theta, base).total(problem.sample, tilt)[0]
    plain = replace(fitted.solution, at=problem.objective(fitted.theta))
    both, unweighted = (
        np.concatenate([base, terms]),
        Scheme("nonrobust", problem.sample.row_weights),
    )
    _, cov = replace(fitted, solution=plain).joint_covariance(both)
    # The fit meets the moments as if the rows were independent, whatever the covariance allows for.
    _, model = replace(fitted, solution=plain, scheme=unweighted).joint_covariance(both)
    cut = len(cov) - len(terms)
    projection = np.hstack([np.eye(cut), -model[:cut, cut:] @ np.linalg.pinv(model[cut:, cut:])])
    cov = projection @ cov @ projection.T
    return tilt, moments / problem.sample.total, cov


def conclude(
    fitted: Fitted,
    rows: Rows,
    retvals: Mapping[str, Any],
    others: Sequence[Solution] = (),
    run: Run | None = None,
    restriction: Statements | None = None,
    terms: Array | None = None,
) -> Outcome:
    """The estimates and quick checks of a solution; `run` asks for a bootstrap covariance."""
    problem, solution, scheme, layout = (
        fitted.problem,
        fitted.solution,
        fitted.scheme,
        fitted.layout,
    )
    tilt, cov_info = None, {}
    if terms is None:
        moments, cov = fitted.joint_covariance(base_terms(layout))
    else:
        tilt, moments, cov = _tilted_moments(fitted, terms)
    if scheme.groups is not None:
        cov_info["n_groups"] = int(scheme.groups.max()) + 1
    cov_type = scheme.cov_type
    if run is not None:
        cov, n_failed = bootstrap_covariance(fitted, base_terms(layout), run)
        cov[: layout.n_params, : layout.n_params] += fitted.curvature.unknown
        cov_info |= {"n_boot": run.count, "n_failed": n_failed}
    elif cov_type == "bootstrap":
        cov_type = "HC0" if scheme.groups is None else "cluster"
    total = problem.sample.total
    log_masses = -float(special.xlogy(total, total))
    if tilt is not None:
        log_masses += problem.sample.row_weights @ np.log(tilt)
    param_state, cell_state = states(fitted)
    n_free = problem.region.directions.shape[1] - (0 if terms is None else len(terms))
    if fitted.cells is not None:  # a cell that came out at 0 was estimated all the same
        n_free += int(np.sum(param_state == ON_BOUND))
    estimates = Estimates(
        params=fitted.scale.to_user @ solution.theta,
        moments=moments,
        cov=to_user_scale(fitted, cov),
        param_state=param_state,
        cell_state=cell_state,
        llf=solution.at.llf,
        profile_el=float(solution.at.llf + log_masses),
        n_free=n_free,
        status=solution.status,
        retvals={
            **retvals,
            "iterations": len(solution.history) - 1,
            "history": np.array(solution.history),
            "start_objectives": np.array([found.at.value for found in (solution, *others)]),
        },
        cov_type=cov_type,
        cov_info=cov_info,
        l2=problem.l2,
        diag_penalty=problem.diag_penalty,
        shrunk=None if fitted.cells is None else fitted.cells.shrunk,
        vanished=None if fitted.cells is None else fitted.cells.vanished,
        restriction=restriction or Statements.empty(layout.n_variables),
    )
    return Outcome(estimates, quick_checks(fitted, estimates, rows, others), scheme.groups, tilt)


def revive(spec: Spec, rows: Rows, problem: Problem, scale: Scale, outcome: Outcome) -> Fitted:
    """The solver's view of a fit that was saved."""
    layout, estimates, cells = spec.layout, outcome.estimates, None
    problem = replace(problem, l2=estimates.l2, diag_penalty=estimates.diag_penalty)
    if estimates.shrunk is not None and estimates.vanished is not None:
        cells = SparseCells(estimates.shrunk, estimates.vanished)
        problem = with_cells(problem, cells)
    restriction = estimates.restriction[~needs_moments(estimates.restriction, layout)]
    forms = solver_forms(restriction, layout, scale.to_user)
    problem = replace(problem, region=problem.region.restricted(*forms))
    theta = problem.region.inside(scale.to_solver @ estimates.params)
    solution = Solution(theta, problem.objective(theta), estimates.status, ())
    scheme = Scheme(estimates.cov_type, rows.counts, outcome.groups, spec.survey_weighted)
    return Fitted(layout, problem, solution, scale, scheme, cells)
