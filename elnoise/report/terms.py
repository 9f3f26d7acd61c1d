"""A regression's columns as the rows of a paper's table: by term, with the reference levels."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from .renaming import rename

# A formula's factors in the order they were written, each with its levels; a number has none.
Factors: TypeAlias = Mapping[str, Sequence[Any]]
_CATEGORICAL = re.compile(r"(?:C|factor)\(([^,()]*(?:\([^()]*\))?)(?:,.*)?\)")
_QUOTED = re.compile(r"Q\((['\"])(.*)\1\)|()`(.*)`")
_WHOLE_FLOAT = re.compile(r"(?<=\d)\.0$")


@dataclass(frozen=True)
class Term:
    """One term of one fit."""

    factors: tuple[str, ...]  # as the formula has them
    rows: dict[tuple[str, ...], str | None]  # each factor's level or "" -> column; None: reference
    is_categorical: bool


def variable(factor: str) -> str:
    """The variable of a factor: ``site`` for ``C(site, Treatment('west'))`` or ``Q('site')``."""
    inner = found[1].strip() if (found := _CATEGORICAL.fullmatch(factor)) else factor
    return quoted[2] or quoted[4] if (quoted := _QUOTED.fullmatch(inner)) else inner


def _level(name: object) -> str:
    """One name for the levels 1 and 1.0, since a column with a gap is read as floats."""
    return _WHOLE_FLOAT.sub("", str(name))


def _with_reference(term: Term, levels: Sequence[Any]) -> Term:
    """A main effect with a row for each level, if its coding sets the levels against one."""
    keys = [(_level(level),) for level in levels]
    if len(keys) != len(term.rows) + 1 or not set(term.rows) < set(keys):
        return term
    return Term(term.factors, {key: term.rows.get(key) for key in keys}, True)


def read_terms(columns: Iterable[str], factors: Factors) -> dict[frozenset[str], Term]:
    """The terms of these columns, by their variables, in the order of the formula.

    patsy puts categorical terms before numeric ones, so its order is not the formula's.
    """
    known = "|".join(map(re.escape, sorted(factors, key=len, reverse=True))) or "$^"
    part = rf"({known})(?:\[(?:T\.)?(.*?)\])?(?::(?={known})|$)"
    position = {name: number for number, name in enumerate(factors)}
    terms: dict[tuple[str, ...], Term] = {}
    for column in map(str, columns):
        parts = [(column, "")]  # an intercept, or a column of a matrix
        if re.fullmatch(f"(?:{part})+", column):
            parts = sorted(re.findall(part, column), key=lambda own: position[own[0]])
        own, levels = zip(*parts, strict=True)
        term = terms.setdefault(own, Term(own, {}, all(len(factors.get(f, ())) for f in own)))
        term.rows[tuple(map(_level, levels))] = column

    ordered = sorted(terms, key=lambda own: [position.get(f, len(position)) for f in own])
    return {
        frozenset(map(variable, own)): _with_reference(terms[own], factors.get(":".join(own), ()))
        for own in ordered
    }


def term_label(term: Term, names: Mapping[str, str]) -> str:
    """A term's heading, such as "Sex × Age"."""
    shown = (names.get(f) or str(rename(variable(f), names, False)) for f in term.factors)
    return names.get(":".join(term.factors), " × ".join(shown))


def level_label(term: Term, levels: tuple[str, ...], names: Mapping[str, str]) -> str:
    """A row's label under its term's heading, such as "Male × Age"."""
    parts = []
    for factor, level in zip(term.factors, levels, strict=True):
        if level:
            parts.append(names.get(f"{variable(factor)}[{level}]", names.get(level, level)))
        else:
            parts.append(term_label(Term((factor,), {}, False), names))
    return names.get(term.rows[levels] or "", " × ".join(parts))
