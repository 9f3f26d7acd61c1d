"""The matrix method: many scenarios of a bias analysis on a contingency table, in closed form.

It applies where the scenarios fix all of T, each row has one label, and the model has a coefficient
for each covariate pattern. With q[p, l] the share of the rows that have pattern p and label l, the
maximum likelihood estimate of the share with pattern p and true class k is then

    u[p] = T⁻¹ q[p]

and the coefficients are X⁻¹ log(u[:, k] / u[:, reference]), for the patterns' design X. With no
covariate this is the Rogan-Gladen estimate. The delta method on the covariance of q, which the
sampling design supplies, equals the sandwich.
"""

import bisect
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._utils.linalg import Array
from ..inference.covariance.sandwich import Fit, weighted_parts
from ..inference.intervals import normal_quantile, share, wald
from ..optimize.polyhedron import FEASIBLE
from ..specification.preparation import count_patterns
from ..specification.spec import Rows

_MAX_CELLS = 100  # of the table; a scenario's Jacobian has their square
_BATCH_SIZE = 1000  # scenarios, so that those Jacobians stay under 100 MB
_MIN_EIGENVALUE = 1e-3  # of T: at 0 the labels say nothing, and below it the classes are swapped
_NEGATIVE_TOL = -1e-4  # nearer to 0 than this, a class probability is left to the solver
_BISECTIONS = 50  # these narrow [0, 1] as far as rounding allows


@dataclass(frozen=True)
class Solved:
    """Every scenario's outcome. One that is in none of the three masks is not solved."""

    columns: Array  # scenarios × (estimate, std_err, lower, upper, unbounded) × (coefficients, w)
    interior: Array  # every corrected count is positive
    separated: Array  # one is negative, so a slope is infinite; only the estimates of w hold
    empty: Array  # one is negative and there is no slope, so a class proportion is 0
    margins: Array  # scenarios × the quantities that the diagnostics hold against thresholds


@dataclass(frozen=True)
class _Table:
    """The rows, counted by covariate pattern and label."""

    design: Array  # patterns × columns, which is square
    group: Array  # each pattern's table of T
    shares: Array  # q, patterns × labels
    cov: Array  # of q, flattened


def _contingency_table(fit: Fit, rows: Rows) -> _Table | None:
    """The contingency table, if the model is saturated on it and nothing else enters the fit."""
    layout, problem, sample = fit.layout, fit.problem, fit.problem.sample
    width, n_classes = len(layout.design.names), layout.n_classes
    has_more = problem.terms or sample.validated.any() or layout.design.has_offset
    if has_more or layout.non_classes or width * n_classes > _MAX_CELLS:
        return None
    given = rows.all_labels >= 0
    if count_patterns(rows, width + 1) != width or (given.sum(axis=1) != 1).any():
        return None
    both = np.column_stack([rows.design, given.argmax(axis=1)])
    patterns, pattern = np.unique(both, axis=0, return_inverse=True)
    if len(patterns) != width:
        return None
    cell, size = pattern.ravel() * n_classes + rows.labels, width * n_classes
    shares = np.bincount(cell, sample.row_weights, size) / sample.total
    influence = (np.eye(size) - shares[:, None]) / sample.total
    cov = fit.sampling.meat(weighted_parts(sample, lambda block: influence[:, cell[block.index]]))
    cov = cov * fit.sampling.correction(sample.total, layout.n_coef)
    return _Table(patterns[:, :-1], patterns[:, -1].astype(int), shares.reshape(width, -1), cov)


def _scenario_rates(fit: Fit, cells: Array, values: Array) -> tuple[Array, Array] | None:
    """Each scenario's T and whether the constraints allow it; None if some rate is left free."""
    n_coef, region = fit.problem.n_coef, fit.problem.region
    forms = fit.problem.constraints.cell_forms
    matrix = np.vstack([region.equal.matrix, forms.matrix[cells]])
    on_coef = matrix[:, :n_coef].any() or region.above.matrix[:, :n_coef].any()
    if on_coef or np.linalg.matrix_rank(matrix) < fit.problem.noise.size:
        return None
    rhs = np.hstack([np.tile(region.equal.rhs, (len(values), 1)), values + forms.rhs[cells]])
    theta = rhs @ np.linalg.pinv(matrix).T
    allowed = (np.abs(theta @ matrix.T - rhs) < FEASIBLE).all(axis=1)
    allowed &= (theta @ region.above.matrix.T - region.above.rhs > -FEASIBLE).all(axis=1)
    shape = (len(values), fit.layout.n_labels, fit.layout.n_classes, -1)
    return (theta @ forms.matrix.T - forms.rhs).clip(0).reshape(shape), allowed


def _boundary_estimates(fit: Fit, table: _Table, alpha: float, rates: Array, k: int) -> Array:
    """`Solved.columns` for two classes and no covariate, where the share of class k is 0.

    At a share u, label k has the probability p(u) = T[k, other] + u (T[k, k] − T[k, other]). The
    profile interval extremes where the binomial deviance of p(u) exceeds that of p(0) by z². The
    one-step estimate is Σ s / Σ s², for the score s = T[label, k] / T[label, other] − 1.
    """
    seen, total = table.shares[0], fit.problem.sample.total
    at_zero, gain = rates[:, :, 1 - k], rates[:, :, k] - rates[:, :, 1 - k]
    drop = normal_quantile(alpha, fit.sampling.t_df) ** 2 / (2 * total)
    low, upper = np.zeros(len(rates)), np.ones(len(rates))
    for _ in range(_BISECTIONS):
        middle = (low + upper) / 2
        inside = special.xlog1py(seen, middle[:, None] * gain / at_zero).sum(axis=1) > -drop
        low, upper = np.where(inside, middle, low), np.where(inside, upper, middle)
    score = gain / at_zero
    mean, information = score @ seen, score**2 @ seen
    error = np.sqrt((information - mean**2) / total) / information
    zero = np.zeros(len(rates))
    own = np.column_stack([zero, error, zero, upper, mean / information])
    other = np.column_stack([zero + 1, error, 1 - upper, zero + 1, 1 - own[:, 4]])
    shares = (own, other) if k == 0 else (other, own)
    coef = special.logit(shares[fit.layout.others[0]]) / table.design[0, 0]
    coef[:, 1], coef[:, 2:4], coef[:, 4] = np.nan, np.sort(coef[:, 2:4]), coef[:, 0]
    return np.stack([coef, *shares], axis=2)


