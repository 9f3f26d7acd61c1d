"""``fit_aipw``: run the first stage, solve the logit's equations, and check the fit."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._utils.errors import DataError, IdentificationError, listing, warn
from ..._utils.linalg import Array, generator
from ...diagnostics.checks import Check, check, warn_of
from ...diagnostics.missing_labels import labelled_only
from ...inference.covariance.survey_design import Sampling
from ...inference.estimates import FREE, ON_BOUND, LogitEstimates
from ...likelihood.whitening import Basis
from ...optimize.constraints import check_dense
from ...specification.inputs import Inputs
from ...specification.predictor import Predictor
from ...specification.scale import Scale
from ...specification.spec import Layout, Restrictions, Spec
from ..core import EngineOptions
from ..sample import Labelled, LabelSpec
from ..validated.first_stage import (
    Validation,
    basis_of,
    build_sample,
    first_stage,
    is_enough,
    read_arguments,
    validation_checks,
)
from ..validated.outcome_model import cross_fitted
from ..validated.positivity import columns_of
from ..validated.sample import ValidationSample
from ..validated.targeting import targeted
from .comparisons import PlainLogit, validated_alone
from .equations import Equations
from .uncertainty import summing_to_one, user_forms


@dataclass(frozen=True)
class AIPWFit:
    """The outcome of ``fit_aipw``: what is saved, and the solved equations."""

    inputs: Inputs  # without what only the likelihood uses
    estimates: LogitEstimates
    checks: tuple[Check, ...]
    validation: Validation
    equations: Equations
    scale: Scale


def _without_noise_model(inputs: Inputs) -> Inputs:
    """The model without its constraints, noise formula and outside counts, which AIPW ignores."""
    spec = inputs.spec
    layout = replace(spec.layout, noise_design=None, noise_cells=None)
    constraints = Restrictions.empty(layout.n_variables)
    spec = replace(
        spec, layout=layout, constraints=constraints, noise_formula=None, outside_counts=None
    )
    return Inputs(spec, replace(inputs.kept_rows, noise_design=None), inputs.source, inputs.basis)


def _labelled(inputs: Inputs) -> tuple[Labelled, Basis, Scale]:
    """The first stage's input, the design's basis, and the map to the user's coefficients."""
    labelled = Labelled(LabelSpec.of(inputs.spec), inputs.rows, inputs.source, inputs.basis)
    layout, basis = inputs.spec.layout, basis_of(labelled)
    scale = Scale.of(layout.n_classes, layout.reference, basis.to_user, np.eye(1))
    return replace(labelled, basis=basis), basis, scale


def restore_equations(
    inputs: Inputs, sampling: Sampling, validation: Validation, by_label: bool
) -> tuple[Equations, Scale]:
    """The equations of a fit that was saved."""
    labelled, _, scale = _labelled(inputs)
    engine = validation.engine(labelled, sampling, labelled.spec.n_coef, by_label)
    return Equations.solve(engine), scale


def _unused(spec: Spec) -> list[Check]:
    """A note that names the model's arguments which this fit ignores."""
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


def _separated_columns(
    equations: Equations, alone: PlainLogit, layout: Layout, basis: Basis
) -> list[str]:
    """The columns along which the validated rows lack a class that the other rows' labels show.

    Raises
    ------
    IdentificationError
        If a class is told apart in all the validated rows, or if no label contradicts them.
    """
    sample, direction = equations.sample, equations.logit.separation
    diverges = direction is not None
    if direction is None:
        if (direction := alone.fit.separation) is None:
            return []
        diverges = bool(((alone.proba() > 0.5) == sample.truth).all(axis=1).any())
        if not diverges:
            best_known = np.where(sample.known >= 0, sample.known, sample.labels)
            plain = PlainLogit.of(sample, best_known, sample.x, sample.offset)
            diverges = plain.fit.separation is not None
    names = columns_of(direction, layout, basis)
    if diverges and layout.learner is not None:
        raise IdentificationError(
            "The learner separates the validated rows' classes perfectly, so its scores have no "
            "finite calibration. For shares and rates, drop learner= and use fit_aipw() on "
            "'label ~ 1'. For predictions and classifiers use fit(), which has a ridge."
        )
    if diverges:
        raise IdentificationError(
            f"Separation by {listing(names)}: the true class of validated rows follows without "
            "exception, so a coefficient has no finite estimate. Drop or merge terms, or validate "
            "more rows."
        )
    return names


