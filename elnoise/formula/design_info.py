"""Design info: how a formula's columns are made, as data that can be saved and used on new rows.

patsy parses the formula, runs its transforms and chooses the contrasts. The columns are put
together here, because patsy's own design objects cannot be saved and drop rows silently.
"""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from .._utils.errors import DataError, listing
from .._utils.limits import MAX_CELLS, check_limit
from .._utils.linalg import Array
from ..data.categories import match_label
from ..data.dtypes import distinct
from . import factors, new_data_types
from .factors import States
from .r_syntax import aliases_in
from .row_dependence import is_row_wise

_HANDLES_MISSING = re.compile(
    r"(_col\d+_)\.(?:fillna|isna|notna|isnull|notnull)\b"
    r"|\b(?:isna|notna|isnull|notnull|isnan|nan_to_num)\((_col\d+_)[,)]"
)
_ONLY_LEVELS = re.compile(r"(?:(?:C|factor)\()?_col\d+_(?:$|\)$|,(?!.*_col\d+_))")
Values: TypeAlias = pd.Series | Array
Encoded: TypeAlias = Array | Callable[[], Array]  # a function spares holding every column at once


@dataclass(frozen=True)
class Factor:
    """One expression of the formula."""

    code: str
    name: str
    states: States
    levels: tuple[Any, ...] | None  # None for a number
    by_row: bool  # False if a row's value depends on the other rows, as x - x.mean() does
    probe: tuple[Any, ...] | None = None  # made-up rows, and what the user's functions gave

    def encode(self, values: Values) -> Array:
        """Rows × columns of numbers, or each row's position among the levels (−1: missing)."""
        if self.levels is None:
            if isinstance(values, pd.Series):
                values = new_data_types.as_numbers(values)
            numbers = np.asarray(values, dtype=float)
            return numbers if numbers.ndim == 2 else numbers[:, None]
        codes, given = distinct(values)
        positions = {level: position for position, level in enumerate(self.levels)}
        where = [positions[v] if v in positions else match_label(v, self.levels) for v in given]
        unseen = [value for value, position in zip(given, where, strict=True) if position is None]
        if unseen:
            raise DataError(
                f"{self.name!r} holds {listing(unseen)}, not among its levels in the fit: "
                f"{listing(self.levels)}. Correct those rows, or set them to missing."
            )
        return np.array([*where, -1])[codes]


def _depends_on_rows(factor: Factor) -> DataError:
    return DataError(
        f"The term {factor.name!r} depends on all the rows together, so it would mean something "
        "else on new data. Write the fit's own mean or quantile into it as a number, use center() "
        "or standardize(), or compute it as a column of the data; then refit."
    )


@dataclass(frozen=True)
class Piece:
    """Columns that are products of some factors; a categorical one goes through its contrast."""

    factors: tuple[int, ...]
    contrasts: tuple[Array | None, ...]


