"""Reading a `NoisyGLM`: its design under each class, and the inputs of its outcome model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError, check_choice, listing
from .._utils.limits import MAX_CELLS, MAX_DENSE_PARAMETERS, check_limit
from .._utils.linalg import Array
from ..data import frames
from ..data.categories import class_labels, label_codes
from ..data.column_checks import warn_of_codes
from ..data.dtypes import first_text
from ..data.frames import Source
from ..formula.design_info import DesignInfo, matrix_design_info
from ..likelihood.whitening import find_basis
from ..specification.inputs import (
    Options,
    combined_weights,
    complete_rows,
    read_weights,
    tallies,
    usable_rows,
)
from ..specification.readers import FormulaReader
from ..specification.spec import Rows
from .augmented import RESPONSE, Copies, Regression
from .families.glm import Family
from .misclassified import Joint, Misclassified, read_misclassified
from .sample import Labelled, LabelSpec
from .validated.covariates import class_covariates


@dataclass(frozen=True)
class GLMSpec:
    """Everything about a regression that holds no row of the data. It is saved."""

    formula: str
    design: DesignInfo
    family: Family
    response: str
    outcome: str  # the response and, if it has two text values, the one that counts as 1
    classes: dict[Any, tuple[Any, ...]]  # of each misclassified column
    non_classes: tuple[Any, ...]  # the labels' other values
    joint: Joint
    offsets: dict[str, str | None]  # "offset" and "exposure" if given, with their columns' names
    to_user: Array  # the matrix from the solver's preconditioned coefficients to the user's
    unbalanced: Array  # the design's columns that the outcome model leaves out


@dataclass(frozen=True)
class GLMInputs:
    """A regression's data, read and checked."""

    spec: GLMSpec
    copies: Copies | None
    labelled: Labelled  # its design is the outcome model's covariates

    @property
    def state(self) -> dict[str, Any]:
        """What is saved."""
        labelled = {"spec": self.labelled.spec, "rows": self.labelled.rows}
        return {"spec": self.spec, "copies": self.copies, "of_class": labelled}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> GLMInputs:
        """The inverse of `state`."""
        return cls(state["spec"], state["copies"], Labelled(**state["of_class"]))

    @property
    def kept_copies(self) -> Copies:
        """The copies, for work that cannot do without the rows."""
        self.labelled.kept_rows  # noqa: B018 - refuses if they were removed
        assert self.copies is not None
        return self.copies


def read_offsets(source: Source, given: Mapping[str, Any]) -> Array:
    """offset + log(exposure) for the rows in use; NaN where either is missing."""
    total = np.zeros(len(source.rows))
    for name, value in given.items():
        is_number = isinstance(value, int | float | np.number)
        values = np.array(value) if is_number else frames.numbers(source.values(value, name), name)
        if np.isinf(values).any() or (name == "exposure" and (values <= 0).any()):
            needed = "positive and finite" if name == "exposure" else "finite"
            raise DataError(f"{name} must be {needed}. Correct those rows, or leave them out.")
        total += np.log(values) if name == "exposure" else values
    return total


@dataclass(frozen=True)
class _Arguments:
    """The arguments of a model, which are read again whenever rows drop out."""

    formula: str
    validated: Any
    offsets: Mapping[str, Any]
    options: Options
    skip: list[Any]
    caller: Mapping[str, Any]

    def reader(self, source: Source, columns: list[Misclassified]) -> FormulaReader:
        """A reader of the data, with each misclassified column set to its best known class."""
        frame = source.frame.copy(deep=False)
        for column in columns:
            codes = np.zeros(len(frame), dtype=int)
            codes[source.rows] = column.best_known
            frame[column.name] = column.column(codes).array
        reader = FormulaReader(self.formula, frame, self.caller, self.skip, with_response=True)
        if unused := [column.name for column in columns if not reader.reads(column.name)]:
            raise DataError(
                f"validated= names {listing(unused)}, which the formula does not use. Write the "
                "misclassified column in the formula, and give validated={that column: its true "
                "values}."
            )
        return reader

    def usable(self, source: Source) -> tuple[FormulaReader, Source, list[Misclassified], Array]:
        """Read the usable rows. The counts are of all dropped rows, and of those with no label."""
        dropped, missing, reader = np.zeros(2, dtype=int), self.options.missing, None
        classes: list[list[Any]] = []
        while True:  # dropping rows can remove a class, which changes the terms' values
            columns = read_misclassified(self.validated, source)
            classes, before = [column.classes.tolist() for column in columns], classes
            if reader is not None and classes == before:
                return reader, source, columns, dropped
            gaps = {" and ".join(self.offsets): np.isnan(read_offsets(source, self.offsets))}
            for column in columns:  # where such rows were validated, no answer is one more answer
                if missing == "raise" or (column.known[column.is_unlabelled] < 0).all():
                    gaps[column.name] = column.is_unlabelled
                    dropped[1] += column.is_unlabelled.sum()
            keep, reader = complete_rows(gaps, len(source.rows), missing), None
            n_dropped = int((~keep).sum())
            if keep.all():
                reader, weights = self.reader(source, columns), read_weights(source, self.options)
                keep, defined, n_dropped = usable_rows([reader], source, weights, self.options)
                keep[keep] = defined
                if keep.all():
                    return reader, source, columns, dropped
                reader.restrict(defined)
            dropped[0] += n_dropped
            source = source.keep(keep)


def _response_levels(response: pd.Series, family: Family) -> tuple[Any, ...] | None:
    """The two values of a response that is not numbers; the second counts as 1."""
    if response.dtype.kind in "fiub":
        return None
    levels = frames.distinct(response)[1]
    if len(levels) != 2:
        raise DataError(
            f"The response {response.name!r} has {len(levels):,} different values, such as "
            f"{first_text(response)!r}, and must be numbers or two classes. Convert it with "
            "pandas.to_numeric, or choose one class, as in "
            f"'I(y == {levels[0]!r}) ~ x'. For a multinomial logit use ELNoisyLogit."
        )
    return class_labels(response, str(response.name))[1]


