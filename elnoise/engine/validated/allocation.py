"""Which rows to validate, so that the estimates vary least.

An estimate's influence in row i is Σ_k a_ik z_ik. If the class has the probabilities q_i, its
variance under selection probabilities p is

    Var Σ a_i·q_i  +  Σ v_i / p_i,        v_i = a_i' (diag q_i − q_i q_i') a_i,

and for a given Σ p it is least when p_i is proportional to √v_i (Neyman's allocation). The v of the
coefficients and shares are added up, each relative to its variance under a simple random sample.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from ..._utils.linalg import TINY, Array, blocks, class_probabilities, indicators, solve_symmetric
from ...optimize.fractional_logit import FractionalLogit
from ..core import Values
from .rare_errors import unseen_rows
from .sample import ValidationSample

# Every row keeps this share of a simple random sample's selection probability. However wrong the
# outcome model is, the variance from the validation is then at most 1 / 0.3 times that sample's.
_MIN_PROB = 0.3
_MIN_PROB_UNTESTED = 0.7  # the same with no pilot: standard errors are at most a fifth larger
# For the allocation, q is pulled this far towards its label's average, and that towards the class
# shares, since a plan is hurt most by rows that were wrongly thought certain.
_TOWARDS_LABEL = 0.05
_TOWARDS_SHARES = 0.002
_LOG_RANGE = 40.0  # of the log of the constant of proportionality, to either side


@dataclass(frozen=True)
class Planning:
    """What a plan needs of a fit."""

    sample: ValidationSample  # with the selection probabilities so far, which may be 0
    fitted: Array  # q
    influence: Values  # a, of the coefficients
    importance: Array  # the weight of each coefficient, and then of each class share
    names: list[str]  # of those
    basis: str | None  # the pilot that the plan rests on, in a sentence; None if there is none


@dataclass(frozen=True)
class Allocation:
    """Selection probabilities for a further sample, and the estimates' variances after it."""

    prob: Array  # in the further sample
    combined: Array  # of being in either sample
    variances: Array
    random_variances: Array  # after a simple random sample of the same size


def _shrunk(sample: ValidationSample, fitted: Array) -> Array:
    """q shrunk away from 0 and 1."""
    labels = indicators(sample.labels, sample.n_strata) * sample.weights
    by_label = fitted @ labels.T / np.maximum(labels.sum(axis=1), TINY)
    shares = fitted @ sample.weights / sample.weights.sum()
    fitted = fitted + _TOWARDS_LABEL * (by_label[:, sample.labels] - fitted)
    return fitted + _TOWARDS_SHARES * (shares[:, None] - fitted)


def _with_unseen_rows(sample: ValidationSample, fitted: Array, prob: Array) -> Array:
    """q with the unseen misclassified rows that the covariance will allow for."""
    expected = indicators(sample.labels, sample.n_strata) * (sample.counts * prob)
    cells = fitted @ expected.T
    extra = unseen_rows(cells) / (sample.n_classes - 1) / np.maximum(cells.sum(axis=0), 1.0)
    fitted = fitted + extra[:, sample.labels]
    return fitted / fitted.sum(axis=0)


def logit_influence(sample: ValidationSample, fitted: Array, to_user: Array) -> Values:
    """The a_ik of a logit's coefficients, at its fit to the classes that q imputes."""
    imputed = np.where(sample.known < 0, fitted, indicators(sample.known, len(fitted)))
    fit = FractionalLogit(sample.x, imputed, sample.weights, sample.offset).fit()
    bread = solve_symmetric(fit.information, to_user.T).reshape(-1, len(sample.x), len(to_user))
    bread = np.pad(bread.swapaxes(1, 2), [(1, 0), (0, 0), (0, 0)])
    proba = class_probabilities(fit.coef, sample.x, sample.offset)

    def influence(rows: slice | Array) -> Array:
        of_coef = bread @ sample.x[:, rows]
        return of_coef - (of_coef * proba[:, None, rows]).sum(axis=0)

    return influence


def allocate(planning: Planning, size: float) -> Allocation:
    """Plan `size` more validated rows."""
    sample, fitted, importance = planning.sample, planning.fitted, planning.importance
    per_row, total = len(importance) * sample.n_classes, sample.weights.sum()
    of_shares = (np.eye(sample.n_classes) - fitted @ sample.weights / total)[:, :, None] / total

    def influence(rows: slice | Array) -> Array:
        of_coef = planning.influence(rows)
        return np.hstack([of_coef, of_shares.repeat(of_coef.shape[2], axis=2)])

    def conditional_mean(rows: slice) -> Array:
        return (influence(rows) * fitted[:, None, rows]).sum(axis=0)

    def row_variance(rows: slice, fitted: Array) -> Array:
        """v for each estimate, for one copy of each row."""
        a, q = influence(rows), fitted[:, None, rows]
        variance = (a**2 * q).sum(axis=0) - (a * q).sum(axis=0) ** 2
        return variance.clip(0) * (sample.weights[rows] / sample.counts[rows]) ** 2

    n_coef = (sample.n_classes - 1) * len(sample.x)
    between = np.diag(sample.meat(conditional_mean, per_row, n_coef))

    def variances(prob: Array) -> Array:
        parts, q = blocks(sample.n_rows, per_row), _with_unseen_rows(sample, fitted, prob)
        within = (row_variance(rows, q) @ (sample.counts[rows] / prob[rows]) for rows in parts)
        return between + sum(within)

    before, open_counts = sample.selection_prob, sample.counts * (sample.known < 0)
    even = size / open_counts.sum()
    at_random = before + (1 - before) * even
    random_variances = variances(at_random)
    shrunk = _shrunk(sample, _with_unseen_rows(sample, fitted, at_random))
    importance = importance / random_variances
    parts = [importance @ row_variance(rows, shrunk) for rows in blocks(sample.n_rows, per_row)]
    deviation = np.sqrt(np.concatenate(parts))
    deviation /= deviation.max()

    def further(log_constant: float) -> Array:
        wanted = (np.exp(log_constant) * deviation - before) / np.maximum(1 - before, TINY)
        return wanted.clip((_MIN_PROB if planning.basis else _MIN_PROB_UNTESTED) * even, 1.0)

    def surplus(log_constant: float) -> float:
        return float(open_counts @ further(log_constant) - size)

    prob = np.full(sample.n_rows, even)
    if surplus(_LOG_RANGE) > 0:
        prob = further(optimize.brentq(surplus, -_LOG_RANGE, _LOG_RANGE))
    combined = np.where(prob < 1, before + (1 - before) * prob, 1.0)
    return Allocation(prob, combined, variances(combined), random_variances)
