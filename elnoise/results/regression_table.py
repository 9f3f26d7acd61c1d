"""One table of one or several regressions, as a paper prints it."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import pandas as pd
from statsmodels.base.model import Results
from statsmodels.base.wrapper import ResultsWrapper

from .._utils.errors import ELNoiseError, check_choice, check_fraction, listing
from ..report.document import Report, check_digits
from ..report.formats.cells import column_cells, first_place
from ..report.renaming import Names, check_names
from ..report.tables import Row, rows_table
from ..report.terms import Term, level_label, read_terms, term_label, variable
from ..report.verdicts import headline
from .fit_reader import NO_CLASSES, Equation, Fit, Fits, named, read_fits

Terms: TypeAlias = dict[frozenset[str], Term]

_DECIMALS = {"interval": 2, "std_err": 3}  # as medical and economics journals print them
_STAR_LEVELS = (0.1, 0.05, 0.01)  # economists' levels for one, two and three stars
_MAX_NAMED = 6  # terms in the row that stands for those left out
_LATEX_LABEL = re.compile(r"[\w:./-]+", re.ASCII)


def _cell(row: pd.Series, show: str, stars: bool, digits: int | None, of_ratios: bool) -> str:
    """An estimate with its interval or its standard error, as "1.72 (1.59, 1.86)"."""
    values = row[["estimate", "lower", "upper"] if show == "interval" else ["estimate", "std_err"]]
    if digits is None:  # enough to tell the confidence limits apart
        width = row["upper"] - row["lower"]
        digits = max(_DECIMALS[show], first_place(width) if 0 < width < math.inf else 0)
    estimate, *rest = (cell.text for cell in column_cells(list(values), "", digits, of_ratios))
    estimate += "*" * sum(stars and row["pvalue"] < level for level in _STAR_LEVELS)
    return f"{estimate} ({', '.join(rest)})" if all(rest) else estimate


def _chosen(terms: Terms, include: str | Sequence[str]) -> Terms:
    """The terms that `include` names. An interaction's variables may come in any order."""
    keys = set()
    for name in map(str, include if pd.api.types.is_list_like(include) else [include]):
        spellings = ([name], name.split(":"))
        found = {frozenset(variable(part.strip()) for part in own) for own in spellings}
        if not found & terms.keys():
            known = [":".join(map(variable, term.factors)) for term in terms.values()]
            raise ELNoiseError(f"include names {name!r}, but the terms are {listing(known, 20)}.")
        keys |= found
    return {key: term for key, term in terms.items() if key in keys}


def _term_rows(
    own: dict[str, Term],
    frames: dict[str, pd.DataFrame],
    cell: Callable[[pd.Series], str],
    names: dict[str, str],
    depth: int,
) -> Iterator[Row]:
    """A term's row and, indented under it, one for each level. `own` has each fit's term."""
    first = next(iter(own.values()))
    rows: dict[tuple[tuple[str, str], ...], Row] = {(): Row(term_label(first, names), {}, depth)}
    for fit, term in own.items():
        for levels, column in term.rows.items():
            # Fits may write an interaction's variables in different orders.
            pairs = zip(term.factors, levels, strict=True)
            key = tuple(sorted((variable(factor), level) for factor, level in pairs if level))
            row = rows.setdefault(key, Row(level_label(term, levels, names), {}, depth + 1))
            row.cells[fit] = "Ref." if column is None else cell(frames[fit].loc[column])
    return iter(rows.values())


def _left_out_rows(left_out: Terms, terms: dict[str, Terms], names: dict[str, str]) -> list[Row]:
    """One row for all the terms that the same fits have, which says which fits those are."""
    groups: dict[tuple[str, ...], list[Term]] = {}
    for key, term in left_out.items():
        answers = tuple("Yes" if key in own else "No" for own in terms.values())
        groups.setdefault(answers, []).append(term)
    rows = []
    for answers, group in groups.items():
        kinds = {"fixed effects" if term.is_categorical else "controls" for term in group}
        labels = [term_label(term, names) for term in group[:_MAX_NAMED]]
        labels += [f"{len(group) - _MAX_NAMED:,} more"] * (len(group) > _MAX_NAMED)
        label = f"{' and '.join(sorted(kinds, reverse=True)).capitalize()}: {', '.join(labels)}"
        rows.append(Row(label, dict(zip(terms, answers, strict=True))))
    return rows


