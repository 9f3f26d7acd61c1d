"""The covariates of the outcome model, which predicts the true class for a regression.

Pseudo-outcomes are most precise if the outcome model's residuals are orthogonal to ("balanced on")
the difference between a row's scores under two classes. For a misclassified binary response that
difference is the design, which is balanced on as in ``fit_aipw``. Otherwise it is made of the
response, the columns that depend on the class, their products, and the other columns. A few
validated rows cannot support hundreds of covariates, so they are taken in that order. The columns
left out are summarised by their least squares predictions of the response and of the label, fitted
to all the rows. No validated class is used to choose them.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._utils.linalg import Array, blocks, indicators, inverse_root
from ...formula.design_info import DesignInfo
from ...likelihood.whitening import independent_columns
from ..augmented import OFFSET, RESPONSE, Copies
from ..regression import Family, Regression

_MIN_ROWS = 5  # validated rows for each coefficient, and for the rarer values of a column
# Fitting c columns to m validated rows leaves a bias of the order c / √m standard errors, so at
# most √m are balanced on, or this many.
_FEW_COLUMNS = 12
_MAX_CANDIDATES = 300  # of each kind; this bounds the time spent on choosing among them
_FAR_OUT = 3.0  # interquartile ranges from a quartile to Tukey's outer fence
Named = tuple[str, Array]


def count_off_median(values: Array, counts: Array) -> float:
    """How many rows differ from the median: for a dummy, how many have its rarer value."""
    return float(counts @ (values != np.median(values)))


def term_widths(design: DesignInfo) -> Array:
    """For each column, the number of columns in its term."""
    widths = np.ones(len(design.names), dtype=int)
    for first, last in design.terms.values():
        widths[first:last] = last - first
    return widths


def outer_fences(values: Array, counts: Array) -> tuple[float, float]:
    """Tukey's fences for outliers. Ties at the median, such as many zeros, do not narrow them."""
    order = np.argsort(values)
    cumulative = np.cumsum(counts[order])
    low, median, high = values[order[cumulative.searchsorted(cumulative[-1] * np.arange(1, 4) / 4)]]
    distances = np.abs(values[values != median] - median)
    spread = max(high - low, np.median(distances) if len(distances) else 0.0)
    return low - _FAR_OUT * spread, high + _FAR_OUT * spread


def is_binary_outcome(copies: Copies, family: Family, n_classes: int) -> bool:
    """Whether only the response is misclassified, in two classes, and the model is not linear."""
    return bool(copies.varying[0] > copies.width and n_classes == 2 and not family.is_linear)


def _responses(copies: Copies, counts: Array, n_classes: int, mean: Array | None) -> list[Array]:
    """The response under each class. One that is not misclassified is clipped at its fences.

    A logit that is linear in the response would be certain of each outlier's class. The upper fence
    grows with a fitted `mean`, since a large count is no outlier where a large one is expected.
    """
    if copies.response_varies:
        return [copies.column(RESPONSE, k) for k in range(n_classes)]
    low, high = outer_fences(copies.table[RESPONSE], counts)
    growth = 1.0 if mean is None or high <= 0 else np.maximum(mean / np.median(mean), 1.0)
    return [copies.table[RESPONSE].clip(low, high * growth)] * n_classes


def _class_columns(copies: Copies, names: list[str], responses: list[Array]) -> Iterator[Named]:
    """Each column that depends on the class, under each class; then those times the response."""
    inner = np.flatnonzero(copies.varying <= copies.width)
    for times_response in (False, True):
        for v, k in ((v, k) for v in inner for k in range(len(responses))):
            name, values = names[copies.varying[v]], copies.column(copies.varying[v], k)
            if not times_response:
                yield name, values
            elif values.any():
                yield f"{name}:{names[-1]}", values * responses[k]


def _predictions(copies: Copies, targets: Array, counts: Array) -> Array:
    """The least squares fits of `targets` on the columns that do not depend on the class."""
    fixed = copies.fixed
    mean = (copies.table @ counts / counts.sum())[fixed, None]
    gram, moments = np.zeros((len(fixed),) * 2), np.zeros((len(targets), len(fixed)))
    for rows in blocks(len(counts), len(fixed)):
        x = copies.table[fixed, rows] - mean
        gram += (x * counts[rows]) @ x.T
        moments += (targets[:, rows] * counts[rows]) @ x.T
    root = inverse_root(gram)
    slopes = np.zeros((len(targets), len(copies.table)))
    slopes[:, fixed] = (moments @ root @ root.T) * (np.ptp(copies.table, axis=1)[fixed] > 0)
    return slopes @ copies.table


def _independent(candidates: list[Named], rows: Array, counts: Array) -> list[Named]:
    """The columns that are linearly independent of the earlier ones on the validated `rows`."""
    design = np.column_stack([values[rows] for _, values in candidates])
    return [candidates[j] for j in independent_columns(design, counts[rows])]


def class_covariates(
    regression: Regression, design: DesignInfo, response: str, labels: Array, known: Array
) -> tuple[list[Named], Array]:
    """The columns to balance on, a constant first, and the design's columns that were left out.

    `regression.weights` must have a single row, of frequency weights.
    """
    copies, (counts,) = regression.copies, regression.weights
    constant = ("Intercept", np.ones(len(labels)))
    rows, n_classes, names = np.flatnonzero(known >= 0), known.max() + 1, list(design.names)
    if len(rows) == len(labels):
        return [constant], np.arange(0)
    n_validated, widths, fixed = counts[rows].sum(), term_widths(design), copies.fixed

    def choice(candidates: list[Named], most: int, min_rows: int) -> tuple[list[Named], Array]:
        common = [c for c in candidates if count_off_median(c[1][rows], counts[rows]) >= min_rows]
        chosen = _independent([constant, *common], rows, counts)[:most]
        is_left_out = np.ptp(copies.table, axis=1) > 0
        for _, values in chosen[1:]:
            is_left_out &= (copies.table != values).any(axis=1)
        return chosen, fixed[is_left_out[fixed]]

    if is_binary_outcome(copies, regression.family, n_classes):
        return choice([(names[j], copies.table[j]) for j in fixed], len(fixed) + 1, 1)
    most = min(n_validated / _MIN_ROWS / (n_classes - 1), max(n_validated**0.5, _FEW_COLUMNS))
    most = max(int(most), 2)
    uncorrected = replace(regression, weights=indicators(labels, len(copies.by_class)) * counts)
    fitted = regression.family.predictors(uncorrected)
    responses = _responses(copies, counts, n_classes, dict(fitted).get("the fitted mean"))
    first = [*((response, values) for values in responses), *fitted]
    narrow = sorted(fixed[widths[fixed] < most], key=lambda j: widths[j])
    plain = [(names[j], copies.table[j]) for j in narrow]
    class_columns = _class_columns(copies, [*names, "offset", response], responses)
    rest = [*islice(class_columns, _MAX_CANDIDATES), *plain[:_MAX_CANDIDATES]]
    rest += [] if copies.width in copies.varying else [("offset", copies.table[OFFSET])]
    chosen, left_out = choice(first + rest, most, _MIN_ROWS)
    if not len(left_out):
        return chosen, left_out
    targets = np.vstack([responses[0], indicators(labels, n_classes)[1:]])
    targets -= (targets @ counts / counts.sum())[:, None]
    predicted = [("the other terms", values) for values in _predictions(copies, targets, counts)]
    return choice(first + predicted + rest, most, _MIN_ROWS)
