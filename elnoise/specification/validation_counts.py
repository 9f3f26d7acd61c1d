"""Reading and checking another study's table of observed against true labels."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from .._utils.errors import DataError, listing
from .._utils.linalg import Array
from ..data import frames
from .restrictions import by_rater, labelled_axes
from .spec import Layout

_WHAT = "validation_counts"
_SHAPE = "observed labels in the rows and true classes in the columns"
# Words in an axis's name that mark it as the true classes, or as the observed labels.
_TRUE_WORDS = re.compile(
    r"y?true|(ground)?truth|gt|gold(en)?|(gold)?standard|actuals?|ref(erence)?|targets?|clean|"
    r"criterion|verified|validated|confirmed|adjudicated|disease|biopsy|ytest"
)
_OBSERVED_WORDS = re.compile(
    r"obs(erved)?|noisy|(self)?report(ed)?|self|y?pred(s|icted|ictions?)?|y?hat|test|result|"
    r"screen(ing)?|surrogate|proxy|model|llm|classifier|classified|guess|output"
)
_INTEGER_TOL = 1e-9  # a count may miss a whole number by rounding
_MIN_CLASS_ROWS = 10  # with fewer rows in a class, a table can look permuted by chance
_PERMUTED_GAIN = 0.2  # a table is refused if reordering its classes adds this to its mean accuracy


def _truth_score(name: Any, response: str, truth: Any) -> int:
    """Positive if an axis's name marks the true classes, and negative if the observed labels."""
    text = str(name)
    if name is not None and text.casefold() in (response.casefold(), str(truth).casefold()):
        return -2 if text.casefold() == response.casefold() else 2  # the data's own names lead
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    words = re.findall(r"[a-z]+", re.sub(r"\by.test", "ytest", text))  # scikit-learn's true labels
    scores = (bool(_TRUE_WORDS.fullmatch(w)) - bool(_OBSERVED_WORDS.fullmatch(w)) for w in words)
    return int(np.sign(sum(scores)))


def _from_frame(table: pd.DataFrame, layout: Layout, response: str, truth: Any) -> Array:
    """The counts in class order. A class that the study lacks counts 0."""
    down, across = (_truth_score(axis.name, response, truth) for axis in table.axes)
    if down > across:
        raise DataError(
            f"{_WHAT} looks transposed: its rows are named {table.index.name!r} and its columns "
            f"{table.columns.name!r}, but it needs {_SHAPE}. Pass its .T."
        )
    counts = np.zeros((layout.n_values, layout.n_classes))
    numbers = _numbers(table)
    counts[np.ix_(*labelled_axes(table, layout.classes, _WHAT, layout.non_classes))] = numbers
    return counts


def _numbers(table: Any) -> Array:
    try:
        return np.array(table, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{_WHAT} must be a table of numbers, with {_SHAPE}.") from None


def _one_table(table: Any, layout: Layout, response: str, truth: Any) -> Array:
    """One label's counts as observed × true. Refuse a table that is malformed or permuted."""
    table, n_classes = frames.as_pandas(table), layout.n_classes
    is_frame = isinstance(table, pd.DataFrame)
    counts = _from_frame(table, layout, response, truth) if is_frame else _numbers(table)
    if counts.shape != (layout.n_values, n_classes):
        raise DataError(
            f"{_WHAT} must be {layout.n_values} × {n_classes}, with {_SHAPE} and no totals, in "
            f"the order {listing(layout.values)}; got the shape {counts.shape}."
        )
    if not np.isfinite(counts).all() or (counts < 0).any():
        raise DataError(f"{_WHAT} holds negative or missing counts. Write 0 for an empty cell.")
    if (np.abs(counts - counts.round()) > _INTEGER_TOL).any() or not counts.any():
        raise DataError(
            f"{_WHAT} must hold whole numbers of rows, not all 0. For rates that are known "
            "exactly, use constraints=."
        )
    sizes = counts.sum(axis=0)
    if sizes.min() >= _MIN_CLASS_ROWS:
        best = counts[:, linear_sum_assignment(counts[:n_classes] / sizes, maximize=True)[1]]
        gain = np.diag(best / best.sum(axis=0)).mean() - np.diag(counts / sizes).mean()
        if gain > _PERMUTED_GAIN:
            raise DataError(
                f"{_WHAT} looks mislabelled: its labels agree with other true classes far more "
                f"than with their own. Its rows and columns must both run {listing(layout.classes)}"
                ", or be labelled in a data frame."
            )
    return counts.round()


def read_counts(value: Any, layout: Layout, response: str, truth: Any) -> Array | None:
    """The tables as answers × true. `truth` names any column of validated labels."""
    if value is None:
        return None
    if layout.noise_design is not None:
        raise DataError(
            f"{_WHAT} speaks of constant rates, so it cannot be joined with noise_formula=: the "
            "other study's covariates are unknown. For a table from each group, use noise_by=."
        )
    if not layout.raters:
        if isinstance(value, Mapping):
            raise DataError(
                f"{_WHAT} takes a dict only with several labels or noise_by=. Give the table."
            )
        return _one_table(value, layout, response, truth)
    if not isinstance(value, Mapping) or not value:
        raise DataError(
            f"With several labels or noise_by=, {_WHAT} must be a dict from labels or groups to "
            f"their tables, as {{{layout.raters[0]!r}: table}}."
        )
    counts = np.zeros((layout.n_labels, layout.n_values, layout.n_classes))
    for number, table in by_rater(value, layout, _WHAT).items():
        counts[number] = _one_table(table, layout, layout.raters[number], truth)
    return counts.reshape(-1, layout.n_classes)
