"""A captioned table, and statsmodels' headings for a table of estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.errors import ELNoiseError
from ..inference.intervals import as_odds_ratios
from ..inference.uncertainty import USUAL_ALPHA

ODDS_RATIO = "Odds ratio"


@dataclass(frozen=True)
class Table:
    """A captioned frame. Without a header it is a list of facts: names and one column of values."""

    caption: str
    frame: pd.DataFrame
    header: bool = True
    verbatim: bool = False  # the user's own frame, whose headings no format rewrites
    # For a table whose cells are text already: each row's section, and its depth of indentation.
    outline: tuple[tuple[int, int], ...] = ()
    is_verdict: bool = False  # it is printed, but `Report.tables` keeps its order without it
    digits: int | None = None  # those of the report that it was taken from


class Row(NamedTuple):
    """A row of a table whose cells are text already. They are keyed by their column."""

    label: str
    cells: dict[str, str]
    depth: int = 0


def rows_table(sections: Sequence[Sequence[Row]], headings: Mapping[str, str]) -> Table:
    """Sections of rows as a table. Each column has its key, and then its heading, above it."""
    rows = [row for section in sections for row in section]
    cells = [[row.cells.get(key, "") for key in headings] for row in rows]
    frame = pd.DataFrame(cells, [row.label for row in rows], pd.Index(list(headings.items())))
    outline = tuple((number, row.depth) for number, own in enumerate(sections) for row in own)
    return Table("", frame, outline=outline)


def facts(caption: str, items: dict[str, Any]) -> Table:
    """A list of named facts."""
    return Table(caption, pd.Series(items, dtype=object).to_frame("value"), header=False)


def checked_ratio(ratio: str | None, fit: str = "this fit") -> str:
    """What exp(coefficient) is called, such as "Odds ratio", or an error if it has no meaning."""
    if ratio is None:
        raise ELNoiseError(
            f"exponentiate=True needs the logit or the log link, and {fit} has neither, so exp of "
            "its coefficients is no ratio. Show them as they are."
        )
    return ratio


def coefficient_name(ratio: str | None, word: str = "Coefficients") -> str:
    """`word` with the scale of the coefficients, if they are log odds."""
    return f"{word} (log odds)" if ratio == ODDS_RATIO else word


def plural(name: str) -> str:
    """The name of several estimates, such as "Odds ratios" or "Ratios of means"."""
    return name.replace(" of ", "s of ") if " of " in name else f"{name}s"


def headed(frame: pd.DataFrame, alpha: float, df: int | None = None) -> pd.DataFrame:
    """A table of estimates under statsmodels' headings; its statistics are t given `df`."""
    statistic = "z" if df is None else "t"
    names = {"std_err": "std err", "z": statistic, "pvalue": f"P>|{statistic}|"}
    names |= {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]"}
    order = [c for c in ("estimate", "std_err", "z", "pvalue", "lower", "upper") if c in frame]
    return frame[order + [c for c in frame if c not in order]].rename(columns=names)


def coefficient_frame(
    frame: pd.DataFrame, ratio: str | None, alpha: float, df: int | None
) -> pd.DataFrame:
    """Coefficients under their headings or, given the name of a `ratio`, their exponentials."""
    if ratio is None:
        return headed(frame, alpha, df)
    ratios = as_odds_ratios(frame).drop(columns="std_err", errors="ignore")
    return headed(ratios, alpha, df).rename(columns={"estimate": ratio.lower()})


def wald_frame(test: Any) -> pd.DataFrame:
    """A row for each hypothesis of statsmodels' ``ContrastResults`` or ``WaldTestResults``."""
    if hasattr(test, "table"):
        return test.table.rename(columns={"df_constraint": "df"})
    if test.effect is not None:
        columns = {"estimate": test.effect, "std_err": test.sd, "z": test.statistic}
        frame = pd.DataFrame({name: np.ravel(own) for name, own in columns.items()}, test.c_names)
        frame["pvalue"], frame[["lower", "upper"]] = np.ravel(test.pvalue), test.conf_int()
        return headed(frame, USUAL_ALPHA, test.df_denom if test.distribution == "t" else None)
    df = [test.df_num, test.df_denom] if test.distribution == "F" else [test.df_denom]
    row = [test.statistic, ", ".join(f"{n:g}" for n in df), test.pvalue]
    columns = dict(zip(["statistic", "df", "pvalue"], map(np.ravel, row), strict=True))
    return pd.DataFrame(columns, [test.distribution])


def trimmed(
    frame: pd.DataFrame, most: int, full: bool, what: str, whole: str
) -> tuple[pd.DataFrame, list[str]]:
    """The first `most` rows unless `full`, and a note that points to `whole` if any are cut."""
    if full or len(frame) <= most:
        return frame, []
    count = f"{most} of the {len(frame):,} {what} are shown."
    return frame.iloc[:most], [f"{count} For all use {whole} or summary(full=True)."]
