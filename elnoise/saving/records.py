"""The records that a saved file can hold, and how those of older formats are read.

Changing a tag or a field changes the format: raise `VERSION`, and migrate here. A new field with
a default needs no migration if the default is what older files meant.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._utils.linalg import Array
from ..diagnostics.checks import Check, skipped
from ..engine.augmented import Copies
from ..engine.families.cox import Cox
from ..engine.families.glm import GLM
from ..engine.families.ordinal import Ordinal
from ..engine.fit import GLMEstimates, GLMFit
from ..engine.inputs import GLMSpec
from ..engine.misclassified import Joint
from ..engine.rates import Rates
from ..engine.sample import LabelSpec
from ..engine.validated.first_stage import Validation
from ..formula.design_info import DesignInfo, Factor, Piece
from ..inference.covariance.survey_design import Sampling
from ..inference.estimates import ON_BOUND, Estimates, LogitEstimates
from ..learners.basis import LearnedBasis
from ..neyman_pearson.arguments import Goal
from ..neyman_pearson.builder import Scorer
from ..neyman_pearson.rules import Rule
from ..optimize.polyhedron import Linear
from ..optimize.shrinkage import Shrinkage
from ..specification.predictor import Predictor
from ..specification.spec import Layout, Restrictions, Rows, Spec

VERSION = 4
RECORDS: dict[str, Any] = {
    "check": Check,
    "copies": Copies,
    "cox": Cox,
    "estimates": Estimates,
    "factor": Factor,
    "family": GLM,
    "glm estimates": GLMEstimates,
    "glm fit": GLMFit,
    "glm spec": GLMSpec,
    "goal": Goal,
    "joint": Joint,
    "label spec": LabelSpec,
    "layout": Layout,
    "learner": LearnedBasis,
    "linear": Linear,
    "logit estimates": LogitEstimates,
    "ordinal": Ordinal,
    "piece": Piece,
    "predictor": Predictor,
    "rates": Rates,
    "recipe": DesignInfo,
    "rows": Rows,
    "rule": Rule,
    "sampling": Sampling,
    "scorer": Scorer,
    "shrinkage": Shrinkage,
    "spec": Spec,
    "statements": Restrictions,
    "validation": Validation,
}


@dataclass(frozen=True)
class Outcome1:
    """Format 1's record of a fit."""

    estimates: Estimates
    checks: tuple[Check, ...]
    groups: Array | None = None
    tilt: Array | None = None


def build_record(tag: str, values: dict[str, Any]) -> Any:
    """The record with the given tag, and `values` for its fields."""
    if tag == "estimates":
        values.pop("df", None)  # format 2's copy of the design's degrees of freedom
    return (Outcome1 if tag == "outcome" else RECORDS[tag])(**values)


def _results_from_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept a covariance that took rates on a bound as known, and fewer checks.

    With the rows both are brought up to date. Without them they stay, and the verdict says so.
    """
    spec, rows, outcome = state["model"]["spec"], state["model"]["rows"], state["outcome"]
    estimates, layout = replace(outcome.estimates, tilt=outcome.tilt), spec.layout
    counts = None if rows is None else rows.counts
    sampling = Sampling(estimates.cov_type, counts, outcome.groups, spec.survey_weighted)
    shown = {("sparse cells", "note"), ("rates on a bound", "note")}
    checks = tuple(replace(c, in_summary=(c.name, c.status) in shown) for c in outcome.checks)
    ends: dict[float, dict[int, tuple[float, float]]] = {}
    if rows is not None and outcome.tilt is None:
        checks = tuple(item for item in checks if item.name == "starts")
    else:
        for (observed, true, alpha), pair in state["bound_intervals"].items():
            variable = int(layout.cell_variables(np.array([observed, true])))
            ends.setdefault(alpha, {})[variable] = pair
        why = "this fit was saved without its rows, before the checks existed"
        checks += (*(state["slow_checks"] or ()), skipped("the model's assumptions", why, "Refit."))
        if (estimates.cell_state == ON_BOUND).any():
            finding = "The standard errors treat rates on a bound as known, and may be too small."
            checks += (Check("saved errors", "warn", np.nan, finding, "Refit."),)
        if estimates.penalised:
            finding = "The fit is penalised, so its intervals are not confidence intervals."
            checks += (Check("penalty", "warn", estimates.l2, finding, "Refit without it."),)
    parts = {"estimates": estimates, "checks": checks, "sampling": sampling, "ends": ends}
    return {"model": state["model"], "use_t": False, **parts}


def _results_from_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 kept the degrees of freedom, and the choice of t, outside the sampling design."""
    estimates, counts = state["estimates"], state["estimates"].cov_info
    design_df = counts["n_groups"] - counts.get("n_strata", 1) if "n_groups" in counts else None
    df = design_df or state["model"]["spec"].nobs - estimates.n_free
    sampling = replace(state["sampling"], design_df=design_df, t_df=df if state["use_t"] else None)
    return state | {"sampling": sampling}


def _glm_model_from_3(state: dict[str, Any]) -> dict[str, Any]:
    """Format 3 kept a regression's labels in the specification of a noisy logit."""
    labelled = state["of_class"]
    return state | {"of_class": labelled | {"spec": LabelSpec.of(labelled["spec"])}}


def migrated(kind: str, state: dict[str, Any], version: int) -> dict[str, Any]:
    """An object's state, saved in format `version`, as the present format has it."""
    if kind.endswith("results"):
        for migration in (_results_from_1, _results_from_2)[version - 1 :]:
            state = migration(state)
    if kind == "aipw results":  # older files hold a likelihood's record, with its own fields unused
        own = {f.name: getattr(state["estimates"], f.name) for f in fields(LogitEstimates)}
        state = state | {"estimates": LogitEstimates(**own)}
    if version == 3 and kind == "glm model":
        state = _glm_model_from_3(state)
    if version == 3 and kind == "glm":
        state = state | {"model": _glm_model_from_3(state["model"])}
    return state
