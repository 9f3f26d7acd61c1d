"""A regression's inputs, and the steps that read them from a formula and a data frame."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.errors import DataError, listing, warn
from .._utils.limits import MAX_CELLS, MAX_DENSE_PARAMETERS, check_limit
from .._utils.linalg import Array
from ..data import frames
from ..data.column_checks import warn_of_codes
from ..formula.design_info import DesignInfo, matrix_design_info
from ..likelihood.whitening import Basis, find_basis
from ..specification.inputs import combined_weights, read_weights, tallies
from ..specification.labels import noise_groups
from ..specification.readers import FormulaReader
from ..specification.spec import Rows
from .arguments import Arguments, read_offsets
from .augmented import OFFSET, RESPONSE, Copies
from .misclassified import Joint, Misclassified
from .rates import Rates, read_rates
from .regression import Family, Regression
from .sample import Labelled, LabelSpec
from .validated.covariates import class_covariates, is_binary_outcome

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
    def from_state(cls, state: dict[str, Any]) -> Self:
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
    """Build the regression on the augmented data, centred at the design's column means."""
    return Regression(copies, family, to_user, copies.table[: copies.width].mean(axis=1), weights)


def _checked_size(
    reader: FormulaReader, design: DesignInfo, columns: list[Misclassified], joint: Joint
) -> tuple[Array, int]:
    """Find the columns that depend on the class and their rows to store, refusing too many.

    One row is enough if they depend on nothing else.
    """
    if not design.names:
        raise DataError("The formula has no term. For a mean, write 'y ~ 1'.")
    check_limit("coefficients", len(design.names), MAX_DENSE_PARAMETERS, "Merge some levels.")
    remedy = "Merge rare classes and stray answers. A continuous column cannot be corrected."
    size = (joint.n_classes - 1) * len(joint.codes)
    check_limit("parameters for the outcome model", size, MAX_DENSE_PARAMETERS, remedy)
    names, read = {column.name for column in columns}, reader.columns_read(design)
    varying = [j for j, own in enumerate(read) if own & names]
    is_constant = all(read[j] <= names and j != len(design.names) for j in varying)
    n_rows = 1 if is_constant else len(columns[0].labels)
    size = joint.n_copies * len(varying) * n_rows
    check_limit("cells of design for all the classes", size, MAX_CELLS, _FEWER_COPIES)
    return np.array(varying), n_rows


def _augmented_data(
    reader: FormulaReader,
    design: DesignInfo,
    columns: list[Misclassified],
    joint: Joint,
    coded: Callable[[list[pd.Series]], Array],
    offset: Array,
) -> Copies:
    """Evaluate the formula under each combination of classes."""
    n_rows, width = len(offset), len(design.names)
    varying, n_kept = _checked_size(reader, design, columns, joint)
    try:
        table = np.empty((width + 2, n_rows))
        by_class = np.empty((joint.n_copies, len(varying), n_kept))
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


def _margin_covariates(
    reader: FormulaReader, design: DesignInfo, copies: Copies, skip: Collection[Any]
) -> dict[Any, pd.Series]:
    """Collect the covariates for margins. A plain numeric one shares the design's memory."""
    columns = reader.columns(design, np.ones(copies.table.shape[1], dtype=bool))
    for j in copies.fixed:
        name = design.names[j - copies.width]  # the table may lack the intercept
        if name in columns and columns[name].dtype == float:
            columns[name] = pd.Series(copies.table[j], name=name, copy=False)
    return {name: values for name, values in columns.items() if name not in skip}


def _with_constant(design: DesignInfo, basis: Basis, family: Family) -> tuple[DesignInfo, Array]:
    """Return the design as the family takes it, and the map to the user's coefficients.

    Thresholds and a baseline hazard take the place of the intercept, which is then dropped.
    """
    has_constant = basis.constant.any()
    if family.has_intercept:
        design = replace(design, constant=basis.constant if has_constant else None)
        return design, basis.to_user if has_constant else basis.rotation
    if "Intercept" in design.terms and len(design.names) > 1:
        terms = {name: (a - 1, b - 1) for name, (a, b) in design.terms.items() if a}
        design = replace(design, names=design.names[1:], terms=terms, pieces=design.pieces[1:])
    elif has_constant:
        raise DataError(
            "This model has no intercept, so it needs a covariate, and its terms must not add up "
            "to a constant. Remove any '0 +' or '- 1': the intercept is dropped by itself."
        )
    return design, basis.rotation[-len(design.names) :]


