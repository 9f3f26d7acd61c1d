"""One language for constraints and hypotheses: text, a named structure, or a matrix."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._errors import ConstraintError, DataError, listing
from ..core.arrays import Array
from ..core.noise import ConstantNoise, off_diagonal
from ..core.region import Linear
from .frames import suggestion
from .levels import find_label, match_label
from .spec import Layout, Statements

STRUCTURES = ("no_noise", "symmetric", "uniform", "constant_noise")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYMBOL = re.compile(r"<=|>=|==|[-+*/(),=<>]")
_INDEXED = re.compile(r"([Tw])\s*\[([^\]]*)\](:?)")
_RELATIONS = {"=": 0, "==": 0, ">=": 1, ">": 1, "<=": -1, "<": -1}


def variable_names(layout: Layout) -> dict[str, int]:
    """The position of each name. A rate stands for its cell of T, not for its parameter."""
    names = layout.param_names + layout.cell_names() + layout.proportion_names
    return {name: position for position, name in enumerate(names)}


class _Parser:
    """Reads statements. A form is a vector over the variables, with a constant at its end."""

    def __init__(self, text: str, layout: Layout) -> None:
        self.text, self.layout = text, layout
        self.names = variable_names(layout)
        self.tokens: list[str | Array] = list(self._scan())[::-1]

    def fail(self, reason: str) -> ConstraintError:
        return ConstraintError(f"Cannot read {self.text!r}: {reason}")

    def _form(self, position: int, value: float = 1.0) -> Array:
        form = np.zeros(self.layout.n_variables + 1)
        form[position] = value
        return form

    def _respelt(self, match: re.Match[str]) -> str:
        """``T[ 'a' | 1.0 ]`` as the parameter names write it."""
        labels = []
        for part in match[2].split("|"):
            position = match_label(part.strip().strip("'\""), self.layout.classes)
            if position is None:
                classes = listing(self.layout.classes, 40)
                raise self.fail(f"unknown label {part.strip()!r}. The classes are {classes}.")
            labels.append(self.layout.labels[position])
        return f"{match[1]}[{'|'.join(labels)}]{match[3]}"

    def _name_at(self, text: str) -> str:
        found = ""
        for name in self.names:
            for spelling in (name, f"`{name}`"):
                ends = not re.match(r"\w[\w.\[]|\]:", text[len(spelling) - 1 :])
                if len(spelling) > len(found) and text.startswith(spelling) and ends:
                    found = spelling
        return found

    def _scan(self) -> Iterator[str | Array]:
        rest = self.text
        while rest := rest.lstrip():
            name = self._name_at(rest)
            if not name and (indexed := _INDEXED.match(rest)):
                rest = self._respelt(indexed) + rest[indexed.end() :]
                name = self._name_at(rest)
            other = _NUMBER.match(rest) or _SYMBOL.match(rest)
            if name and (not other or len(name) > other.end()):
                yield self._form(self.names[name if name in self.names else name[1:-1]])
                rest = rest[len(name) :]
            elif other:
                yield self._form(-1, float(other[0])) if other.re is _NUMBER else other[0]
                rest = rest[other.end() :]
            else:
                word = re.split(r"[\s=<>,+*]", rest)[0]
                hint = suggestion(word, [*self.names, *STRUCTURES])
                raise self.fail(f"{word!r} is not a name in this model. {hint}")

    def _take(self, *symbols: str) -> str | None:
        top = self.tokens[-1] if self.tokens else None
        if isinstance(top, str) and top in symbols:
            self.tokens.pop()
            return top
        return None

    def _atom(self) -> Array:
        if sign := self._take("+", "-"):
            return self._atom() * (1 if sign == "+" else -1)
        if self._take("("):
            form = self._sum()
            if not self._take(")"):
                raise self.fail("a bracket is not closed.")
            return form
        top = self.tokens.pop() if self.tokens else ""
        if isinstance(top, str):
            raise self.fail("a name or a number is missing. Write it like 'T[1|0] = 0.05'.")
        return top

    def _product(self) -> Array:
        form = self._atom()
        while symbol := self._take("*", "/"):
            other = self._atom()
            if symbol == "*" and not form[:-1].any():
                form, other = other, form
            if other[:-1].any() or (symbol == "/" and other[-1] == 0):
                raise self.fail("it must be linear: multiply or divide only by nonzero numbers.")
            form = form * other[-1] if symbol == "*" else form / other[-1]
        return form

    def _sum(self) -> Array:
        form = self._product()
        while sign := self._take("+", "-"):
            form = form + self._product() * (1 if sign == "+" else -1)
        return form

    def statements(self) -> Iterator[tuple[Array, bool]]:
        """Each statement as a form that is zero, or at least zero. A bare form is zero."""
        while True:
            left, compared = self._sum(), False
            while relation := self._take(*_RELATIONS):
                right, compared = self._sum(), True
                yield (left - right) * (_RELATIONS[relation] or 1), not _RELATIONS[relation]
                left = right
            if not compared:
                yield left, True
            if not self.tokens:
                return
            if not self._take(","):
                raise self.fail("an operator is missing or misplaced. Write products with '*'.")


def _equalities(rows: Array, values: Any, text: Any) -> Statements:
    texts = (text,) * len(rows) if isinstance(text, str) else tuple(text)
    return Statements(Linear(rows, values + np.zeros(len(rows))), np.ones(len(rows), bool), texts)


def pinned(layout: Layout, variables: Any, values: Any, text: Any = "") -> Statements:
    """The statements that the variables at the given positions equal `values`."""
    rows = np.zeros((len(variables), layout.n_variables))
    rows[np.arange(len(variables)), variables] = 1.0
    return _equalities(rows, values, text)


def find_variable(name: Any, layout: Layout) -> int:
    """The position of one coefficient, rate or class proportion."""
    forms = _text(str(name), layout).forms
    if (
        len(forms) != 1
        or np.count_nonzero(forms.matrix) != 1
        or forms.matrix.sum() != 1
        or forms.rhs[0]
    ):
        raise ConstraintError(f"{name!r} is not the name of one coefficient, rate or proportion.")
    return int(forms.matrix.argmax())


def _cell_rows(layout: Layout, cells: Array) -> Array:
    return pinned(layout, layout.n_params + cells @ [layout.n_classes, 1], 0.0).forms.matrix


def _structure(name: str, layout: Layout) -> Statements:
    cells = off_diagonal(layout.n_classes)
    rows = _cell_rows(layout, cells)
    if name == "symmetric":
        rows = (rows - _cell_rows(layout, cells[:, ::-1]))[cells[:, 0] > cells[:, 1]]
    elif name == "uniform":
        rows = rows[1:] - rows[0]
    elif name == "constant_noise":
        design = layout.noise_design
        if design is None or len(design.names) < 2:
            raise ConstraintError(
                "'constant_noise' is a hypothesis about a model whose rates can vary. Fit one "
                "with noise_formula='~ z' and test it there."
            )
        slopes = np.tile(np.arange(len(design.names)) > 0, len(layout.noise.cells))
        rows = np.eye(layout.n_params, layout.n_variables)[layout.n_coef :][slopes]
    return _equalities(rows, 0.0, name)


def _text(text: str, layout: Layout) -> Statements:
    if text.strip() in STRUCTURES:
        return _structure(text.strip(), layout)
    with np.errstate(over="ignore", invalid="ignore"):
        found = list(_Parser(text, layout).statements())
    forms = np.array([form for form, _ in found])
    if not np.isfinite(forms).all() or not forms[:, :-1].any(axis=1).all():
        raise ConstraintError(f"{text!r} must name a parameter, and use finite numbers.")
    is_equality = np.array([equal for _, equal in found])
    return Statements(Linear(forms[:, :-1], -forms[:, -1]), is_equality, (text,) * len(found))


def class_matrix(value: Any, classes: tuple[Any, ...], what: str) -> Array:
    """A classes × classes matrix, with a data frame's rows and columns put in class order."""
    size = len(classes)
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (size, size):
        raise ConstraintError(
            f"{what} must be a {size} × {size} matrix of numbers, with observed labels in the "
            f"rows and true classes in the columns; got {value!r}."
        )
    if isinstance(value, pd.DataFrame):
        rows, columns = ([find_label(v, classes, what) for v in axis] for axis in value.axes)
        if len(set(rows)) < size or len(set(columns)) < size:
            raise DataError(f"{what} must name each class once in its index and its columns.")
        matrix = matrix[np.ix_(np.argsort(rows), np.argsort(columns))]
    return matrix


