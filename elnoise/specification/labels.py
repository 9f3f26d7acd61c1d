"""The observed labels as codes: their classes, the values that are no class, and their groups."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError, listing, warn
from .._utils.limits import MAX_LABELS, check_limit
from .._utils.linalg import Array
from ..data import categories
from ..data.column_checks import FEW, codes_among
from ..likelihood.row_blocks import majority_vote

_ABSTENTION = re.compile(  # of a value's letters alone, in lower case
    r"(im|iam)?(un|not)(sure|certain|clear|known|decided|determined|defined|readable|interpretable)|"
    r"not(applicable|available|stated|done|tested)|no(answer|response|label|vote|result|idea)|"
    r"inconclusive|indeterminate|equivocal|ambiguous|invalid|refus(ed?|al)|declined?|"
    r"abst(ain|ained|ention)|skip(ped)?|missing|nonresponse|unlabell?ed|unk|i?dk|i?dono?tknow|"
    r"i?(cannot|cant|unableto)(tell|say|answer|(be)?determined?)|prefernotto(say|answer)"
)
# So many validated rows with a label, and no validated row of that class, is no accident.
_MIN_VALIDATED_ROWS = 5
_LABELS_TO_IDENTIFY = 3  # labels a row; with fewer, losing one changes what identifies the model


@dataclass(frozen=True)
class Labels:
    """Each row's labels, as positions among `classes + non_classes`."""

    response: str
    classes: tuple[Any, ...]
    non_classes: tuple[Any, ...]
    codes: Array  # with several labels, their majority vote
    raters: tuple[str, ...] = ()
    ratings: Array | None = None  # rows × `raters`, −1 where one is missing


def is_abstention(value: Any) -> bool:
    """Whether a value reads as "unsure", "no answer" or the like."""
    return bool(_ABSTENTION.fullmatch(re.sub(r"[\W_]+", "", str(value)).casefold()))


def _with_ratings(columns: list[pd.Series]) -> list[pd.Series]:
    """The labels that some row has, as a rater may have none in a subset."""
    is_empty = [len(columns) > 1 and bool(values.isna().all()) for values in columns]
    kept = [values for values, empty in zip(columns, is_empty, strict=True) if not empty]
    if len(kept) < min(len(columns), _LABELS_TO_IDENTIFY):
        names = [values.name for values, empty in zip(columns, is_empty, strict=True) if empty]
        warn(f"The label {listing(names)} is missing in all the rows used, and is left out.")
    return kept


def unused_scores(scores: Sequence[Any], truth: pd.Series | None) -> list[Any]:
    """Find the true scores that a numeric scale of three or more never gives as a label.

    A filler for unchecked rows, another coding and a code such as −1 or 99 are no such score.
    """
    if truth is None or truth.dtype.kind != "f" or not truth.hasnans or len(scores) < 3:
        return []
    true = set(truth.dropna().unique().tolist())
    if not set(scores) < true or np.ptp(np.diff(sorted(true))) > 0 or codes_among([*true]):
        return []
    return [int(v) if v.is_integer() else v for v in sorted(true - set(scores))]


def read_labels(
    columns: list[pd.Series], classes: Collection[Any] | None, truth: pd.Series | None
) -> Labels:
    """The labels. Without `classes`, each of their values is a class, and so are unused scores."""
    columns, is_found = _with_ratings(columns), classes is None
    names, others = tuple(str(values.name) for values in columns), tuple[Any, ...]()
    if classes is not None:
        ratings, classes, others = categories.declared_labels(columns, classes, truth)
    elif len(columns) > 1:
        ratings, classes = categories.shared_class_labels(columns)
    else:
        codes, classes = categories.class_labels(columns[0], names[0])
        ratings = codes[:, None]
    if is_found and (unused := unused_scores(classes, truth)):
        return read_labels(columns, sorted([*classes, *unused]), truth)
    is_unlabelled = (ratings < 0).all(axis=1)
    if len(columns) == 1:  # no answer is one more answer
        codes = np.where(is_unlabelled, len(classes + others), ratings[:, 0].astype(np.intp))
        others += (categories.NO_LABEL,) if is_unlabelled.any() else ()
        return Labels(names[0], classes, others, codes)
    codes = majority_vote(ratings, len(classes), len(others))
    codes[is_unlabelled] = len(classes + others)  # a stratum of their own, with no row in T
    return Labels(" + ".join(names), classes, others, codes, names, ratings)


def noise_groups(groups: pd.Series) -> tuple[Array, tuple[str, ...]]:
    """Each row's group of ``noise_by``, and the groups' names."""
    codes, names = categories.group_codes(groups, "noise_by")
    remedy = "Cut a number into a few groups, or use ELNoisyLogit's noise_formula=."
    if len(names) > max(FEW, len(codes) / 2):
        raise DataError(f"noise_by has {len(names):,} groups in {len(codes):,} rows. {remedy}")
    check_limit("groups in noise_by", len(names), MAX_LABELS, remedy)
    if len(names) < 2:
        raise DataError(f"noise_by has only one group, {listing(names)}. Leave it out.")
    return codes, tuple(categories.label_names(names))


def by_group(labels: Labels, groups: pd.Series) -> Labels:
    """One label as one for each group, missing in the other groups, so that each has its own T."""
    if labels.raters:
        raise DataError(
            "noise_by= is for one label. With several, split each into a column for each group, "
            "missing in the other groups' rows."
        )
    codes, raters = noise_groups(groups)
    ratings = np.where(codes[:, None] == np.arange(len(raters)), labels.codes[:, None], -1)
    return replace(labels, raters=raters, ratings=ratings.astype(np.int16))


def warn_of_non_classes(classes: tuple[Any, ...], validated: Array) -> None:
    """Warn of values that were taken as classes, but seem none. `validated` is observed × true."""
    reasons = {
        "reads as an abstention": np.array([*map(is_abstention, classes)]),
        "is the true class of no validated row": validated.sum(axis=1) >= _MIN_VALIDATED_ROWS,
    }
    for reason, is_suspect in reasons.items():
        suspects = [classes[k] for k in np.flatnonzero(is_suspect & ~validated.any(axis=0))]
        if suspects and len(rest := [label for label in classes if label not in suspects]) > 1:
            warn(
                f"The label's value {listing(suspects)} {reason}, but is fitted as a true class. "
                f"If it is only an answer, give classes=[{listing(rest, 20)}]; if it is a class, "
                "list it in classes= too."
            )
            return
