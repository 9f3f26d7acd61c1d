"""What ``get_prediction`` returns."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..._utils.linalg import Array
from ...engine.families.links import Link
from ...inference import intervals
from ...report.verdicts import CarriesVerdict


class Prediction(CarriesVerdict):
    """Predictions with their uncertainty, from ``get_prediction``.

    Attributes
    ----------
    predicted, se : pandas.DataFrame or pandas.Series
        The predictions and their standard errors: rows × classes, or a Series for a single mean.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.get_prediction({"x1": 1, "x2": 1, "x3": 0}).predicted[1].round(2).tolist()
    [0.71]
    """

    _df: int | None = None
    _link: Link | None = None  # on whose scale the intervals are symmetric

    def __init__(
        self,
        predicted: pd.DataFrame | pd.Series,
        se: Array,
        is_probability: bool,
        df: int | None = None,
        link: Link | None = None,
    ) -> None:
        self.predicted, self.se = predicted, type(predicted)(se, *predicted.axes)
        self._is_probability, self._df, self._link = is_probability, df, link

    def __setstate__(self, state: dict[str, object]) -> None:
        if "_columns" in state:  # format 1 pickled the function that makes the intervals
            state["_is_probability"] = state.pop("_columns") is intervals.probability
        vars(self).update(state)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions with intervals, which stay in [0, 1] for probabilities.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            One row for each input row. The columns have two levels: ``estimate``, ``std_err``,
            ``lower`` and ``upper``, then the class, if there are classes.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> frame = res.get_prediction({"x1": 1, "x2": 1, "x3": 0}).summary_frame()
        >>> frame.xs(1, axis=1, level=1).round(2)
           estimate  std_err  lower  upper
        0      0.71     0.04   0.63   0.78
        """
        value, error = self.predicted.to_numpy(), self.se.to_numpy()
        interval = intervals.probability if self._is_probability else intervals.wald
        columns = interval(value, error, alpha, self._df)
        if self._link is not None:
            link = self._link.in_statsmodels
            linear = intervals.wald(link(value), error * link.deriv(value), alpha, self._df)[2:]
            columns = value, error, *np.sort(self._link.inverse(np.array(linear))[0], axis=0)
        parts = (type(self.predicted)(values, *self.predicted.axes) for values in columns)
        return pd.concat(parts, axis=1, keys=intervals.COLUMNS)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Compute intervals for the predictions.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            The ``lower`` and ``upper`` parts of `summary_frame`.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
        >>> limits = res.get_prediction({"x1": 1, "x2": 1, "x3": 0}).conf_int()
        >>> limits.xs(1, axis=1, level=1).round(2)
           lower  upper
        0   0.63   0.78
        """
        return self.summary_frame(alpha)[["lower", "upper"]]
