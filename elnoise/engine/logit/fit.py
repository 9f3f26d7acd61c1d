"""The AIPW fit: read the arguments, fit the outcome model, solve the equations, run the checks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._utils.errors import DataError, ELNoiseError, IdentificationWarning, listing, warn
from ..._utils.linalg import Array, Seed, blocks, generator, shortfall
from ..._utils.types import PerRow
from ...data import frames
from ...diagnostics.checks import Check, check, with_status
from ...diagnostics.label_agreement import label_agreement
from ...diagnostics.missing_labels import labelled_only
from ...inference.covariance.arguments import N_BOOT, read_sampling
from ...inference.covariance.bootstrap import Run, check_failures
from ...inference.covariance.survey_design import FEW_CLUSTERS, Sampling, validated_shares
from ...inference.estimates import FREE, ON_BOUND, Estimates
from ...likelihood.whitening import find_basis
from ...optimize.constraints import check_dense
from ...specification.auxiliary import Auxiliary, read_auxiliary
from ...specification.inputs import Inputs
from ...specification.predictor import Predictor
from ...specification.scale import Scale
from ...specification.spec import Layout, Restrictions, Spec
from ..validated import positivity
from ..validated.outcome_model import cross_fitted, standardised
from ..validated.sample import ValidationSample, collapsed_strata
from ..validated.targeting import targeted
from .comparisons import is_simple_sample, validated_alone
from .equations import Equations
from .uncertainty import user_forms, with_allowance

_VISIBLE = 1e-3  # a p-value; a sound design should next to never be warned of
_DIFFERENT_SHARES = 0.01  # a p-value under which the validated rows alone must be weighted
_ENOUGH_ROWS, _ENOUGH_PER_COEFFICIENT = 30, 5  # validated rows, for the normal approximation


@dataclass(frozen=True)
class Validation:
    """What an AIPW fit keeps for each row, to solve its equations again. It is saved."""

    chances: Array  # the selection probabilities
    logits: Array  # of the cross-fitted outcome model, classes × rows


@dataclass(frozen=True)
class FirstStage:
    """What every estimator on pseudo-outcomes starts from: the sample and the outcome model."""

    inputs: Inputs  # without what only the likelihood uses
    sample: ValidationSample
    scale: Scale
    auxiliary: Array  # standardised, columns × rows
    logits: Array  # of the cross-fitted outcome model
    by_label: bool  # whether the selection probabilities are the shares under each label
    is_weighted: bool  # whether they differ, so that the validated rows alone need weights
    run: Run  # of a bootstrap
    retvals: dict[str, Any]  # what a summary says of all this

    @property
    def validation(self) -> Validation:
        """What is saved."""
        return Validation(self.sample.selection_prob, self.logits)


@dataclass(frozen=True)
class AIPWFit:
    """All that a call leaves behind."""

    inputs: Inputs  # without what only the likelihood uses
    estimates: Estimates
    checks: tuple[Check, ...]
    validation: Validation
    equations: Equations
    scale: Scale


def _without_noise_model(inputs: Inputs) -> Inputs:
    spec = inputs.spec
    layout = replace(spec.layout, noise_design=None, noise_cells=None)
    constraints = Restrictions.empty(layout.n_variables)
    spec = replace(
        spec, layout=layout, constraints=constraints, noise_formula=None, outside_counts=None
    )
    rows, names = replace(inputs.kept_rows, noise_design=None), layout.design.names
    basis = inputs.basis or find_basis(rows.design[:, : len(names)], rows.weights, names)
    return Inputs(spec, rows, inputs.source, basis)


def build_sample(
    inputs: Inputs, sampling: Sampling, prob: Array | None
) -> tuple[ValidationSample, Scale]:
    """The rows on the solver's scale. By default p is the validated share under each label."""
    layout, rows = inputs.spec.layout, inputs.kept_rows
    n_rows, n_classes, names = len(rows.labels), layout.n_classes, layout.design.names
    design = rows.design[:, : len(names)]
    basis = inputs.basis or find_basis(design, rows.weights, names)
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
    sample = ValidationSample(
        n_classes,
        labels,
        known,
        x,
        prob,
        counts,
        weights,
        sampling,
        offset,
        ratings,
        len(layout.non_classes),
        bool(labels.max() == layout.n_values),
    )
    return sample, Scale.of(n_classes, layout.reference, basis.to_user, np.eye(1))


