"""From the caller's formula or arrays to a model's `Spec` and `Rows`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ConstraintError, DataError, ELNoiseError, check_choice, warn
from .._utils.limits import MAX_PARAMETERS
from .._utils.linalg import Array
from ..data import frames
from ..data.categories import find_label, label_codes
from ..data.column_checks import warn_of_swap, warn_of_unrelated_truth
from ..data.frames import Source
from ..formula.design_info import DesignInfo, matrix_design_info
from ..learners.estimators import takes_gaps
from ..likelihood.whitening import Basis, find_basis
from ..optimize.polyhedron import Linear
from ..optimize.problem import Problem
from .features import read_features
from .labels import by_group, read_labels, warn_of_non_classes
from .preparation import model_constraints, prepare
from .readers import FormulaReader, Gaps, MatrixReader
from .restrictions import parse_constraints
from .scale import Scale
from .spec import Layout, Restrictions, Rows, SampleSpec, Spec
from .validation_counts import read_counts

_INTEGER_TOLERANCE = 1e-9  # a frequency weight may miss a whole number by rounding
Reader = FormulaReader | MatrixReader


@dataclass(frozen=True)
class Options:
    """The arguments that both constructors take."""

    missing: str
    reference: Any = None
    constraints: Any = None
    freq_weights: Any = None
    sampling_weights: Any = None
    validated: Any = None
    noise_formula: str | None = None
    validation_counts: Any = None
    classes: Any = None
    noise_by: Any = None
    learner: Any = None
    encode: bool | None = None

    def __post_init__(self) -> None:
        if self.encode not in (None, True, False):
            raise ELNoiseError(f"encode must be True, False or None; got {self.encode!r}.")
        if self.encode is False and self.learner is None:
            raise ELNoiseError("encode=False needs learner=: a logit takes only numbers.")

    def own_columns(self, frame: pd.DataFrame | None = None) -> list[Any]:
        """The columns that serve as weights or true labels, and so are not covariates."""
        given = [self.freq_weights, self.sampling_weights, self.validated]
        if isinstance(self.validated, Mapping) and len(self.validated) == 1:
            given += self.validated.values()
        if frame is not None:  # a Series counts if it is the column, not if it only has its name
            series = (value for value in given if isinstance(value, pd.Series))
            given += [value.name for value in series if value.equals(frame.get(value.name))]
        return [name for name in given if isinstance(name, str)]


def no_rows() -> ELNoiseError:
    """The error for work that needs the rows, after they were removed."""
    return ELNoiseError(
        "This needs the training rows, which remove_data() dropped. Pass new rows as "
        "data= if the method takes them, or do this before removing the data."
    )


class SampleInputs:
    """Access to any model's rows, and to further columns of the data that they came from."""

    spec: SampleSpec
    rows: Rows | None
    source: Source | None

    @property
    def kept_rows(self) -> Rows:
        """The rows, for work that cannot do without them."""
        if self.rows is None:
            raise no_rows()
        return self.rows

    def column(self, value: Any, what: str) -> pd.Series:
        """A covariate, another column of the data, or an array, for the rows of the fit."""
        if isinstance(value, str) and value in self.kept_rows.columns:
            return self.kept_rows.columns[value]
        return self.per_row(value, what)

    def per_row(self, value: Any, what: str) -> pd.Series:
        """A column name or an array, for the rows of the fit."""
        if self.source is None and isinstance(value, str):
            raise DataError(
                f"A loaded model keeps only the columns that it uses, so it lacks {value!r}. "
                f"Pass {what} as a Series or an array."
            )
        if self.source is not None:
            return self.source.values(value, what)
        index = self.kept_rows.index
        try:
            return frames.select(pd.DataFrame(index=index)).values(value, what)
        except DataError:
            if np.ndim(value) != 1 or len(value) <= len(index):
                raise
            raise DataError(
                f"A loaded model keeps only the {len(index):,} rows that it uses, and cannot find "
                f"them among the {len(value):,} values of {what}. Pass the values of those rows, "
                "or build the model again from the data."
            ) from None


@dataclass(frozen=True)
class Inputs(SampleInputs):
    """A model's data, read and checked."""

    spec: Spec
    rows: Rows | None
    source: Source | None = None  # for columns named later, such as clusters; never saved
    basis: Basis | None = None
    # The same with the rows that have no label, if some of those are validated; for fit_aipw.
    with_unlabelled: Inputs | None = None

    @property
    def state(self) -> dict[str, Any]:
        """What is saved."""
        state: dict[str, Any] = {"spec": self.spec, "rows": self.rows}
        more = self.with_unlabelled
        return state if more is None else state | {"with_unlabelled": more.state}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Inputs:
        """The inverse of `state`."""
        more = cls.from_state(state["with_unlabelled"]) if "with_unlabelled" in state else None
        return cls(state["spec"], state["rows"], with_unlabelled=more)

    @cached_property
    def prepared(self) -> tuple[Problem, Scale]:
        """The unpenalised problem, and the map from its parameters to the user's."""
        return prepare(self.spec, self.kept_rows, self.basis)

    def column(self, value: Any, what: str) -> pd.Series:
        """As for any model, or a column of the design."""
        rows, names = self.kept_rows, self.spec.layout.design.names
        if isinstance(value, str) and value in names and value not in rows.columns:
            return pd.Series(rows.design[:, names.index(value)], name=value)
        return super().column(value, what)


