"""What a formula takes from the caller and not from the data, such as ``d['age']`` or ``cuts``.

Whatever has a value for each row becomes a column, matched by its index, and so follows subsets
and gaps. The rest is reduced to the values that the formula uses, and copied.
"""

import ast
import builtins
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import patsy.builtins

from .._utils.errors import DataError
from ..data import frames
from .factors import BUILT_IN
from .r_syntax import Translation, names_in
from .snapshots import is_code, library_name, snapshot

# How a term uses a value: elementwise as in x + d.age, as a lookup table as in g.map(score), or in
# a way that cannot be told.
Use = Literal["rows", "table", "unknown"]
_PATSYS = {*patsy.builtins.__all__, "factor", "offset"}  # these must see the rows of the fit
# Methods and functions whose arguments, after the rows' values, are tables.
_LOOKUPS = {"map", "isin", "replace", "cut", "qcut", "digitize", "interp", "rename_categories"}
_LOOKUPS |= {"bs", "cr", "cc", "C", "factor"}
_UNLABEL = ("to_numpy", "tolist", "to_list")


def _is_path(node: ast.AST) -> bool:
    """Whether a node only picks something out, as ``d['age']`` and ``d.age.to_numpy()`` do."""
    if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _UNLABEL:
        return _is_path(node.func)
    if isinstance(node, ast.Attribute | ast.Subscript):
        return _is_path(node.value)
    return isinstance(node, ast.Name)


def _is_method(node: ast.AST) -> bool:
    function = getattr(node, "func", None)
    owner = getattr(getattr(function, "value", None), "id", None)
    return isinstance(function, ast.Attribute) and owner not in ("np", "pd")


def _parts(node: ast.AST, use: Use) -> list[tuple[ast.AST, Use]]:
    """A node's children, and how each is used."""
    if isinstance(node, ast.Subscript):
        return [(node.value, "table"), (node.slice, "unknown")]
    if not isinstance(node, ast.Call):
        return [(child, use) for child in ast.iter_child_nodes(node)]
    name = getattr(node.func, "attr", getattr(node.func, "id", None))
    owner = getattr(getattr(node.func, "value", None), "id", None)
    known = name in BUILT_IN or owner in ("np", "pd") or name in ("where", "mask", "fillna")
    parts: list[tuple[ast.AST, Use]] = []
    for position, argument in enumerate([*node.args, *(word.value for word in node.keywords)]):
        if name in _LOOKUPS and (position > 0 or _is_method(node)):
            parts.append((argument, "table"))
        else:
            parts.append((argument, "rows" if known and position < len(node.args) else "unknown"))
    if isinstance(node.func, ast.Attribute):
        is_table = name in ("get", "reindex", "take", "searchsorted")
        return [*parts, (node.func.value, "table" if is_table else "unknown")]
    return [*parts, (node.func, "table")]


