"""The summary of a classifier."""

import numpy as np
import pandas as pd

from ..inference.covariance.survey_design import standard_errors
from ..neyman_pearson.rules import NO_COVARIANCE, Rule
from .document import Report, Table, facts

_METHODS = {"cx": "plug-in (EL-CX)", "er": "sample splitting (NPMC-ER)", "umbrella": "umbrella"}
_MAX_SHOWN_CLASSES = 10  # a larger table of costs would not fit on a page


def rule_summary(
    rule: Rule, frame: pd.DataFrame, boundary: float | pd.DataFrame | None, digits: int | None
) -> Report:
    """The report of a classifier, given its errors and its threshold or matrix of costs."""
    goal, notes = rule.goal, list(rule.notes)
    items = {
        "Method": _METHODS[rule.method],
        "Guarantee": rule.guarantee,
        "Objective": f"{goal.weights @ rule.errors:.4f}",
    }
    if isinstance(boundary, float):
        items["Predicts"] = f"{goal.classes[1]} where the score is above {boundary:.4g}"
    if rule.verdict is not None:
        items["Diagnostics"] = rule.verdict
    if rule.errors_cov is None:
        notes.append(NO_COVARIANCE)
    else:
        items["Objective"] += f" (std err {standard_errors(rule.errors_cov, goal.weights):.4f})"
    frame = frame.rename(columns={"std_err": "std err", "working_limit": "tightened"})
    if "noisy_error" in frame:
        frame.insert(2, "on noisy labels", frame.pop("noisy_error"))
    frame["binds"] = np.where(frame["limit"].isna(), "", np.where(frame["binds"], "yes", "no"))
    if goal.delta is None or rule.costs is None:
        frame = frame.drop(columns="tightened")
    if goal.cells:
        frame.index = pd.Index(goal.names([str(label) for label in goal.classes]), name="true")
        notes.insert(0, "A row a->b is the probability that true class a is classified as b.")
    table = Table("Estimated errors by true class", frame.dropna(axis=1, how="all"))
    parts = [facts("", items), table]
    if isinstance(boundary, pd.DataFrame) and len(boundary) <= _MAX_SHOWN_CLASSES:
        parts.append(Table("Costs of each prediction, by true class", boundary))
    return Report("Neyman-Pearson classifier", parts, tuple(notes), digits=digits)