@dataclass(frozen=True)
class DesignInfo:
    """A design's columns. A design given as a matrix has only names and terms."""

    names: tuple[str, ...]
    terms: dict[str, tuple[int, int]]  # each term's first column, and one past its last
    columns: dict[str, Any] = field(default_factory=dict)  # alias -> the data's column
    factors: tuple[Factor, ...] = ()
    pieces: tuple[Piece, ...] = ()
    scope: dict[str, Any] = field(default_factory=dict)  # the caller's functions and constants
    constant: Array | None = None  # the combination of the columns that equals 1
    offsets: tuple[int, ...] = ()  # the factors that enter the log odds with no coefficient
    # By alias, for the columns that expressions read: a column of the type that it had in the fit.
    types: dict[str, pd.Series] = field(default_factory=dict)
    # Of a matrix whose constant was added here: the caller's columns.
    features: tuple[str, ...] = ()

    @property
    def has_offset(self) -> bool:
        """Whether the design has one more column than `names`: the last, which is the offset."""
        return bool(self.offsets)

    @property
    def width(self) -> int:
        """The number of columns in a design array."""
        return len(self.names) + self.has_offset

    @property
    def is_slope(self) -> Array:
        """Which columns are not an intercept: a column that is constant by itself, if not alone."""
        constant = np.zeros(len(self.names)) if self.constant is None else self.constant
        is_slope = (constant == 0) & (np.array(self.names) != "Intercept")
        return is_slope | (np.count_nonzero(constant) > 1) | ~is_slope.any()

    def apply(self, columns: Mapping[Any, pd.Series], n_rows: int) -> Array:
        """The design for new rows; NaN where a term is missing."""
        encoded = [self.encoded(f, columns, n_rows, verify=True) for f in self.factors]
        return self.assemble(encoded, n_rows)

    def encoded(
        self, factor: Factor, columns: Mapping[Any, pd.Series], n_rows: int, verify: bool = False
    ) -> Array:
        """One factor on new rows. `verify` that each row's value is free of the other rows."""
        if not factor.by_row:
            raise _depends_on_rows(factor)
        by_alias = {alias: columns[self.columns[alias]] for alias in aliases_in(factor.code)}
        if is_expression(factor.code):
            for alias, column in by_alias.items():
                by_alias[alias] = new_data_types.conformed(
                    column, self.types.get(alias), factor.code
                )
        value, _ = factors.evaluate(factor.code, factor.name, self.scope, by_alias, factor.states)
        if factor.probe is not None:
            new_data_types.check_unchanged(
                factor.probe, factor.code, factor.name, self.scope, factor.states
            )
        values = factors.as_values(value, factor.name, n_rows)
        encoded = factor.encode(values)
        undefined(encoded, factor.name)
        if verify and not is_row_wise(factor.code, self.scope, by_alias, factor.states, values):
            raise _depends_on_rows(factor)
        return encoded

    def reference(self, factor: Factor, columns: Mapping[Any, pd.Series]) -> int:
        """The position of the level that a categorical factor's others are compared with."""
        by_alias = {alias: columns[self.columns[alias]] for alias in aliases_in(factor.code)}
        value, _ = factors.evaluate(factor.code, factor.name, self.scope, by_alias, factor.states)
        levels = factor.levels or ()
        contrast = factors.matched_contrast(getattr(value, "contrast", None), levels)
        if isinstance(contrast, patsy.Treatment):
            contrast = contrast.code_without_intercept(list(levels))
        table = getattr(contrast, "matrix", contrast)
        # The reference has no coefficient. Where no level is such, it is the first.
        return int(np.argmin(np.any(table, axis=1))) if np.ndim(table) == 2 else 0

    def assemble(self, encoded: Sequence[Encoded], n_rows: int) -> Array:
        """Multiply encoded factors out, the first factor varying fastest as in patsy."""

        def factor(i: int) -> Array:
            values = encoded[i]
            return values() if callable(values) else values

        design = empty_design(n_rows, self.width)
        if self.has_offset:
            design[:, -1] = sum(factor(i)[:, 0] for i in self.offsets)
        position = 0
        for piece in self.pieces:
            parts = list(zip(map(factor, piece.factors), piece.contrasts, strict=True))
            widths = [(values if table is None else table).shape[1] for values, table in parts]
            for picks in itertools.product(*map(range, reversed(widths))):
                columns = (
                    values[:, pick] if table is None else np.append(table[:, pick], np.nan)[values]
                    for (values, table), pick in zip(parts, reversed(picks), strict=True)
                )
                design[:, position] = next(columns, 1.0)
                for column in columns:
                    design[:, position] *= column
                position += 1
        return design


def empty_design(n_rows: int, width: int) -> Array:
    """An uninitialised design, in column-major order."""
    remedy = "Use fewer rows or columns; freq_weights= can stand for repeated rows."
    check_limit("cells of design (rows times columns)", n_rows * width, MAX_CELLS, remedy)
    try:
        return np.empty((n_rows, width), order="F")
    except MemoryError:
        raise DataError(
            f"A design of {n_rows:,} rows and {width:,} columns takes {n_rows * width * 8e-9:.1f} "
            f"GB, over the limit of this process's memory. {remedy}"
        ) from None


def matrix_design_info(names: Sequence[str], features: Sequence[str] = ()) -> DesignInfo:
    """The design info of a design that the user gave as a matrix."""
    terms = {name: (j, j + 1) for j, name in enumerate(names)}
    return DesignInfo(tuple(names), terms, features=tuple(features))


def table_design_info(table: Any) -> DesignInfo:
    """The design info of columns that are used as they are. A matrix has no names or types."""
    columns = dict(table.items()) if isinstance(table, pd.DataFrame) else {}
    types = {name: values.iloc[:0].reset_index(drop=True) for name, values in columns.items()}
    return DesignInfo(tuple(columns), {}, types=types)


def is_expression(code: str) -> bool:
    """Whether a factor computes with its columns, as opposed to being one, or C() of one."""
    return not _ONLY_LEVELS.match(code)


def required_aliases(codes: Sequence[str]) -> set[str]:
    """The columns whose missing values drop a row: all but those used as in x.fillna(0)."""
    required: set[str] = set()
    for code in codes:
        required |= set(aliases_in(code)).difference(*_HANDLES_MISSING.findall(code))
    return required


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
