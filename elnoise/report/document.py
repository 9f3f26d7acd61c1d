"""A report of tables and notes, and the objects that display as one."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from .._utils.errors import ELNoiseError, check_count, listing
from .._utils.types import Convertible
from ..data import frames
from .destination import replacing
from .formats import to_csv, to_html, to_latex, to_markdown, to_text
from .formats.cells import one_line
from .formats.grid import Grid, Printed, to_grid
from .journal import journal_grid, outlined_grid
from .renaming import Names, check_names, rename_rows
from .tables import Table, wald_frame
from .tables import facts as facts
from .verdicts import HEADING, CarriesVerdict, with_verdict

_OFFICE = (".docx", ".xlsx")
_SUFFIXES = (*_OFFICE, ".tex", ".html", ".md", ".csv", ".txt")
_MAX_DIGITS = 17  # a float holds no more


Tabular: TypeAlias = (
    "Table | pd.DataFrame | pd.Series | Convertible | Exported | ContrastResults | WaldTestResults"
)


ReportParts: TypeAlias = tuple[str, list[Table], list[str]]  # the title, the tables and the notes


def _as_frame(table: Any) -> Any:
    """A column, or a polars or Arrow table, as a frame. Counts with a gap stay whole."""
    frame = frames.as_pandas(table)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("" if frame.name is None else frame.name)
    kinds = [table.dtype] if hasattr(table, "dtype") else getattr(table, "dtypes", ())
    for j, kind in enumerate(kinds):
        if hasattr(kind, "is_integer") and kind.is_integer() and frame.dtypes.iloc[j].kind == "f":
            frame = frame.astype({frame.columns[j]: "Int64"})
    return frame


def _is_frame(item: object) -> bool:
    return isinstance(item, pd.DataFrame | pd.Series) or hasattr(item, "to_pandas")


def _with_verdict_table(tables: list[Table], verdict: str) -> list[Table]:
    """The tables under the verdict, unless their first list of facts states it."""
    stated = [own.frame["value"].tolist() for own in tables[:1] if not own.header]
    if not verdict or any(verdict in values for values in stated):
        return tables
    return [replace(facts("", {HEADING: verdict}), is_verdict=True), *tables]


def _contents(item: Any, caption: str) -> tuple[list[Table], list[str]]:
    """The tables and notes of one of the things that a report is made of."""
    if isinstance(item, Table):
        return [replace(item, caption=caption or item.caption)], []
    notes: list[str] = []
    if isinstance(item, ContrastResults | WaldTestResults):
        tables = _with_verdict_table([Table("", wald_frame(item))], getattr(item, "_verdict", ""))
    elif _is_frame(item):
        frame = item if isinstance(item, pd.DataFrame) else _as_frame(item)
        is_ours = isinstance(item, Exported)
        tables = [Table("", frame, verbatim=not is_ours)]
        tables = _with_verdict_table(tables, item._fit_verdict() if is_ours else "")
    elif isinstance(item, Exported):
        report = item._report()
        tables = [replace(own, digits=report._digits_of(own)) for own in report._tables]
        caption, notes = caption or report.title, report.notes
    else:
        raise ELNoiseError(
            f"A report's tables must be data frames, tests or reports; got {type(item).__name__}. "
            "Give a list of them, or a dict whose keys are their captions."
        )
    if tables:
        captions = filter(None, [caption, tables[0].caption])
        tables[0] = replace(tables[0], caption=". ".join(captions))
    return tables, notes


def check_digits(digits: int | None) -> int | None:
    """`digits` as a number of decimals that a float has, or None."""
    if digits is not None and check_count("digits", digits, 0) > _MAX_DIGITS:
        raise ELNoiseError(f"digits must be at most {_MAX_DIGITS}; got {digits!r}.")
    return None if digits is None else int(digits)


def _office_file(report: Printed, suffix: str) -> bytes:
    try:
        if suffix == ".docx":
            from .formats.to_docx import write
        else:
            from .formats.to_xlsx import write
    except ImportError as error:
        package = "python-docx" if suffix == ".docx" else "openpyxl"
        raise ImportError(
            f"Saving as {suffix} needs {package}: pip install {package}, or install elnoise with "
            "its extra, elnoise[office]. Word opens .html and Excel opens .csv, which need nothing."
        ) from error
    return write(report)


class Exported(CarriesVerdict):
    """Gives an object the exports of its report, which is its ``summary()``."""

    def _report(self) -> Report:
        return self.summary()  # type: ignore[attr-defined, no-any-return]

    def as_text(self) -> str:
        """Return the report as plain text.

        Returns
        -------
        str
            What ``print`` shows.

        Examples
        --------
        >>> import elnoise, pandas as pd
        >>> report = elnoise.Report("Fit", [pd.DataFrame({"rate": [0.125]}, index=["a_1"])])
        >>> print(report.as_text())
        Fit
        ===
               rate
        -----------
        a_1  0.1250
        """
        return to_text.write(self._report()._printed())

    def as_html(self) -> str:
        """Return the report as HTML.

        Returns
        -------
        str
            A fragment with ruled tables, and all text escaped.

        Examples
        --------
        >>> import elnoise, pandas as pd
        >>> report = elnoise.Report("Fit", [pd.DataFrame({"rate": [0.125]}, index=["a_1"])])
        >>> report.as_html().splitlines()[1]
        '<h4>Fit</h4>'
        """
        return to_html.write(self._report()._printed())

    def as_latex(self) -> str:
        """Return the report as LaTeX.

        Returns
        -------
        str
            A fragment that needs no package and fits the article class's margins.

        Examples
        --------
        >>> import elnoise, pandas as pd
        >>> report = elnoise.Report("Fit", [pd.DataFrame({"rate": [0.125]}, index=["a_1"])])
        >>> "0.1250" in report.as_latex()
        True
        """
        return to_latex.write(self._report()._printed())

    def as_markdown(self) -> str:
        """Return the report as Markdown.

        Returns
        -------
        str
            A heading, pipe tables and a list of notes.

        Examples
        --------
        >>> import elnoise, pandas as pd
        >>> report = elnoise.Report("Fit", [pd.DataFrame({"rate": [0.125]}, index=["a_1"])])
        >>> report.as_markdown().splitlines()[2]
        '|  | rate |'
        """
        return to_markdown.write(self._report()._printed())

    def as_csv(self) -> str:
        """Return the report as CSV.

        Returns
        -------
        str
            Numbers are unrounded unless `digits` was given, and no cell is a formula.

        Examples
        --------
        >>> import elnoise, pandas as pd
        >>> report = elnoise.Report("Fit", [pd.DataFrame({"rate": [0.125]}, index=["a_1"])])
        >>> report.as_csv().splitlines()[-1]
        'a_1,0.125'
        """
        return to_csv.write(self._report()._printed())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the report in the format that the file's suffix names.

        Word gets real tables, and Excel unrounded numbers that show as they print; those two need
        the ``office`` extra, and word elnoise's headings and symbols as a journal would. If saving
        fails, an existing file stays whole.

        Parameters
        ----------
        path : str or path
            A name that ends in .docx, .xlsx, .tex, .html, .md, .csv or .txt. Text is UTF-8.

        Examples
        --------
        >>> import elnoise, pandas as pd, tempfile
        >>> report = elnoise.Report("Fit", [pd.DataFrame({"rate": [0.125]}, index=["a_1"])])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report.save(f"{folder}/table.tex")
        """
        suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
        if suffix not in _SUFFIXES:
            raise ELNoiseError(
                f"Cannot tell the format from {str(path)!r}. Give a file name that ends in one of "
                f"{listing(_SUFFIXES)}."
            )
        if suffix in _OFFICE:
            content = _office_file(self._report()._printed(suffix), suffix)
        elif suffix == ".html":
            content = to_html.write_page(self._report()._printed()).encode()
        else:
            writers = {".tex": self.as_latex, ".md": self.as_markdown, ".csv": self.as_csv}
            content = writers.get(suffix, self.as_text)().encode()
        with replacing(path) as file:
            file.write(content)


