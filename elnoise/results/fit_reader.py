"""Our fits and statsmodels', read into the one form that the tables of several fits need."""

import contextlib
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper
from statsmodels.genmod.families import Family

from .._utils.errors import ELNoiseError
from ..inference.intervals import as_odds_ratios
from ..report.tables import checked_ratio
from ..report.terms import Factors
from .base import BaseResults
from .logit_state import LogitState

Fits: TypeAlias = Mapping[str, Results | ResultsWrapper] | Sequence[Results | ResultsWrapper]
Equation: TypeAlias = tuple[str, str]  # a class, and the reference class that it is set against
NO_CLASSES: Equation = ("", "")

# The family and link of each model that has no attribute `family`.
_FAMILIES = dict.fromkeys(("OLS", "WLS", "GLS", "MixedLM"), ("Gaussian", "identity"))
_FAMILIES |= {name: (name, "log") for name in ("Poisson", "NegativeBinomial", "NegativeBinomialP")}
_FAMILIES |= {"Logit": ("Binomial", "logit"), "Probit": ("Binomial", "probit")}
_FAMILIES |= {"ConditionalLogit": ("Conditional", "logit")}
_FAMILIES |= dict.fromkeys(("MNLogit", "ELNoisyLogit"), ("Multinomial", "logit"))
_FAMILIES |= {"PHReg": ("Cox", "log hazard"), "OrderedModel": ("Ordinal", "cumulative logit")}
# What exp(coefficient) is called, by the link or, for the log link, by the family.
_RATIOS = dict.fromkeys(("logit", "cumulative logit"), "Odds ratio")
_RATIOS |= {"log hazard": "Hazard ratio", "Binomial": "Risk ratio"}
_RATIOS |= dict.fromkeys(("Poisson", "NegativeBinomial", "NegativeBinomialP"), "Rate ratio")
_LEVEL = re.compile(r"(.+?)\[(.*)\]")  # patsy's name for one level's column of a text outcome


@dataclass(frozen=True)
class Fit:
    """What a table needs of one fit."""

    equations: dict[Equation, pd.DataFrame]  # estimate, std_err, pvalue, lower and upper by row
    ancillary: list[str]  # the rows that are thresholds or a dispersion, and have no ratio
    factors: Factors
    classes: list[str]  # of a logit's outcome
    outcome: str
    family: str
    link: str
    ratio: str | None  # what exp(coefficient) is called, if it has a meaning
    nobs: int
    is_ours: bool
    n_validated: int
    verdict: str

    @property
    def columns(self) -> list[str]:
        """The rows of each equation."""
        return list(next(iter(self.equations.values())).index)

    def exponentiated(self, name: str) -> Self:
        """The fit with ratios for its coefficients. An error calls it `name`."""
        checked_ratio(self.ratio, f"the fit {name!r} ({self.family}, {self.link} link)")
        ratios = {key: as_odds_ratios(f.drop(self.ancillary)) for key, f in self.equations.items()}
        return replace(self, equations=ratios)


