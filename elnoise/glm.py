"""The model for a regression in which any column is misclassified."""

from __future__ import annotations

from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

from patsy import EvalEnvironment

from ._utils.errors import ELNoiseError
from ._utils.linalg import Seed
from ._utils.parallel import one_thread
from ._utils.types import Data, PerRow
from .engine.core import EngineOptions
from .engine.families.glm import GLM
from .engine.fit import run_glm
from .engine.inputs import Arguments, GLMInputs, read_regression
from .results.glm import NoisyGLMResults
from .results.outputs.validation_plan import ValidationPlan
from .saving.files import Saved
from .specification.auxiliary import Auxiliary
from .specification.inputs import Options

if TYPE_CHECKING:
    from statsmodels.genmod import families

__all__ = ["NoisyGLM"]


class NoisyGLM(Saved):
    r"""A linear, logistic or Poisson regression with a misclassified column, from validated rows.

    The column may be an exposure, a confounder, part of an interaction or the outcome, and its
    errors may depend on anything. Build the model with `from_formula`.

    Notes
    -----
    The pseudo-outcomes :math:`z_{ik}` of `ELNoisyLogit.fit_aipw` have the expectation of the
    indicator that row :math:`i` is truly of class :math:`k`. With :math:`U` the GLM's score,

    .. math:: \sum_i \sum_k z_{ik} \, U(\theta; \text{row } i \text{ with its class set to } k) = 0

    therefore targets the fit that the true values would give, as in [2]_. In a linear model the
    sums of squares are corrected for leverage, so that any number of dummies leaves no bias.

    References
    ----------
    .. [2] Egami, Hinck, Stewart and Wei. Using imperfect surrogates for downstream inference.
       arXiv:2306.04746.

    Examples
    --------
    >>> from elnoise import NoisyGLM, datasets
    >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
    >>> model = NoisyGLM.from_formula("x1 ~ noisy + x2", data, validated={"noisy": "checked"})
    >>> model.fit().params.index.tolist()
    ['Intercept', 'noisy', 'x2']
    """

    _kind = "glm model"
    _inputs: GLMInputs

    def __init__(self, *args: object, **kwargs: object) -> None:
        raise ELNoiseError(
            "NoisyGLM rebuilds the design under each class, so it needs a formula. Use "
            "NoisyGLM.from_formula('y ~ reported + x', data, validated={'reported': 'true'})."
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        validated: Mapping[str, PerRow],
        family: families.Family | None = None,
        *,
        subset: PerRow | None = None,
        missing: str = "drop",
        offset: PerRow | None = None,
        exposure: PerRow | None = None,
        freq_weights: PerRow | None = None,
        sampling_weights: PerRow | None = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> Self:
        """Build the model from an R-style formula.

        Parameters
        ----------
        formula : str
            As ``"cadmium ~ reported * sex + age"``, in the syntax of `ELNoisyLogit.from_formula`.
            Of a response with two text values, the second in order counts as 1, as True does.
        data : data frame or dict
            A pandas or polars frame. It is not changed.
        validated : dict
            From each misclassified column of the formula to its true values, a column's name or an
            array, missing where unknown. Several must be known on the same rows. The classes are
            the values that validated rows have; any other label, such as "unsure", only predicts.
        family : statsmodels family, optional
            ``sm.families.Gaussian()``, the default, ``Binomial()`` or ``Poisson()``, with any link.
        subset : array_like or str, optional
            The rows to use: a boolean mask, a boolean column's name, or index labels.
        missing : {"drop", "raise"}
            What to do with rows that have missing values. Rows that lack only the label are kept
            if some of them are validated.
        offset, exposure : str or array_like, optional
            As in statsmodels, ``offset + log(exposure)`` is added to the linear predictor.
        freq_weights, sampling_weights : str or array_like, optional
            How many times each row occurred, and survey weights.
        eval_env : int or dict
            Where the formula finds functions: this many frames above the caller, or in a dict.

        Returns
        -------
        NoisyGLM

        Raises
        ------
        DataError
            If a column in `validated` is continuous, or is not in the formula.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> NoisyGLM.from_formula(
        ...     "I(x1 > 0) ~ C(noisy) * x2", data, {"noisy": "checked"}, sm.families.Binomial()
        ... ).exog_names
        ['Intercept', 'C(noisy)[T.1]', 'x2', 'C(noisy)[T.1]:x2']
        """
        options = Options(missing, None, None, freq_weights, sampling_weights, validated)
        offsets = {
            k: v for k, v in {"offset": offset, "exposure": exposure}.items() if v is not None
        }
        caller = eval_env
        if not isinstance(caller, Mapping):
            caller = EvalEnvironment.capture(eval_env, reference=1).namespace
        with one_thread:
            arguments = Arguments(formula, GLM.of(family), options, offsets, {}, caller)
            inputs = read_regression(arguments, data, subset)
        return cls._from_inputs(inputs)

    @classmethod
    def _from_inputs(cls, inputs: GLMInputs) -> Self:
        model, names = object.__new__(cls), list(inputs.spec.design.names)
        model._inputs = inputs
        vars(model)["data"] = SimpleNamespace(xnames=names, param_names=names, cov_names=names)
        return model

    def _state(self) -> dict[str, Any]:
        return self._inputs.state

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Self:
        return cls._from_inputs(GLMInputs.from_state(state))

    @property
    def formula(self) -> str:
        """The formula."""
        return self._inputs.spec.formula

    @property
    def family(self) -> families.Family:
        """The family, with its link."""
        family = self._inputs.spec.family
        assert isinstance(family, GLM)
        return family.in_statsmodels

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._inputs.spec.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        return list(self._inputs.spec.design.names)

    def fit(
        self,
        validation_prob: PerRow | float | ValidationPlan | None = None,
        auxiliary: Auxiliary | None = None,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = None,
    ) -> NoisyGLMResults:
        """Estimate the regression that the true values would give.

        Parameters
        ----------
        validation_prob : str, array_like, float or ValidationPlan, optional
            The probability that each row had of being validated, whether it was or not. By default
            it is the validated share under the row's label, which is right for a simple random
            sample and for one drawn by label, but not for one drawn by the response.
        auxiliary : str, list of str or data frame, optional
            As ``"~ confidence + other_model"``: columns that help to predict the true class, and
            stay out of the regression. The response and the formula's terms always do.
        cov_type : {"HC0", "HC1", "cluster", "bootstrap"}
            The covariance; the default is the sandwich.
        cov_kwds : dict, optional
            As for `ELNoisyLogit.fit`.
        rng : int or numpy.random.Generator, optional
            The seed of the folds and the bootstrap; the default is fixed.

        Returns
        -------
        NoisyGLMResults

        Raises
        ------
        DataError
            If no row with some label is validated, or a probability is not in (0, 1].
        IdentificationError
            If the validated rows are too few for the formula, or a coefficient is infinite.

        Warns
        -----
        IdentificationWarning
            If validation visibly does not follow the probabilities, or the validated rows are few.

        Examples
        --------
        >>> from elnoise import NoisyGLM, datasets
        >>> data = datasets.make_binary().assign(checked=lambda d: d["true"][:300])
        >>> model = NoisyGLM.from_formula("x1 ~ noisy + x2", data, {"noisy": "checked"})
        >>> model.fit(auxiliary="~ x3").diagnostics().ok
        True
        """
        caller = EvalEnvironment.capture(1).namespace
        if isinstance(validation_prob, ValidationPlan):
            validation_prob = validation_prob.validation_prob
        options = EngineOptions(validation_prob, auxiliary, cov_type, cov_kwds, rng, caller)
        with one_thread:
            fit = run_glm(self._inputs, options)
        return NoisyGLMResults(self, *fit)