def _separation_check(separated: list[str]) -> list[Check]:
    """Warn of the columns along which only the unvalidated rows keep a coefficient finite."""
    finding = (
        f"Separation in the validated rows: where {listing(separated)} sets them apart, none "
        "has one of the classes. Only the other rows' labels keep the coefficient finite."
    )
    remedy = "It may be far larger than its interval allows. Validate more of those rows."
    return [check("separation", "warn", np.nan, finding, remedy)] if separated else []


def check_arguments(inputs: Inputs, options: EngineOptions) -> None:
    """Refuse bad arguments without the design, which a learner takes long to make."""
    read_arguments(_labelled(inputs)[0], options)


def run_aipw(inputs: Inputs, options: EngineOptions) -> AIPWFit:
    """Fit from the validated rows, and warn if a check does not pass."""
    spec, inputs = inputs.spec, _without_noise_model(inputs.with_unlabelled or inputs)
    if not inputs.spec.n_validated:
        raise DataError(
            "fit_aipw() needs validated rows, and there are none. Give the model validated=, a "
            "column with the true class where it is known; another study's validation_counts= "
            "cannot take their place. Without any, use fit()."
        )
    layout, (labelled, basis, scale) = inputs.spec.layout, _labelled(inputs)
    check_dense(layout.n_params)
    stage = first_stage(labelled, options, layout.n_coef)
    equations, sample = Equations.solve(stage.engine), stage.engine.sample
    alone = validated_alone(sample, stage.is_weighted)
    separated = _separated_columns(equations, alone, layout, basis)

    cov, cov_type, cov_info = None, options.cov_type, sample.sampling.describe()
    if cov_type == "bootstrap":
        forms = user_forms(layout, scale)
        solve = partial(equations.replicate, forms)
        cov, counts = stage.engine.bootstrap(equations.linearised(forms), solve, stage.run)
        cov = summing_to_one(cov, equations.shares)
        cov_info |= counts
    rates, cells = equations.rates, layout.noise.cells
    cell_state = np.where((rates == 0) | (rates == 1), ON_BOUND, FREE)
    estimates = LogitEstimates(
        params=np.append(scale(equations.logit.coef.ravel()), rates[*cells.T]),
        moments=equations.shares,
        cov=cov,
        param_state=np.append(np.full(layout.n_coef, FREE), cell_state[*cells.T]),
        cell_state=cell_state,
        n_free=layout.n_coef,
        retvals=stage.retvals | {"validated": alone.columns(scale)},
        cov_type=cov_type,
        cov_info=cov_info,
    )
    checks = (
        *validation_checks(stage, layout.n_coef),
        *_separation_check(separated),
        *_unused(spec),
        *labelled_only(inputs.spec),
    )
    warn_of(checks)
    return AIPWFit(inputs, estimates, checks, stage.validation, equations, scale)


def planning_basis(
    inputs: Inputs, sampling: Sampling, predictor: Predictor
) -> tuple[ValidationSample, Scale, Array, str | None]:
    """For a likelihood fit: the rows, their scale, each class's probability, and its basis.

    Enough validated rows are a better guide than the model.
    """
    rows, (labelled, _, scale) = inputs.kept_rows, _labelled(inputs)
    sample = build_sample(labelled, sampling, None)
    pilot = "the rows validated so far, taken to be a random sample under each label"
    if sample.selection_prob.all() and is_enough(sample, inputs.spec.layout.n_coef):
        logits = cross_fitted(sample, np.empty((0, sample.n_rows)), generator(None))
        return sample, scale, targeted(sample, logits).fitted, f"The plan rests on {pilot}."
    posterior = predictor.posterior(rows.design, rows.noise_design, rows.all_labels)
    return sample, scale, posterior, None