def class_name(label: Hashable) -> str:
    """One name for 1 and 1.0, since statsmodels turns whole numbers to floats and back."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _family_and_link(results: Any) -> tuple[str, str]:
    """The family and the link. For a model that is not known here, its name and "unknown"."""
    model = getattr(results, "model", None)
    kind = type(model).__name__.removeprefix("Noisy")
    if isinstance(family := getattr(model, "family", None), Family):
        link = type(family.link).__name__.lower()
        return type(family).__name__, f"power {family.link.power:g}" if link == "power" else link
    if (errors := getattr(getattr(model, "distr", None), "name", "logistic")) != "logistic":
        return "Ordinal", f"cumulative {'probit' if errors == 'norm' else errors}"
    return _FAMILIES.get(kind, (kind, "unknown"))


def _by_equation(
    frame: pd.DataFrame, columns: Sequence[str], keys: list[Equation]
) -> dict[Equation, pd.DataFrame]:
    """Split a frame that has one class's coefficients after another's."""
    size = len(columns)
    return {key: frame[k * size :][:size].set_axis(columns) for k, key in enumerate(keys)}


def _outcome(response: str, classes: list[str]) -> str:
    """The response and, of two classes with the reference first, the one that counts as 1."""
    is_named = len(classes) == 2 and classes not in (["0", "1"], ["False", "True"])
    return f"{response} = {classes[1]}" if is_named else response


def _read_ours(results: Any, alpha: float) -> Fit:
    frame = pd.DataFrame(results.summary_frame(alpha=alpha))
    frame["pvalue"] = np.asarray(results.pvalues)[: len(frame)]
    if isinstance(results, LogitState):
        layout, spec = results._layout, results._spec
        design = layout.design
        classes = [class_name(label) for label in layout.classes]
        others, reference = [classes[k] for k in layout.others], classes[layout.reference]
        keys = [] if layout.learner else [(name, reference) for name in others]
        columns, outcome = list(design.names), _outcome(spec.response, [reference, *others])
    else:
        design, spec = results._model_inputs.spec.design, results._spec
        classes, keys, columns = [], [NO_CLASSES], list(frame.index)
        outcome = results._model_inputs.spec.outcome
    name, link = _family_and_link(results)
    return Fit(
        equations=_by_equation(frame, columns, keys),
        ancillary=columns[len(design.names) :],
        factors={factor.name: factor.levels or () for factor in design.factors},
        classes=classes,
        outcome=outcome,
        family="Binomial" if len(classes) == 2 else name,
        link=link,
        ratio=results._ratio_name,
        nobs=results.nobs,
        is_ours=True,
        n_validated=spec.n_validated,
        verdict=results.diagnostics().verdict,
    )


def _their_classes(model: Any, pair: list[str]) -> tuple[str, list[str]]:
    """A binomial or multinomial fit's response, and its classes with the reference first.

    `pair` names the classes that statsmodels knows only as 0 and 1.
    """
    names = model.endog_names
    if hasattr(model, "wendog"):  # MNLogit, which has no public list
        classes = [str(label) for label in model._ynames_map.values()]
        return str(names), pair if classes == ["0", "1"] else classes
    if isinstance(names, list) and hasattr(model, "formula"):
        # A GLM reads two columns as successes and failures, so it models a text's first level.
        first, second = _LEVEL.fullmatch(names[0]), _LEVEL.fullmatch(names[-1])
        if first and second and first[1] == second[1]:
            return first[1], [second[2], first[2]]
    return str(names[0] if isinstance(names, list) else names), pair


def _their_columns(model: Any, count: int) -> list[str]:
    """The columns' names, which statsmodels cannot make up once an array has been removed."""
    if model.exog_names is not None:
        return list(model.exog_names)
    names, constant = [f"x{j + 1}" for j in range(count)], model.data.const_idx
    return names if constant is None else [*names[:constant], "const", *names[constant:-1]]


def _their_factors(model: Any) -> Factors:
    """The factors of a formula that patsy or formulaic has read, in the order they were written."""
    design = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    if design is None:
        return {}
    if not hasattr(design, "factor_infos"):  # formulaic
        levels = {factor: coding.levels for factor, coding in design.factor_contrasts.items()}
        return {str(f): levels.get(f, ()) for term in design.terms for f in term.factors}
    written: list[Any] = []
    with contextlib.suppress(AttributeError, TypeError, patsy.PatsyError):  # then patsy's order
        written = patsy.ModelDesc.from_formula(model.formula).rhs_termlist
    levels = {factor.name(): info.categories or () for factor, info in design.factor_infos.items()}
    order = [factor.name() for term in [*written, *design.terms] for factor in term.factors]
    return {name: levels[name] for name in order if name in levels}


def _their_nobs(results: Any) -> int:
    """The observations, counting frequency weights and a binomial response's trials."""
    model = results.model
    if model.endog is None:
        return round(float(getattr(model, "wnobs", results.nobs)))
    counts = getattr(model, "n_trials", 1) * getattr(model, "freq_weights", 1)
    return round(float(np.sum(np.ones(len(model.endog)) * counts)))


