"""What ``diagnostics`` returns."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from ...diagnostics.checks import Check, passed, verdict
from ...report.document import Displayed, Report, Table, facts


class Diagnostics(Displayed):
    """Checks on a fit, from ``diagnostics``.

    Attributes
    ----------
    ok : bool
        Whether no check warns or fails.
    verdict : str
        The outcome in a few words, naming any check that could not be run.
    table : pandas.DataFrame
        One row a check: ``status`` (ok, note, skipped, warn or fail), ``value``,
        ``finding``, ``remedy``.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> checks = res.diagnostics()
    >>> checks.ok, checks.table.loc["anchor rows", "status"]
    (True, 'ok')
    """

    def __init__(self, checks: Sequence[Check]) -> None:
        self.verdict, self.ok = verdict(checks), passed(checks)
        columns = ["name", "status", "value", "finding", "remedy"]
        table = pd.DataFrame(map(vars, checks), columns=columns)
        self.table = table.set_index("name").rename_axis("check")

    def summary(self) -> Report:
        """Report the checks, with the remedies as notes.

        Returns
        -------
        Report

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> res.diagnostics().summary().tables[1].loc["convergence", "finding"]
        'The fit converged to a finite maximum.'
        """
        remedies = [f"{name}: {text}" for name, text in self.table["remedy"].items() if text]
        head = facts("", {"Verdict": self.verdict})
        return Report("Diagnostics", [head, Table("", self.table[["status", "finding"]])], remedies)
