"""Several fits side by side."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper

from .._utils.errors import ELNoiseError, check_choice, check_fraction
from ..engine.families.glm import Family
from ..inference.intervals import as_odds_ratios
from ..report.document import Report
from ..report.journal import NOTATION
from ..report.renaming import Names
from ..report.tables import Table
from ..specification.spec import Layout
from ..specification.words import SYMBOLS, Words, share_words, symbols
from .base import BaseResults
from .glm import NoisyGLMResults

_SHOWN = {"std_err": ["std_err"], "interval": ["lower", "upper"], "pvalue": ["pvalue"]}
_TITLE = "Comparison of fits"
_FAMILIES = dict.fromkeys(("OLS", "WLS"), Family("Gaussian", "Identity"))
_FAMILIES |= {link: Family("Binomial", link) for link in ("Logit", "Probit")}
_FAMILIES |= {"Poisson": Family("Poisson", "Log")}
_LEVEL = re.compile(r"(.+?)\[(.*)\]")  # patsy's name for one level's column of a text outcome


@dataclass(frozen=True)
class _Fit:
    """What the table needs of one fit. The frames have ``estimate`` and what else is known."""

    classes: list[str]
    coefficients: dict[tuple[str, str], pd.DataFrame]  # by class and reference class
    shares: pd.DataFrame | None  # by class; None once statsmodels has removed its data
    nobs: int
    verdict: str
    rates: pd.DataFrame | None = None
    layout: Layout | None = None


def _class_name(label: Hashable) -> str:
    """One name for 1 and 1.0, since statsmodels turns whole numbers to floats and back."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _by_equation(
    frame: pd.DataFrame, terms: Sequence[str], others: list[str], reference: str
) -> dict[tuple[str, str], pd.DataFrame]:
    """Split a frame that has one class's coefficients after another's."""
    size = len(terms)
    return {
        (name, reference): frame.iloc[number * size : (number + 1) * size].set_axis(terms)
        for number, name in enumerate(others)
    }


def _read_ours(results: BaseResults, alpha: float) -> _Fit:
    layout = results._layout
    classes = [_class_name(label) for label in layout.classes]
    others, reference = [classes[k] for k in layout.others], classes[layout.reference]
    frame = results.summary_frame("coef", alpha)
    frame = frame.assign(pvalue=np.asarray(results.pvalues)[: len(frame)])
    return _Fit(
        classes,
        {} if layout.learner else _by_equation(frame, layout.design.names, others, reference),
        results.summary_frame("proportions", alpha).set_axis(classes),
        results.nobs,
        results.diagnostics().verdict,
        results.summary_frame("transition", alpha)[layout.is_error.ravel()],
        layout,
    )


def _check_logit(name: str, results: Any) -> None:
    """Refuse a fit whose coefficients are not log odds."""
    from statsmodels.discrete.discrete_model import Logit, MNLogit
    from statsmodels.genmod import families

    model = getattr(results, "model", None)
    family = getattr(model, "family", None)
    # statsmodels' probit and log-log links are subclasses of its logit.
    is_logit = (
        isinstance(family, families.Binomial) and type(family.link).__name__.title() == "Logit"
    )
    if not (is_logit or isinstance(model, Logit | MNLogit)) or not hasattr(results, "conf_int"):
        kind = type(results).__name__
        if family is not None:
            kind += f" ({type(family).__name__}, {type(family.link).__name__} link)"
        raise ELNoiseError(
            f"The fit {name!r} is a {kind}. compare_fits takes what fit() or fit_aipw() returns, "
            "and the results of statsmodels' Logit and MNLogit, or of a binomial GLM with the "
            "logit link."
        )


