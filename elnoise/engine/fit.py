"""A regression's ``fit``: its pseudo-outcomes, estimates, covariance and checks."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.errors import ELNoiseError, IdentificationError, listing
from .._utils.linalg import Array
from ..diagnostics.checks import Check, check
from ..diagnostics.label_agreement import computed_columns, never_wrong
from ..diagnostics.missing_labels import labelled_only
from ..inference.covariance.bootstrap import Run
from ..inference.covariance.survey_design import Sampling, standard_errors
from ..specification.inputs import no_rows
from .augmented import RESPONSE
from .comparisons import PlainFit, plain_fit
from .core import Engine, EngineOptions
from .corrected_score import OutsideRates
from .equations import RegressionEquations
from .families.glm import GLM
from .families.links import DISTRIBUTIONS
from .inputs import GLMInputs
from .sample import Sample
from .validated.covariates import count_off_median
from .validated.first_stage import ENOUGH_ROWS, Validation, first_stage, validation_checks
from .validated.outcome_model import standardised
from .validated.positivity import MIN_PER_COEFFICIENT

# The gap between the root and the one-step estimator, in standard errors, from which to warn. The
# root's bias is somewhat larger, and a bias of 0.5 takes the coverage of a 95% interval to 92%.
_MAX_BIAS = 0.3
_MIN_AT_RISK = 10  # at the median event; in smaller risk sets the bias correction fails
_NO_INFORMATION = 1e-6  # in events, along a standardised column; less is rounding
_MIN_EXPECTED = 1  # validated rows expected at a level, for the chi-square approximation


@dataclass(frozen=True)
class GLMEstimates:
    """The coefficients and their covariance. It is saved."""

    params: Array
    cov: Array
    cov_type: str
    cov_info: dict[str, int]
    retvals: dict[str, Any]  # how rows were validated, and the comparisons once they are made


@dataclass(frozen=True)
class GLMFit:
    """What is saved of a fit. Its equations can be rebuilt from this and the model."""

    estimates: GLMEstimates
    checks: tuple[Check, ...]
    sampling: Sampling
    validation: Validation | None


def _outside_rates(inputs: GLMInputs, sampling: Sampling) -> OutsideRates:
    rows, spec = inputs.labelled.kept_rows, inputs.spec
    counts = np.ones(len(rows.labels)) if rows.counts is None else rows.counts
    weights = counts if rows.weights is None else rows.weights
    sample = Sample(spec.joint.n_classes, rows.labels, counts, weights, sampling)
    return OutsideRates(sample, len(spec.names), spec.rates, inputs.kept_copies.extra["group"])


def outcome_strata(inputs: GLMInputs) -> dict[str, Array | bool]:
    """The rows in which no corrected count may be negative: each value of a 0/1 outcome, or all."""
    copies, name = inputs.kept_copies, "status" if inputs.spec.family.has_risk_sets else "outcome"
    if copies.response_varies or not np.isin(copies.table[RESPONSE], (0, 1)).all():
        return {"all the rows": True}
    return {f"the rows whose {name} is {y}": copies.table[RESPONSE] == y for y in (0, 1)}


def rebuild_equations(inputs: GLMInputs, fit: GLMFit) -> RegressionEquations:
    """The equations of a fit that was saved."""
    if inputs.spec.rates:
        return RegressionEquations.of(inputs, _outside_rates(inputs, fit.sampling))
    n_params, by_label = len(inputs.spec.names), fit.estimates.retvals["by_label"]
    if fit.validation is None:
        raise no_rows()
    engine = fit.validation.engine(inputs.labelled, fit.sampling, n_params, by_label)
    return RegressionEquations.of(inputs, engine)


def _is_misclassified(inputs: GLMInputs) -> Array:
    """Which parameters are the coefficients of columns that depend on the class."""
    copies = inputs.kept_copies
    return np.isin(np.arange(len(inputs.spec.names)), copies.varying[copies.varying < copies.width])


def _needs_validation(inputs: GLMInputs) -> Array:
    """Which coefficients count towards the number of validated rows that is needed.

    In least squares only those of the columns that depend on the class do. The other estimates
    are linear in the pseudo-outcomes, whose noise therefore does not bias them.
    """
    return _is_misclassified(inputs) | (not inputs.spec.family.is_linear)


def _check_enough(inputs: GLMInputs) -> int:
    """The number of coefficients that the validated rows must carry, refusing too many."""
    spec, n_coef = inputs.labelled.spec, max(int(_needs_validation(inputs).sum()), 1)
    needed = MIN_PER_COEFFICIENT * n_coef + spec.n_classes
    if spec.n_validated < min(needed, spec.nobs):
        linear = "" if inputs.spec.family.is_linear else " A linear model takes many dummies."
        raise IdentificationError(
            f"There are too few validated rows for the formula: {spec.n_validated:,}, where "
            f"{n_coef:,} coefficients need at least {needed:,}. Validate more rows, or use fewer "
            f"terms.{linear}"
        )
    return n_coef


def _names(inputs: GLMInputs, mask: Array) -> str:
    return listing([inputs.spec.names[j] for j in np.flatnonzero(mask)])


def _counted_events(inputs: GLMInputs, equations: RegressionEquations) -> list[int]:
    """A Cox model's events, and those that it uses. Risk sets that tell too little are refused."""
    data = equations.weighted(equations.engine.posterior)
    values, directions = np.linalg.eigh(data.evaluate(np.zeros(data.rank))[2])
    if values[0] < _NO_INFORMATION:
        parts = np.abs(data.to_user @ directions[:, 0]) * np.ptp(data.copies.table[:-2], axis=1)
        raise IdentificationError(
            f"{_names(inputs, parts >= parts.max() / 2)} does not vary within any risk set, as "
            "when it is constant within strata, so it has no hazard ratio. Drop the term."
        )
    extras = inputs.kept_copies.extra, equations.regression.copies.extra
    n_events, n_used = (int(own["events"].sum()) for own in extras)
    first, stop, counts = (extras[0][name] for name in ("first", "stop", "counts"))
    at_risk = np.cumsum(np.bincount(first, counts, stop.max() + 1) - np.bincount(stop, counts))
    typical = np.median(at_risk[stop[extras[0]["events"] > 0] - 1])
    if not equations.engine.is_exact and (typical < _MIN_AT_RISK or n_used < n_events / 2):
        raise IdentificationError(
            f"The risk sets, of typically {typical:,.0f} rows, are too small to be corrected for "
            "misclassification. Merge strata, or validate more rows."
        )
    return [n_events, n_used]


