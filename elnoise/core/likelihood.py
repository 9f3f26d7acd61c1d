"""The likelihood Σ_i log Σ_k T[ỹ_i, k] π_k(x_i), with its gradient and Hessian, in one pass."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from .arrays import Array, class_probabilities, row_products
from .noise import Noise
from .sample import Block, Sample


@dataclass(frozen=True)
class Evaluation:
    """An objective at one point. The arrays are empty where only the value was asked for."""

    value: float
    gradient: Array
    hessian: Array
    llf: float = float("nan")  # the value without penalties
    counts: Array | None = None  # the expected rows, observed × true


@dataclass(frozen=True)
class RowState:
    """What the parameters imply for a block's rows; classes × rows."""

    rates: Array
    proba: Array
    likelihood: Array
    ratio: Array
    posterior: Array


def value_only(value: float, llf: float = float("nan")) -> Evaluation:
    """An evaluation without derivatives."""
    return Evaluation(value, np.empty(0), np.empty((0, 0)), llf)


def split(theta: Array, noise: Noise) -> tuple[Array, Array]:
    """The coefficients, one row for each class but the first, and the noise parameters."""
    cut = len(theta) - noise.size
    return theta[:cut].reshape(noise.n_classes - 1, -1), theta[cut:]


def row_state(theta: Array, noise: Noise, block: Block) -> RowState:
    """The E-step for one block."""
    coef, params = split(theta, noise)
    rates = noise.rates(params, block.z)
    proba = class_probabilities(coef, block.x)
    possible = proba if block.allowed is None else proba * block.allowed
    factor = rates[block.label]
    likelihood = (factor * possible).sum(axis=0)
    ratio = possible / likelihood
    return RowState(rates, proba, likelihood, ratio, ratio * factor)


def row_scores(theta: Array, noise: Noise, block: Block) -> Array:
    """The unweighted scores of one block, parameters × rows."""
    state = row_state(theta, noise, block)
    scores = noise.scores(block, state.rates, state.ratio, state.posterior)
    residual = state.posterior[1:] - state.proba[1:]
    return np.vstack([row_products(residual, block.x), scores.lift.T @ scores.values])


@cache
def _pairs(n_equations: int) -> tuple[Array, Array, Array]:
    first, second = np.triu_indices(n_equations)
    return first, second, np.flatnonzero(first == second)


def logit_curvature(block: Block, proba: Array, posterior: Array | None = None) -> Array:
    """The block's Hessian in the coefficients, for each pair of equations (see `unpack`).

    Without `posterior` it is that of a logit whose responses are fixed.
    """
    first, second, same = _pairs(len(proba) - 1)
    bend = proba[first + 1] * proba[second + 1]
    bend[same] -= proba[1:]
    if posterior is not None:
        bend -= posterior[first + 1] * posterior[second + 1]
        bend[same] += posterior[1:]
    return row_products(block.weigh(bend), block.x) @ block.x.T


def unpack(curvature: Array, n_equations: int) -> Array:
    """The square matrix of a sum of `logit_curvature` terms."""
    first, second, _ = _pairs(n_equations)
    width = curvature.shape[1]
    out = np.empty((n_equations, width, n_equations, width))
    out[first, :, second] = out[second, :, first] = curvature.reshape(-1, width, width)
    return out.reshape(n_equations * width, -1)


def evaluate(theta: Array, noise: Noise, sample: Sample, derivatives: bool = True) -> Evaluation:
    """The log-likelihood; −inf where a row is impossible or a derivative overflows."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        result = _accumulate(theta, noise, sample, derivatives)
    if np.isfinite(result.value) and np.isfinite(result.hessian).all():
        return result
    return value_only(-np.inf, -np.inf)


def _accumulate(theta: Array, noise: Noise, sample: Sample, derivatives: bool) -> Evaluation:
    n_equations, width = sample.n_classes - 1, sample.n_columns
    cut = n_equations * width
    llf = 0.0
    gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta),) * 2)
    curvature = np.zeros((len(_pairs(n_equations)[0]) * width, width))
    counts = np.zeros((sample.n_classes,) * 2)
    for block in sample.blocks:
        state = row_state(theta, noise, block)
        llf += float(block.weigh(np.log(state.likelihood)).sum())
        if not derivatives:
            continue
        proba, posterior, x = state.proba, state.posterior, block.x
        counts[block.label] += block.weigh(posterior).sum(axis=1)
        gradient[:cut] += (block.weigh(posterior[1:] - proba[1:]) @ x.T).ravel()
        curvature += logit_curvature(block, proba, posterior)

        scores = noise.scores(block, state.rates, state.ratio, posterior)
        weighted, lift = block.weigh(scores.values), scores.lift
        gradient[cut:] += weighted.sum(axis=1) @ lift
        hessian[cut:, cut:] += noise.curvature(block, state.rates, posterior)
        hessian[cut:, cut:] -= lift.T @ (weighted @ scores.values.T) @ lift
        own = (np.arange(1, sample.n_classes)[:, None] == scores.owner)[:, None]
        cross = (own * (x @ weighted.T)).reshape(cut, -1)
        hessian[:cut, cut:] += (cross - row_products(posterior[1:], x) @ weighted.T) @ lift
    if not derivatives:
        return value_only(llf, llf)
    hessian[:cut, :cut] = unpack(curvature, n_equations)
    hessian[cut:, :cut] = hessian[:cut, cut:].T
    return Evaluation(llf, gradient, hessian, llf, counts)
