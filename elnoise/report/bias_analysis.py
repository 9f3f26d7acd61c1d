"""The report of a probabilistic bias analysis: conventional, systematic error, and total error."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .tables import ODDS_RATIO, Table, coefficient_name, facts, headed, plural

CONVENTIONAL, SYSTEMATIC, TOTAL = "conventional", "systematic error", "total error"
_MEANINGS = {
    CONVENTIONAL: "Conventional: the labels are taken as true, and the interval is for random "
    "error alone.",
    SYSTEMATIC: "Systematic error: the median and percentiles of the corrected estimates over the "
    "assumed rates, with no random error.",
    TOTAL: "Total error: the same, with each corrected estimate's random error added.",
}
_MAX_LISTED = 6  # of a grid's values for one rate


def _assumed(scenarios: pd.DataFrame, drawn: Mapping[str, str], alpha: float) -> pd.DataFrame:
    """Each assumed rate's distribution, with the median and percentiles of its values."""
    rows = {}
    for name, values in scenarios.iloc[:, : scenarios.columns.get_loc("parameter")].items():
        distinct = np.unique(values)
        given = ", ".join(f"{value:g}" for value in distinct[:_MAX_LISTED])
        if len(distinct) > _MAX_LISTED:
            given = f"{len(distinct):,} given values"
        given = f"fixed at {given}" if len(distinct) == 1 else given
        quantiles = np.quantile(values, [0.5, alpha / 2, 1 - alpha / 2])
        rows[name] = [drawn.get(str(name), given), *quantiles]
    columns = ["distribution", "median", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _cautions(scenarios: pd.DataFrame) -> list[str]:
    """How many scenarios the data reject, and how many that converged did not pass their checks."""
    notes, count = [], len(scenarios)
    if rejected := int(np.sum(scenarios.get("rejected", 0))):
        notes.append(f"The data reject {rejected:,} of the {count:,} scenarios, which count too.")
    if "diagnostics" in scenarios:
        verdicts = scenarios["diagnostics"][scenarios["status"] == "converged"].value_counts()
        notes += [f"Diagnostics of {n:,} scenarios: {v}." for v, n in verdicts.items() if v != "ok"]
    return notes


def tables(
    parameters: list[str],
    analyses: Mapping[str, pd.DataFrame],
    scenarios: pd.DataFrame,
    about: Mapping[str, Any],
    attrs: Mapping[str, Any],
    alpha: float,
    odds_ratios: bool,
) -> tuple[list[Table], list[str]]:
    """The tables and notes for some `parameters`. `scenarios` has a row for each scenario.

    `odds_ratios` says that the coefficients are exponentiated, whatever `about` calls their ratios.
    """
    drawn, count = about.get("distributions", {}), len(scenarios)
    n_fitted = int((scenarios["status"] == "converged").sum())
    items = {
        "Formula": about.get("formula"),
        "Observations": f"{about['nobs']:,}" if "nobs" in about else None,
        "Draws" if drawn else "Scenarios": f"{count:,}"
        + (f", of which {count - n_fitted:,} have no usable fit" if n_fitted < count else ""),
    }
    ratio = about.get("ratio", ODDS_RATIO)
    caption = plural(ratio) if odds_ratios else coefficient_name(ratio)
    if "reference" in about:
        classes = f"true class {about['others'][0]}" if len(about["others"]) == 1 else "each class"
        caption += f": {classes} against {about['reference']}"
    frames = {"Assumed rates": _assumed(scenarios, drawn, alpha)}
    for title, are_shares in ((caption, False), ("Class proportions", True)):
        names = [name for name in parameters if (name in about["shares"]) == are_shares]
        index = pd.MultiIndex.from_product([names, list(analyses)], names=["parameter", "analysis"])
        columns = ["estimate", "lower", "upper"]
        values = [analyses[kind].loc[name, columns].tolist() for name, kind in index]
        frames[title] = headed(pd.DataFrame(values, index, columns), alpha)
    if odds_ratios:
        frames[caption] = frames[caption].rename(columns={"estimate": ratio.lower()})
    for frame in frames.values():
        frame.attrs = dict(attrs)
    head = facts("", {name: value for name, value in items.items() if value})
    notes = [_MEANINGS[kind] for kind in analyses] + _cautions(scenarios)
    return [head, *(Table(title, frame) for title, frame in frames.items())], notes