def _their_classes(model: Any, pair: list[str]) -> list[str]:
    """A statsmodels fit's classes, the reference first. `pair` names those known as 0 and 1."""
    if hasattr(model, "wendog"):  # MNLogit, which has no public list
        classes = [str(label) for label in model._ynames_map.values()]
        return pair if classes == ["0", "1"] else classes
    names = model.endog_names if hasattr(model, "formula") else None
    if isinstance(names, list) and len(names) == 2:
        # A GLM reads two columns as successes and failures, so it models a text's first level.
        first, second = map(_LEVEL.fullmatch, names)
        if first and second and first[1] == second[1]:
            return [second[2], first[2]]
    return pair


def _their_terms(model: Any, count: int) -> list[str]:
    """The columns' names, which statsmodels cannot make up once an array has been removed."""
    if model.exog_names is not None:
        return list(model.exog_names)
    terms, constant = [f"x{j + 1}" for j in range(count)], model.data.const_idx
    return terms if constant is None else [*terms[:constant], "const", *terms[constant:-1]]


def _estimates(results: Any, alpha: float) -> pd.DataFrame:
    """MNLogit's estimates are terms × classes, and its intervals classes × terms × ends."""
    columns = {"estimate": results.params, "std_err": results.bse, "pvalue": results.pvalues}
    frame = pd.DataFrame({key: np.asarray(values).T.ravel() for key, values in columns.items()})
    frame[["lower", "upper"]] = np.asarray(results.conf_int(alpha)).reshape(-1, 2)
    return frame


def _verdict(results: Any) -> str:
    if hasattr(results, "diagnostics"):
        return str(results.diagnostics().verdict)
    converged = getattr(results, "mle_retvals", {}).get("converged", True)
    return "" if getattr(results, "converged", converged) else "did not converge"


def _read_statsmodels(name: str, results: Any, alpha: float, pair: list[str]) -> _Fit:
    _check_logit(name, results)
    model = results.model
    classes, shares, nobs = _their_classes(model, pair), None, getattr(model, "wnobs", results.nobs)
    if model.endog is not None:
        trials = np.ones(len(model.endog)) * getattr(model, "n_trials", 1)
        weights = trials * getattr(model, "iweights", 1)
        is_class = getattr(model, "wendog", np.column_stack([1 - model.endog, model.endog]))
        shares = pd.DataFrame({"estimate": weights @ np.asarray(is_class) / weights.sum()}, classes)
        nobs = np.sum(trials * getattr(model, "freq_weights", 1))
    terms = _their_terms(model, len(results.params))
    equations = _by_equation(_estimates(results, alpha), terms, classes[1:], classes[0])
    return _Fit(classes, equations, shares, round(float(nobs)), _verdict(results))


