"""The results of a fit."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

from statsmodels.base.wrapper import ResultsWrapper

from ..design.inputs import Inputs
from ..report.document import Displayed, Report
from ..report.summaries import fit_summary
from ..saving.files import File, Saved, restore
from .figures import Plotted
from .rows import Predicted

__all__ = ["ELNoisyLogitResults"]


class ELNoisyLogitResults(Saved, Displayed, Plotted, Predicted, ResultsWrapper):
    """A fitted logit for noisy labels, from `ELNoisyLogit.fit`.

    The names that it shares with statsmodels' results mean the same, so it can stand in
    ``summary_col`` and stargazer tables. Everything is labelled by the data's own classes.

    Attributes
    ----------
    model : ELNoisyLogit
        The model that was fitted.
    """

    _kind = "results"
    # stargazer recognises a ResultsWrapper. This one is labelled already, and wraps nothing.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def summary(self, alpha: float = 0.05) -> Report:
        """Report the fit, the coefficients, the noise rates and the class proportions.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        Report
        """
        params = self._tables.params(alpha).assign(z=self.tvalues, pvalue=self.pvalues)
        return fit_summary(self._tables, params, self._outcome.checks, (self.aic, self.bic), alpha)

    def remove_data(self) -> None:
        """Drop every training row, keeping the summary, the diagnostics and predictions.

        The model object that was fitted, and its other results, keep their rows.
        """
        if self.model._inputs.rows is not None:
            self.summary_frame("transition")  # the intervals of rates on a bound need the rows
            self.diagnostics()
        self.model = type(self.model)._from_inputs(Inputs(self._spec, None))
        tilt = self._outcome.tilt
        self._outcome = replace(
            self._outcome, groups=None, tilt=None if tilt is None else tilt[:0].copy()
        )
        self._solved = None

    def save(self, fname: File, remove_data: bool = False) -> None:
        """Save the results. If saving fails, an existing file stays whole.

        Parameters
        ----------
        fname : path or binary file
            Where to write. Read it with `load` or `elnoise.load`.
        remove_data : bool
            Save no training row. This object keeps them.
        """
        saved = copy.copy(self)
        if remove_data:
            saved.remove_data()
        Saved.save(saved, fname)

    def __copy__(self) -> ELNoisyLogitResults:
        twin = super().__copy__()
        twin.__dict__.pop("_tables", None)  # it refers back to the original
        return twin

    def _state(self) -> dict[str, Any]:
        return {
            "model": self.model._state(),
            "outcome": self._outcome,
            "bound_intervals": self._bound_intervals,
            "slow_checks": self._slow_checks,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> ELNoisyLogitResults:
        results = cls(restore("model", state["model"]), state["outcome"])
        results._bound_intervals = state["bound_intervals"]
        results._slow_checks = state["slow_checks"]
        return results