class Environment:
    """Rewrites a formula's factors to read only aliases and copies."""

    def __init__(self, frame: pd.DataFrame, parsed: Translation, own: Mapping[Any, Any]) -> None:
        """A caller's column that equals one in `own`, by its name, is read as that of `frame`."""
        self.columns: dict[str, pd.Series] = {}  # by the caller's expression
        self._source, self._parsed, self._own = frames.select(frame), parsed, own
        self._constants: dict[str, tuple[str, Any]] = {}  # expression -> its name and value

    def bind(self, code: str, scope: Mapping[str, Any]) -> tuple[str, dict[str, Any]]:
        """A factor's new code and scope, given the caller's objects that it uses."""
        if not scope:
            return code, {}
        self._code, self._scope, self._bound = code, scope, dict[str, Any]()
        text = code.encode()  # the nodes' offsets count bytes
        edits = self._edits(ast.parse(code, mode="eval").body, "rows")
        for node, new in sorted(edits, key=lambda edit: -edit[0].col_offset):
            text = text[: node.col_offset] + new.encode() + text[node.end_col_offset :]
        for name in names_in(text.decode()).keys() & scope.keys():
            self._constant(name, scope[name])
        return text.decode(), self._bound

    def _is_external(self, node: ast.AST) -> bool:
        """Whether a node reads the caller's objects and no column."""
        names = {child.id for child in ast.walk(node) if isinstance(child, ast.Name)}
        others = names - set(self._scope)
        fixed = all(name in BUILT_IN or hasattr(builtins, name) for name in others)
        stands_alone = isinstance(node, ast.expr) and not isinstance(node, ast.Starred | ast.Slice)
        return stands_alone and others != names and fixed and not others & _PATSYS

    def _edits(self, node: ast.AST, use: Use) -> list[tuple[ast.expr, str]]:
        """The parts of a node to replace, each with its new code."""
        if isinstance(node, ast.JoinedStr):  # Python 3.11 does not say where its parts are
            return []
        if not isinstance(node, ast.expr) or not self._is_external(node):
            return [edit for part in _parts(node, use) for edit in self._edits(*part)]
        text = ast.get_source_segment(self._code, node) or ""
        try:
            with np.errstate(all="ignore"):
                value = frames.as_pandas(eval(f"({text})", {**BUILT_IN, **self._scope}))
        except Exception:  # the user's own code; it fails again, with the term's name, when run
            return [edit for part in _parts(node, "table") for edit in self._edits(*part)]
        # Bind d.age and not np.where(d.age > 50, 1, 0), which has lost its index and its gaps. But
        # bind d.age.shift() whole if d is in another order than the data.
        reordered = isinstance(value, pd.Series) and not value.index.equals(self._source.index)
        whole = _is_path(node) or (reordered and _is_method(node))
        if use != "table" and not whole and self._follows_a_column(node, value):
            return [edit for part in _parts(node, use) for edit in self._edits(*part)]
        if self._has_rows(value, use):
            return [(node, self._aliases(text, value, whole_table=isinstance(node, ast.Name)))]
        if (is_code(value) or library_name(value)) and not isinstance(node, ast.Name):
            return [edit for part in _parts(node, "table") for edit in self._edits(*part)]
        return [(node, self._constant(text, value))]

    def _follows_a_column(self, node: ast.AST, value: Any) -> bool:
        """Whether a node's `value` has an entry for each row of a column that the node reads."""
        for child in filter(_is_path, ast.walk(node)):
            try:
                column = eval(ast.unparse(child), {**BUILT_IN, **self._scope})
            except Exception:  # a comprehension's own variable, say
                continue
            is_column = not isinstance(column, pd.DataFrame) and self._has_rows(column, "unknown")
            if is_column and getattr(value, "shape", ())[:1] == (len(column),):
                return True
        return False

    def _has_rows(self, value: Any, use: Use) -> bool:
        index = self._source.frame.index
        if use == "table":
            return False
        if isinstance(value, pd.Series | pd.DataFrame):
            covers = len(value) > len(index) and index.isin(value.index).all()
            return use == "rows" or len(value) == len(index) or bool(covers)
        if isinstance(value, list | tuple):
            return len(value) == len(index) and all(np.ndim(item) == 0 for item in value[:1])
        is_array = isinstance(value, np.ndarray | pd.Index | pd.api.extensions.ExtensionArray)
        return is_array and value.ndim in (1, 2) and len(value) == len(index)

    def _constant(self, text: str, value: Any) -> str:
        if text not in self._constants:
            name = text if text.isidentifier() else f"_value{len(self._constants)}_"
            self._constants[text] = name, snapshot(value)
        name, self._bound[name] = self._constants[text]
        return name

    def _alias(self, text: str, values: Any) -> str:
        if text not in self.columns:
            self.columns[text] = self._source.values(values, text, partial=True)
        same = (name for name, own in self._own.items() if self.columns[text].equals(own))
        return self._parsed.alias(name := next(same, text), str(name))

    def _aliases(self, text: str, value: Any, whole_table: bool) -> str:
        if np.ndim(value) == 1:
            return self._alias(text, value)
        if isinstance(value, np.ndarray):
            aliases = [self._alias(f"{text}[:, {j}]", column) for j, column in enumerate(value.T)]
            return f"_stack_([{', '.join(aliases)}])"
        if whole_table and not all(dtype.kind in "fiub" for dtype in value.dtypes):
            raise DataError(
                f"The formula uses the whole table {text!r}, whose rows cannot be matched with "
                f"the data's that way. Name its columns, as in {text}['age']."
            )
        aliases = [self._alias(f"{text}[{name!r}]", frames.column(value, name)) for name in value]
        return f"_table_({self._constant(f'list({text})', list(value))}, [{', '.join(aliases)}])"
