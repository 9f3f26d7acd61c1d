"""Two ways to get a response and a design from a table: a formula, or its columns as they are."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.errors import DataError, warn
from .._utils.limits import MAX_COLUMNS, MAX_LABELS, check_limit
from .._utils.linalg import Array
from ..data import frames
from ..data.categories import check_compared, label_codes
from ..data.column_checks import warn_of_codes
from ..data.dtypes import floats, is_whole
from ..data.frames import UNINDEXED, Source
from ..formula import factors
from ..formula.build import Evaluated, build_design_info, evaluate_factor
from ..formula.design_info import (
    DesignInfo,
    Encoded,
    empty_design,
    is_expression,
    matrix_design_info,
    required_aliases,
    undefined,
)
from ..formula.environment import Environment
from ..formula.expressions import literals
from ..formula.r_syntax import aliases_in, translate
from ..learners.basis import CONSTANTS, WIDE

FEATURES = "elnoise_features"  # in exog's attrs: the caller's columns, before a constant was added
_FROM_ARRAY = "elnoise_from_array"  # in a frame's attrs: to_numpy() costs nothing
_FLOATS = {np.dtype("f4"), np.dtype("f8")}
_BLOCK_CELLS = 2**17  # cells that are transposed at a time, to stay within the cache
_COMPARED = re.compile(
    r"(_col\d+_)\s*(?:[=!]=|[<>]|\.(?:isin|eq|ne|[gl][et])\b)"
    r"|(?:[=!<>]=|[<>]|isin\()\s*(_col\d+_)(?![.\w])"
)
Gaps = dict[Any, Array]  # missing values, by column or term: where it is missing
Build = Callable[[], Array]  # makes the design, once its size has been checked
# For a learner: the design info, the design, its columns in the formula's order, and their dtype.
Features = tuple[DesignInfo, Array, tuple[int, ...], str]
_EVERY_LABEL = "every label"  # what a message says is missing in a row with none of several labels


def _gaps(columns: Iterable[pd.Series], source: Source) -> Gaps:
    """Where each column is missing. The complete ones share one array."""
    none = np.broadcast_to(False, len(source.rows))
    gaps = ((values.name, source.take(frames.is_missing(values))) for values in columns)
    return {name: gap if gap.any() else none for name, gap in gaps}


def _floats(values: pd.Series, rows: Array | None) -> Array:
    """The chosen rows, by default all, of a column that must hold finite numbers or gaps."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        stored = values.to_numpy()
        chosen = stored if rows is None else stored[rows]
        numbers = floats(np.ascontiguousarray(chosen, chosen.dtype.newbyteorder("=")))
    else:
        numbers = frames.numbers(frames.plain(values, rows), f"Column {values.name!r}")
    if not np.isfinite(numbers).all():
        undefined(numbers, str(values.name))
    return numbers