def _copies(
    reader: FormulaReader,
    design: DesignInfo,
    columns: list[Misclassified],
    joint: Joint,
    levels: tuple[Any, ...] | None,
    offset: Array,
) -> Copies:
    """Evaluate the formula under each combination of classes."""
    n_rows, width = len(offset), len(design.names)

    def table(codes: Array) -> Array:
        given = zip(columns, codes, strict=True)
        values = {column.name: column.column(np.full(n_rows, k)) for column, k in given}
        matrix, response = reader.with_columns(design, values)
        y = response if levels is None else label_codes(response, levels, "The response")
        own = offset + matrix[:, -1] if design.has_offset else offset
        table = np.vstack([matrix.T[:width], own, np.asarray(y, dtype=float)])
        if not np.isfinite(table).all() or (levels is not None and y.min() < 0):
            classes = listing([column.iloc[0] for column in values.values()])
            raise DataError(
                f"The formula is undefined where {listing(values)} is {classes}. Any row could "
                "be of any class, so each term needs a value for them all."
            )
        return table

    first, changes = table(joint.codes[0]), [dict[int, Array]()]
    for own in map(table, joint.codes[1 : joint.n_copies]):
        changes.append({int(j): own[j].copy() for j in np.flatnonzero((own != first).any(axis=1))})
    if not (varying := sorted(set().union(*changes))):
        names = listing([column.name for column in columns])
        raise DataError(f"No term of the formula changes with {names}, so nothing is corrected.")
    size = len(changes) * len(varying) * n_rows
    check_limit("cells of design for all the classes", size, MAX_CELLS, "Merge some classes.")
    by_class = np.array([[own.get(j, first[j]) for j in varying] for own in changes])
    return Copies(first, np.array(varying), by_class)


def read_regression(
    formula: str,
    data: Any,
    subset: Any,
    validated: Any,
    family: Family,
    offsets: Mapping[str, Any],
    options: Options,
    caller: Mapping[str, Any],
) -> GLMInputs:
    """Read a formula. Names that are not columns come from `caller`."""
    check_choice("missing", options.missing, ("drop", "raise"))
    family.check_offsets(offsets)
    frame = frames.as_frame(data)
    per_row = [*offsets.values(), *(validated.values() if isinstance(validated, Mapping) else ())]
    skip = [subset] if isinstance(subset, str) else []
    skip += [name for v in per_row for name in replace(options, validated=v).own_columns(frame)]
    arguments = _Arguments(formula, validated, offsets, options, skip, caller)
    reader, source, columns, dropped = arguments.usable(frames.select(frame, subset))
    everyone = np.ones(len(source.rows), dtype=bool)
    if len(responses := reader.responses(everyone)) > 1:
        raise DataError(
            "NoisyGLM takes one response. For successes and failures, give each a row of its own, "
            "with its count in freq_weights=."
        )
    response, levels = str(responses[0].name), _response_levels(responses[0], family)
    design, build = reader.learn(everyone)
    if not design.names:
        raise DataError("The formula has no term. For a mean, write 'y ~ 1'.")
    check_limit("coefficients", len(design.names), MAX_DENSE_PARAMETERS, "Merge some levels.")
    weights = read_weights(source, options)
    counts, total = combined_weights(weights, everyone)
    basis = find_basis(build()[:, : len(design.names)], total, design.names, needs_constant=False)
    joint, labels, known = Joint.of(columns)
    remedy = "Merge rare classes and stray answers. A continuous column cannot be corrected."
    size = (joint.n_classes - 1) * len(joint.codes)
    check_limit("parameters for the outcome model", size, MAX_DENSE_PARAMETERS, remedy)
    copies = _copies(reader, design, columns, joint, levels, read_offsets(source, offsets))
    for k in range(joint.n_copies):
        family.check_response(copies.column(RESPONSE, k), response)
    if not copies.response_varies:
        warn_of_codes(copies.table[RESPONSE], response)
    for column in columns:
        column.warn_of_misreads()

    repeats = np.ones(len(labels)) if counts is None else counts
    to_user = basis.to_user if basis.constant.any() else basis.rotation
    regression = Regression(copies, family, to_user, repeats[None])
    covariates, unbalanced = class_covariates(regression, design, response, labels, known)
    matrix = np.array([values for _, values in covariates]).T
    rows, values = (
        Rows(source.index, labels, matrix, None, counts, total, known, {}),
        joint.names(columns),
    )
    observed, tallied = tallies(rows, labels[:, None], len(values), joint.n_classes)
    label_spec = LabelSpec(
        classes=values[: joint.n_classes],
        non_classes=values[joint.n_classes :],
        design=matrix_design_info([name for name, _ in covariates]),
        response=" and ".join(str(column.name) for column in columns),
        observed=observed,
        validated=tallied,
        freq_weighted=counts is not None,
        survey_weighted="sampling_weights" in weights,
        n_dropped=int(dropped[0]),
        n_unlabelled=int(dropped[1]),
    )
    spec = GLMSpec(
        formula,
        design,
        family,
        response,
        response if levels is None else f"{response} = {levels[1]}",
        {column.name: tuple(column.classes.tolist()) for column in columns},
        tuple(value for column in columns for value in column.others[:-1]),
        joint,
        {name: value if isinstance(value, str) else None for name, value in offsets.items()},
        to_user,
        unbalanced,
    )
    return GLMInputs(spec, copies, Labelled(label_spec, rows, source))