def _named(fits: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if isinstance(fits, Mapping) and fits:
        return {str(name): results for name, results in fits.items()}
    if isinstance(fits, list | tuple) and fits:
        return {f"({number})": results for number, results in enumerate(fits, start=1)}
    raise ELNoiseError(
        "fits must be a list of fits, or a dict such as {'naive': logit, 'corrected': res}, "
        "with at least one."
    )


def _one_intercept(fits: dict[str, _Fit]) -> dict[str, _Fit]:
    """Put add_constant's ``const`` on the row of a formula's ``Intercept``."""
    terms = [set(frame.index) for fit in fits.values() for frame in fit.coefficients.values()]
    with_intercept = [own for own in terms if "Intercept" in own]
    if not with_intercept or any("const" in own for own in with_intercept):
        return fits
    return {
        name: replace(
            fit,
            coefficients={k: f.rename({"const": "Intercept"}) for k, f in fit.coefficients.items()},
        )
        for name, fit in fits.items()
    }


def _read(fits: dict[str, Any], alpha: float) -> tuple[dict[str, _Fit], list[str]]:
    """Every fit in one form, and a note if classes had to be matched by their order."""
    read = {
        name: _read_ours(results, alpha)
        for name, results in fits.items()
        if isinstance(results, BaseResults)
    }
    pair = next((fit.classes for fit in read.values() if len(fit.classes) == 2), ["0", "1"])
    if set(pair) in ({"0", "1"}, {"False", "True"}):
        pair = sorted(pair)
    notes = []
    for name in [name for name in fits if name not in read]:
        read[name] = _read_statsmodels(name, fits[name], alpha, pair)
        if read[name].classes is pair and pair not in (["0", "1"], ["False", "True"]):
            notes.append(f"In {name}, 0 is taken to be {pair[0]} and 1 to be {pair[1]}.")
    return _one_intercept({name: read[name] for name in fits}), notes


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


def _other_tables(read: dict[str, _Fit], headings: dict[str, str]) -> list[Table]:
    """The class proportions, the misclassification rates, and the facts about each fit."""
    classes = {label for fit in read.values() for label in fit.classes}
    of_shares = {f"w[{label}]": share_words(label) for label in classes}
    shares = {n: f.shares.rename("w[{}]".format) for n, f in read.items() if f.shares is not None}
    rates = {name: fit.rates for name, fit in read.items() if fit.rates is not None}
    layouts = {name: fit.layout for name, fit in read.items() if fit.layout is not None}
    # One fit's false positive is another's false negative, if their references differ.
    by_role = len({(own.n_classes, own.labels[own.reference]) for own in layouts.values()}) == 1
    of_rates: dict[str, Words] = {}
    for name, layout in layouts.items():
        of_rates |= symbols(layout, rates[name].index, by_role)
    about = {name: [fit.nobs, fit.verdict] for name, fit in read.items()}
    return [
        Table("Class proportions", _side_by_side(shares, headings, of_shares)),
        Table(f"Noise rates{NOTATION}", _side_by_side(rates, headings, of_rates)),
        Table(
            "", pd.DataFrame(about, ["Observations", "Diagnostics"], dtype=object), verbatim=True
        ),
    ]


def _family(name: str, results: Any) -> Family:
    """The family and link of a fit that stands beside a `NoisyGLM`."""
    model = getattr(results, "model", None)
    if isinstance(results, BaseResults) and len(results.classes) == 2:
        return _FAMILIES["Logit"]
    if hasattr(results, "conf_int") and type(model).__name__ in _FAMILIES:
        return _FAMILIES[type(model).__name__]
    if hasattr(results, "conf_int") and hasattr(model, "family"):
        return Family.of(getattr(model, "family", None))
    raise ELNoiseError(
        f"The fit {name!r} is a {type(results).__name__}. Beside NoisyGLM, compare_fits takes our "
        f"fits of two classes, and statsmodels' GLM, {', '.join(_FAMILIES)}."
    )


def _regression(results: Any, alpha: float) -> tuple[pd.DataFrame, str]:
    """A fit's coefficients, and its outcome."""
    if isinstance(results, BaseResults):
        (((event, _), frame),) = _read_ours(results, alpha).coefficients.items()
        return frame, f"{results._spec.response} = {event}"
    model, frame = results.model, _estimates(results, alpha)
    frame = frame.set_axis(_their_terms(model, len(frame)))
    if isinstance(results, NoisyGLMResults):
        return frame, results._inputs.spec.outcome
    # Of a text outcome's two columns, a GLM models the first.
    outcome = model.endog_names[0] if isinstance(model.endog_names, list) else model.endog_names
    return frame if "Intercept" in frame.index else frame.rename({"const": "Intercept"}), outcome


def _regression_tables(
    fits: dict[str, Any], headings: dict[str, str], odds_ratios: bool, alpha: float
) -> list[Table]:
    """A table of coefficients for each link, the labels' accuracy, and the facts about each fit."""
    groups: dict[str, dict[str, pd.DataFrame]] = {}
    about = {}
    for name, results in fits.items():
        family, (frame, outcome) = _family(name, results), _regression(results, alpha)
        kind = f"{family.ratio}s" if odds_ratios else f"coefficients, {family.link_name}"
        groups.setdefault(kind, {})[name] = as_odds_ratios(frame) if odds_ratios else frame
        nobs = round(float(getattr(results.model, "wnobs", results.nobs)))
        about[name] = [outcome, family.name, nobs, _verdict(results)]
    tables = []
    for kind, frames in groups.items():
        own = headings | {"estimate": kind[:-1]} if odds_ratios else headings
        tables.append(Table(kind.capitalize(), _side_by_side(frames, own, {})))
    rates = {n: fit._rates(alpha) for n, fit in fits.items() if isinstance(fit, NoisyGLMResults)}
    rows = ["Outcome", "Family", "Observations", "Diagnostics"]
    return [
        *tables,
        Table("Accuracy of the labels", _side_by_side(rates, headings, {})),
        Table("", pd.DataFrame(about, rows, dtype=object), verbatim=True),
    ]


def _headings(show: str | Sequence[str], alpha: float) -> dict[str, str]:
    """The columns to show, and what to call them."""
    chosen = list(show) if isinstance(show, list | tuple) else [show]
    for item in chosen:
        check_choice("show", item, _SHOWN)
    headings = {"estimate": "estimate", "std_err": "std err", "pvalue": "p-value"}
    headings |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    columns = ["estimate", *(column for item in chosen for column in _SHOWN[str(item)])]
    return {column: headings[column] for column in columns}


def _taken_as_true(names: list[str]) -> list[str]:
    note = f"Labels are taken as true, with no diagnostics, in: {', '.join(names)}."
    return [note] if names else []


def compare_fits(
    fits: Mapping[str, Results | ResultsWrapper] | Sequence[Results | ResultsWrapper],
    *,
    show: str | Sequence[str] = "interval",
    odds_ratios: bool = False,
    alpha: float = 0.05,
    digits: int | None = None,
    names: Names | None = None,
) -> Report:
    """Set several fits side by side, for any number of classes.

    Parameters
    ----------
    fits : dict or list
        Results of elnoise, or of statsmodels' ``Logit``, ``MNLogit`` or binomial ``GLM``. A dict's
        keys head the columns. Fits with different reference classes go in different tables.
        Beside a `NoisyGLM` may stand ``OLS``, ``WLS``, ``Probit``, ``Poisson`` and any ``GLM`` of
        its families too, with a table for each link.
    show : {"interval", "std_err", "pvalue"} or a list of them
        What stands beside each estimate.
    odds_ratios : bool
        Show exp of the coefficients.
    alpha : float
        One minus the level of the intervals.
    digits : int, optional
        The decimals to show.
    names : dict, optional
        Names to show for the variables, as for `Report`.

    Returns
    -------
    Report
        A table for each class's coefficients, then the class proportions, the error rates, and
        each fit's observations and diagnostics. The columns are the fit, then the statistic.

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
    headings = _headings(show, check_fraction("alpha", alpha))
    fits = _named(fits)
    if any(isinstance(results, NoisyGLMResults) for results in fits.values()):
        of_regressions = _regression_tables(fits, headings, odds_ratios, alpha)
        plain = [name for name, results in fits.items() if not hasattr(results, "diagnostics")]
        return Report(_TITLE, of_regressions, _taken_as_true(plain), digits=digits, names=names)
    read, notes = _read(fits, alpha)
    tables = []
    for equation in dict.fromkeys(key for fit in read.values() for key in fit.coefficients):
        frames = {
            name: fit.coefficients[equation]
            for name, fit in read.items()
            if equation in fit.coefficients
        }
        kind, own = "Coefficients", headings
        if odds_ratios:
            frames = {name: as_odds_ratios(frame) for name, frame in frames.items()}
            kind, own = "Odds ratios", headings | {"estimate": "odds ratio"}
        caption = f"{kind}: class {equation[0]} against {equation[1]}"
        tables.append(Table(caption, _side_by_side(frames, own, {})))
    tables += _other_tables(read, headings)
    notes += _taken_as_true([name for name, fit in read.items() if fit.rates is None])
    return Report(_TITLE, tables, notes, digits=digits, names=names)
