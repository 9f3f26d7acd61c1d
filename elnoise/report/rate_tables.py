"""The noise rates in a summary: as a list, as a matrix, or with several labels side by side."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._utils.linalg import Array
from ..inference.estimates import FIXED, ON_BOUND
from ..specification.spec import Layout, Spec
from ..specification.words import SYMBOLS, described, rate_words, symbols
from .journal import NOTATION
from .tables import Table, headed, trimmed

_MAX_LISTED = 4  # classes for which every cell gets a line
_MAX_IN_MATRIX = 20  # classes whose matrix is still worth reading
_CONFUSIONS = 10  # the largest error rates, which are listed when not all can be
_MAX_LINES = 32  # of one table, so that it fits on a page


@dataclass(frozen=True)
class Rates:
    """T's table by cell, each cell's state, and each label's accuracy."""

    frame: pd.DataFrame
    state: Array  # answers × true
    accuracy: pd.DataFrame  # by label and class: sensitivity, specificity and predictive values


def _with_states(rates: Rates) -> pd.DataFrame:
    state, frame = rates.state.ravel(), rates.frame
    if "std_err" in frame:
        frame = frame.assign(std_err=frame["std_err"].where(state != FIXED))
    marks = np.select([state == FIXED, state == ON_BOUND], ["fixed", "on bound"], "")
    return frame.assign(**{"": marks}) if (marks != "").any() else frame


def _by_role(layout: Layout, frame: pd.DataFrame) -> pd.DataFrame:
    """Name the rates of two classes as epidemiologists do: sensitivity, specificity and so on."""
    words = list(rate_words(layout).items())[2 * bool(layout.raters) :]
    words += [(cell, "") for cell in range(4, 2 * layout.n_values)]  # values that are no class
    first = 2 * layout.n_values * np.arange(layout.n_labels)
    frame = frame.iloc[np.add.outer(first, [cell for cell, _ in words]).ravel()]
    pairs = zip(frame.index, words * layout.n_labels, strict=True)
    names = {name: f"{name} {word}".strip() for name, (_, word) in pairs}
    frame = frame.rename(names)
    frame.attrs[SYMBOLS] = {names[name]: own for name, own in symbols(layout, names).items()}
    return frame


def _accuracy_table(spec: Spec, rates: Rates, full: bool) -> tuple[Table, list[str]]:
    layout = spec.layout
    names = dict(zip(layout.classes, layout.labels, strict=True))
    frame = rates.accuracy.rename(index=names, level=1)
    subject = "Each label's accuracy"
    if layout.noise_by is not None:
        subject = "The label's accuracy in each group"
    caption = f"{subject}, for each class against the rest"
    if layout.n_classes == 2:
        frame = frame.iloc[layout.others[0] :: 2].droplevel(1)
        caption = f"{subject}, with {layout.labels[layout.others[0]]} as positive"
    what = "lines on the labels' accuracy"
    frame, notes = trimmed(frame, _MAX_LINES, full, what, "label_accuracy()")
    return Table(caption, frame), notes


def rate_tables(
    spec: Spec, rates: Rates, alpha: float, full: bool
) -> tuple[list[Table], list[str]]:
    """The tables of T, and notes on what they leave out."""
    layout, n_classes, frame = spec.layout, spec.layout.n_classes, _with_states(rates)
    caption = f"{'Mean noise' if layout.noise.varies else 'Noise'} rates{NOTATION}"
    tables: list[Table] = []
    notes: list[str] = []
    if layout.raters:
        side_by_side, notes = _accuracy_table(spec, rates, full)
        tables.append(side_by_side)
    if n_classes == 2:
        frame = _by_role(layout, frame)
        caption += f", with {layout.labels[layout.others[0]]} as positive"
    elif full or layout.n_cells <= max(_MAX_LISTED**2, _MAX_LINES * bool(layout.raters)):
        cells = layout.by_label(np.arange(layout.n_cells).reshape(-1, n_classes))
        frame = frame.iloc[cells.swapaxes(1, 2).ravel()]  # by label, and then by true class
    else:
        matrix = frame["estimate"].to_numpy().reshape(-1, n_classes)
        if len(matrix) <= _MAX_IN_MATRIX and not layout.raters:
            whole = pd.DataFrame(matrix, layout.value_names, pd.Index(layout.labels, name="true"))
            caption = "Noise rates: observed label (rows) by true class (columns)"
            tables.append(Table(caption, whole, verbatim=True))
        # By rate times rows, or a label with two ratings would lead the list.
        rated = layout.by_label(spec.answer_totals).sum(axis=1).repeat(layout.n_values * n_classes)
        size = np.where(layout.is_error.ravel(), matrix.ravel() * rated, -1.0)
        frame = frame.iloc[np.argsort(-size, kind="stable")[: min(_CONFUSIONS, (size > 0).sum())]]
        caption = f"The largest confusions{NOTATION}"
        notes += [] if len(frame) else ["Every noise rate is 0."]
        notes.append("For all the rates use transition_matrix or summary(full=True).")
    frame, left_out = trimmed(frame, _MAX_LINES, full, "rates", "summary_frame('transition')")
    if len(frame):
        frame = headed(frame, alpha)
        tables.append(Table(caption, frame if n_classes == 2 else described(frame, layout)))
    return tables, notes + left_out