def _footer(fits: dict[str, Fit], outcomes: dict[str, str]) -> list[Row]:
    """The facts about each fit. A verdict's details, in its brackets, are left to the notes."""
    facts = {
        "Outcome": outcomes if len(set(outcomes.values())) > 1 else {},
        "Observations": {name: f"{fit.nobs:,}" for name, fit in fits.items()},
        "Validated rows": {n: f"{fit.n_validated:,}" for n, fit in fits.items() if fit.n_validated},
        "Diagnostics": {n: headline(fit.verdict) for n, fit in fits.items()},
    }
    return [Row(label, cells) for label, cells in facts.items() if any(cells.values())]


def _check_coefficients(fits: dict[str, Fit]) -> None:
    for name, fit in fits.items():
        if not fit.equations:
            raise ELNoiseError(
                f"The fit {name!r} has learner=, so its coefficients only calibrate the learner's "
                "scores. Fit without a learner for a table of effects."
            )
        if len(set(fit.columns)) < len(fit.columns):
            raise ELNoiseError(f"The fit {name!r} has columns with one name. Rename them.")


def _sections(
    fits: dict[str, Fit],
    terms: dict[str, Terms],
    chosen: Terms,
    names: dict[str, str],
    cell: Callable[[pd.Series], str],
) -> Iterator[list[Row]]:
    """The rows of the `chosen` terms. A fit of several equations has a section for each."""
    sections: dict[Equation, dict[str, pd.DataFrame]] = {}
    for name, fit in fits.items():
        for equation, frame in fit.equations.items():
            section = equation if len(fit.equations) > 1 else NO_CLASSES
            sections.setdefault(section, {})[name] = frame
    # A name for the outcome's class 1 is not one for the level 1 of every variable.
    classes = {own for equation in sections for own in equation} - set().union(*chosen)
    of_terms = {key: name for key, name in names.items() if key not in classes}
    for equation, frames in sections.items():
        heading = " vs ".join(names.get(own, own) for own in equation)
        rows = [] if equation == NO_CLASSES else [Row(heading, {})]
        depth = len(rows)
        for key in chosen:
            if own := {name: terms[name][key] for name in frames if key in terms[name]}:
                rows += _term_rows(own, frames, cell, of_terms, depth)
        yield rows


def _latex_float(label: str | None, caption: str, booktabs: bool) -> tuple[str, bool]:
    """The LaTeX label, checked or made from the caption, and whether to use booktabs."""
    words = re.findall("[a-z0-9]+", caption.lower())[:_MAX_NAMED]
    label = f"tab:{'-'.join(words) or 'regression'}" if label is None else label
    if not isinstance(label, str) or not _LATEX_LABEL.fullmatch(label):
        raise ELNoiseError(f"label may hold only letters, digits and _ : . / -; got {label!r}.")
    return label, bool(booktabs)


