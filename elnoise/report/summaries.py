"""The summaries of a fit and of a classifier."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..design.spec import Spec
from ..diagnostics.identification import Check
from ..inference.estimates import FIXED, ON_BOUND, Estimates
from ..inference.intervals import Tables
from ..neyman_pearson.rules import Rule
from .document import Report, Table, facts

_METHODS = {"cx": "plug-in (EL-CX)", "er": "sample splitting (NPMC-ER)", "umbrella": "umbrella"}


def headed(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A table of estimates under statsmodels' headings."""
    names = {"std_err": "std err", "pvalue": "P>|z|"}
    names |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    order = [c for c in ("estimate", "std_err", "z", "pvalue", "lower", "upper") if c in frame]
    return frame[order + [c for c in frame if c not in order]].rename(columns=names)


def verdict(checks: Sequence[Check]) -> str:
    """The checks in a few words."""
    for status, words in (("fail", "FAILED, do not trust this fit"), ("warn", "use with caution")):
        if names := [check.name for check in checks if check.status == status]:
            return f"{words} ({', '.join(names)})"
    return "ok"


def _covariance(estimates: Estimates) -> str:
    info, text = estimates.cov_info, estimates.cov_type
    if "n_boot" in info:
        text += f", {info['n_boot']:,} replicates, {info['n_failed']:,} failed"
    return text + (f", {info['n_groups']:,} clusters" if "n_groups" in info else "")


def _fit_facts(
    spec: Spec, estimates: Estimates, checks: Sequence[Check], aic: float, bic: float
) -> Table:
    rows = [f"{spec.nobs:,}"]
    rows += ["by frequency weights"] * spec.freq_weighted
    rows += ["with sampling weights"] * spec.survey_weighted
    rows += [f"{spec.n_validated:,.0f} validated"] * bool(spec.n_validated)
    rows += [f"{spec.n_dropped:,} dropped for missing values"] * bool(spec.n_dropped)
    penalties = [f"l2 = {estimates.l2:.3g}"] * bool(estimates.l2)
    penalties += ["by cross-validation"] * (estimates.retvals.get("cv_path") is not None)
    if estimates.diag_penalty is not None:
        penalties.append(f"diag_penalty = {estimates.diag_penalty.tolist()}")
    converged = "yes" if estimates.status == "converged" else f"NO ({estimates.status})"
    items = {
        "Formula" if spec.formula else "Response": spec.formula or spec.response,
        "Noise formula": spec.noise_formula,
        "Constraints": str(spec.constraints + estimates.restriction),
        "Penalty": ", ".join(penalties),
        "Observations": ", ".join(rows),
        "Log-likelihood": f"{estimates.llf:.3f} (AIC {aic:.1f}, BIC {bic:.1f})",
        "Covariance": _covariance(estimates),
        "Converged": converged,
        "Diagnostics": verdict(checks),
    }
    return facts("", {name: value for name, value in items.items() if value})


def _rate_table(tables: Tables, alpha: float) -> Table:
    layout = tables.spec.layout
    frame = tables.part("transition", alpha)
    state = tables.estimates.cell_state.ravel()
    marks = np.select([state == FIXED, state == ON_BOUND], ["fixed", "on bound"], "")
    frame = frame.assign(std_err=frame["std_err"].where(state != FIXED))
    frame = frame.assign(**{"": marks}) if (marks != "").any() else frame
    size = layout.n_classes
    if size == 2:
        negative, positive = layout.reference, 1 - layout.reference
        roles = {
            2 * positive + negative: "false positive",
            2 * negative + positive: "false negative",
            3 * positive: "sensitivity",
            3 * negative: "specificity",
        }
        frame = frame.iloc[list(roles)]
        frame.index = [f"{n} {role}" for n, role in zip(frame.index, roles.values(), strict=True)]
    else:
        frame = frame.iloc[np.arange(size**2).reshape(size, size).T.ravel()]
    kind = "Noise rates" if layout.noise_design is None else "Mean noise rates"
    sign = f", with {layout.labels[layout.others[0]]} as positive" * (size == 2)
    return Table(f"{kind}: T[observed|true]{sign}", headed(frame, alpha))