def _matrix(value: Any, layout: Layout) -> Statements:
    matrix = class_matrix(value, layout.classes, "A matrix for T (NaN where free)")
    sums = matrix.sum(axis=0)
    if np.isinf(matrix).any() or (np.abs(sums - 1) > 1e-6).any():
        raise ConstraintError(
            f"Each column of T must sum to 1, but the sums are {np.round(sums, 6).tolist()}, a "
            "contradiction. Columns are true classes and rows observed labels: is it transposed?"
        )
    given = ~np.isnan(matrix) & ~np.diag(~np.isnan(sums))  # a full column implies its diagonal
    cells = np.argwhere(given)
    text = [f"{layout.cell_name(*cell)} = {matrix[tuple(cell)]:g}" for cell in cells]
    return _equalities(_cell_rows(layout, cells), matrix[given], text)


def parse(value: Any, layout: Layout) -> Statements:
    """Statements from text, a structure's name, a list of these, or a matrix for T."""
    none = Statements.empty(layout.n_variables)
    if value is None:
        return none
    if isinstance(value, str):
        return _text(value, layout)
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return sum((_text(item, layout) for item in value), none)
    return _matrix(value, layout)


def parse_contrast(value: Any, layout: Layout) -> Statements:
    """Equalities for a Wald test: statements, or statsmodels' R or (R, q) on the parameters."""
    if isinstance(value, str) or all(isinstance(item, str) for item in value):
        found = parse(value, layout)
        if not len(found) or not found.is_equality.all():
            raise ConstraintError("A Wald test takes equalities. For one-sided ones use el_test.")
        return found
    rows, values = value if isinstance(value, tuple) and len(value) == 2 else (value, 0.0)
    rows, values = np.atleast_2d(np.asarray(rows, dtype=float)), np.ravel(values)
    if rows.shape[1] != layout.n_params or len(values) not in (1, len(rows)):
        raise ConstraintError(
            f"R needs one column for each of the {layout.n_params} parameters, rates included, "
            f"and q one value for each row; got R of shape {rows.shape}."
        )
    rows = np.pad(rows, [(0, 0), (0, layout.n_variables - layout.n_params)])
    return _equalities(rows, values, [f"c{i}" for i in range(len(rows))])


def parse_constraints(value: Any, layout: Layout) -> Statements:
    """A model's own constraints, which bear on T alone."""
    found = parse(value, layout)
    params, _, shares = layout.parts(found.forms.matrix)
    stray = params.any(axis=1) | shares.any(axis=1)
    if stray.any():
        raise ConstraintError(
            f"constraints= says what is known about the noise rates, but {str(found[stray])!r} "
            "names something else. Test it with el_test, whose .restricted is that fit."
        )
    return found


def on_parameters(found: Statements, layout: Layout) -> Linear:
    """The statements with constant rates written as parameters; w is left out."""
    params, cells, _ = layout.parts(found.forms.matrix)
    if not isinstance(layout.noise, ConstantNoise):
        return Linear(params, found.forms.rhs)
    params = params.copy()
    params[:, layout.n_coef :] += cells @ layout.noise.lift.reshape(-1, layout.noise.size)
    return Linear(params, found.forms.rhs - cells @ np.eye(layout.n_classes).ravel())