def restore_equations(
    inputs: Inputs, sampling: Sampling, validation: Validation
) -> tuple[Equations, Scale]:
    """The equations of a fit that was saved."""
    sample, scale = build_sample(inputs, sampling, validation.chances)
    return Equations.solve(sample, validation.logits), scale


def read_selection_prob(inputs: Inputs, value: PerRow | float) -> Array:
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


def _unused(spec: Spec) -> list[Check]:
    """What the model holds that has no part in this fit."""
    given = {
        "validation_counts=": spec.outside_counts is not None,
        "constraints=": len(spec.constraints) > 0,
        "noise_formula=": spec.noise_formula is not None,
    }
    if not any(given.values()):
        return []
    names = " and ".join(name for name, is_given in given.items() if is_given)
    finding = (
        f"{names} had no part in this fit, which takes the noise from the validated rows alone."
    )
    if given["validation_counts="] or given["constraints="]:  # these would change the estimates
        warn(f"{finding} Use fit() to apply it.")
    return [check("unused arguments", "note", np.nan, finding, "fit() applies it.", True)]


def _is_enough(sample: ValidationSample, n_coef: int) -> bool:
    needed = max(_ENOUGH_ROWS, _ENOUGH_PER_COEFFICIENT * n_coef)
    return bool(sample.is_complete or sample.counts[sample.validated].sum() >= needed)


def validation_checks(stage: FirstStage, n_coef: int, others: Array | None = None) -> list[Check]:
    """Whether the validated rows follow their probabilities, given any `others`, and are enough."""
    sample, by_label = stage.sample, stage.by_label
    pvalue = positivity.dependence(sample, stage.auxiliary, by_label)
    if others is not None and len(others):  # apart, or hundreds of dummies would cost it its power
        pvalue = min(2 * pvalue, 2 * positivity.dependence(sample, others, by_label), 1.0)
    status = "ok" if pvalue > _VISIBLE else "warn"
    if by_label:
        verb = "depends" if status == "warn" else "does not visibly depend"
        finding = f"Validation {verb} on the covariates or other columns, given the label"
        remedy = (
            "The default probabilities assume that it does not, so the estimates may be biased. "
            "Give each row's selection probability as validation_prob=."
        )
    else:
        finding = (
            f"The validated rows {'do not match' if status == 'warn' else 'match'} validation_prob"
        )
        remedy = (
            "The estimates rest on those probabilities: check them against how rows were chosen."
        )
    checks = [check("validation", status, pvalue, f"{finding} (p = {pvalue:.2g}).", remedy)]
    n_validated = sample.counts[sample.validated].sum()
    finding = f"There are {n_validated:,.0f} validated rows for {n_coef:,} coefficients."
    remedy = "With so few the intervals are rough. Validate more rows, or use fewer terms."
    checks.append(
        check(
            "validated rows",
            "ok" if _is_enough(sample, n_coef) else "warn",
            n_validated,
            finding,
            remedy,
        )
    )
    if sample.sampling.clustered and not sample.is_complete:
        n_clusters = sample.sampling.n_clusters_with(sample.validated)
        if n_clusters < min(
            FEW_CLUSTERS, sample.sampling.n_clusters_with(np.arange(sample.n_rows))
        ):
            finding = f"The validated rows are all in {n_clusters} of the clusters."
            remedy = (
                "Student's t allows for that only roughly, so the intervals may be too narrow. "
                "Validate rows in more clusters."
            )
            checks.append(check("validated clusters", "warn", n_clusters, finding, remedy))
    layout, rows = stage.inputs.spec.layout, stage.inputs.kept_rows
    return [*checks, *label_agreement(layout, rows, sample.selection_prob)]


