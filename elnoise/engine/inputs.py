"""Reading a regression: its design under each class, and the inputs of its outcome model."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError, check_choice, listing, warn
from .._utils.limits import MAX_CELLS, MAX_DENSE_PARAMETERS, check_limit
from .._utils.linalg import Array
from ..data import frames
from ..data.column_checks import warn_of_codes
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
from ..specification.labels import noise_groups
from ..specification.readers import FormulaReader
from ..specification.spec import Rows
from .augmented import OFFSET, RESPONSE, Copies
from .misclassified import Joint, Misclassified, by_column, read_misclassified
from .rates import Rates, read_rates
from .regression import Family, Regression
from .sample import Labelled, LabelSpec
from .validated.covariates import class_covariates, is_binary_outcome

_IN_THE_FORMULA = "Write it in the formula, as offset(...), so that it follows the true class."
_NOT_CORRECTED = {  # why an argument cannot be a misclassified column
    "offset": _IN_THE_FORMULA,
    "exposure": _IN_THE_FORMULA,
    "noise_by": "The groups must be known without error.",
    "strata": "Only covariates are corrected: put it in the formula.",
    "entry": "Only covariates are corrected.",
    "status": "A misclassified event indicator cannot be corrected: a missed or false event also "
    "changes the time and who is at risk. For the risk by a fixed time, use NoisyGLM.",
}
_FEWER_COPIES = "Merge some classes, or drop their interactions."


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
    rates: tuple[Rates, ...] = ()  # of each misclassified column, if no row is validated

    @property
    def names(self) -> list[str]:
        """The names of the parameters."""
        return [*self.design.names, *self.family.own_names]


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

    def regression(self, weights: Array) -> Regression:
        """The regression whose copies have these weights."""
        return _regression(self.kept_copies, self.spec.family, self.spec.to_user, weights)


def _regression(copies: Copies, family: Family, to_user: Array, weights: Array) -> Regression:
    return Regression(copies, family, to_user, copies.table[: copies.width].mean(axis=1), weights)


def read_offsets(source: Source, given: Mapping[str, Any], family: Family) -> Array:
    """offset + log(exposure) for the rows in use; NaN where either is missing."""
    if "exposure" in given and getattr(family, "link", None) != "Log":
        raise DataError(
            "exposure= is the time or size at risk, whose log is an offset, so it needs the log "
            "link. A misclassified exposure goes in the formula and in validated=."
        )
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
class Arguments:
    """The arguments of a model, which are read again whenever rows drop out."""

    formula: str
    family: Family
    options: Options
    offsets: Mapping[str, Any]  # "offset" and "exposure", if given
    given: Mapping[str, Any]  # the family's other per-row arguments
    caller: Mapping[str, Any]
    skip: tuple[Any, ...] = ()  # the columns that '.' leaves out

    def reader(self, source: Source, columns: list[Misclassified]) -> FormulaReader:
        """A reader of the data, with each misclassified column set to its best known class."""
        frame = source.frame.copy(deep=False)
        for column in columns:
            codes = np.zeros(len(frame), dtype=int)
            codes[source.rows] = column.best_known
            frame[column.name] = column.column(codes).array
        reader = FormulaReader(self.formula, frame, self.caller, list(self.skip), True)
        if unused := [column.name for column in columns if not reader.reads(column.name)]:
            raise DataError(
                f"{'validated= names' if columns[0].known.max() >= 0 else 'The rates name'} "
                f"{listing(unused)}, which the formula does not use. Write the "
                "misclassified column in the formula, and give validated={that column: its true "
                "values}."
            )
        return reader

    def usable(self, source: Source) -> tuple[FormulaReader, Source, list[Misclassified], Array]:
        """Read the usable rows. The counts are of all dropped rows, and of those with no label."""
        dropped, missing, reader = np.zeros(2, dtype=int), self.options.missing, None
        classes: list[list[Any]] = []
        while True:  # dropping rows can remove a class, which changes the terms' values
            columns = read_misclassified(self.options.validated, source)
            classes, before = [column.classes.tolist() for column in columns], classes
            if reader is not None and classes == before:
                return reader, source, columns, dropped
            offset = read_offsets(source, self.offsets, self.family)
            gaps = {
                name: frames.is_missing(source.values(v, name)) for name, v in self.given.items()
            }
            gaps[" and ".join(self.offsets)] = np.isnan(offset)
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


def _varying(
    reader: FormulaReader, design: DesignInfo, columns: list[Misclassified], shape: tuple[int, int]
) -> tuple[Array, int]:
    """The table's columns that read a misclassified one, and how many of their rows to keep.

    One row will do if they read nothing else. `shape` is the numbers of copies and of rows.
    """
    names, read = {column.name for column in columns}, reader.columns_read(design)
    varying = [j for j, own in enumerate(read) if own & names]
    is_constant = all(read[j] <= names and j != len(design.names) for j in varying)
    n_rows = 1 if is_constant else shape[1]
    size = shape[0] * len(varying) * n_rows
    check_limit("cells of design for all the classes", size, MAX_CELLS, _FEWER_COPIES)
    return np.array(varying), n_rows


def _copies(
    reader: FormulaReader,
    design: DesignInfo,
    columns: list[Misclassified],
    joint: Joint,
    coded: Callable[[list[pd.Series]], Array],
    offset: Array,
) -> Copies:
    """Evaluate the formula under each combination of classes."""
    n_rows, width = len(offset), len(design.names)
    varying, n_kept = _varying(reader, design, columns, (joint.n_copies, n_rows))
    try:
        table, by_class = (
            np.empty((width + 2, n_rows)),
            np.empty((joint.n_copies, len(varying), n_kept)),
        )
        for k in reversed(range(joint.n_copies)):  # the table is left as the first copy
            given = zip(columns, joint.codes[k], strict=True)
            values = {column.name: column.column(np.full(n_rows, code)) for column, code in given}
            matrix, responses = reader.with_columns(design, values)
            table[:width], table[RESPONSE] = matrix.T[:width], coded(responses)
            table[width] = offset + matrix[:, -1] if design.has_offset else offset
            del matrix  # before the next one is built
            if not np.isfinite(table).all():
                classes = listing([column.iloc[0] for column in values.values()])
                raise DataError(
                    f"The formula is undefined where {listing(values)} is {classes}. Any row could "
                    "be of any class, so each term needs a value for them all."
                )
            by_class[k] = table[varying, :n_kept]
    except MemoryError:
        raise DataError(
            f"The design under each of {joint.n_copies:,} classes is over the limit of this "
            f"process's memory. {_FEWER_COPIES}"
        ) from None
    if not (differs := np.ptp(by_class, axis=0).any(axis=1)).any():
        names = listing([column.name for column in columns])
        raise DataError(f"No term of the formula changes with {names}, so nothing is corrected.")
    return Copies(table, varying[differs], by_class if differs.all() else by_class[:, differs])


def _covariates(
    reader: FormulaReader, design: DesignInfo, copies: Copies, skip: Collection[Any]
) -> dict[Any, pd.Series]:
    """The columns that margins need. One that is a term of its own shares the table's memory."""
    columns = reader.columns(design, np.ones(copies.table.shape[1], dtype=bool))
    for j in copies.fixed:
        name = design.names[j - copies.width]  # the table may lack the intercept
        if name in columns and columns[name].dtype == float:
            columns[name] = pd.Series(copies.table[j], name=name, copy=False)
    return {name: values for name, values in columns.items() if name not in skip}


