"""Whether the validated column is the true value of the label, or of something else.

Agreement is the correlation between the indicators of the label and of the validated class, pooled
over the classes. Like Cohen's kappa it is 0 by chance and 1 for a perfect label.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._utils.errors import listing
from .._utils.linalg import TINY, Array, indicators
from ..inference.covariance.survey_design import validated_shares
from ..specification.spec import LabelLayout, Rows
from .checks import Check, check

NAME = "validated column"
_MIN_ROWS = 10  # validated rows outside the commonest class; fewer cannot show agreement
_MIN_Z = 2.0  # standard errors above 0, from which the label predicts the validated class
_POOR_AGREEMENT = 0.25  # a label is not failed if its agreement could be this high
_STRONG_AGREEMENT = 0.5  # from which a covariate may be the validated column's own label
_RIVAL_RATIO = 1.5  # times the label's correlation, which a second label seldom exceeds
_RIVAL_Z = 4.0  # standard errors, since the best of many covariates is named


def _agreement(said: Array, truth: Array, weights: Array, counts: Array) -> tuple[float, float]:
    """The pooled correlation of two stacks of columns, and its standard error if it is 0."""
    said, truth = (part - (part @ weights / weights.sum())[:, None] for part in (said, truth))
    terms = (said * truth).sum(axis=0) * weights
    size = np.sqrt((said**2 @ weights).sum() * (truth**2 @ weights).sum()) + TINY
    return terms.sum() / size, np.sqrt(terms**2 @ (1 / counts)) / size


def is_wrong_column(checks: Sequence[Check]) -> bool:
    """Whether this check found fault, so that no other use of the validated rows is advised."""
    return any(item.name == NAME for item in checks)


def label_agreement(
    layout: LabelLayout, rows: Rows, selection_prob: Array | None = None
) -> tuple[Check, ...]:
    """Check that the label, or the best of several, predicts the validated class; () if so."""
    if rows.known is None or not len(used := np.flatnonzero(rows.known >= 0)):
        return ()
    counts = np.ones(len(rows.known)) if rows.counts is None else rows.counts
    if selection_prob is None:
        selection_prob = validated_shares(rows.labels, rows.known >= 0, counts, layout.n_values)
    counts, truth = counts[used], indicators(rows.known[used], layout.n_classes)
    weights, votes = counts / selection_prob[used], [rows.labels[used], *rows.all_labels[used].T]
    labels = [indicators(codes, layout.n_classes) for codes in votes]
    if any(np.sort(part @ counts)[:-1].sum() < _MIN_ROWS for part in (truth, labels[0])):
        return ()
    value, error = max(_agreement(said, truth, weights, counts) for said in labels)
    if value >= _STRONG_AGREEMENT:
        return ()
    names, (best, best_error), column = layout.design.names, (0.0, np.inf), 0
    for j, values in enumerate(rows.design[used, : len(names)].T):
        for own in truth if np.ptp(values) else ():
            found, its_error = _agreement(values[None], own[None], weights, counts)
            if abs(found) > best:
                best, best_error, column = abs(found), its_error, j
    is_coded_alike = len(np.unique(rows.design[used, column])) <= layout.n_classes
    has_rival = is_coded_alike and best > max(_STRONG_AGREEMENT, _RIVAL_RATIO * value)
    fails = value < _MIN_Z * error and (has_rival or value + _MIN_Z * error < _POOR_AGREEMENT)
    if not fails and not has_rival:
        return ()
    verb = "does not predict" if fails else "hardly predicts"
    finding = f"The label {verb} its validated column (correlation {value:.2f})"
    remedy = "validated= must hold the label's own true values, coded in the same way."
    remedy += " If it holds a covariate's, use NoisyGLM, with validated={covariate: column}."
    if best > max(_RIVAL_Z * best_error, abs(value), _POOR_AGREEMENT):
        finding += f", but the covariate {listing([names[column]])} does ({best:.2f})"
    return (check(NAME, "fail" if fails else "warn", value, f"{finding}.", remedy),)
