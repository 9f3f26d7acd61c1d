"""One check's outcome, and the verdict of many."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._utils.errors import IdentificationWarning, warn
from ..inference.covariance.survey_design import FEW_CLUSTERS, Sampling


@dataclass(frozen=True)
class Check:
    """One check. The status is ok, note, skipped, warn or fail. It is saved as it stands."""

    name: str
    status: str
    value: float
    finding: str
    remedy: str = ""
    in_summary: bool = False  # a note that belongs beside the estimates
    is_key: bool = False  # a skipped check of an assumption that the estimates rest on


def check(
    name: str, status: str, value: float, finding: str, remedy: str = "", in_summary: bool = False
) -> Check:
    """A check, which has no remedy if it is ok."""
    if status == "ok":
        remedy, in_summary = "", False
    return Check(name, status, float(value), finding, remedy, in_summary)


def skipped(name: str, why: str, remedy: str = "") -> Check:
    """A check that applies but was not run."""
    return Check(name, "skipped", float("nan"), f"Not checked: {why}.", remedy)


def untestable(name: str, why: str, remedy: str) -> Check:
    """An assumption that identifies the model, and that these data cannot test."""
    return replace(skipped(name, why, remedy), is_key=True)


def grade(value: float, warn: float, fail: float) -> str:
    """The status of a value. The order of the two thresholds says which way is worse."""
    worse = 1 if fail > warn else -1
    if worse * value >= worse * fail:
        return "fail"
    return "warn" if worse * value >= worse * warn else "ok"


def with_status(checks: Sequence[Check], *statuses: str) -> list[Check]:
    """The checks that have one of `statuses`, in the order of those."""
    return [item for status in statuses for item in checks if item.status == status]


def warn_of(checks: Sequence[Check]) -> None:
    """Give a Python warning for each check that fails or warns."""
    for item in with_status(checks, "fail", "warn"):
        warn(f"{item.finding} {item.remedy}", IdentificationWarning)


def passed(checks: Sequence[Check]) -> bool:
    """Whether no check warns or fails."""
    return not with_status(checks, "fail", "warn")


def verdict(checks: Sequence[Check]) -> str:
    """The checks in a few words."""
    failed, warned, left_out = (
        ", ".join(item.name for item in with_status(checks, status))
        for status in ("fail", "warn", "skipped")
    )
    words = "unverified" if any(item.is_key for item in checks) else "ok"
    words = f"use with caution ({warned})" if warned else words
    words = f"FAILED, do not trust this fit ({failed})" if failed else words
    return f"{words}; not checked: {left_out}" if left_out else words


def clusters_check(sampling: Sampling) -> tuple[Check, ...]:
    """A caution if the clusters are few, which Student's t reduces to a note."""
    count = sampling.describe().get("n_groups", (sampling.design_df or np.inf) + 1)
    if count >= FEW_CLUSTERS:
        return ()
    finding = f"The standard errors rest on {count} clusters, so they tend to be too small."
    if sampling.t_df is not None:
        return (check("clusters", "note", count, finding, "Student's t allows for this.", True),)
    remedy = "Set use_t = True on the results, for tests and intervals that allow for so few."
    return (check("clusters", "warn", count, finding, remedy),)
