"""Categories and class labels: their order, their names, and what a CSV file does to them."""

from __future__ import annotations

import graphlib
import itertools
import numbers
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, ELNoiseError, listing
from .._limits import MAX_CLASSES
from ..core.arrays import Array
from .frames import distinct, is_missing

_MAX_LEVELS = 2000
_PLACEHOLDERS = {"?", "??", ".", "na", "n/a", "#n/a", "nan", "<na>", "null"}
_NUMBER = re.compile(r"\s*[-+−(]?\s*[$€£]?\s*[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[-%$€£)]?\s*", re.I)
_WITH_UNIT = re.compile(r"\s*-?\d[\d.,]*\s*[^\W\d][^\d]{0,7}")
_DATE = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")
_FEW = 10  # this many different codes or dates can pass for a category
_HEAD = 5000  # rows enough to recognise an ID without hashing them all
_MANY_CLASSES = 40  # more numbers than this are classes only if they count up from 0 or 1
_UNUSED_CODES = 0.1  # the share of such a count's codes that may be absent


def _key(value: Any) -> Any:
    """What is left of a value without its case, its spacing and the spelling of a number."""
    if not isinstance(value, str):
        return value
    text = " ".join(unicodedata.normalize("NFKC", value).split()).casefold()
    return float(text) if re.fullmatch(r"-?(0|[1-9]\d{0,11})(\.0+)?", text) else text


def check_spelling(levels: Sequence[Any], name: str) -> None:
    seen: dict[Any, Any] = {}
    for level in levels:
        twin = seen.setdefault(_key(level), level)
        if twin is not level:
            raise DataError(
                f"Column {name!r} holds both {twin!r} and {level!r}, which differ only in case, "
                "spaces or type, and would count as two categories. If they are one, clean "
                "the column, as with .astype('string').str.strip().str.lower(); if not, rename one."
            )


