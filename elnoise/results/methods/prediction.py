"""The results' predictions, posterior probabilities, label issues and marginal effects."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.errors import DataError, ELNoiseError, check_choice, listing
from ..._utils.linalg import Array
from ..._utils.parallel import one_thread
from ..._utils.types import Data, NewData, PerRow
from ...data import frames
from ...data.categories import label_codes
from ...postestimation import margins, predictions
from ...postestimation.label_issues import issues_table
from ...postestimation.subgroups import Subgroups
from ...specification.new_data import logit_design, new_design, new_frame
from ..base import BaseResults
from ..logit_state import LogitState
from ..outputs.effects import MarginalEffects
from ..outputs.prediction import Prediction


def _designs(
    self: LogitState, data: NewData | None, with_noise: bool
) -> tuple[pd.Index, Array, Array | None]:
    """The index, the design and the noise formula's design of new or training rows."""
    if data is None:
        return self._rows.index, self._rows.design, self._rows.noise_design
    frame, noise = new_frame(self._layout, data), self._layout.noise_design
    z = new_design(noise, frame) if noise is not None and with_noise else None
    return frame.index, logit_design(self._layout, frame), z


def _by_class(
    self: LogitState, values: Array, index: pd.Index, which: str = "true"
) -> pd.DataFrame:
    layout = self._layout
    columns = layout.answer_index() if which == "observed" else layout.class_index("true")
    return pd.DataFrame(values.T, index=index, columns=columns)


def _predict(
    self: LogitState, data: NewData | None, exog: NewData | None, which: str
) -> tuple[pd.DataFrame, Array, Array | None]:
    """The predictions, and the two designs that their standard errors need."""
    if data is not None and exog is not None:
        raise ELNoiseError("exog= is statsmodels' name for data=. Give only one of them.")
    data = exog if data is None else data
    check_choice("which", which, ("true", "observed", "linear"))
    index, design, z = _designs(self, data, which == "observed")
    values = predictions.predicted(self._predictor, design, z, which)
    return _by_class(self, values, index, which), design, z


def predict(
    self: LogitState,
    data: NewData | None = None,
    which: str = "true",
    *,
    exog: NewData | None = None,
) -> pd.DataFrame:
    """Predict for each class.

    Parameters
    ----------
    data : data frame, dict, Series or array, optional
        New rows; by default those of the fit. An array suits only a model made from arrays.
    which : {"true", "observed", "linear"}
        Probabilities of the true class, probabilities of the observed label, or log odds
        against the reference class.
    exog : optional
        statsmodels' name for `data`.

    Returns
    -------
    pandas.DataFrame
        Rows × classes, under the rows' own index; NaN where a covariate is missing.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.predict({"x1": [0, 2], "x2": [1, 1], "x3": [0, 0]})[1].round(2).tolist()
    [0.3, 0.93]
    """
    return _predict(self, data, exog, which)[0]


def get_prediction(
    self: LogitState,
    data: NewData | None = None,
    which: str = "true",
    *,
    exog: NewData | None = None,
) -> Prediction:
    """Predict, with standard errors and intervals.

    Parameters
    ----------
    data, which, exog
        As for `predict`.

    Returns
    -------
    Prediction

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.get_prediction({"x1": 1, "x2": 1, "x3": 0}).se[1].round(2).tolist()
    [0.04]
    """
    frame, design, z = _predict(self, data, exog, which)
    size = self._layout.n_params if which == "observed" else self._layout.n_coef
    cov = self._uncertainty.of_estimates(self._quantities.jacobian[:size])
    errors = predictions.prediction_errors(self._predictor, cov, design, z, which)
    return Prediction(frame, errors.T, which != "linear", self._df)


