"""The contrasts behind marginal effects: a derivative of the design, or a discrete change in it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._utils.errors import DataError, listing
from .._utils.linalg import Array
from ..data.dtypes import as_decimals, plain
from ..formula.design_info import DesignInfo, Factor, is_expression
from ..formula.r_syntax import aliases_in
from .smoothness import design_slopes, has_jump

_MAX_STEPS = 25  # a term with jumps and more values than this is not compared value by value
_ROUNDING = 1e-12  # a value this near to 0 or 1 counts as that


@dataclass(frozen=True)
class Slope:
    """A numeric variable, and the derivative of the design in it."""

    name: str
    direction: Array


@dataclass(frozen=True)
class Step:
    """A discrete change: the design with a variable set to one value, and to another."""

    name: str
    after: Array
    before: Array


@dataclass(frozen=True)
class Covariates:
    """Some rows' design, and the columns of the data that it was made from."""

    info: DesignInfo
    columns: dict[Any, pd.Series]
    design: Array

    def encoded(self) -> list[Array]:
        """Each factor of the formula."""
        return [self.info.encoded(f, self.columns, len(self.design)) for f in self.info.factors]

    def at(self, values: Mapping[Any, Any]) -> Self:
        """The same rows with some covariates set to one value each."""
        known = list(self.columns if self.info.pieces else self.info.names)
        if unknown := [name for name in values if name not in known]:
            raise DataError(f"at= names {listing(unknown)}. The covariates are {listing(known)}.")
        if not values:
            return self
        if not self.info.pieces:
            design = self.design.copy()
            design[:, [known.index(name) for name in values]] = list(values.values())
            return replace(self, design=design)
        given = {name: pd.Series([v] * len(self.design), name=name) for name, v in values.items()}
        changed = replace(self, columns=self.columns | given)
        design = self.info.assemble(changed.encoded(), len(self.design))
        if np.isnan(design).any():
            raise DataError(f"A term is undefined at {dict(values)}. Give other values as at=.")
        return replace(changed, design=design)


def _lower_of_binary(values: Array, ratio: bool) -> float | None:
    """The lower value of a variable that is 0 or 1; for a ratio, of any two that are 1 apart."""
    low = float(values.min()) if ratio else 0.0
    is_binary = np.minimum(np.abs(values - low), np.abs(values - low - 1)).max() < _ROUNDING
    return low if is_binary else None


def _matrix_changes(
    observed: Covariates, design: Array, dummy: bool, ratio: bool
) -> Iterator[Slope | Step]:
    """The changes for a design that was given as a matrix, in which each column is a variable."""
    design_info = observed.info
    for j in np.flatnonzero(np.ptp(observed.design, axis=0) > 0):
        if np.asarray(design_info.constant)[j]:
            raise DataError("Marginal effects need a constant column, not dummies that sum to 1.")
        unit = (np.arange(design.shape[1]) == j).astype(float)
        low = _lower_of_binary(observed.design[:, j], ratio) if dummy or ratio else None
        if low is not None:
            before = np.where(unit, low, design)
            yield Step(design_info.names[j], before + unit, before)
        elif ratio:
            yield Step(design_info.names[j], design + unit, design)
        else:
            yield Slope(design_info.names[j], np.broadcast_to(unit, design.shape))


def _distinct_rows(encoded: Array) -> tuple[Array, Array]:
    """The first row with each of an encoded factor's sorted values, and each row's code."""
    axis = None if encoded.ndim == 1 or encoded.shape[1] == 1 else 0
    _, first, codes = np.unique(encoded, return_index=True, return_inverse=True, axis=axis)
    return first, codes.ravel()


