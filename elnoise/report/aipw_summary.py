"""The summary of an AIPW fit, laid out from finished numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..diagnostics.checks import verdict
from ..inference.estimates import ON_BOUND
from ..inference.intervals import as_odds_ratios
from .document import ReportParts, Table, facts
from .summaries import (
    Figures,
    check_notes,
    covariance,
    estimate_tables,
    learner,
    observations,
    shortened,
)
from .tables import trimmed

_MAX_COMPARED = 40  # rows of the comparison; more would not fit on a page


def validation_facts(retvals: Mapping[str, Any]) -> dict[str, str]:
    """How rows were validated, and the auxiliary columns if there are any."""
    (low, high), auxiliary = retvals["chances"], retvals["auxiliary"]
    span = f"{low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"{low:.3g} to {high:.3g}"
    source = "the share under each label" if retvals["by_label"] else "as given"
    items = {"Selection probability": f"{span}, {source}"}
    if not isinstance(auxiliary, str):
        auxiliary = f"{auxiliary:,} columns" if auxiliary else ""
    return items | {"Auxiliary": shortened(auxiliary)} if auxiliary else items


def _effective_size(figures: Figures, worth: pd.Series) -> str | None:
    """The effective sample size in validated rows, for the coefficients and for the shares."""
    n_shares = figures.spec.layout.n_classes
    parts = {"coefficients": worth.iloc[:-n_shares], "shares": worth.iloc[-n_shares:]}
    typical = {name: np.exp(np.log(part).mean(skipna=False)) for name, part in parts.items()}
    words = [f"{rows:,.0f} for the {name}" for name, rows in typical.items() if np.isfinite(rows)]
    return f"in validated rows alone, {', '.join(words)}" if words else None


def _facts(figures: Figures, worth: pd.Series) -> Table:
    spec = figures.spec
    items = {
        "Formula" if spec.formula else "Response": shortened(spec.formula or spec.response),
        "Learner": learner(spec),
        "Observations": observations(spec),
        **validation_facts(figures.estimates.retvals),
        "Effective sample size": _effective_size(figures, worth),
        "Covariance": covariance(figures.estimates, figures.df),
        "Diagnostics": verdict(figures.checks),
    }
    return facts("", {name: value for name, value in items.items() if value})


def comparison_table(
    frame: pd.DataFrame, n_ratios: int, full: bool, ratios: str = "Odds ratios and proportions"
) -> tuple[Table, list[str]]:
    """The three fits side by side, with the first `n_ratios` rows as odds ratios."""
    frame = frame.copy()
    for fit in frame.columns.intersection(["corrected", "validated", "naive"]):
        pair = frame.columns.get_indexer([fit, f"{fit}_std_err"])
        log_odds = frame.iloc[:n_ratios, pair].set_axis(["estimate", "std_err"], axis=1)
        frame.iloc[:n_ratios, pair] = as_odds_ratios(log_odds).to_numpy()
    columns = {
        "corrected": "corrected",
        "corrected_std_err": "std err",
        "validated": "validated alone",
        "validated_std_err": "its std err",
        "naive": "uncorrected",
    }
    shown = frame.filter(list(columns)).rename(columns=columns)
    shown, notes = trimmed(shown, _MAX_COMPARED, full, "comparisons", "compare_naive()")
    subject = f"{ratios}, beside" if n_ratios else "Beside"
    alone = "the validated rows alone and " if "validated" in frame else ""
    return Table(f"{subject} {alone}the uncorrected labels", shown), notes


def aipw_parts(
    figures: Figures, comparison: pd.DataFrame, odds_ratios: bool, full: bool
) -> ReportParts:
    """The title, tables and notes. `comparison` is the results' ``compare_naive()``."""
    estimates, layout = figures.estimates, figures.spec.layout
    tables, cuts = estimate_tables(figures, odds_ratios, full)
    beside, more_cuts = comparison_table(comparison, layout.n_coef if odds_ratios else 0, full)
    notes = {
        "A rate of 0 has no validated row in its cell. It has an exact upper limit and no standard "
        "error.": (estimates.cell_state == ON_BOUND).any(),
        "The standard errors of odds ratios are by the delta method.": odds_ratios,
        "The validated rows alone are weighted by their inverse selection probabilities.": (
            estimates.retvals["validated_weighted"]
        ),
        "A coefficient that is left blank in the comparison has no finite estimate.": (
            comparison[["validated", "naive"]].isna().any(axis=None)
        ),
        "The reference class counts as negative; set reference= to change it.": (
            layout.n_classes == 2 and isinstance(layout.classes[0], str)
        ),
    }
    scope = " in the rows that have a label" if figures.spec.n_unlabelled else ""
    notes[
        f"The estimates are of what clean labels would give{scope}. They assume that the validated "
        "classes are right and that rows were validated with the probabilities above."
    ] = True
    shown = check_notes(figures.checks) + [note for note, applies in notes.items() if applies]
    tables = [_facts(figures, comparison["worth"]), *tables, beside]
    return "Logit corrected by validated rows (AIPW)", tables, shown + cuts + more_cuts
