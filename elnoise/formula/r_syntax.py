"""Formula text: R's habits turned into what patsy parses, and columns into safe identifiers."""

import ast
import keyword
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from .._utils.errors import DataError, ELNoiseError
from .._utils.limits import MAX_FORMULA, MAX_LABELS, MAX_NESTING, check_limit
from ..data.frames import suggestion
from .expressions import INSTEAD, advice
from .terms import expand

_TOKEN = re.compile(
    r"""Q\(\s*(?P<q>'[^']*'|"[^"]*")\s*\)
      | `(?P<tick>[^`]*)`
      | [bBrR]?'(?:[^'\\]|\\.)*' | [bBrR]?"(?:[^"\\]|\\.)*"
      | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?
      | (?P<name>[^\W\d][\w.]*)
      | (?<=[)\]`])\.[^\W\d][\w.]*
      | (?P<r_operator>%in%|!(?!=)|\$)
      | (?P<dot>\.)
      | (?P<power>\^|\*\*)
      | .""",
    re.VERBOSE | re.DOTALL,
)
_AHEAD = re.compile(r"\s*(..?)", re.DOTALL)
_ALIAS = re.compile(r"_col\d+_")


@dataclass
class Translation:
    """A parsed formula. Factors' code names each column by an alias such as ``_col0_``."""

    columns: dict[str, Any] = field(default_factory=dict)  # alias -> column
    spellings: dict[str, str] = field(default_factory=dict)  # alias -> how the user wrote it
    aliases: dict[Any, str] = field(default_factory=dict)  # column -> alias
    responses: list[str] = field(default_factory=list)
    terms: list[tuple[str, ...]] = field(default_factory=list)
    offsets: list[str] = field(default_factory=list)
    bare: list[str] = field(default_factory=list)  # names that are not columns, removed ones too
    written: dict[str, str] = field(default_factory=dict)  # a factor's code -> before `recode`

    def alias(self, name: Any, spelling: str) -> str:
        """The identifier that stands for a column."""
        if name not in self.aliases:
            alias = self.aliases[name] = f"_col{len(self.columns)}_"
            self.columns[alias], self.spellings[alias] = name, spelling
        return self.aliases[name]

    def recode(self, codes: dict[str, str]) -> None:
        """Replace the code of factors, which keep their names."""
        self.written |= {new: old for old, new in codes.items()}
        self.responses = [codes[code] for code in self.responses]
        self.offsets = [codes[code] for code in self.offsets]
        self.terms = [tuple(codes[code] for code in term) for term in self.terms]

    def display(self, code: str) -> str:
        """A factor's name, in the user's words."""
        code = self.written.get(code, code)
        if code in self.spellings:
            return self.spellings[code].strip("`")
        return _ALIAS.sub(lambda match: self.spellings.get(match[0], match[0]), code)


def aliases_in(code: str) -> list[str]:
    """The aliases that a factor's code reads."""
    return list(dict.fromkeys(_ALIAS.findall(code)))


def names_in(code: str) -> dict[str, bool]:
    """The other names that a factor's code reads, and whether each is called."""
    if _ALIAS.fullmatch(code):
        return {}
    tree = ast.parse(code, mode="eval")
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    local = {node.id for node in names if isinstance(node.ctx, ast.Store)}
    local |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return {n.id: id(n) in called for n in names if n.id not in local and not _ALIAS.match(n.id)}


def _identifier(word: str, rest: str, names: dict[str, Any], out: Translation) -> str:
    """A bare word: a column (R allows dots in its name), a column's method, or something else."""
    is_call = rest.startswith("(")
    if is_call and word == "as.factor":
        return "factor"
    if is_call and "." in word and word in INSTEAD:
        raise advice(word)
    if rest.startswith("=") and not rest.startswith("=="):
        return word
    parts = word.split(".")
    for length in range(len(parts) - is_call, 0, -1):
        head = ".".join(parts[:length])
        if head in names and not (head in ("np", "pd") and len(parts) > length):
            return ".".join([out.alias(names[head], head), *parts[length:]])
    return word


