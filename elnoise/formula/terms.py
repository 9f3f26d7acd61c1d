"""Expanding a formula's operators into terms, by patsy's rules and within the limits."""

import itertools
import math
from typing import Any

from patsy.desc import Evaluator, ModelDesc
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from .._utils.limits import MAX_COLUMNS, check_limit

_FEWER = "Cross fewer variables, or keep to pairs, as (a + b + c)**2 does."


def _sum(nodes: list[ParseNode]) -> ParseNode:
    if len(nodes) == 1:
        return nodes[0]
    half = len(nodes) // 2
    return ParseNode("+", None, [_sum(nodes[:half]), _sum(nodes[half:])], nodes[0].origin)


def _sets_intercept(node: ParseNode) -> bool:
    """Whether a node adds or removes the intercept, so that its place in a sum matters."""
    if node.type in ("+", "-"):
        return any(map(_sets_intercept, node.args))
    return node.type in ("ZERO", "ONE")


def _balanced(node: ParseNode) -> ParseNode:
    """The tree with its long sums nested in halves, since patsy recurses once for each '+'."""
    steps = []
    while node.type in ("+", "-") and len(node.args) == 2:
        steps.append((node.type, _balanced(node.args[1])))
        node = node.args[0]
    tree = ParseNode(node.type, node.token, [_balanced(arg) for arg in node.args], node.origin)
    runs = itertools.groupby(reversed(steps), lambda step: (step[0], _sets_intercept(step[1])))
    for (sign, keep_apart), run in runs:
        operands = [operand for _, operand in run]
        for operand in operands if keep_apart else [_sum(operands)]:
            tree = ParseNode(sign, None, [tree, operand], operand.origin)
    return tree


class _Bounded(Evaluator):
    """Counts the terms of each product before patsy multiplies it out."""

    def __init__(self) -> None:
        super().__init__()
        self._expanded: dict[int, Any] = {}

    def _n_terms(self, tree: ParseNode) -> int:
        if tree.type in ("*", ":"):
            left, right = (len(self.eval(arg).terms) for arg in tree.args)
            return left * right + (left + right if tree.type == "*" else 0)
        if tree.type == "**" and tree.args[1].type == "NUMBER":
            size, power = len(self.eval(tree.args[0]).terms), tree.args[1].token.extra
            # Products of up to this many terms already outnumber any limit.
            order = min(int(power), MAX_COLUMNS.bit_length()) if power.isdigit() else 1
            return sum(math.comb(size, k) for k in range(1, order + 1))
        return 0

    def eval(self, tree: ParseNode, require_evalexpr: bool = True) -> Any:
        if id(tree) not in self._expanded:
            check_limit("terms or more", self._n_terms(tree), MAX_COLUMNS, _FEWER)
            expanded = self._expanded[id(tree)] = super().eval(tree, require_evalexpr)
            check_limit("terms or more", len(getattr(expanded, "terms", ())), MAX_COLUMNS, _FEWER)
        return self._expanded[id(tree)]


def expand(formula: str) -> ModelDesc:
    """The terms on each side of `formula`."""
    return _Bounded().eval(_balanced(parse_formula(formula)), require_evalexpr=False)
