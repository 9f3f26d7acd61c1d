"""Bootstrap replicates: of the rows for a covariance, and of the labels for a test."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._errors import ELNoiseError, warn
from ..core.arrays import Array
from ..core.likelihood import row_state, split
from ..core.moments import Moments, Terms
from ..core.noise import ConstantNoise
from ..core.parallel import run_all, seeds
from ..core.problem import Problem
from ..core.sample import Block, Sample, build_sample
from ..core.starts import relabelled
from .fit import Fitted, Scheme

# Replicates need their maximum to a small fraction of a standard error, not to rounding.
REPLICATE_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Run:
    """How to run replicates."""

    count: int
    rng: np.random.Generator
    n_jobs: int | None = None
    disp: bool = False


def resampled_factor(scheme: Scheme, n_rows: int, rng: np.random.Generator) -> Array:
    """How many times its own weight each row gets in a resample of rows or clusters."""
    if scheme.groups is None and scheme.counts is not None:
        total = scheme.counts.sum()
        return rng.multinomial(int(total), scheme.counts / total) / scheme.counts
    size = n_rows if scheme.groups is None else int(scheme.groups.max()) + 1
    drawn = np.bincount(rng.integers(size, size=size), minlength=size)
    return drawn if scheme.groups is None else drawn[scheme.groups]


def _refit(
    problem: Problem, theta: Array, scheme: Scheme, terms: Terms, seed: np.random.SeedSequence
) -> Array | None:
    factor = resampled_factor(scheme, problem.sample.n_rows, np.random.default_rng(seed))
    sample, noise = problem.sample.rescaled(factor), problem.noise
    if not sample.label_totals.all():
        return None
    drawn = replace(problem, sample=sample)
    found = drawn.climb(theta, tol=REPLICATE_TOLERANCE, maxiter=100)
    if isinstance(noise, ConstantNoise):
        found = relabelled(drawn, found, like=noise.rates(split(theta, noise)[1])[:, :, 0])
    if not found.converged:
        return None
    moments = Moments(found.theta, noise, terms)
    total = sum(block.weigh(moments.rows(block)).sum(axis=1) for block in sample.blocks)
    return np.append(found.theta, total / sample.total)


def check_failures(n_failed: int, count: int) -> None:
    """Refuse a bootstrap with next to no replicates, and warn of one that lost many."""
    message = f"{n_failed} of {count} bootstrap replicates found no finite maximum"
    if count - n_failed < 2:
        raise ELNoiseError(f"{message}. Fit with a ridge (l2=), or with fewer parameters.")
    if n_failed > 0.05 * count:
        warn(f"{message} and were left out, so the uncertainty is understated. Try l2=.")


def bootstrap_covariance(fitted: Fitted, terms: Terms, run: Run) -> tuple[Array, int]:
    """The joint covariance of the solver's parameters and `terms`, and the replicates lost."""
    work = partial(_refit, fitted.problem, fitted.theta, fitted.scheme, terms)
    draws = run_all(work, seeds(run.rng, run.count), run.n_jobs, run.disp, "Bootstrap")
    kept = np.array([draw for draw in draws if draw is not None])
    check_failures(run.count - len(kept), run.count)
    return np.cov((kept - kept[0]).T), run.count - len(kept)


@dataclass(frozen=True)
class Simulator:
    """Draws samples from a fitted model, on the covariates that were observed."""

    x: Array
    z: Array | None
    counts: Array
    chances: Array  # rows × outcomes; an outcome is an observed label and a true class or none
    masses: Array | None  # resample the covariates with these, as the empirical likelihood does

    @classmethod
    def of(cls, problem: Problem, theta: Array, tilt: Array | None) -> Simulator:
        """The simulator at `theta`. Validation goes by observed label, at the sample's rates."""
        sample = problem.sample
        checked = (sample.validated.sum(axis=1) / sample.label_totals)[:, None, None]

        def chances(block: Block) -> Array:
            state = row_state(theta, problem.noise, block)
            joint = state.rates * state.proba
            unchecked = (1 - checked) * joint.sum(axis=1, keepdims=True)
            return np.hstack([unchecked, checked * joint]) if checked.any() else unchecked

        counts = sample.row_weights
        has_z = sample.blocks[0].z is not None
        return cls(
            x=sample.gather(lambda block: block.x),
            z=sample.gather(lambda block: np.asarray(block.z)) if has_z else None,
            counts=counts.round().astype(int),
            chances=np.moveaxis(sample.gather(chances), -1, 0),
            masses=None if tilt is None else counts * tilt / (counts @ tilt),
        )

    def draw(self, rng: np.random.Generator) -> Sample:
        """One sample."""
        counts, z = self.counts, self.z
        if self.masses is not None:
            counts = rng.multinomial(counts.sum(), self.masses)
        flat = self.chances.reshape(len(counts), -1)
        drawn = rng.multinomial(counts, flat / flat.sum(axis=1, keepdims=True))
        drawn = drawn.reshape(self.chances.shape)
        rows, labels, known = np.nonzero(drawn)
        weights = drawn[rows, labels, known].astype(float)
        return build_sample(
            self.chances.shape[1],
            labels,
            lambda index: self.x.take(rows[index], axis=1),
            None if z is None else lambda index: z.take(rows[index], axis=1),
            None if weights.max() == 1 else weights,
            known - 1 if self.chances.shape[2] > 1 else None,
        )