class FormulaReader:
    """Reads a formula in steps, since rows drop out between them."""

    def __init__(
        self,
        text: str,
        frame: pd.DataFrame,
        caller: Mapping[str, Any],
        skip: list[Any],
        with_response: bool,
        as_is: bool = False,
        misclassified: Mapping[Any, pd.Series] | None = None,
    ) -> None:
        """With `as_is`, the covariates are neither evaluated nor checked for gaps."""
        self._parsed = parsed = translate(text, frame.columns, skip, with_response)
        for name in parsed.bare:  # a mistyped name after '-' would remove nothing
            factors.capture(name, caller, frame.columns)
        environment = Environment(frame, parsed, misclassified or {})
        bound = {
            code: environment.bind(code, factors.capture(code, caller, frame.columns))
            for code in itertools.chain(parsed.responses, *parsed.terms, parsed.offsets)
        }
        parsed.recode({code: new for code, (new, _) in bound.items()})
        self._scopes = dict(bound.values())
        self.frame, self._external = frame, environment.columns
        self._right = list(dict.fromkeys(itertools.chain(*parsed.terms, parsed.offsets)))
        self.is_plain = not parsed.offsets and all(
            len(term) < 2 and set(term) <= parsed.columns.keys() for term in parsed.terms
        )
        if as_is and not self.is_plain:
            raise DataError(
                "encode=False hands the learner columns as they are, so the formula can only list "
                "them, with no function, C() or interaction. Compute such a term as a column of "
                "the data, or in the learner's pipeline."
            )
        self._covariates = [] if as_is else self._right
        # One label is needed in every row, as a covariate is. Of several, any one will do.
        self._optional = parsed.responses if len(parsed.responses) > 1 else []
        self._needed = ([] if self._optional else parsed.responses) + self._covariates
        used = [parsed.columns[alias] for alias in aliases_in(" ".join(self._right))]
        if "Unnamed: 0" in used and "Unnamed: 0" not in text:
            warn(
                "'.' includes the column 'Unnamed: 0', which is usually a CSV file's row numbers. "
                "Read the file with index_col=0."
            )
        self._rows = np.arange(0)
        self._evaluated: dict[str, Evaluated] = {}
        self._columns: dict[str, pd.Series] = {}
        self._responses: list[pd.Series] = []
        self._build: Build | None = None
        self._encoded: list[Encoded] = []
        self._needs_label = True
        self.response_names = [parsed.display(code) for code in parsed.responses]

    @property
    def response_columns(self) -> list[Any]:
        """The columns that the response reads."""
        aliases = aliases_in(" ".join(self._parsed.responses))
        return [self._parsed.columns[alias] for alias in aliases]

    @property
    def response_is_on_the_right(self) -> bool:
        """Whether a term reads a column that the response reads."""
        terms = {self._parsed.columns[alias] for alias in aliases_in(" ".join(self._right))}
        return not terms.isdisjoint(self.response_columns)

    def _column(self, alias: str) -> pd.Series:
        name = self._parsed.columns[alias]
        if name in self._external:
            return self._external[name].rename(name)
        return frames.column(self.frame, name)

    def _is_number(self, code: str) -> bool:
        """Whether a factor is just a numeric column, which can go straight into the design."""
        return code in self._parsed.columns and self._column(code).dtype.kind in "fiu"

    def gaps(self, source: Source) -> Gaps:
        """Where the columns that the formula needs are missing."""
        needed = (self._column(alias) for alias in sorted(required_aliases(self._needed)))
        gaps = _gaps(needed, source)
        if self._optional and self._needs_label:
            gaps[_EVERY_LABEL] = self.unlabelled(source)
        return gaps

    def unlabelled(self, source: Source) -> Array:
        """The rows that have no label at all."""
        labelled = np.zeros(len(source.rows), dtype=bool)
        for code in self._parsed.responses:
            labelled |= self._present(code, source)
        return ~labelled

    def keep_unlabelled(self) -> None:
        """Start again, and drop no row for want of a label."""
        self._needs_label, self._optional = False, self._parsed.responses
        self._needed, self._evaluated, self._columns = self._covariates, {}, {}

    def _present(self, code: str, source: Source) -> Array:
        """Where the columns that one factor needs are all there."""
        present = np.ones(len(self.frame), dtype=bool)
        for alias in required_aliases([code]):
            present &= ~frames.is_missing(self._column(alias))
        return present[source.rows]

    def _evaluate(self, code: str, columns: dict[str, pd.Series], index: pd.Index) -> Evaluated:
        for alias in filter(None, itertools.chain(*_COMPARED.findall(code))):
            check_compared(columns[alias], literals(code))
        return evaluate_factor(code, self._parsed.display(code), self._scopes[code], columns, index)

    def _labels(self, response: Evaluated) -> pd.Series:
        """An evaluated response as a column of labels."""
        if not isinstance(response.values, pd.Series):
            raise DataError(f"The response {response.name!r} must be a single column of labels.")
        if response.declared and response.declared.levels is not None:
            levels = list(response.declared.levels)
            codes = label_codes(response.values, levels, "The response")
            return pd.Series(pd.Categorical.from_codes(codes, levels), name=response.name)
        return response.values.astype("category") if response.declared else response.values

    def _optional_labels(self, code: str, source: Source) -> pd.Series:
        """One of several labels. I(a > 0) would read a gap as False, so it sees no gap."""
        present = self._present(code, source)
        rows = source.rows[present]
        if not len(rows):
            return pd.Series(np.nan, range(len(present)), name=self._parsed.display(code))
        columns = {alias: frames.plain(self._column(alias), rows) for alias in aliases_in(code)}
        labels = self._labels(self._evaluate(code, columns, self.frame.index[rows]))
        return labels.set_axis(np.flatnonzero(present)).reindex(pd.RangeIndex(len(present)))

    def evaluate(self, source: Source) -> Gaps:
        """Evaluate the factors on complete rows, and return where they come out missing."""
        self._rows, index = source.rows, source.index
        codes = [c for c in self._needed if c in self._parsed.responses or not self._is_number(c)]
        for alias in aliases_in(" ".join(codes)):
            self._columns[alias] = frames.plain(self._column(alias), source.rows, copy=False)
        for code in codes:
            self._evaluated[code] = self._evaluate(code, self._columns, index)
        gaps = {item.name: undefined(item.values, item.name) for item in self._evaluated.values()}
        if self._optional:
            self._responses = [self._optional_labels(code, source) for code in self._optional]
            if self._needs_label:
                gaps[_EVERY_LABEL] = np.logical_and.reduce([v.isna() for v in self._responses])
        else:
            self._responses = [self._labels(self._evaluated[c]) for c in self._parsed.responses]
        return gaps

    def responses(self, keep: Array) -> list[pd.Series]:
        """Each label on the rows kept, NaN where a row lacks it."""
        return [frames.plain(v, np.flatnonzero(keep), copy=False) for v in self._responses]

    def learn(self, keep: Array) -> tuple[DesignInfo, Build]:
        """The design info for the rows kept."""
        kept = self._rows[keep]
        rows = None if is_whole(kept, len(self.frame)) else kept
        expressions = [code for code in self._needed if is_expression(code)]
        handled = set().union(*map(literals, expressions))  # as in I(age == 999)
        for alias in aliases_in(" ".join(expressions)):
            warn_of_codes(self._columns[alias].to_numpy(), self._parsed.columns[alias], handled)
        unchecked = set(self._right) - set(aliases_in(" ".join(expressions)))

        def read(alias: str) -> Array:
            values = _floats(self._column(alias), rows)
            if alias in unchecked:
                unchecked.remove(alias)
                warn_of_codes(values, self._parsed.columns[alias])
            return values[:, None]

        evaluated = {c: self._evaluated.get(c) or partial(read, c) for c in self._right}
        design_info, encoded = build_design_info(
            self._parsed, evaluated, self._scopes, self._columns, keep
        )
        self._build = cache(partial(design_info.assemble, encoded, len(kept)))
        self._encoded = encoded
        return design_info, self._build

    def raw(self, keep: Array) -> pd.DataFrame:
        """The columns that the covariates read, as they are in the data, on the rows kept."""
        columns = map(self._column, aliases_in(" ".join(self._right)))
        table = pd.DataFrame({str(v.name): v.reset_index(drop=True) for v in columns})
        return table.take(self._rows[keep]).reset_index(drop=True) if table.size else table

    def features(self, keep: Array, raw: Any) -> Features:
        """The design for a learner. patsy puts categories first, so its order is undone."""
        design_info, build = self.learn(keep)
        names = (":".join(map(self._parsed.display, term)) for term in self._parsed.terms if term)
        order = tuple(j for name in names for j in range(*design_info.terms[name]))
        return design_info, build(), order, "float64"

    def restrict(self, keep: Array) -> None:
        """Keep some of the evaluated rows, without evaluating a lag such as x.shift() again."""
        rows, self._rows = np.flatnonzero(keep), self._rows[keep]
        self._columns = {alias: frames.plain(v, rows) for alias, v in self._columns.items()}
        self._responses = self.responses(keep)
        for code, item in self._evaluated.items():
            self._evaluated[code] = replace(item, values=item.values[keep])

    def reads(self, name: Any) -> bool:
        """Whether the formula uses a column."""
        return self._parsed.aliases.get(name) in aliases_in(" ".join(self._needed))

    def with_columns(
        self, design_info: DesignInfo, given: Mapping[Any, pd.Series]
    ) -> tuple[Array, list[pd.Series]]:
        """The design and the responses again, after `learn` on all rows, with other columns."""
        changed = {self._parsed.aliases[name]: values for name, values in given.items()}
        columns, index = self._columns | changed, pd.RangeIndex(len(self._rows))
        again = [code for code in self._needed if changed.keys() & aliases_in(code)]
        for item in (self._evaluated[code] for code in again if code in self._evaluated):
            if item.states or not item.by_row:
                raise DataError(
                    f"The term {item.name!r} depends on a misclassified column in all the rows "
                    "together, and its true values are not known there. Write the centre or the "
                    "cut points as numbers, as in I(x - 0.3)."
                )
        by_name = {self._parsed.columns[alias]: values for alias, values in columns.items()}
        encoded = [
            design_info.encoded(factor, by_name, len(index)) if factor.code in again else own
            for factor, own in zip(design_info.factors, self._encoded, strict=True)
        ]
        responses = [
            self._labels(self._evaluate(code, columns, index)) if code in again else own
            for code, own in zip(self._parsed.responses, self._responses, strict=True)
        ]
        return design_info.assemble(encoded, len(index)), responses

    def columns_read(self, design_info: DesignInfo) -> list[set[Any]]:
        """The data's columns behind each column of the design, the offset, and the response."""
        widths = [1 if callable(own) else own.shape[-1] for own in self._encoded]
        codes: list[Sequence[str]] = []
        for piece in design_info.pieces:
            parts = zip(piece.factors, piece.contrasts, strict=True)
            width = math.prod(widths[i] if table is None else table.shape[1] for i, table in parts)
            codes += [[design_info.factors[i].code for i in piece.factors]] * width
        codes += [self._parsed.offsets, self._parsed.responses]
        return [{self._parsed.columns[a] for a in aliases_in(" ".join(own))} for own in codes]

    def columns(self, design_info: DesignInfo, keep: Array) -> dict[Any, pd.Series]:
        """The covariates that `design_info` reads, on the rows kept.

        A column of floats that is a term of its own shares the design's memory.
        """
        assert self._build is not None
        positions, columns = np.flatnonzero(keep), {}
        rows = self._rows[keep]
        for alias, name in design_info.columns.items():
            if alias in self._columns:
                columns[name] = frames.plain(self._columns[alias], positions, copy=False)
                continue
            values, span = self._column(alias), design_info.terms.get(self._parsed.display(alias))
            if span is None or values.dtype.kind != "f":
                columns[name] = frames.plain(values, rows, copy=False)
            else:
                columns[name] = pd.Series(self._build()[:, span[0]], name=name, copy=False)
        return columns


