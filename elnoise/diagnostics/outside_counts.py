"""Whether another study's `validation_counts` agree with these data: are its rates transportable?

The likelihood ratio sets the joint fit against separate fits to the rows and to the counts. Even
rows that cannot identify the rates can refute them, by having fewer positives than the other
study's false positive rate implies.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from .._utils.linalg import TINY, Array, inverse_root
from ..inference.covariance.sandwich import Fit
from ..likelihood.loglike import Order
from ..likelihood.misclassification import column_sums
from ..likelihood.penalties import RateCounts
from ..specification.preparation import shortage
from ..specification.spec import Layout, Rows
from .checks import Check, check, grade, skipped, untestable, with_status
from .identification import has_anchors

NAME = "validation counts"
_WARN_LEVEL = 0.01  # strict, since a verdict holds several tests
_FAIL_LEVEL = 1e-4  # a true model should almost never fail
_TOLERANCE = 1e-4  # on Newton's decrement; the statistic needs no more precision
_MAXITER = 60  # stopping early can only lower the statistic, which is conservative
_MAX_DIRECTIONS = 300  # the design effects of at most so many scores are averaged, to save time


def describe_counts(layout: Layout, counts: Array) -> str:
    """The tables' sensitivities in words, from which a user can see that one is transposed."""
    names = [f"sensitivity for {label}" for label in layout.labels]
    order: Sequence[int] = range(layout.n_classes)
    if layout.n_classes == 2:
        order = (layout.others[0], layout.reference)
        names[order[0]], names[order[1]] = "sensitivity", "specificity"
    parts = []
    for label, table in zip(layout.raters or [""], layout.by_label(counts), strict=True):
        right, sizes = np.diag(table), table.sum(axis=0)
        rates = [
            f"{names[k]} {right[k] / sizes[k]:.3f} ({right[k]:.0f}/{sizes[k]:.0f})"
            for k in order
            if sizes[k]
        ]
        owner = f"for {layout.noise_by} = {label}," if layout.noise_by else label
        parts += [f"{owner} {', '.join(rates)}".strip()] if rates else []
    return "; ".join(parts)


def _without_counts(fit: Fit) -> Fit:
    """The fit to the rows alone."""
    problem = replace(fit.problem, outside_counts=None)
    solution = problem.maximise(fit.theta, tol=_TOLERANCE, maxiter=_MAXITER)
    return replace(fit, problem=problem, solution=solution)


def _design_effect(fit: Fit) -> float:
    """The mean design effect of the rows' scores, for a first-order Rao-Scott correction."""
    if fit.sampling.independent:
        return 1.0
    simple, by_design = fit.score_meats(fit.curvature.directions.T[:_MAX_DIRECTIONS])
    root = inverse_root(simple)
    actual, usual = (np.trace(root.T @ meat @ root) for meat in (by_design, simple))
    return max(float(actual / max(usual, TINY)), 1.0)


def counts_check(fit: Fit, rows: Rows) -> tuple[Check, ...]:
    """The test, on as many degrees of freedom as the counts have rates that the rows can test."""
    problem, layout, counts = fit.problem, fit.layout, fit.problem.outside_counts
    if counts is None:
        return ()
    if not fit.is_cheap:
        return (skipped(NAME, "the model is too large to refit", "Compare a fit without them."),)
    alone = _without_counts(fit)
    rates = problem.constant_noise.rates(fit.theta[problem.n_coef :])[:, :, 0]
    own_rates = counts / np.maximum(column_sums(counts, layout.n_values), 1)
    term = RateCounts(problem.constant_noise, counts)
    # Each source's part of the statistic is twice its drop in log-likelihood under the joint fit.
    of_rows = 2 * (alone.solution.at.value - alone.problem.objective(fit.theta, Order.VALUE).value)
    of_counts = 2 * (term.at(own_rates)[0] - term.at(rates)[0])
    statistic = max(of_rows + of_counts, TINY)
    # The parts are in proportion to the sources' variances. Only the rows have a design effect.
    statistic /= 1 + (_design_effect(fit) - 1) * max(of_rows, 0.0) / statistic
    df = int(layout.by_label(counts).any(axis=1).sum()) * (layout.n_values - 1)
    is_identified = shortage(alone.problem, rows) is None
    if not is_identified:  # the rows only bound the rates, and seldom are all the bounds active
        df = max(df - 1, 1)
    elif layout.labels_per_row == 1 and not problem.sample.validated.any():
        # Weak covariates identify the rates in principle, but give the test no power.
        is_identified = bool(has_anchors(fit)[counts.any(axis=0)].all())
    pvalue = float(special.chdtrc(df, statistic))
    if (status := grade(pvalue, _WARN_LEVEL, _FAIL_LEVEL)) != "ok":
        finding = (
            f"The data contradict validation_counts (p = {pvalue:.2g}), which were read as: "
            f"{describe_counts(layout, counts)}."
        )
        remedy = (
            "The table needs observed labels in its rows and true classes in its columns, in the "
            "classes' order, or labelled in a data frame. If it has them, the other study's rates "
            "do not hold here"
        )
        remedy += ": fit without them." if is_identified else ": see sensitivity()."
        return (check(NAME, status, pvalue, finding, remedy),)
    if is_identified:
        return (check(NAME, "ok", pvalue, f"The data agree with the counts (p = {pvalue:.2g})."),)
    why = "the estimates need the other study's rates to hold here, and these data cannot show that"
    return (untestable(NAME, why, "sensitivity() shows what other rates would give."),)


def refuted(checks: Sequence[Check]) -> bool:
    """Whether the data contradict the counts."""
    return any(item.name == NAME for item in with_status(checks, "fail", "warn"))


def for_other_checks(fit: Fit, rows: Rows) -> Fit:
    """The fit without the counts, if the rows identify it and it converges; otherwise `fit`."""
    if shortage(replace(fit.problem, outside_counts=None), rows):
        return fit
    alone = _without_counts(fit)
    return alone if alone.solution.converged else fit
