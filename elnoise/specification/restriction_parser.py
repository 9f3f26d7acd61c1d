"""Parsing linear restrictions, Rθ = q or Rθ ≥ q, from text like ``"T[1|0] <= 0.1, x = 0"``."""

import re
from collections.abc import Iterator

import numpy as np

from .._utils.errors import ConstraintError, listing
from .._utils.limits import MAX_NESTING, MAX_RESTRICTIONS
from ..data.categories import match_label
from ..data.frames import suggestion
from .spec import Layout
from .words import RATE_WORDS, check_positive_class, rate_words

STRUCTURES = ("no_noise", "symmetric", "uniform", "shared", "constant_noise")

# A `Form` is one row of the contrast matrix R, as a dict from variables to their coefficients.
# A variable is a position in `variable_names`, the constant, or a pair that stands for many cells.
Variable = int | tuple[str, int]
CONSTANT = ("constant", 0)
EVERY = "every"  # with a cell's position in one table: that cell of each label's T in turn
TABLE = "table"  # with a label's number: each cell of its T in turn
Form = dict[Variable, float]

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SYMBOL = re.compile(r"<=|>=|==|[-+*/(),=<>]")
_INDEXED = re.compile(r"(w|T|T_[^\[\]]*?)\s*\[([^\]]*)\](:?)")
_RUNS_ON = re.compile(r"\w[\w.\[]|\]:")  # at a name's last character: it is part of a longer one
_OF_GROUP = re.compile(r"(sensitivity|specificity)_|T_.+\[")
_SPACE = re.compile(r"\s*")
_RELATIONS = {"=": 0, "==": 0, ">=": 1, ">": 1, "<=": -1, "<": -1}
_MAX_CHARACTERS = 200 * MAX_RESTRICTIONS  # allows 200 characters for each restriction
_MAX_QUOTED = 200  # characters of the text that a message repeats
_MAX_SUGGESTIONS = 5000  # searching more names for a misspelling would be slow


def _names(layout: Layout) -> dict[str, Variable]:
    """Every name that a restriction can use. Where they clash, a covariate's beats a rate's."""
    per_table, names = layout.n_cells // layout.n_labels, dict[str, Variable]()
    words = [(word, "", cell) for cell, word in rate_words(layout).items()]
    for k, label in enumerate(layout.labels):
        words.append(("sensitivity", f"[{label}]", k * (layout.n_classes + 1)))
        words += [("specificity", f"[{label}]", 3 * (1 - k))] * (layout.n_classes == 2)
    for word, of_class, cell in words:
        long = f"{word} rate" if word.startswith("false") else word
        for spelling in {word, long, word.replace(" ", "_"), long.replace(" ", "_")}:
            names[spelling + of_class] = (EVERY, cell)
            for number, rater in enumerate(layout.raters):
                names[f"{spelling}_{rater}{of_class}"] = layout.n_params + number * per_table + cell
    if layout.raters:
        cells = (f"T[{value}|{true}]" for value in layout.value_names for true in layout.labels)
        names |= {name: (EVERY, position) for position, name in enumerate(cells)}
        names |= {f"T_{rater}": (TABLE, number) for number, rater in enumerate(layout.raters)}
    taken = layout.variable_names.keys() | layout.design.terms.keys()
    return {**layout.variable_names, **{n: v for n, v in names.items() if n not in taken}}


def _is_rate_word(text: str) -> bool:
    return text.replace("_", " ").startswith(RATE_WORDS)


def _scaled(form: Form, multiple: float) -> Form:
    return {variable: value * multiple for variable, value in form.items()}


def _add(form: Form, other: Form, sign: float) -> Form:
    """Add `sign` times `other` to `form` in place, and return it."""
    for variable, value in other.items():
        form[variable] = form.get(variable, 0.0) + sign * value
    return form


def _is_number(form: Form) -> bool:
    return not any(value for variable, value in form.items() if variable != CONSTANT)