def _check_solved(inputs: GLMInputs, equations: RegressionEquations) -> None:
    if (solution := equations.solution) is None:
        family = inputs.spec.family
        link = family.link if isinstance(family, GLM) and family.name == "Binomial" else None
        if link is not None and link not in DISTRIBUTIONS:
            raise IdentificationError(
                f"The fit ({family}) has no solution at which every risk is between 0 and 1: the "
                "fitted risks reach the boundary. For risk ratios use the Poisson family, and for "
                "risk differences the Gaussian (a linear model), whose sandwich standard errors "
                "are valid for a 0/1 response; or use get_margeff on the logit."
            )
        if inputs.spec.rates:
            raise IdentificationError(
                "The corrected equations have no solution: the rates contradict the data at some "
                "values of the covariates, where errors would explain all the labels of a class. "
                "Assume more accurate labels, merge rare classes, or drop terms."
            )
        raise IdentificationError(
            "The estimating equations have no solution: the validated rows are too few to settle "
            "some term, or a mean leaves the family's range. Validate more rows, merge rare "
            "classes, drop terms, or use a link that keeps the mean in range."
        )
    if solution.divergent.any():
        raise IdentificationError(
            f"Separation by {_names(inputs, solution.divergent)}: in some rows the response "
            "follows without exception, so a coefficient has no finite estimate. Drop those rows, "
            "merge levels, or validate more rows."
        )


def _omitted_columns(inputs: GLMInputs, selection_prob: Array, counts: Array) -> Array:
    """The columns that the outcome model leaves out, for the test of how rows were validated."""
    table, expected = inputs.kept_copies.table, counts * selection_prob
    n_expected = {j: count_off_median(table[j], expected) for j in inputs.spec.unbalanced}
    tested = [j for j, count in n_expected.items() if count >= _MIN_EXPECTED]
    return standardised(table[tested], counts)


def _checks(
    inputs: GLMInputs, equations: RegressionEquations, alone: PlainFit, cov: Array
) -> list[Check]:
    """Checks for terms that the validated rows cannot estimate, and for too many terms."""
    checks, is_outcome = list[Check](), inputs.kept_copies.response_varies
    if equations.engine.is_exact:
        return checks
    is_misclassified = _is_misclassified(inputs)
    if (unseen := ~alone.is_estimable & (is_misclassified | is_outcome)).any():
        status = "warn" if (unseen & _needs_validation(inputs)).any() else "note"
        finding = f"The validated rows alone cannot estimate {_names(inputs, unseen)}."
        remedy = "For those, errors are taken to be like other rows'. Validate rows at each value."
        checks.append(check("validated terms", status, unseen.sum(), finding, remedy, True))
    if (separated := alone.divergent & (is_misclassified | is_outcome)).any():
        finding = (
            f"Separation in the validated rows by {_names(inputs, separated)}. Only the other rows "
            "keep the coefficient finite."
        )
        remedy = "It may be far larger than its interval allows. Validate more of those rows."
        checks.append(check("separation", "warn", np.nan, finding, remedy))
    if equations.has_many_terms and is_outcome and not inputs.spec.family.is_linear:
        bias = np.abs(equations.second_order()) / standard_errors(cov)
        bias[inputs.spec.unbalanced] = 0.0
        finding = (
            f"Estimating so many terms moves {_names(inputs, bias == bias.max())} by "
            f"{bias.max():.2g} standard errors, an incidental-parameter bias."
        )
        remedy = "Merge levels, validate more rows, or use a linear model, which has none."
        status = "warn" if bias.max() > _MAX_BIAS else "ok"
        checks.append(check("many terms", status, bias.max(), finding, remedy))
    return checks


