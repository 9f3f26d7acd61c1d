"""statsmodels' families and links as a record, and their quasi-likelihood in the linear predictor.

With μ = h(η) and the variance function v, a row's score in η is s = (y − μ) h' / v, and

    −∂s/∂η = h'² / v − (y − μ) (h'' / v − h'² v' / v²).

For the canonical link h' = v, so these are y − μ and v.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..._utils.errors import DataError, ELNoiseError
from ..._utils.linalg import Array

_CANONICAL = {"Gaussian": "Identity", "Binomial": "Logit", "Poisson": "Log"}
_RANGES = {"Gaussian": (-np.inf, np.inf), "Binomial": (0.0, 1.0), "Poisson": (0.0, np.inf)}
_LINKS = ("Identity", "Logit", "Log", "LogC", "Probit", "Cauchy", "CLogLog", "LogLog", "Sqrt")
_LINKS_OF_POWER = ("InversePower", "InverseSquared", "Power")
_RATIOS = {"Gaussian": "mean ratio", "Binomial": "risk ratio", "Poisson": "rate ratio"}
_EDGE = 1e-15  # a mean is kept this far inside its range, where the variance is 0


@dataclass(frozen=True)
class Family:
    """A family and its link, by their names in statsmodels. It is saved."""

    name: str
    link: str
    power: float | None = None  # of the link Power

    @classmethod
    def of(cls, family: Any) -> Family:
        """The record of a statsmodels family; None stands for the Gaussian."""
        from statsmodels.genmod import families

        family = families.Gaussian() if family is None else family
        if type(family) not in [getattr(families, name) for name in _CANONICAL]:
            given = type(family).__name__ if isinstance(family, families.Family) else repr(family)
            raise ELNoiseError(
                "family must be sm.families.Gaussian(), Binomial() or Poisson(), with any of their "
                f"links; got {given}. The standard errors do not rest on the family's variance, so "
                "Poisson() serves for overdispersed counts and for positive amounts too."
            )
        own = type(family.link)
        links = {name.casefold(): name for name in _LINKS + _LINKS_OF_POWER}
        link = links.get(own.__name__.casefold().replace("_", ""))
        if link is None or own.__module__ != families.links.__name__:
            raise ELNoiseError(
                f"The link {own.__name__} is not supported. Use one of {', '.join(links.values())}."
            )
        power = float(family.link.power) if link == "Power" else None
        return cls(type(family).__name__, link, power)

    @cached_property
    def in_statsmodels(self) -> Any:
        """The family as statsmodels has it."""
        from statsmodels.genmod import families

        link = getattr(families.links, self.link)(*([] if self.power is None else [self.power]))
        return getattr(families, self.name)(link, check_link=False)

    @property
    def link_name(self) -> str:
        """The link in words."""
        return f"{self.link.lower()}{'' if self.power is None else f' {self.power:g}'} link"

    def __str__(self) -> str:
        return f"{self.name}, {self.link_name}"

    @property
    def is_linear(self) -> bool:
        """Whether the fit is least squares."""
        return (self.name, self.link) == ("Gaussian", "Identity")

    @property
    def is_canonical(self) -> bool:
        """Whether the link is the family's default."""
        return self.link == _CANONICAL[self.name]

    @property
    def ratio(self) -> str:
        """What the exponential of a coefficient is called."""
        if self.link not in ("Logit", "Log"):
            raise ELNoiseError(
                f"odds_ratios=True needs the logit or the log link, and this fit is {self}."
            )
        return "odds ratio" if self.link == "Logit" else _RATIOS[self.name]

    def check_offsets(self, names: Collection[str]) -> None:
        """Refuse exposure= with any link but the log."""
        if "exposure" in names and self.link != "Log":
            raise DataError(
                "exposure= is the time or size at risk, whose log is an offset, so it needs the "
                "log link. A misclassified exposure goes in the formula and in validated=."
            )

    def check_response(self, values: Array, name: str) -> None:
        """Refuse values that the family's mean cannot approach."""
        low, high = _RANGES[self.name]
        if values.min() < low or values.max() > high:
            needed = "from 0 to 1" if high == 1 else "of at least 0"
            raise DataError(
                f"The {self.name} family needs a response {needed}, but {name!r} runs from "
                f"{values.min():g} to {values.max():g}. Recode it, as in 'I(y == 2) ~ x', or "
                "choose another family."
            )

    def mean(self, linear: Array) -> Array:
        """μ = h(η)."""
        with np.errstate(all="ignore"):  # a trial step may leave the link's range
            return np.asarray(self.in_statsmodels.link.inverse(linear))

    def terms(self, y: Array, linear: Array) -> tuple[Array, Array, Array]:
        """Each row's quasi-likelihood, NaN if its mean is out of range; s; and −∂s/∂η."""
        if self.is_linear:
            return -((y - linear) ** 2) / 2, y - linear, np.ones(len(y))
        link, mu, (low, high) = self.in_statsmodels.link, self.mean(linear), _RANGES[self.name]
        is_outside, mu = (mu < low) | (mu > high), mu.clip(low + _EDGE, high - _EDGE)
        with np.errstate(all="ignore"):
            if self.name == "Gaussian":
                value, variance, slope = -((y - mu) ** 2) / 2, np.ones(len(y)), 0 * mu
            elif self.name == "Poisson":
                value, variance, slope = -special.kl_div(y, mu), mu, np.ones(len(y))
            else:
                value = y * np.log(mu) + (1 - y) * np.log(1 - mu)
                variance, slope = mu * (1 - mu), 1 - 2 * mu
            value[is_outside] = np.nan
            if self.is_canonical:
                return value, y - mu, variance
            first, second = link.inverse_deriv(linear), link.inverse_deriv2(linear)
            expected = first**2 / variance
            observed = expected - (y - mu) * (second - expected * slope) / variance
            return value, (y - mu) * first / variance, observed
