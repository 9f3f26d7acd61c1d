"""The generalised linear model with misclassified columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from ._utils.types import Data, PerRow
from .engine.families.glm import GLM
from .regression import RegressionModel
from .results.glm import NoisyGLMResults

if TYPE_CHECKING:
    from statsmodels.genmod import families

__all__ = ["NoisyGLM"]


class NoisyGLM(RegressionModel):
    r"""A generalised linear model with a misclassified column, from validated rows or known rates.

    The column may be an exposure, a confounder, part of an interaction or the outcome. With
    validated rows its errors may depend on anything. Build the model with `from_formula`.

    Notes
    -----
    The pseudo-outcomes :math:`z_{ik}` of `ELNoisyLogit.fit_aipw` have the expectation of the
    indicator that row :math:`i` is truly of class :math:`k`. With :math:`U` the GLM's score,

    .. math:: \sum_i \sum_k z_{ik} \, U(\theta; \text{row } i \text{ with its class set to } k) = 0

    therefore targets the fit that the true values would give, as in [2]_. In a linear model the
    sums of squares are corrected for leverage, so that any number of dummies leaves no bias.
    With outside rates, :math:`z_i` is the column of :math:`T^{-1}` for the row's label: the
    corrected score, which for a 2 × 2 table is the matrix method.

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
    _results = NoisyGLMResults

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Data,
        validated: Mapping[str, PerRow] | PerRow | None = None,
        family: families.Family | None = None,
        *,
        rates: Mapping[str, Any] | None = None,
        validation_counts: Mapping[str, Any] | None = None,
        noise_by: PerRow | None = None,
        reference: Any = None,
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
            ``"successes + failures ~ x"`` is a binomial response whose trials share a row's class.
        data : data frame or dict
            A pandas or polars frame. It is not changed.
        validated : dict, str or array_like, optional
            From each misclassified column of the formula to its true values, a column's name or an
            array, missing where unknown. Several must be known on the same rows. The classes are
            the values that validated rows have; any other label, such as "unsure", only predicts.
            A column alone holds the response's true values.
        family : statsmodels family, optional
            Any of ``sm.families``, with any link; the default is ``Gaussian()``.
        rates, validation_counts : dict, optional
            In place of `validated`: from each misclassified column to its rates, or to another
            study's table of labels × true classes. They are written as `ELNoisyLogit`'s
            ``constraints`` and ``validation_counts`` are, as in
            ``{"smoker": "sensitivity = 0.8, specificity = 0.95"}``. Counts add sampling error.
        noise_by : str or array_like, optional
            Groups with outside rates of their own, such as cases and controls.
        reference : label or dict, optional
            The class that sensitivity and specificity take as negative; by default the first.
            For a misclassified response of two text classes, it is also the one that counts as 0.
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
        return cls._read(GLM.of(family), locals())

    @property
    def family(self) -> families.Family:
        """The family, with its link."""
        family = self._inputs.spec.family
        assert isinstance(family, GLM)
        return family.in_statsmodels
