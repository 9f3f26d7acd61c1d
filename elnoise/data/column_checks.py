"""Checks for misread columns: numbers held as text, stray spellings, and missing-value codes."""

import numbers
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError, listing, warn
from .._utils.linalg import Array

FEW = 10  # this many different codes or dates can pass for a category
_MAX_VALUES_READ = 2000  # different values enough to tell what a text column holds
_NUMERIC_SHARE = 0.9  # a text column is numeric if this share of its rows read as numbers
_SIGNIFICANT_DIGITS = 12  # fractions that agree to this many digits differ only by rounding error
_ZERO_TOLERANCE = 1e-15  # as a label, anything smaller is rounding error on 0
_KAPPA_CRITICAL_Z = 3.0  # standard errors of Cohen's kappa: a one-sided test at 1 in 700
_MIN_ROWS_FOR_KAPPA = 200  # with fewer, a weak label could miss that margin too
_MAX_FLAGGED_SHARE = 0.45  # a flag marks a minority of the rows, since checking them is costly
_REVERSED_KAPPA = 0.2  # a kappa below minus this is more than a useless label would give

_PLACEHOLDER = re.compile(r"\?+|\.+|\.[a-z_]|nan|nat|<na>|null|#n/a|#null!|#value!|#div/0!|\\n")
_OFTEN_PLACEHOLDER = re.compile(r"na|n/a|n\.a\.|[-\u2013\u2014]+")
_NUMBER = re.compile(
    r"\s*[-+−\u2013(]?\s*[$€£]?\s*[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[-%$€£)]?\s*", re.I
)
_WITH_UNIT = re.compile(r"\s*-?\d[\d.,]*\s*[^\W\d][^\d]{0,7}")
_DATE = re.compile(r"\s*\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T].*)?")
_THOUSANDS = re.compile(r"\D*[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?\D*")
# Punctuation that adds nothing to a word: "Yes.", "**Yes**", "non-smoker". That of A+, A*, C#, <5
# and 1-2 is part of the value.
_INVISIBLE = re.compile("[\0\u00ad\u200b-\u200f\u2060\ufeff]")
_STOPS = ".,;:!?\u3002"
_QUOTES = "\"'`*_\u2018\u2019\u201c\u201d\u201e«»"
_QUOTED = re.compile(rf"^[{_QUOTES}(\[]+ ?(\w.*?) ?[{_QUOTES})\]]+[{_STOPS}]*$")
_CLOSING = re.compile(rf"(?<=[^{_STOPS} ])[{_STOPS} \"]+$")
_BETWEEN_LETTERS = re.compile(r"(?<=[^\W\d_])[-_ .'\u2010-\u2014\u2019]+(?=[^\W\d_])")
# What keeps a number from parsing, and the remedy; a comma is treated apart.
_REMEDIES = {
    "−": "replace its Unicode minus with .str.replace('−', '-')",
    "\u2013": "replace its dash with a minus sign",
    "(": "write the bracketed values as negative numbers",
    "%": "remove the sign with .str.rstrip('%')",
    **dict.fromkeys("$€£", "remove the currency sign"),
}

# Codes for "missing": 7, 8, 9, 77, 88, 96 to 99, 999, 999.9 and the like, and the largest integers.
_CODE = re.compile(
    r"-[1-9]|-?([7-9]|6{3,}|7{2,}|8{2,}|9+[6-9]|9{2,}\.9+|3276[78]|65535|214748364[78])"
)
# Codes for "ignore" among class labels only: PyTorch's, and the ends of a byte.
_LABEL_CODES = (-100, -128, 127, 255)
_MAX_CODES = 8  # at one end of a column
# A code is far from the other values when the gap to them is this multiple of their range.
_GAP_RATIO_SINGLE = 2.0  # in a single row, which a long tail could give
_GAP_RATIO_REPEATED = 0.5  # in several rows, which a long tail would seldom give
_GAP_RATIO_NEGATIVE = 0.2  # repeated, below values that are never negative
_MIN_GAP = 3  # so that -1, 0, 1 and 5, 6, 8 are plain numbers


