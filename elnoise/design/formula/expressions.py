"""The code inside a term: arithmetic that means what it does in R, and advice where it cannot."""

from __future__ import annotations

import ast
import operator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import DataError

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
# What to write for R's functions and operators.
INSTEAD = {
    "poly": "x + I(x**2) for poly(x, 2), which gives the same fit, or a spline such as bs(x, df=4)",
    "ns": "cr(x, df=4, constraints='center')",
    "relevel": "C(g, Treatment('level'))",
    "ifelse": "np.where(test, a, b)",
    "cut": "pd.cut(x, [0, 10, 20])",
    "c": "a list, as [1, 2]",
    "pmax": "np.maximum(a, b)",
    "pmin": "np.minimum(a, b)",
    "mean": "center(x) for x - mean(x)",
    "cbind": "a + b ~ x for several labels; for counts, one row for each label, with freq_weights=",
    "as.numeric": "I(1 * x)",
    "is.na": "x.isna()",
    "%in%": "x.isin([1, 2])",
    "!": "I(x == 0)",
    "$": "the column's name alone",
}


def advice(name: str) -> DataError:
    """The error for one of R's functions or operators."""
    return DataError(f"R's {name!r} is not available in a formula here. Write {INSTEAD[name]}.")


def arithmetic(name: str, left: Any, right: Any) -> Any:
    """An operation in which booleans count as 0 and 1, and whole numbers cannot overflow."""
    apply, both = getattr(operator, name), (left, right)
    columns = [isinstance(value, pd.Series | np.ndarray) for value in both]
    plain = all(c or np.isscalar(v) for c, v in zip(columns, both, strict=True))
    if not (any(columns) and plain and all(np.asarray(v).dtype.kind in "biu" for v in both)):
        return apply(left, right)
    result = apply(left * 1.0, right * 1.0)
    return result.astype(np.int64) if ((abs(result) < 2**53) & (result % 1 == 0)).all() else result


def logarithm(x: Any, base: float | None = None) -> Any:
    """R's log."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


class _Rewriter(ast.NodeTransformer):
    def __init__(self, code: str) -> None:
        self.text = code.encode()  # the nodes' offsets count bytes

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) not in _OPERATORS:
            return node
        name = ast.Constant(_OPERATORS[type(node.op)])
        return ast.Call(ast.Name("_arithmetic_", ast.Load()), [name, node.left, node.right], [])

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        for side in (node.left, *node.comparators):
            logical = isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
            before, after = self.text[: side.col_offset], self.text[side.end_col_offset :]
            if logical and not (before.rstrip().endswith(b"(") and after.lstrip().startswith(b")")):
                raise DataError(
                    "In Python, & and | bind before a comparison, unlike in R. Put brackets round "
                    "each comparison, as in I((age > 50) & (female == 1))."
                )
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        options = len(node.args) > 1 or any(word.arg != "ddof" for word in node.keywords)
        if isinstance(node.func, ast.Name) and node.func.id == "scale" and options:
            raise DataError("scale() takes no options here. To centre only, write center(x).")
        return self.generic_visit(node)


@lru_cache(maxsize=256)
def rewritten(code: str) -> str:
    """`code` with its arithmetic sent through `arithmetic`."""
    try:
        return ast.unparse(_Rewriter(code).visit(ast.parse(code, mode="eval")))
    except RecursionError:
        raise DataError("A term is too long to evaluate. Compute it as a column.") from None