def predict_transition(self: LogitState, data: NewData | None = None) -> pd.DataFrame:
    """Compute the noise rates of chosen rows.

    Parameters
    ----------
    data : data frame, dict or Series, optional
        Rows with the noise formula's columns; by default those of the fit.

    Returns
    -------
    pandas.DataFrame
        One row for each input row, and a column ``T[observed|true]`` for each cell.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.predict_transition().head(2).round(2)
       T[0|0]  T[0|1]  T[1|0]  T[1|1]
    0    0.88    0.09    0.12    0.91
    1    0.88    0.09    0.12    0.91
    """
    design_info = self._layout.noise_design
    if data is None:
        index, z = self._rows.index, self._rows.noise_design
    else:
        frame = new_frame(self._layout, data)
        index, z = frame.index, None if design_info is None else new_design(design_info, frame)
    names = self._layout.cell_names()
    rates = self._predictor.rates(z).reshape(len(names), -1).T
    return pd.DataFrame(rates + np.zeros((len(index), 1)), index=index, columns=names)


def posterior(
    self: LogitState, data: NewData | None = None, observed: PerRow | Data | None = None
) -> pd.DataFrame:
    """Compute P(true class | covariates, observed labels): with several, their consensus.

    Parameters
    ----------
    data : data frame, dict, Series or array, optional
        New rows; by default those of the fit, where a validated row is certain.
    observed : str, array_like or data frame, optional
        The new rows' labels; by default the columns named as the response. Several labels
        come as a frame, which may lack some of them.

    Returns
    -------
    pandas.DataFrame
        Rows × classes.

    Notes
    -----
    After ``fit()`` several labels are taken to err independently. Real crowds do not, so these
    probabilities are too sure, unless 20 rows or more are validated: they are then calibrated.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.posterior({"x1": 1, "x2": 1, "x3": 0, "noisy": 0})[1].round(2).tolist()
    [0.21]
    """
    if data is None:
        if observed is not None:
            raise DataError("observed= gives the labels of new rows, so it needs data=.")
        return _by_class(self, self._posterior(), self._rows.index)
    index, design, z = _designs(self, data, True)
    ratings = _new_labels(self, new_frame(self._layout, data), observed)
    return _by_class(self, self._new_posterior(design, z, ratings), index)


def _new_labels(self: LogitState, frame: pd.DataFrame, observed: PerRow | Data | None) -> Array:
    """Rows × labels of new rows' classes, −1 where missing."""
    source, raters, classes = frames.select(frame), self._layout.raters, self._layout.values
    if self._layout.labels_per_row == 1:
        if observed is None and self._spec.response not in frame:
            raise DataError(f"The rows have no column {self._spec.response!r}. Pass observed=.")
        given = source.values(self._spec.response if observed is None else observed, "observed")
        codes, noise_by = label_codes(given, classes, "observed=")[:, None], self._layout.noise_by
        if noise_by is None:
            return codes
        groups = frames.column(frame, noise_by)
        try:
            group = label_codes(groups, raters, noise_by)
        except DataError:
            raise DataError(
                f"The column {noise_by!r} has a group that the fit has no rates for. Its groups "
                f"are {listing(raters)}. For P(true class) from the covariates alone, use predict."
            ) from None
        return np.where(group[:, None] == np.arange(len(raters)), codes, -1)
    table = frame if observed is None else frames.as_frame(observed, "observed")
    columns = {str(name): name for name in table.columns if str(name) in raters}
    if not columns or (observed is not None and len(columns) < table.shape[1]):
        raise DataError(f"The labels must be in columns named {listing(raters)}, or some of them.")
    ratings = np.full((len(frame), len(raters)), -1)
    by_index = isinstance(observed, pd.DataFrame)
    for text, name in columns.items():
        given = source.values(table[name] if by_index else table[name].array, text)
        ratings[:, raters.index(text)] = label_codes(given, classes, f"The label {text!r}")
    return ratings


