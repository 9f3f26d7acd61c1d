"""How a formula's columns are made, as plain data that can be saved and applied to new rows.

patsy parses the formula, runs its transforms and chooses the contrasts. The columns are put
together here, because patsy's own design objects cannot be saved and drop rows silently.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from ..._errors import DataError, listing
from ...core.arrays import Array
from ..frames import distinct, first_text
from ..levels import covariate_levels, match_label
from . import factors
from .factors import Columns, Declared, States
from .syntax import Translation, slots_in

_HANDLES_MISSING = re.compile(
    r"(_col\d+_)\.(?:fillna|isna|notna|isnull|notnull)\b"
    r"|\b(?:isna|notna|isnull|notnull|isnan|nan_to_num)\((_col\d+_)[,)]"
)
Values: TypeAlias = pd.Series | Array


@dataclass(frozen=True)
class Factor:
    """One expression of the formula."""

    code: str
    name: str
    states: States
    levels: tuple[Any, ...] | None  # None for a number
    by_row: bool  # False if a row's value depends on the other rows, as x - x.mean() does

    def encode(self, values: Values) -> Array:
        """Rows × columns of numbers, or each row's position among the levels (−1: missing)."""
        if self.levels is None:
            if isinstance(values, pd.Series) and values.dtype.kind not in "fib" and len(values):
                raise DataError(
                    f"{self.name!r} was numeric in the fit, but here holds values such as "
                    f"{first_text(values)!r}. Convert it with pandas.to_numeric."
                )
            numbers = np.asarray(values, dtype=float)
            return numbers if numbers.ndim == 2 else numbers[:, None]
        codes, found = distinct(values)
        positions = {level: position for position, level in enumerate(self.levels)}
        where = [positions[v] if v in positions else match_label(v, self.levels) for v in found]
        unseen = [value for value, position in zip(found, where, strict=True) if position is None]
        if unseen:
            raise DataError(
                f"{self.name!r} holds {listing(unseen)}, not among its levels in the fit: "
                f"{listing(self.levels)}. Correct those rows, or set them to missing."
            )
        return np.array([*where, -1])[codes]


@dataclass(frozen=True)
class Piece:
    """Columns that are products of some factors; a categorical one goes through its contrast."""

    factors: tuple[int, ...]
    contrasts: tuple[Array | None, ...]


@dataclass(frozen=True)
class Recipe:
    """A design's columns. A design given as a matrix has only names and terms."""

    names: tuple[str, ...]
    terms: dict[str, tuple[int, int]]  # each term's first column, and one past its last
    columns: dict[str, Any] = field(default_factory=dict)  # slot -> the data's column
    factors: tuple[Factor, ...] = ()
    pieces: tuple[Piece, ...] = ()
    scope: dict[str, Any] = field(default_factory=dict)  # the caller's functions and constants
    constant: Array | None = None  # the combination of the columns that equals 1
    offsets: tuple[int, ...] = ()  # the factors that enter the log odds with no coefficient

    @property
    def has_offset(self) -> bool:
        """Whether the design has one more column than `names`: the last, which is the offset."""
        return bool(self.offsets)

    @property
    def width(self) -> int:
        """The number of columns in a design array."""
        return len(self.names) + self.has_offset

    def apply(self, columns: Mapping[Any, pd.Series], n_rows: int) -> Array:
        """The design for new rows; NaN where a term is missing."""
        return self.assemble([self.encoded(f, columns, n_rows) for f in self.factors], n_rows)

    def encoded(self, factor: Factor, columns: Mapping[Any, pd.Series], n_rows: int) -> Array:
        """One factor evaluated on new rows."""
        if not factor.by_row:
            raise DataError(
                f"The term {factor.name!r} depends on all the rows together, so it would mean "
                "something else on new data. Use center() or standardize(), or compute it as "
                "a column of the data, and refit."
            )
        by_slot = {slot: columns[self.columns[slot]] for slot in slots_in(factor.code)}
        value, _ = factors.evaluate(factor.code, factor.name, self.scope, by_slot, factor.states)
        values = factors.as_values(value, factor.name, n_rows)
        undefined(values, factor.name)
        return factor.encode(values)

    def assemble(self, encoded: Sequence[Array], n_rows: int) -> Array:
        """Multiply encoded factors out, the first factor varying fastest as in patsy."""
        design = np.empty((n_rows, self.width), order="F")
        if self.has_offset:
            design[:, -1] = sum(encoded[i][:, 0] for i in self.offsets)
        position = 0
        for piece in self.pieces:
            parts = list(zip((encoded[i] for i in piece.factors), piece.contrasts, strict=True))
            widths = [(value if table is None else table).shape[1] for value, table in parts]
            for picks in itertools.product(*map(range, reversed(widths))):
                out = design[:, position]
                out[:] = 1.0
                for (value, table), pick in zip(parts, reversed(picks), strict=True):
                    out *= (
                        value[:, pick]
                        if table is None
                        else np.append(table[:, pick], np.nan)[value]
                    )
                position += 1
        return design


def matrix_recipe(names: Sequence[str]) -> Recipe:
    """The recipe of a design that the user gave as a matrix."""
    return Recipe(tuple(names), {name: (j, j + 1) for j, name in enumerate(names)})


def required_slots(codes: Sequence[str]) -> set[str]:
    """The slots whose missing values make a row unusable: a term may fill in its own."""
    return {
        slot
        for code in codes
        for slot in slots_in(code)
        if not any(slot in match for match in _HANDLES_MISSING.findall(code))
    }


