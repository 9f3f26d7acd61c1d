"""A regression's arguments: its misclassified columns, its offsets, and the usable rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._utils.errors import DataError, check_choice, listing
from .._utils.linalg import Array
from ..data import frames
from ..data.frames import Source
from ..specification.inputs import Options, complete_rows, read_weights, usable_rows
from ..specification.readers import FormulaReader
from .misclassified import Misclassified, by_column, read_misclassified
from .regression import Family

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
        labels = {column.name: frames.plain(source.frame[column.name]) for column in columns}
        reader = FormulaReader(self.formula, frame, self.caller, [*self.skip], True, False, labels)
        if self.family.has_risk_sets and (times := labels.keys() & reader.response_columns):
            raise DataError(f"The time {times.pop()!r} is misclassified. {_NOT_CORRECTED['entry']}")
        if unused := [column.name for column in columns if not reader.reads(column.name)]:
            raise DataError(
                f"{'validated= names' if columns[0].known.max() >= 0 else 'The rates name'} "
                f"{listing(unused)}, which the formula does not use. Write the "
                "misclassified column in the formula, and give validated={that column: its true "
                "values}."
            )
        if self.family.has_risk_sets and reader.response_is_on_the_right:
            raise DataError(
                "The time is on both sides of the formula. For an effect that changes with time, "
                "split each row into periods with entry=, and use the period."
            )
        return reader

    def resolved(self, source: Source, subset: Any) -> Self:
        """Return the arguments with ``validated`` as a dict by column, and with `skip` set."""
        check_choice("missing", self.options.missing, ("drop", "raise"))
        options = replace(self.options, validated=_true_values(self, source))
        skip = [subset] if isinstance(subset, str) else []
        for value in (*self.offsets.values(), *self.given.values(), *options.validated.values()):
            skip += replace(options, validated=value).own_columns(source.frame)
        return replace(self, options=options, skip=tuple(skip))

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
            gaps = {k: frames.is_missing(source.values(v, k)) for k, v in self.given.items()}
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


def _true_values(arguments: Arguments, source: Source) -> dict[Any, Any]:
    """Map each misclassified column to its true values, or to None if it has outside rates."""
    options = arguments.options
    outside = [own for own in (options.constraints, options.validation_counts) if own is not None]
    is_validated, has_groups = options.validated is not None, options.noise_by is not None
    if bool(outside) == is_validated or (is_validated and has_groups):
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
    per_row = {**arguments.offsets, **arguments.given, "noise_by": options.noise_by}
    for what, value in per_row.items():
        name = value if isinstance(value, str) else getattr(value, "name", None)
        if name in columns and (name is value or value.equals(source.frame.get(name))):
            raise DataError(f"{what}= is the misclassified column {name!r}. {_NOT_CORRECTED[what]}")
    return columns