def _their_ratio(model: Any, family: str, link: str) -> str | None:
    if link != "log":
        return _RATIOS.get(link)
    has_offset = any(getattr(model, name, None) is not None for name in ("offset", "exposure"))
    if family == "Poisson" and not has_offset and np.isin(model.endog, (0, 1)).all():
        return "Risk ratio"  # Zou's modified Poisson regression
    return _RATIOS.get(family, "Ratio of means")


def _read_statsmodels(results: Any, alpha: float, pair: list[str]) -> Fit:
    model, (family, link) = results.model, _family_and_link(results)
    response, classes = str(model.endog_names), list[str]()
    if family in ("Binomial", "Multinomial"):
        response, classes = _their_classes(model, pair)
    keys = [(name, classes[0]) for name in classes[1:]] or [NO_CLASSES]
    columns = _their_columns(model, len(results.params))
    # MNLogit's estimates are terms × classes, and its intervals classes × terms × limits.
    values = {"estimate": results.params, "std_err": results.bse, "pvalue": results.pvalues}
    frame = pd.DataFrame({name: np.asarray(own).T.ravel() for name, own in values.items()})
    frame[["lower", "upper"]] = np.asarray(results.conf_int(alpha)).reshape(-1, 2)
    converged = (getattr(results, "mle_retvals", None) or {}).get("converged", True)
    return Fit(
        equations=_by_equation(frame, columns, keys),
        ancillary=columns[len(columns) - getattr(model, "k_extra", 0) :],
        factors=_their_factors(model),
        classes=classes,
        outcome=_outcome(response, classes),
        family=family,
        link=link,
        ratio=_their_ratio(model, family, link),
        nobs=_their_nobs(results),
        is_ours=False,
        n_validated=0,
        verdict="" if getattr(results, "converged", converged) else "did not converge",
    )


def named(fits: Fits) -> dict[str, Any]:
    """The fits by their headings. Those of a list are numbered."""
    if isinstance(fits, Mapping) and fits:
        return {str(name): results for name, results in fits.items()}
    if isinstance(fits, list | tuple) and fits:
        return {f"({number})": results for number, results in enumerate(fits, start=1)}
    raise ELNoiseError(
        "fits must be a list of fits, or a dict such as {'naive': logit, 'corrected': res}, "
        "with at least one."
    )


def read_fits(
    fits: dict[str, Any], alpha: float, exponentiate: bool
) -> tuple[dict[str, Fit], list[str]]:
    """Every fit in one form, and notes on how statsmodels' were read."""
    ours = {
        name: _read_ours(results, alpha)
        for name, results in fits.items()
        if isinstance(results, BaseResults)
    }
    pair = next((fit.classes for fit in ours.values() if len(fit.classes) == 2), ["0", "1"])
    if is_coded := set(pair) in ({"0", "1"}, {"False", "True"}):
        pair = sorted(pair)
    theirs, notes = {}, []
    for name, results in fits.items():
        if name in ours:
            continue
        if not hasattr(results, "conf_int") or not hasattr(results, "model"):
            raise ELNoiseError(
                f"The fit {name!r} is a {type(results).__name__}. Give what fit() returns, for a "
                "model of elnoise or of statsmodels, such as its Logit and MNLogit."
            )
        theirs[name] = _read_statsmodels(results, alpha, pair)
        if theirs[name].classes is pair and not is_coded:
            notes.append(f"In {name}, 0 is taken to be {pair[0]} and 1 to be {pair[1]}.")
    if theirs and ours:
        notes.append(f"Labels are taken as true, with no diagnostics, in: {', '.join(theirs)}.")
    read = {name: (ours | theirs)[name] for name in fits}
    frames = [frame for fit in read.values() for frame in fit.equations.values()]
    if {"const" in frame.index for frame in frames if "Intercept" in frame.index} == {False}:
        for frame in frames:  # add_constant's column goes on the row of a formula's intercept
            frame.index = frame.rename({"const": "Intercept"}).index
    return {n: fit.exponentiated(n) if exponentiate else fit for n, fit in read.items()}, notes
