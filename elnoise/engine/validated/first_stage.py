"""The first stage of every fit from validated rows: the sample, the outcome model, the checks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._utils.errors import DataError
from ..._utils.linalg import Array, blocks, generator
from ..._utils.types import PerRow
from ...data import frames
from ...diagnostics.checks import Check, check, warn_of
from ...diagnostics.label_agreement import label_agreement, validation_misreads
from ...inference.covariance.bootstrap import Run
from ...inference.covariance.survey_design import FEW_CLUSTERS, Sampling, validated_shares
from ...likelihood.whitening import Basis, find_basis
from ...specification.auxiliary import read_auxiliary
from ..core import EngineOptions
from ..sample import Labelled
from . import positivity
from .outcome_model import cross_fitted, standardised
from .sample import ValidationSample, collapsed_strata
from .source import ValidatedRows

_SELECTION_TEST_LEVEL = 1e-3  # a sound design should next to never be warned of
_DIFFERENT_SHARES = 0.01  # a p-value under which the validated rows alone must be weighted
ENOUGH_ROWS = 30  # validated rows in all, for the normal approximation
_ENOUGH_PER_COEFFICIENT = 5  # and for each coefficient


@dataclass(frozen=True)
class Validation:
    """What an AIPW fit keeps for each row, to solve its equations again. It is saved."""

    chances: Array  # the selection probabilities
    logits: Array  # of the cross-fitted outcome model, classes × rows

    def engine(
        self, inputs: Labelled, sampling: Sampling, n_params: int, by_label: bool
    ) -> ValidatedRows:
        """The engine of the fit that saved this."""
        sample = build_sample(inputs, sampling, self.chances)
        return ValidatedRows(sample, n_params, self.logits, by_label)


@dataclass(frozen=True)
class FirstStage:
    """The engine, and what a fit's checks and summary need to know of how it was made."""

    inputs: Labelled
    engine: ValidatedRows
    auxiliary: Array  # standardised, columns × rows
    is_weighted: bool  # whether the selection probabilities differ between the rows
    run: Run  # of a bootstrap
    retvals: dict[str, Any]  # what a summary says of all this

    @property
    def validation(self) -> Validation:
        """What is saved."""
        return Validation(self.engine.sample.selection_prob, self.engine.logits)


def basis_of(inputs: Labelled) -> Basis:
    """The map from the covariates to a constant and uncorrelated columns of unit variance."""
    rows, names = inputs.kept_rows, inputs.spec.design.names
    return inputs.basis or find_basis(rows.design[:, : len(names)], rows.weights, names)


def build_sample(inputs: Labelled, sampling: Sampling, prob: Array | None) -> ValidationSample:
    """The rows on the solver's scale. By default p is the validated share under each label."""
    layout, rows = inputs.spec, inputs.kept_rows
    n_rows, n_classes, names = len(rows.labels), layout.n_classes, layout.design.names
    design, basis = rows.design[:, : len(names)], basis_of(inputs)
    x = np.empty(design.shape[::-1])
    for block in blocks(n_rows, len(x)):
        x[:, block] = basis.apply(design[block])
    counts = np.ones(n_rows) if rows.counts is None else rows.counts
    weights = counts if rows.weights is None else rows.weights
    known = np.full(n_rows, -1) if rows.known is None else rows.known
    labels, ratings = collapsed_strata(rows.labels, known >= 0, counts, n_classes), rows.ratings
    if (labels != rows.labels).any():
        ratings = rows.all_labels  # a stray answer keeps its own row of T
    if prob is None:
        prob = validated_shares(labels, known >= 0, counts, layout.n_values)
    offset = None
    if layout.design.has_offset:
        offset = np.outer(np.arange(n_classes) != layout.reference, rows.design[:, -1])
    return ValidationSample(
        n_classes,
        labels,
        counts,
        weights,
        sampling,
        known,
        x,
        prob,
        offset,
        ratings,
        len(layout.non_classes),
        bool(labels.max() == layout.n_values),
    )


def read_selection_prob(inputs: Labelled, value: PerRow | float) -> Array:
    """Each row's selection probability, checked."""
    rows, what = inputs.kept_rows, "validation_prob"
    if isinstance(value, int | float | np.number):
        prob = np.full(len(rows.labels), float(value))
    else:
        prob = frames.numbers(inputs.per_row(value, what), what)
    if n_missing := int(np.isnan(prob).sum()):
        raise DataError(
            f"{what} is missing in {n_missing:,} rows. Give every row the probability it had of "
            "being validated, whether it was or not."
        )
    if n_high := int((prob > 1).sum()):
        raise DataError(
            f"{what} is above 1 in {n_high:,} rows, up to {prob.max():g}. It takes "
            "probabilities: divide percentages by 100, and take one over weights."
        )
    if n_zero := int((prob <= 0).sum()):
        raise DataError(
            f"{what} is 0 or less in {n_zero:,} rows. No validated row can stand for rows that "
            "could not be selected: leave them out with subset=, or sample from them too."
        )
    assert rows.known is not None
    if n_certain := int(((prob == 1) & (rows.known < 0)).sum()):
        raise DataError(
            f"{what} is 1 in {n_certain:,} rows that are not validated. If some chosen rows could "
            "not be validated, multiply by the share that could."
        )
    return prob


def read_arguments(
    inputs: Labelled, options: EngineOptions
) -> tuple[Sampling, Run, Array | None, Array]:
    """The sampling design, the bootstrap, any selection probabilities and the auxiliary columns."""
    (sampling, run), given = options.read(inputs), options.validation_prob
    prob = None if given is None else read_selection_prob(inputs, given)
    columns = read_auxiliary(inputs, options.auxiliary, options.caller, inputs.spec.raters)
    return sampling, run, prob, columns


