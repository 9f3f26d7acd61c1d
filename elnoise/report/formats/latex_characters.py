"""Text in the commands of plain LaTeX, so that pdfLaTeX can set it with no package.

The default font encoding, OT1, lacks many Latin letters. Some are borrowed from T1, which every
LaTeX has, and the rest are built from a letter and its marks.
"""

import re
import unicodedata

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon phi chi psi omega"
)
_GREEK_CAPITALS = (
    "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
)
_MATHS = {
    **dict(zip(map(chr, range(0x3B1, 0x3CA)), _GREEK.split(), strict=True)),
    **dict(zip(map(chr, range(0x391, 0x3AA)), _GREEK_CAPITALS.split(), strict=True)),
    **{"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "∞": "infty", "×": "times"},
    **{"±": "pm", "→": "rightarrow", "√": "surd", "∑": "Sigma", "∆": "Delta", "∈": "in"},
}
_IN_T1 = {
    **{"Þ": "TH", "þ": "th", "Ð": "DH", "ð": "dh", "Đ": "DJ", "đ": "dj", "Ŋ": "NG", "ŋ": "ng"},
    **{"«": "guillemotleft", "»": "guillemotright", "„": "quotedblbase"},
    **{"\u2039": "guilsinglleft", "\u203a": "guilsinglright", "\u201a": "quotesinglbase"},
}
_T1 = r"{\fontencoding{T1}\selectfont%s}"
# A letter with a sign centred over or under it, and a letter with a bar through it.
_OVER = r"\leavevmode\vbox{\offinterlineskip\halign{\hfil#\hfil\cr%s\cr\noalign{\kern%s}%s\cr}}"
_UNDER = r"{\leavevmode\ooalign{%%s\crcr\hidewidth\lower1.9ex\hbox{\%s{}}\hidewidth}}"
_BARRED = r"\leavevmode\rlap{\raise%sex\hbox{-}}%s"
_CHARACTERS = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"$\\{name}$" if len(name) > 1 else name for char, name in _MATHS.items()},
    **{char: _T1 % f"\\{name}" for char, name in _IN_T1.items()},
    **{"ħ": _BARRED % (0.7, "h"), "Ħ": _BARRED % (0.7, "H")},
    **{"ŧ": _BARRED % (0, "t"), "Ŧ": _BARRED % (0.2, "T")},
    "ĸ": r"\textsc{k}",
    **dict.fromkeys("\u02bb\u02bf", "`"),  # the okina and the ayn
    **dict.fromkeys("\u02b9\u02bc\u02be\u2032", "'"),
    "\\": r"\textbackslash{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "-": "-{}",
    "−": "$-$",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
}
# Combining marks: the accents above a letter, and the others as templates.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c",
        "`'^~=u.\"rHv",
        strict=True,
    )
)
_MARKS = {
    "\u0309": _OVER % (r"\tiny?", ".1ex", "%s"),  # hook
    "\u031b": r"%s\kern-.1em\lower.2ex\hbox{'}",  # horn
    "\u0323": r"\d{%s}",
    "\u0326": r"\textcommabelow{%s}",
    "\u0327": r"\c{%s}",
    "\u0328": _T1 % r"\k{%s}",
    "\u0331": r"\b{%s}",
    **{
        mark: _UNDER % accent
        for mark, accent in zip("\u0324\u0325\u032d\u032e\u0330", '"r^u~', strict=True)
    },
}
# Characters that Unicode defines as a variant of others: the 2 of CO₂, ligatures, thin spaces.
_VARIANTS = {"<sub>": r"\textsubscript{%s}", "<super>": r"\textsuperscript{%s}"}
_VARIANTS |= dict.fromkeys(("<compat>", "<noBreak>"), "%s")
_NATIVE = 0x100  # LaTeX knows the accented letters below this, which are those of Latin-1


def _character(char: str, marks: str) -> str:
    """A character with the combining marks that follow it."""
    if char in _CHARACTERS and not marks:
        return _CHARACTERS[char]
    letter, *own = list(unicodedata.normalize("NFD", char + marks))
    kind = unicodedata.decomposition(char).partition(" ")[0]
    if kind in _VARIANTS and ord(char) >= _NATIVE:
        return _VARIANTS[kind] % escape(unicodedata.normalize("NFKD", char) + marks)
    is_other_script = not re.match("LATIN|GREEK", unicodedata.name(letter, ""))
    is_native = ord(char) < _NATIVE and not marks
    if is_native or is_other_script or set(own) - {*_ACCENTS, *_MARKS}:
        return _CHARACTERS.get(char, char) + marks
    built = _CHARACTERS.get(letter, letter)
    if letter in "ij" and set(own) & set(_ACCENTS):
        built = rf"\{letter}{{}}"  # without its dot
    for mark in own:
        if mark in _MARKS:
            built = _MARKS[mark] % built
        elif len(built) == 1 or built in (r"\i{}", r"\j{}"):
            built = rf"\{_ACCENTS[mark]}{{{built.removesuffix('{}')}}}"
        else:  # TeX's own accents sit only on a bare letter
            built = _OVER % (rf"\{_ACCENTS[mark]}{{}}", "-1.05ex", built)
    return built


def escape(text: str) -> str:
    """`text` as LaTeX that prints it. Scripts other than Latin and Greek are left as they are."""
    letters = re.findall("(.)([\u0300-\u036f]*)", unicodedata.normalize("NFC", text), re.DOTALL)
    escaped = "".join(_character(char, marks) for char, marks in letters)
    return re.sub(r"-\{\}(?!-)", "-", escaped)  # only a run of hyphens would become a dash
