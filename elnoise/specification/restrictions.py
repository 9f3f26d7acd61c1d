"""One language for constraints and hypotheses: text, a named structure, or a matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.errors import ConstraintError, DataError, listing, warn
from .._utils.limits import MAX_RESTRICTIONS
from .._utils.linalg import Array
from ..data import frames
from ..data.categories import find_label, match_label
from ..likelihood.misclassification import off_diagonal
from ..optimize.polyhedron import Linear
from .restriction_parser import CONSTANT, STRUCTURES, Parser
from .spec import Layout, Restrictions
from .words import rate_words

_COLUMN_SUM_TOL = 1e-6  # a matrix that was typed or printed to six decimals passes
_MAX_CELLS_SHOWN = 100  # a summary names a larger matrix, and does not list its cells


def _equalities(forms: Linear, text: str | Sequence[str]) -> Restrictions:
    texts = (text,) * len(forms) if isinstance(text, str) else tuple(text)
    return Restrictions(forms, np.ones(len(forms), bool), texts)


def fixed_at(
    layout: Layout, variables: Sequence[int] | Array, values: Array | float, text: Any = ""
) -> Restrictions:
    """The restrictions that the variables at the given positions equal `values`."""
    positions = np.asarray(variables, dtype=int)
    return _equalities(Linear.pinning(positions, values, layout.n_variables), text)


def _equal_cells(layout: Layout, first: Array, second: Array, text: str) -> Restrictions:
    """The restrictions that the cells `first` equal the cells `second`."""
    left, right = (fixed_at(layout, layout.cell_variables(c), 0.0).forms for c in (first, second))
    return _equalities(Linear(left.matrix - right.matrix, left.rhs), text)


def find_variables(name: Any, layout: Layout) -> list[int]:
    """The position of a coefficient, rate or class proportion, or of one rate of every label."""
    if str(name) in layout.variable_names:
        return [layout.variable_names[str(name)]]
    forms = _from_texts([str(name)], layout).forms
    is_bare = (forms.matrix != 0).sum() == len(forms) == forms.matrix.sum() and not forms.rhs.any()
    if not is_bare or len(forms) not in (1, layout.n_labels) or str(name).strip() in STRUCTURES:
        raise ConstraintError(f"{name!r} is not the name of one coefficient, rate or proportion.")
    return np.ravel(forms.matrix.argmax(axis=1)).tolist()


def find_variable(name: Any, layout: Layout) -> int:
    """The position of one coefficient, rate or class proportion."""
    first, *others = find_variables(name, layout)
    if others:
        owner = "label" if layout.noise_by is None else "group"
        examples = [layout.cell_name(1, 0), f"sensitivity_{layout.raters[0]}"]
        raise ConstraintError(
            f"{name!r} is not the name of one coefficient, rate or proportion. Name one {owner}'s "
            f"rate, as {' or '.join(map(repr, examples[: 1 + (layout.n_classes == 2)]))}."
        )
    return first


def _structure(name: str, layout: Layout) -> Restrictions:
    """A named structure. With several labels, all but "shared" hold within each label's T."""
    cells = off_diagonal(layout.n_classes, layout.n_labels, len(layout.non_classes))
    is_shared = name == "shared" or (name == "constant_noise" and layout.noise_by is not None)
    if not is_shared:  # the others are about wrong classes, and leave "unsure" free
        cells = cells[cells[:, 0] % layout.n_values < layout.n_classes]
    observed, true = cells[:, 0] % layout.n_values, cells[:, 1]
    table_start, per_table = cells[:, 0] - observed, len(cells) // layout.n_labels
    if name == "no_noise":
        return fixed_at(layout, layout.cell_variables(cells), 0.0, name)
    if name == "symmetric":
        mirrored = np.column_stack([table_start + true, observed])
        return _equal_cells(layout, cells[observed > true], mirrored[observed > true], name)
    if name == "uniform":
        later = np.arange(len(cells)) % per_table > 0
        first_of_table = np.repeat(cells[~later], per_table - 1, axis=0)
        return _equal_cells(layout, cells[later], first_of_table, name)
    if is_shared:
        if not layout.raters:
            raise ConstraintError("'shared' gives several labels one T, but there is one label.")
        in_first_table = np.column_stack([observed, true])[per_table:]
        return _equal_cells(layout, cells[per_table:], in_first_table, name)
    design = layout.noise_design
    if design is None or len(design.names) < 2:
        raise ConstraintError(
            "'constant_noise' is a hypothesis about a model whose rates can vary. Fit one "
            "with noise_formula='~ z' or noise_by='group', and test it there."
        )
    slopes = np.flatnonzero(np.arange(layout.noise.size) % len(design.names))
    return fixed_at(layout, layout.n_coef + slopes, 0.0, name)