class Parser:
    """A recursive-descent parser for the restrictions on one model."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.names = layout, _names(layout)
        self._lengths = sorted(set(map(len, self.names)), reverse=True)
        self.text = ""
        self._tokens: list[str | Form] = []

    def fail(self, reason: str) -> ConstraintError:
        """The error for the text being read."""
        shown = self.text if len(self.text) <= _MAX_QUOTED else self.text[:_MAX_QUOTED] + "..."
        return ConstraintError(f"Cannot read {shown!r}: {reason}")

    def _respelt(self, match: re.Match[str]) -> str:
        """Rewrite a name such as ``T[ 'a' | 1.0 ]`` as the parameter names spell it."""
        labels = []
        for part in match[2].split("|"):
            position = match_label(part.strip().strip("'\""), self.layout.values)
            if position is None:
                classes = listing(self.layout.values, 40)
                raise self.fail(f"unknown label {part.strip()!r}. The classes are {classes}.")
            labels.append(self.layout.value_names[position])
        return f"{match[1]}[{'|'.join(labels)}]{match[3]}"

    def _name_at(self, text: str, start: int) -> tuple[str, int]:
        """The longest name that starts there, perhaps in backticks, and where it ends."""
        for length in self._lengths:
            for tick in ("`", ""):
                name, end = text[start + len(tick) :][:length], start + length + 2 * len(tick)
                whole = name in self.names and text.startswith(f"{tick}{name}{tick}", start)
                if whole and len(name) == length and not _RUNS_ON.match(text, end - 1):
                    return name, end
        return "", start

    def _tokenise(self) -> Iterator[str | Form]:
        """Yield each operator as text, and each name or number as a `Form`."""
        position, window = 0, self._lengths[0] + _MAX_QUOTED
        while True:
            position = _SPACE.match(self.text, position).end()  # type: ignore[union-attr]
            rest = self.text[position : position + window]
            if not rest:
                return
            name, end = self._name_at(rest, 0)
            if not name and (indexed := _INDEXED.match(rest)):
                respelt = self._respelt(indexed)
                name, end = self._name_at(respelt + rest[indexed.end() :], 0)
                end += indexed.end() - len(respelt)
            other = _NUMBER.match(rest) or _SYMBOL.match(rest)
            if name and (not other or end > other.end()):
                is_unknown = name not in self.layout.variable_names
                if is_unknown and _is_rate_word(name) and "[" not in name:
                    check_positive_class(self.layout)
                yield {self.names[name]: 1.0}
                position += end
            elif other:
                yield {CONSTANT: float(other[0])} if other.re is _NUMBER else other[0]
                position += other.end()
            else:
                word = re.split(r"[\s=<>,+*]", rest)[0]
                hint = suggestion(word, [*list(self.names)[:_MAX_SUGGESTIONS], *STRUCTURES])
                if self.layout.n_classes > 2 and _is_rate_word(rest):
                    own = f"sensitivity[{self.layout.labels[0]}]"
                    hint = f"Alone, that word needs two classes. Name a class, as in {own!r}."
                if re.match(r"specificity\S*\[|[PN]PV|accuracy|kappa", word):
                    hint = "el_test takes it alone against a number, as in 'PPV[class] >= 0.8'."
                elif not self.layout.raters and _OF_GROUP.match(word):
                    hint = f"For each group's own rates, give the model noise_by=. {hint}".strip()
                raise self.fail(f"{word!r} is not a name in this model. {hint}")

    def _without_outer_brackets(self, tokens: list[str | Form]) -> list[str | Form]:
        """Drop brackets round whole restrictions, as in statsmodels' ``"(x = 0), (z = 0)"``."""
        opened: list[int] = []
        outer: set[int] = set()
        for position, token in enumerate(tokens):
            if token == "(":
                opened.append(position)
                if len(opened) > MAX_NESTING:
                    raise self.fail(f"the limit is {MAX_NESTING} brackets within brackets.")
            elif token == ")" and opened:
                if opened.pop() in outer:
                    outer.add(position)
            elif isinstance(token, str) and token in _RELATIONS:
                outer.update(opened)
        if opened:
            raise self.fail("a bracket is not closed.")
        for position in outer:
            neighbour = position + (-1 if tokens[position] == "(" else 1)
            if 0 <= neighbour < len(tokens) and neighbour not in outer and tokens[neighbour] != ",":
                raise self.fail("a comparison stands inside a sum or a product.")
        return [token for position, token in enumerate(tokens) if position not in outer]

    def _take(self, *symbols: str) -> str | None:
        top = self._tokens[-1] if self._tokens else None
        if isinstance(top, str) and top in symbols:
            self._tokens.pop()
            return top
        return None

    def _atom(self) -> Form:
        """Read a name, a number or a sum in brackets, with any signs before it."""
        sign = 1.0
        while symbol := self._take("+", "-"):
            sign *= 1 if symbol == "+" else -1
        if self._take("("):
            form = self._sum()
            if not self._take(")"):
                raise self.fail("a bracket is not closed.")
            return _scaled(form, sign)
        top = self._tokens.pop() if self._tokens else ""
        if isinstance(top, str):
            raise self.fail("a name or a number is missing. Write it like 'T[1|0] = 0.05'.")
        return _scaled(top, sign)

    def _product(self) -> Form:
        form = self._atom()
        while symbol := self._take("*", "/"):
            other = self._atom()
            if symbol == "*" and _is_number(form):
                form, other = other, form
            number = other.get(CONSTANT, 0.0)
            if not _is_number(other) or (symbol == "/" and number == 0):
                raise self.fail("it must be linear: multiply or divide only by nonzero numbers.")
            form = _scaled(form, number if symbol == "*" else 1 / number)
        return form

    def _sum(self) -> Form:
        form = self._product()
        while sign := self._take("+", "-"):
            _add(form, self._product(), 1 if sign == "+" else -1)
        return form

    def _comparisons(self) -> Iterator[tuple[Form, bool]]:
        """Yield Rθ − q for each comparison, and whether it is an equality. A bare sum equals 0."""
        while True:
            left, compared = self._sum(), False
            while relation := self._take(*_RELATIONS):
                right, compared = self._sum(), True
                direction = _RELATIONS[relation]
                yield _scaled(_add(left, right, -1), direction or 1), not direction
                left = right
            if not compared:
                yield left, True
            if not self._tokens:
                return
            if not self._take(","):
                raise self.fail("an operator is missing or misplaced. Write products with '*'.")

    def _expanded(self, form: Form, is_equality: bool) -> Iterator[Form]:
        """The restriction once for each label, or for each cell, that it stands for."""
        first, per_table = self.layout.n_params, self.layout.n_cells // self.layout.n_labels
        kinds = {key[0] if isinstance(key, tuple) else "" for key, value in form.items() if value}
        if TABLE in kinds:
            if kinds != {TABLE} or sum(form.values()) != 0 or not is_equality:
                raise self.fail("a label's whole T can only equal another's, as in 'T_a = T_b'.")
            tables = {
                key[1]: value for key, value in form.items() if isinstance(key, tuple) and value
            }
            for cell in np.flatnonzero(self.layout.by_label(self.layout.is_error)[0]).tolist():
                yield {first + r * per_table + cell: value for r, value in tables.items()}
            return
        for number in range(self.layout.n_labels if EVERY in kinds else 1):
            own: Form = {}
            for key, value in form.items():
                if isinstance(key, tuple) and key[0] == EVERY:
                    key = first + number * per_table + key[1]
                _add(own, {key: value}, 1)
            yield own

    def restrictions(self, text: str) -> Iterator[tuple[Form, bool]]:
        """Each restriction as Rθ − q, and whether that is zero or only at least zero."""
        self.text = text
        if len(text) > _MAX_CHARACTERS:
            raise self.fail(f"the limit is {MAX_RESTRICTIONS:,} restrictions. Give a matrix for T.")
        self._tokens = self._without_outer_brackets(list(self._tokenise()))[::-1]
        for form, is_equality in self._comparisons():
            if _is_number(form) or not np.isfinite(list(form.values())).all():
                raise ConstraintError(f"{text!r} must name a parameter, and use finite numbers.")
            for own in self._expanded(form, is_equality):
                if not _is_number(own):  # 'T[1|0] = T_a[1|0]' says nothing about a itself
                    yield own, is_equality
