"""The model's symbols in words: "sensitivity" for ``T[1|1]``, and so on.

A name's spelling cannot say what it is: ``w[a]`` may be a class proportion, or a level of a
covariate named w. So the code that builds a table records what its symbols mean, with `described`.
"""

import re
from collections.abc import Hashable, Iterable
from typing import TypeAlias, TypeVar

import pandas as pd

from .._utils.errors import warn
from .spec import Layout

Frame = TypeVar("Frame", bound=pd.DataFrame)
# A symbol in words, as pieces to join. Every second one is a name that the user may replace.
Words: TypeAlias = tuple[str, ...]
SYMBOLS = "symbols"  # in a frame's attrs: the `Words` for those of its labels that are symbols
INTERVAL = "interval"  # in a frame's attrs: the kind of interval in its columns lower and upper
RATE_WORDS = ("false positive", "false negative", "sensitivity", "specificity")
_NEGATIVE = r"controls?|healthy|normal|well|benign|ham|absent|false|neg(ative)?|(no[nt]?|never)\b.*"
_PLAIN_CODINGS = r"(0|-1|n|f)\|(1|y|t)|.*\|(yes|true|pos(itive)?|present)"  # as negative|positive


def rate_words(layout: Layout) -> dict[int, str]:
    """With two classes, the cells' usual names, by position in one label's T."""
    if layout.n_classes != 2:
        return {}
    negative, positive = layout.reference, 1 - layout.reference
    cells = (2 * positive + negative, 2 * negative + positive, 3 * positive, 3 * negative)
    return dict(zip(cells, RATE_WORDS, strict=True))


def check_positive_class(layout: Layout) -> None:
    """Warn if the positive class is named like "control", or is so only by its sort order."""
    negative, positive = layout.labels[layout.reference], layout.labels[1 - layout.reference]
    is_plain, is_reversed = (
        re.fullmatch(f"{_NEGATIVE}|(un|non){re.escape(other)}", name.replace("_", " "), re.I)
        for name, other in ((negative, positive), (positive, negative))
    )
    is_plain = is_plain or re.fullmatch(_PLAIN_CODINGS, f"{negative}|{positive}", re.I)
    if is_reversed or not (is_plain or layout.is_reference_chosen):
        warn(
            f"Sensitivity and specificity take {positive!r} as the positive class, because "
            f"{negative!r} is the reference. If {negative!r} is positive, give the model "
            f"reference={positive!r}. If not, give it reference={negative!r}, or name the rates as "
            f"in 'T[{positive}|{positive}]'."
        )


def _rate(layout: Layout, answer: int, true: int, by_role: bool) -> str:
    """A cell of T in words, without its label's name."""
    value = answer % layout.n_values
    word = rate_words(layout).get(value * layout.n_classes + true) if by_role else None
    if word is None:
        return f"Labelled {layout.value_names[value]} when truly {layout.labels[true]}"
    return word.capitalize() + (" rate" if value != true else "")


def share_words(label: str) -> Words:
    """What a journal would call a class's w."""
    return (f"Proportion of class {label}",)


def variable_words(layout: Layout, variable: int, by_role: bool = True) -> Words | None:
    """What a journal would call a parameter, a cell of T or a class proportion."""
    if variable < layout.n_coef:
        equation, column = divmod(variable, len(layout.design.names))
        of_class = f", class {layout.labels[layout.others[equation]]}"
        return ("", layout.design.names[column], of_class) if layout.n_classes > 2 else None
    if variable < layout.n_params:  # a noise formula's, since constant rates are named as cells
        assert layout.noise_design is not None
        cell, column = divmod(variable - layout.n_coef, len(layout.noise_design.names))
        answer, true = layout.noise.cells[cell]
        return f"{_rate(layout, answer, true, by_role)}: ", layout.noise_design.names[column]
    answer, true = divmod(variable - layout.n_params, layout.n_classes)
    if variable >= layout.n_params + layout.n_cells:
        return share_words(layout.labels[true])
    rate = _rate(layout, answer, true, by_role)
    if not layout.raters:
        return (rate,)
    group = () if layout.noise_by is None else (layout.noise_by, " = ")
    return f"{rate} (", *group, layout.raters[answer // layout.n_values], ")"


def symbols(layout: Layout, labels: Iterable[Hashable], by_role: bool = True) -> dict[str, Words]:
    """The words for those of `labels` that are the model's symbols."""
    known = layout.variable_names
    words = {str(x): variable_words(layout, known[str(x)], by_role) for x in labels if x in known}
    return {label: own for label, own in words.items() if own is not None}


def at_level(frame: Frame, alpha: float) -> Frame:
    """`frame`, with the confidence level of its columns lower and upper recorded."""
    frame.attrs[INTERVAL] = f"{100 - 100 * alpha:.10g}% CI"
    return frame


def described(frame: Frame, layout: Layout) -> Frame:
    """`frame`, whose rows are named as the model's parameters, with their meanings recorded."""
    frame.attrs[SYMBOLS] = symbols(layout, frame.index)
    return frame
