"""The summary of a classifier."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..neyman_pearson.rules import NO_COVARIANCE, Rule
from .document import Report, Table, facts

_METHODS = {"cx": "plug-in (EL-CX)", "er": "sample splitting (NPMC-ER)", "umbrella": "umbrella"}
_MOST_SHOWN_CLASSES = 10  # a larger table of costs would not fit on a page


def rule_summary(
    rule: Rule,
    frame: pd.DataFrame,
    error: float,
    threshold: float | None,
    costs: pd.DataFrame | None,
    digits: int | None,
) -> Report:
    """The report of a classifier; `frame` has a row for each class, and then for each cell."""
    goal, notes = rule.goal, list(rule.notes)
    items = {
        "Method": _METHODS[rule.method],
        "Guarantee": rule.guarantee,
        "Objective": f"{goal.weights @ rule.errors:.4f}",
    }
    if threshold is not None:
        items["Predicts"] = f"{goal.classes[1]} where the score is above {threshold:.4g}"
    if rule.verdict is not None:
        items["Diagnostics"] = rule.verdict
    if rule.errors_cov is None:
        notes.append(NO_COVARIANCE)
    else:
        items["Objective"] += f" (std err {error:.4f})"
    frame = frame.rename(columns={"std_err": "std err", "working_limit": "tightened"})
    if "noisy_error" in frame:
        frame.insert(2, "on noisy labels", frame.pop("noisy_error"))
    frame["binds"] = np.where(frame["limit"].isna(), "", np.where(frame["binds"], "yes", "no"))
    if goal.delta is None or rule.costs is None:
        frame = frame.drop(columns="tightened")
    if goal.cells:
        frame.index = pd.Index(goal.names([str(label) for label in goal.classes]), name="true")
        notes.insert(0, "A row a->b is the probability that true class a is classified as b.")
    parts = [
        facts("", items),
        Table("Estimated errors by true class", frame.dropna(axis=1, how="all")),
    ]
    if threshold is None and costs is not None and len(costs) <= _MOST_SHOWN_CLASSES:
        parts.append(Table("Costs of each prediction, by true class", costs))
    return Report("Neyman-Pearson classifier", parts, tuple(notes), digits=digits)
