"""Generalised linear models, by their quasi-likelihood.

With μ = h(η) and the variance function v, a row's score in η is s = (y − μ) h' / v, and

    −∂s/∂η = h'² / v − (y − μ) (h'' / v − h'² v' / v²).

Every family's variance function is v = μ^p + α μ². A binomial response with the link of a
distribution function F is handled through log F and log(1 − F), so that no far row is lost.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ..._utils.errors import DataError, ELNoiseError
from ..._utils.linalg import TINY, Array, inverse_root
from ...data import frames
from ...data.categories import class_labels, label_codes
from ...data.dtypes import first_text
from ..augmented import Block
from ..core import Values
from ..regression import Evaluation, Family, Regression
from .links import DISTRIBUTIONS, Link, MeanFunction

# Each family's p and α. None stands for the value that the user gave.
_VARIANCES: dict[str, tuple[float | None, float | None]] = {
    "Gaussian": (0, 0),
    "Binomial": (1, -1),
    "Poisson": (1, 0),
    "NegativeBinomial": (1, None),
    "Gamma": (2, 0),
    "InverseGaussian": (3, 0),
    "Tweedie": (None, 0),
}
_PARAMETERS = {"NegativeBinomial": "alpha", "Tweedie": "var_power"}
_EDGE = 1e-15  # a probability is kept this far under 1, where its variance is 0
_ROWS_FOR_THE_MEAN = 20_000  # the fitted mean is only a covariate, so a subsample will do
_ROUGH = 10.0  # and so will one more step from this Newton decrement


@dataclass(frozen=True)
class GLM(Family):
    """A family and its link, by their names in statsmodels. It is saved."""

    name: str
    link: str
    power: float | None = None  # of the link Power
    parameter: float | None = None  # a negative binomial's alpha, or Tweedie's var_power
    levels: tuple[Any, ...] | None = None  # of a response of two text values; the second is 1
    is_risk: bool = False  # whether the response is 0 or 1, with no time at risk

    @classmethod
    def of(cls, family: Any) -> Self:
        """The record of a statsmodels family; None stands for the Gaussian."""
        from statsmodels.genmod import families

        family = families.Gaussian() if family is None else family
        if type(family) not in [getattr(families, name) for name in _VARIANCES]:
            given = type(family).__name__ if isinstance(family, families.Family) else repr(family)
            raise ELNoiseError(
                "family must be one of statsmodels' families, as in sm.families.Binomial(): "
                f"{', '.join(_VARIANCES)}. Got {given}."
            )
        name, link = type(family).__name__, Link.of(family.link)
        parameter = float(getattr(family, _PARAMETERS[name])) if name in _PARAMETERS else None
        return cls(name, link.name, link.power, parameter)

    @cached_property
    def in_statsmodels(self) -> Any:
        """The family as statsmodels has it."""
        from statsmodels.genmod import families

        given = {} if self.parameter is None else {_PARAMETERS[self.name]: self.parameter}
        return getattr(families, self.name)(self._link.in_statsmodels, check_link=False, **given)

    @property
    def _link(self) -> Link:
        return Link(self.link, self.power)

    @property
    def _variance(self) -> tuple[float, float]:
        """p and α."""
        power, alpha = (self.parameter if v is None else v for v in _VARIANCES[self.name])
        return power or 0.0, alpha or 0.0

    def __str__(self) -> str:
        given = "" if self.parameter is None else f" ({_PARAMETERS[self.name]} {self.parameter:g})"
        return f"{self.name}{given}, {self._link}"

    @property
    def is_linear(self) -> bool:
        return (self.name, self.link) == ("Gaussian", "Identity")

    @property
    def has_scale(self) -> bool:
        return self.name not in ("Binomial", "Poisson", "NegativeBinomial")

    @property
    def ratio(self) -> str | None:
        if self.link != "Log":
            return "odds ratio" if self.link == "Logit" else None
        if self.name == "Binomial" or (self.is_risk and self.name == "Poisson"):
            return "risk ratio"
        return "ratio of means" if self.has_scale else "rate ratio"

    def for_response(self, responses: list[pd.Series], has_offset: bool) -> tuple[Self, str]:
        response = responses[0]
        if len(responses) > 1 + (self.name == "Binomial"):
            raise DataError(
                "NoisyGLM takes one response or, with the Binomial family, the numbers of "
                "successes and failures, as in 'yes + no ~ x'."
            )
        if len(responses) > 1:
            return self, f"{response.name} against {responses[1].name}"
        if response.dtype.kind in "fiub":
            is_risk = not has_offset and response.isin((0, 1)).all()
            return replace(self, is_risk=bool(is_risk)), str(response.name)
        if len(levels := frames.distinct(response)[1]) != 2:
            raise DataError(
                f"The response {response.name!r} has {len(levels):,} different values, such as "
                f"{first_text(response)!r}, and must be numbers or two classes. Convert it with "
                f"pandas.to_numeric, or choose one class, as in 'I(y == {levels[0]!r}) ~ x'. For "
                "ordered classes use NoisyOrderedModel, and for others ELNoisyLogit."
            )
        pair = class_labels(response, str(response.name))[1]
        return replace(self, levels=pair, is_risk=not has_offset), f"{response.name} = {pair[1]}"

    def coded(self, responses: list[pd.Series], given: Mapping[str, pd.Series]) -> Array:
        response, power = responses[0], self._variance[0]
        if self.levels is not None:
            codes = label_codes(response, self.levels, "The response")
            return np.where(codes < 0, np.nan, codes)
        y = frames.numbers(response, "The response")
        if len(responses) > 1:
            return y / self.extra(responses, given, np.ones(1))["trials"]
        too_low = power > 0 and (y.min() <= 0 if power >= 2 else y.min() < 0)
        if too_low or (self.name == "Binomial" and y.max() > 1):
            needed = "above 0" if power >= 2 else "of at least 0"
            raise DataError(
                f"The {self.name} family needs a response "
                f"{'from 0 to 1' if self.name == 'Binomial' else needed}, but {response.name!r} "
                f"runs from {y.min():g} to {y.max():g}. Recode it, as in 'I(y == 2) ~ x', or "
                "choose another family."
            )
        return y

    def extra(
        self, responses: list[pd.Series], given: Mapping[str, pd.Series], counts: Array
    ) -> dict[str, Array]:
        """A row's trials share its class, so they weigh its score, and it is validated once."""
        if len(responses) == 1:
            return {}
        outcomes = np.array([frames.numbers(own, "The response") for own in responses])
        if not ((outcomes >= 0).all() and outcomes.any(axis=0).all()):
            raise DataError(
                "Each row needs its successes and failures: neither missing or negative, and not "
                "both 0. Leave the other rows out with subset=."
            )
        return {"trials": outcomes.sum(axis=0)}

    def predictors(self, data: Regression) -> list[tuple[str, Array]]:
        """The uncorrected fit's mean under the first class, if it is not linear in the design."""
        if self.is_linear or data.copies.response_varies:
            return []
        n_rows = data.weights.shape[1]
        rows = np.arange(0, n_rows, max(n_rows // _ROWS_FOR_THE_MEAN, 1))
        if (fit := data.on(rows, data.weights[:, rows]).fit(tol=_ROUGH)) is None:
            return []
        mean = self._link.inverse(data.copies.linear(data.to_user @ fit.coef, 0))[0]
        columns = [("the fitted mean", mean)]
        if (trials := data.copies.extra.get("trials")) is not None:
            successes = trials * data.copies.table[-1]
            columns = [("successes", successes), ("expected successes", trials * mean), *columns]
        return columns if np.isfinite(mean).all() else []

    def start(self, data: Regression) -> Array:
        """The coefficients that come nearest to giving every row the mean of the response."""
        if self.is_linear:
            return np.zeros(data.rank)
        total, of_offset, gram = 0.0, np.zeros(len(data.rotation)), data.gram()
        for block in data.blocks():
            total += (block.weights * block.response).sum()
            of_offset += block.total(block.weights * block.offset)
        root = inverse_root(data.rotation.T @ gram @ data.rotation)
        with np.errstate(all="ignore"):  # a mean out of the link's range ends as a failed fit
            moments = self.in_statsmodels.link(total / gram[-1, -1]) * gram[-1] - of_offset
            return root @ (root.T @ (moments @ data.rotation))

    def _binomial_terms(self, y: Array, linear: Array) -> tuple[Array, Array, Array]:
        """With a = f / F and b = f / (1 − F), the score is y a − (1 − y) b."""
        if self.link == "Logit":
            odds = np.exp(-np.abs(linear))  # of the less likely value
            mean, log_total = np.where(linear > 0, 1.0, odds) / (1 + odds), np.log1p(odds)
            return y * linear - linear.clip(0) - log_total, y - mean, odds / (1 + odds) ** 2
        law, log_slope = DISTRIBUTIONS[self.link]
        below, above, density = law.logcdf(linear), law.logsf(linear), law.logpdf(linear)
        a, b, bend = np.exp(density - below), np.exp(density - above), log_slope(linear)
        pairs = (below, above), (a, -b), (a * (a - bend), b * (b + bend))
        value, score, slope = (
            np.where(y == 0, 0.0, y * success) + np.where(y == 1, 0.0, (1 - y) * failure)
            for success, failure in pairs
        )
        return value, score, slope

    def _terms(self, y: Array, linear: Array) -> tuple[Array, Array, Array]:
        """Each copy's quasi-likelihood, NaN if its mean is out of range; s; and −∂s/∂η."""
        if self.is_linear:
            return -((y - linear) ** 2) / 2, y - linear, np.ones(1)
        if self.name == "Binomial" and self.link in DISTRIBUTIONS:
            return self._binomial_terms(y, linear)
        (mean, first, second), (p, alpha) = self._link.inverse(linear), self._variance
        if p == 0:
            return -((y - mean) ** 2) / 2, (y - mean) * first, first**2 - (y - mean) * second
        highest = 1.0 if self.name == "Binomial" else np.inf
        mean = np.where((mean < 0) | (mean > highest), np.nan, mean.clip(TINY, highest - _EDGE))
        if alpha:
            value = y * np.log(mean) - (y + 1 / alpha) * np.log1p(alpha * mean)
        else:  # minus half the deviance
            size = np.maximum(y, TINY)
            value = special.boxcox(mean / size, 1 - p) - special.boxcox(mean / size, 2 - p)
            value *= size ** (2 - p)
        variance, rise = mean**p + alpha * mean**2, p * mean ** (p - 1) + 2 * alpha * mean
        expected = first**2 / variance
        observed = expected - (y - mean) * (second - expected * rise) / variance
        return value, (y - mean) * first / variance, observed

    def _weighted_terms(self, block: Block, coef: Array, weights: Array) -> list[Array]:
        """`_terms` times `weights`. A copy with no weight may be out of range."""
        terms = self._terms(block.response, block.product(coef) + block.offset)
        weighted = [weights * block.extra.get("trials", 1.0) * own for own in terms]
        is_finite = all(np.isfinite(own.sum()) for own in weighted)
        return weighted if is_finite else [np.where(weights == 0, 0.0, own) for own in weighted]

    def evaluate(self, data: Regression, coef: Array) -> Evaluation:
        size = len(data.rotation)
        value, gradient, curvature = 0.0, np.zeros(size), np.zeros((size, size))
        for block in data.blocks():
            own, score, slope = self._weighted_terms(block, data.rotation @ coef, block.weights)
            value += own.sum()
            gradient += block.total(score)
            curvature += block.gram(slope)
        return value, gradient @ data.rotation, data.rotation.T @ curvature @ data.rotation

    def estfun(self, data: Regression, coef: Array, matrix: Array) -> Values:
        slopes, matrix = data.rotation @ coef, matrix @ data.rotation.T

        def estfun(rows: slice | Array) -> Array:
            block = data.block(rows)
            with np.errstate(all="ignore"):  # a copy with no weight may be out of range
                score = self._weighted_terms(block, slopes, np.ones(1))[1]
            terms = block.mapped(matrix)
            terms *= np.where(np.isnan(score), 0.0, score)[:, None]
            return terms

        return estfun

    def mean_function(self, params: Array, additive: bool = False) -> MeanFunction:
        is_risk = self.name == "Binomial" or self.is_risk
        return MeanFunction(self._link, params, "P({})" if is_risk else "the mean of {}")

    def scale(self, data: Regression, coef: Array, df_resid: int) -> float:
        """Pearson's estimate Σ weight (y − μ)² / v over `df_resid`, if the family has a scale."""
        if not self.has_scale:
            return 1.0
        total = 0.0
        for block in data.blocks():
            mean = self._link.inverse(block.product(data.rotation @ coef) + block.offset)[0]
            squares = (block.response - mean) ** 2 / mean ** self._variance[0]
            total += (block.weights * squares).sum()
        return total / df_resid if df_resid > 0 else np.nan