def read_formula(
    formula: str, data: Any, subset: Any, options: Options, caller: Mapping[str, Any]
) -> Inputs:
    """Read a formula. Names that are not columns come from `caller`."""
    frame = frames.as_frame(data)
    skip = options.own_columns(frame) + ([subset] if isinstance(subset, str) else [])
    reader = FormulaReader(formula, frame, caller, skip, True, as_is=options.encode is False)
    return _read(reader, frames.select(frame, subset), formula, options, caller)


def read_arrays(endog: Any, exog: Any, options: Options, caller: Mapping[str, Any]) -> Inputs:
    """Read labels and a design matrix."""
    for_learner, as_is = options.learner is not None, options.encode is False
    reader = MatrixReader(endog, exog, options.own_columns(), for_learner, as_is)
    return _read(reader, frames.select(reader.frame), None, options, caller)


def complete_rows(gaps: Gaps, n_rows: int, missing: str) -> Array:
    """The rows with no gap."""
    counts = {name: int(gap.sum()) for name, gap in gaps.items() if gap.any()}
    report = ", ".join(f"{name!r} in {count:,}" for name, count in counts.items())
    if counts and missing == "raise":
        raise DataError(
            f"Values are missing: {report} of {n_rows:,} rows. Fill them in, or use "
            "missing='drop' to leave those rows out."
        )
    keep = np.ones(n_rows, dtype=bool)
    for name in counts:
        keep &= ~gaps[name]
    if not keep.any():
        raise DataError(
            f"No rows are left to fit: values are missing for {report} of {n_rows:,} rows. "
            "Fill them in, or leave those columns out."
        )
    return keep


def read_weights(source: Source, options: Options) -> dict[str, Array]:
    """The frequency and sampling weights that were given, by name, checked."""
    weights = {}
    for name in ("freq_weights", "sampling_weights"):
        if getattr(options, name) is None:
            continue
        weights[name] = values = frames.numbers(source.values(getattr(options, name), name), name)
        if (values < 0).any() or np.isinf(values).any():
            raise DataError(f"{name} holds negative or infinite values. Correct those rows.")
        if name == "freq_weights" and (abs(values - values.round()) > _INTEGER_TOLERANCE).any():
            raise DataError(
                "freq_weights counts repeated rows, so it must hold whole numbers. For survey or "
                "inverse-probability weights use sampling_weights=."
            )
    return weights


def usable_rows(
    readers: list[Reader], source: Source, weights: dict[str, Array], options: Options
) -> tuple[Array, Array, int]:
    """Masks of the complete rows and, among those, the ones whose terms are defined.

    Rows with gaps go first, so that center() and splines learn from the rest alone.
    """
    gaps = {name: np.isnan(values) for name, values in weights.items()}
    if options.noise_by is not None:
        gaps["noise_by"] = frames.is_missing(source.values(options.noise_by, "noise_by"))
    for reader in readers:
        gaps |= reader.gaps(source)
    complete = complete_rows(gaps, len(source.rows), options.missing)
    n_dropped = int((~complete).sum())
    for values in weights.values():
        complete &= values != 0
    if not complete.any():
        raise DataError("No rows are left to fit: all the weights are 0.")
    source = source.keep(complete)
    gaps = {name: gap for reader in readers for name, gap in reader.evaluate(source).items()}
    defined = complete_rows(gaps, len(source.rows), options.missing)
    for name in (name for name, gap in gaps.items() if gap.any()):
        warn(
            f"The term {name!r} is undefined in {int(gaps[name].sum()):,} rows whose data are "
            "present, as the log of a negative number is. Those rows are dropped."
        )
    return complete, defined, n_dropped + int((~defined).sum())


def _check_size(layout: Layout, n_rows: int) -> None:
    width = len(layout.design.names)
    if layout.n_params > MAX_PARAMETERS:
        raise DataError(
            f"With {layout.n_classes} classes and {width:,} columns the model has "
            f"{layout.n_params:,} parameters, and the limit is {MAX_PARAMETERS:,}. Merge "
            "classes or levels, or reduce the columns, as with principal components."
        )
    if not 0 < width <= n_rows:
        raise DataError(
            f"The design has {width:,} columns and {n_rows:,} usable rows. It needs a constant, "
            "and at least as many rows as columns."
        )
    names = layout.param_names[: layout.n_coef] + layout.cell_names() + layout.proportion_names
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(f"Two parameters would be named {repeated[0]!r}. Rename a column or label.")


