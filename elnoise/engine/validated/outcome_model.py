"""The outcome model: each row's class probabilities, cross-fitted so as not to use its own class.

It is a ridge logit of the true class on groups of columns: the label, the covariates, the auxiliary
columns, a linear predictor of the label from those two, and interactions with the label. Each
group's ridge is chosen by the marginal likelihood, so an uninformative group is shrunk to 0.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._utils.linalg import (
    SINGULAR,
    Array,
    blocks,
    class_probabilities,
    indicators,
    row_products,
    solve_symmetric,
)
from ...optimize.fractional_logit import FractionalLogit, class_ridge
from .sample import ValidationSample
from .stratified_logit import StratifiedLogit

Groups = Callable[[slice | Array], list[Array]]  # rows -> groups of columns × rows

_MAX_TRAINING_ROWS = 4000  # more would narrow the intervals by well under 1%
_MAX_PRODUCTS = 90  # coefficients on products with the label; beyond it they are left out
_MAX_ANSWERS = 400  # coefficients on single labels; beyond it only the votes count
_MAX_Z_SCORE = 6.0  # an outlier in an auxiliary column must not rule the fit
# These are precisions of normal priors on log odds per standard deviation.
_LABEL_PRECISION = 0.05  # nearly flat, but finite for a label that is never wrong
_SCORE_PRECISION = 2.0  # of the slopes in the logit of the label
_START_PRECISION = 5.0  # of each group, before its ridge is chosen
_PRECISION_RANGE = (0.3, 1000.0)  # from a strong predictor's to one that is as good as dropped
_RIDGE_UPDATES = 4  # more do not improve the fit
_ADDED_DF = 0.1  # keeps the update defined for a group that is shrunk to 0
_ADDED_SQUARES = 1e-3  # likewise, for its sum of squares
_ROUGH_TOL = 0.1  # the Newton decrement while the ridges are chosen
_FOLD_TOL = 0.01  # and for the folds' fits


def standardised(columns: Array, counts: Array) -> Array:
    """The columns that vary, with mean 0 and variance 1."""
    centred = columns - (columns @ counts / counts.sum())[:, None]
    deviation = np.sqrt(np.einsum("jm,jm,m->j", centred, centred, counts) / counts.sum())
    varies = deviation > SINGULAR * np.abs(columns[:, 0])
    centred = centred[varies]
    centred /= deviation[varies, None]
    return centred.clip(-_MAX_Z_SCORE, _MAX_Z_SCORE, out=centred)


def _subsample(positions: Array) -> Array:
    """A systematic sample, small enough to train on, of rows that are sorted by their values."""
    step = max(len(positions) / _MAX_TRAINING_ROWS, 1.0)
    return positions[np.arange((step - 1) / 2, len(positions) - 0.5, step).round().astype(int)]


def _label_score(sample: ValidationSample, auxiliary: Array, order: Array) -> Array:
    """Coefficients for the log odds of the observed label, scaled to a variance of 1.

    What predicts the label mostly predicts the class, and every row helps to learn it.
    """
    n_classes = sample.n_classes
    rows = _subsample(order[(sample.labels < n_classes)[order]])
    columns, counts = np.vstack([sample.x[:, rows], auxiliary[:, rows]]), sample.counts[rows]
    precision = np.diag([_LABEL_PRECISION] + [_SCORE_PRECISION] * (len(columns) - 1))
    labels, ridge = indicators(sample.labels[rows], n_classes), class_ridge(precision, n_classes)
    logit = FractionalLogit(columns, labels, counts, ridge=ridge)
    slopes = np.pad(logit.fit(tol=_ROUGH_TOL / counts.mean()).coef[:, 1:], [(1, 0), (0, 0)])
    slopes -= slopes.mean(axis=0)
    variance = np.average((slopes @ columns[1:]) ** 2, axis=1, weights=counts).mean()
    # A ridge is unchanged by a rotation, which leaves no more scores than there are columns.
    return np.linalg.qr(slopes[int(n_classes == 2) :], mode="r") / np.sqrt(variance + SINGULAR)


def _groups(sample: ValidationSample, auxiliary: Array, order: Array) -> Groups:
    """The outcome model's columns. The first two groups are `ValidationSample.balanced`."""
    n_classes, width = sample.n_classes, len(sample.x) - 1 + len(auxiliary)
    first = int(n_classes == 2)  # with two classes, one centred column is minus the other
    score = _label_score(sample, auxiliary, order) if width else np.zeros((0, 0))
    label_shares = np.bincount(sample.labels, sample.counts, sample.n_strata) / sample.counts.sum()

    def groups(rows: slice | Array) -> list[Array]:
        labels = indicators(sample.labels[rows], sample.n_strata)
        x, others = sample.x[1:, rows], auxiliary[:, rows]
        both = np.vstack([x, others])
        parts = [labels, x, others, score @ both]
        if (n_classes - 1) * sample.n_strata * width <= _MAX_PRODUCTS:
            parts.append(row_products((labels - label_shares[:, None])[first:], both))
        if sample.ratings is not None:
            parts.append(n_classes * sample.votes(rows)[first:] - 1)
            if (n_classes - 1) * sample.n_answers <= _MAX_ANSWERS:
                parts.append(sample.answers(rows))
        return parts

    return groups


