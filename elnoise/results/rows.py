"""The results' predictions, and what follows from them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, check_choice
from ..core.arrays import Array
from ..core.parallel import one_thread
from ..design import frames
from ..design.levels import label_codes
from ..design.predictor import new_design, new_frame
from ..inference import labels, margins, predictions
from ..inference.averages import Distribution
from .base import Estimated
from .outputs import ClassDistribution, MarginalEffects, Prediction


class Predicted(Estimated):
    """Methods that apply the fit to rows."""

    def _designs(self, data: Any, with_noise: bool) -> tuple[pd.Index, Array, Array | None]:
        """The index, the design and the noise formula's design of new or training rows."""
        if data is None:
            return self._rows.index, self._rows.design, self._rows.noise_design
        frame, noise = new_frame(self._layout, data), self._layout.noise_design
        z = new_design(noise, frame) if noise is not None and with_noise else None
        return frame.index, new_design(self._layout.design, frame), z

    def _by_class(self, values: Array, index: pd.Index, name: str = "true") -> pd.DataFrame:
        return pd.DataFrame(values.T, index=index, columns=self._layout.class_index(name))

    def _predict(self, data: Any, which: str) -> tuple[pd.DataFrame, Array, Array | None]:
        check_choice("which", which, ("true", "observed", "linear"))
        index, design, z = self._designs(data, which == "observed")
        values = predictions.predicted(self._predictor, design, z, which)
        return (
            self._by_class(values, index, "observed" if which == "observed" else "true"),
            design,
            z,
        )

    def predict(self, data: Any = None, which: str = "true") -> pd.DataFrame:
        """Predict for each class.

        Parameters
        ----------
        data : data frame, dict, Series or array, optional
            New rows; by default those of the fit. An array suits only a model made from arrays.
        which : {"true", "observed", "linear"}
            Probabilities of the true class, probabilities of the observed label, or log odds
            against the reference class.

        Returns
        -------
        pandas.DataFrame
            Rows × classes, under the rows' own index; NaN where a covariate is missing.
        """
        return self._predict(data, which)[0]

    def get_prediction(self, data: Any = None, which: str = "true") -> Prediction:
        """Predict, with standard errors and intervals.

        Parameters
        ----------
        data, which
            As for `predict`.

        Returns
        -------
        Prediction
        """
        frame, design, z = self._predict(data, which)
        errors = predictions.prediction_errors(
            self._predictor, self._estimates.cov, design, z, which
        )
        return Prediction(frame, errors.T, which != "linear")

    def predict_transition(self, data: Any = None) -> pd.DataFrame:
        """Compute the noise rates of chosen rows.

        Parameters
        ----------
        data : data frame, dict or Series, optional
            Rows with the noise formula's columns; by default those of the fit.

        Returns
        -------
        pandas.DataFrame
            One row for each input row, and a column ``T[observed|true]`` for each cell.
        """
        recipe = self._layout.noise_design
        if data is None:
            index, z = self._rows.index, self._rows.noise_design
        else:
            frame = new_frame(self._layout, data)
            index, z = frame.index, None if recipe is None else new_design(recipe, frame)
        names = self._layout.cell_names()
        rates = self._predictor.rates(z).reshape(len(names), -1).T
        return pd.DataFrame(rates + np.zeros((len(index), 1)), index=index, columns=names)

    def posterior(self, data: Any = None, observed: Any = None) -> pd.DataFrame:
        """Compute P(true class | covariates, observed label).

        Parameters
        ----------
        data : data frame, dict, Series or array, optional
            New rows; by default those of the fit, where a validated row is certain.
        observed : str or array_like, optional
            The new rows' labels; by default the column named as the response.

        Returns
        -------
        pandas.DataFrame
            Rows × classes.
        """
        if data is None:
            if observed is not None:
                raise DataError("observed= gives the labels of new rows, so it needs data=.")
            values = labels.row_posterior(self._predictor, self._rows)
            return self._by_class(values, self._rows.index)
        index, design, z = self._designs(data, True)
        source = frames.select(new_frame(self._layout, data))
        if observed is None and self._spec.response not in source.frame:
            raise DataError(f"The rows have no column {self._spec.response!r}. Pass observed=.")
        given = source.values(self._spec.response if observed is None else observed, "observed")
        codes = label_codes(given, self._layout.classes, "observed=")
        return self._by_class(self._predictor.posterior(design, z, codes), index)

    def label_issues(self, include_validated: bool = False) -> pd.DataFrame:
        """Rank the rows by the chance that their label is wrong.

        Parameters
        ----------
        include_validated : bool
            Also list the rows whose true class is known, with a column that marks them.

        Returns
        -------
        pandas.DataFrame
            Under the data's index: ``observed``, ``likely_true``, ``error_probability``, and
            ``expected_errors``, the number expected in the list down to that row.
        """
        return labels.label_issues(self._predictor, self._rows, include_validated)

    @one_thread
    def get_margeff(self, at: str = "overall", *, dummy: bool = False) -> MarginalEffects:
        """Compute each variable's effect on the probabilities of the true classes.

        A numeric variable's effect is a derivative through all the terms that use it. A level's
        is the change from the first level.

        Parameters
        ----------
        at : {"overall", "mean"}
            Average the effect over the rows, or take it at the mean of the design.
        dummy : bool
            Treat a numeric variable that holds only 0 and 1 as a change from 0 to 1.

        Returns
        -------
        MarginalEffects
            With ``at="overall"`` the standard errors include the sampling of the covariates.
        """
        check_choice("at", at, ("overall", "mean"))
        frame = margins.marginal_effects(self._averages, self._rows, self._spec.constant, at, dummy)
        layout = self._layout
        target = (
            f"P(true = {layout.labels[layout.others[0]]})"
            if layout.n_classes == 2
            else "P(true class)"
        )
        where = "averaged over the rows" if at == "overall" else "at the mean"
        return MarginalEffects(frame, f"Marginal effects on {target}, {where}")

    def class_distribution(self, covariate: Any) -> ClassDistribution:
        """Estimate a covariate's distribution within each true class.

        Parameters
        ----------
        covariate : str or array_like
            A numeric column of the data or of the design, or one value for each row. It should be
            in the model: otherwise the result assumes that it says nothing more about the class.

        Returns
        -------
        ClassDistribution
        """
        values = self.model._covariate(covariate)
        found = Distribution(self._averages, values, self._class_masses())
        name = covariate if isinstance(covariate, str) else getattr(covariate, "name", None)
        return ClassDistribution(found, str(name or "the values"), self._layout.class_index("true"))