def _from_texts(texts: Sequence[str], layout: Layout) -> Restrictions:
    """Parse texts, each of which is a structure's name or restrictions written out."""
    too_many = ConstraintError(
        f"The limit is {MAX_RESTRICTIONS:,} restrictions written out. Give a matrix for T, or the "
        f"name of a structure: {listing(STRUCTURES)}."
    )
    if len(texts) > MAX_RESTRICTIONS:
        raise too_many
    named = [text.strip() for text in texts if text.strip() in STRUCTURES]
    written = [text for text in texts if text.strip() not in STRUCTURES]
    parser = Parser(layout) if written else None
    entries: list[tuple[int, Any, float]] = []
    rhs: list[float] = []
    is_equality, shown = [], []
    for text in written:
        assert parser is not None
        for form, equal in parser.restrictions(text):
            if len(rhs) == MAX_RESTRICTIONS * layout.n_labels:
                raise too_many
            entries += [(len(rhs), k, v) for k, v in form.items() if k != CONSTANT and v]
            rhs.append(-form.get(CONSTANT, 0.0))
            is_equality.append(equal)
            shown.append(text)
    restrictions = Restrictions.empty(layout.n_variables)
    for name in dict.fromkeys(named):
        restrictions += _structure(name, layout)
    if not entries:
        return restrictions
    rows, columns, values = zip(*entries, strict=True)
    matrix = sparse.csr_array((values, (rows, columns)), (len(rhs), layout.n_variables))
    forms = Linear(matrix, np.array(rhs)).dense_if_small()
    return restrictions + Restrictions(forms, np.array(is_equality), tuple(shown))


def class_matrix(
    value: Any, classes: tuple[Any, ...], what: str, non_classes: tuple[Any, ...] = ()
) -> Array:
    """An observed × true matrix, with a data frame's rows and columns put in class order."""
    shape, value = (len(classes + non_classes), len(classes)), frames.as_pandas(value)
    try:
        matrix = np.array(value, dtype=float)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != shape:
        raise ConstraintError(
            f"{what} must be a {shape[0]} × {shape[1]} matrix of numbers, with observed labels in "
            f"the rows and true classes in the columns; got {value!r:.300}."
        )
    if isinstance(value, pd.DataFrame):
        rows, columns = labelled_axes(value, classes, what, non_classes)
        matrix = matrix[np.ix_(np.argsort(rows), np.argsort(columns))]
    return matrix


def labelled_axes(
    table: pd.DataFrame, classes: tuple[Any, ...], what: str, non_classes: tuple[Any, ...] = ()
) -> list[list[int]]:
    """The classes of a frame's rows and columns. Rows with no index follow the columns' order."""
    axes = [table.columns if table.attrs.get(frames.UNINDEXED) else table.index, table.columns]
    known = zip(axes, (classes + non_classes, classes), strict=True)
    positions = [[find_label(label, values, what) for label in axis] for axis, values in known]
    if any(len(set(axis)) < len(axis) for axis in positions) or len(axes[0]) != len(table):
        raise DataError(f"{what} must name each class once in its index and its columns.")
    return positions


def by_rater(value: Mapping[Any, Any], layout: Layout, what: str) -> dict[int, Any]:
    """Turn a dict keyed by the names of labels or groups into one keyed by their positions."""
    names = layout.raters
    positions = {name: match_label(name, names) for name in value}
    if unknown := [name for name, position in positions.items() if position is None]:
        kind = "label" if layout.noise_by is None else "group"
        known = f"The {kind}s are {listing(names)}." if names else "There is one: give a table."
        raise ConstraintError(f"{what} names {listing(unknown)}, which is not a {kind}. {known}")
    return {at: value[name] for name, at in positions.items() if at is not None}


def _from_matrix(value: Any, layout: Layout, number: int) -> Restrictions:
    """The restrictions that fix the cells of one label's T."""
    matrix = class_matrix(
        value, layout.classes, "A matrix for T (NaN where free)", layout.non_classes
    )
    sums = matrix.sum(axis=0)
    if np.isinf(matrix).any() or (np.abs(sums - 1) > _COLUMN_SUM_TOL).any():
        raise ConstraintError(
            f"Each column of T must sum to 1, but the sums are {np.round(sums, 6).tolist()}, a "
            "contradiction. Columns are true classes and rows observed labels: is it transposed?"
        )
    # A full column implies its diagonal.
    implied = np.eye(layout.n_values, layout.n_classes, dtype=bool) & ~np.isnan(sums)
    given = ~np.isnan(matrix) & ~implied
    cells, values = np.argwhere(given) + np.array([number * layout.n_values, 0]), matrix[given]
    text: str | list[str] = f"a matrix that fixes {len(cells):,} rates"
    if len(cells) <= _MAX_CELLS_SHOWN:
        text = [f"{layout.cell_name(*c)} = {v:g}" for c, v in zip(cells, values, strict=True)]
    return fixed_at(layout, layout.cell_variables(cells), values, text)


