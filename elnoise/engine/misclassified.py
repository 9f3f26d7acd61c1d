"""The misclassified columns: their labels and validated values as codes, and several as one."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.errors import DataError, listing
from .._utils.limits import MAX_CLASSES
from .._utils.linalg import Array
from ..data import frames
from ..data.categories import NO_LABEL, is_measurement, label_codes, sorted_levels
from ..data.column_checks import (
    check_placeholders,
    check_spelling,
    warn_of_label_codes,
    warn_of_swap,
    warn_of_unrelated_truth,
)
from ..formula.r_syntax import aliases_in, translate
from ..specification.labels import unused_scores

_MAX_FRACTIONS = 11  # a scale of 0 to 1 in tenths
_IF_TRUTH_IS_CONTINUOUS = (
    "This model corrects misclassification, by refitting each row under each of a few classes, and "
    "cannot correct measurement error in a continuous variable. Cut both columns into the same "
    "classes, or use regression calibration."
)
_IF_LABEL_IS_CONTINUOUS = (
    "If it is a classifier's score, cut it into the true values' classes, and give the score "
    "itself as fit(auxiliary=...)."
)


@dataclass(frozen=True)
class Misclassified:
    """One column. Its classes are the values that validated rows truly have."""

    name: str
    classes: pd.Series  # of the type in which the formula sees the column
    others: tuple[Any, ...]  # the label's values that are no class; the last is that of no label
    labels: Array  # positions among the classes and then the others
    known: Array  # −1 where not validated

    @property
    def values(self) -> list[Any]:
        """The classes, then the label's other values."""
        return [*self.classes.tolist(), *self.others]

    @property
    def is_unlabelled(self) -> Array:
        """The rows with no label."""
        return self.labels == len(self.values) - 1

    @property
    def best_known(self) -> Array:
        """A class for every row: the validated one, or else its label, or else the first."""
        said = np.where(self.labels < len(self.classes), self.labels, 0)
        return np.where(self.known >= 0, self.known, said)

    def column(self, codes: Array) -> pd.Series:
        """The column whose rows have these classes."""
        return self.classes.take(codes).reset_index(drop=True).rename(self.name)

    def warn_of_misreads(self) -> None:
        """Warn if the validated column seems miscoded, or exchanged with the label."""
        size, rows = len(self.classes), self.known >= 0
        warn_of_swap(self.is_unlabelled, rows, self.name)
        cells = np.bincount(self.labels[rows] * size + self.known[rows], minlength=size**2)
        warn_of_unrelated_truth(cells[: size**2].reshape(size, size), bool(rows.all()))
        if self.classes.dtype != "category":
            remedy = " If it is a class, make the column a pandas categorical."
            warn_of_label_codes(self.classes.tolist(), self.name, remedy)


def _check_discrete(values: pd.Series, what: str, remedy: str) -> None:
    """Refuse a column with so many different values that it must be a measurement."""
    levels = frames.distinct(values.dropna())[1]
    has_fractions = values.dtype.kind == "f" and bool((np.array(levels) % 1).any())
    is_numeric = values.dtype.kind in "fi" and is_measurement(levels)
    if len(levels) > (_MAX_FRACTIONS if has_fractions else MAX_CLASSES) or is_numeric:
        raise DataError(
            f"{what} has {len(levels):,} different values, such as {listing(levels[:3])}, so it "
            f"looks continuous. {remedy}"
        )


def _read_one(name: Any, truth: Any, source: frames.Source) -> Misclassified:
    """Read one misclassified column, and its true values unless `truth` is None."""
    what = f"validated[{name!r}]"
    column = frames.column(source.frame, name)
    has_label = ~source.take(frames.is_missing(column))
    if not has_label.any():
        raise DataError(f"The column {name!r} has no value in the rows used. Check the subset.")
    label = frames.plain(column, source.rows[has_label])  # with no gaps, booleans stay booleans
    is_validated = truth is not None  # if not, the classes are the label's own values
    truth = source.values(truth if is_validated else name, what, partial=True)
    of_label = f"The column {name!r}"
    _check_discrete(truth, what if is_validated else of_label, _IF_TRUTH_IS_CONTINUOUS)
    if label.dtype.kind != "O":  # text may hold any number of stray answers
        _check_discrete(label, of_label, _IF_LABEL_IS_CONTINUOUS)
    codes, found = sorted_levels(label)
    check_spelling(found, name)
    is_categorical = isinstance(label.dtype, pd.CategoricalDtype)
    values = label.cat.categories.tolist() if is_categorical else list(found)
    values = sorted(values + unused) if (unused := unused_scores(values, truth)) else values
    remedy = " If it is a class that no label gives, make both columns categoricals that list it."
    known = label_codes(truth, values, what, remedy)
    order = np.unique(known[known >= 0]).tolist()
    if len(order) < 2:
        has = f"the one class {listing([values[order[0]]])}" if order else "no value"
        if not is_validated:
            raise DataError(f"{of_label} has {has} in the rows used. Check the subset.")
        raise DataError(
            f"{what} has {has} in the rows used. It must hold the true values of {name!r} where "
            "they are known, in at least two classes, and be missing elsewhere."
        )
    check_placeholders([values[j] for j in order], name, "fitted as a class", strict=True)
    typed = label
    if label.dtype.kind == "O" and not is_categorical and truth.dtype == "category":
        typed, stated = truth, known[np.argsort(truth.cat.codes.to_numpy(), kind="stable")]
        order = pd.unique(stated[stated >= 0]).tolist()
    classes = pd.Series([values[j] for j in order])
    if isinstance(typed.dtype, pd.CategoricalDtype):
        classes = classes.astype(pd.CategoricalDtype(classes, typed.cat.ordered))
    said = [values.index(value) for value in found]
    others = [j for j in said if j not in order]
    position = np.full(len(values) + 1, -1)
    position[order + others] = np.arange(len(order + others))
    labels = np.full(len(has_label), len(order + others))
    labels[has_label] = position[said][codes]
    known = position[known] if is_validated else np.full(len(known), -1)
    return Misclassified(name, classes, (*(values[j] for j in others), NO_LABEL), labels, known)


