"""The covariates of the outcome model, which predicts the true class for a `NoisyGLM`.

Pseudo-outcomes are most precise if the outcome model's residuals are orthogonal to ("balanced on")
the difference between a row's scores under two classes. That difference is made of the response,
the columns that depend on the class, their products, and the other columns. A few validated rows
cannot support hundreds of covariates, so they are taken in that order. The columns left out are
summarised by their least squares predictions of the response and of the label, fitted to all the
rows. No validated class is used to choose them.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ..._utils.linalg import Array, blocks, indicators, inverse_root
from ...formula.design_info import DesignInfo
from ...likelihood.whitening import independent_columns
from ..augmented import OFFSET, RESPONSE, Copies
from ..regression import Regression

LEAST_ROWS = 5  # validated rows for each coefficient, and for the rarer values of a column
# Fitting c columns to m validated rows leaves a bias of the order c / √m standard errors, so at
# most √m are balanced on, or this many.
_FEW_COLUMNS = 12
_MOST_CANDIDATES = 300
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


def _class_columns(copies: Copies, names: list[str], n_classes: int) -> Iterator[Named]:
    """Each column that depends on the class, under each class; then those times the response."""
    inner = np.flatnonzero(copies.varying <= copies.width)
    for times_response in (False, True):
        for v, k in ((v, k) for v in inner for k in range(n_classes)):
            name, values = names[copies.varying[v]], copies.column(copies.varying[v], k)
            if not times_response:
                yield name, values
            elif values.any():
                yield f"{name}:{names[-1]}", values * copies.column(RESPONSE, k)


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


def _independent(candidates: list[Named], rows: Array, counts: Array, most: int) -> list[Named]:
    """The first `most` columns that are linearly independent on the validated `rows`."""
    common = [
        item for item in candidates if count_off_median(item[1][rows], counts[rows]) >= LEAST_ROWS
    ]
    design = np.column_stack([np.ones(len(rows)), *(values[rows] for _, values in common)])
    return [common[j - 1] for j in independent_columns(design, counts[rows])[1 : most + 1]]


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
    most = min(n_validated / LEAST_ROWS / (n_classes - 1), max(n_validated**0.5, _FEW_COLUMNS))
    most = max(int(most) - 1, 1)
    responses = [
        copies.column(RESPONSE, k) for k in range(n_classes if copies.response_varies else 1)
    ]
    first = [(response, values) for values in responses]
    uncorrected = replace(regression, weights=indicators(labels, len(copies.by_class)) * counts)
    first += regression.family.predictors(uncorrected)
    narrow = sorted(fixed[widths[fixed] <= most], key=lambda j: widths[j])
    plain = [(names[j], copies.table[j]) for j in narrow]
    class_columns = _class_columns(copies, [*names, "offset", response], n_classes)
    rest = [*islice(class_columns, _MOST_CANDIDATES), *plain[:_MOST_CANDIDATES]]
    rest += [] if copies.width in copies.varying else [("offset", copies.table[OFFSET])]

    def choice(candidates: list[Named]) -> tuple[list[Named], Array]:
        chosen = [constant, *_independent(candidates, rows, counts, most)]
        is_left_out = np.ptp(copies.table, axis=1) > 0
        for _, values in chosen[1:]:
            is_left_out &= (copies.table != values).any(axis=1)
        return chosen, fixed[is_left_out[fixed]]

    chosen, left_out = choice(first + rest)
    if not len(left_out):
        return chosen, left_out
    targets = np.vstack([responses[0], indicators(labels, n_classes)[1:]])
    targets -= (targets @ counts / counts.sum())[:, None]
    predicted = [("the other terms", values) for values in _predictions(copies, targets, counts)]
    return choice(first + predicted + rest)