def _sorted(levels: Collection[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=str)


def _ordered(values: pd.Series, codes: Array, levels: list[Any]) -> tuple[Array, tuple[Any, ...]]:
    """Sort the levels: a categorical keeps its own order, less the levels that do not occur."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        order = np.argsort(values.cat.categories.get_indexer(levels))
    else:
        position = {level: i for i, level in enumerate(levels)}
        order = np.array([position[level] for level in _sorted(levels)], dtype=int)
    return np.append(np.argsort(order), -1)[codes], tuple(levels[i] for i in order)


def sorted_levels(values: pd.Series) -> tuple[Any, ...]:
    """The values that occur, in order."""
    return _ordered(values, *distinct(values))[1]


def _check_not_numbers(codes: Array, found: list[Any], name: str) -> None:
    """Refuse text that holds dates or numbers, unless it is a few whole-number codes."""
    sample = [str(value) for value in found[:2000]]
    dates = [text for text in sample if _DATE.fullmatch(text)]
    if len(dates) > _FEW:
        raise DataError(
            f"Column {name!r} holds dates such as {dates[0]!r}, and would be fitted as a category "
            "with a coefficient for each. Convert it to days since a fixed date, or wrap it in C()."
        )
    numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in sample])
    with_unit = np.array([bool(_WITH_UNIT.fullmatch(text)) for text in sample])
    numeric |= with_unit & (with_unit.sum() > _FEW)
    words = [t for t, n in zip(sample, numeric, strict=True) if not n]
    stray = [text for text in words if text.strip().casefold() in _PLACEHOLDERS]
    counts = np.bincount(codes[codes >= 0])[: len(sample)]
    mostly = counts[numeric].sum() >= 0.9 * counts.sum() or words == stray
    if numeric.sum() <= _FEW and not (numeric.any() and mostly):
        return
    whole = all(text.strip().isdigit() for text, n in zip(sample, numeric, strict=True) if n)
    if whole and len(found) <= _FEW and not stray:
        return
    if words:
        remedy = f"it also holds {listing(words, 3)}: read the file with those as na_values"
    elif any("%" in text for text in sample):
        remedy = "remove the sign with .str.rstrip('%'), then use pandas.to_numeric"
    elif any("," in text for text in sample):
        remedy = "read the file with the right decimal= and thousands=, such as decimal=','"
    else:
        remedy = "remove any units, then use pandas.to_numeric"
    raise DataError(
        f"Column {name!r} holds text, with {len(found):,} different values such as "
        f"{sample[int(numeric.argmax())]!r}, so it would be fitted as a category. If it is "
        f"numeric, {remedy}. If it is a category, wrap it in C()."
    )


def covariate_levels(values: pd.Series, name: str, declared: bool) -> tuple[Any, ...]:
    """The levels of a categorical covariate; `declared` if the formula says that it is one."""
    codes, found = distinct(values)
    many_texts = len(found) > _FEW and isinstance(found[0], str)
    if not declared and found and (values.dtype == object or many_texts):
        _check_not_numbers(codes, found, name)
    if len(found) > _MAX_LEVELS or len(found) > max(10, len(values) / 2):
        raise DataError(
            f"{name!r} has {len(found):,} different values in {len(values):,} rows, and would be "
            "fitted as a category with a coefficient for each. If it is an ID, leave it out "
            "(as in 'y ~ . - id'); if it is a measurement, use it as a number, without C()."
        )
    check_spelling(found, name)
    return _ordered(values, codes, found)[1]


def _check_labels(found: list[Any], name: str, fate: str) -> None:
    check_spelling(found, name)
    stray = [v for v in found if isinstance(v, str) and v.strip().casefold() in _PLACEHOLDERS]
    if stray:
        raise DataError(
            f"Column {name!r} holds {listing(stray)}, which would be {fate}. If it means "
            f"missing, read the file with na_values={stray!r}; if not, rename it."
        )


def check_compared(values: pd.Series) -> None:
    """Check a text column that a term compares, as ``I(answer == 'yes')`` does."""
    if values.dtype.kind == "O":
        _check_labels(distinct(values)[1], str(values.name), "compared like any other value")


def _distinct_labels(values: pd.Series, name: str, n_rows: int) -> tuple[Array, list[Any]]:
    """As `distinct`, refusing a column that is no column of labels."""
    head = distinct(values.iloc[:_HEAD])[1]
    codes, labels = (np.empty(0), head) if len(head) > MAX_CLASSES else distinct(values)
    if len(labels) > min(MAX_CLASSES, max(5, n_rows / 2)):
        raise DataError(
            f"The response {name!r} has at least {len(labels):,} different values, such as "
            f"{listing(labels[:3])}, so it looks like an ID or a measurement, not class labels "
            f"(the limit is {MAX_CLASSES} classes). Use a column of labels, or cut this one into "
            "classes, as in 'I(y > 0) ~ x'."
        )
    if any(isinstance(label, float) and np.isinf(label) for label in labels):
        raise DataError(f"The response {name!r} holds infinite values. Set them to missing.")
    _check_labels(labels, name, "fitted as a class")
    return codes, labels


def _is_measurement(classes: Sequence[Any]) -> bool:
    """Whether these are many numbers that do not run 0, 1, 2, ... as the codes of classes do."""
    if len(classes) <= _MANY_CLASSES or not all(isinstance(v, numbers.Real) for v in classes):
        return False
    counted = min(classes) in (0, 1) and all(label % 1 == 0 for label in classes)
    return not counted or len(classes) < (1 - _UNUSED_CODES) * max(classes)


def _check_classes(classes: Sequence[Any], name: str, declared: bool) -> None:
    if not declared and _is_measurement(classes):
        raise DataError(
            f"The response {name!r} holds {len(classes)} different numbers from {min(classes):g} "
            f"to {max(classes):g}, so it looks like an ID or a measurement. If they are class "
            "labels, say so with .astype('category'); if not, cut it, as in 'I(y > 0) ~ x'."
        )
    if len(classes) < 2:
        raise DataError(
            f"The response {name!r} has only one class, {listing(classes)}, in the rows used. "
            "The model needs at least two: check the subset and the missing values."
        )


def class_labels(values: pd.Series, name: str) -> tuple[Array, tuple[Any, ...]]:
    """The response as codes, and its classes in order."""
    codes, labels = _distinct_labels(values, name, len(values))
    _check_classes(labels, name, values.dtype == "category")
    return _ordered(values, codes, labels)


def _check_one_coding(columns: list[pd.Series], used: list[list[Any]]) -> None:
    """Refuse labels that fall into groups with no class in common, as yes/no and 1/0 do."""
    groups: list[tuple[Any, set[Any]]] = []
    for values, labels in zip(columns, used, strict=True):
        joined = set(labels).union(*(group for _, group in groups if not group.isdisjoint(labels)))
        groups = [(name, group) for name, group in groups if group.isdisjoint(joined)]
        groups.append((values.name, joined))
    codings = [(name, _sorted(group)) for name, group in groups if len(group) > 1]
    if len(codings) > 1:
        (first, these), (second, those) = codings[:2]
        raise DataError(
            f"The label {first!r} is coded as {listing(these)}, and {second!r} as "
            f"{listing(those)}, with no class in common. Give every label the same coding."
        )


def _shared_order(columns: list[pd.Series], classes: list[Any]) -> list[Any]:
    """Sorted order if every categorical allows it, or else an order that keeps theirs."""
    rank = {label: position for position, label in enumerate(_sorted(classes))}
    orders = [
        [rank[label] for label in values.cat.categories if label in rank]
        for values in columns
        if isinstance(values.dtype, pd.CategoricalDtype)
    ]
    if all(order == sorted(order) for order in orders):
        return list(rank)
    sorter: graphlib.TopologicalSorter[int] = graphlib.TopologicalSorter()
    for order in orders:
        for before, after in itertools.pairwise(order):
            sorter.add(after, before)
    try:
        stated = list(sorter.static_order())
    except graphlib.CycleError:  # they disagree, so the first decides
        stated = orders[0]
    by_rank = list(rank)
    return [by_rank[position] for position in dict.fromkeys([*stated, *rank.values()])]


def shared_class_labels(columns: list[pd.Series]) -> tuple[Array, tuple[Any, ...]]:
    """Several labels as codes, rows × labels and −1 where missing, and the classes of them all."""
    codes = np.empty((len(columns[0]), len(columns)), dtype=np.int16, order="F")
    used = []
    for j, values in enumerate(columns):
        codes[:, j], labels = _distinct_labels(values, str(values.name), len(values))
        if not labels:
            raise DataError(f"The label {values.name!r} is missing in all the rows used. Drop it.")
        used.append(labels)
    # 1, 1.0 and True are one class. A column with gaps holds floats, so their spelling yields.
    spellings = sorted(
        itertools.chain(*used), key=lambda v: (isinstance(v, float), isinstance(v, bool))
    )
    classes = list(dict.fromkeys(spellings))
    if any(type(label) is int for label in classes):
        whole = (isinstance(v, bool) or (isinstance(v, float) and v.is_integer()) for v in classes)
        classes = [int(v) if is_whole else v for v, is_whole in zip(classes, whole, strict=True)]
    name = " + ".join(str(values.name) for values in columns[:3])
    name += " + ..." if len(columns) > 3 else ""
    _distinct_labels(pd.Series(classes, dtype=object), name, len(codes))
    _check_classes(classes, name, any(values.dtype == "category" for values in columns))
    _check_one_coding(columns, used)
    classes = _shared_order(columns, classes)
    position = {label: k for k, label in enumerate(classes)}
    for j, labels in enumerate(used):
        codes[:, j] = np.array([*map(position.get, labels), -1], dtype=np.int16)[codes[:, j]]
    return codes, tuple(classes)


def label_names(classes: Sequence[Any]) -> list[str]:
    """The labels as they appear in parameter names: 0.0 and 1.0 read as 0 and 1."""
    if all(isinstance(label, float) and label.is_integer() for label in classes):
        return [str(int(label)) for label in classes]
    return [str(label) for label in classes]


def match_label(label: Any, classes: Sequence[Any]) -> int | None:
    """The position of `label` among `classes`, by value or else by how it is written."""
    for position, candidate in enumerate(classes):
        if isinstance(candidate, str) == isinstance(label, str) and candidate == label:
            return position
    for position, candidate in enumerate(classes):
        if str(candidate) == str(label):
            return position
        text, number = (label, candidate) if isinstance(label, str) else (candidate, label)
        mixed = isinstance(text, str) and isinstance(number, numbers.Real)
        if mixed and pd.to_numeric(text, errors="coerce") == number:
            return position
    return None


def find_label(label: Any, classes: Sequence[Any], what: str) -> int:
    """The position of `label` among `classes`, or an error that lists them."""
    position = match_label(label, classes)
    if position is None:
        raise DataError(
            f"{what} has the unknown label {listing([label])}. "
            f"The classes are {listing(classes, MAX_CLASSES)}."
        )
    return position


def label_codes(values: pd.Series, classes: Sequence[Any], what: str) -> Array:
    """Positions among `classes` of a column of labels, and −1 where it is missing or blank."""
    codes, found = distinct(values.where(~is_missing(values)))
    return np.array([find_label(label, classes, what) for label in found] + [-1])[codes]


def by_class(values: Any, classes: Sequence[Any], what: str, rest: float) -> Array:
    """A dict or Series by label, or a sequence in class order, as an array."""
    if isinstance(values, Mapping | pd.Series):
        given = {find_label(label, classes, what): value for label, value in values.items()}
        values = [given.get(k, rest) for k in range(len(classes))]
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (len(classes),):
        raise ELNoiseError(
            f"{what} must be a dict from labels ({listing(classes)}) to numbers; got {values!r}."
        )
    return array
