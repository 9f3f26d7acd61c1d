"""The summary of a fit, laid out from finished numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from .._utils.limits import MAX_DENSE_PARAMETERS
from ..diagnostics.checks import Check, verdict, with_status
from ..diagnostics.label_agreement import is_wrong_column
from ..diagnostics.outside_counts import describe_counts
from ..engine.fit import GLMEstimates
from ..inference.estimates import FIXED, ON_BOUND, Estimates, LogitEstimates
from ..inference.tables import few_misclassified
from ..specification.spec import SampleSpec, Spec
from ..specification.words import SYMBOLS, described
from .rate_tables import Rates, rate_tables
from .tables import ODDS_RATIO, Table, coefficient_frame, facts, headed, trimmed

_MAX_COEFFICIENTS = 80  # more would fill over two screens, so the summary is shortened
_COEFFICIENTS_SHOWN = 36  # in a shortened summary
_EQUATIONS_SHOWN = 3  # among which those coefficients are shared
_MAX_SHARES = 25  # class proportions that a summary lists
_MAX_NAMED = 12  # with more labels a row, the summary counts them and does not name them
_NEGLIGIBLE_SHARE = 0.0005  # it would print as 0.0%
_MAX_CHARACTERS = 300  # of a formula or of constraints
_CONVERGED = {"converged": "yes", "runaway": "NO (separation)"}


@dataclass(frozen=True)
class Figures:
    """A fit's numbers. The frames have the columns of `intervals.table`, or only "estimate"."""

    spec: Spec
    estimates: LogitEstimates
    checks: Sequence[Check]
    params: pd.DataFrame  # with "z" and "pvalue" too, if there are standard errors
    rates: Rates
    shares: pd.DataFrame
    alpha: float
    df: int | None  # of t intervals

    @property
    def has_std_errors(self) -> bool:
        """Whether the frames hold standard errors."""
        return "std_err" in self.params

    def coefficient_table(self, caption: str, frame: pd.DataFrame, odds_ratios: bool) -> Table:
        """A table of log odds, or of odds ratios with the tests of the log odds."""
        ratio = ODDS_RATIO if odds_ratios else None
        return Table(caption, coefficient_frame(frame, ratio, self.alpha, self.df))


def shortened(text: str) -> str:
    """`text`, cut to the length that a summary shows."""
    return text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + " ..."


def observations(spec: SampleSpec) -> str:
    """The rows used, in words."""
    parts = {
        f"{spec.nobs:,}": True,
        "by frequency weights": spec.freq_weighted,
        "with sampling weights": spec.survey_weighted,
        f"{spec.n_validated:,.0f} validated": spec.n_validated,
        f"{spec.n_dropped:,} dropped for missing values": spec.n_dropped,
    }
    return ", ".join(part for part, applies in parts.items() if applies)


def learner(spec: Spec) -> str | None:
    """The learner, in words, if there is one."""
    basis = spec.layout.learner
    return None if basis is None else f"{basis.name}, cross-fitted in {len(basis.models)} folds"


def covariance(estimates: LogitEstimates | GLMEstimates, df: int | None) -> str:
    """The kind of covariance, in words."""
    info, parts = estimates.cov_info, [estimates.cov_type]
    if "n_boot" in info:
        parts.append(f"{info['n_boot']:,} replicates, {info['n_failed']:,} failed")
    if "n_groups" in info:
        strata = f" in {info['n_strata']:,} strata" if "n_strata" in info else ""
        parts.append(f"{info['n_groups']:,} clusters{strata}")
    if df is not None:
        parts.append(f"t on {df:,} degrees of freedom")
    return ", ".join(parts)


def _penalties(estimates: Estimates) -> str:
    parts = []
    if estimates.l2:
        parts.append(f"l2 = {estimates.l2:.3g}")
    if estimates.retvals.get("cv_path") is not None:
        parts.append("by cross-validation")
    if estimates.diag_penalty is not None:
        parts.append(f"diag_penalty = {estimates.diag_penalty.tolist()}")
    return ", ".join(parts)


def fit_facts(figures: Figures, estimates: Estimates, aic: float, bic: float) -> Table:
    """The head of a likelihood fit's summary."""
    spec, outside = figures.spec, figures.spec.outside_counts
    n_labels, counts = spec.layout.n_labels, ""
    if outside is not None:
        counts = f"{outside.sum():,.0f} from another study: {describe_counts(spec.layout, outside)}"
    errors = covariance(estimates, figures.df) if figures.has_std_errors else "not computed"
    response = spec.response if n_labels <= _MAX_NAMED else f"{n_labels:,} labels"
    items = {
        "Formula" if spec.formula else "Response": shortened(spec.formula or response),
        "Learner": learner(spec),
        "Noise formula": spec.noise_formula,
        "Rates by": spec.layout.noise_by,
        "Constraints": shortened(str(spec.constraints + estimates.restriction)),
        "Penalty": shortened(_penalties(estimates)),
        "Shrunk rates": estimates.shrinkage
        and f"a Dirichlet prior worth {estimates.shrinkage.strength:.3g} rows of each class",
        "Observations": observations(spec),
        "Validation counts": shortened(counts),
        "Log-likelihood": f"{estimates.llf:.3f} (AIC {aic:.1f}, BIC {bic:.1f})",
        "Covariance": errors,
        "Converged": _CONVERGED.get(estimates.status, f"NO ({estimates.status})"),
        "Diagnostics": verdict(figures.checks),
    }
    return facts("", {name: value for name, value in items.items() if value})


