"""Ordinal regression with a misclassified response or covariates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from ._utils.errors import check_choice
from ._utils.types import Data, PerRow
from .engine.families.ordinal import Ordinal
from .regression import RegressionModel
from .results.glm import RegressionResults


class NoisyOrderedResults(RegressionResults):
    """Slopes and thresholds, from `NoisyOrderedModel.fit`. It has `NoisyGLMResults`' methods.

    As in statsmodels, the first threshold is followed by the logs of the steps to the others.

    Examples
    --------
    >>> from elnoise import NoisyOrderedModel, datasets
    >>> data = datasets.make_binary().assign(y=lambda d: d["x1"].round().clip(0, 2))
    >>> model = NoisyOrderedModel.from_formula("y ~ noisy", data, {"noisy": data["true"][:300]})
    >>> model.fit().predict({"noisy": [0, 1]}).shape
    (2, 3)
    """

    _kind = "ordinal"


class NoisyOrderedModel(RegressionModel):
    """The proportional odds model, with a misclassified response or covariate.

    It is corrected as a `NoisyGLM` is. Build the model with `from_formula`.

    Examples
    --------
    >>> from elnoise import NoisyOrderedModel, datasets
    >>> data = datasets.make_binary().assign(y=lambda d: d["x1"].round().clip(0, 2))
    >>> model = NoisyOrderedModel.from_formula("y ~ noisy", data, {"noisy": data["true"][:300]})
    >>> len(model.fit().params)
    3
    """

    _kind = "ordinal model"
    _results = NoisyOrderedResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        validated: Mapping[str, PerRow] | PerRow | None = None,
        *,
        distr: str = "logit",
        rates: Mapping[str, Any] | None = None,
        validation_counts: Mapping[str, Any] | None = None,
        noise_by: PerRow | None = None,
        reference: Any = None,
        subset: PerRow | None = None,
        missing: str = "drop",
        offset: PerRow | None = None,
        freq_weights: PerRow | None = None,
        sampling_weights: PerRow | None = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> Self:
        """Build the model from an R-style formula. It has no intercept.

        Parameters
        ----------
        formula : str
            As ``"rating ~ age"``. The response is numbers, or an ordered categorical.
        distr : {"logit", "probit"}
            The link. The default gives proportional odds; statsmodels' default is the probit.
        data, validated, rates, validation_counts, noise_by, reference
            As for `NoisyGLM.from_formula`.
        subset, missing, offset, freq_weights, sampling_weights, eval_env
            Likewise.

        Returns
        -------
        NoisyOrderedModel

        Examples
        --------
        >>> from elnoise import NoisyOrderedModel, datasets
        >>> data = datasets.make_binary().assign(y=lambda d: d["x1"].round().clip(0, 2))
        >>> rates = {"noisy": "sensitivity = 0.9, specificity = 0.9"}
        >>> NoisyOrderedModel.from_formula("y ~ noisy", data, rates=rates).exog_names
        ['noisy']
        """
        check_choice("distr", distr, ("logit", "probit"))
        return cls._read(Ordinal(distr.title()), locals())
