"""A goodness-of-fit test of the density ratio model.

It is a score test for further terms in every equation: the square and cube of each class's
score, the Mahalanobis radius of the covariates, and radius × score. The score is made orthogonal
to the model's own (Neyman's C(α)), so no refit is needed and a ridge does not pass for misfit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._errors import IdentificationError
from ..core.arrays import Array, spectrum
from ..core.likelihood import row_scores, row_state, split
from ..core.sample import Block
from ..inference.fit import Fitted, Scheme
from ..inference.null_distribution import adjustments


@dataclass(frozen=True)
class Goodness:
    """The outcome of the test."""

    statistic: float
    pvalue: float
    df: int
    distribution: str


def _extended(fitted: Fitted) -> tuple[list[Block], Array, Array]:
    """The blocks with the further columns, the estimate padded with zeros, and its positions."""
    sample, noise = fitted.problem.sample, fitted.problem.noise
    coef, params = split(fitted.theta, noise)
    slopes = np.vstack([np.zeros(coef.shape[1]), coef])[:, 1:]
    slopes -= slopes.mean(axis=0)
    slopes /= np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    blocks = []
    for block in sample.blocks:
        x = block.x[1:]
        score, radius = slopes @ x, (x * x).sum(axis=0) / max(len(x), 1)
        columns = np.vstack([block.x, score**2, score**3, radius, radius * score])
        blocks.append(replace(block, x=columns))
    added = len(blocks[0].x) - coef.shape[1]
    own = np.pad(np.ones(coef.shape, dtype=bool), [(0, 0), (0, added)])
    theta = np.append(np.pad(coef, [(0, 0), (0, added)]), params)
    return blocks, theta, np.append(own, np.ones(len(params), dtype=bool))


def _expected_information(fitted: Fitted, blocks: list[Block], theta: Array) -> Array:
    """The scores' covariance given the covariates, summed over the labels that a row could have."""
    noise, information = fitted.problem.noise, np.zeros((len(theta),) * 2)
    for block in blocks:
        for label in range(noise.n_classes):
            other = replace(block, label=label)
            with np.errstate(
                divide="ignore", invalid="ignore", over="ignore"
            ):  # a label that cannot occur
                chance = row_state(theta, noise, other).likelihood
                scores = row_scores(theta, noise, other) * np.sqrt(block.weigh(chance))
            scores[:, chance < 1e-100] = 0.0
            information += scores @ scores.T
    return information


def _whitener(information: Array, floor: float) -> Array:
    values, directions = spectrum(information)
    return directions[:, values > floor] / np.sqrt(values[values > floor])


def goodness_of_fit(fitted: Fitted) -> Goodness:
    """Test the model's basis against a richer one."""
    noise, scheme = fitted.problem.noise, fitted.scheme
    blocks, theta, own = _extended(fitted)
    sample = replace(fitted.problem.sample, blocks=tuple(blocks))

    def scores(block: Block) -> Array:
        return row_scores(theta, noise, block)

    total = np.sum([block.weigh(scores(block)).sum(axis=1) for block in blocks], axis=0)
    observed = Scheme(counts=sample.row_weights).outer(sample, scores)
    # The chance of validation is unknown, so with validated rows there is no expectation to take.
    validated = sample.validated.any()
    information = observed if validated else _expected_information(fitted, blocks, theta)

    unit = np.eye(len(theta))
    model = unit[:, own] @ fitted.curvature.directions
    model = model @ _whitener(model.T @ information @ model, 1e-13)
    extra = unit[:, ~own] / np.sqrt(np.maximum(np.diag(information)[~own], 1e-300))
    extra -= model @ (model.T @ information @ extra)
    values, vectors = np.linalg.eigh(extra.T @ information @ extra)
    new = values > 1e-9
    if not new.any():
        raise IdentificationError(
            "The model already reproduces the label frequencies of every covariate pattern that "
            "the test could use, so its fit cannot be tested. That needs a richer covariate."
        )
    extra = extra @ (vectors[:, new] / np.sqrt(values[new]))
    statistic, df = float(np.sum((total @ extra) ** 2)), int(new.sum())
    if scheme.independent:
        return Goodness(statistic, float(special.chdtrc(df, statistic)), df, "chi-square")
    # Rao and Scott's second-order correction, from the design effects of the tested scores.
    centre = total[:, None] / sample.total
    actual = scheme.outer(sample, lambda block: extra.T @ (scores(block) - centre))
    root = _whitener(extra.T @ observed @ extra, 1e-10)
    effects = np.linalg.eigvalsh(root.T @ actual @ root)
    scale, shape = np.sum(effects**2) / effects.sum(), effects.sum() ** 2 / np.sum(effects**2)
    reasons = " and ".join(r for r in adjustments(fitted) if r != "the penalty")
    pvalue = float(special.chdtrc(shape, statistic / scale))
    return Goodness(statistic, pvalue, df, f"chi-square, adjusted for {reasons}")