def _notes(spec: Spec, estimates: Estimates, checks: Sequence[Check]) -> list[str]:
    notes = [
        f"{'FAILED' if check.status == 'fail' else 'Caution'}: {check.finding} {check.remedy}"
        for status in ("fail", "warn")
        for check in checks
        if check.status == status
    ]
    notes += [c.finding for c in checks if c.name == "sparse cells" and c.status != "ok"]
    notes += [f"{c.finding} {c.remedy}" for c in checks if "inequality" in c.finding]
    if (estimates.cell_state == ON_BOUND).any():
        notes.append(
            "A rate on its bound has an empirical likelihood interval and no standard error; "
            "the other standard errors treat it as known."
        )
    if spec.layout.n_classes == 2 and isinstance(spec.layout.classes[0], str):
        notes.append("The reference class counts as negative; set reference= to change it.")
    if estimates.l2 or estimates.diag_penalty is not None:
        notes.append("The penalty biases the estimates, and the intervals do not allow for that.")
    if estimates.cov_info.get("n_groups", np.inf) < 30:
        notes.append("With fewer than 30 clusters the standard errors tend to be too small.")
    if spec.n_validated and spec.noise_formula is None:
        notes.append("diagnostics() uses the validated rows to test that the rates are constant.")
    if (estimates.cell_state != FIXED).any():
        noise = "the true class alone" if spec.noise_formula is None else "the noise formula"
        notes.append(
            f"The estimates assume the logit's shape (see test_fit) and noise set by {noise}."
        )
    return notes


def fit_summary(
    tables: Tables,
    params: pd.DataFrame,
    checks: Sequence[Check],
    criteria: tuple[float, float],
    alpha: float,
) -> Report:
    """The report of a fit; `params` is the parameters' table with their z-tests."""
    spec, layout = tables.spec, tables.spec.layout
    parts, width = [_fit_facts(spec, tables.estimates, checks, *criteria)], len(layout.design.names)
    for number, k in enumerate(layout.others):
        frame = params.iloc[number * width : (number + 1) * width].set_axis(layout.design.names)
        caption = (
            f"Coefficients: true class {layout.labels[k]} against {layout.labels[layout.reference]}"
        )
        parts.append(Table(caption, headed(frame, alpha)))
    parts.append(_rate_table(tables, alpha))
    if layout.noise_design is not None:
        caption = "Noise coefficients: log odds of each wrong label against the right one"
        parts.append(Table(caption, headed(params.iloc[layout.n_coef :], alpha)))
    shares = tables.part("proportions", alpha).assign(observed=spec.observed / spec.observed.sum())
    shares = headed(shares, alpha).rename(columns={"estimate": "corrected"})
    parts.append(Table("Class proportions", shares))
    return Report("Logit with noisy labels", parts, _notes(spec, tables.estimates, checks))


def rule_summary(rule: Rule, frame: pd.DataFrame, objective: float, error: float) -> Report:
    """The report of a classifier; `frame` has a row for each class."""
    items: dict[str, Any] = {
        "Method": _METHODS[rule.method],
        "Guarantee": rule.guarantee,
        "Objective": f"{objective:.4f} (std err {error:.4f})",
    }
    frame = frame.rename(columns={"std_err": "std err", "working_limit": "tightened"})
    frame["binds"] = np.where(frame["limit"].isna(), "", np.where(frame["binds"], "yes", "no"))
    if rule.goal.delta is None or rule.costs is None:
        frame = frame.drop(columns="tightened")
    table = Table("Estimated errors by true class", frame.dropna(axis=1, how="all"))
    return Report("Neyman-Pearson classifier", [facts("", items), table], rule.notes)