def regression_table(
    fits: Results | ResultsWrapper | Fits,
    exponentiate: bool = False,
    include: str | Sequence[str] | None = None,
    names: Names | None = None,
    caption: str | None = None,
    *,
    show: str = "interval",
    stars: bool | None = None,
    alpha: float = 0.05,
    digits: int | None = None,
    label: str | None = None,
    booktabs: bool = False,
) -> Report:
    """Set one or several regressions in one table for a paper.

    Terms stand in the formula's order, then interactions, then any intercept. A categorical
    variable has a heading and a row for its reference level, and each class has a section.

    Parameters
    ----------
    fits : results, dict or list
        Results of elnoise or statsmodels. A dict's keys head the columns.
    exponentiate : bool
        Show odds, risk, rate or hazard ratios, as each model has, and no intercept or threshold.
    include : str or list of str, optional
        The terms to show, such as ``["smoker", "smoker:age"]``. The others share a row that says
        "Yes" for the fits that have them.
    names : dict, optional
        Names to show for variables, terms, levels and classes. ``"sex[1]"`` names a level of one
        variable, and ``1`` a class of the outcome or, if it is none, a level of any variable.
    caption : str, optional
        The heading, and LaTeX's ``\\caption``.
    show : {"interval", "std_err"}
        What stands in brackets after each estimate.
    stars : bool, optional
        Mark p-values under 0.1, 0.05 and 0.01; by default, only with standard errors.
    alpha : float
        One minus the level of the intervals.
    digits : int, optional
        The decimals to show. By default 2, or 3 with standard errors, and more where an interval
        would otherwise print as a point.
    label : str, optional
        LaTeX's ``\\label``; by default "tab:" and the caption's first words, joined by hyphens.
    booktabs : bool
        Rule the LaTeX table with the booktabs package, which your document must then load.

    Returns
    -------
    Report
        Its one table holds the cells as text; `compare_fits` has the unrounded numbers.

    Examples
    --------
    >>> import elnoise
    >>> data = elnoise.datasets.make_binary()
    >>> res = elnoise.ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> table = elnoise.regression_table(res, exponentiate=True, names={"x1": "Age"})
    >>> table.tables[0].loc["Age"].to_dict()
    {'Odds ratio (95% CI)': '5.65 (3.44, 9.30)'}
    """
    check_choice("show", show, _DECIMALS)
    alpha, digits, shown = check_fraction("alpha", alpha), check_digits(digits), check_names(names)
    stars = show == "std_err" if stars is None else bool(stars)
    is_one = not isinstance(fits, Mapping | list | tuple)
    read, notes = read_fits({"the fit": fits} if is_one else named(fits), alpha, exponentiate)
    _check_coefficients(read)
    # A fit of a design matrix has no formula, but its columns may be named as another fit's are.
    factors = {name: levels for fit in read.values() for name, levels in fit.factors.items()}
    terms = {name: read_terms(fit.columns, fit.factors or factors) for name, fit in read.items()}
    merged = {key: term for own in terms.values() for key, term in own.items()}
    constants = {"Intercept", "const", *(name for fit in read.values() for name in fit.ancillary)}
    slopes = {key: term for key, term in merged.items() if term.factors[0] not in constants}
    chosen = (slopes if exponentiate else merged) if include is None else _chosen(merged, include)
    chosen = {key: chosen[key] for key in sorted(chosen, key=lambda k: (k not in slopes, len(k)))}
    left_out = {key: term for key, term in slopes.items() if key not in chosen}
    outcomes = {
        name: " = ".join(shown.get(part, part) for part in fit.outcome.split(" = ", 1))
        for name, fit in read.items()
    }
    cell = partial(_cell, show=show, stars=stars, digits=digits, of_ratios=exponentiate)
    footer = _left_out_rows(left_out, terms, shown) + _footer(read, outcomes)
    blocks = [*_sections(read, terms, chosen, shown, cell), footer]
    kinds = {name: fit.ratio if exponentiate else "Estimate" for name, fit in read.items()}
    inside = f"{100 - 100 * alpha:.10g}% CI" if show == "interval" else "SE"
    table = rows_table(blocks, {name: f"{kind} ({inside})" for name, kind in kinds.items()})
    if is_one:
        table = replace(table, frame=table.frame.droplevel(0, axis=1))

    remarks = {
        f"Outcome: {outcomes[next(iter(read))]}.": len(set(outcomes.values())) == 1,
        ", ".join(f"{'*' * k} p < {p}" for k, p in enumerate(_STAR_LEVELS, 1)) + ".": stars,
        "The standard errors of ratios are by the delta method.": exponentiate and inside == "SE",
    }
    notes = [text for text, applies in remarks.items() if applies] + notes
    cautioned = {name: fit.verdict for name, fit in read.items() if fit.verdict not in ("", "ok")}
    notes += [f"Diagnostics of {name}: {verdict}." for name, verdict in cautioned.items()]
    caption = "Regression estimates" if caption is None else str(caption)
    report = Report(caption, [table], notes)
    report._latex_float = _latex_float(label, caption, booktabs)
    return report