class Displayed(Exported):
    """Gives an object the display of its report too."""

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class Report(Displayed):
    """Tables and notes that print as text, display in a notebook and save for a paper.

    Parameters
    ----------
    title : str
        The heading.
    tables : list or dict
        pandas or polars frames, Wald tests, other reports, and anything of elnoise that has a
        ``summary()``. A dict's keys are their captions.
    notes : list of str
        The notes under the tables.
    digits : int, optional
        The decimals to show; p-values get at least 3. By default 4, and more in a column of small
        numbers. A number that would round to 0 is shown to its first digit, and a column that
        fixed notation cannot hold is scientific throughout.
    names : dict, optional
        Names to show for variables, wherever they stand whole in a row label: ``"g"`` is renamed
        in ``C(g)[T.b]:x``, and so is a label or a group in ``T_g[1|1]``. A key may also be a term
        or a whole row label.

    Attributes
    ----------
    title : str
        The heading.
    tables : list of pandas.DataFrame
        The tables, with their numbers unrounded.
    notes : list of str
        The notes under the tables.

    Examples
    --------
    >>> import elnoise, pandas as pd
    >>> frame = pd.DataFrame({"estimate": [0.0312, -1.5]}, index=["age", "age:male"])
    >>> elnoise.Report("Slopes", [frame], digits=2, names={"age": "Age"})
    Slopes
    ======
              estimate
    ------------------
    Age           0.03
    Age:male     -1.50
    """

    _digits: int | None = None  # older pickles have none
    _latex_float: tuple[str, bool] = ("", False)  # `Printed.label` and `Printed.booktabs`

    def __init__(
        self,
        title: str,
        tables: Sequence[Tabular] | Mapping[str, Tabular] | Tabular,
        notes: Sequence[str] = (),
        *,
        digits: int | None = None,
        names: Names | None = None,
    ) -> None:
        self.title, self.notes = title, [notes] if isinstance(notes, str) else list(notes)
        self._digits, shown, self._tables = check_digits(digits), check_names(names), []
        if isinstance(tables, Mapping):
            items: Iterable[tuple[Any, Any]] = tables.items()
        else:
            several = tables if isinstance(tables, Iterable) and not _is_frame(tables) else [tables]
            items = [("", item) for item in several]
        for caption, item in items:
            own, remarks = _contents(item, str(caption))
            self.notes += [note for note in remarks if note not in self.notes]
            self._tables += [
                replace(table, frame=rename_rows(table.frame, shown)) if table.header else table
                for table in own
                if len(table.frame)
            ]
        self.tables = [table.frame for table in self._tables if not table.is_verdict]

    def _report(self) -> Report:
        return self

    def _digits_of(self, table: Table) -> int | None:
        return table.digits if self._digits is None else self._digits

    def _grid(self, table: Table, suffix: str) -> Grid:
        digits = self._digits_of(table)
        if table.outline:
            return outlined_grid(table)
        if suffix in _OFFICE:
            return journal_grid(table, digits, joined=suffix == ".docx")
        return to_grid(table.caption, table.frame, table.header, digits)

    def _printed(self, suffix: str = "") -> Printed:
        grids = [self._grid(table, suffix) for table in self._tables]
        notes = [one_line(note).strip() for note in self.notes]
        is_rounded = self._digits is not None
        return Printed(one_line(self.title).strip(), grids, notes, is_rounded, *self._latex_float)

    def __getstate__(self) -> dict[str, Any]:
        # Tuples, so that a pickle names no class that might move.
        tables = [tuple(vars(table).values()) for table in self._tables]
        return vars(self) | {"_tables": tables}

    def __setstate__(self, state: dict[str, Any]) -> None:
        tables = [t if isinstance(t, Table) else Table(*t) for t in state["_tables"]]
        vars(self).update(state, _tables=tables)


@with_verdict.register
def _(report: Report, verdict: str) -> Report:
    report._tables = _with_verdict_table(report._tables, verdict)
    return report
