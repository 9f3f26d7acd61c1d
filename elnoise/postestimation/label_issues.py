"""Label issues: the rows ranked by the probability that they are misclassified.

A likelihood fit's own posterior ranks badly on real labels. A rate estimated at 0 makes a whole
cell certainly right, a strong ridge pushes rates to 0, a weak one overfits a row's own label, and
nondifferential rates cannot see misclassification on borderline rows. So the ranking has a model of
its own:

1. The logit and T are the posterior mode under a Dirichlet prior and a normal one. They maximise

       Σ_i w_i log Σ_k π_k(x_i) Π_r T_r[label_ir, k] + Σ A[l, k] log T[l, k] − p ‖β‖² / (2 v),

   where A is a table of pseudo-counts, β holds the slopes of the p standardised columns, and v is
   the prior variance of a class's linear predictor. Rates that the user has constrained, or given a
   formula, are not estimated again: the fit's are averaged with A.
2. A contamination mixture. With a small probability ρ one of a row's labels is uninformative: it is
   drawn from the same probabilities as the true class, but independently of it. Such labels are
   wrong mostly on borderline rows, and leave no trace in a single label's likelihood. With ω the
   posterior,

       P(true class) = (1 − ρ) ω(all the labels) + ρ mean_r ω(all but label r),

   where the last term is π if the row has one label.

Step 1 takes gradients only. A large model skips it, and keeps the fit's logit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special

from .._utils.linalg import TINY, Array, softmax
from .._utils.progress import progress
from ..inference.estimates import FIXED, Estimates, Quantities
from ..likelihood.misclassification import column_sums
from ..specification.predictor import Predictor
from ..specification.spec import LabelLayout, Layout, Rows, Spec

# The prior A keeps every rate off 0, and a few hundred real rows outweigh it. In each true class:
_PRIOR_RIGHT = 10.0  # rows with the right label
_PRIOR_REDRAWN = 10.0  # rows with a label drawn from the observed shares
# v. The ridge grows with the columns, so that many of them cannot overfit single rows' labels.
_PREDICTOR_VARIANCE = 5.0
# ρ. Enough to order rows whose posterior is near 0 or 1; no probability moves by more than ρ.
_CONTAMINATION = 0.05

_MAX_WORK = 1e10  # multiplications to spend on step 1: a few seconds
_ELEMENTWISE_WORK = 50  # the exponentials and sums for one class of one row, in multiplications
_MIN_GRADIENTS = 200  # the order of the rows needs about this many to converge
_MAX_GRADIENTS = 1000  # with this many, the probabilities have converged too
_RELATIVE_GAIN = 1e-14  # a step that gains less is rounding
_LOGIT_INFORMATION = 0.1  # typical of a row, about a log odds; it only scales the steps
_RATE_INFORMATION = 0.3  # the same about a log rate


@dataclass(frozen=True)
class _Evidence:
    """The rows' labels and validated classes, as a likelihood of the true class."""

    rows: Rows
    n_classes: int
    n_values: int

    @cached_property
    def weights(self) -> Array:
        return np.ones(len(self.rows.labels)) if self.rows.weights is None else self.rows.weights

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Rows × answers, with 1 for each label that a row has."""
        labels = self.rows.all_labels
        row, rater = np.nonzero(labels >= 0)
        answer = rater * self.n_values + labels[row, rater]
        shape = len(labels), labels.shape[1] * self.n_values
        return sparse.csr_array((np.ones(len(row)), (row, answer)), shape=shape)

    def log_factor(self, log_rates: Array) -> Array:
        """Classes × rows of log P(labels | class); −∞ for a class that validation rules out."""
        if log_rates.shape[2] == 1:
            factor = np.ascontiguousarray((self.incidence @ log_rates[:, :, 0]).T)
        else:
            labels = self.rows.labels
            factor = np.where(labels >= 0, log_rates[labels, :, np.arange(len(labels))].T, 0.0)
        known = self.rows.known
        if known is not None:
            factor[(known >= 0) & (np.arange(self.n_classes)[:, None] != known)] = -np.inf
        return factor


def ranking_posterior(spec: Spec, estimates: Estimates, rows: Rows) -> Array:
    """Classes × rows of the true class's probabilities; certain for a validated row."""
    layout, predictor = spec.layout, Predictor(spec.layout, estimates.params)
    evidence = _Evidence(rows, layout.n_classes, layout.n_values)
    prior = _prior_counts(spec) * (estimates.cell_state != FIXED)
    is_restricted = bool(len(spec.constraints) or len(estimates.restriction) or layout.noise.varies)
    n_gradients = _max_gradients(layout, rows)
    if estimates.status == "runaway":  # separation: probabilities of 0 and 1 rank nothing
        n_gradients = max(n_gradients, _MIN_GRADIENTS)
    is_large = n_gradients < _MIN_GRADIENTS

    if is_restricted or is_large:
        shares = Quantities(layout, estimates).proportions
        log_rates = _smoothed_log_rates(spec, predictor.rates(rows.noise_design), shares, prior)
        if is_large:
            return _contaminated(evidence, predictor.linear(rows.design), log_rates)
        return _contaminated(evidence, *_refit(layout, evidence, log_rates, None, n_gradients))
    if spec.outside_counts is not None:
        prior = prior + spec.outside_counts
    start = np.log(prior / column_sums(prior, layout.n_values))[:, :, None]
    return _contaminated(evidence, *_refit(layout, evidence, start, prior, n_gradients))