def _clashes(texts: Sequence[str], layout: Layout) -> list[str]:
    """The texts that are the name of both a structure and a coefficient."""
    return [t for t in texts if t.strip() in STRUCTURES and t.strip() in layout.variable_names]


def parse(value: Any, layout: Layout) -> Restrictions:
    """Parse a hypothesis, and warn if it could be read in two ways."""
    restrictions = _parse(value, layout)
    for name in _clashes(list(dict.fromkeys(restrictions.text)), layout):
        warn(f"{name!r} is read as a structure of T. To test the covariate, write '{name} = 0'.")
    return restrictions


def _parse(value: Any, layout: Layout) -> Restrictions:
    """Restrictions from text, a structure's name, a list of these, or matrices for T."""
    none = Restrictions.empty(layout.n_variables)
    if value is None:
        return none
    if isinstance(value, str):
        return _from_texts([value], layout)
    if isinstance(value, list | tuple) and all(isinstance(item, str) for item in value):
        return _from_texts(value, layout)
    tables = dict.fromkeys(range(layout.n_labels), value)
    if isinstance(value, Mapping) and layout.raters:
        tables = by_rater(value, layout, "The dict of matrices")
        if any(isinstance(table, str) for table in tables.values()):
            raise ConstraintError(
                "A dict holds a matrix for each label or group. In text, put its name on the "
                f"rate, as in '{layout.cell_name(1, 1)} = 0.9', with commas between restrictions."
            )
    return sum((_from_matrix(table, layout, number) for number, table in tables.items()), none)


def by_parameter(value: Any, parameters: list[str], what: str) -> Any:
    """Put a Series, dict or frame that carries the parameters' names in their order."""
    value = pd.Series(value) if isinstance(value, Mapping) else frames.as_pandas(value)
    names = value.axes[-1] if isinstance(value, pd.Series | pd.DataFrame) else []
    if not any(isinstance(name, str) for name in names):
        return value
    if len(names) != len(parameters) or set(names) != set(parameters):
        odd = sorted(map(str, set(names) ^ set(parameters)))
        raise ConstraintError(
            f"{what} needs {len(parameters)} values, named as the parameters are; the names "
            f"differ in {listing(odd)}. To go by position, pass its .to_numpy()."
        )
    return value[parameters]


def parse_contrast(value: Any, layout: Layout) -> Restrictions:
    """Equalities for a Wald test: text, or statsmodels' R or (R, q) on the parameters."""
    is_text = isinstance(value, list | tuple) and all(isinstance(item, str) for item in value)
    if isinstance(value, str) or is_text:
        # As in statsmodels, a coefficient's bare name tests it, even if a structure has that name.
        texts = [value] if isinstance(value, str) else value
        clashes = _clashes(texts, layout)
        restrictions = parse([f"{text} = 0" if text in clashes else text for text in texts], layout)
        if not len(restrictions) or not restrictions.is_equality.all():
            raise ConstraintError("A Wald test takes equalities. For one-sided ones use el_test.")
        return restrictions
    rows, values = value if isinstance(value, tuple) and len(value) == 2 else (value, 0.0)
    rows = np.atleast_2d(np.asarray(by_parameter(rows, layout.param_names, "R"), dtype=float))
    values = np.ravel(values)
    if rows.shape[1] != layout.n_params or len(values) not in (1, len(rows)):
        raise ConstraintError(
            f"R needs one column for each of the {layout.n_params} parameters, rates included, "
            f"and q one value for each row; got R of shape {rows.shape}."
        )
    forms = Linear(rows, values + np.zeros(len(rows))).padded(layout.n_variables)
    return _equalities(forms, [f"c{i}" for i in range(len(rows))])


def clash_hint(text: str, layout: Layout) -> str:
    """Advice for a `text` that uses a rate's usual name, which in this model is a covariate's."""
    for cell, word in rate_words(layout).items():
        if word in text and word in layout.variable_names:
            return f" Here {word!r} is a covariate; the rate is {layout.cell_names()[cell]!r}."
    return ""


def parse_constraints(value: Any, layout: Layout) -> Restrictions:
    """Parse a model's own constraints, which may restrict only T."""
    restrictions = _parse(value, layout)
    on_params, _, on_shares = layout.named(restrictions)
    if (stray := on_params | on_shares).any():
        text = str(restrictions[stray])
        raise ConstraintError(
            f"constraints= says what is known about the noise rates, but {text!r} names something "
            f"else. Test it with el_test, whose .restricted is that fit.{clash_hint(text, layout)}"
        )
    return restrictions