def _small_subgroups(inputs: GLMInputs, rows: Array, counts: Array) -> list[Check]:
    """A warning if a misclassified column interacts with a subgroup of few validated `rows`."""
    copies, sizes = inputs.kept_copies.take(rows), np.zeros(len(inputs.spec.names))
    for j in np.flatnonzero(_is_misclassified(inputs)).tolist():
        changes = (copies.in_copies(j) != copies.table[j]).any(axis=0)
        sizes[j] = min(counts[rows] @ changes, counts[rows] @ ~changes)
    is_small = (sizes > 0) & (sizes < ENOUGH_ROWS)
    if len(rows) == len(counts) or not is_small.any():
        return []
    finding = f"A subgroup in {_names(inputs, is_small)} has under {ENOUGH_ROWS} validated rows."
    remedy = "If its labels are worse than the rest, its intervals are too narrow. Validate more."
    return [check("validated subgroups", "warn", sizes[is_small].min(), finding, remedy)]


def _misread_columns(inputs: GLMInputs) -> list[Check]:
    """Look for a column that was computed from a label, and for one overwritten among several."""
    spec, rows, copies = inputs.spec, inputs.labelled.kept_rows, inputs.kept_copies
    assert rows.known is not None
    checks, names = list[Check](), [*spec.design.names, "offset"]
    fixed = {names[j]: copies.table[j] for j in range(len(names)) if j not in copies.varying}
    for name, codes in zip(spec.classes, spec.joint.codes.T, strict=True):
        said, known = codes[rows.labels], np.where(rows.known < 0, -1, codes[rows.known])
        checks += never_wrong(repr(name), said, known, rows.counts) if len(spec.classes) > 1 else []
        checks += computed_columns(name, said, fixed, np.flatnonzero(known < 0), rows.counts)
    return checks


def _stray_answers(inputs: GLMInputs) -> list[Check]:
    """A note that names the labels' values that are the true class of no validated row."""
    if not (others := inputs.spec.non_classes):
        return []
    finding = f"No validated row is truly {listing(others)}, so that is an answer and not a class."
    remedy = "Its rows are shared among the classes, and left out of the uncorrected fit."
    return [check("other answers", "note", len(others), finding, remedy, in_summary=True)]


def _solved(
    inputs: GLMInputs, engine: Engine, run: Run
) -> tuple[RegressionEquations, GLMEstimates]:
    """The estimates and their covariance, from any source of pseudo-outcomes."""
    equations, sampling = RegressionEquations.of(inputs, engine), engine.sample.sampling
    events = _counted_events(inputs, equations) if inputs.spec.family.has_risk_sets else []
    _check_solved(inputs, equations)
    if sampling.cov_type == "bootstrap":
        cov, counts = engine.bootstrap(equations.linearised(), equations.replicate, run)
    else:
        cov, counts = engine.cov(equations.linearised()), {}
    cov_info, retvals = sampling.describe() | counts, {"events": events}
    return equations, GLMEstimates(equations.params, cov, sampling.cov_type, cov_info, retvals)


def from_validated(inputs: GLMInputs, options: EngineOptions) -> tuple[GLMFit, RegressionEquations]:
    """The fit by augmented inverse-probability weighting."""
    n_coef = _check_enough(inputs)
    stage = first_stage(inputs.labelled, options, len(inputs.spec.names))
    (equations, estimates), sample = _solved(inputs, stage.engine, stage.run), stage.engine.sample
    part = sample.validated_part(stage.is_weighted)
    alone = plain_fit(equations, part, sample.validated, part.known)
    others = _omitted_columns(inputs, sample.selection_prob, sample.counts)
    checks = (
        *validation_checks(stage, n_coef, others),
        *_checks(inputs, equations, alone, estimates.cov),
        *_small_subgroups(inputs, sample.validated, sample.counts),
        *_stray_answers(inputs),
        *_misread_columns(inputs),
        *labelled_only(inputs.labelled.spec, "validate some of them"),
    )
    retvals = estimates.retvals | stage.retvals | {"validated": alone.columns}
    estimates = replace(estimates, retvals=retvals)
    return GLMFit(estimates, checks, sample.sampling, stage.validation), equations


def from_rates(inputs: GLMInputs, options: EngineOptions) -> tuple[GLMFit, RegressionEquations]:
    """The fit by the corrected score."""
    if options.validation_prob is not None or options.auxiliary is not None:
        raise ELNoiseError(
            "validation_prob= and auxiliary= are for validated rows. Leave them out."
        )
    sampling, run = options.read(inputs.labelled)
    engine = _outside_rates(inputs, replace(sampling, t_df=sampling.design_df))
    if reason := engine.contradiction(outcome_strata(inputs), inputs.labelled.spec.classes):
        raise IdentificationError(reason)
    equations, estimates = _solved(inputs, engine, run)
    checks = (*engine.checks(), *labelled_only(inputs.labelled.spec, "validate some of them"))
    checks += tuple(_misread_columns(inputs))
    return GLMFit(estimates, checks, engine.sample.sampling, None), equations