def coefficient_tables(
    figures: Figures, odds_ratios: bool, full: bool
) -> tuple[list[Table], list[str]]:
    """A table for each equation, and a note if they were cut."""
    layout = figures.spec.layout
    if odds_ratios:
        layout.check_coefficients("Odds ratios")
    if layout.learner is not None:
        return [], ["There is no table of coefficients: they only calibrate the learner's scores."]
    width, is_cut = len(layout.design.names), layout.n_coef > _MAX_COEFFICIENTS and not full
    classes = layout.others[:_EQUATIONS_SHOWN] if is_cut else layout.others
    n_rows = min(_COEFFICIENTS_SHOWN // len(classes), width) if is_cut else width
    tables = []
    for number, k in enumerate(classes):
        frame = figures.params.iloc[number * width :][:n_rows]
        frame = frame.set_axis(layout.design.names[:n_rows])
        frame.attrs[SYMBOLS] = {}
        kind = "Odds ratios" if odds_ratios else "Coefficients"
        caption = f"{kind}: true class {layout.labels[k]} against {layout.labels[layout.reference]}"
        tables.append(figures.coefficient_table(caption, frame, odds_ratios))
    note = (
        f"{n_rows * len(classes)} of the {layout.n_coef:,} coefficients are shown. For all of "
        "them use coef or summary(full=True)."
    )
    return tables, [note] if is_cut else []


def share_table(figures: Figures, full: bool) -> tuple[Table, list[str]]:
    """The class proportions beside those of the labels."""
    spec = figures.spec
    name = "majority vote" if spec.layout.labels_per_row > 1 else "observed"
    observed = spec.observed[: spec.layout.n_classes] / spec.observed.sum()
    frame = figures.shares.assign(**{name: observed})
    frame, notes = trimmed(frame, _MAX_SHARES, full, "class proportions", "class_proportions")
    frame = headed(frame, figures.alpha).rename(columns={"estimate": "corrected"})
    if (rest := 1 - observed.sum()) > _NEGLIGIBLE_SHARE:
        notes.append(f"The column '{name}' leaves out {rest:.1%} of rows, which name no class.")
    return Table("Class proportions", described(frame, spec.layout)), notes


def estimate_tables(
    figures: Figures, odds_ratios: bool, full: bool
) -> tuple[list[Table], list[str]]:
    """The coefficients, the rates and the shares, and notes on what was cut from them."""
    layout = figures.spec.layout
    tables, notes = coefficient_tables(figures, odds_ratios, full)
    of_rates, rate_notes = rate_tables(figures.spec, figures.rates, figures.alpha, full)
    tables += of_rates
    if layout.noise.varies:
        scale = "odds" if odds_ratios else "log odds"
        caption = f"Noise coefficients: {scale} of each wrong label against the right one"
        frame = described(figures.params.iloc[layout.n_coef :], layout)
        tables.append(figures.coefficient_table(caption, frame, odds_ratios))
    shares, share_notes = share_table(figures, full)
    return [*tables, shares], notes + rate_notes + share_notes


def check_notes(checks: Sequence[Check]) -> list[str]:
    """The checks' findings that belong under the estimates, the worst first."""
    lead = {"fail": "FAILED: ", "warn": "Caution: "}
    shown = with_status(checks, "fail", "warn")
    notes = [f"{lead[item.status]}{item.finding} {item.remedy}" for item in shown]
    shown = [item for item in with_status(checks, "note", "ok") if item.in_summary]
    notes += [f"{item.finding} {item.remedy}" for item in shown]
    left_out = with_status(checks, "skipped")
    notes += [f"{item.name.capitalize()}. {item.finding} {item.remedy}" for item in left_out]
    return [note.strip() for note in notes]


def _assumption(spec: Spec, estimates: LogitEstimates, checks: Sequence[Check]) -> list[str]:
    if (estimates.cell_state == FIXED).all():
        return []
    parts = ["a correctly specified logit"] if len(spec.layout.design.names) > 1 else []
    if spec.layout.learner is not None:
        parts = ["a logit in the learner's scores, whose most extreme rows are of one class"]
    if spec.noise_formula:
        parts.append("misclassification that follows the noise formula")
    else:
        within = f" within each value of {spec.layout.noise_by}" if spec.layout.noise_by else ""
        parts.append(f"nondifferential misclassification{within}")
    if spec.layout.labels_per_row > 1:
        parts.append("labels that are independent given the true class")
    if spec.outside_counts is not None:
        parts.append("the same rates as in the other study")
    notes = [f"The estimates assume: {'; '.join(parts)}."]
    if spec.n_validated and not is_wrong_column(checks):
        notes.append("fit_aipw() gives estimates from the validated rows that need none of that.")
    return notes


def fit_notes(figures: Figures) -> list[str]:
    """The notes under a likelihood fit's tables."""
    spec, estimates = figures.spec, figures.estimates
    notes = check_notes(figures.checks)
    if not figures.has_std_errors:
        is_possible = spec.layout.n_params <= MAX_DENSE_PARAMETERS
        for_all = "; for all, summary(full=True), which is slow." if is_possible else "."
        notes.append(
            "Standard errors are left out, because the model is large. For a few of them use "
            f"t_test or conf_int_el{for_all}"
        )
    elif (estimates.states == ON_BOUND).any():
        notes.append(
            "An estimate on its bound has a likelihood ratio interval and no standard error. The "
            "other standard errors and intervals allow for its uncertainty."
        )
    if figures.has_std_errors and few_misclassified(spec, estimates).any():
        notes.append(
            "Intervals are asymmetric, because few misclassified rows were observed. Rely on them, "
            "not on the standard errors."
        )
    if spec.layout.n_classes == 2 and isinstance(spec.layout.classes[0], str):
        notes.append("The reference class counts as negative; set reference= to change it.")
    return notes + _assumption(spec, estimates, figures.checks)