def undefined(values: Values, name: str) -> Array:
    """Where a factor came out missing. Infinite values are refused."""
    if isinstance(values, pd.Series) and values.dtype.kind != "f":
        return values.isna().to_numpy()
    numbers = np.asarray(values)
    if np.isinf(numbers).any():
        raise DataError(
            f"{name!r} is infinite in {int(np.isinf(numbers).sum()):,} rows. Correct those values "
            "or set them to missing; for the log of a column with zeros, use np.log1p."
        )
    return np.isnan(numbers) if numbers.ndim == 1 else np.isnan(numbers).any(axis=1)


@dataclass(frozen=True)
class Evaluated:
    """A factor on the training rows, before the last incomplete rows are dropped."""

    code: str
    name: str
    values: Values
    declared: Declared | None
    states: States
    by_row: bool


def evaluate_factor(
    code: str, name: str, scope: Mapping[str, Any], columns: Columns, n_rows: int
) -> Evaluated:
    """Evaluate a factor, and check on its extreme and incomplete rows that each stands alone."""
    value, states = factors.evaluate(code, name, scope, columns)
    values = factors.as_values(value, name, n_rows)
    declared = value if isinstance(value, Declared) else None
    by_row = True
    if code not in columns:
        table = np.asarray(values).reshape(n_rows, -1)
        numeric = table.dtype.kind in "fib"
        key = np.nan_to_num(table[:, 0]) if numeric else distinct(values)[0]
        probes = {int(key.argmin()), int(key.argmax())}
        probes |= {int(columns[slot].isna().argmax()) for slot in slots_in(code)}
        for row in (row for row in probes if not pd.isna(table[row, 0])):
            pair = {s: columns[s].take([row, row]).reset_index(drop=True) for s in slots_in(code)}
            try:
                alone = factors.evaluate(code, name, scope, pair, states)[0]
                again = np.asarray(factors.as_values(alone, name, 2)).reshape(2, -1)[0]
                same = np.allclose if numeric else np.array_equal
                by_row &= again.shape == table[row].shape and bool(same(again, table[row]))
            except DataError:
                by_row = False
    return Evaluated(code, name, values, declared, states, by_row)


@dataclass(frozen=True, eq=False)
class _StandIn:
    """A factor that shows patsy only its name and kind, for patsy to choose the coding."""

    label: str
    example: Any
    origin: None = None

    def name(self) -> str:
        return self.label

    def memorize_passes_needed(self, state: Any, eval_env: Any) -> int:
        return 0

    def eval(self, state: Any, data: Any) -> Any:
        return self.example


def _settle(found: Evaluated, keep: Array) -> tuple[Factor, Array, _StandIn]:
    """A factor's levels and encoding on the rows kept."""
    values = found.values if keep.all() else found.values[keep]
    declared, levels = found.declared, None
    if isinstance(values, pd.Series) and (declared or values.dtype.kind not in "fi"):
        levels = covariate_levels(values, found.name, declared is not None)
        if declared and declared.levels is not None:
            levels = tuple(v for v in pd.Index(declared.levels).tolist() if v in levels)
        if len(levels) < 2:
            raise DataError(
                f"{found.name!r} has only one level, {listing(levels)}, in the rows used, so it "
                "is collinear with the constant. Remove it from the formula."
            )
    factor = Factor(found.code, found.name, found.states, levels, found.by_row)
    encoded = factor.encode(values)
    if levels is None:
        return factor, encoded, _StandIn(found.name, np.zeros((1, encoded.shape[1])))
    example = patsy.builtins.C([levels[0]], declared.contrast if declared else None, levels)
    return factor, encoded, _StandIn(found.name, example)


def _check_offset(offset: Evaluated) -> None:
    values = offset.values
    if offset.declared or values.dtype.kind not in "fi" or values.shape[1:] not in ((), (1,)):
        raise DataError(
            f"{offset.name!r} must give one number for each row, on the scale of the log odds. "
            "Convert text with pandas.to_numeric, and True and False with offset(1 * z)."
        )


def learn_recipe(
    formula: Translation, evaluated: Mapping[str, Evaluated], scope: dict[str, Any], keep: Array
) -> tuple[Recipe, list[Array]]:
    """The recipe of a formula on the rows that `keep` marks, and their encoded factors."""
    for code in formula.offsets:
        _check_offset(evaluated[code])
    settled = [_settle(item, keep) for item in evaluated.values()]
    stand_ins = [stand_in for _, _, stand_in in settled]
    by_code = dict(zip(evaluated, stand_ins, strict=True))
    terms = [patsy.Term([by_code[code] for code in term]) for term in formula.terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [terms], lambda: iter([{}]), patsy.EvalEnvironment([])
        )
    except Exception as error:  # a contrast is the user's own code
        raise DataError(
            f"The formula's terms cannot be coded: {getattr(error, 'message', error)}. Check the "
            "contrasts and reference levels given to C()."
        ) from None
    pieces = tuple(
        Piece(
            tuple(stand_ins.index(f) for f in part.factors),
            tuple(getattr(part.contrast_matrices.get(f), "matrix", None) for f in part.factors),
        )
        for parts in info.term_codings.values()
        for part in parts
    )
    recipe = Recipe(
        names=tuple(info.column_names),
        terms={name: (span.start, span.stop) for name, span in info.term_name_slices.items()},
        columns={slot: formula.columns[slot] for code in evaluated for slot in slots_in(code)},
        factors=tuple(factor for factor, _, _ in settled),
        pieces=pieces,
        scope=scope,
        offsets=tuple(list(evaluated).index(code) for code in formula.offsets),
    )
    return recipe, [encoded for _, encoded, _ in settled]
