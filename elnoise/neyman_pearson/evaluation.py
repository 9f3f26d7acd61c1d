"""A rule's errors on held-out rows, whose true classes are all, partly or not known.

Each case gives pseudo-outcomes z with the expectation of 1(true class = k). An error on class k
is then Σ z_k 1(the rule makes it) / Σ z_k, with a linearised variance.
"""

from __future__ import annotations

import numpy as np

from .._utils.errors import DataError
from .._utils.linalg import Array, indicators
from ..inference.covariance.survey_design import validated_shares
from .rules import Rule


def _aipw_outcomes(
    truth: Array, labels: Array, choice: Array, prob: Array | None, size: int
) -> Array:
    """q + (V / p)(Y − q), where q is the class mix of validated rows with that label and choice."""
    is_known, known = truth >= 0, indicators(truth, size)
    if prob is None:
        prob = validated_shares(labels, is_known, np.ones(len(labels)), size)
    if not ((prob > 0) & (prob <= 1)).all():
        raise DataError(
            "Every held-out row needs a probability of validation in (0, 1]. Validate some rows "
            "under each noisy label, or correct validation_prob."
        )
    cell = np.unique(labels * size + choice, return_inverse=True)[1]
    # Each row's own label counts once, which settles a cell that has no validated row.
    mix = np.array([np.bincount(cell, y / prob)[cell] for y in known]) + indicators(labels, size)
    mix /= mix.sum(axis=0)
    return mix + is_known / prob * (known - mix)


def held_out_errors(
    rule: Rule, choice: Array, truth: Array, labels: Array | None, prob: Array | None
) -> tuple[Array, Array, Array]:
    """The errors, their standard errors, and the rows of each one's class that they rest on."""
    types, size = rule.goal.error_types, len(rule.goal.classes)
    outcomes = counted = indicators(truth, size)
    if labels is not None and counted.any():
        outcomes = _aipw_outcomes(truth, labels, choice, prob, size)
    elif labels is not None:
        if rule.transition is None:
            raise DataError(
                "Noisy labels alone need constant rates of one label, from fit() with at most 20 "
                "classes, and this classifier has none. Give some true_labels as well."
            )
        inverse, counted = np.linalg.pinv(rule.transition), indicators(labels, size)
        outcomes = inverse @ counted
    called, made = indicators(choice, size).T, types.made(np.arange(size))
    joint, squares = outcomes @ called, outcomes**2 @ called  # true classes × choices
    totals = np.where(counted.any(axis=1), joint.sum(axis=1), np.nan)[types.true]
    totals[totals <= 0] = np.nan
    errors = (joint[types.true] * made).sum(axis=1) / totals
    influence = (made - errors[:, None]) / totals[:, None]
    variance = (squares[types.true] * influence**2).sum(axis=1)
    if labels is not None and (truth < 0).all():  # d joint = −T⁻¹ dT joint
        jacobian = inverse[types.true, :, None] * (influence @ joint.T)[:, None]
        jacobian = jacobian.reshape(len(made), -1)
        variance += (jacobian @ rule.transition_cov * jacobian).sum(axis=1).clip(0)
    return errors, np.sqrt(variance), counted.sum(axis=1).astype(int)[types.true]
