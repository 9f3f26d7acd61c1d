"""What the results of the engine share, whether of ``fit_aipw`` or of a regression."""

from __future__ import annotations

from typing import ClassVar, NoReturn

import pandas as pd

from .._utils.errors import ELNoiseError
from .._utils.linalg import Array
from ..engine.core import Engine
from ..engine.validated.source import ValidatedRows
from .base import BaseResults

_OF_A_LIKELIHOOD = (
    *("llf", "llnull", "llr", "llr_pvalue", "prsquared", "aic", "bic", "profile_el", "el_weights"),
    *("l2", "mle_retvals", "drm_params", "test_fit", "test_independence", "sensitivity"),
    *("resid_response", "resid_pearson", "resid_dev", "resid_generalized"),
    *("deviance", "pearson_chi2", "rsquared"),
)


class NoLikelihoodError(ELNoiseError, AttributeError):
    """An AttributeError too, so that other packages' tables leave the statistic out."""


class FromPseudoOutcomes(BaseResults):
    """A fit that solves estimating equations with pseudo-outcomes, and has no likelihood."""

    _without_likelihood: ClassVar[str]  # the end of the error's message

    @property
    def _engine(self) -> Engine:
        raise NotImplementedError

    def _posterior(self) -> Array:
        return self._engine.posterior

    def _validated_rows(self, what: str) -> ValidatedRows:
        """The engine, for work that needs validated rows."""
        if not isinstance(engine := self._engine, ValidatedRows):
            raise ELNoiseError(f"{what} needs validated rows, and this fit has none.")
        return engine

    def __getattr__(self, name: str) -> NoReturn:
        if name in _OF_A_LIKELIHOOD:
            raise NoLikelihoodError(f"{name} has no meaning for {self._without_likelihood}")
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    @property
    def llf(self) -> NoReturn:
        """There is no log-likelihood: this raises an error that says so."""
        raise AttributeError  # hides statsmodels' own, and hands over to __getattr__

    @property
    def validation_prob(self) -> pd.Series:
        """Each row's selection probability, as given or estimated."""
        prob = self._validated_rows("validation_prob").sample.selection_prob
        return pd.Series(prob, self._rows.index, name="validation_prob", copy=True)

    def pseudo_outcomes(self) -> pd.DataFrame:
        """Return the pseudo-outcomes z, whose expectations are the indicators of the true class.

        A column can stand for its class's indicator as the outcome of any *linear* model, as with
        absorbed fixed effects in another package, given robust or clustered standard errors and
        the fit's own weights. Its values are not probabilities, and may lie far outside [0, 1].
        It is not valid as a regressor, nor rounded or clipped: use `NoisyGLM` for those.

        Returns
        -------
        pandas.DataFrame
            Rows × classes, under the rows' own index. Each row sums to 1.

        Examples
        --------
        >>> from elnoise import ELNoisyLogit, datasets
        >>> data = datasets.make_binary()
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1", data, validated=data["true"][:300])
        >>> model.fit_aipw().pseudo_outcomes().mean().round(1).tolist()
        [0.5, 0.5]
        """
        z, classes = self._engine.pseudo_outcomes, self._labels.class_index("true")
        return pd.DataFrame(z.T, self._rows.index, classes, copy=True)