def _separation(separated: list[str]) -> list[Check]:
    checks = []
    if separated:
        finding = (
            f"Separation in the validated rows: where {listing(separated)} sets them apart, none "
            "has one of the classes. Only the other rows' labels keep the coefficient finite."
        )
        remedy = "It may be far larger than its interval allows. Validate more of those rows."
        checks.append(check("separation", "warn", np.nan, finding, remedy))
    return checks


def bootstrap(
    replicate: Callable[[np.random.SeedSequence], Array | None], run: Run
) -> tuple[Array, dict[str, int]]:
    """The covariance of the replicates, which lacks the allowance, and the number lost."""
    draws = run.each(replicate)
    kept = np.array([draw for draw in draws if draw is not None])
    n_failed = run.count - len(kept)
    remedy = "Use cov_type='HC0' or 'cluster'."
    check_failures(n_failed, run.count, "had too few validated rows", remedy)
    return np.atleast_2d(np.cov(kept.T)), {"n_boot": run.count, "n_failed": n_failed}


def _estimates(equations: Equations, layout: Layout, scale: Scale, **fields: Any) -> Estimates:
    """The record, in the user's units and with the off-diagonal rates alone."""
    n_coef, rates, cells = layout.n_coef, equations.rates, layout.noise.cells
    cell_state = np.where((rates == 0) | (rates == 1), ON_BOUND, FREE)
    return Estimates(
        params=np.append(scale(equations.logit.coef.ravel()), rates[*cells.T]),
        moments=equations.shares,
        param_state=np.append(np.full(n_coef, FREE), cell_state[*cells.T]),
        cell_state=cell_state,
        llf=np.nan,
        profile_el=np.nan,
        n_free=n_coef,
        status="converged",
        l2=0.0,
        diag_penalty=None,
        shrunk=None,
        vanished=None,
        restriction=Restrictions.empty(layout.n_variables),
        **fields,
    )


def first_stage(
    inputs: Inputs,
    validation_prob: PerRow | float | None,
    auxiliary: Auxiliary | None,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    seed: Seed,
    caller: Mapping[str, Any],
) -> FirstStage:
    """Read the arguments, refuse too few validated rows, and fit the outcome model."""
    known, rng = inputs.kept_rows.known, generator(seed)
    if known is None or not (known >= 0).any():
        raise DataError(
            "fit_aipw() needs validated rows, and there are none. Give the model validated=, a "
            "column with the true class where it is known; another study's validation_counts= "
            "cannot take their place. Without any, use fit()."
        )
    if cov_type == "nonrobust":
        raise ELNoiseError(
            "cov_type='nonrobust' rests on a likelihood, and this has none. Use 'HC0'."
        )
    sampling = read_sampling(inputs, cov_type, cov_kwds).validated_in(np.flatnonzero(known >= 0))
    run = Run.checked("n_boot", (cov_kwds or {}).get("n_boot", N_BOOT), 2, rng, None, None)
    by_label = validation_prob is None
    prob = None if validation_prob is None else read_selection_prob(inputs, validation_prob)
    columns = read_auxiliary(inputs, auxiliary, caller, inputs.spec.layout.raters)
    inputs = _without_noise_model(inputs)
    layout = inputs.spec.layout
    check_dense(layout.n_params)
    sample, scale = build_sample(inputs, sampling, prob)
    assert inputs.basis is not None
    positivity.check_enough(sample, layout, scale, inputs.basis.deviation)

    predictors = columns = standardised(columns, sample.counts)
    # Probabilities set with outside knowledge say something of the class, as an offset does.
    extra = [] if prob is None else [np.log(prob)]
    extra += [inputs.kept_rows.design[:, -1]] if layout.design.has_offset else []
    if extra:
        predictors = np.vstack([columns, standardised(np.array(extra), sample.counts)])
    logits = cross_fitted(sample, predictors, rng)
    is_weighted = not is_simple_sample(sample, by_label, _DIFFERENT_SHARES)
    retvals = {
        "by_label": by_label,
        "chances": np.array([sample.selection_prob.min(), sample.selection_prob.max()]),
        "auxiliary": auxiliary if isinstance(auxiliary, str) else len(columns),
        "validated_weighted": is_weighted,
    }
    return FirstStage(inputs, sample, scale, columns, logits, by_label, is_weighted, run, retvals)