def first_stage(inputs: Labelled, options: EngineOptions, n_params: int) -> FirstStage:
    """Fit the outcome model for a model of `n_params` parameters, refusing too few rows."""
    (sampling, run, prob, columns), known = read_arguments(inputs, options), inputs.kept_rows.known
    assert known is not None
    by_label, auxiliary = options.validation_prob is None, options.auxiliary
    sample = build_sample(inputs, sampling.validated_in(np.flatnonzero(known >= 0)), prob)
    positivity.check_enough(sample, inputs.spec, basis_of(inputs))

    predictors = columns = standardised(columns, sample.counts)
    # Probabilities set with outside knowledge say something of the class, as an offset does.
    extra = [] if prob is None else [np.log(prob)]
    extra += [inputs.kept_rows.design[:, -1]] if inputs.spec.design.has_offset else []
    if extra:
        predictors = np.vstack([columns, standardised(np.array(extra), sample.counts)])
    engine = ValidatedRows(sample, n_params, cross_fitted(sample, predictors, run.rng), by_label)
    is_weighted = not positivity.is_simple_sample(sample, by_label, _DIFFERENT_SHARES)
    retvals = {
        "by_label": by_label,
        "chances": np.array([sample.selection_prob.min(), sample.selection_prob.max()]),
        "auxiliary": auxiliary if isinstance(auxiliary, str) else len(columns),
        "validated_weighted": is_weighted,
    }
    return FirstStage(inputs, engine, columns, is_weighted, run, retvals)


def is_enough(sample: ValidationSample, n_coef: int) -> bool:
    """Whether so many rows are validated that the normal approximation holds."""
    needed = max(ENOUGH_ROWS, _ENOUGH_PER_COEFFICIENT * n_coef)
    return bool(sample.is_complete or sample.counts[sample.validated].sum() >= needed)


def _selection_check(engine: ValidatedRows, auxiliary: Array, others: Array | None = None) -> Check:
    """Whether the validated rows follow their probabilities, given these columns."""
    sample, by_label = engine.sample, engine.by_label
    pvalue = positivity.dependence(sample, auxiliary, by_label)
    if others is not None and len(others):  # apart, or hundreds of dummies would cost it its power
        pvalue = min(2 * pvalue, 2 * positivity.dependence(sample, others, by_label), 1.0)
    status = "ok" if pvalue > _SELECTION_TEST_LEVEL else "warn"
    if by_label:
        verb = "depends" if status == "warn" else "does not visibly depend"
        finding = f"Validation {verb} on the covariates or other columns, given the label"
        remedy = (
            "The default probabilities assume that it does not, so the estimates may be biased. "
            "Give each row's selection probability as validation_prob=."
        )
    else:
        verb = "do not match" if status == "warn" else "match"
        finding = f"The validated rows {verb} validation_prob"
        remedy = (
            "The estimates rest on those probabilities: check them against how rows were chosen."
        )
    return check("validation", status, pvalue, f"{finding} (p = {pvalue:.2g}).", remedy)


def held_out_engine(
    truth: Array, labels: Array, prob: Array | None, seen: Array, size: int
) -> ValidatedRows:
    """The engine of independent rows of `size` classes, whose outcome model reads `seen`."""
    ones, by_label = np.ones(len(labels)), prob is None
    shares = validated_shares(labels, truth >= 0, ones, size)
    prob = shares if prob is None else prob
    if not ((shares > 0) & (prob > 0) & (prob <= 1)).all() or truth.min() >= 0:
        raise DataError(
            "Give all the held-out rows, validated or not, each with a probability of validation "
            "in (0, 1]. Validate some rows under each noisy label, or correct validation_prob."
        )
    sample = ValidationSample(size, labels, ones, ones, Sampling(), truth, ones[None], prob)
    columns = standardised(np.vstack([seen, np.log(prob)]), ones)
    engine = ValidatedRows(sample, 0, cross_fitted(sample, columns, generator(None)), by_label)
    warn_of([_selection_check(engine, standardised(seen, ones))])
    return engine


def validation_checks(stage: FirstStage, n_coef: int, others: Array | None = None) -> list[Check]:
    """Whether the validated rows follow their probabilities, given any `others`, and are enough."""
    sample, checks = stage.engine.sample, [_selection_check(stage.engine, stage.auxiliary, others)]
    n_validated = sample.counts[sample.validated].sum()
    finding = f"There are {n_validated:,.0f} validated rows for {n_coef:,} coefficients."
    remedy = "With so few the intervals are rough. Validate more rows, or use fewer terms."
    status = "ok" if is_enough(sample, n_coef) else "warn"
    checks.append(check("validated rows", status, n_validated, finding, remedy))
    if sample.sampling.clustered and not sample.is_complete:
        n_clusters = sample.sampling.n_clusters_with(sample.validated)
        n_sampled = sample.sampling.n_clusters_with(np.arange(sample.n_rows))
        if n_clusters < min(FEW_CLUSTERS, n_sampled):
            finding = f"The validated rows are all in {n_clusters} of the clusters."
            remedy = (
                "Student's t allows for that only roughly, so the intervals may be too narrow. "
                "Validate rows in more clusters."
            )
            checks.append(check("validated clusters", "warn", n_clusters, finding, remedy))
    layout, rows = stage.inputs.spec, stage.inputs.kept_rows
    checks += validation_misreads(layout, rows, stage.engine.by_label)
    return [*checks, *label_agreement(layout, rows, sample.selection_prob)]