def _with_chosen_ridge(
    parts: list[Array], truth: Array, counts: Array
) -> tuple[StratifiedLogit, Array]:
    """The logit with a ridge for each group of columns but the labels, and its rough coefficients.

    Each is MacKay's evidence update: precision = effective number of coefficients / their sum of
    squares.
    """
    n_classes, n_strata = len(truth), len(parts[0])
    group = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    precision = np.where(group == 0, _LABEL_PRECISION, _START_PRECISION)
    logit = StratifiedLogit(np.vstack(parts), n_strata, truth, counts, np.diag(precision))
    coef, group = np.zeros((n_classes - 1, len(group))), group[n_strata:]
    for _ in range(_RIDGE_UPDATES if len(group) else 0):
        coef, information = logit.fit(coef, _ROUGH_TOL)
        ridge, slopes = class_ridge(np.diag(precision[n_strata:]), n_classes), coef[:, n_strata:]
        shrinkage = np.diag(solve_symmetric(information.schur, ridge)).reshape(slopes.shape)
        used = (1 - shrinkage).sum(axis=0)
        squares = (slopes**2).sum(axis=0) - slopes.sum(axis=0) ** 2 / n_classes
        wanted = np.bincount(group, used) + _ADDED_DF
        wanted /= np.bincount(group, squares) + _ADDED_SQUARES
        precision[n_strata:] = wanted[group].clip(*_PRECISION_RANGE)
        logit = replace(logit, precision=np.diag(precision))
    return logit, coef


def _fold_changes(logit: StratifiedLogit, coefs: Array, n_balanced: int) -> Array:
    """Each fold's coefficients less their mean, without the part on the balanced columns.

    The targeting step refits that part on all the validated rows, and the sandwich allows for it.
    Left in, it would only add the differences between the folds to every residual.
    """
    mean = coefs.mean(axis=0)
    spread = 1 - (class_probabilities(mean, logit.x) ** 2).sum(axis=0)
    products = (logit.x[:n_balanced] * (logit.weights * spread)) @ logit.x.T
    on_balanced = np.linalg.lstsq(products[:, :n_balanced], products, rcond=SINGULAR**0.5)[0]
    changes = coefs - mean
    changes[..., :n_balanced] -= changes @ on_balanced.T
    return changes


def cross_fitted(sample: ValidationSample, auxiliary: Array, rng: np.random.Generator) -> Array:
    """Classes × rows log odds of the true class. `auxiliary` is standardised, columns × rows."""
    logits = np.zeros((sample.n_classes, sample.n_rows))
    if sample.is_complete:
        return logits
    order, sampling = sample.in_order(auxiliary)
    places = _subsample(np.flatnonzero((sample.known >= 0)[order]))
    groups, train = _groups(sample, auxiliary, order), order[places]
    parts, counts = groups(train), sample.counts[train]
    truth = indicators(sample.known[train], sample.n_classes)
    logit, start = _with_chosen_ridge(parts, truth, counts)

    if not sampling.clustered:
        held_out = sampling.of_rows(places).folds(sample.labels[train], rng)
    else:  # a cluster's other rows share its fold, or the model would differ between them
        of_all_rows = sampling.folds(sample.labels[order], rng)[:, np.argsort(order)]
        held_out = of_all_rows[:, train]
    folds = (replace(logit, weights=counts * (1.0 - share)) for share in held_out)
    coefs = np.array([fold.fit(start, _FOLD_TOL)[0] for fold in folds])
    changes = _fold_changes(logit, coefs, len(parts[0]) + len(parts[1]))
    for rows in blocks(sample.n_rows, len(logit.x)):
        columns = np.vstack(groups(rows))
        logits[1:, rows] = coefs.mean(axis=0) @ columns
        if sampling.clustered:
            logits[1:, rows] += ((changes @ columns) * of_all_rows[:, None, rows]).sum(axis=0)
    if not sampling.clustered:
        logits[1:, train] += ((changes @ logit.x) * held_out[:, None]).sum(axis=0)
    return logits


def posterior_of_new_rows(
    sample: ValidationSample, imputed: Array, x: Array, ratings: Array
) -> Array:
    """The classes' probabilities given `x` and `ratings`, by a logit of the imputed classes.

    It is NaN for a row with no label.
    """
    n_classes = sample.n_classes
    columns = np.vstack([sample.x, sample.answers(slice(None))])
    ridge = class_ridge(_LABEL_PRECISION * np.eye(len(columns)), n_classes)
    coef = FractionalLogit(columns, imputed, sample.weights, ridge=ridge).fit().coef
    answers = ratings.T[:, None, :] == np.arange(sample.n_values)[:, None]
    answers = answers.reshape(sample.n_answers, -1)
    return np.where(answers.any(axis=0), class_probabilities(coef, np.vstack([x, answers])), np.nan)
