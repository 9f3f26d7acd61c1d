"""Link functions, by their names in statsmodels, and the means that a regression predicts.

statsmodels clips a link's mean but not its derivative, which loses the rows far out in the tails.
So the inverse links and their derivatives are computed here.
"""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy import stats

from ..._utils.errors import ELNoiseError
from ..._utils.linalg import Array

# The links whose inverse is a distribution function F, each with f' / f for its density f.
DISTRIBUTIONS: dict[str, tuple[Any, Any]] = {
    "Logit": (stats.logistic, lambda t: -np.tanh(t / 2)),
    "Probit": (stats.norm, np.negative),
    "Cauchy": (stats.cauchy, lambda t: -2 * t / (1 + t**2)),
    "CLogLog": (stats.gumbel_l, lambda t: -np.expm1(t)),
    "LogLog": (stats.gumbel_r, lambda t: np.expm1(-t)),
}
_POWERS = {"Sqrt": 0.5, "InversePower": -1.0, "InverseSquared": -2.0}
_NAMES = ("Identity", "Log", "LogC", *DISTRIBUTIONS, *_POWERS, "Power")


@dataclass(frozen=True)
class Link:
    """A link function η = g(μ)."""

    name: str
    power: float | None = None  # of the link Power

    @classmethod
    def of(cls, link: Any) -> Self:
        """The record of one of statsmodels' own links."""
        own = type(link)
        name = {n.casefold(): n for n in _NAMES}.get(own.__name__.casefold().replace("_", ""))
        if name == "Probit" or own.__name__ == "CDFLink":  # dbn= can make it another distribution's
            name = next((n for n, (law, _) in DISTRIBUTIONS.items() if law is link.dbn), None)
        if name is None or not own.__module__.startswith("statsmodels."):
            what = f"{own.__name__} with that dbn" if hasattr(link, "dbn") else own.__name__
            raise ELNoiseError(f"The link {what} is not supported. Use one of {', '.join(_NAMES)}.")
        return cls(name, float(link.power) if name == "Power" else None)

    def __str__(self) -> str:
        return f"{self.name.lower()}{'' if self.power is None else f' {self.power:g}'} link"

    @property
    def in_statsmodels(self) -> Any:
        """The link as statsmodels has it."""
        from statsmodels.genmod.families import links

        return getattr(links, self.name)(*([] if self.power is None else [self.power]))

    def inverse(self, linear: Array) -> tuple[Array, Array, Array]:
        """μ = h(η), h' and h''. They are NaN where η is outside the link's range."""
        with np.errstate(all="ignore"):
            if self.name == "Identity" or self.power == 1:
                return linear, np.ones(linear.shape), np.zeros(linear.shape)
            if self.name in DISTRIBUTIONS:
                law, log_slope = DISTRIBUTIONS[self.name]
                density = law.pdf(linear)
                return law.cdf(linear), density, density * np.nan_to_num(log_slope(linear))
            if self.name == "Log":
                return (mean := np.exp(linear)), mean, mean
            if self.name == "LogC":
                return -np.expm1(linear), (slope := -np.exp(linear)), slope
            r = 1 / (self.power or _POWERS[self.name])
            return linear**r, r * linear ** (r - 1), r * (r - 1) * linear ** (r - 2)


@dataclass(frozen=True)
class MeanFunction:
    """A fitted model's predictions, base + outputs × h(thresholds + sign × η), as outputs × rows.

    A GLM has one output and no threshold. An ordinal model has each level's probability, which is
    a difference of two cumulative ones. Derivatives are in the coefficients, then the family's own
    parameters.
    """

    link: Link
    coef: Array
    subject: str  # what is predicted, with {} for the response
    levels: tuple[Any, ...] = ()  # the outputs' names, if there are several
    sign: float = 1.0
    thresholds: Array = field(default_factory=lambda: np.zeros(1))
    of_own: Array = field(default_factory=lambda: np.zeros((1, 0)))  # the thresholds' Jacobian
    outputs: Array = field(default_factory=lambda: np.ones((1, 1)))
    base: Array = field(default_factory=lambda: np.zeros(1))

    def linear(self, design: Array, offset: Array | float) -> Array:
        """η. A design's last column is an offset if it has no coefficient."""
        return design @ np.append(self.coef, np.ones(design.shape[1] - len(self.coef))) + offset

    def _inverse(self, linear: Array) -> tuple[Array, Array, Array]:
        return self.link.inverse(self.thresholds[:, None] + self.sign * linear)

    def __call__(self, linear: Array) -> Array:
        return self.base[:, None] + self.outputs @ self._inverse(linear)[0]

    def _chain(self, slopes: Array, design: Array) -> Array:
        """The Jacobian of a sum over the rows, from its derivatives in the arguments of h."""
        of_coef = self.sign * slopes @ design[:, : len(self.coef)]
        return self.outputs @ np.hstack([of_coef, slopes.sum(axis=1)[:, None] * self.of_own])

    def level(self, design: Array, offset: Array, shares: Array) -> tuple[Array, Array]:
        """The predictions, and the Jacobian of their mean with the weights `shares`."""
        linear = self.linear(design, offset)
        return self(linear), self._chain(self._inverse(linear)[1] * shares, design)

    def slope(
        self, design: Array, direction: Array, offset: Array, shares: Array
    ) -> tuple[Array, Array]:
        """The same for the predictions' derivative as the design moves along `direction`."""
        _, first, second = self._inverse(self.linear(design, offset))
        rise = self.sign * self.linear(direction, 0.0)
        through_rise = self._chain(first * shares, direction)
        through_rise[:, len(self.coef) :] = 0.0
        through_level = self._chain(second * rise * shares, design)
        return self.outputs @ first * rise, through_level + through_rise

    def jacobians(self, design: Array, offset: Array) -> Array:
        """Each prediction's Jacobian, as outputs × rows × parameters."""
        first = self._inverse(self.linear(design, offset))[1]
        of_coef = (self.sign * self.outputs @ first)[:, :, None] * design[:, : len(self.coef)]
        return np.dstack([of_coef, np.einsum("ot,tm,ta->oma", self.outputs, first, self.of_own)])
