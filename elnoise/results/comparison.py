"""Several fits side by side, with their class proportions and misclassification rates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError, check_choice, check_fraction
from ..report.document import Report
from ..report.journal import NOTATION
from ..report.renaming import Names
from ..report.tables import Table, facts, plural
from ..report.verdicts import HEADING, unless_ok
from ..specification.words import SYMBOLS, Words, share_words, symbols
from .fit_reader import Fit, Fits, named, read_fits

_SHOWN = {"std_err": ["std_err"], "interval": ["lower", "upper"], "pvalue": ["pvalue"]}


def _side_by_side(
    frames: dict[str, pd.DataFrame], headings: dict[str, str], words: dict[str, Words]
) -> pd.DataFrame:
    """The columns in `headings` that each frame has, under the frame's name."""
    parts = {
        name: frame[[column for column in headings if column in frame]].rename(columns=headings)
        for name, frame in frames.items()
    }
    joined = pd.concat(parts, axis=1, sort=False) if parts else pd.DataFrame()
    joined.attrs = {SYMBOLS: words}
    return joined


def _coefficient_tables(
    read: dict[str, Fit], headings: dict[str, str], exponentiate: bool, of_logits: bool
) -> list[Table]:
    """A table for each class of logits, or for each scale of other regressions."""
    groups: dict[tuple[str, str], dict[str, pd.DataFrame]] = {}
    for name, fit in read.items():
        kind = str(fit.ratio) if exponentiate else "Coefficient"
        for (event, reference), frame in fit.equations.items():
            scale = "" if exponentiate else f", {fit.link} link"
            about = f": class {event} against {reference}" if of_logits else scale
            caption = plural(kind) + about
            own = groups.setdefault((caption, kind.lower() if exponentiate else "estimate"), {})
            own[name] = frame
    return [
        Table(caption, _side_by_side(frames, headings | {"estimate": heading}, {}))
        for (caption, heading), frames in groups.items()
    ]


def _their_shares(model: Any) -> pd.DataFrame:
    """The shares of the labels in a binomial or multinomial model of statsmodels."""
    trials = np.ones(len(model.endog)) * getattr(model, "n_trials", 1)
    weights = trials * getattr(model, "iweights", 1)
    is_class = getattr(model, "wendog", np.column_stack([1 - model.endog, model.endog]))
    return pd.DataFrame({"estimate": weights @ np.asarray(is_class) / weights.sum()})


def _logit_tables(
    fits: dict[str, Any], read: dict[str, Fit], headings: dict[str, str], alpha: float
) -> list[Table]:
    """The class proportions and the misclassification rates."""
    shares, rates, layouts = {}, {}, {}
    for name, results in fits.items():
        rows = [f"w[{label}]" for label in read[name].classes]
        if read[name].is_ours:
            layouts[name] = layout = results._layout
            shares[name] = results.summary_frame("proportions", alpha).set_axis(rows)
            rates[name] = results.summary_frame("transition", alpha)[layout.is_error.ravel()]
        elif results.model.endog is not None:
            shares[name] = _their_shares(results.model).set_axis(rows)
    of_shares = {f"w[{k}]": share_words(k) for fit in read.values() for k in fit.classes}
    # One fit's false positive is another's false negative, if their references differ.
    by_role = len({(own.n_classes, own.labels[own.reference]) for own in layouts.values()}) == 1
    of_rates: dict[str, Words] = {}
    for name, layout in layouts.items():
        of_rates |= symbols(layout, rates[name].index, by_role)
    return [
        Table("Class proportions", _side_by_side(shares, headings, of_shares)),
        Table(f"Noise rates{NOTATION}", _side_by_side(rates, headings, of_rates)),
    ]