def canonical(value: Any) -> Any:
    """A value without its case, spacing and punctuation, and with numbers written in one way."""
    if isinstance(value, float) and not value.is_integer():
        return 0.0 if abs(value) < _ZERO_TOLERANCE else float(f"{value:.{_SIGNIFICANT_DIGITS}g}")
    if not isinstance(value, str):
        return value
    text = " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", value)).split()).casefold()
    if not text.isalnum():
        text = _BETWEEN_LETTERS.sub("", _CLOSING.sub("", _QUOTED.sub(r"\1", text)))
    return float(text) if re.fullmatch(r"-?(0|[1-9]\d{0,11})(\.0+)?", text) else text


def instead_of_classes(labels: Collection[Any], others: Collection[Any]) -> str:
    """A sentence on how to fit `others` as answers that are no class, if two classes remain."""
    rest = sorted((label for label in labels if label not in others), key=str)
    if len(rest) < 2:
        return ""
    return f" To fit it as an answer that is no true class, give classes=[{listing(rest, 20)}]."


def check_spelling(levels: Sequence[Any], name: str, are_labels: bool = False) -> None:
    """Refuse two levels that are one value written in two ways."""
    seen: dict[Any, Any] = {}
    for level in levels:
        first = seen.setdefault(canonical(level), level)
        if first is level:
            continue
        if isinstance(first, float) and isinstance(level, float):
            raise DataError(
                f"Column {name!r} holds both {first!r} and {level!r}, which differ only by "
                "rounding error, and would count as two categories. Use .round(10) on it."
            )
        clean, odd = sorted((first, level), key=lambda value: len(str(value).encode()))
        raise DataError(
            f"Column {name!r} holds both {first!r} and {level!r}, which differ only in case, "
            "spaces, punctuation or type, and would count as two categories. If they are one, "
            f"clean the column, as with .replace({{{odd!r}: {clean!r}}}) or "
            ".astype('string').str.strip(' .').str.lower(); if not, rename one."
            + (" To keep the odd one as an answer, list the others in classes=." * are_labels)
        )


def _matching(pattern: re.Pattern[str], levels: Collection[Any]) -> list[str]:
    return [v for v in levels if isinstance(v, str) and pattern.fullmatch(v.strip().casefold())]


def _possible_placeholders(levels: Collection[Any]) -> list[str]:
    """Values that often mean missing, unless they resemble the other levels."""
    possible = _matching(_OFTEN_PLACEHOLDER, levels)
    others = [str(level) for level in levels if level not in possible and level != "None"]
    if all(re.fullmatch("[A-Z]{2,5}", text) for text in others):  # NA, EU and APAC
        possible = [text for text in possible if text != "NA"]
    if any("+" in text for text in others):  # -, + and ++
        possible = [text for text in possible if text.strip("-")]
    if "None" in levels and not any(text[:1].isupper() for text in others):  # from astype(str)
        possible.append("None")
    return possible


def check_placeholders(
    levels: Collection[Any], name: str, consequence: str, strict: bool, are_labels: bool = False
) -> None:
    """Refuse text that stands for a missing value. Unless `strict`, 'NA' and such only warn."""
    certain, possible = _matching(_PLACEHOLDER, levels), _possible_placeholders(levels)
    certain += [text for text in possible if strict and text.strip("-") and text != "None"]
    if stray := certain or (possible if len(levels) > 2 else []):
        message = (
            f"Column {name!r} holds {listing(stray)}, which would be {consequence}. If it means "
            f"missing, read the file with na_values={stray!r}, or use .replace({stray!r}, None); "
            f"if not, rename it.{instead_of_classes(levels, stray) * are_labels}"
        )
        if certain:
            raise DataError(message)
        warn(message)


def _remedy(numerals: list[str]) -> tuple[str, str]:
    """An example of a numeral that does not parse, and the remedy for it."""
    failing = [text for text in numerals if pd.isna(pd.to_numeric(text, errors="coerce"))]
    for mark, remedy in _REMEDIES.items():
        for text in failing:
            if mark in text:
                return text, f"{remedy}, then use pandas.to_numeric"
    with_comma = [text for text in failing if "," in text]
    for text in with_comma:
        if not _THOUSANDS.fullmatch(text):
            grouped = any(re.search(r"\.\d{3}", numeral) for numeral in numerals)
            options = "decimal=',' and thousands='.'" if grouped else "decimal=','"
            return text, f"read the file with {options}"
    if with_comma:
        return with_comma[0], "read the file with thousands=','"
    if failing:
        return failing[0], "remove any units and separators, then use pandas.to_numeric"
    return numerals[0], "convert it with pandas.to_numeric"