def _max_gradients(layout: Layout, rows: Rows) -> int:
    """How many gradients step 1 may take."""
    n_rows, n_columns = rows.design.shape
    if n_rows * n_columns**2 > _MAX_WORK:  # the columns' correlations alone cost too much
        return 0
    pass_work = n_rows * layout.n_classes * (n_columns + layout.n_labels + _ELEMENTWISE_WORK)
    return int(min(_MAX_WORK / pass_work, _MAX_GRADIENTS))


def _prior_counts(spec: Spec) -> Array:
    """The Dirichlet prior's pseudo-counts A, as answers × true."""
    right = np.eye(spec.layout.n_values, spec.layout.n_classes)
    seen = spec.layout.by_label(spec.answer_totals).sum(axis=0) + 1  # no value is impossible
    table = _PRIOR_RIGHT * right + _PRIOR_REDRAWN * (seen / seen.sum())[:, None]
    return np.tile(table, (spec.layout.n_labels, 1))


def _smoothed_log_rates(spec: Spec, rates: Array, shares: Array, prior: Array) -> Array:
    """log (n_k T[l, k] + A[l, k]) / (n_k + Σ_l A[l, k]), with n_k a label's rows in class k."""
    n_values = spec.layout.n_values
    sizes = column_sums(np.outer(spec.answer_totals, np.maximum(shares, TINY)), n_values) + TINY
    if spec.outside_counts is not None:
        sizes += column_sums(spec.outside_counts, n_values)
    counts = sizes[:, :, None] * rates + prior[:, :, None]
    with np.errstate(divide="ignore"):  # a rate that the user fixed at 0
        return np.log(counts / (sizes + column_sums(prior, n_values))[:, :, None])


def _components(design: Array, weights: Array) -> tuple[Array, Array]:
    """Principal components × rows of the standardised columns that vary, and their variances.

    A rotation leaves the ridge as it is, and lets the solver scale each direction by itself.
    """
    columns, share = design[:, np.ptp(design[weights > 0], axis=0) > 0], weights / weights.sum()
    columns = columns - share @ columns
    columns /= np.sqrt(share @ columns**2)
    variances, directions = np.linalg.eigh((columns.T * share) @ columns)
    return directions.T @ columns.T, variances.clip(0)


def _normalise(logs: Array) -> Array:
    """Turn classes × rows of logs into probabilities, in place, and return log Σ_k exp(logs)."""
    largest = logs.max(axis=0)
    logs -= largest
    np.exp(logs, out=logs)
    total = logs.sum(axis=0)
    logs /= total
    return largest + np.log(total)