def _rewrite(text: str, columns: Collection[Any], skip: Collection[Any], out: Translation) -> str:
    names = {str(name): name for name in columns}
    pieces: list[str] = []
    in_call: list[bool] = []  # for each open bracket: is it Python code, not formula grouping?
    opened: list[int] = []
    taken, group = set(skip), ""  # the formula group that has just closed
    left, dotted = "~" in text, False
    for token in _TOKEN.finditer(text):
        word = token[0]
        previous = next((piece for piece in reversed(pieces) if piece.strip()), "")
        if token["q"] is not None or token["tick"] is not None:
            name = token["tick"] if token["q"] is None else token["q"][1:-1]
            if name not in names:
                raise DataError(f"The data have no column {name!r}. {suggestion(name, columns)}")
            word = out.alias(names[name], word)
        elif token["name"]:
            ahead = _AHEAD.match(text, token.end())
            after = ahead[1] if ahead else ""
            word = _identifier(word, after, names, out)
            if previous in ("-", "+", "(") and not any(in_call) and not after.startswith("("):
                plain_name = word.isidentifier() and not keyword.iskeyword(word)
                if plain_name and word not in out.columns:
                    out.bare.append(word)
        elif token["r_operator"]:
            raise advice(word)
        elif token["dot"] and not any(in_call):
            rest = [name for name in columns if name not in taken]
            if not rest:
                raise DataError("'.' stands for the other columns, but the data have none.")
            word = group = f"({' + '.join(out.alias(name, f'`{name}`') for name in rest)})"
            dotted = True
        elif token["power"]:
            if not any(in_call) and (not previous.endswith(")") or len(aliases_in(group)) < 2):
                raise DataError(
                    f"In a formula, {word!r} crosses terms and is not a power, so 'x{word}2' "
                    "would mean plain x. For a power, write I(x**2)."
                )
            word = "**"
        elif word == "|" and not any(in_call) and "~" in pieces:
            raise DataError(
                "Random effects such as (1|g) are not supported. Use C(g) for fixed effects, or "
                "fit(cov_type='cluster', cov_kwds={'groups': 'g'}); for 'or', write I(a | b)."
            )
        elif word == "-" and left and not dotted and not any(in_call):
            raise DataError(
                "Left of '~', '+' lists several labels and '-' does not subtract. For "
                "arithmetic, write I(a - b)."
            )
        elif word in "([{":
            check_limit("brackets within brackets", len(in_call) + 1, MAX_NESTING, "Use fewer.")
            in_call.append(bool(re.search(r"[\w)\]]$", previous)) or word != "(")
            opened.append(len(pieces))
        elif word in ")]}" and in_call:
            start = opened.pop()
            group = "" if in_call.pop() else "".join(pieces[start:])
        elif word == "~" and not in_call:
            taken |= {out.columns[alias] for alias in aliases_in("".join(pieces))}
            left = False
        pieces.append(" " if word.isspace() else word)
    return "".join(pieces)


def _is_offset(code: str) -> bool:
    """Whether a factor is ``offset(...)``. Inside another call it would silently get a slope."""
    if "offset" not in code:
        return False
    tree = ast.parse(code, mode="eval").body
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call)]
    offsets = [call for call in calls if getattr(call.func, "id", None) == "offset"]
    if offsets and offsets != [tree]:
        raise DataError("offset() must enclose its whole term, as in offset(2 * np.log(z)).")
    return bool(offsets)


def translate(
    formula: str, columns: Collection[Any], skip: Collection[Any], with_response: bool
) -> Translation:
    """Parse `formula`. A '.' stands for all `columns` but the response and `skip`."""
    example = "'noisy ~ x1 + x2'" if with_response else "'~ z'"
    if not isinstance(formula, str):
        raise DataError(f"A formula must be a string such as {example}; got {formula!r}.")
    check_limit("characters of formula", len(formula), MAX_FORMULA, "Write 'y ~ .' for short.")
    out = Translation()
    text = _rewrite(formula, columns, skip, out)
    try:
        parsed = expand(text)
        for term in parsed.lhs_termlist + parsed.rhs_termlist:
            for factor in term.factors:
                names_in(factor.code)
    except ELNoiseError:
        raise
    except (RecursionError, MemoryError):  # Python's parser raises either on a long chain
        raise DataError(
            "The formula chains too many operations to be read. Compute the long term as a column."
        ) from None
    except Exception as error:  # patsy's tokeniser raises several kinds, assertions among them
        reason = out.display(str(getattr(error, "message", getattr(error, "msg", error))))
        raise DataError(
            f"The formula {formula!r} cannot be read: {reason}. It should look like {example}; "
            "put a column name that has spaces or symbols between backticks."
        ) from None
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    if bool(left) != with_response or any(len(term) != 1 for term in left):
        need = "a response, or several joined by '+'," if with_response else "nothing"
        raise DataError(f"The formula {formula!r} must have {need} left of '~', as in {example}.")
    check_limit("labels for a row", len(left), MAX_LABELS, "Leave out the labels that say least.")
    if set(left) & set(right):
        raise DataError(f"The response is on both sides of {formula!r}. Remove it on the right.")
    out.responses = [code for (code,) in left]
    for term in left + right:
        if not any(map(_is_offset, term)):
            continue
        if len(term) > 1 or term in left or not with_response:
            raise DataError(
                "offset() must be a term of its own, on the right of the main formula, as in "
                "'noisy ~ x + offset(z)'. For a product, write offset(a * b)."
            )
        out.offsets.append(term[0])
    out.terms = [term for term in right if not any(map(_is_offset, term))]
    return out
