"""Columns that help to predict the true class. A gap in one drops no row."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError, listing
from .._utils.linalg import Array
from .._utils.types import Data, NewData
from ..data import frames
from .inputs import SampleInputs
from .readers import FormulaReader, as_matrix

Auxiliary = str | Sequence[str] | Data | NewData


def _model_table(inputs: SampleInputs) -> tuple[pd.DataFrame, Array]:
    """The model's data and the positions of its rows; a loaded model has only its covariates."""
    if inputs.source is not None:
        return inputs.source.frame, inputs.source.rows
    rows = inputs.kept_rows
    return pd.DataFrame(rows.columns, pd.RangeIndex(len(rows.labels))), np.arange(len(rows.labels))


def _given_table(inputs: SampleInputs, value: Auxiliary) -> pd.DataFrame:
    """Names, a table or an array, as a frame of the model's rows."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value):
        return pd.DataFrame({name: inputs.per_row(name, "auxiliary") for name in value})
    value = frames.as_pandas(value)
    if isinstance(value, pd.Series):
        columns = {value.name or "auxiliary": value}
    elif isinstance(value, pd.DataFrame | Mapping):
        columns = dict(value.items())
    elif np.ndim(value) in (1, 2):
        matrix = as_matrix(value)
        columns = dict(enumerate(matrix.reshape(len(matrix), -1).T))
    else:
        raise DataError(
            "auxiliary must be a formula such as '~ confidence + other_model', a list of column "
            f"names, or a table with one row for each row of the data; got {value!r:.60}."
        )
    return pd.DataFrame({str(k): inputs.per_row(v, "auxiliary") for k, v in columns.items()})


def _mode_imputed(values: pd.Series, is_missing: Array, used: Array) -> pd.Series:
    """A column with its commonest value in the gaps. Their indicator is a predictor too."""
    values, present = frames.plain(values), used[~is_missing[used]]
    codes = frames.distinct(values.take(present))[0]
    typical = present[np.argmax(codes == np.bincount(codes).argmax())]
    return frames.plain(values.take(np.where(is_missing, typical, np.arange(len(values)))))


def read_auxiliary(
    inputs: SampleInputs,
    value: Auxiliary | None,
    caller: Mapping[str, Any],
    raters: Sequence[str] = (),
) -> Array:
    """Columns × rows of the terms in `value`, and an indicator for each pattern of gaps."""
    rows = inputs.kept_rows
    if value is None or (isinstance(value, list | tuple) and not value):
        return np.empty((0, len(rows.labels)))
    if isinstance(value, str):
        (frame, used), formula = _model_table(inputs), value if "~" in value else f"~ {value}"
    else:
        frame, used, formula = _given_table(inputs, value), np.arange(len(rows.labels)), "~ ."
    assert rows.known is not None
    unvalidated, source = rows.known < 0, frames.Source(frame, used)

    # '.' must not bring in the validated classes, which would be known only where not needed.
    is_dot = isinstance(value, str) and "." in formula.replace("~", " ").split()
    skip = [inputs.spec.response, *raters] if is_dot else []
    if is_dot and unvalidated.any():
        skip += [name for name, v in frame.items() if frames.is_missing(v)[used][unvalidated].all()]
    reader = FormulaReader(formula, frame, caller, skip, with_response=False)
    gaps = {name: gap for name, gap in reader.gaps(source).items() if gap.any()}
    if useless := [name for name, gap in gaps.items() if gap[unvalidated].all()]:
        if unvalidated.any():
            raise DataError(
                f"The auxiliary column {listing(useless)} is missing in every row that is not "
                "validated, so it cannot help to predict their class. Leave it out."
            )
        return np.empty((0, len(used)))
    if gaps:
        frame = reader.frame.copy(deep=False)
        for name in gaps:
            values = frames.column(frame, name)
            frame[name] = _mode_imputed(values, frames.is_missing(values), used).array
        reader = FormulaReader(formula, frame, caller, skip, with_response=False)
    defined = np.ones(len(used), dtype=bool)
    for gap in reader.evaluate(source).values():
        defined &= ~gap
    if not defined.any():
        raise DataError(f"The terms of auxiliary={formula!r} are undefined in every row.")
    design = reader.learn(defined)[1]()
    if defined.all():
        return np.vstack([design.T, *gaps.values()])
    columns = np.repeat(design.mean(axis=0)[:, None], len(used), axis=1)
    columns[:, defined] = design.T
    return np.vstack([columns, *gaps.values(), ~defined])
