"""Categories and class labels: their codes, their order, and matching a value with one."""

import graphlib
import itertools
import numbers
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError, ELNoiseError, listing, warn
from .._utils.limits import MAX_CLASSES, MAX_LEVELS, check_limit
from .._utils.linalg import Array
from . import column_checks
from .column_checks import FEW, canonical, check_placeholders, check_spelling
from .dtypes import EXACT_INTEGERS, distinct, is_missing, plain, plain_value
from .frames import as_pandas, is_unindexed

NO_LABEL = "(no label)"  # the answer of a row that gave none

_MIN_LONE_ROWS = 10  # rows; a class that one label gives less often than this may just be rare
_ID_CHECK_ROWS = 5000  # rows enough to recognise an ID without hashing them all
_MANY_CLASSES = 40  # more numbers than this are classes only if they count up from 0 or 1
_MAX_UNUSED_SHARE = 0.1  # the share of such a count's codes that may be absent


def _sorted(levels: Collection[Any]) -> list[Any]:
    """The levels in order, or in the order of their text if their types cannot be compared."""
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


def covariate_levels(
    values: pd.Series, name: str, declared: bool, listed: bool = False
) -> tuple[Any, ...]:
    """The levels of a categorical covariate.

    It is `declared` if the formula says that it is one, and `listed` if that names its levels.
    """
    codes, levels = distinct(values)
    if not declared and levels:
        if isinstance(values.dtype, pd.CategoricalDtype):
            column_checks.check_value_labels(values, len(levels), name)
        many_texts = sum(isinstance(level, str) for level in levels) > FEW
        if values.dtype == object or many_texts:
            column_checks.check_not_numbers(codes, levels, name)
    if len(levels) > min(MAX_LEVELS, max(FEW, len(values) / 2)):
        raise DataError(
            f"{name!r} has {len(levels):,} different values in {len(values):,} rows, and would be "
            f"fitted as a category with a coefficient for each (the limit is {MAX_LEVELS:,}, or "
            "half the rows). If it is an ID, leave it out (as in 'y ~ . - id'); if it is a "
            "measurement, use it as a number, without C()."
        )
    check_spelling(levels, name)
    if not listed:
        check_placeholders(levels, name, "fitted as a level", strict=False)
    return _ordered(values, codes, levels)[1]


def check_compared(values: pd.Series, named: Collection[Any] = ()) -> None:
    """Check a text column that a term compares, as ``I(answer == 'yes')`` does.

    A placeholder that is `named` in the formula is one that the user knows of.
    """
    if values.dtype.kind == "O":
        name, levels = str(values.name), distinct(values)[1]
        check_spelling(levels, name)
        unnamed = [level for level in levels if level not in named]
        check_placeholders(unnamed, name, "compared like any other value", strict=True)


def sorted_levels(values: pd.Series) -> tuple[Array, tuple[Any, ...]]:
    """A plain column as codes, −1 where missing or blank, and its values in order."""
    return _ordered(values, *distinct(values.mask(is_missing(values))))


def group_codes(values: pd.Series, what: str) -> tuple[Array, tuple[Any, ...]]:
    """Clusters, strata or subgroups as codes, −1 where missing or blank, and their sorted names."""
    values = plain(values, copy=False)
    codes, groups = sorted_levels(values)
    if values.dtype.kind == "O":
        check_spelling(groups, what)
        check_placeholders(groups, what, "taken as one group", strict=False)
    elif values.dtype.kind == "f" and groups:
        ids = np.abs(groups)
        with np.errstate(over="ignore"):
            narrow = len(ids) > FEW and (ids.astype(np.float32) == ids).all()
        if ids.max() > (2**24 if narrow else EXACT_INTEGERS):
            warn(
                f"{what} holds floats as large as {ids.max():.0f}, too large to tell neighbouring "
                "IDs apart, so some groups may have merged. Read the column as text or as 'Int64'."
            )
    return codes, groups


