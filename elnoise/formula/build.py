"""From a formula and the rows of a fit to a `DesignInfo`."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._utils.errors import DataError, listing
from .._utils.limits import MAX_COLUMNS, MAX_CROSSED, check_limit
from .._utils.linalg import Array
from ..data.categories import covariate_levels, match_label
from ..data.dtypes import plain_value
from . import factors, new_data_types
from .design_info import DesignInfo, Encoded, Factor, Piece, Values, is_expression
from .factors import Columns, Declared, States
from .r_syntax import Translation, aliases_in
from .row_dependence import is_row_wise
from .snapshots import is_ordinary

_WIDTH_REMEDY = "Cross fewer variables, or merge their levels."


@dataclass(frozen=True)
class Evaluated:
    """A factor on the training rows, before the last incomplete rows are dropped."""

    code: str
    name: str
    values: Values
    declared: Declared | None
    states: States
    by_row: bool
    probe: tuple[Any, ...] | None


def _check_ignores_index(
    code: str,
    name: str,
    scope: Mapping[str, Any],
    columns: Columns,
    index: pd.Index,
    values: Values,
) -> None:
    """Refuse a function that aligns by index, since terms are evaluated on renumbered rows."""
    labelled = {alias: columns[alias].set_axis(index) for alias in aliases_in(code)}
    try:
        again = factors.evaluate(code, name, scope, labelled, reorder=False)[0]
        same = pd.DataFrame(factors.as_values(again, name, len(index))).equals(pd.DataFrame(values))
    except DataError:
        same = False
    if not same:
        raise DataError(
            f"The term {name!r} depends on the rows' index, or on random draws, so its values "
            "cannot be matched with the data's rows. Compute it as a column of the data."
        )


def evaluate_factor(
    code: str, name: str, scope: Mapping[str, Any], columns: Columns, index: pd.Index
) -> Evaluated:
    """Evaluate a factor on the rows of a fit, which the caller knows by `index`."""
    value, states = factors.evaluate(code, name, scope, columns)
    values = factors.as_values(value, name, len(index))
    declared = value if isinstance(value, Declared) else None
    by_row = is_row_wise(code, scope, columns, states, values)
    probe = None
    if not all(map(is_ordinary, scope.values())):
        if by_row:
            probe = new_data_types.probe(code, scope, columns, states)
        elif not index.equals(pd.RangeIndex(len(index))):
            _check_ignores_index(code, name, scope, columns, index, values)
    return Evaluated(code, name, values, declared, states, by_row, probe)


@dataclass(frozen=True, eq=False)
class _PatsyFactor:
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


def _levels(item: Evaluated, values: pd.Series) -> tuple[Any, ...]:
    listed = item.declared.levels if item.declared else None
    levels = covariate_levels(values, item.name, item.declared is not None, listed is not None)
    if listed is not None:
        positions = (match_label(plain_value(level), levels) for level in pd.Index(listed).tolist())
        levels = tuple(levels[i] for i in dict.fromkeys(positions) if i is not None)
    if len(levels) < 2:
        raise DataError(
            f"{item.name!r} has only one level, {listing(levels)}, in the rows used, so it "
            "is collinear with the constant. Remove it from the formula."
        )
    return levels


def _with_levels(item: Evaluated, keep: Array | None) -> tuple[Factor, Encoded, _PatsyFactor]:
    """A factor's levels and encoding on the rows kept, which are all of them by default."""
    values = item.values if keep is None else item.values[keep]
    declared, levels = item.declared, None
    if isinstance(values, pd.Series) and (declared or values.dtype.kind not in "fi"):
        levels = _levels(item, values)
    factor = Factor(item.code, item.name, item.states, levels, item.by_row, item.probe)
    encoded = factor.encode(values)
    if levels is None:
        return factor, encoded, _PatsyFactor(item.name, np.zeros((1, encoded.shape[1])))
    contrast = factors.matched_contrast(declared.contrast, levels) if declared else None
    return factor, encoded, _PatsyFactor(item.name, patsy.builtins.C([levels[0]], contrast, levels))