class _Variable:
    """A column of the data, and the factors that read it.

    Its kind and its levels are read from the `observed` rows. It is changed in the rows `fixed`,
    where some covariates, and maybe itself, are set to chosen values.
    """

    def __init__(
        self, observed: Covariates, fixed: Covariates, encoded: list[Array], alias: str
    ) -> None:
        self.design_info, self.observed, self.fixed = observed.info, observed, fixed
        self.name, self.encoded = observed.info.columns[alias], encoded
        self.column = observed.columns[self.name]
        factors = enumerate(observed.info.factors)
        self.readers = {i: factor for i, factor in factors if alias in aliases_in(factor.code)}

    def design(self, values: Any) -> Array:
        """The design with the variable set to `values`, in every term that reads it."""
        n_rows, encoded = len(self.column), list(self.encoded)
        columns = {**self.fixed.columns, self.name: pd.Series(values, name=self.name)}
        for i, factor in self.readers.items():
            encoded[i] = self.design_info.encoded(factor, columns, n_rows)
        return self.design_info.assemble(encoded, n_rows)

    def _defined(self, values: Any, change: str) -> Array:
        """`design`, refused if a term is undefined. `change` says in words what was done."""
        design = self.design(values)
        if np.isnan(design).any():
            raise DataError(
                f"With {self.name!r} {change}, a term is undefined in some rows, so its effect "
                "cannot be averaged over them. Compare predict() on rows of your choice."
            )
        return design

    def _steps(self, names: Sequence[str], rows: Array, base: int) -> Iterator[Step]:
        """Give every row the value of one row at each level, so that all the terms follow."""

        def as_in(row: int) -> Array:
            values = plain(self.column.take(np.full(len(self.column), row)))
            return self._defined(values, f"set to {self.column.iloc[row]}")

        before = as_in(rows[base])
        for level, (name, row) in enumerate(zip(names, rows, strict=True)):
            if level != base:
                yield Step(name, as_in(row), before)

    def _deciding_factor(self) -> tuple[Factor, Array] | None:
        """A factor that determines every term in the variable, and a row at each of its values."""
        alone = {i: f for i, f in self.readers.items() if len(aliases_in(f.code)) == 1}
        columns, n_rows = self.observed.columns, len(self.column)
        encoded = {i: self.design_info.encoded(f, columns, n_rows) for i, f in alone.items()}
        terms = list(encoded.values())
        if len(alone) < len(self.readers):
            terms.append(pd.factorize(self.column)[0])
        for i, factor in sorted(alone.items(), key=lambda item: item[1].levels is None):
            first, codes = _distinct_rows(encoded[i])
            one_column = factor.levels is not None or encoded[i].shape[1] == 1
            if one_column and all((term == term[first][codes]).all() for term in terms):
                return factor, first
        return None

    def _discrete(self) -> Iterator[Step] | None:
        """The changes between the variable's levels, or between its term's, if it has levels."""
        factor, first = self._deciding_factor() or (None, np.arange(0))
        if factor is not None and factor.levels is not None:
            names = [f"{factor.name}[T.{level}]" for level in factor.levels]
            reference = self.design_info.reference(factor, self.observed.columns)
            return self._steps(names, first, reference)
        own = self.column.drop_duplicates()
        is_number, complete = own.dtype.kind in "fib", own.notna().all()
        if is_number and complete and len(own) == 2:
            own = own.sort_values()
            unit = _lower_of_binary(own.to_numpy(dtype=float), ratio=True) is not None
            name = str(self.name) if unit else f"{self.name}[T.{own.iloc[1]}]"
            return self._steps([name, name], own.index.to_numpy(), 0)
        if factor is not None and len(first) <= _MAX_STEPS:
            encoded = self.design_info.encoded(factor, self.observed.columns, len(self.column))
            steps = encoded[first, 0]
            if steps.tolist() == [0, 1]:
                return self._steps([factor.name] * 2, first, 0)
            if own.dtype.kind != "O" or len(own) > _MAX_STEPS:
                return self._steps([f"{factor.name}[T.{step:g}]" for step in steps], first, 0)
        if own.dtype.kind == "O" and complete and len(own) <= _MAX_STEPS:
            own = own.sort_values(key=lambda v: v if v.dtype == "category" else v.astype(str))
            return self._steps([f"{self.name}[T.{v}]" for v in own], own.index.to_numpy(), 0)
        return None

    def changes(self, dummy: bool, ratio: bool) -> Iterator[Slope | Step]:
        """A slope if the terms are smooth in the variable, or else steps between levels."""
        name, n_rows = str(self.name), len(self.column)
        is_number = self.column.dtype.kind in "fi" and self.column.notna().all()
        if is_number and self.column.min() == self.column.max():
            return  # a constant inside a term
        curved = [factor for factor in self.readers.values() if is_expression(factor.code)]
        values = points = np.empty(0)
        if is_number:
            values = self.column.to_numpy(dtype=float)
            values = as_decimals(values) if curved else values
            chosen = self.fixed.columns[self.name]
            points = values if chosen is self.column else chosen.to_numpy(dtype=float)
        columns = {**self.observed.columns, self.name: pd.Series(values)}
        smooth = (
            is_number
            and all(factor.levels is None for factor in self.readers.values())
            and not any(has_jump(self.design_info, f, columns, self.name) for f in curved)
        )
        low = _lower_of_binary(values, ratio) if smooth and (dummy or ratio) else None
        if low is not None:
            after, before = (np.full(n_rows, value) for value in (low + 1, low))
            after, before = (np.clip(end, values.min(), values.max()) for end in (after, before))
            yield Step(name, self._defined(after, "raised"), self._defined(before, "lowered"))
            return
        if smooth and not ratio:
            direction = design_slopes(self.design, points, values, bool(curved))
            if direction is not None:
                yield Slope(name, direction)
                return
        steps = None if smooth and (ratio or self.column.nunique() > 2) else self._discrete()
        if steps is not None:
            yield from steps
        elif ratio and is_number:
            yield Step(name, self._defined(points + 1, "raised by 1"), self.fixed.design)
        else:
            raise self._refusal(is_number, smooth)

    def _refusal(self, is_number: bool, smooth: bool) -> DataError:
        """The error that says why the variable has no single marginal effect."""
        terms = ", ".join(repr(factor.name) for factor in self.readers.values())
        if not is_number:
            reason = "is not a complete numeric column or a category"
        elif smooth:
            reason = f"has no finite slope at some of its values in {terms}"
        else:
            reason = f"has jumps that are not those of one set of levels, in {terms}"
        return DataError(
            f"Column {self.name!r} {reason}, so it has no single marginal effect. Compute such a "
            "term as a column of the data, or compare predict() at values of your choice."
        )


def changes(
    observed: Covariates, fixed: Covariates, dummy: bool, ratio: bool
) -> Iterator[Slope | Step]:
    """One change for each numeric variable, and one for each level of any other but its base.

    With `dummy`, a variable of 0 and 1 takes a step. With `ratio`, every variable does.
    """
    if not (design_info := observed.info).pieces:
        yield from _matrix_changes(observed, fixed.design, dummy, ratio)
        return
    encoded = fixed.encoded()
    for alias in design_info.columns:
        variable = _Variable(observed, fixed, encoded, alias)
        if not set(variable.readers) <= set(design_info.offsets):
            yield from variable.changes(dummy, ratio)