def _with_noise_formula(
    layout: Layout, constraints: Restrictions, design: DesignInfo
) -> tuple[Layout, Restrictions]:
    """The layout with a noise formula, whose only constraints are cells fixed at 0."""
    if layout.raters:
        raise DataError(
            "noise_formula= is for one label, and not for use with noise_by=. Each label or group "
            "has constant rates of its own; if those depend on the covariates, validate some rows "
            "and use fit_aipw()."
        )
    unscaled = Scale.identity(layout.n_classes, len(layout.design.names))
    allowed = model_constraints(layout, constraints, unscaled)
    zero = layout.noise.from_matrix(allowed.zero_cells)
    if allowed.n_free + zero.sum() < layout.n_params or not constraints.is_equality.all():
        raise ConstraintError(
            "With noise_formula= the rates differ from row to row, so constraints can only fix "
            f"cells at 0, as in 'T[1|0] = 0'; got {str(constraints)!r}. For known rates that "
            "differ between groups, use noise_by= in its place."
        )
    if zero.all():
        raise ConstraintError("The constraints fix every rate at 0: drop noise_formula=.")
    if design.terms.get("Intercept") != (0, 1):
        raise DataError("noise_formula= needs its intercept: remove the '- 1' or '0 +'.")
    varying = replace(layout, noise_design=design, noise_cells=layout.noise.cells[~zero])
    matrix = np.pad(constraints.forms.matrix[:, layout.n_params :], [(0, 0), (varying.n_params, 0)])
    return varying, replace(constraints, forms=Linear(matrix, constraints.forms.rhs))


def combined_weights(weights: dict[str, Array], used: Array) -> tuple[Array | None, Array | None]:
    """The frequency weights, and those times sampling weights scaled to average 1."""
    counts = weights["freq_weights"][used].round() if "freq_weights" in weights else None
    if "sampling_weights" not in weights:
        return counts, counts
    survey = weights["sampling_weights"][used]
    return counts, survey / np.average(survey, weights=counts) * (1 if counts is None else counts)


def tallies(rows: Rows, ratings: Array, n_values: int, n_classes: int) -> tuple[Array, Array]:
    """The weight under each value of each label, and the validated rows as answers × true."""
    totals, validated = [], np.zeros((ratings.shape[1], n_values + 1, n_classes))
    checked = np.flatnonzero(rows.known >= 0) if rows.known is not None else np.arange(0)
    for table, labels in zip(validated, ratings.T, strict=True):
        totals.append(np.bincount(labels + 1, rows.weights, n_values + 1)[1:])
        if rows.known is not None:  # a missing label, −1, lands in the spare last row
            counts = 1 if rows.counts is None else rows.counts[checked]
            np.add.at(table, (labels[checked], rows.known[checked]), counts)
    return np.concatenate(totals).astype(float), validated[:, :-1].reshape(-1, n_classes)


def _warn_of_dropped_gaps(main: Reader, source: Source, name: str, learner: Any) -> None:
    """Warn if labelled rows were dropped for gaps in covariates that the learner could take."""
    has_gap = np.any(list(main.gaps(source).values()), axis=0) & ~main.unlabelled(source)
    if has_gap.any() and takes_gaps(learner):
        warn(
            f"{has_gap.sum():,} of {len(has_gap):,} rows are dropped for a missing covariate, so "
            f"the shares and rates describe only the others. {name} can take gaps: pass "
            "encode=False to keep those rows, or encode=True to drop them without this warning."
        )


def _read(
    main: Reader, source: Source, formula: str | None, options: Options, caller: Mapping[str, Any]
) -> Inputs:
    """Read the labelled rows. If an unlabelled row is validated, also read all rows together."""
    options = replace(options, validated=_true_column(options.validated, main, source))
    inputs = _read_rows(main, source, formula, options, caller)
    spec, layout, known = inputs.spec, inputs.spec.layout, inputs.kept_rows.known
    is_all = known is not None and bool((known >= 0).all())
    warn_of_unrelated_truth(spec.validated[: layout.n_classes], is_all)
    if options.classes is None:
        warn_of_non_classes(layout.classes, spec.validated)
    if spec.n_dropped and layout.learner is not None and options.encode is None:
        _warn_of_dropped_gaps(main, source, layout.learner.name, options.learner)
    if not spec.n_dropped or not (unlabelled := main.unlabelled(source)).any():
        return inputs
    inputs = replace(inputs, spec=replace(spec, n_unlabelled=int(unlabelled.sum())))
    if options.validated is None:
        return inputs
    is_validated = ~frames.is_missing(source.values(options.validated, "validated", True))
    if not is_validated[unlabelled].any():
        return inputs
    warn_of_swap(unlabelled, is_validated, spec.response)
    main.keep_unlabelled()
    options = replace(options, constraints=None, noise_formula=None, validation_counts=None)
    everyone = _read_rows(main, source, formula, replace(options, classes=layout.classes), caller)
    has_more = everyone.spec.n_validated > spec.n_validated
    return replace(inputs, with_unlabelled=everyone if has_more else None)


