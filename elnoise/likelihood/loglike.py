"""The likelihood Σ_i log f_i, with f = Σ_k factor_k π_k(x), and its derivatives in one pass.

With r_k = π_k / f, the posterior ω_k = factor_k r_k, the linear predictors η, and u the score of a
coordinate of the noise that belongs to true class k, one row gives

    ∂/∂η     = ω − π
    ∂²/∂η∂η' = (diag ω − ωω') − (diag π − ππ')
    ∂²/∂η_j∂noise = u (1[j = k] − ω_j)
    ∂²/∂noise∂noise' = Σ_k r_k ∂²factor_k − uu'
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cache

import numpy as np

from .._utils.linalg import Array, row_products
from .misclassification import Noise, RowState
from .row_blocks import Block, Sample


class Order(IntEnum):
    """How many derivatives an evaluation needs."""

    VALUE = 0
    GRADIENT = 1
    HESSIAN = 2


@dataclass(frozen=True)
class Evaluation:
    """An objective at one point. A derivative that was not asked for is empty."""

    value: float
    gradient: Array
    hessian: Array
    llf: float = float("nan")  # the value without penalties
    counts: Array | None = None  # the E-step's counts, answers × true; set with the gradient


NO_HESSIAN = np.empty((0, 0))
_MAX_DENSE_COORDINATES = 16  # up to this many, a matrix product is the fastest chain rule


def value_only(value: float, llf: float = float("nan")) -> Evaluation:
    """An evaluation without derivatives."""
    return Evaluation(value, np.empty(0), NO_HESSIAN, llf)


def split(theta: Array, noise: Noise) -> tuple[Array, Array]:
    """The coefficients, one row for each class but the first, and the noise parameters."""
    n_coef = len(theta) - noise.size
    return theta[:n_coef].reshape(noise.n_classes - 1, -1), theta[n_coef:]


def row_states(
    theta: Array, noise: Noise, blocks: Iterable[Block]
) -> Iterator[tuple[Block, RowState]]:
    """The E-step for each block."""
    coef, params = split(theta, noise)
    shared_rates = None if noise.varies else noise.rates(params)
    for block in blocks:
        rates = noise.rates(params, block.z) if shared_rates is None else shared_rates
        yield block, state_at(block.proba(coef), rates, noise, block)


def state_at(proba: Array, rates: Array, noise: Noise, block: Block) -> RowState:
    """The E-step for one block, given π and T."""
    possible = proba if block.allowed is None else proba * block.allowed
    factor, log_scale = noise.factor(rates, block)
    scaled_f = (factor * possible).sum(axis=0)
    ratio = possible / scaled_f
    return RowState(rates, proba, np.log(scaled_f) + log_scale, ratio, ratio * factor)


def row_state(theta: Array, noise: Noise, block: Block) -> RowState:
    """The E-step for one block."""
    return next(row_states(theta, noise, [block]))[1]


def row_scores(theta: Array, noise: Noise, block: Block, along: Array | None = None) -> Array:
    """The unweighted scores of one block, parameters × rows.

    Given directions `along` (directions × parameters), it is their product with the scores, which
    are then never formed.
    """
    state = row_state(theta, noise, block)
    scores, residual = noise.scores(block, state), state.posterior[1:] - state.proba[1:]
    n_coef = len(theta) - noise.size
    if along is not None:
        moved = along[:, :n_coef].reshape(-1, len(block.x)) @ block.x
        by_coef = np.einsum("qjm,jm->qm", moved.reshape(len(along), *residual.shape), residual)
        return by_coef + noise.to_coordinates(along[:, n_coef:])[:, scores.where] @ scores.values
    out = np.zeros((len(theta), len(block.index)))
    np.multiply(residual[:, None], block.x, out=out[:n_coef].reshape(len(residual), *block.x.shape))
    if len(scores.where) <= _MAX_DENSE_COORDINATES:
        units = scores.where[:, None] == np.arange(noise.n_coordinates)
        np.matmul(noise.to_parameters(units.astype(float)).T, scores.values, out=out[n_coef:])
    else:
        by_coordinate = np.zeros((noise.n_coordinates, len(block.index)))
        by_coordinate[scores.where] = scores.values
        out[n_coef:] = noise.to_parameters(by_coordinate.T).T
    return out


@cache
def _pairs(n_equations: int) -> tuple[Array, Array, Array]:
    """The pairs of equations j ≤ k, as two arrays, and the positions at which j = k."""
    first, second = np.triu_indices(n_equations)
    return first, second, np.flatnonzero(first == second)


def logit_curvature(block: Block, proba: Array, posterior: Array | None = None) -> Array:
    """The block's Hessian in the coefficients, for each pair of equations (see `unpack`).

    Without `posterior` it is that of a logit whose responses are fixed.
    """
    first, second, same = _pairs(len(proba) - 1)
    in_eta = proba[first + 1] * proba[second + 1]
    in_eta[same] -= proba[1:]
    if posterior is not None:
        in_eta -= posterior[first + 1] * posterior[second + 1]
        in_eta[same] += posterior[1:]
    return row_products(block.weigh(in_eta), block.x) @ block.x.T


def unpack(curvature: Array, n_equations: int) -> Array:
    """Arrange the upper blocks that `logit_curvature` returns as a symmetric matrix."""
    first, second, _ = _pairs(n_equations)
    width = curvature.shape[1]
    out = np.empty((n_equations, width, n_equations, width))
    out[first, :, second] = out[second, :, first] = curvature.reshape(-1, width, width)
    return out.reshape(n_equations * width, -1)


class _Hessian:
    """The Hessian's three parts, summed over blocks in the noise model's coordinates."""

    def __init__(self, noise: Noise, width: int) -> None:
        self.noise, self.n_equations = noise, noise.n_classes - 1
        self.of_coef = np.zeros((len(_pairs(self.n_equations)[0]) * width, width))
        self.mixed = np.zeros((self.n_equations * width, noise.n_coordinates))
        self.of_noise = np.zeros((noise.n_coordinates,) * 2)

    def add(self, block: Block, state: RowState) -> None:
        scores, x = self.noise.scores(block, state), block.x
        weighted = block.weigh(scores.values)
        self.of_coef += logit_curvature(block, state.proba, state.posterior)
        second = self.noise.curvature(block, state, scores) - weighted @ scores.values.T
        self.of_noise[scores.where[:, None], scores.where] += second
        own = (np.arange(1, self.noise.n_classes)[:, None] == scores.owner)[:, None]
        mixed = (own * (x @ weighted.T)).reshape(len(self.mixed), -1)
        self.mixed[:, scores.where] += mixed - row_products(state.posterior[1:], x) @ weighted.T

    def matrix(self) -> Array:
        to_parameters, n_coef = self.noise.to_parameters, len(self.mixed)
        hessian = np.empty((n_coef + self.noise.size,) * 2)
        hessian[:n_coef, :n_coef] = unpack(self.of_coef, self.n_equations)
        hessian[:n_coef, n_coef:] = to_parameters(self.mixed)
        hessian[n_coef:, :n_coef] = hessian[:n_coef, n_coef:].T
        hessian[n_coef:, n_coef:] = to_parameters(to_parameters(self.of_noise).T)
        return hessian


def evaluate(theta: Array, noise: Noise, sample: Sample, order: Order) -> Evaluation:
    """The log-likelihood. It is −inf if a row is impossible or a derivative overflows."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        at = _accumulate(theta, noise, sample, order)
    if np.isfinite(at.value) and np.isfinite(at.gradient).all() and np.isfinite(at.hessian).all():
        return at
    return value_only(-np.inf, -np.inf)


def _accumulate(theta: Array, noise: Noise, sample: Sample, order: Order) -> Evaluation:
    """Sum the log-likelihood, and its derivatives up to `order`, over the blocks."""
    llf, by_coef = 0.0, np.zeros((sample.n_classes - 1, sample.n_columns))
    by_noise, counts = np.zeros(noise.n_coordinates), np.zeros((sample.n_answers, sample.n_classes))
    hessian = _Hessian(noise, sample.n_columns) if order == Order.HESSIAN else None
    for block, state in row_states(theta, noise, sample.blocks):
        llf += float(block.weigh(state.log_likelihood).sum())
        if order == Order.VALUE:
            continue
        block.tally(state.posterior, counts)
        by_coef += block.weigh(state.posterior[1:] - state.proba[1:]) @ block.x.T
        noise.add_gradient(block, state, by_noise)
        if hessian is not None:
            hessian.add(block, state)
    if order == Order.VALUE:
        return value_only(llf, llf)
    gradient = np.append(by_coef, noise.to_parameters(by_noise))
    second = NO_HESSIAN if hessian is None else hessian.matrix()
    return Evaluation(llf, gradient, second, llf, counts)