def _agreement(label: pd.Series, truth: pd.Series) -> float:
    """How much more often than by chance the columns agree; 0 if their values are not alike."""
    rows = np.flatnonzero(~frames.is_missing(label) & ~frames.is_missing(truth))
    try:
        codes, levels = sorted_levels(frames.plain(label, rows))
        known = label_codes(frames.plain(truth, rows), list(levels), "validated")
    except DataError:
        return 0.0
    by_chance = np.bincount(codes, minlength=len(levels))[known].sum() / max(len(rows), 1) ** 2
    return float((codes == known).sum() / max(len(rows), 1) - by_chance)


def by_column(value: Any, formula: str, source: frames.Source) -> dict[Any, Any]:
    """`validated` as a dict by misclassified column.

    A column alone is the response's, unless a covariate agrees with it even half as well.
    """
    if isinstance(value, Mapping) and value:
        return dict(value)
    skip = [value] if isinstance(value, str) else []
    parsed = translate(formula, source.frame.columns, skip, True)
    response = [parsed.columns[alias] for alias in aliases_in(" ".join(parsed.responses))]
    if value is not None and not isinstance(value, Mapping) and len(response) == 1:
        truth = source.values(value, "validated", partial=True)
        covariates = [parsed.columns[a] for a in aliases_in(" ".join(chain(*parsed.terms)))]
        own, *others = (_agreement(source.values(n, str(n)), truth) for n in response + covariates)
        if own > 2 * max([0.0, *others]):
            return {response[0]: value}
    raise DataError(
        "validated must be a dict from each misclassified column of the formula to its true "
        f"values, such as {{'reported': 'cotinine'}}; got {value!r:.60}. The true values alone "
        "will do only if they are plainly the response's."
    )


def read_misclassified(validated: Mapping[Any, Any], source: frames.Source) -> list[Misclassified]:
    """The columns that `validated` names, on the rows in use."""
    columns = [_read_one(name, truth, source) for name, truth in validated.items()]
    is_known = np.array([column.known >= 0 for column in columns])
    if n_partly := int((is_known.any(axis=0) & ~is_known.all(axis=0)).sum()):
        raise DataError(
            f"{listing(validated)} must be validated on the same rows, but {n_partly:,} rows have "
            "only some of them. Set the others to missing in those rows too."
        )
    return columns


@dataclass(frozen=True)
class Joint:
    """Several columns as one, whose values are the combinations that occur. It is saved.

    The true combinations come first, then the other combinations of classes, then the rest.
    """

    codes: Array  # values × columns: positions among each column's own values
    n_classes: int
    n_copies: int  # the values that have a class in every column

    @classmethod
    def of(cls, columns: list[Misclassified]) -> tuple[Self, Array, Array]:
        """The joint column, each row's label, and its class or −1."""
        shape, rows = [len(column.values) for column in columns], columns[0].known >= 0
        labels = np.ravel_multi_index([column.labels for column in columns], shape)
        known = np.ravel_multi_index([column.known[rows] for column in columns], shape)
        true = known
        if not rows.any():  # with outside rates, every combination of classes may be true
            true = np.ravel_multi_index(tuple(np.indices([size - 1 for size in shape])), shape)
        found = np.unique(np.append(pd.unique(labels), true))
        codes, is_true = np.column_stack(np.unravel_index(found, shape)), np.isin(found, true)
        has_classes = (codes < [len(column.classes) for column in columns]).all(axis=1)
        order = np.lexsort((~is_true, ~has_classes))
        position, classes = np.argsort(order), np.full(len(rows), -1)
        classes[rows] = position[np.searchsorted(found, known)]
        joint = cls(codes[order], int(is_true.sum()), int(has_classes.sum()))
        return joint, position[np.searchsorted(found, labels)], classes

    def names(self, columns: list[Misclassified]) -> tuple[Any, ...]:
        """Each value, for messages."""
        values = [[c.values[j] for c, j in zip(columns, own, strict=True)] for own in self.codes]
        return tuple(own[0] if len(own) == 1 else " and ".join(map(str, own)) for own in values)