def run_aipw(
    inputs: Inputs,
    validation_prob: PerRow | float | None,
    auxiliary: Auxiliary | None,
    cov_type: str,
    cov_kwds: Mapping[str, Any] | None,
    seed: Seed,
    caller: Mapping[str, Any],
) -> AIPWFit:
    """Fit from the validated rows, and warn if a check does not pass."""
    spec, inputs = inputs.spec, inputs.with_unlabelled or inputs
    stage = first_stage(inputs, validation_prob, auxiliary, cov_type, cov_kwds, seed, caller)
    inputs, sample, scale, layout = (
        stage.inputs,
        stage.sample,
        stage.scale,
        stage.inputs.spec.layout,
    )
    assert inputs.basis is not None
    equations = Equations.solve(sample, stage.logits)
    alone = validated_alone(sample, stage.is_weighted)
    separated = positivity.separated_columns(
        equations, alone, layout, scale, inputs.basis.deviation
    )

    cov, cov_info = None, sample.sampling.describe()
    if cov_type == "bootstrap":
        cov, counts = bootstrap(
            partial(equations.replicate, stage.logits, stage.by_label), stage.run
        )
        if not sample.is_complete:
            # The draws hold the outcome model fixed and ignore leverage, so they can vary too
            # little: a slope's standard error by a tenth. The sandwich is their floor.
            extra = shortfall(cov, equations.sandwich(np.eye(len(cov))))
            cov = cov + extra @ extra.T
        forms = user_forms(layout, scale)
        cov = with_allowance(forms @ cov @ forms.T, equations, forms)
        cov_info |= counts
    retvals = stage.retvals | {"validated": alone.columns(scale)}
    fields = {"retvals": retvals, "cov_type": cov_type, "cov_info": cov_info}
    estimates = _estimates(equations, layout, scale, cov=cov, **fields)
    checks = (
        *validation_checks(stage, layout.n_coef),
        *_separation(separated),
        *_unused(spec),
        *labelled_only(inputs.spec),
    )
    for item in with_status(checks, "fail", "warn"):
        warn(f"{item.finding} {item.remedy}", IdentificationWarning)
    return AIPWFit(inputs, estimates, checks, stage.validation, equations, scale)


def planning_basis(
    inputs: Inputs, sampling: Sampling, predictor: Predictor
) -> tuple[ValidationSample, Scale, Array, str]:
    """For a likelihood fit: the rows, their scale, each class's probability, and its basis.

    Enough validated rows are a better guide than the model.
    """
    rows, (sample, scale) = inputs.kept_rows, build_sample(inputs, sampling, None)
    pilot = "the rows validated so far, taken to be a random sample under each label"
    if sample.selection_prob.all() and _is_enough(sample, inputs.spec.layout.n_coef):
        logits = cross_fitted(sample, np.empty((0, sample.n_rows)), generator(None))
        return sample, scale, targeted(sample, logits).fitted, f"The plan rests on {pilot}."
    basis = (
        f"The plan rests on the fitted model{f' and on {pilot}' if len(sample.validated) else ''}. "
        "If the model misses some of the noise, the standard errors will be larger than expected."
    )
    return (
        sample,
        scale,
        predictor.posterior(rows.design, rows.noise_design, rows.all_labels),
        basis,
    )