def _refit(
    layout: Layout, evidence: _Evidence, log_rates: Array, prior: Array | None, n_gradients: int
) -> tuple[Array, Array]:
    """The linear predictors and log T of step 1. With no `prior`, T stays at `log_rates`."""
    n_classes, design, weights = layout.n_classes, evidence.rows.design, evidence.weights
    offset: Array | float = 0.0
    if layout.design.has_offset:
        offset = np.outer(np.arange(n_classes) != layout.reference, design[:, -1])
        design = design[:, :-1]
    components, variances = _components(design, weights)
    ridge = np.append(0.0, np.full(len(variances), len(variances) / _PREDICTOR_VARIANCE))

    # The solver's coordinates are scaled to a curvature of about 1.
    class_size = weights.sum() / n_classes
    coef_scale = (_LOGIT_INFORMATION * class_size * np.append(1.0, variances) + ridge) ** -0.5
    x = np.vstack([np.ones(len(weights)), components]) * coef_scale[:, None]
    ridge *= coef_scale**2
    n_coef = size = n_classes * len(x)
    if prior is None:
        held_factor = evidence.log_factor(log_rates)
    else:
        sizes = column_sums((evidence.incidence.T @ weights)[:, None], layout.n_values)
        expected = sizes / n_classes * np.exp(log_rates[:, :, 0])
        rate_scale = (prior + _RATE_INFORMATION * expected) ** -0.5
        size += prior.size

    def unpack(point: Array) -> tuple[Array, Array]:
        coef = point[:n_coef].reshape(n_classes, -1)
        if prior is None:
            return coef, log_rates
        logits = log_rates[:, :, 0] + rate_scale * point[n_coef:].reshape(prior.shape)
        tables = special.log_softmax(layout.by_label(logits), axis=1)
        return coef, tables.reshape(log_rates.shape)

    def loss(point: Array) -> tuple[float, Array]:
        coef, logs = unpack(point)
        proba = coef @ x + offset
        posterior = proba + (held_factor if prior is None else evidence.log_factor(logs))
        value = weights @ (_normalise(posterior) - _normalise(proba)) - np.sum(ridge * coef**2) / 2
        # ∂/∂η = ω − π
        gradient = (((posterior - proba) * weights) @ x.T - ridge * coef).ravel()
        if prior is not None:
            # ∂/∂(the logit of T[l, k]) = C[l, k] − T[l, k] Σ_l C[l, k], with C = Σ w ω + A
            counts = evidence.incidence.T @ (posterior * weights).T + prior
            value += np.sum(prior * logs[:, :, 0])
            by_rate = counts - np.exp(logs[:, :, 0]) * column_sums(counts, layout.n_values)
            gradient = np.append(gradient, rate_scale * by_rate)
        return -float(value), -gradient

    # A flat start, so that a poor maximum of the fit is not inherited.
    options = {"maxiter": n_gradients, "maxfun": n_gradients, "ftol": _RELATIVE_GAIN, "gtol": 0.0}
    with progress("Ranking the labels") as bar:
        best = optimize.minimize(
            loss,
            np.zeros(size),
            jac=True,
            method="L-BFGS-B",
            callback=lambda _: bar.update(),
            options=options,
        )
    coef, logs = unpack(best.x)
    return coef @ x + offset, logs


def _contaminated(evidence: _Evidence, linear: Array, log_rates: Array) -> Array:
    """Step 2's mixture, from the linear predictors, which are overwritten, and log T."""
    labels = evidence.rows.all_labels
    n_labels = (labels >= 0).sum(axis=1)
    linear += evidence.log_factor(log_rates)
    mixture = softmax(linear.copy())
    mixture *= np.where(n_labels > 0, 1 - _CONTAMINATION, 1.0)
    # What a rate fixed at 0 rules out stays ruled out when its label is set aside.
    removable = np.where(np.isfinite(log_rates), log_rates, 0.0)
    for rater, own in enumerate(labels.T):
        given = np.flatnonzero(own >= 0)
        where = slice(None) if len(given) == len(own) else given  # a slice spares two copies
        answers = rater * evidence.n_values + own[given].astype(int)
        own_factor = removable[answers, :, given if removable.shape[2] > 1 else 0].T
        without = softmax(linear[:, where] - own_factor)
        without *= _CONTAMINATION / n_labels[given]
        mixture[:, where] += without
    return mixture


def _probability_wrong(posterior: Array, labels: Array) -> Array:
    """P(label is wrong), as the other classes' sum: 1 − P(right) would round small values."""
    is_other = np.arange(len(posterior))[:, None] != labels
    return posterior.sum(axis=0, where=is_other).clip(0, 1)


def issues_table(
    layout: LabelLayout,
    rows: Rows,
    labels: Array,
    posterior: Array,
    ranking: Array,
    include_validated: bool,
) -> pd.DataFrame:
    """The rows whose label names a class, the most probably wrong first.

    Both `ranking` and the fit's `posterior` are classes × rows of probabilities. The first orders
    the rows, and the second counts the misclassified ones.
    """
    classes = layout.class_index()
    probability = _probability_wrong(ranking, labels)
    errors = _probability_wrong(posterior, labels) * (1 if rows.counts is None else rows.counts)
    validated = np.zeros(len(probability), dtype=bool) if rows.known is None else rows.known >= 0
    names_class = (labels >= 0) & (labels < layout.n_classes)
    order = np.argsort(-probability, kind="stable")
    order = order[(include_validated | ~validated[order]) & names_class[order]]
    columns = {
        "observed": classes[labels[order]],
        "likely_true": classes[ranking.argmax(axis=0)[order]],
        "error_probability": probability[order],
        "expected_errors": np.cumsum(errors[order]),
    }
    if include_validated:
        columns["validated"] = validated[order]
    return pd.DataFrame(columns, index=rows.index[order])
