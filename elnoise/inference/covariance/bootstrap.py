"""Running replicates, and the bootstrap covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeVar

import numpy as np

from ..._utils.errors import ELNoiseError, check_count, warn
from ..._utils.limits import MAX_REPLICATES, check_limit
from ..._utils.linalg import Array, Seed, generator
from ..._utils.parallel import run_all, seeds
from ...likelihood.loglike import split
from ...likelihood.penalties import redrawn
from ...optimize.multistart import relabelled
from ...optimize.problem import Problem
from .sandwich import Fit
from .survey_design import Sampling

# Replicates need their maximum to a small fraction of a standard error, not to rounding.
REPLICATE_TOLERANCE = 1e-4
_REPLICATE_STEPS = 100  # they start at the fit, so one that needs more is diverging
_FEW_FAILURES = 0.05  # losing a larger share of the replicates cuts into the interval's tails
Value = TypeVar("Value")


@dataclass(frozen=True)
class Run:
    """How to run replicates."""

    count: int
    rng: np.random.Generator
    n_jobs: int | None = None
    disp: bool | None = None

    @classmethod
    def checked(
        cls, name: str, count: int, least: int, rng: Seed, n_jobs: int | None, disp: bool | None
    ) -> Self:
        """The run that a user asked for, whose count is the argument `name`."""
        check_limit(f"replicates ({name})", check_count(name, count, least), MAX_REPLICATES)
        return cls(int(count), generator(rng), n_jobs, disp)

    def each(self, work: Callable[[np.random.SeedSequence], Value]) -> list[Value]:
        """`work` for each replicate's own seed."""
        return run_all(work, seeds(self.rng, self.count), self.n_jobs, self.disp, "Bootstrap")


def _refit(
    problem: Problem, theta: Array, sampling: Sampling, terms: Array, seed: np.random.SeedSequence
) -> Array | None:
    rng, noise, outside = np.random.default_rng(seed), problem.noise, problem.outside_counts
    sample = problem.sample.rescaled(sampling.resample(problem.sample.n_rows, rng))
    if not sample.blocks or ((sample.class_totals == 0) & (problem.sample.class_totals > 0)).any():
        return None
    outside = None if outside is None else redrawn(outside, outside, noise.n_values, rng)
    drawn = replace(problem, sample=sample, outside_counts=outside)
    solution = drawn.maximise(theta, tol=REPLICATE_TOLERANCE, maxiter=_REPLICATE_STEPS)
    if not noise.varies:
        solution = relabelled(drawn, solution, like=noise.rates(split(theta, noise)[1])[:, :, 0])
    if not solution.converged:
        return None
    return np.append(solution.theta, drawn.moments(solution.theta, terms).mean(sample))


def check_failures(
    n_failed: int,
    count: int,
    cause: str = "found no finite maximum",
    remedy: str = "Fit with a ridge (l2=), or with fewer parameters.",
) -> None:
    """Refuse a bootstrap in which nearly every replicate failed, and warn if many did."""
    message = f"{n_failed} of {count} bootstrap replicates {cause}"
    if count - n_failed < 2:
        raise ELNoiseError(f"{message}. {remedy}")
    if n_failed > _FEW_FAILURES * count:
        warn(f"{message} and were left out, so the uncertainty is understated. {remedy}")


def bootstrap_covariance(fit: Fit, terms: Array, run: Run) -> tuple[Array, int]:
    """The joint covariance of the solver's parameters and `terms`, and the replicates lost."""
    flat_variance = fit.curvature.flat_variance
    draws = run.each(partial(_refit, fit.problem, fit.theta, fit.sampling, terms))
    kept = np.array([draw for draw in draws if draw is not None])
    check_failures(run.count - len(kept), run.count)
    cov = np.cov((kept - kept[0]).T)
    cov[: len(flat_variance), : len(flat_variance)] += flat_variance
    return cov, run.count - len(kept)