def _check_comparable(read: dict[str, Fit], of_logits: bool) -> None:
    for name, fit in read.items():
        if (fit.link != "logit" or not fit.classes) if of_logits else len(fit.equations) != 1:
            raise ELNoiseError(
                f"The fit {name!r} is {fit.family}, {fit.link} link. compare_fits takes what fit() "
                "or fit_aipw() returns, and the results of statsmodels' Logit and MNLogit, or of a "
                "binomial GLM with the logit link; beside NoisyGLM, fits with one equation of "
                "coefficients. regression_table sets other fits side by side."
            )


def _headings(show: str | Sequence[str], alpha: float) -> dict[str, str]:
    """The columns to show, and what to call them."""
    chosen = list(show) if isinstance(show, list | tuple) else [show]
    for item in chosen:
        check_choice("show", item, _SHOWN)
    headings = {"estimate": "estimate", "std_err": "std err", "pvalue": "p-value"}
    headings |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    columns = ["estimate", *(column for item in chosen for column in _SHOWN[str(item)])]
    return {column: headings[column] for column in columns}


def compare_fits(
    fits: Fits,
    *,
    show: str | Sequence[str] = "interval",
    exponentiate: bool = False,
    odds_ratios: bool = False,
    alpha: float = 0.05,
    digits: int | None = None,
    names: Names | None = None,
) -> Report:
    """Set several fits side by side, for any number of classes.

    `regression_table` sets the coefficients alone in one table, for a paper.

    Parameters
    ----------
    fits : dict or list
        Results of elnoise, or of statsmodels' ``Logit``, ``MNLogit`` or binomial ``GLM``. A dict's
        keys head the columns. Fits with different reference classes go in different tables.
        Beside a `NoisyGLM` or another of our regressions may stand any of statsmodels' that has one
        equation, with a table for each link.
    show : {"interval", "std_err", "pvalue"} or a list of them
        What stands beside each estimate.
    exponentiate, odds_ratios : bool
        Either shows exp of the coefficients: odds, risk, rate or hazard ratios.
    alpha : float
        One minus the level of the intervals.
    digits, names
        As for `Report`.

    Returns
    -------
    Report
        A table for each class's coefficients, then the class proportions, the error rates, and
        each fit's observations and diagnostics. The columns are the fit, then the statistic. A
        verdict that is not ok is printed at the top too.

    Examples
    --------
    >>> import elnoise, statsmodels.formula.api as smf
    >>> data, formula = elnoise.datasets.make_binary(), "noisy ~ x1 + x2 + x3"
    >>> naive = smf.logit(formula, data).fit(disp=False)
    >>> corrected = elnoise.ELNoisyLogit.from_formula(formula, data).fit()
    >>> report = elnoise.compare_fits({"naive": naive, "corrected": corrected}, show="std_err")
    >>> report.tables[0]["corrected"].columns.tolist()
    ['estimate', 'std err']
    """
    headings, fits = _headings(show, check_fraction("alpha", alpha)), named(fits)
    exponentiate = exponentiate or odds_ratios
    read, notes = read_fits(fits, alpha, exponentiate)
    of_logits = all(fit.classes for fit in read.values() if fit.is_ours)
    _check_comparable(read, of_logits)
    tables = _coefficient_tables(read, headings, exponentiate, of_logits)
    about = pd.DataFrame(
        {name: [fit.outcome, fit.family, fit.nobs, fit.verdict] for name, fit in read.items()},
        ["Outcome", "Family", "Observations", "Diagnostics"],
        dtype=object,
    )
    if of_logits:
        tables += _logit_tables(fits, read, headings, alpha)
    else:
        rates = {name: own._rates(alpha) for name, own in fits.items() if hasattr(own, "_rates")}
        tables.append(Table("Accuracy of the labels", _side_by_side(rates, headings, {})))
    tables.append(Table("", about.iloc[2:] if of_logits else about, verbatim=True))
    verdicts = {f"{HEADING} of {name}": fit.verdict for name, fit in read.items()}
    cautions = {heading: verdict for heading, verdict in verdicts.items() if unless_ok(verdict)}
    tables.insert(0, replace(facts("", cautions), is_verdict=True))
    return Report("Comparison of fits", tables, notes, digits=digits, names=names)
