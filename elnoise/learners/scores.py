"""The logit's design from a learner's probabilities of the noisy label, and its ridge.

Each fold has the user's learner and a linear logit for the true class, trained on the other folds.
With p the learner's probabilities and η the linear logit's log odds, the design is

    1,    log(p_k + ε) − log(p_0 + ε),    η_k − η_0,        k = 1, ..., K − 1.

The likelihood then calibrates these to the true classes, as Platt scaling would with clean labels.
The linear scores go on growing where the learner's level off at the noise rates, so they show
which classes are wholly separate. Features that are not a narrow table of numbers have no linear
logit: their η is 0, and columns that do not vary are left out of the design.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from .._utils.linalg import Array
from ..likelihood.loglike import split
from ..likelihood.misclassification import constant_noise
from ..likelihood.row_blocks import build_sample
from ..optimize.constraints import Constraints
from ..optimize.large import lbfgs
from ..optimize.problem import Problem

_FLOOR = 0.01  # ε, one vote of a hundred trees: keeps a probability of 0 from being an outlier
_POWER = -0.6  # λ in `rule_design`: a lower one serves a rare class, at some risk to the limit
_LINEAR_FLOOR = 0.005  # of a class's share: the linear logit rules it out by at most 200 to 1
_RIDGE_PER_EQUATION = 20.0  # a much lighter ridge overfits, and understates the errors
_RIDGE_PER_ROW = 0.25  # of a mean class: a cap, so that small classes are not flattened
_MAX_COMPONENTS = 50  # of the linear logit, so that it costs little beside the learner
_NO_VARIANCE = 1e-9  # of a component of standardised columns: only rounding is left
_ROUGH_TOLERANCE = 0.1  # the linear logit can stop early, since its scores are calibrated again
_MAX_STEPS = 50  # for the same reason
_START_ACCURACY = 0.8  # the share of labels that its starting values take to be kept


def linear_logit(features: Array, labels: Array, weights: Array | None, n_classes: int) -> Array:
    """(K − 1) × (1 + features) coefficients of the noisy-label logit, with a ridge of 1.

    It runs on the leading principal components, so the features may be many, or collinear.
    """
    mean, spread = features.mean(axis=0), features.std(axis=0)
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=np.ptp(features, axis=0) > 0)
    standard = (features - mean) * scale
    variances, axes = np.linalg.eigh(standard.T @ standard / len(standard))
    kept = np.flatnonzero(variances > _NO_VARIANCE)[-_MAX_COMPONENTS:]
    whiten = axes[:, kept] / np.sqrt(variances[kept])
    x = np.vstack([np.ones(len(standard)), (standard @ whiten).T])
    sample = build_sample(n_classes, labels, lambda index: x[:, index], weights=weights)
    noise, n_coef = constant_noise(n_classes), (n_classes - 1) * len(x)
    ridge = np.diag(np.append(0.0, 1 / variances[kept]))  # on the standardised features' slopes
    problem = Problem(sample, Constraints.natural(n_coef, noise), ridge, 1.0, solver="lbfgs")
    rates = _START_ACCURACY * np.eye(n_classes) + (1 - _START_ACCURACY) / n_classes
    start = np.append(np.zeros(n_coef), noise.from_matrix(rates))
    solution = lbfgs.ascend(problem.loglike, start, _ROUGH_TOLERANCE, _MAX_STEPS, judge=False)
    coef = split(solution.theta, noise)[0]
    slopes = coef[:, 1:] @ whiten.T * scale
    return np.column_stack([coef[:, 0] - slopes @ mean, slopes])


def fold_design(proba: Array, linear: Array | None, features: Array) -> Array:
    """Rows × all the design's columns, from one fold's probabilities and its `linear_logit`."""
    logs = np.log(proba + _FLOOR)
    ratios = logs[:, 1:] - logs[:, :1]
    log_odds = (
        np.zeros_like(ratios) if linear is None else linear[:, 0] + features @ linear[:, 1:].T
    )
    return np.column_stack([np.ones(len(logs)), ratios, log_odds])


def rule_design(design: Array, used: Array | None, shares: Array) -> Array:
    """The columns `used` of `fold_design`, on the scale on which a classifier calibrates them.

    With two classes the learner's log p becomes (2p)^λ / λ, a Box-Cox transform with the same
    slope at p = 1/2. A class's probability then falls faster than any power of p, as in a probit.
    The linear score is bounded, so that outliers do not pass for its surest rows. With more classes
    both would blur the high scores that set a class apart from its neighbours, so neither is done.
    """
    if len(shares) > 2:
        return design
    full = np.zeros((3, len(design)))
    full[used] = design.T
    learner, linear = expit([[-full[1], full[1]], [-full[2], full[2]]])
    scores = [(2 * learner) ** _POWER / _POWER, np.log(linear + _LINEAR_FLOOR * shares[:, None])]
    return np.vstack([full[0], np.diff(scores, axis=1)[:, 0]])[used].T


def score_names(labels: Sequence[str]) -> list[str]:
    """The names of the columns of `fold_design`."""
    scores = [f"{kind} score {label}" for kind in ("learner", "linear") for label in labels[1:]]
    return ["Intercept", *scores]


def ridge(used: Array, n_classes: int, n_rows: float) -> Array:
    """The ridge's quadratic form on the slopes of the columns `used`, which are all in log odds.

    Slopes b on the K − 1 contrasts are (−Σb, b) on the K scores, so b'(I + 11')b favours no
    class. Its weight grows with the number of classes, since slopes that overfit make the
    estimated errors too low. It is capped in small classes, where flattened slopes would
    spread each class's probability over all the rows.
    """
    form = np.pad(np.kron(np.eye(2), np.eye(n_classes - 1) + 1), (1, 0))
    weight = min(_RIDGE_PER_EQUATION * (n_classes - 1), _RIDGE_PER_ROW * n_rows / n_classes)
    return weight * form[np.ix_(used, used)]


def class_scores(used: Array, n_classes: int) -> Array:
    """The learner's centred scores and the linear ones: 2 × classes × the columns `used`."""
    scores = np.array([np.eye(n_classes, 2 * n_classes - 1, k) for k in (0, n_classes - 1)])
    scores[:, 0] = 0.0
    return (scores - scores.mean(axis=1, keepdims=True))[:, :, used]
