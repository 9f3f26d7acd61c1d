"""The code inside a term: arithmetic that means what it does in R, and advice where it cannot."""

import ast
import math
import operator
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError
from .._utils.limits import MAX_BASIS, MAX_COLUMNS, MAX_DEGREE, check_limit
from ..data.dtypes import EXACT_INTEGERS, plain_value

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Pow: "pow"}
# The arguments that set the size of a function's result, by position.
_SIZES = {
    "bs": {1: "df", 2: "knots", 3: "degree"},
    "cr": {1: "df", 2: "knots"},
    "cc": {1: "df", 2: "knots"},
    "cut": {1: "bins"},
    "qcut": {1: "q"},
}
_LARGEST_POWER = 1024  # bits of a power that a float can hold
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
    "cbind": "a + b ~ x for several labels, or for a binomial NoisyGLM's successes and failures",
    "Surv": "time ~ x with NoisyPHReg, whose status= and entry= take the other columns",
    "strata": "NoisyPHReg's strata=",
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
    whole = all(isinstance(value, int) for value in both)
    if name == "pow" and whole and right * math.log2(max(abs(left), 1)) > _LARGEST_POWER:
        raise DataError("A power in the formula is too large for a float. Check its exponent.")
    if not (any(columns) and plain and all(np.asarray(v).dtype.kind in "biu" for v in both)):
        return apply(left, right)
    result = apply(left * 1.0, right * 1.0)
    exact = ((abs(result) < EXACT_INTEGERS) & (result % 1 == 0)).all()
    return result.astype(np.int64) if exact else result


def bounded(function: str, argument: str, value: Any) -> Any:
    """The `value` of an argument that sets a size, if it is within the limit."""
    size = len(value) if hasattr(value, "__len__") else value
    if isinstance(size, int | float | np.number):
        limit = MAX_DEGREE if argument == "degree" else MAX_BASIS
        check_limit(f"as {function}()'s {argument}", float(size), limit, "Ask for less.")
    return value


def bounded_product(*bases: Any) -> tuple[Any, ...]:
    """The margins of te(), if their product is within the limit."""
    width = math.prod(np.shape(basis)[1] for basis in bases if np.ndim(basis) == 2)
    check_limit("columns for te()", width, MAX_COLUMNS, "Give its splines a smaller df.")
    return bases


def _call(function: str, *args: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(function, ast.Load()), list(args), [])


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
        return _call("_arithmetic_", name, node.left, node.right)

    def visit_Constant(self, node: ast.Constant) -> ast.expr:
        return ast.Constant(plain_value(node.value))  # so that it compares with a column's values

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
        self.generic_visit(node)
        match node.func:
            case ast.Attribute(ast.Attribute(column, "str"), "decode"):
                return column  # its bytes are text already
            case ast.Name("te") | ast.Attribute(_, "te"):
                node.args = [ast.Starred(_call("_bounded_product_", *node.args), ast.Load())]
            case ast.Name(name) | ast.Attribute(_, name) if name in _SIZES:
                self._bound(node, name)
        return node

    @staticmethod
    def _bound(node: ast.Call, function: str) -> None:
        def checked(argument: str, value: ast.expr) -> ast.expr:
            return _call("_bounded_", ast.Constant(function), ast.Constant(argument), value)

        for position, argument in _SIZES[function].items():
            if position < len(node.args) and not isinstance(node.args[position], ast.Starred):
                node.args[position] = checked(argument, node.args[position])
        for word in node.keywords:
            if word.arg in _SIZES[function].values():
                word.value = checked(str(word.arg), word.value)


def literals(code: str) -> set[Any]:
    """The numbers, without their signs, and the strings that `code` spells out."""
    nodes = ast.walk(ast.parse(code, mode="eval"))
    return {plain_value(node.value) for node in nodes if isinstance(node, ast.Constant)}


@lru_cache(maxsize=256)
def rewritten(code: str) -> str:
    """`code` with its arithmetic sent through `arithmetic`, and its sizes through `bounded`."""
    try:
        return ast.unparse(_Rewriter(code).visit(ast.parse(code, mode="eval")))
    except RecursionError:
        raise DataError("A term is too long to evaluate. Compute it as a column.") from None