def check_not_numbers(codes: Array, levels: list[Any], name: str) -> None:
    """Refuse text that holds dates or numbers, unless it is a few whole-number codes."""
    sample = [str(value) for value in levels[:_MAX_VALUES_READ]]
    dates = [text for text in sample if _DATE.fullmatch(text)]
    if len(dates) > FEW:
        raise DataError(
            f"Column {name!r} holds dates such as {dates[0]!r}, and would be fitted as a category "
            "with a coefficient for each. Convert it to days since a fixed date, or wrap it in C()."
        )
    numeric = np.array([bool(_NUMBER.fullmatch(text)) for text in sample])
    with_unit = np.array([bool(_WITH_UNIT.fullmatch(text)) for text in sample])
    numeric |= with_unit & (with_unit.sum() > FEW)
    numerals = [text for text, is_number in zip(sample, numeric, strict=True) if is_number]
    words = [text for text, is_number in zip(sample, numeric, strict=True) if not is_number]
    stray = _matching(_PLACEHOLDER, words) + _matching(_OFTEN_PLACEHOLDER, words)
    counts = np.bincount(codes[codes >= 0])[: len(sample)]
    mostly = counts[numeric].sum() >= _NUMERIC_SHARE * counts.sum() or len(words) == len(stray)
    if len(numerals) <= FEW and not (numerals and mostly):
        return
    if all(text.strip().isdigit() for text in numerals) and len(levels) <= FEW and not stray:
        return
    example, remedy = _remedy(numerals)
    if words:
        remedy = f"it also holds {listing(words, 3)}: read the file with those as na_values"
    raise DataError(
        f"Column {name!r} holds text, with {len(levels):,} different values such as {example!r}, "
        f"so it would be fitted as a category. If it is numeric, {remedy}. If it is a category, "
        "wrap it in C()."
    )


def check_value_labels(values: pd.Series, n_levels: int, name: str) -> None:
    """A number with value labels arrives from Stata and SPSS as a categorical."""
    categories = values.cat.categories
    words = [level for level in categories if isinstance(level, str)]
    n_numbers = sum(isinstance(level, numbers.Real) for level in categories)
    remedy = (
        "If it is numeric, read the file with convert_categoricals=False, and set any codes for "
        "missing values to NaN. If it is a category, wrap it in C()."
    )
    if words and n_numbers > FEW:
        raise DataError(
            f"Column {name!r} holds numbers and also the value labels {listing(words, 3)}, so it "
            f"would be fitted as a category of {n_levels:,} levels. {remedy}"
        )
    # Where no labelled value occurs, read_stata still gives it an order, and read_spss floats.
    from_file = values.cat.ordered or categories.dtype.kind == "f"
    if from_file and min(n_numbers, n_levels) > 2 * FEW:
        warn(f"Column {name!r} is fitted as a category of {n_levels:,} numbers. {remedy}")


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}" if value % 1 else f"{value:.0f}"))


def _is_far(code: float, repeated: bool, others: Array) -> bool:
    low, high = float(others.min()), float(others.max())
    gap, spread = max(code - high, low - code), high - low
    if gap < _MIN_GAP or not spread:
        return False
    if 0 < code < 10:  # only after answers 1, 2, 3, ...: doses of 1, 3 and 9 are real
        answers = np.unique(others)
        return repeated and gap >= spread and bool((np.diff(answers) == 1).all())
    if not repeated:
        return gap >= _GAP_RATIO_SINGLE * spread
    return gap >= (_GAP_RATIO_NEGATIVE if code < 0 <= low else _GAP_RATIO_REPEATED) * spread


def _outlying_codes(values: Array, extreme: np.ufunc) -> tuple[list[float], Array]:
    """The codes at one end of `values` that stand far from the rest, and the rest."""
    codes: list[float] = []
    others, repeated = values, False
    while len(codes) < _MAX_CODES and _is_code(code := float(extreme.reduce(others))):
        codes.append(code)
        at_code = others == code
        repeated |= at_code.sum() > 1
        others = others[~at_code & ~np.isnan(others)]
        if not len(others):
            break
        if _is_far(code, repeated, others):
            return codes, others
    return [], values