def _as_trials(copies: Copies, family: Family, weights: dict[str, Array]) -> dict[str, Array]:
    """If freq_weights are the trials of a binomial proportion, move them out of `weights`."""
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


def _reference_first(
    response: pd.Series, columns: list[Misclassified], reference: Any
) -> pd.Series:
    """A misclassified response of two text classes, ordered so that its `reference` counts as 0."""
    classes = {column.name: column.classes.tolist() for column in columns}.get(response.name, [])
    reference = reference.get(response.name) if isinstance(reference, Mapping) else reference
    if len(classes) != 2 or response.dtype.kind in "fiub" or reference != classes[1]:
        return response
    return response.astype(object).astype(pd.CategoricalDtype(classes[::-1]))


def read_regression(arguments: Arguments, data: Any, subset: Any) -> GLMInputs:
    """Read a formula on the rows of `data` in `subset`."""
    source = frames.select(frames.as_frame(data), subset)
    arguments = arguments.resolved(source, subset)
    options, offsets = arguments.options, arguments.offsets
    reader, source, columns, dropped = arguments.usable(source)
    everyone = np.ones(len(source.rows), dtype=bool)
    responses, (written, build) = reader.responses(everyone), reader.learn(everyone)
    responses[0] = _reference_first(responses[0], columns, options.reference)
    family, outcome = arguments.family.for_response(responses, written.has_offset or bool(offsets))
    response, weights = str(responses[0].name), read_weights(source, options)
    joint, labels, known = Joint.of(columns)
    _checked_size(reader, written, columns, joint)  # before any design is built
    total = combined_weights(weights, everyone)[1]
    basis = find_basis(build()[:, : len(written.names)], total, written.names, needs_constant=False)
    design, to_user = _with_constant(written, basis, family)
    given = {name: source.values(value, name) for name, value in arguments.given.items()}
    coded, offset = partial(family.coded, given=given), read_offsets(source, offsets, family)
    copies = _augmented_data(reader, design, columns, joint, coded, offset)
    covariates = _margin_covariates(reader, written, copies, [column.name for column in columns])
    del reader, build  # they hold the design, which the table repeats
    if not copies.response_varies:
        warn_of_codes(copies.table[RESPONSE], response)
    for column in columns:
        column.warn_of_misreads()

    repeats = weights.get("freq_weights", np.ones(len(labels))).round()
    copies = replace(copies, extra=family.extra(responses, given, repeats))
    copies = replace(copies, extra=copies.extra | _as_trials(copies, family, weights))
    counts, total = combined_weights(weights, everyone)
    predictors, unbalanced, rates = [("Intercept", np.ones(len(labels)))], np.arange(0), []
    if known.max() >= 0:
        repeats = np.ones(len(labels)) if counts is None else counts
        regression = _regression(copies, family, to_user, repeats[None])
        predictors, unbalanced = class_covariates(regression, design, response, labels, known)
    else:
        codes, groups, noise_by = np.zeros(len(labels), dtype=int), tuple[str, ...](), None
        if options.noise_by is not None:
            by = source.values(options.noise_by, "noise_by")
            (codes, groups), noise_by = noise_groups(by), str(by.name or "noise_by")
        copies = replace(copies, extra=copies.extra | {"group": codes})
        rates = [read_rates(column, options, noise_by, groups) for column in columns]
    label_design = matrix_design_info([name for name, _ in predictors])
    if is_binary_outcome(copies, family, joint.n_classes) and copies.table[OFFSET].any():
        predictors.append(("offset", copies.table[OFFSET]))  # not balanced on, as in fit_aipw
        label_design = replace(label_design, offsets=(0,))
    matrix = np.array([values for _, values in predictors]).T
    rows = Rows(source.index, labels, matrix, None, counts, total, known, covariates)
    values = joint.names(columns)
    observed, tallied = tallies(rows, rows.all_labels, len(values), joint.n_classes)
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
