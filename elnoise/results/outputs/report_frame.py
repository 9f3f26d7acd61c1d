"""A data frame that exports as a report does."""

from __future__ import annotations

import html
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import pandas as pd

from ...report.document import Exported, Report
from ...report.renaming import Names
from ...report.tables import Table
from ...report.verdicts import VERDICT, with_verdict


class ReportFrame(pd.DataFrame, Exported):
    """A ``pandas.DataFrame`` that also has a report's exports. Its slices keep them.

    If it comes from a fit whose verdict is not ok, it prints and saves under that verdict.

    Parameters
    ----------
    *args, **kwargs
        As for ``pandas.DataFrame``.
    title : str, optional
        The report's heading.
    notes : list of str, optional
        The notes under the table.

    Examples
    --------
    >>> import elnoise
    >>> frame = elnoise.ReportFrame({"share": [0.25, 0.4]}, index=["men", "women"], title="Smokers")
    >>> frame[frame["share"] > 0.3].summary(digits=2)
    Smokers
    =======
           share
    ------------
    women   0.40
    """

    _metadata: ClassVar[list[str]] = ["title", "notes"]  # what pandas hands on and pickles
    title: str = "Estimates"
    notes: Sequence[str] = ()
    # In a tidy frame, the columns that name the rows of the report.
    _row_labels: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self,
        *args: Any,
        title: str | None = None,
        notes: Sequence[str] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        if args and isinstance(args[0], pd.DataFrame):
            self.attrs = args[0].attrs  # they say what its rows and intervals are
        if title is not None:
            self.title = title
        if notes is not None:
            self.notes = (notes,) if isinstance(notes, str) else tuple(notes)

    @property
    def _constructor(self) -> type[Self]:
        return type(self)

    def _fit_verdict(self) -> str:
        return str(self.attrs.get(VERDICT, ""))

    def __repr__(self) -> str:
        return "\n".join(filter(None, [self._verdict_line(), super().__repr__()]))

    def _repr_html_(self) -> str | None:
        table, line = super()._repr_html_(), self._verdict_line()
        return f"<p><b>{html.escape(line)}</b></p>{table}" if table and line else table

    def _plain(self) -> pd.DataFrame:
        """A copy that is only a pandas frame."""
        frame = pd.DataFrame(self, copy=True)
        frame.attrs = self.attrs
        return frame

    def summary(self, *, digits: int | None = None, names: Names | None = None) -> Report:
        """Return the frame as a report.

        Parameters
        ----------
        digits, names
            As for `Report`.

        Returns
        -------
        Report

        Examples
        --------
        >>> import elnoise
        >>> frame = elnoise.ReportFrame({"slope": [0.25]}, index=["age"])
        >>> frame.summary(digits=1, names={"age": "Age"}).as_csv().splitlines()[-1]
        'Age,0.2'
        """
        frame = self._plain()
        if labels := [name for name in self._row_labels if name in frame]:
            frame = frame.set_index(labels, append=any(frame.index.names))
        return Report(self.title, [Table("", frame)], self.notes, digits=digits, names=names)


@with_verdict.register
def _(frame: pd.DataFrame, verdict: str) -> ReportFrame:
    ours = frame if isinstance(frame, ReportFrame) else ReportFrame(frame)
    ours.attrs = ours.attrs | ({VERDICT: verdict} if verdict else {})
    return ours
