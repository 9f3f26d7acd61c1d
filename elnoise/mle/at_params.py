"""A model's likelihood and predictions at parameters that the user gives, as in statsmodels."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array
from .._utils.types import NewData, Params
from ..learners.basis import untrained
from ..likelihood.loglike import Evaluation, Order, row_scores
from ..optimize.constraints import check_dense
from ..specification.inputs import Inputs
from ..specification.new_data import logit_design, new_frame
from ..specification.predictor import Predictor
from ..specification.spec import Layout
from .options import read_params


class AtParams(LikelihoodModel):
    """The methods of the model that fit nothing."""

    _inputs: Inputs

    @property
    def _layout(self) -> Layout:
        layout = self._inputs.spec.layout
        if layout.learner is not None and not layout.learner.models:
            raise untrained()
        return layout

    def _theta(self, params: Params) -> Array:
        values = read_params(params, self._layout, "params")
        return self._inputs.prepared[1].inverse(values)

    def _derivatives(self, params: Params, order: Order) -> Evaluation:
        at = self._inputs.prepared[0].objective(self._theta(params), order)
        if not np.isfinite(at.value):
            raise ELNoiseError("Some rows are impossible at these params, so it has no derivative.")
        return at

    def _by_params(self, derivatives: Array) -> Array:
        """Derivatives in the solver's parameters, along the last axis, in the user's."""
        return self._inputs.prepared[1].inverse.contrasts(derivatives)

    def loglike(self, params: Params) -> float:
        """Compute the log-likelihood, with any `validation_counts` and no penalty.

        Parameters
        ----------
        params : array_like
            Ordered or named as `ELNoisyLogitResults.params`.

        Returns
        -------
        float

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> round(float(model.loglike([-3, 2, 2, 2, 0.1, 0.1])), 1)
        -960.0
        """
        return self._inputs.prepared[0].objective(self._theta(params), Order.VALUE).llf

    def score(self, params: Params) -> Array:
        """Compute the gradient of `loglike`.

        Parameters
        ----------
        params : array_like
            Ordered or named as `ELNoisyLogitResults.params`.

        Returns
        -------
        numpy.ndarray

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> bool(abs(model.score(model.fit().params)).max() < 0.001)
        True
        """
        return self._by_params(self._derivatives(params, Order.GRADIENT).gradient)

    def score_obs(self, params: Params) -> Array:
        """Compute each row's weighted contribution to `score`.

        Parameters
        ----------
        params : array_like
            Ordered or named as `ELNoisyLogitResults.params`.

        Returns
        -------
        numpy.ndarray
            Rows × parameters.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> model.score_obs([-3, 2, 2, 2, 0.1, 0.1]).shape
        (2000, 6)
        """
        problem, theta = self._inputs.prepared[0], self._theta(params)
        check_dense(problem.size)
        scores = problem.sample.gather(lambda b: b.weigh(row_scores(theta, problem.noise, b)))
        return self._by_params(scores.T)

    def hessian(self, params: Params) -> Array:
        """Compute the Hessian of `loglike`.

        Parameters
        ----------
        params : array_like
            Ordered or named as `ELNoisyLogitResults.params`.

        Returns
        -------
        numpy.ndarray
            Parameters × parameters.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> model.hessian([-3, 2, 2, 2, 0.1, 0.1]).shape
        (6, 6)
        """
        check_dense(self._inputs.spec.layout.n_params)
        return self._by_params(self._by_params(self._derivatives(params, Order.HESSIAN).hessian).T)

    def information(self, params: Params) -> Array:
        """Compute the observed information, the negative of `hessian`.

        Parameters
        ----------
        params : array_like
            Ordered or named as `ELNoisyLogitResults.params`.

        Returns
        -------
        numpy.ndarray
            Parameters × parameters.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> model.information([-3, 2, 2, 2, 0.1, 0.1]).shape
        (6, 6)
        """
        return -self.hessian(params)

    def predict(self, params: Params, exog: NewData | None = None) -> Array:
        """Compute the true classes' probabilities at given parameters.

        Parameters
        ----------
        params : array_like
            As for `loglike`, or a NumPy array of the coefficients alone.
        exog : data frame, dict or array, optional
            New rows; by default the model's own. An array with the design's columns, such as
            ``model.exog``, is taken as it is.

        Returns
        -------
        numpy.ndarray
            Rows × classes.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> model.predict([-3, 2, 2, 2, 0.1, 0.1], {"x1": 1, "x2": 1, "x3": 0}).round(2).tolist()
        [[0.27, 0.73]]
        """
        layout = self._layout
        is_design = type(exog) is np.ndarray and exog.shape[1:] == (layout.design.width,)
        if exog is None or exog is self.exog:
            design = self._inputs.kept_rows.design
        elif is_design and layout.covariates.pieces:
            design = np.asarray(exog, dtype=float)
        else:
            design = logit_design(layout, new_frame(layout, exog))
        if np.shape(params) == (layout.n_coef,) and not isinstance(params, pd.Series | Mapping):
            params = np.append(params, np.zeros(layout.noise.size))  # the rates play no part
        return Predictor(layout, read_params(params, layout, "params")).proba(design).T