@one_thread
def label_issues(
    self: BaseResults, include_validated: bool = False, *, label: str | None = None
) -> pd.DataFrame:
    """Rank the rows by the probability that they are misclassified.

    Parameters
    ----------
    include_validated : bool
        Also list the rows whose true class is known, with a column that marks them.
    label : str, optional
        With several labels, the one to judge; by default their majority vote.

    Returns
    -------
    pandas.DataFrame
        Under the data's index, the likeliest error first: ``observed``, ``likely_true``,
        ``error_probability`` (the score that orders the rows), and ``expected_errors``, the
        number of wrong labels that `posterior` expects in the list down to that row.

    Notes
    -----
    With constant rates, ``expected_errors`` counts only the noise that does not depend on the
    covariates. Real labels are mostly wrong on borderline rows, so there it is a lower bound.

    After a likelihood fit, ``error_probability`` is not one minus `posterior`. It comes from
    the same model under weak priors, with an allowance for noise on borderline rows. So a
    rate estimated at 0 makes no label certain, though a rate that you fixed at 0 does.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> worst = res.label_issues().head(20)
    >>> bool((worst["likely_true"] != worst["observed"]).all())
    True
    """
    rows = self._rows
    judged = rows.labels if label is None else rows.all_labels[:, self._find_label(label, "label")]
    ranking, posterior = self._ranking_posterior(), self._posterior()
    ranking = posterior if ranking is None else ranking
    return issues_table(self._labels, rows, judged, posterior, ranking, include_validated)


@one_thread
def get_margeff(
    self: BaseResults,
    at: str | Mapping[str, Any] = "overall",
    *,
    dummy: bool = False,
    scale: str = "difference",
    by: PerRow | list[str] | Data | None = None,
) -> MarginalEffects:
    """Compute each variable's effect on what the model predicts, with true values for labels.

    That is the true classes' probabilities, a GLM's mean, or the probability of each level of an
    ordinal response. After a Cox model it is the log hazard, and ratios are hazard ratios.

    A numeric variable's effect is a derivative through all the terms that use it. A level's
    is the change from the reference level. A term with jumps, such as
    ``np.where(age >= 65, 1, 0)``, is treated as a category.

    Parameters
    ----------
    at : {"overall", "mean"} or dict
        Average the effect over the rows, or take it at the mean of the design. A dict such as
        ``{"age": 60}`` or ``{"age": [40, 60]}`` sets covariates in every row, and then averages.
    dummy : bool
        Treat a numeric variable that holds only 0 and 1 as a change from 0 to 1. That gives an
        exposure's standardised risk difference.
    scale : {"difference", "ratio"}
        Differences, or adjusted risk ratios: the averaged prediction at a
        level over that at its reference, at 1 over that at 0, or at x + 1 over that at x.
    by : str, list, array_like or data frame, optional
        Average within subgroups, as for `get_proportions`. A misclassified column's name stands
        for its true class.

    Returns
    -------
    MarginalEffects
        With ``at="overall"`` the standard errors include the sampling of the covariates.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> data = datasets.make_binary()
    >>> results = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> bool((results.get_margeff(scale="ratio").margeff > 1).all())
    True
    """
    check_choice("scale", scale, margins.SCALES)
    if not isinstance(at, Mapping):
        check_choice("at", at, ("overall", "mean"))
    source, n_rows = self._margins(scale == "ratio"), len(self._rows.labels)

    def column(item: Any, what: str) -> pd.Series:
        if isinstance(item, str) and item in source.true_columns:
            return source.true_columns[item]
        return self._inputs.column(item, what).take(np.arange(len(source.weights)) % n_rows)

    groups = None if by is None else Subgroups.of(by, n_rows, column)
    frame = margins.marginal_effects(source, at, groups, dummy, scale)
    where = "at the mean" if at == "mean" else "averaged over the rows"
    if isinstance(at, Mapping):
        where += "".join(f", at {name} = {value}" for name, value in at.items())
    kind = "Risk ratios for" if source.subject.startswith("P(") else "Ratios of"
    title = f"{kind if scale == 'ratio' else 'Marginal effects on'} {source.subject}, {where}"
    return MarginalEffects(frame, title, self._df)