def _sources(arguments: Arguments, source: Source) -> dict[Any, Any]:
    """Each misclassified column's true values or, if it has outside rates, None."""
    options = arguments.options
    outside = [own for own in (options.constraints, options.validation_counts) if own is not None]
    if bool(outside) == (options.validated is not None) or not (
        outside or options.noise_by is None
    ):
        raise DataError(
            "Give validated=, or else outside rates: rates=, validation_counts= or both, with any "
            "noise_by=. Validated rows need no outside rates, and their errors may differ by group."
        )
    if not all(isinstance(own, Mapping) and own for own in outside):
        raise DataError(
            "rates= and validation_counts= must be dicts by misclassified column, such as "
            "rates={'smoker': 'sensitivity = 0.8, specificity = 0.95'}."
        )
    columns = {name: None for own in outside for name in own}
    columns = columns or by_column(options.validated, arguments.formula, source)
    for what, value in {
        **arguments.offsets,
        **arguments.given,
        "noise_by": options.noise_by,
    }.items():
        name = value if isinstance(value, str) else getattr(value, "name", None)
        if name in columns and (name is value or value.equals(source.frame.get(name))):
            raise DataError(f"{what}= is the misclassified column {name!r}. {_NOT_CORRECTED[what]}")
    return columns


def _without_intercept(design: DesignInfo, constant: Array) -> DesignInfo:
    """The design of a model whose thresholds or baseline hazard take the intercept's place."""
    if "Intercept" in design.terms and len(design.names) > 1:
        terms = {name: (a - 1, b - 1) for name, (a, b) in design.terms.items() if a}
        return replace(design, names=design.names[1:], terms=terms, pieces=design.pieces[1:])
    if constant.any():
        raise DataError(
            "This model has no intercept, so it needs a covariate, and its terms must not add up "
            "to a constant. Remove any '0 +' or '- 1': the intercept is dropped by itself."
        )
    return design


