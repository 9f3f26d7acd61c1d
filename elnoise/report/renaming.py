"""Readable names for the variables in row labels such as ``C(g)[T.b]:x``."""

import re
from collections.abc import Hashable, Mapping
from typing import TypeAlias

import pandas as pd

from .._utils.errors import ELNoiseError
from ..specification.words import SYMBOLS, Words
from .formats.grid import is_numbered

Names: TypeAlias = Mapping[str, str] | pd.Series

# What may stand before and after a whole name: among a label's terms, and within a call, where
# a function's name, an attribute and a keyword are not variables.
_TERM_EDGES = re.compile(r"(^|:)$"), re.compile(r"$|[:\[]")
_CALL_EDGES = re.compile(r"[^\w.\s]\s*$"), re.compile(r"\s*(==|[^\w.\s(=])")
# Our symbols T[l|k], T_label[l|k], M[k|l] and w[k], up to the bracket.
_SYMBOL = re.compile(r"[TM](?:_(.+?))?(?=\[(?!T\.)[^\]]*\|)|w(?=\[(?!T\.)[^\]]*\]$)")


def check_names(names: Names | None) -> dict[str, str]:
    """`names` as a dict of text."""
    if names is None:
        return {}
    if not isinstance(names, Mapping | pd.Series):
        raise ELNoiseError(
            "names must map each variable to the name to show, such as {'age': 'Age in years'}; "
            f"got {names!r}."
        )
    return {str(name): str(shown) for name, shown in names.items() if str(name)}


def _name_at(label: str, at: int, in_call: bool, longest_first: list[str]) -> str | None:
    """The longest name that stands whole at position `at`."""
    before, after = _CALL_EDGES if in_call else _TERM_EDGES
    for name in longest_first:
        end = at + len(name)
        if label.startswith(name, at) and before.search(label, 0, at) and after.match(label, end):
            return name
    return None


def rename(label: Hashable, names: Mapping[str, str], may_be_symbol: bool = True) -> Hashable:
    """`label` with its variables renamed. Levels and classes, in square brackets, stay.

    In a symbol, the letter stays too, and the name of the label that it belongs to is renamed.
    """
    if label is None or str(label) in names:
        return label if label is None else names[str(label)]
    if not isinstance(label, str):
        return label
    longest_first = sorted((name for name in names if name in label), key=len, reverse=True)
    parts, at, calls, brackets = [], 0, 0, 0
    if may_be_symbol and (symbol := _SYMBOL.match(label)):
        owner, at = symbol[1], symbol.end()
        parts.append(f"{label[0]}_{names[owner]}" if owner in names else symbol[0])
    while at < len(label):
        name = None if brackets else _name_at(label, at, calls > 0, longest_first)
        if name is None:
            calls += {"(": 1, ")": -1}.get(label[at], 0)
            brackets = max(brackets + {"[": 1, "]": -1}.get(label[at], 0), 0)
        parts.append(label[at] if name is None else names[name])
        at += 1 if name is None else len(name)
    return "".join(parts)


def rename_rows(frame: pd.DataFrame, names: Mapping[str, str]) -> pd.DataFrame:
    """A frame with the variables renamed in its row labels, and in the names of their levels."""
    if not names:
        return frame
    symbols: Mapping[str, Words] | None = frame.attrs.get(SYMBOLS)  # None if they are not known

    def shown(label: Hashable) -> Hashable:
        return rename(label, names, symbols is None or label in symbols)

    if is_numbered(frame):
        frame = frame.copy()
        frame.isetitem(0, list(map(shown, frame.iloc[:, 0])))
        return frame
    renamed = frame.rename(index=shown, columns={label: shown(label) for label in symbols or ()})
    renamed = renamed.rename_axis(index=[rename(name, names) for name in frame.index.names])
    if symbols is not None:
        renamed.attrs[SYMBOLS] = {
            shown(label): tuple(
                rename(x, names, False) if i % 2 else x for i, x in enumerate(words)
            )
            for label, words in symbols.items()
            if label not in names
        }
    return renamed
