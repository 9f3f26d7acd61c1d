"""A rule's errors on held-out rows, whose true classes are all, partly or not known.

Each case gives pseudo-outcomes z with the expectation of 1(true class = k). An error on class k
is then Σ z_k 1(the rule makes it) / Σ z_k, with a linearised variance.
"""

import numpy as np

from .._utils.errors import DataError, warn
from .._utils.linalg import Array, indicators
from ..engine.core import Linearised
from ..engine.validated.first_stage import held_out_engine
from .lagrangian import ROUNDING
from .rules import Rule

_IMPOSSIBLE_Z = 3.0  # standard errors outside [0, 1], which chance next to never gives


def held_out_errors(
    rule: Rule, scores: Array, truth: Array, labels: Array | None, prob: Array | None
) -> tuple[Array, Array, Array]:
    """The errors, their standard errors, and the rows of each one's class that they rest on."""
    types, size, choice = rule.goal.error_types, len(rule.goal.classes), rule.decide(scores)
    outcomes = counted = indicators(truth, size)
    called, made, engine = indicators(choice, size).T, types.made(np.arange(size)), None
    is_complete = (truth >= 0).all() and (prob is None or (prob == 1).all())
    if labels is not None and counted.any() and not is_complete:
        seen = np.vstack([called.T[1:], scores[1 - size :]])
        outcomes = (engine := held_out_engine(truth, labels, prob, seen, size)).pseudo_outcomes
    elif labels is not None and not is_complete:
        if rule.transition is None:
            raise DataError(
                "Noisy labels alone need constant rates of one label, from fit() with at most 20 "
                "classes, and this classifier has none. Give some true_labels as well."
            )
        inverse, counted = np.linalg.pinv(rule.transition), indicators(labels, size)
        outcomes = inverse @ counted
    joint, squares = outcomes @ called, outcomes**2 @ called  # true classes × choices
    totals = np.where(counted.any(axis=1), joint.sum(axis=1), np.nan)[types.true]
    totals[totals <= 0] = np.nan
    errors = (joint[types.true] * made).sum(axis=1) / totals
    influence = (made - errors[:, None]) / totals[:, None]
    variance = (squares[types.true] * influence**2).sum(axis=1)
    if engine is not None:
        slopes = indicators(types.true, size)[..., None] * np.nan_to_num(influence)
        cov = engine.cov(Linearised(errors, lambda rows: slopes[..., choice[rows]]))
        variance = np.where(np.isnan(errors), np.nan, np.diag(cov))
    elif labels is not None and not is_complete:  # d joint = −T⁻¹ dT joint
        jacobian = inverse[types.true, :, None] * (influence @ joint.T)[:, None]
        jacobian = jacobian.reshape(len(made), -1)
        variance += (jacobian @ rule.transition_cov * jacobian).sum(axis=1).clip(0)
        outside = np.abs(errors - errors.clip(0, 1)) - _IMPOSSIBLE_Z * np.sqrt(variance)
        if (outside > ROUNDING).any() or joint.sum(axis=1).min() < -ROUNDING:
            warn(
                "These noisy labels do not suit the fit's T: a corrected count is negative, so the "
                "errors are not valid. Give more rows, not chosen by label, or some true_labels."
            )
    return errors.clip(0, 1), np.sqrt(variance), counted.sum(axis=1).astype(int)[types.true]