def _as_trials(copies: Copies, family: Family, weights: dict[str, Array]) -> dict[str, Array]:
    """The trials, which are taken out of `weights`, if a proportion has them as freq_weights."""
    y, counts = copies.table[RESPONSE], weights.get("freq_weights")
    is_binomial = getattr(family, "name", None) == "Binomial" and not copies.response_varies
    if counts is None or not is_binomial or not (y % 1).any() or copies.extra:
        return {}
    if not np.allclose(y * counts, np.round(y * counts)):
        return {}
    warn(
        "The response is a proportion of freq_weights, so those are taken as each row's trials, "
        "which share one true class. Write that as 'successes + failures ~ ...'. If each trial has "
        "a class of its own, give the successes and the failures separate rows."
    )
    return {"trials": weights.pop("freq_weights")}


def read_regression(arguments: Arguments, data: Any, subset: Any) -> GLMInputs:
    """Read a formula on the rows of `data` in `subset`."""
    options, offsets, frame = arguments.options, arguments.offsets, frames.as_frame(data)
    check_choice("missing", options.missing, ("drop", "raise"))
    source = frames.select(frame, subset)
    options = replace(options, validated=_sources(arguments, source))
    per_row = [*offsets.values(), *arguments.given.values(), *options.validated.values()]
    skip = [subset] if isinstance(subset, str) else []
    skip += [name for v in per_row for name in replace(options, validated=v).own_columns(frame)]
    arguments = replace(arguments, options=options, skip=tuple(skip))
    reader, source, columns, dropped = arguments.usable(source)
    everyone = np.ones(len(source.rows), dtype=bool)
    responses, (design, build) = reader.responses(everyone), reader.learn(everyone)
    family, outcome = arguments.family.for_response(responses, design.has_offset or bool(offsets))
    response = str(responses[0].name)
    if family.has_risk_sets and any(column.name in reader.response_columns for column in columns):
        raise DataError(f"The time {response!r} is misclassified. {_NOT_CORRECTED['entry']}")
    if not design.names:
        raise DataError("The formula has no term. For a mean, write 'y ~ 1'.")
    weights, with_intercept = read_weights(source, options), design
    total = combined_weights(weights, everyone)[1]
    check_limit("coefficients", len(design.names), MAX_DENSE_PARAMETERS, "Merge some levels.")
    joint, labels, known = Joint.of(columns)
    remedy = "Merge rare classes and stray answers. A continuous column cannot be corrected."
    size = (joint.n_classes - 1) * len(joint.codes)
    check_limit("parameters for the outcome model", size, MAX_DENSE_PARAMETERS, remedy)
    _varying(reader, design, columns, (joint.n_copies, len(labels)))  # refuse it before it is built
    basis = find_basis(build()[:, : len(design.names)], total, design.names, needs_constant=False)
    if family.has_intercept:
        to_user = basis.to_user if basis.constant.any() else basis.rotation
        design = replace(design, constant=basis.constant if basis.constant.any() else None)
    else:
        design = _without_intercept(design, basis.constant)
        to_user = basis.rotation[-len(design.names) :]
    given = {name: source.values(value, name) for name, value in arguments.given.items()}
    coded, offset = partial(family.coded, given=given), read_offsets(source, offsets, family)
    copies = _copies(reader, design, columns, joint, coded, offset)
    covariates = _covariates(reader, with_intercept, copies, [column.name for column in columns])
    del reader, build  # they hold the design, which the table repeats
    if not copies.response_varies:
        warn_of_codes(copies.table[RESPONSE], response)
    for column in columns:
        column.warn_of_misreads()

    repeats = weights.get("freq_weights", np.ones(len(labels))).round()
    copies = replace(copies, extra=family.extra(responses, given, repeats))
    extra, (counts, total) = (
        copies.extra | _as_trials(copies, family, weights),
        combined_weights(weights, everyone),
    )
    predictors, unbalanced, rates = [("Intercept", np.ones(len(labels)))], np.arange(0), []
    if known.max() >= 0:
        copies, repeats = (
            replace(copies, extra=extra),
            np.ones(len(labels)) if counts is None else counts,
        )
        regression = _regression(copies, family, to_user, repeats[None])
        predictors, unbalanced = class_covariates(regression, design, response, labels, known)
    else:
        codes, groups, noise_by = np.zeros(len(labels), dtype=int), tuple[str, ...](), None
        if options.noise_by is not None:
            by = source.values(options.noise_by, "noise_by")
            (codes, groups), noise_by = noise_groups(by), str(by.name or "noise_by")
        copies = replace(copies, extra=extra | {"group": codes})
        rates = [read_rates(column, options, noise_by, groups) for column in columns]
    label_design = matrix_design_info([name for name, _ in predictors])
    if is_binary_outcome(copies, family, joint.n_classes) and copies.table[OFFSET].any():
        predictors.append(("offset", copies.table[OFFSET]))  # not balanced on, as in fit_aipw
        label_design = replace(label_design, offsets=(0,))
    matrix = np.array([values for _, values in predictors]).T
    rows = Rows(source.index, labels, matrix, None, counts, total, known, covariates)
    values = joint.names(columns)
    observed, tallied = tallies(rows, labels[:, None], len(values), joint.n_classes)
    label_spec = LabelSpec(
        classes=values[: joint.n_classes],
        non_classes=values[joint.n_classes :],
        design=label_design,
        response=" and ".join(str(column.name) for column in columns),
        observed=observed,
        validated=tallied,
        freq_weighted=counts is not None,
        survey_weighted="sampling_weights" in weights,
        n_dropped=int(dropped[0]),
        n_unlabelled=int(dropped[1]),
    )
    spec = GLMSpec(
        arguments.formula,
        design,
        family,
        response,
        outcome,
        {column.name: tuple(column.classes.tolist()) for column in columns},
        tuple(value for column in columns for value in column.others[:-1]),
        joint,
        {name: value if isinstance(value, str) else None for name, value in offsets.items()},
        to_user,
        unbalanced,
        tuple(rates),
    )
    return GLMInputs(spec, copies, Labelled(label_spec, rows, source))