def _distinct_labels(values: pd.Series, name: str, n_rows: int) -> tuple[Array, list[Any]]:
    """The codes and values of a label. IDs, measurements and stray spellings are refused."""
    head = distinct(values.iloc[:_ID_CHECK_ROWS])[1]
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
    check_spelling(labels, name, are_labels=True)
    check_placeholders(labels, name, "fitted as a class", strict=True, are_labels=True)
    return codes, labels


def is_measurement(classes: Sequence[Any]) -> bool:
    """Whether these are many numbers that do not run 0, 1, 2, ... as the codes of classes do."""
    if len(classes) <= _MANY_CLASSES or not all(isinstance(v, numbers.Real) for v in classes):
        return False
    counted = min(classes) in (0, 1) and all(label % 1 == 0 for label in classes)
    return not counted or len(classes) < (1 - _MAX_UNUSED_SHARE) * max(classes)


def _check_classes(classes: Sequence[Any], name: str, declared: bool) -> None:
    if not declared and is_measurement(classes):
        raise DataError(
            f"The response {name!r} holds {len(classes)} different numbers from {min(classes):g} "
            f"to {max(classes):g}, so it looks like an ID or a measurement. If they are class "
            "labels, list them in classes=; if not, cut it, as in 'I(y > 0) ~ x'."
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
    column_checks.warn_of_label_codes(labels, name)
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


def _warn_of_lone_classes(columns: list[pd.Series], used: list[list[Any]]) -> None:
    """Warn of a third class that only one label gives, as with 1/2 beside 0/1."""
    counts = Counter(itertools.chain(*used))
    if len(counts) <= 2 or all(values.dtype == "category" for values in columns):
        return
    for values, labels in zip(columns, used, strict=True):
        lone = [label for label in labels if counts[label] == 1]
        if lone and values.isin(lone).sum() >= _MIN_LONE_ROWS:
            warn(
                f"Only the label {values.name!r} ever says {listing(lone)}, which is fitted as a "
                "class of its own. If it means no answer, set it to missing; if that label is "
                f"coded differently, recode it.{column_checks.instead_of_classes(counts, lone)} "
                "If it is a class, list every class in classes=."
            )
            return


def _shared_order(columns: list[pd.Series], classes: list[Any]) -> list[Any]:
    """Sorted order if every categorical allows it, or else an order that keeps theirs."""
    rank = {label: position for position, label in enumerate(_sorted(classes))}
    categoricals = (values for values in columns if isinstance(values.dtype, pd.CategoricalDtype))
    orders = [[rank[v] for v in values.cat.categories if v in rank] for values in categoricals]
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
        used.append(labels)
    # 1, 1.0 and True are one class, named by an integer if there is one: gaps turn those to floats.
    spellings = list(itertools.chain(*used))
    spellings.sort(key=lambda value: (isinstance(value, float), isinstance(value, bool)))
    classes = list(dict.fromkeys(spellings))
    if any(type(label) is int for label in classes):
        whole = (isinstance(v, bool) or (isinstance(v, float) and v.is_integer()) for v in classes)
        classes = [int(v) if is_whole else v for v, is_whole in zip(classes, whole, strict=True)]
    name = " + ".join(str(values.name) for values in columns[:3])
    name += " + ..." if len(columns) > 3 else ""
    _distinct_labels(pd.Series(classes, dtype=object), name, len(codes))
    _check_classes(classes, name, any(values.dtype == "category" for values in columns))
    _check_one_coding(columns, used)
    if not column_checks.warn_of_label_codes(classes, name):
        _warn_of_lone_classes(columns, used)
    classes = _shared_order(columns, classes)
    position = {label: k for k, label in enumerate(classes)}
    for j, labels in enumerate(used):
        codes[:, j] = np.array([*map(position.get, labels), -1], dtype=np.int16)[codes[:, j]]
    return codes, tuple(classes)


def declared_labels(
    columns: list[pd.Series], classes: Collection[Any], truth: pd.Series | None
) -> tuple[Array, tuple[Any, ...], tuple[Any, ...]]:
    """The labels as codes, the given `classes`, and the other values, whose codes come last."""
    if not pd.api.types.is_list_like(classes, allow_sets=False) or len(classes) < 2:
        raise DataError(
            f"classes= must list two or more true classes, the reference first; got {classes!r}."
        )
    found = [distinct(values) for values in columns]
    values = _sorted(dict.fromkeys(label for _, labels in found for label in labels))
    check_limit("different labels", len(values), MAX_CLASSES, "Merge the stray answers into one.")
    true = () if truth is None else sorted_levels(truth)[1]
    values += [c for c in classes if match_label(c, values) is None and c in true]
    remedy = " Each class must be a value that some label or validated row takes."
    positions = [find_label(label, values, "classes=", remedy) for label in classes]
    if len(set(positions)) < len(positions):
        raise DataError(f"classes= names a class twice: {listing(classes)}.")
    values = [values[k] for k in dict.fromkeys([*positions, *range(len(values))])]
    codes = [np.array([*map(values.index, labels), -1], np.int16)[own] for own, labels in found]
    # A boolean column with gaps is read as floats, so True and False are taken from `classes`.
    named = [own if isinstance(own, bool) else v for own, v in zip(classes, values, strict=False)]
    return np.array(codes).T, tuple(named), tuple(values[len(classes) :])


def label_names(classes: Sequence[Any]) -> list[str]:
    """The labels as they appear in parameter names: 0.0 and 1.0 read as 0 and 1."""
    if all(isinstance(label, float) and canonical(label).is_integer() for label in classes):
        return [str(int(canonical(label))) for label in classes]
    return [str(label) for label in classes]


def match_label(label: Any, classes: Sequence[Any]) -> int | None:
    """The position of `label` among `classes`, by value or else by how it is written."""
    for position, candidate in enumerate(classes):
        if isinstance(candidate, str) == isinstance(label, str) and candidate == label:
            return position
    label = plain_value(label)
    for position, candidate in enumerate(map(plain_value, classes)):
        if str(candidate) == str(label):
            return position
        both = (label, candidate)
        if all(isinstance(v, numbers.Real) for v in both) and len(set(map(canonical, both))) == 1:
            return position
        text, number = (label, candidate) if isinstance(label, str) else (candidate, label)
        mixed = isinstance(text, str) and isinstance(number, numbers.Real)
        if mixed and pd.to_numeric(text, errors="coerce") == canonical(number):
            return position
    return None


def find_label(label: Any, classes: Sequence[Any], what: str, remedy: str = "") -> int:
    """The position of `label` among `classes`, or an error that lists them."""
    position = match_label(label, classes)
    if position is None:
        raise DataError(
            f"{what} has the unknown label {listing([label])}. "
            f"The classes are {listing(classes, MAX_CLASSES)}.{remedy}"
        )
    return position


def label_codes(values: pd.Series, classes: Sequence[Any], what: str, remedy: str = "") -> Array:
    """Positions among `classes` of a column of labels, and −1 where it is missing or blank."""
    values = plain(values, copy=False)
    codes, labels = distinct(values.mask(is_missing(values)))
    remedy = f" If it stands for an unknown class or for no answer, set it to missing.{remedy}"
    return np.array([find_label(label, classes, what, remedy) for label in labels] + [-1])[codes]


def by_class(values: Any, classes: Sequence[Any], what: str, rest: float) -> Array:
    """A dict or Series by label, or a sequence in class order, as an array."""
    values = as_pandas(values)
    if isinstance(values, pd.DataFrame) and len(values) == 1:
        values = values.iloc[0].to_dict()
    if isinstance(values, Mapping | pd.Series) and not is_unindexed(values):
        given = {find_label(label, classes, what): value for label, value in values.items()}
        if len(given) < len(values):
            raise ELNoiseError(f"{what} names a class twice. Give each class one value.")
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
