"""Conversions between a fit on the solver's scale and its estimates in the user's units."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from .._utils.linalg import Array
from ..inference.covariance.bootstrap import Run, bootstrap_covariance
from ..inference.covariance.sandwich import Fit
from ..inference.covariance.survey_design import Sampling
from ..inference.estimates import ON_BOUND, Estimates, base_terms, states
from ..inference.ratio_tests.empirical_likelihood import TiltedProblem
from ..inference.ratio_tests.restricted_fit import needs_moments
from ..likelihood.loglike import Order
from ..optimize.newton import Solution
from ..optimize.sparse_cells import SparseCells, with_cells
from ..specification.inputs import Inputs
from ..specification.preparation import solver_forms
from ..specification.spec import Restrictions
from .solvers import with_solver


def _tilted_moments(fit: Fit, terms: Array) -> tuple[Array, Array, Array]:
    """Row factors, base moments and covariance for a fit whose `terms` must average to zero.

    To first order the restricted estimates are the free ones less their regression on the
    moments, θ − Cov(θ, m) Cov(m)⁻¹ m. The fit makes that regression as if the rows were
    independent, so its slopes come from the model's covariance, whatever the design's is.
    """
    problem, base = fit.problem, base_terms(fit.layout)
    tilt = TiltedProblem(problem, terms).tilt(fit.theta).factor
    moments = problem.moments(fit.theta, base).total(problem.sample, tilt)[0]
    free = replace(fit, solution=replace(fit.solution, at=problem.objective(fit.theta)))
    both = np.concatenate([base, terms])
    as_independent = Sampling("nonrobust", problem.sample.row_weights)
    cov = free.joint_sandwich(both)[1]
    model = replace(free, sampling=as_independent).joint_sandwich(both)[1]
    kept = len(cov) - len(terms)
    slopes = model[:kept, kept:] @ np.linalg.pinv(model[kept:, kept:])
    projection = np.hstack([np.eye(kept), -slopes])
    return tilt, moments / problem.sample.total, projection @ cov @ projection.T


def estimates_of(
    fit: Fit,
    retvals: Mapping[str, Any],
    others: Sequence[Solution] = (),
    run: Run | None = None,
    restriction: Restrictions | None = None,
    terms: Array | None = None,
) -> Estimates:
    """The estimates of a fit. `run` asks for a bootstrap, and `terms` are moments that bind."""
    problem, solution, sampling, layout = fit.problem, fit.solution, fit.sampling, fit.layout
    total, cov_type, cov_info = problem.sample.total, sampling.cov_type, sampling.describe()
    tilt, cov, log_masses = None, None, -float(special.xlogy(total, total))
    if terms is None:
        moments = problem.moments(fit.theta, base_terms(layout)).mean(problem.sample)
    else:
        tilt, moments, cov = _tilted_moments(fit, terms)
        log_masses += problem.sample.row_weights @ np.log(tilt)
    if run is not None:
        cov, n_failed = bootstrap_covariance(fit, base_terms(layout), run)
        cov_info |= {"n_boot": run.count, "n_failed": n_failed}
    elif cov_type == "bootstrap":
        cov_type = "cluster" if sampling.clustered else "HC0"
    param_state, cell_state, share_state = states(fit)
    if share_state is not None:
        moments = np.where(fit.empty_classes, 0.0, moments.reshape(-1, layout.n_classes)).ravel()
        moments /= moments.sum()
    n_free = problem.constraints.n_free - (0 if terms is None else len(terms))
    if fit.cells is not None:  # a cell that came out at 0 was estimated all the same
        n_free += int(np.sum(param_state == ON_BOUND))
    llf = solution.at.llf
    if fit.shrinkage is not None:  # that of the estimates, with no vote left out
        sample = problem.sample.mapped(lambda block: replace(block, held_out=None))
        llf = replace(problem, sample=sample).objective(fit.theta, Order.VALUE).llf
    return Estimates(
        params=fit.scale(solution.theta),
        moments=moments,
        cov=None if cov is None else fit.in_user_units(cov),
        param_state=param_state,
        cell_state=cell_state,
        llf=llf,
        profile_el=float(llf + log_masses),
        n_free=n_free,
        status=solution.status,
        retvals={
            **retvals,
            "iterations": len(solution.history) - 1,
            "history": np.array(solution.history),
            "start_objectives": np.array([each.at.value for each in (solution, *others)]),
        },
        cov_type=cov_type,
        cov_info=cov_info,
        l2=problem.l2,
        diag_penalty=problem.diag_penalty,
        shrunk=None if fit.cells is None else fit.cells.shrunk,
        vanished=None if fit.cells is None else fit.cells.vanished,
        restriction=restriction or Restrictions.empty(layout.n_variables),
        share_state=share_state,
        tilt=tilt,
        shrinkage=fit.shrinkage,
    )


def restore_fit(inputs: Inputs, estimates: Estimates, sampling: Sampling) -> Fit:
    """The fit on the solver's scale, rebuilt from saved estimates."""
    (problem, scale), layout, cells = inputs.prepared, inputs.spec.layout, None
    problem = replace(problem, l2=estimates.l2, diag_penalty=estimates.diag_penalty)
    problem = with_solver(problem, estimates.retvals.get("method", "newton"))
    if estimates.shrunk is not None and estimates.vanished is not None:
        cells = SparseCells(estimates.shrunk, estimates.vanished)
        problem = with_cells(problem, cells)
    if estimates.shrinkage is not None:
        problem = estimates.shrinkage.applied_to(problem)
    restriction = estimates.restriction[~needs_moments(estimates.restriction, layout)]
    problem = problem.restricted(*solver_forms(restriction, layout, scale))
    theta = problem.constraints.inside(scale.inverse(estimates.params))
    order = Order.HESSIAN if problem.keeps_hessian else Order.GRADIENT
    if not np.isfinite((at := problem.objective(theta, order)).value):
        theta = scale.inverse(estimates.params)  # a tiny rate was rounded to 0, which is impossible
        at = problem.objective(theta, order)
    solution = Solution(theta, at, estimates.status, ())
    return Fit(layout, problem, solution, scale, sampling, cells, estimates.shrinkage)