def warn_of_codes(values: Array, name: Any, handled: Collection[float] = ()) -> None:
    """Warn of the usual codes for a missing value, where they stand far from the other values."""
    if not len(values) or values.dtype.kind not in "fiu":
        return
    above, others = _outlying_codes(values, np.fmax)
    below, others = _outlying_codes(others, np.fmin)
    if codes := sorted(code for code in below + above if abs(code) not in handled):
        shown = ", ".join(f"{code:.10g}" for code in codes)
        warn(
            f"Column {name!r} holds {shown} in {int(np.isin(values, codes).sum()):,} rows, far "
            f"from its other values ({others.min():.4g} to {others.max():.4g}), as a code for "
            f"missing does. It is used as it stands. If it means missing, use "
            f".replace([{shown}], np.nan)."
        )


def codes_among(labels: Sequence[Any]) -> list[Any]:
    """The labels that look like codes for no answer: far from the rest, negative, or among words.

    A scale that runs evenly from −2 or less to the same above 0 has none.
    """
    values = {label: v for label in labels if isinstance(v := canonical(label), numbers.Real)}
    ordered = np.sort(np.array(list(values.values()), dtype=float))
    if len(labels) - len(values) > 1 and all(map(_is_code, ordered)):
        return list(values)
    if not values:
        return []
    above, rest = _outlying_codes(np.repeat(ordered, 2), np.fmax)  # rare or not, it is no class
    below, rest = _outlying_codes(rest, np.fmin)
    rest = np.unique(rest)
    is_scale = rest[0] < -1 and np.allclose(rest, np.linspace(rest[0], -rest[0], len(rest)))
    if not is_scale and (rest >= 0).sum() > 1:
        below += [value for value in rest[rest < 0] if _is_code(value)]
    if len(small := ordered[np.abs(ordered) < FEW]) > 1:
        large = np.setdiff1d(ordered, small)
        above += list(large) if np.isin(large, _LABEL_CODES).all() else []
    return [label for label, value in values.items() if value in below + above]


def warn_of_label_codes(labels: Sequence[Any], name: str, remedy: str = "") -> bool:
    """Warn of a code such as −1 or 9 beside two or more classes, and say whether there was one."""
    codes = codes_among(labels) if len(labels) > 2 else []
    if codes:
        listed = (
            f"{instead_of_classes(labels, codes)} If it is a class, list every class in classes=."
        )
        warn(
            f"Column {name!r} holds {listing(codes)}, a usual code for no answer, which is fitted "
            f"as a true class. If it means missing, use .replace([{listing(codes)}], np.nan), in "
            f"any validated column too.{remedy or listed}"
        )
    return bool(codes)


def warn_of_swap(is_unlabelled: Array, is_validated: Array, name: Any) -> None:
    """Warn if most rows have a validated value and no label, as when the two are exchanged."""
    if (share := (is_unlabelled & is_validated).mean()) > 0.5:
        warn(
            f"In {share:.0%} of rows {name!r} is missing and its validated value is not, so the "
            "two columns may be exchanged, and then nothing is corrected. The formula takes the "
            "misclassified column, and validated= the true values."
        )


def warn_of_unrelated_truth(table: Array, is_all: bool) -> None:
    """Warn if the validated column seems reversed, or only to mark the rows that were checked.

    `table` is observed × true, and `is_all` says that the column has no gap.
    """
    if not (total := table.sum()):
        return
    observed, true = table.sum(axis=1) / total, table.sum(axis=0) / total
    agreement, chance = np.trace(table) / total, observed @ true
    # Cohen's kappa is (agreement − chance) / (1 − chance); this is its numerator's null variance.
    variance = (chance + chance**2 - (observed * true) @ (observed + true)) / total
    margin = _KAPPA_CRITICAL_Z * np.sqrt(max(variance, 0.0))
    agrees = f"agrees with the label in {agreement:.0%} of rows, where chance gives {chance:.0%}"
    could_be_flag = is_all and total >= _MIN_ROWS_FOR_KAPPA and np.count_nonzero(true) == 2
    if could_be_flag and true.min() < _MAX_FLAGGED_SHARE and agreement < chance + margin:
        warn(
            f"validated= has no gap, and {agrees}. It must hold the true class, in the label's "
            "coding, and be missing elsewhere. If this column only marks the rows that were "
            "checked, pass data[truth].where(data[mark] == 1)."
        )
    elif agreement < chance - max(margin, _REVERSED_KAPPA * (1 - chance)):
        warn(f"validated= {agrees}. Check that both are coded the same way.")
