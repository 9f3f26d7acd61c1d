"""The summary of a regression with misclassified columns, laid out from finished numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..diagnostics.checks import verdict
from ..engine.fit import GLMFit
from ..engine.inputs import GLMInputs
from ..engine.rates import Rates
from ..engine.validated.covariates import term_widths
from ..specification.words import SYMBOLS
from .aipw_summary import comparison_table, validation_facts
from .summaries import check_notes, covariance, observations, shortened
from .tables import Table, coefficient_frame, facts, headed, plural

_MAX_LEVELS = 25  # columns of a term; one with more, as of fixed effects, is left out


def _rate_facts(rates: Sequence[Rates]) -> dict[str, str]:
    """Where the outside rates come from."""
    counted, by = sum(own.sizes.sum() for own in rates), rates[0].layout.noise_by
    source = f"counted on {counted:,.0f} rows of another study" if counted else "taken as known"
    return {"Rates": source + (f", by {by}" if by else "")}


def glm_parts(
    inputs: GLMInputs,
    fit: GLMFit,
    params: pd.DataFrame,
    accuracy: pd.DataFrame,
    comparison: pd.DataFrame,
    alpha: float,
    ratios: str | None,
    full: bool,
) -> tuple[str, list[Table], list[str]]:
    """The title, tables and notes. `ratios` is what exp(coefficient) is called, if it is shown."""
    spec, retvals, df = inputs.spec, fit.estimates.retvals, fit.sampling.t_df
    n_events, n_used = retvals.get("events") or (0, 0)
    items = {
        "Formula": shortened(spec.formula),
        "Family": str(spec.family),
        "Misclassified": ", ".join(map(str, spec.classes)),
        **{name.title(): column or "as given" for name, column in spec.offsets.items()},
        "Observations": observations(inputs.labelled.spec),
        **({"Events": f"{n_events:,}"} if n_events else {}),
        **(_rate_facts(spec.rates) if spec.rates else validation_facts(retvals)),
        "Covariance": covariance(fit.estimates, df),
        "Diagnostics": verdict(fit.checks),
    }
    shown = (term_widths(spec.design) <= _MAX_LEVELS) | full
    shown |= not shown.any()
    shown_own = np.full(len(spec.family.own_names), not ratios)  # thresholds have no ratio
    params, comparison = (frame[np.append(shown, shown_own)] for frame in (params, comparison))
    params = coefficient_frame(params, ratios, alpha, df)
    params.attrs[SYMBOLS] = comparison.attrs[SYMBOLS] = {}
    accuracy = headed(accuracy, alpha)
    accuracy.attrs[SYMBOLS] = {word: (word.capitalize(),) for word in accuracy.index.unique(-1)}
    kind = plural(ratios) if ratios else "Coefficients"
    beside, cuts = comparison_table(comparison, len(comparison) if ratios else 0, True, kind)
    tables = [
        facts("", items),
        Table(f"{kind}: {spec.outcome}", params),
        Table("Accuracy of the labels", accuracy),
        beside,
    ]
    notes = {
        f"{(~shown).sum():,} coefficients of terms with many levels are not shown. For them use "
        "params or summary(full=True).": not shown.all(),
        "A threshold after the first is the log of its step from the one before.": (
            shown_own[1:].any()
        ),
        f"{n_events - n_used:,} events are left out of the partial likelihood, because their risk "
        "sets are too small to be corrected.": n_used < n_events,
        "The standard errors of ratios are by the delta method.": ratios,
        "The validated rows alone are weighted by one over their selection probabilities, which "
        "differ.": retvals.get("validated_weighted"),
        "A blank in the comparison has no finite estimate.": comparison.isna().any(axis=None),
        "The estimates are of what the true values would give. They assume that the validated "
        "values are right and that rows were validated with the probabilities above.": (
            not spec.rates
        ),
    }
    shown_notes = check_notes(fit.checks) + [n for n, applies in notes.items() if applies] + cuts
    source = "outside rates (corrected score)" if spec.rates else "validated rows (AIPW)"
    return f"Regression corrected by {source}", tables, shown_notes