def _corrected(
    fit: Fit, table: _Table, nobs: int, alpha: float, rates: Array, allowed: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Apply the matrix method to a batch of scenarios, and return the fields of `Solved`.

    The axes in the products are scenarios d, covariate patterns p, classes k and labels l.
    """
    layout, df, count = fit.layout, fit.sampling.t_df, len(rates)
    allowed = allowed & (np.linalg.eigvals(rates).real > _MIN_EIGENVALUE).all(axis=(1, 2))
    rates = np.where(allowed[:, None, None, None], rates, np.eye(layout.n_classes))
    inverse = np.linalg.inv(rates)[:, table.group]
    joint = np.einsum("dpkl,pl->dpk", inverse, table.shares)
    totals = table.shares.sum(axis=1, keepdims=True)
    least = (joint / totals).min(axis=(1, 2))
    interior = allowed & (least > -_NEGATIVE_TOL)
    # With two classes the maximum is then at the nearer end of [0, 1].
    negative = allowed & (least < _NEGATIVE_TOL) & (layout.n_classes == 2)
    separated = negative & (len(table.design) > 1)
    empty = negative & ~separated & fit.sampling.independent
    shares = joint.clip(0, totals).sum(axis=1)

    joint = np.where(interior[:, None, None], joint, 1.0)
    to_coef = np.linalg.inv(table.design)
    contrast = np.eye(layout.n_classes)[layout.others] - np.eye(layout.n_classes)[layout.reference]
    coef = (contrast @ np.swapaxes(to_coef @ np.log(joint), 1, 2)).reshape(count, -1)
    # ∂ log u[p, k] / ∂q[p, l] = T⁻¹[k, l] / u[p, k], and ∂w_k / ∂q[p, l] = T⁻¹[k, l]
    of_coef = np.einsum("jp,dpkl->dkjpl", to_coef, contrast @ (inverse / joint[..., None]))
    parts = (of_coef, np.swapaxes(inverse, 1, 2))
    jacobian = np.hstack([part.reshape(count, -1, len(table.cov)) for part in parts])
    error = np.sqrt((jacobian @ table.cov * jacobian).sum(axis=2).clip(0))
    of_shares = share(shares, error[:, layout.n_coef :], np.array(nobs), alpha, df)
    columns = np.concatenate([wald(coef, error[:, : layout.n_coef], alpha, df), of_shares], axis=2)
    columns = np.swapaxes(np.vstack([columns, columns[:1]]), 0, 1)
    for k in np.unique(shares[empty].argmin(axis=1)).tolist():
        own = empty & (shares[:, k] == 0)
        columns[own] = _boundary_estimates(fit, table, alpha, rates[own, table.group[0]], k)

    confusion = (rates * shares[:, None, None]).reshape(count, -1, layout.n_classes)
    confusion /= confusion.sum(axis=2, keepdims=True).clip(FEASIBLE)
    least_singular = np.linalg.svd(confusion, compute_uv=False)[:, -1]
    margins = np.column_stack([shares.min(axis=1), least_singular, least])
    return columns, interior, separated, empty, margins


def solve(
    fit: Fit, rows: Rows, nobs: int, variables: list[int], values: Array, alpha: float
) -> Solved | None:
    """The scenarios that give `variables` the rows of `values`; None if the method cannot apply."""
    is_large = fit.problem.constraints.large_box is not None
    if is_large or (table := _contingency_table(fit, rows)) is None:
        return None
    if (found := _scenario_rates(fit, np.array(variables) - fit.layout.n_params, values)) is None:
        return None
    chunks = (
        _corrected(fit, table, nobs, alpha, *(part[i : i + _BATCH_SIZE] for part in found))
        for i in range(0, len(values), _BATCH_SIZE)
    )
    return Solved(*map(np.concatenate, zip(*chunks, strict=True)))


def by_verdict(
    scenarios: Array, margins: Array, verdict: Callable[[int], Hashable]
) -> Iterator[Array]:
    """Groups of `scenarios` that share a verdict, which is asked of only a few of them.

    A check holds one margin against a threshold. So if the scenarios with the least and the
    greatest of each margin agree, those between do too. If not, bisection finds the threshold.
    """
    waiting = [scenarios] if len(scenarios) else []
    while waiting:
        group = waiting.pop()
        orders = group[np.argsort(margins[group], axis=0, kind="stable")].T.tolist()
        extremes = [(verdict(order[0]), verdict(order[-1])) for order in orders]
        if len({end for pair in extremes for end in pair}) == 1:
            yield group
            continue
        order = orders[int(np.argmax([first != last for first, last in extremes]))]
        cut = bisect.bisect(order, False, key=lambda i: verdict(i) != verdict(order[0]))
        waiting += np.split(np.array(order), [min(cut, len(order) - 1)])