def _true_column(validated: Any, main: Reader, source: Source) -> Any:
    """`validated` with the form ``{response: column}`` unwrapped. Other dicts go by the index."""
    if not isinstance(validated, Mapping):
        return validated
    names = [key for key in validated if isinstance(key, str)]
    if len(validated) == len(names) == 1 and names[0] in main.response_names:
        return validated[names[0]]
    if any(name in source.frame for name in names):
        raise DataError(
            "validated= holds the true values of the label, as a column's name, an array or "
            f"{{{main.response_names[0]!r}: column}}. To pair a misclassified covariate with its "
            "true values, use NoisyGLM.from_formula."
        )
    return validated


def _read_rows(
    main: Reader, source: Source, formula: str | None, options: Options, caller: Mapping[str, Any]
) -> Inputs:
    check_choice("missing", options.missing, ("drop", "raise"))
    if not len(source.rows):
        raise DataError("The data have no rows. Check how they were read, and the subset.")
    noise = None
    if options.noise_formula is not None:
        skip = options.own_columns(source.frame) + main.response_columns
        noise = FormulaReader(options.noise_formula, source.frame, caller, skip, False)
    weights = read_weights(source, options)
    readers = [main] if noise is None else [main, noise]
    complete, keep, n_dropped = usable_rows(readers, source, weights, options)
    used = np.flatnonzero(complete)[keep]

    truth = None
    if options.validated is not None:
        truth = source.values(options.validated, "validated", partial=True).take(used)
    labels, noise_by = read_labels(main.responses(keep), options.classes, truth), None
    if options.noise_by is not None:
        groups = source.values(options.noise_by, "noise_by").take(used)
        labels, noise_by = by_group(labels, groups), str(groups.name or "noise_by")
    classes, ratings = labels.classes, labels.ratings
    reference = classes[0] if options.reference is None else options.reference
    learner = features = raw = None
    if options.learner is None:
        design_info, build = main.learn(keep)
    else:  # the design is a constant until the learner is trained
        learner, features, raw = read_features(main, keep, options.learner, options.encode)
        design_info, build = matrix_design_info(["Intercept"]), partial(np.ones, (len(used), 1))
    layout = Layout(
        classes,
        find_label(reference, classes, "reference="),
        design_info,
        raters=labels.raters,
        non_classes=labels.non_classes,
        noise_by=noise_by,
        learner=learner,
        is_reference_chosen=options.reference is not None or options.classes is not None,
    )
    _check_size(layout, len(used))
    constraints = parse_constraints(options.constraints, layout)
    noise_design = known = None
    if noise is not None:
        noise_design_info, build_noise = noise.learn(keep)
        layout, constraints = _with_noise_formula(layout, constraints, noise_design_info)
        _check_size(layout, len(used))
        noise_design = build_noise()

    counts, total = combined_weights(weights, used)
    if truth is not None:
        remedy = " If it is a class that no label gives, list every class in classes=."
        known = label_codes(truth, classes, "validated=", remedy)
    truth_name = options.validated if isinstance(options.validated, str) else None
    outside = read_counts(options.validation_counts, layout, labels.response, truth_name)
    source = source.keep(complete).keep(keep)
    columns = main.columns(design_info, keep) if learner is None else {}
    rows = Rows(source.index, labels.codes, build(), noise_design, counts, total, known, columns)
    rows = replace(rows, ratings=ratings, features=features, raw=raw)
    basis = find_basis(rows.design[:, : len(design_info.names)], total, design_info.names)

    n_codes = max(layout.n_values, int(labels.codes.max()) + 1)
    observed, validated = tallies(rows, labels.codes[:, None], n_codes, len(classes))
    rated = rated_validated = None
    if ratings is not None:
        rated, rated_validated = tallies(rows, ratings, layout.n_values, len(classes))
    spec = Spec(
        layout=replace(layout, design=replace(design_info, constant=basis.constant)),
        constraints=constraints,
        response=labels.response,
        formula=formula,
        noise_formula=options.noise_formula,
        observed=observed,
        n_dropped=n_dropped,
        validated=validated,
        freq_weighted=counts is not None,
        survey_weighted="sampling_weights" in weights,
        outside_counts=outside,
        rated=rated,
        rated_validated=rated_validated,
    )
    return Inputs(spec, rows, source, basis)
