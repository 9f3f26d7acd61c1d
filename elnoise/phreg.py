"""Cox regression with misclassified covariates."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from ._utils.errors import check_choice
from ._utils.types import Data, PerRow
from .engine.families.cox import Cox
from .regression import RegressionModel
from .results.glm import RegressionResults


class NoisyPHRegResults(RegressionResults):
    """Log hazard ratios, from `NoisyPHReg.fit`. It has the methods of `NoisyGLMResults`.

    Examples
    --------
    >>> from elnoise import NoisyPHReg, datasets
    >>> data = datasets.make_binary().eval("time = 2 ** -x1")
    >>> model = NoisyPHReg.from_formula("time ~ noisy", data, {"noisy": data["true"][:300]})
    >>> bool(model.fit().summary_frame("hazard_ratios").loc["noisy", "lower"] > 1)
    True
    """

    _kind = "cox"


class NoisyPHReg(RegressionModel):
    """Cox's proportional hazards model with a misclassified covariate.

    It is corrected as a `NoisyGLM` is, and its standard errors are robust. For a case-cohort
    design, give ``fit`` each row's ``validation_prob``. Build the model with `from_formula`.

    Examples
    --------
    >>> from elnoise import NoisyPHReg, datasets
    >>> data = datasets.make_binary().eval("time = 2 ** -x1")
    >>> model = NoisyPHReg.from_formula("time ~ noisy", data, {"noisy": data["true"][:300]})
    >>> model.fit().params.index.tolist()
    ['noisy']
    """

    _kind = "cox model"
    _results = NoisyPHRegResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        validated: Mapping[str, PerRow] | None = None,
        *,
        status: PerRow | None = None,
        entry: PerRow | None = None,
        strata: PerRow | None = None,
        ties: str = "efron",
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
            As ``"time ~ smoker + age"``.
        status : str or array_like, optional
            1 for an event and 0 for censoring; by default all are events. It must be free of error.
        entry : str or array_like, optional
            The time of a delayed entry. As in R, a row is at risk after it, and not at it.
        strata : str or array_like, optional
            Groups with baseline hazards of their own.
        ties : {"efron", "breslow"}
            The method for tied event times. The default is R's; statsmodels' is Breslow's.
        data, validated, rates, validation_counts, noise_by, reference
            As for `NoisyGLM.from_formula`.
        subset, missing, offset, freq_weights, sampling_weights, eval_env
            Likewise.

        Returns
        -------
        NoisyPHReg

        Examples
        --------
        >>> from elnoise import NoisyPHReg, datasets
        >>> data = datasets.make_binary().eval("time = 2 ** -x1")
        >>> rates = {"noisy": "sensitivity = 0.9, specificity = 0.9"}
        >>> NoisyPHReg.from_formula("time ~ noisy", data, rates=rates, status=data.x2 > 0).formula
        'time ~ noisy'
        """
        check_choice("ties", ties, ("efron", "breslow"))
        return cls._read(Cox(ties), locals())