def _row_major(frame: pd.DataFrame, names: list[Any]) -> Array | None:
    """The array behind `frame`, if it has these float columns and lies row by row in memory.

    Reading such an array a column at a time takes several times as long as reading it in blocks.
    """
    if not frame.attrs.get(_FROM_ARRAY) or names != list(frame):
        return None
    matrix = frame.to_numpy()
    return matrix if matrix.dtype in _FLOATS and matrix.flags.c_contiguous else None


def array_frame(matrix: Array, names: Sequence[str] | None = None) -> pd.DataFrame:
    """A frame that shares the memory of an array."""
    frame = pd.DataFrame(matrix, columns=None if names is None else list(names), copy=False)
    frame.attrs = {UNINDEXED: True, _FROM_ARRAY: True}
    return frame


def numeric_matrix(frame: pd.DataFrame, names: list[Any], rows: Array) -> Array:
    """Columns of `frame` as a matrix of floats, with NaN where missing."""
    design = empty_design(len(rows), len(names))
    chosen = None if is_whole(rows, len(frame)) else rows
    if (matrix := _row_major(frame, names)) is not None:
        step = max(1, _BLOCK_CELLS // max(1, len(names)))
        for start in range(0, len(rows), step):
            design[start : start + step] = matrix[rows[start : start + step]]
        frame, chosen = pd.DataFrame(design, columns=names, copy=False), None
    for j, name in enumerate(names):
        design[:, j] = _floats(frames.column(frame, name), chosen)
    return design


def wide_matrix(table: pd.DataFrame) -> Array | None:
    """A learner's wide table of floats in one piece, as it is; None for any other table."""
    if table.shape[1] <= WIDE or not set(table.dtypes) <= _FLOATS:
        return None
    matrix = table.to_numpy()
    return None if np.isinf(matrix).any() else matrix  # reading by column then names the culprit


def unnamed_table(exog: Any) -> Any:
    """A sparse matrix in CSR format, or any other array-like as an array."""
    return exog.tocsr() if sparse.issparse(exog) else np.atleast_2d(exog)


def as_matrix(exog: Any) -> Array:
    """An array-like as a two-dimensional array."""
    if isinstance(exog, list | tuple) and all(isinstance(cell, str) for cell in exog):
        return np.array(exog, dtype=object)  # NumPy would pad every text to the longest
    try:
        masked = isinstance(exog, np.ma.MaskedArray)
        matrix = exog.astype(float).filled(np.nan) if masked else np.asarray(exog)
    except ValueError:
        matrix = np.empty(())
    if matrix.ndim not in (1, 2):
        raise DataError("exog must be a dense table with one row for each label.")
    return matrix


def _label_columns(endog: Any) -> list[tuple[Any, Any]]:
    """The name and the values of each label in `endog`."""
    if frames.has_names(endog) and not isinstance(endog, pd.DataFrame):
        endog = frames.as_frame(endog, "endog")
    if not isinstance(endog, pd.DataFrame):
        if np.ndim(endog) != 2:
            name = endog if isinstance(endog, str) else getattr(endog, "name", None)
            return [("y" if name is None else name, endog)]
        endog = pd.DataFrame(endog)
        names = ["y"] if endog.shape[1] == 1 else [f"y{j + 1}" for j in range(endog.shape[1])]
        endog = endog.set_axis(names, axis=1)
        endog.attrs[UNINDEXED] = True
    if not endog.shape[1]:
        raise DataError("endog has no columns. Give it one for each label.")
    check_limit("labels for a row", endog.shape[1], MAX_LABELS, "Is endog transposed?")
    return [(name, frames.column(endog, name)) for name in endog.columns]


def _check_not_indicators(labels: list[pd.Series]) -> None:
    """Refuse one label spread over indicator columns, as get_dummies and patsy make them."""
    if len(labels) < 2 or any(values.dtype.kind not in "fib" for values in labels):
        return
    ones = np.zeros(len(labels[0]), dtype=int)
    for values in labels:
        if not values.isin((0, 1)).all():
            return
        ones += values.to_numpy() == 1
    if (ones == 1).all():
        raise DataError(
            "Each row of endog has a single 1, so its columns look like the indicators of one "
            "label's classes, not several labels. Pass the label itself, as endog.idxmax(axis=1)."
        )


class MatrixReader:
    """Reads `endog` and `exog`, with the same steps as a formula."""

    is_plain = True

    def __init__(
        self, endog: Any, exog: Any, skip: list[Any], for_learner: bool = False, as_is: bool = False
    ) -> None:
        """A learner may take a matrix that makes no frame. With `as_is`, gaps drop no row."""
        self._as_is, self._matrix = as_is, None
        endog, exog = frames.as_pandas(endog), frames.as_pandas(exog)
        if isinstance(exog, pd.Series):
            exog = exog.to_frame()
        self._features = exog.attrs.get(FEATURES, ()) if isinstance(exog, pd.DataFrame) else ()
        if frames.has_names(exog):
            self.frame = frames.as_frame(exog, "exog")
        elif for_learner and (sparse.issparse(exog) or getattr(exog, "ndim", 0) > 2 - as_is):
            self._matrix = unnamed_table(exog)
            self.frame = array_frame(np.empty((exog.shape[0], 0)))
        else:
            self.frame = self._named(as_matrix(exog))
        check_limit("columns", self.frame.shape[1], MAX_COLUMNS, "Is exog transposed?")
        indexed = isinstance(endog, pd.Series | pd.DataFrame) and not frames.is_unindexed(endog)
        if indexed and frames.is_unindexed(self.frame) and len(endog) == len(self.frame):
            self.frame.index = endog.index
            del self.frame.attrs[UNINDEXED]
        source = frames.select(self.frame)
        given = _label_columns(endog)
        self._labels = [source.values(values, "endog").rename(name) for name, values in given]
        _check_not_indicators(self._labels)
        self.response_names = [labels.name for labels in self._labels]
        self.response_columns = [endog] if isinstance(endog, str) else []
        self._names = [c for c in self.frame.columns if c not in skip + self.response_columns]
        self._rows, self._needs_label = np.arange(0), True

    @staticmethod
    def _named(matrix: Array) -> pd.DataFrame:
        """Name the columns as statsmodels does: const, x1, x2."""
        check_limit("columns", matrix[:1].size, MAX_COLUMNS, "Is exog transposed?")
        frame = array_frame(matrix)
        names = [f"x{j + 1}" for j in range(frame.shape[1])]
        for j in np.flatnonzero((frame[:1].isna() | (frame[:1] == 1)).all()):
            ones = frame[j] == 1
            if ones.any() and (ones | frame[j].isna()).all():
                names = [*names[:j], "const", *names[j:-1]]
                break
        frame.columns = names
        return frame

    def unlabelled(self, source: Source) -> Array:
        """The rows that have no label at all."""
        return source.take(np.logical_and.reduce([frames.is_missing(v) for v in self._labels]))

    def keep_unlabelled(self) -> None:
        """Start again, and drop no row for want of a label."""
        self._needs_label = False

    def gaps(self, source: Source) -> Gaps:
        """Where a column or the label is missing."""
        unlabelled = self.unlabelled(source) & self._needs_label
        name = self._labels[0].name if len(self._labels) == 1 else _EVERY_LABEL
        names = [] if self._as_is else self._names
        if len(names) == self.frame.shape[1] and set(self.frame.dtypes) <= _FLOATS:
            names = [names[j] for j in np.flatnonzero(self.frame.isna().any())]
        gaps = _gaps((frames.column(self.frame, name) for name in names), source)
        return {name: unlabelled | gaps.pop(name, False), **gaps}

    def evaluate(self, source: Source) -> Gaps:
        """Note the complete rows."""
        self._rows = source.rows
        return {}

    def responses(self, keep: Array) -> list[pd.Series]:
        """Each label on the rows kept, NaN where a row lacks it."""
        columns = (frames.plain(labels, self._rows[keep]) for labels in self._labels)
        return [labels.mask(frames.is_missing(labels)) for labels in columns]

    def learn(self, keep: Array) -> tuple[DesignInfo, Build]:
        """The design info for the rows kept."""

        def build() -> Array:
            design = numeric_matrix(self.frame, self._names, self._rows[keep])
            for name, values in zip(self._names, design.T, strict=True):
                warn_of_codes(values, name)
            return design

        return matrix_design_info([str(name) for name in self._names], self._features), build

    def raw(self, keep: Array) -> Any:
        """The covariates as they were given, on the rows kept."""
        if self._matrix is not None:
            return self._matrix[self._rows[keep]]
        table = self.frame[self._names].take(self._rows[keep]).reset_index(drop=True)
        return table.set_axis(table.columns.map(str), axis=1)

    def features(self, keep: Array, raw: Any) -> Features:
        """The design for a learner, which is given single precision if that is all there is."""
        if self._matrix is not None:
            raise DataError("encode=True needs a dense table. Leave it out to pass exog as it is.")
        design_info, build = self.learn(keep)
        types = {dtype for name, dtype in raw.dtypes.items() if name not in CONSTANTS}
        dtype = "float32" if types == {np.dtype("f4")} else "float64"
        matrix = wide_matrix(raw)
        return design_info, build() if matrix is None else matrix, tuple(range(raw.shape[1])), dtype

    def columns(self, design_info: DesignInfo, keep: Array) -> dict[Any, pd.Series]:
        """No columns: the design itself holds the covariates."""
        return {}