def _number(
    code: str, name: str, read: Callable[[], Array]
) -> tuple[Factor, Encoded, _PatsyFactor]:
    """A numeric column, which is read only when the design is put together."""
    return Factor(code, name, {}, None, True), read, _PatsyFactor(name, np.zeros((1, 1)))


def _check_width(terms: Sequence[Sequence[tuple[Factor, Encoded, _PatsyFactor]]]) -> None:
    """Refuse too wide a design before patsy names its columns."""
    total = widest = 0
    for term in terms:
        sizes = [len(factor.levels) for factor, _, _ in term if factor.levels]
        numeric = math.prod(shown.example.shape[1] for f, _, shown in term if not f.levels)
        # A term spans all its cells, and adds at least those that its margins do not span.
        widest = max(widest, numeric * math.prod(sizes))
        total += numeric * math.prod(size - 1 for size in sizes)
        check_limit("columns or more", max(total, widest), MAX_COLUMNS, _WIDTH_REMEDY)
        check_limit("categorical variables in one term", len(sizes), MAX_CROSSED, _WIDTH_REMEDY)


def _check_offset(offset: Evaluated) -> None:
    values = offset.values
    if offset.declared or values.dtype.kind not in "fi" or values.shape[1:] not in ((), (1,)):
        raise DataError(
            f"{offset.name!r} must give one number for each row, on the scale of the log odds. "
            "Convert text with pandas.to_numeric, and True and False with offset(1 * z)."
        )


def build_design_info(
    formula: Translation,
    evaluated: Mapping[str, Evaluated | Callable[[], Array]],
    scopes: Mapping[str, Mapping[str, Any]],
    columns: Columns,
    keep: Array,
) -> tuple[DesignInfo, list[Encoded]]:
    """The design info of a formula on the rows that `keep` marks, and their encoded factors."""
    kept = None if keep.all() else keep
    coded = {}
    for code, item in evaluated.items():
        if not isinstance(item, Evaluated):
            coded[code] = _number(code, formula.display(code), item)
            continue
        if code in formula.offsets:
            _check_offset(item)
        coded[code] = _with_levels(item, kept)
    _check_width([[coded[code] for code in term] for term in formula.terms])
    position = {patsy_factor: i for i, (_, _, patsy_factor) in enumerate(coded.values())}
    terms = [patsy.Term([coded[code][2] for code in term]) for term in formula.terms]
    try:
        no_variables = patsy.EvalEnvironment([])
        (info,) = patsy.design_matrix_builders([terms], lambda: iter([{}]), no_variables)
    except Exception as error:  # a contrast is the user's own code
        raise DataError(
            f"The formula's terms cannot be coded: {getattr(error, 'message', error)}. Check the "
            "contrasts and reference levels given to C()."
        ) from None
    check_limit("columns", len(info.column_names), MAX_COLUMNS, _WIDTH_REMEDY)
    pieces = []
    for part in itertools.chain(*info.term_codings.values()):
        contrasts = (getattr(part.contrast_matrices.get(f), "matrix", None) for f in part.factors)
        pieces.append(Piece(tuple(position[f] for f in part.factors), tuple(contrasts)))
    # A term that depends on the other rows is never evaluated again, so it needs nothing kept.
    again = [code for code, (factor, _, _) in coded.items() if factor.by_row]
    typed = aliases_in(" ".join(filter(is_expression, again)))
    design_info = DesignInfo(
        names=tuple(info.column_names),
        terms={name: (span.start, span.stop) for name, span in info.term_name_slices.items()},
        columns={alias: formula.columns[alias] for code in evaluated for alias in aliases_in(code)},
        factors=tuple(factor for factor, _, _ in coded.values()),
        pieces=tuple(pieces),
        scope={name: value for code in again for name, value in scopes[code].items()},
        offsets=tuple(list(evaluated).index(code) for code in formula.offsets),
        types={alias: new_data_types.column_type(columns[alias]) for alias in typed},
    )
    return design_info, [encoded for _, encoded, _ in coded.values()]
